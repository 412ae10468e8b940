"""A lognormal firm at a flat rate, and the split of its value among the claims on it."""

import math
from typing import Any

import attrs
import numpy as np

from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.results import Deferred, Results
from qlcredit.core.types import Numbers
from qlcredit.core.validators import Bounds
from qlcredit.engines.structural import broadcast, merton_refusal
from qlcredit.instruments.equity import Equity, LoanGuarantee, debt_of
from qlcredit.instruments.spreads import spread_at_price
from qlcredit.instruments.stationary import RecapitalizableDebt, RolloverDebt, RolloverIssue
from qlcredit.numerics.quadrature import gauss_panels
from qlcredit.processes.firm import Frictions
from qlcredit.processes.merton import MertonProcess, frictions_of, quoted_state
from qlcredit.processes.time_functions import flat_rate

_POSITIVE_RATE = Bounds(
    "positive: perpetual coupons have no finite value otherwise", 0, open_low=True
)
_SHARES, _WEIGHTS = (
    x.ravel() for x in gauss_panels(np.append(0, 0.25 ** np.arange(7, -1, -1)), 10)
)


def stationary_refusal(process: Process, instrument: Instrument, *kinds: type) -> str | None:
    debt = debt_of(instrument)
    if not isinstance(debt, kinds):
        return "it needs a " + " or a ".join(kind.__name__ for kind in kinds)
    if isinstance(debt, RolloverIssue) and isinstance(instrument, Equity):
        return "equity is defined on the whole RolloverDebt, not on one issue"
    if isinstance(debt, RecapitalizableDebt) and isinstance(process, MertonProcess):
        if isinstance(instrument, LoanGuarantee):
            return "a debt that can be called has no riskless twin to guarantee"
        if np.any(process.apr_deviation):
            return "this model has no deviation from absolute priority"
        return None if flat_rate(process.rate, math.inf) is not None else "it needs a flat rate"
    return merton_refusal(process, flat_until=math.inf)


@attrs.frozen(eq=False)
class StationaryFirm:
    value: Numbers
    volatility: Numbers
    rate: Numbers
    payout_rate: Numbers
    frictions: Frictions
    personal_tax_rate: Numbers

    @staticmethod
    def of(process: MertonProcess) -> "StationaryFirm":
        rate = _POSITIVE_RATE.numbers("rate", flat_rate(process.rate, math.inf))
        value, volatility = quoted_state(process)
        terms = process.payout_rate, frictions_of(process), process.personal_tax_rate
        return StationaryFirm(value, volatility, rate, *terms)

    @property
    def net_rate(self) -> Numbers:
        """The rate that investors discount at, after their tax."""
        return self.rate * (1 - self.personal_tax_rate)

    @property
    def drift(self) -> Numbers:
        """Of the log of the firm's value."""
        return self.net_rate - self.payout_rate - self.volatility**2 / 2

    def height(self, boundary: Numbers) -> Numbers:
        """The log of today's value over a boundary, which may be zero, or have been passed."""
        return np.maximum(np.log(self.value / np.maximum(boundary, 1e-150 * self.value)), 0)


@attrs.frozen(eq=False)
class Claims:
    """The debt priced (all of it, or one issue), and what leverage adds to and costs the firm."""

    boundary: Numbers
    debt: Numbers
    tax_shield: Numbers
    bankruptcy_costs: Numbers


def stationary_results(
    instrument: Instrument,
    firm: StationaryFirm,
    claims: Claims,
    error: Numbers,
    default_probability: Deferred,
    shape: tuple[int, ...] = (),
    **details: Any,
) -> Results:
    debt: Any = debt_of(instrument)
    firm_value = firm.value + claims.tax_shield - claims.bankruptcy_costs
    promise = _Promise(debt, firm.rate)
    value = claims.debt
    if isinstance(instrument, Equity):
        value = firm_value - value
    elif isinstance(instrument, LoanGuarantee):
        value = promise.riskless() - value
    figures = {
        "firm_value": firm_value,
        "tax_shield": claims.tax_shield,
        "bankruptcy_costs": claims.bankruptcy_costs,
    }
    if not isinstance(debt, RolloverIssue):
        figures |= {"debt": claims.debt, "equity": firm_value - claims.debt}
    return Results(
        value=broadcast(np.where((value < 0) & (value >= -error), 0.0, value), shape),
        error_estimate=broadcast(error, shape),
        default_probability=Deferred(lambda: broadcast(default_probability(), shape)),
        credit_spread=Deferred(lambda: broadcast(promise.spread(claims.debt), shape)),
        default_boundary=broadcast(claims.boundary, shape),
        details={name: broadcast(x, shape) for name, x in figures.items()} | details,
    )


class _Promise:
    """What the bonds now outstanding would pay if the firm never defaulted."""

    def __init__(self, debt: Any, rate: Numbers) -> None:
        self._debt, self._rate = debt.snapshot(), rate

    def riskless(self) -> Numbers:
        flows = self._flows()
        return self._coupon() / self._rate if flows is None else flows[1].sum(axis=-1)

    def spread(self, price: Numbers) -> Numbers:
        flows = self._flows()
        if flows is not None:
            return spread_at_price(*flows, price)
        with np.errstate(divide="ignore"):
            return np.divide(self._coupon(), price) - self._rate

    def _coupon(self) -> Numbers:
        debt = self._debt
        return (
            debt.face * debt.coupon_rate if isinstance(debt, RecapitalizableDebt) else debt.coupon
        )

    def _flows(self) -> tuple[Numbers, Numbers] | None:
        debt = self._debt
        whole = debt.debt if isinstance(debt, RolloverIssue) else debt
        if not isinstance(whole, RolloverDebt):
            return None
        terms = np.broadcast_arrays(
            whole.face, whole.coupon, whole.maturity, debt.maturity, self._rate
        )
        face, coupon, longest, years, rate = (x[..., None] for x in terms)
        if debt is whole:
            times, amounts = years * _SHARES, (face + coupon * years * (1 - _SHARES)) * _WEIGHTS
        else:
            times = years * np.append(_SHARES, 1)
            amounts = np.concatenate([coupon * years * _WEIGHTS, face], axis=-1) / longest
        return times, amounts * np.exp(-rate * times)
