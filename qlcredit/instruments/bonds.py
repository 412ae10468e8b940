"""Bonds with one repayment date and no discrete coupons."""

from typing import Any

import attrs

from qlcredit.core.callables import number_or_function
from qlcredit.core.types import Maturity, Numbers, TimeVarying
from qlcredit.core.validators import (
    NON_NEGATIVE,
    POSITIVE,
    by_value,
    checked,
    instance,
    optional,
)
from qlcredit.instruments.covenant import SafetyCovenant
from qlcredit.instruments.debt import DiscreteDebt, FaceAndMaturity, Promise, TermDebt
from qlcredit.market.dates import check_maturity
from qlcredit.processes.time_functions import profile_of

_COVENANT = checked(optional(instance(SafetyCovenant)))


def _check_coupon(name: str, value: Any) -> Any:
    check = number_or_function(NON_NEGATIVE) if callable(value) else NON_NEGATIVE.numbers
    return check(name, value)


@attrs.frozen(slots=False)
class ZeroCouponBond(FaceAndMaturity, DiscreteDebt):
    """Pays ``face`` at ``maturity``, which is years or a date. Terms may be arrays.

    Under a firm-value model, default happens at maturity if the assets fall short of the face,
    or earlier if they touch the ``covenant``.
    """

    face: Numbers = attrs.field(validator=checked(POSITIVE.numbers), eq=by_value)
    maturity: Maturity = attrs.field(validator=checked(check_maturity), eq=by_value)
    covenant: SafetyCovenant | None = attrs.field(default=None, validator=_COVENANT)

    def _promise(self) -> Promise:
        return Promise(self.face, self.horizon(), covenant=self.covenant)


@attrs.frozen(slots=False)
class ContinuousCouponBond(FaceAndMaturity, TermDebt):
    """Pays ``coupon`` in cash a year until default or maturity, and then ``face``.

    ``coupon`` may be a function of time, and terms may be arrays. Shareholders fund the coupon
    and cannot default on it: default happens as for a ``ZeroCouponBond``.
    """

    face: Numbers = attrs.field(validator=checked(POSITIVE.numbers), eq=by_value)
    coupon: TimeVarying = attrs.field(validator=checked(_check_coupon), eq=by_value)
    maturity: Maturity = attrs.field(validator=checked(check_maturity), eq=by_value)
    covenant: SafetyCovenant | None = attrs.field(default=None, validator=_COVENANT)

    def _promise(self) -> Promise:
        years = self.horizon()
        income = profile_of("coupon", self.coupon, NON_NEGATIVE, years)
        return Promise(self.face, years, income, covenant=self.covenant)
