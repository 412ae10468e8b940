"""A QuantLib bond's cash flows in plain numbers, and its market conventions."""

import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import attrs
import QuantLib as ql

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.readings import note, register_constant
from qlcredit.core.types import QuantLibObject
from qlcredit.core.units import rescaled
from qlcredit.core.validators import reject
from qlcredit.market.dates import DAYS_A_YEAR, today, today_serial, years_to_maturity

register_constant(ql.Bond)
_FREQUENCIES = (1, 2, 3, 4, 6, 12, 13, 26, 52)


@attrs.frozen(repr=False)
class CashFlows:
    """What a bond's holder is still to be paid, in money, by years from the evaluation date.

    Attributes:
        repayments: Each as (time, principal).
        coupons: Each as (time, amount, accrual start, accrual end). A premium on redemption is
            a coupon that does not accrue.
        is_floating: Whether any amount is forecast from a curve.
        ex_coupons: Those that have gone ex, and will be paid to an earlier holder.
    """

    repayments: tuple[tuple[float, float], ...]
    coupons: tuple[tuple[float, float, float, float], ...]
    is_floating: bool
    ex_coupons: tuple[tuple[float, float, float, float], ...] = ()

    def __repr__(self) -> str:
        return f"CashFlows({len(self.coupons)} coupons to {self.repayments[-1][0]:.4g} years)"

    def shifted(self, years: float) -> Self:
        """The same payments, all nearer by ``years``."""
        repayments = tuple((time - years, amount) for time, amount in self.repayments)
        coupons, ex_coupons = (
            tuple((t - years, c, start - years, end - years) for t, c, start, end in rows)
            for rows in (self.coupons, self.ex_coupons)
        )
        return attrs.evolve(self, repayments=repayments, coupons=coupons, ex_coupons=ex_coupons)


@rescaled.register(CashFlows)
def _(flows: CashFlows, factor: float) -> CashFlows:
    repayments = tuple((time, factor * amount) for time, amount in flows.repayments)
    coupons, ex_coupons = (
        tuple((time, factor * amount, start, end) for time, amount, start, end in rows)
        for rows in (flows.coupons, flows.ex_coupons)
    )
    return CashFlows(repayments, coupons, flows.is_floating, ex_coupons)


@attrs.frozen
class Settlement:
    """A purchase today: when it settles, in years, and the bond's figures then, in money.

    Attributes:
        forgone: Today's holder's payments that the buyer does not get, as (time, amount).
    """

    time: float
    notional: float
    accrued: float
    forgone: tuple[tuple[float, float], ...] = ()


def check_bond(name: str, bond: object) -> object:
    if isinstance(bond, CashFlows):
        return bond
    if not isinstance(bond, ql.Bond):
        reject(name, bond, "a QuantLib Bond")
    kinds = " ".join(kind.__name__ for kind in type(bond).__mro__)
    if "Callable" in kinds or "Convertible" in kinds:
        raise InvalidInputError(
            f"{name} is a {type(bond).__name__}, whose cash flows leave out its options: pass the"
            " straight bond to CashFlowBond, and that to CallableBond or ConvertibleBond"
        )
    return bond


class MarketBond:
    """Reads a QuantLib bond. Fixed amounts are read once a day, and floating ones at every call."""

    def __init__(self, bond: QuantLibObject) -> None:
        self._bond, self._flows = bond, list(bond.cashflows())
        if not self._flows:
            raise InvalidInputError("bond has no cash flows")
        self._coupons = [ql.as_coupon(flow) for flow in self._flows]
        self._is_floating = any(
            coupon and not ql.as_fixed_rate_coupon(flow)
            for flow, coupon in zip(self._flows, self._coupons, strict=True)
        )
        self._last: tuple[int, CashFlows] | None = None

    def cash_flows(self) -> CashFlows:
        day, last = today_serial(), self._last
        if last is not None and last[0] == day and not self._is_floating:
            return last[1]
        flows = self._read(day)
        flows = last[1] if last is not None and last[1] == flows else flows
        self._last = day, flows
        if self._is_floating:
            note((id(self), id(flows)), lambda: self._is_still(flows))
        return flows

    def settlement(self) -> Settlement:
        date, day = self._bond.settlementDate(today()), today_serial()
        with _quantlib_errors():
            notional = self._bond.notional(date)
            if notional <= 0:
                raise InvalidInputError(f"the bond is repaid by its settlement date, {date}")
            forgone = tuple(
                (_years(flow.date(), day), flow.amount())
                for flow, coupon in self._held(day)
                if flow.date() <= date or _is_ex_coupon(coupon, date)
            )
            accrued = self._bond.accruedAmount(date) * notional / 100
        return Settlement(_years(date, day), notional, accrued, forgone)

    def accrued_on(self, day: int) -> float:
        """In money, as today's holder has earned it: negative if the next coupon has gone ex."""
        date, lost = ql.Date(day), self._ex_coupons(today_serial())
        running = (c for c in self._coupons if c and c.accrualStartDate() < date < c.date())
        with _quantlib_errors():
            earned = sum(
                c.accruedAmount(date) + _is_ex_coupon(c, date) * c.amount() for c in running
            )
            return float(earned - sum(c.amount() for c in lost if date < c.date()))

    def conventions(self) -> tuple[QuantLibObject, int]:
        """The coupons' day count and frequency; without coupons, Actual/365 (Fixed) and yearly."""
        coupons = [coupon for coupon in self._coupons if coupon]
        if not coupons:
            return ql.Actual365Fixed(), 1
        days = statistics.median(c.referencePeriodEnd() - c.referencePeriodStart() for c in coupons)
        frequency = min(_FREQUENCIES, key=lambda count: abs(count * days / DAYS_A_YEAR - 1))
        return coupons[-1].dayCounter(), frequency

    def yield_figure(self, figure: str, rate: float, counter: Any, frequency: int) -> float:
        """QuantLib's ``cleanPrice``, modified ``duration`` or ``convexity`` at a yield."""
        interest = ql.InterestRate(rate, counter, ql.Compounded, frequency)
        kind = [ql.Duration.Modified] if figure == "duration" else []
        with _quantlib_errors():
            date = self._bond.settlementDate(today())
            return float(getattr(ql.BondFunctions, figure)(self._bond, interest, *kind, date))

    def redeemed_on(self, day: int, clean_price: float) -> "MarketBond":
        """The same bond, repaid on a day number at a price in money, with its accrued interest."""
        date, bond = ql.Date(day), self._bond
        kept = [flow for flow in self._flows if flow.date() <= date]
        running = [c for c in self._coupons if c and c.accrualStartDate() < date < c.date()]
        kept += [
            ql.FixedRateCoupon(
                date,
                c.nominal(),
                c.rate(),
                c.dayCounter(),
                c.accrualStartDate(),
                min(date, c.accrualEndDate()),
                c.referencePeriodStart(),
                c.referencePeriodEnd(),
            )
            for c in running
        ]
        face = bond.notional(bond.settlementDate(today()))
        leg = [*kept, ql.SimpleCashFlow(clean_price, date)]
        return MarketBond(
            ql.Bond(bond.settlementDays(), bond.calendar(), face, date, ql.Date(), leg)
        )

    def _is_still(self, flows: CashFlows) -> bool:
        try:
            return self.cash_flows() is flows
        except InvalidInputError:
            return False

    def _held(self, day: int) -> list[tuple[QuantLibObject, QuantLibObject]]:
        """As in QuantLib, a payment due today, or a coupon that has gone ex, is not counted."""
        date, pairs = ql.Date(day), zip(self._flows, self._coupons, strict=True)
        return [
            (f, coupon)
            for f, coupon in pairs
            if f.date() > date and not _is_ex_coupon(coupon, date)
        ]

    def _ex_coupons(self, day: int) -> list[QuantLibObject]:
        date = ql.Date(day)
        return [c for c in self._coupons if _is_ex_coupon(c, date) and c.date() > date]

    def _read(self, day: int) -> CashFlows:
        years_to_maturity(max(flow.date() for flow in self._flows))
        if self._is_floating:
            self._bond.deepUpdate()  # QuantLib keeps a coupon's rate, and may have missed a move
        with _quantlib_errors():
            ex_coupons = tuple(
                (_years(c.date(), day), c.amount(), *_accrual_years(c, day))
                for c in self._ex_coupons(day)
            )
            held = [(_years(f.date(), day), f.amount(), coupon) for f, coupon in self._held(day)]
            outstanding = self._bond.notional(ql.Date(day))
        coupons = [(time, amount, *_accrual_years(c, day)) for time, amount, c in held if c]
        redemptions = [(time, amount) for time, amount, coupon in held if not coupon and amount]
        redeemed = sum(amount for _, amount in redemptions)
        if redeemed <= 0 or outstanding <= 0:
            raise InvalidInputError("bond must repay some principal after the evaluation date")
        share = 1.0 if abs(outstanding / redeemed - 1) < 1e-12 else outstanding / redeemed
        premiums = [(time, (1 - share) * amount, time, time) for time, amount in redemptions]
        repayments = tuple((time, share * amount) for time, amount in redemptions)
        coupons += premiums * (share != 1)
        return CashFlows(repayments, tuple(coupons), self._is_floating, ex_coupons)


def _accrual_years(coupon: QuantLibObject, day: int) -> tuple[float, float]:
    return _years(coupon.accrualStartDate(), day), _years(coupon.accrualEndDate(), day)


def _years(date: QuantLibObject, day: int) -> float:
    return float(date.serialNumber() - day) / DAYS_A_YEAR


def _is_ex_coupon(coupon: QuantLibObject, date: QuantLibObject) -> bool:
    return bool(coupon and ql.Date() != coupon.exCouponDate() <= date)


@contextmanager
def _quantlib_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise InvalidInputError(f"QuantLib cannot read the bond's cash flows: {error}") from None
