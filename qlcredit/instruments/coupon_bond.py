"""A bond with coupons on dates."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.roles import MONEY
from qlcredit.core.types import Array, Numbers
from qlcredit.core.validators import NON_NEGATIVE_RATE, POSITIVE, by_value, checked, whole
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.debt import RULE, DiscreteDebt
from qlcredit.instruments.default_rules import DefaultRule
from qlcredit.instruments.promise import Promise, discounted
from qlcredit.instruments.scheduled import Scheduled, periods_of
from qlcredit.instruments.spreads import spread_at_price
from qlcredit.market.schedules import check_day_counter, check_schedule


@attrs.frozen(slots=False)
class CouponBond(Scheduled, DiscreteDebt):
    """A fixed-rate bond. Its value is the dirty price, and every price is in money, like the face.

    Settlement is on the evaluation date, and a payment due that day has been made.

    Args:
        schedule: A QuantLib ``Schedule``, or payment times in years. Times accrue from zero, or
            from the last one that is not in the future: ``[-0.25, 0.25, 0.75]`` is half way
            through a period.
        day_counter: For a ``Schedule``; Actual/Actual (ISMA) by default.
    """

    face: float = attrs.field(validator=checked(POSITIVE.number), metadata=MONEY)
    coupon_rate: float = attrs.field(validator=checked(NON_NEGATIVE_RATE.number))
    schedule: Any = attrs.field(validator=checked(check_schedule), eq=by_value)
    day_counter: Any = attrs.field(default=None, validator=checked(check_day_counter), eq=by_value)
    default_rule: DefaultRule | None = attrs.field(default=None, validator=RULE, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._check_rule()

    def aged(self, years: Numbers) -> Self | None:
        """Return a snapshot with every payment ``years`` nearer."""
        older = super().aged(years)
        return older and older._with_aged_rule(years)

    def face_amount(self) -> float:
        return self.face

    def cash_flows(self) -> dict[float, float]:
        """The promised payments, by years from the evaluation date."""
        return self.promise().payments()

    def accrued_interest(self) -> float:
        return self.face * self.coupon_rate * periods_of(self).accrued

    def dirty_price(self) -> float:
        return float(self.npv())

    def clean_price(self) -> float:
        return self.dirty_price() - self.accrued_interest()

    def bond_yield(self, clean_price: float | None = None, frequency: int | None = None) -> float:
        """The yield to maturity at a price, by default the model's.

        It is compounded continuously, or ``frequency`` times a year, on Actual/365 (Fixed).
        """
        rate = self._spread(clean_price, np.ones_like)
        if frequency is None:
            return rate
        periods = whole(1, 365)("frequency", frequency)
        return float(periods * np.expm1(rate / periods))

    def z_spread(self, clean_price: float | None = None) -> float:
        """The continuous spread over the engine's riskless curve, at a price or the model's."""
        if self.pricing_engine is None:
            raise InvalidInputError("a z-spread needs a curve: call set_pricing_engine() first")
        return self._spread(clean_price, self.pricing_engine.process.discount)

    def figures(
        self, legs: Sequence[CreditLeg], values: Array, discount: Callable[[Array], Array]
    ) -> dict[str, Any]:
        accrued, dirty = self.accrued_interest(), values.sum()
        prices = {"dirty_price": dirty, "clean_price": dirty - accrued, "accrued_interest": accrued}
        return super().figures(legs, values, discount) | prices

    def _spread(self, clean_price: float | None, discount: Any) -> float:
        if clean_price is None:
            price = self.dirty_price()
        else:
            price = POSITIVE.number("clean_price", clean_price) + self.accrued_interest()
        return float(spread_at_price(*discounted(self.promise(), discount), price))

    def promise(self) -> Promise:
        """Return the coupons that are still to be paid, and the face."""
        periods = periods_of(self)
        coupons: dict[float, float] = {}
        accrual: dict[float, tuple[float, float]] = {}
        rows = (periods.payments, periods.starts, periods.ends, periods.fractions)
        for time, start, end, fraction in np.transpose(rows).tolist():
            coupons[time] = coupons.get(time, 0.0) + self.face * self.coupon_rate * fraction
            accrual[time] = accrual.get(time, (start, end))[0], end
        return Promise({max(coupons): self.face}, coupons, accrual_periods=accrual)
