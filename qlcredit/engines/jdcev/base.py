"""What the JDCEV engines share: the pairs that they accept, and the results that they give."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.results import Deferred, Results, amended
from qlcredit.core.types import Array, Numbers
from qlcredit.core.validators import checked, one_of
from qlcredit.engines.base import Engine, RefiningEngine
from qlcredit.instruments.credit import CreditInstrument, CreditLeg
from qlcredit.processes.jdcev import JDCEVDynamics, JDCEVProcess


def jdcev_refusal(process: Process, instrument: Instrument) -> str | None:
    if not isinstance(process, JDCEVProcess):
        return "it needs a JDCEVProcess"
    if not isinstance(instrument, CreditInstrument):
        return "it needs a zero-coupon bond, a coupon bond or a credit default swap"
    if getattr(instrument, "covenant", None) is not None:
        return "the model has no firm value for a covenant to watch"
    return None


def credit_results(
    instrument: CreditInstrument,
    legs: Sequence[CreditLeg],
    values: Array,
    model: JDCEVDynamics,
    **more: Any,
) -> Results:
    figures = instrument.figures(legs, values, model.forward_rate.decay)
    return Results(
        value=values.sum(),
        credit_spread=figures.pop("credit_spread", None),
        details={**figures, **more.pop("details", {})},
        **more,
    )


@attrs.frozen(slots=False)
class JDCEVEngine(Engine):
    """A deterministic JDCEV engine, with a choice of how recovery is integrated."""

    recovery_rule: str = attrs.field(
        default="exact", validator=checked(one_of("exact", "trapezoid")), kw_only=True
    )

    def refusal(self, instrument: Instrument) -> str | None:
        return jdcev_refusal(self.process, instrument)

    def calculate(self, instrument: Instrument) -> Results:
        """The trapezoid rule's own error is added to the estimate, outside the tolerance.

        Measuring it takes a solve with the exact rule, made when the estimate is first read.
        """
        results = super().calculate(instrument)
        if self.recovery_rule == "exact":
            return results
        engine = attrs.evolve(
            self,
            recovery_rule="exact",
            process=self.process.snapshot(float(np.max(instrument.horizon()))),
        )
        contract = instrument.snapshot()

        def bound() -> Numbers:
            exact = engine.calculate(contract)
            return np.abs(results.value - exact.value) + exact.error_estimate

        details = {"discretization_error": results.error_estimate}
        return amended(results, error_estimate=Deferred(bound), details=details)


@attrs.frozen
class JDCEVGridEngine(JDCEVEngine, RefiningEngine):
    """One whose grid is laid out from the model, and so must be held still for a bump."""

    _blueprint: JDCEVProcess | None = attrs.field(default=None, kw_only=True, repr=False)

    def pinned(self, instrument: Instrument) -> Self:
        frozen = self.process.snapshot(float(np.max(instrument.horizon())))
        return attrs.evolve(super().pinned(instrument), blueprint=frozen)

    def _models(self, horizon: float) -> tuple[JDCEVDynamics, JDCEVDynamics]:
        """The model to solve, and the one to lay the grid out for."""
        model = JDCEVDynamics.of(self.process, horizon)
        if self._blueprint is None:
            return model, model
        blueprint = JDCEVDynamics.of(self._blueprint, horizon)
        alike = bool(blueprint.rate_volatility) == bool(model.rate_volatility)
        return model, blueprint if alike and abs(blueprint.power / model.power - 1) < 0.1 else model
