"""A contract and a model, reduced to the factors that matter."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from qlcredit.engines.hybrid.contract import Contract
from qlcredit.engines.hybrid.layout import MARGIN, Layout, variance_profile
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.events import Event
from qlcredit.numerics.profile import Profile
from qlcredit.processes.jdcev import JDCEVDynamics

_STILL_RATE = 1e-12  # a rate volatility below this moves no digit that a grid could find


@attrs.frozen(eq=False)
class Problem:
    """What is to be solved, at any level. ``variance`` is the stock's, at today's price."""

    model: JDCEVDynamics
    variance: Profile
    spread: float
    contract: Contract
    layout: Layout

    @staticmethod
    def of(
        model: JDCEVDynamics,
        leg: CreditLeg,
        events: Sequence[Event],
        spread: float = 0.0,
        blueprint: JDCEVDynamics | None = None,
    ) -> "Problem":
        """A blueprint is ignored if its grid would not serve: other factors, or a distant spot."""
        has_stock, has_rate = factors = _factors(model, events)
        if (
            blueprint is None
            or _factors(blueprint, events) != factors
            or abs(math.log(model.spot / blueprint.spot)) > MARGIN / 2
        ):
            blueprint = model
        breaks = [blueprint.volatility.breaks, blueprint.intensity.breaks]
        if not has_stock and not has_rate:
            breaks.append(blueprint.mean_rate.breaks)  # the best time to act may be one of them
        contract = Contract(leg, events, model.horizon, np.concatenate(breaks))
        layout = Layout(blueprint, contract, has_stock, has_rate)
        return Problem(model, variance_profile(model), spread, contract, layout)

    @property
    def is_bermudan_on_rates(self) -> bool:
        """The short rate is the only factor, and exercise is on dates alone."""
        layout = self.layout
        return layout.has_rate and not layout.has_stock and not self.contract.has_windows


def _factors(model: JDCEVDynamics, events: Sequence[Event]) -> tuple[bool, bool]:
    """Whether the stock matters, and whether the short rate does."""
    is_read = any(event.shares or event.trigger for event in events)
    drives_default = model.power > 0 and model.volatility.constant != 0
    return is_read or drives_default, model.rate_volatility > _STILL_RATE
