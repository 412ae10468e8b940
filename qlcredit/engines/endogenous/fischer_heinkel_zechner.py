"""Dynamic capital structure: Fischer, Heinkel and Zechner."""

import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
import scipy
from scipy.special import expit, exprel

from qlcredit.core.engine import register_engine
from qlcredit.core.errors import ConvergenceError, InvalidInputError, UnsupportedError
from qlcredit.core.instrument import Instrument
from qlcredit.core.results import Derived, Results
from qlcredit.core.scope import Scope
from qlcredit.core.types import EPSILON, Numbers
from qlcredit.core.validators import computed_values, refuse
from qlcredit.engines.closed_form.base import FormulaEngine
from qlcredit.engines.closed_form.first_passage import decay_exponent
from qlcredit.engines.endogenous.base import StationaryEngine
from qlcredit.engines.endogenous.firm import StationaryFirm
from qlcredit.engines.endogenous.recapitalization import (
    give_up_ratio,
    recapitalization_results,
    values_at_exit,
)
from qlcredit.instruments.debt import LASTING, OnDebt, debt_of
from qlcredit.instruments.default_rules import SMOOTH_PASTING
from qlcredit.instruments.shapes import shape_of
from qlcredit.instruments.stationary import RECAPITALIZATION, RecapitalizableDebt
from qlcredit.processes.firm import PERSONAL_TAX
from qlcredit.processes.merton import MertonProcess


@attrs.frozen
class RecapitalizationPolicy:
    """The best policy. Ratios are of the assets to the face.

    Attributes:
        leverage_advantage: The return that unlevered assets give up, in equilibrium.
        process, debt: The firm with that advantage as its ``payout_rate``, and its debt as issued.
    """

    initial_ratio: float
    upper_ratio: float
    lower_ratio: float
    coupon_rate: float
    leverage_advantage: float
    process: MertonProcess
    debt: RecapitalizableDebt


class _Corridor:
    """Values per unit of face between two ratios: a constant, plus two powers of the ratio."""

    def __init__(self, firm: StationaryFirm, lower: Numbers, upper: Numbers) -> None:
        self.firm, self.lower, self.upper = firm, lower, upper
        self.down = decay_exponent(firm.drift, firm.volatility, firm.net_rate)
        self.up = decay_exponent(-firm.drift, firm.volatility, firm.net_rate)
        self.width = np.log(upper / lower)
        self.low_debt, self.low_equity = values_at_exit(firm, lower, lower < 1)
        self.burden = (1 - firm.frictions.tax_rate) / firm.net_rate

    def exits(self, ratio: Numbers) -> tuple[Numbers, Numbers]:
        """Today's value of 1 paid on leaving by the lower end, and by the upper."""
        below, total = np.log(ratio / self.lower), self.up + self.down
        above, whole = self.width - below, np.expm1(-total * self.width)
        return (
            np.exp(-self.down * below) * np.expm1(-total * above) / whole,
            np.exp(-self.up * above) * np.expm1(-total * below) / whole,
        )

    def values(self, ratio: Numbers, coupon_rate: Numbers) -> tuple[Numbers, Numbers]:
        low, high = self.exits(ratio)
        running = coupon_rate * (1 - low - high)
        debt = running / self.firm.rate + self.low_debt * low + high
        return debt, self.low_equity * low + (self.upper - 1) * high - self.burden * running

    def equity_slope(self) -> tuple[Numbers, Numbers]:
        """In the log ratio, at the lower end: with no coupon, and per unit of coupon rate."""
        total = self.up + self.down
        whole = -np.expm1(-total * self.width)
        high = total * np.exp(-self.up * self.width) / whole
        low = -self.down - total * (1 - whole) / whole
        return self.low_equity * low + (self.upper - 1) * high, self.burden * (low + high)


@register_engine
@attrs.frozen
class FischerHeinkelZechnerEngine(StationaryEngine, FormulaEngine):
    """A ``RecapitalizableDebt`` and its equity, under a given policy; and the best policy.

    With ``y`` the assets over the face, ``q = r (1 - personal tax)`` and ``mu = q - payout_rate``::

        q D = mu y D' + sigma^2 y^2 D'' / 2 + (1 - personal tax) coupon
        q S = mu y S' + sigma^2 y^2 S'' / 2 - (1 - tax) coupon

    The process's ``payout_rate`` is the model's advantage of leverage, which nobody receives in
    cash, and its ``bankruptcy_cost`` is a share of the face. ``results.default_probability`` is
    that of defaulting before the debt is called.
    """

    scope: ClassVar[Scope] = Scope(
        "formula",
        (MertonProcess,),
        (OnDebt,),
        {LASTING, SMOOTH_PASTING, RECAPITALIZATION, PERSONAL_TAX},
        required={RECAPITALIZATION},
    )

    def optimal_policy(self) -> RecapitalizationPolicy:
        """The policy that breaks even at the largest advantage of leverage.

        Debt is issued at par, the firm is then worth its assets plus the cost of issuing, and
        shareholders give up where their equity has no slope. A policy that calls the debt before
        it can default is chosen if it does better. The process's ``payout_rate`` is not used.
        """
        self.require(RecapitalizableDebt(1, 0.05, 2))
        if shape_of(self.process):
            raise InvalidInputError("optimal_policy takes one firm at a time, not arrays")
        firm, cost = StationaryFirm.of(self.process), self.process.recapitalization_cost
        if firm.frictions.tax_rate <= firm.personal_tax_rate:
            refuse("tax_rate", firm.frictions.tax_rate, "above personal_tax_rate for debt to pay")
        if cost == 0:
            refuse(
                "recapitalization_cost", cost, "positive, or the firm recapitalizes all the time"
            )
        with np.errstate(all="ignore"):
            advantage, start, upper, lower, coupon = max(
                _best(firm, cost, p) for p in (_risky, _safe)
            )
        if advantage <= 0:
            raise ConvergenceError(
                "no policy recovers the recapitalization_cost: debt does not pay"
            )
        with computed_values():
            debt = RecapitalizableDebt(firm.value / start, coupon, upper, lower)
            process = attrs.evolve(self.process, payout_rate=advantage)
        return RecapitalizationPolicy(start, upper, lower, coupon, advantage, process, debt)

    def _takes_arrays(self, instrument: Instrument) -> bool:
        return getattr(debt_of(instrument), "lower_ratio", None) is not None

    def _value(self, instrument: Instrument) -> Results:
        debt: Any = debt_of(instrument)
        firm, upper, lower = StationaryFirm.of(self.process), debt.upper_ratio, debt.lower_ratio

        def slope(ratio: float) -> Numbers:
            free, per_coupon = _Corridor(firm, ratio, upper).equity_slope()
            return free + debt.coupon_rate * per_coupon

        with np.errstate(all="ignore"):
            corridor = _Corridor(firm, give_up_ratio(slope) if lower is None else lower, upper)
            ratio = np.clip(firm.value / debt.face, corridor.lower, upper)
            values = corridor.values(ratio, debt.coupon_rate)

        def probability() -> Numbers:
            """From the scale function of the log ratio, written so that it cannot overflow."""
            pull, above = 2 * firm.drift / firm.volatility**2, np.log(upper / ratio)
            share = above * exprel(-np.abs(pull) * above) / exprel(-np.abs(pull) * corridor.width)
            return share / corridor.width * np.exp(-np.maximum(pull, 0) * (corridor.width - above))

        steep = 64 + 8 * (corridor.up + corridor.down) * (1 + corridor.width) + 8 / corridor.width
        error = EPSILON * steep * (upper + debt.coupon_rate * (corridor.burden + 1 / firm.rate))
        shape = shape_of(self.process, instrument)
        return recapitalization_results(
            instrument, firm, corridor.lower, values, error, Derived(probability), shape
        )

    def _default_probability(self, debt: Any, times: Numbers) -> Numbers:
        raise UnsupportedError("recapitalizable debt has no default probability by horizon")


# A policy, from two free numbers: the ratios (initial, upper, lower) and the coupon rate.
_Policy = Callable[[StationaryFirm, float, float], tuple[float, float, float, float] | None]


def _risky(firm: StationaryFirm, u: float, v: float) -> tuple[float, float, float, float] | None:
    """Smooth pasting gives the coupon, and issuing at par the initial ratio."""
    lower, upper = float(expit(u)), 1 + math.exp(v)
    corridor = _Corridor(firm, lower, upper)
    free, per_coupon = corridor.equity_slope()
    coupon, near_top = float(-free / per_coupon), upper * (lower / upper) ** 1e-4

    def above_par(ratio: float) -> Numbers:
        return corridor.values(ratio, coupon)[0] - 1

    if not above_par(near_top) > 0:
        return None
    return scipy.optimize.brentq(above_par, lower, near_top, xtol=1e-14), upper, lower, coupon


def _safe(firm: StationaryFirm, u: float, v: float) -> tuple[float, float, float, float] | None:
    """The debt is called when the assets just cover it, so it is riskless."""
    upper = 1 + math.exp(v)
    free, per_coupon = _Corridor(firm, 1.0, upper).equity_slope()
    return (
        (upper ** float(expit(u)), upper, 1.0, firm.rate)
        if free + firm.rate * per_coupon >= 0
        else None
    )


def _best(firm: StationaryFirm, cost: float, policy: _Policy) -> tuple[float, ...]:
    """The largest advantage at which the best policy of a kind still breaks even, and the policy.

    The best gain falls as the advantage rises. Each is maximised from the last maximum.
    """
    grid = list(itertools.product(np.linspace(-4, 4, 9), np.linspace(-3, 4, 8)))
    last: list[Any] = []

    def loss(point: Any, advantage: float) -> float:
        trial = attrs.evolve(firm, payout_rate=advantage)
        terms = policy(trial, *np.clip(point, -12, 12))
        if terms is None:
            return 1e3
        start, upper, lower, coupon = terms
        return (
            float(start + cost - sum(_Corridor(trial, lower, upper).values(start, coupon))) / start
        )

    def least_loss(advantage: float) -> float:
        start = min(grid + last[-1:], key=lambda point: loss(point, advantage))
        options = {
            "xatol": 1e-7,
            "fatol": 1e-14,
            "initial_simplex": np.array(start) + 0.3 * np.eye(3, 2, -1),
        }
        found = scipy.optimize.minimize(loss, start, (advantage,), "Nelder-Mead", options=options)
        last.append(found.x)
        return min(float(found.fun), 1.0)

    high = firm.rate * (firm.frictions.tax_rate - firm.personal_tax_rate)
    while least_loss(high) < 0:
        high *= 2
    if least_loss(high * 1e-4) >= 0:
        return (0.0,) * 5
    advantage = scipy.optimize.brentq(least_loss, high * 1e-4, high, xtol=1e-13 * high, rtol=1e-10)
    least_loss(advantage)
    terms = policy(attrs.evolve(firm, payout_rate=advantage), *np.clip(last[-1], -12, 12))
    return (0.0,) * 5 if terms is None else (advantage, *terms)
