"""The dates of a standard credit default swap. QuantLib generates them."""

import datetime
from functools import lru_cache
from typing import Any, Self

import attrs
import numpy as np
import QuantLib as ql

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.roles import FIXED
from qlcredit.core.types import Array, QuantLibObject
from qlcredit.core.validators import POSITIVE, by_value, reject
from qlcredit.market.dates import DAYS_A_YEAR, as_dates, is_date, quantlib_date, years_to_maturity
from qlcredit.market.tenors import span_of_years, span_or_none

_CALENDAR = ql.WeekendsOnly()
_SETTLEMENT_DAYS = 3
ACCRUAL_DAYS_A_YEAR = 360


@attrs.frozen(repr=False, cache_hash=True)
class StandardTerms:
    """A standard contract as of one day, in years from that day, for a coupon and notional of 1.

    Protection starts on the step-in date, the next day. The ISDA model reads each date at its
    start, which is the end of the day before, so a day's default is watched a day early.

    Attributes:
        watched: Until when the issuer must survive for each coupon to be paid.
        paid: When each is paid.
        fractions: Each coupon's length, Actual/360; the last includes the maturity date.
        origins: From when each accrues in default, half a day's bias included.
        maturity: The end of protection.
        accrued: The fraction that a trade on this day rebates.
        settlement: When a trade on this day settles.
        rebate: What this contract's own trade has still to rebate, and when.
    """

    watched: Array = attrs.field(eq=by_value, metadata=FIXED)
    paid: Array = attrs.field(eq=by_value, metadata=FIXED)
    fractions: Array = attrs.field(eq=by_value, metadata=FIXED)
    origins: Array = attrs.field(eq=by_value, metadata=FIXED)
    maturity: float
    accrued: float
    settlement: float
    rebate: tuple[float, float]

    def __repr__(self) -> str:
        return f"StandardTerms({len(self.paid)} coupons to {self.maturity:.4g} years)"

    def shifted(self, years: float) -> Self:
        """The same payments, all nearer by ``years``."""
        times = {name: getattr(self, name) - years for name in ("watched", "paid", "origins")}
        rebate = self.rebate[0], max(self.rebate[1] - years, 0.0)
        return attrs.evolve(self, maturity=self.maturity - years, rebate=rebate, **times)


def standard_maturity(name: str, maturity: Any, trade: int) -> datetime.date:
    """A tenor's maturity by the semi-annual roll; a date's is the next 20th of a quarter's end."""
    span = span_or_none(maturity)
    if span is None:
        maturity = as_dates(name, maturity)
        if is_date(maturity):
            years_to_maturity(maturity)
            return _quarter_twentieth(quantlib_date(name, maturity).to_date())
        span = span_of_years(POSITIVE.number(name, maturity))
    end = None if span.days or span.months % 3 or span.months < 0 else _rolled(trade, span.months)
    if end is None:
        reject(name, maturity, "a date, or a tenor of whole quarters that ends by 2199")
    return end


@lru_cache(maxsize=1024)
def _rolled(trade: int, months: int) -> datetime.date | None:
    try:
        end = ql.cdsMaturity(
            ql.Date(trade), ql.Period(months, ql.Months), ql.DateGeneration.CDS2015
        )
        found: datetime.date = end.to_date()
    except (RuntimeError, ValueError, OverflowError, TypeError):
        return None
    return found


def _quarter_twentieth(date: datetime.date) -> datetime.date:
    months = 12 * date.year + date.month - 1 + (date.day > 20)
    year, month = divmod(months + 2 - months % 3, 12)
    return datetime.date(year, month + 1, 20)


@lru_cache(maxsize=4096)
def standard_terms(trade: datetime.date, maturity: datetime.date, day: int) -> StandardTerms:
    """The terms as of a day number. Contracts on the same dates share the very same object."""
    trade_date, end = ql.Date.from_date(trade), ql.Date.from_date(maturity)
    if day < trade_date.serialNumber():
        raise InvalidInputError(
            f"the swap was traded on {trade}, after the evaluation date, {ql.Date(day)}: set that"
            " date before calling standard_cds"
        )
    years_to_maturity(maturity)
    new_trade, own_trade = _contract(ql.Date(day), end), _contract(trade_date, end)
    coupons = [ql.as_coupon(flow) for flow in new_trade.coupons()]
    # A coupon that is paid on the step-in date is the seller's, but the last one covers that day.
    coupons = [c for c in coupons if c.date().serialNumber() > day + 1] or coupons[-1:]

    def years(dates: list[QuantLibObject]) -> Array:
        return np.array([(date.serialNumber() - day) / DAYS_A_YEAR for date in dates])

    paid, one_day = years([coupon.date() for coupon in coupons]), 1 / DAYS_A_YEAR
    settlement, own_settlement = years([c.accrualRebate().date() for c in (new_trade, own_trade)])
    rebate = own_trade.accrualRebate().amount() if own_settlement > 0 else 0.0
    terms = StandardTerms(
        watched=years([coupon.date() - 1 for coupon in coupons]),
        paid=paid,
        fractions=np.array([coupon.amount() for coupon in coupons]),
        origins=years([coupon.accrualStartDate() for coupon in coupons]) - 1.5 * one_day,
        maturity=float(years([end])[0]),
        accrued=new_trade.accrualRebate().amount(),
        settlement=float(settlement),
        rebate=(rebate, max(float(own_settlement), 0.0)),
    )
    for times in (terms.watched, terms.paid, terms.fractions, terms.origins):
        times.flags.writeable = False
    return terms


def _contract(trade: QuantLibObject, maturity: QuantLibObject) -> QuantLibObject:
    rules = ql.Following, ql.Unadjusted, ql.DateGeneration.CDS2015, False
    schedule = ql.Schedule(trade, maturity, ql.Period(ql.Quarterly), _CALENDAR, *rules)
    accrues_in_default = pays_at_default = rebates_accrual = True
    return ql.CreditDefaultSwap(
        ql.Protection.Buyer,
        1.0,
        1.0,
        schedule,
        ql.Following,
        ql.Actual360(),
        accrues_in_default,
        pays_at_default,
        trade,
        ql.FaceValueClaim(),
        ql.Actual360(True),
        rebates_accrual,
        trade,
        _SETTLEMENT_DAYS,
    )
