"""Geske's compound-option model of a coupon bond, by backward quadrature."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
import scipy
from scipy.special import ndtr

from qlcredit.core.engine import register_engine
from qlcredit.core.errors import ConvergenceError
from qlcredit.core.instrument import Instrument
from qlcredit.core.results import Deferred, Results
from qlcredit.core.types import Array, Numbers
from qlcredit.engines.base import RefiningEngine
from qlcredit.engines.firm_claims import DebtSpread
from qlcredit.engines.structural import StructuralEngine, merton_refusal
from qlcredit.instruments.coupon_bond import CouponBond
from qlcredit.instruments.debt import Promise, promise_of
from qlcredit.instruments.equity import Equity, LoanGuarantee, debt_of
from qlcredit.numerics.gauss_transform import REACH, blur, blur_panels
from qlcredit.numerics.quadrature import gauss_panels
from qlcredit.numerics.refinement import refine
from qlcredit.processes.firm import FirmDynamics, over_step

_PANEL = 3.0  # deviations of one period
_LEAST_DEVIATION = 8e-4
_NEAR = 1e-6
_MOST_NODES = 2_000_000


@register_engine
@attrs.frozen
class GeskeEngine(StructuralEngine, RefiningEngine):
    """A ``CouponBond`` whose payments the shareholders fund.

    They default when the equity after a payment would be worth less than the payment. In place of
    Geske's normal distributions, of a dimension for each payment, it takes one Gaussian quadrature
    a date, back from maturity. The results hold ``payment_times``, ``default_boundaries`` and
    ``default_probabilities``, which are cumulative. A boundary is the highest firm value at which
    they default.

    Args:
        tolerance: Relative to the face; 1e-8 by default.
    """

    _default_tolerance: ClassVar[float] = 1e-8

    def _refusal(self, instrument: Instrument) -> str | None:
        if not isinstance(debt_of(instrument), CouponBond):
            return "it needs a CouponBond"
        return merton_refusal(self.process)

    def _value(self, instrument: Instrument) -> Results:
        debt: Any = debt_of(instrument)
        promise = promise_of(debt)
        firm = self.process.dynamics(promise.maturity)
        solves: list[_Induction] = []

        def solve(level: int) -> Array:
            solves.append(_Induction(firm, promise, level, solves[-1].edges if solves else None))
            return np.asarray(solves[-1].today)

        def good_enough(_: Array, error: Array) -> bool:
            return (
                self._level is None
                and error.max() <= max(self._target() - 1e-12, 1e-14) * promise.face
            )

        best = refine(solve, good_enough, range((self._level or 6) + 1))
        (rest, owed), finest = best.value, solves[-1]
        value, error = owed, best.error[1] + 1e-12 * promise.face
        if isinstance(instrument, Equity):
            value = max(firm.asset_value + rest, 0.0)
            error = best.error[0] + 1e-12 * promise.face + 1e-15 * firm.asset_value
        elif isinstance(instrument, LoanGuarantee):
            value = finest.dues.sum() - owed
        to_spread, probabilities = DebtSpread(debt, firm), Deferred(finest.default_probabilities)
        return Results(
            value=0.0 if -error < value < 0 else value,
            error_estimate=error,
            default_probability=probabilities[-1],
            credit_spread=Deferred(lambda: to_spread(owed)),
            default_boundary=finest.boundaries(),
            details={
                "payment_times": finest.times,
                "default_boundaries": finest.boundaries(),
                "default_probabilities": probabilities,
                "refinement_level": best.level,
            },
        )

    def _default_probability(self, debt: Any, times: Array) -> Numbers:
        return self._default_curve(debt)(times)

    def _default_curve(self, debt: Instrument) -> Callable[[Numbers], Numbers]:
        results = self._value(debt)
        steps = np.append(0, results.default_probabilities)
        return lambda times: steps[np.searchsorted(results.payment_times, times, side="right")]


class _Induction:
    """One backward pass, in today's money, in a log value ``x`` that has no drift.

    Two claims are carried: equity less the assets, and debt. Each is its riskless value plus a
    shortfall, which is held on Gauss nodes from the boundary up to where it vanishes.

    A share for the shareholders in default can make their equity fall as the assets rise, and
    then a date has several ``edges``. The firm survives above the first, defaults above the
    second, and so on.
    """

    def __init__(
        self, firm: FirmDynamics, promise: Promise, level: int, guesses: list[Array] | None
    ) -> None:
        self.guesses = guesses
        due, frictions = promise.payments(), firm.frictions
        self.firm, self.times, self.points = firm, np.array(list(due)), 7 + 2 * level
        discounts, lengths = firm.discount(self.times), np.diff(self.times, prepend=0)
        self.dues = np.array(list(due.values())) * discounts
        after_tax = np.array(list(promise.payments(1 - frictions.tax_rate).values())) * discounts
        # What each claim gets from a date on, if the firm never defaults, and its share if it does.
        self.riskless = np.cumsum(np.array([-after_tax, self.dues]).T[::-1], axis=0)[::-1]
        self.shares = np.array([frictions.shareholders_share - 1, frictions.creditors_share])
        # A vanishing volatility would take endless nodes. Its floor falls with each level, so
        # that its effect shows in the error estimate.
        floor = (_LEAST_DEVIATION / 2**level) ** 2 / lengths.max()
        variance = max(float(over_step(firm.variance, 0.0, 1.0, None)), floor)
        self.steps, self.variances = np.sqrt(variance * lengths), variance * self.times
        self.log_assets = (
            math.log(firm.asset_value) - firm.payout_rate * self.times - self.variances / 2
        )
        count, self.usual_width = len(self.times), 0.95 * _PANEL * float(np.median(self.steps))
        self.even = [False] * count
        self.edges, self.nodes, self.weights = ([np.empty(0)] * count for _ in range(3))
        self.shortfalls, self.highest = [np.empty((0, 2))] * count, np.empty(count)
        self.highest[-1] = math.log(self.dues[-1]) - self.log_assets[-1]
        self.edges[-1] = self.highest[-1:]
        for k in reversed(range(count - 1)):
            self._step_back(k)
        self.today = self._expected(0, np.zeros(1))[0]

    def boundaries(self) -> Array:
        return np.asarray(np.exp(self.highest + self.log_assets) / self.firm.discount(self.times))

    def default_probabilities(self) -> Array:
        """Forward, on the same nodes. What rises above them never defaults."""
        nodes, masses, defaults = np.zeros(1), np.ones(1), []
        for k, step in enumerate(self.steps):
            defaults.append(masses @ self._in_default(k, nodes))
            masses = self.weights[k] * blur(nodes, masses[:, None], self.nodes[k], step)[:, 0]
            nodes = self.nodes[k]
        return np.asarray(np.minimum(np.cumsum(defaults), 1))

    def _expected(self, k: int, x: Array, even: bool = False) -> Array:
        """The claims just after the payment before date ``k``."""
        step = self.steps[k]
        seized = np.exp(x + self.log_assets[k] + step**2 / 2) * self._in_default(k, x + step**2)
        survives = 1 - self._in_default(k, x)
        settled = seized[:, None] * self.shares + survives[:, None] * self.riskless[k]
        if even and self.even[k]:
            nodes = self.nodes[k].reshape(-1, self.points)
            return np.asarray(
                settled
                + blur_panels(
                    nodes, self.shortfalls[k], x.reshape(-1, self.points), self.usual_width, step
                )
            )
        return np.asarray(settled + blur(self.nodes[k], self.shortfalls[k], x, step))

    def _in_default(self, k: int, x: Array) -> Array:
        """The probability of default at date ``k``, from ``x`` at the date before."""
        below = ndtr((self.edges[k] - x[:, None]) / self.steps[k])
        return np.asarray(below @ (-1.0) ** np.arange(len(self.edges[k])))

    def _step_back(self, k: int) -> None:
        edges = self.edges[k] = self._edges(k)
        self.highest[k] = edges[-1]
        top = np.max(
            self.highest[k + 1 :] + REACH * np.sqrt(self.variances[k + 1 :] - self.variances[k])
        )
        ends = np.minimum(np.append(edges, np.inf), top)
        if k == 0:
            ends = ends.clip(-REACH * self.steps[0], REACH * self.steps[0])
        width = min(_PANEL * self.steps[k : k + 2].min(), self.usual_width)
        panels = np.ceil(np.diff(ends)[::2] / width).astype(int)
        # The last interval ends where the shortfall has vanished, and may as well be whole panels.
        ends[-1] = ends[-2] + panels[-1] * width
        self.even[k] = len(panels) == 1 and panels[0] > 0 and width == self.usual_width
        if panels.sum() * self.points > _MOST_NODES:
            raise ConvergenceError("two payments are too close together for this volatility")
        rules = [
            gauss_panels(np.linspace(low, high, count + 1), self.points)
            for low, high, count in zip(ends[::2], ends[1::2], panels, strict=True)
        ]
        nodes, weights = (np.concatenate(x).ravel() for x in zip(*rules, strict=True))
        self.nodes[k], self.weights[k] = nodes, weights
        self.shortfalls[k] = weights[:, None] * (
            self._expected(k + 1, nodes, self.even[k]) - self.riskless[k + 1]
        )

    def _edges(self, k: int) -> Array:
        """Each ``x`` at which the equity after the payment is worth just the payment."""

        def surplus(x: Array) -> Array:
            return np.asarray(
                np.exp(x + self.log_assets[k]) + self._expected(k + 1, x)[:, 0] - self.dues[k]
            )

        # Assets that cover all that is owed are enough, and vanishing ones are not.
        high, step = math.log(self.riskless[k, 1]) - self.log_assets[k] + 1e-9, self.steps[k + 1]
        trials = high - np.append(0, 0.01 * 2.0 ** np.arange(14))
        if self.shares[0] > -1:
            later = np.concatenate(self.edges[k + 1 :])
            lowest = min(self.edges[k + 1][0] - REACH * step, high)
            trials = np.concatenate(
                [trials, np.arange(lowest, min(later.max() + REACH * step, high), step / 8)]
            )
        if self.guesses is not None:
            trials = np.concatenate([trials, self.guesses[k] - _NEAR, self.guesses[k] + _NEAR])
        trials = np.unique(trials)
        values = surplus(trials)
        changes = np.flatnonzero(np.diff(values < 0))
        if len(changes) % 2 == 0:
            raise ConvergenceError("no default boundary was found")

        def root(i: int) -> float:
            low, high = trials[i : i + 2]
            if high - low < 3 * _NEAR < 1e-3 * step:  # the coarser level's root: a chord will do
                return float(low + (high - low) * values[i] / (values[i] - values[i + 1]))
            return float(
                scipy.optimize.brentq(lambda x: surplus(np.array([x]))[0], low, high, xtol=1e-13)
            )

        return np.array([root(i) for i in changes.tolist()])
