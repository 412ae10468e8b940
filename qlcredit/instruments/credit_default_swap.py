"""Protection against an issuer's default."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from qlcredit.core.roles import MONEY
from qlcredit.core.types import Array, Numbers
from qlcredit.core.validators import (
    FRACTION,
    NON_NEGATIVE_RATE,
    POSITIVE,
    by_value,
    checked,
    computed_values,
    instance,
    one_of,
    optional,
    paired,
)
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.debt import Debt
from qlcredit.instruments.default_swap import DefaultSwap
from qlcredit.instruments.scheduled import Scheduled, periods_of
from qlcredit.market.dates import DAYS_A_YEAR
from qlcredit.market.schedules import check_day_counter, check_schedule, quarterly_schedule
from qlcredit.market.tenors import check_tenors

_LEAST_SPREAD = 1e-30  # keeps the annuity readable from the premium leg at a spread of zero


@attrs.frozen(slots=False)
class CreditDefaultSwap(Scheduled, DefaultSwap):
    """Valued for the buyer of protection, who pays ``spread`` and what has accrued at default.

    The results hold ``protection_leg``, ``premium_leg``, ``risky_annuity``, ``fair_spread``, at
    which the value is zero, and ``upfront``, the value without the accrued premium, per unit of
    notional. On dates, premium accrues to the end of the day of default: half a day on average.

    Args:
        schedule: A QuantLib ``Schedule``, or payment times in years.
        day_counter: For a ``Schedule``; Actual/360 by default.
        recovery: Of the notional. A ``JDCEVProcess`` has its own, which this overrides. A
            structural model needs it stated.
        reference: For a structural model, the debt whose default sets the swap off.
        rebates_accrual: Whether the buyer is paid back today the premium accrued so far, as on a
            newly traded standard contract.
    """

    _is_swap = True

    notional: float = attrs.field(validator=checked(POSITIVE.number), metadata=MONEY)
    spread: float = attrs.field(validator=checked(NON_NEGATIVE_RATE.number))
    schedule: Any = attrs.field(validator=checked(check_schedule), eq=by_value)
    day_counter: Any = attrs.field(default=None, validator=checked(check_day_counter), eq=by_value)
    recovery: float | None = attrs.field(
        default=None, validator=checked(optional(FRACTION.number)), kw_only=True
    )
    reference: Debt | None = attrs.field(
        default=None, validator=checked(optional(instance(Debt))), kw_only=True
    )
    rebates_accrual: bool = attrs.field(
        default=False, validator=checked(one_of(False, True)), kw_only=True
    )

    def face_amount(self) -> float:
        return self.notional

    def fair_spread(self) -> float:
        return float(self.results().fair_spread)

    def upfront(self) -> float:
        return float(self.results().upfront)

    def legs(self, recovery: float) -> list[CreditLeg]:
        """The protection, and the premium, which is negative."""
        periods, size = periods_of(self), self.notional * max(self.spread, _LEAST_SPREAD)
        edges = np.maximum(np.append(periods.starts[0], periods.ends), 0)
        loss = self.notional * (1 - (recovery if self.recovery is None else self.recovery))
        slopes = -size * periods.fractions / (periods.ends - periods.starts)
        return [
            CreditLeg(edges=edges[[0, -1]], recoveries=[loss]),
            CreditLeg(
                np.append(0, periods.payments),
                size * np.append(periods.accrued * self.rebates_accrual, -periods.fractions),
                edges,
                slopes * (edges[:-1] - periods.starts + periods.in_whole_days / (2 * DAYS_A_YEAR)),
                slopes,
            ),
        ]

    def figures(
        self, legs: Sequence[CreditLeg], values: Array, discount: Callable[[Array], Array]
    ) -> dict[str, Any]:
        protection, premium = float(values[0]), -float(values[1])
        annuity = premium / (self.notional * max(self.spread, _LEAST_SPREAD))
        accrued = self.spread * periods_of(self).accrued * (not self.rebates_accrual)
        fair = protection / (self.notional * annuity) if annuity > 0 else np.inf
        return {
            "protection_leg": protection,
            "premium_leg": premium,
            "risky_annuity": annuity,
            "fair_spread": fair,
            "credit_spread": fair,
            "upfront": (protection - premium) / self.notional + accrued,
        }

    def aged(self, years: Numbers) -> Self | None:
        """Return a snapshot with every payment, and the reference debt, ``years`` further on."""
        older = super().aged(years)
        return older and older._with_aged_reference(years)

    def _next_date(self) -> Numbers:
        own = super()._next_date()
        return own if self.reference is None else np.minimum(own, self.reference._next_date())


def par_swaps(tenors: Any, spreads: Any, notional: float = 1.0) -> list[CreditDefaultSwap]:
    """A swap for each quote: from the evaluation date, for ``tenors`` years, paid quarterly."""
    years, quotes = paired(
        tenors=check_tenors("tenors", tenors), spreads=NON_NEGATIVE_RATE.series("spreads", spreads)
    )
    with computed_values():
        return [
            CreditDefaultSwap(notional, spread, quarterly_schedule("tenors", tenor))
            for tenor, spread in zip(years, quotes, strict=True)
        ]
