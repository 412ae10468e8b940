"""One block of firm-value paths, stepped along a time grid."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from qlcredit.core.errors import ConvergenceError, InvalidInputError
from qlcredit.core.types import Array, Numbers
from qlcredit.discretizations.path_scheme import PathScheme, PathStep
from qlcredit.engines.simulation.lags import LaggedValues, LagTable, volatility_at
from qlcredit.instruments.default_rules import SafetyCovenant
from qlcredit.numerics.profile import Profile
from qlcredit.numerics.quadrature import subdivide
from qlcredit.processes.firm import FirmDynamics, over_step

MOST_PATH_STEPS = 1_000_000
_NEGLIGIBLE = 1e-100  # lognormal steps never reach zero, even where the diffusion does


def time_grid(edges: Array, steps_per_year: float) -> Array:
    """Equal steps between the edges, no longer than the scheme asks for."""
    counts = np.ceil(np.diff(edges) * steps_per_year - 1e-9)
    if counts.sum() > MOST_PATH_STEPS:
        raise InvalidInputError(
            f"steps_per_year={steps_per_year:g} gives {counts.sum():,.0f} steps a path;"
            f" at most {MOST_PATH_STEPS:,} are allowed"
        )
    return subdivide(edges, counts)


@attrs.frozen(eq=False)
class Feedback:
    """A real-world growth rate of ``slope(t) * V(t - delay)``, in place of the riskless one."""

    slope: Profile
    history: Callable[[Array], Array]
    delay: float


class Route:
    """A time grid, with the coefficients that are the same for every path worked out."""

    def __init__(
        self,
        firm: FirmDynamics,
        scheme: PathScheme,
        times: Array,
        covenant: SafetyCovenant | None = None,
        hurdles: dict[float, float] | None = None,
        record_from: float = math.inf,
        feedback: Feedback | None = None,
    ) -> None:
        self.record_from = record_from
        self.firm, self.scheme, self.times, self.feedback = firm, scheme, times, feedback
        self.covenant = covenant if covenant is not None and covenant.level > 0 else None
        self.hurdles = hurdles or {}
        starts, ends = times[:-1], times[1:]
        self.growth = (firm.rate.mean(starts, ends) - firm.payout_rate).tolist()
        self.cash = (
            firm.cash.mean(starts, ends).tolist() if isinstance(firm.cash, Profile) else None
        )
        self.known, self.volatility = 0, []
        delay = firm.memory.delay if firm.memory else math.inf
        if isinstance(firm.variance, Profile):
            self.known = int(np.count_nonzero(ends <= delay * (1 + 1e-12)))
            variance = firm.variance.mean(starts[: self.known], ends[: self.known])
            self.volatility = np.sqrt(np.maximum(variance, 0)).tolist()
        self.lags = None
        if (firm.memory and self.known < len(ends)) or (feedback and times[-1] > feedback.delay):
            self.lags = LagTable(times, feedback.delay if feedback else delay)
        if feedback:
            self.slope = feedback.slope.mean(starts, ends)
            self.past = feedback.history(np.minimum(times - feedback.delay, 0))
        self.may_reach_zero = not firm.is_lognormal or scheme.lag_point == 0

    @property
    def bytes_per_path(self) -> float:
        recorded = int(np.count_nonzero(self.times >= self.record_from))
        return 8.0 * (12 + 5 * recorded + (self.lags.depth if self.lags else 0))


class Walk:
    """Firm values, and for those that have defaulted, when and at what value.

    A path that has defaulted stays at zero.
    """

    def __init__(self, route: Route, paths: int) -> None:
        self.route, self.index = route, 0
        self.value: Array = np.full(paths, route.firm.asset_value)
        self.default_time: Array = np.full(paths, np.inf)
        self.default_value: Array = np.zeros(paths)
        self._dead: Array = np.empty(0, dtype=int)
        self.recorded = [self.value] if route.record_from <= 0 else []
        self.lagged = LaggedValues(route.lags, self.value) if route.lags else None

    def advance(
        self, shock: Array, random: np.random.Generator, uniform: Array | None = None
    ) -> None:
        """Take the next step. ``uniform`` is uniform, and decides who touches the barrier on it."""
        route, before = self.route, self.value
        step = self._step()
        after = route.scheme.step(before, step, shock)
        if route.covenant is not None and uniform is not None:
            self._cross_barrier(route.covenant, step, after, random, uniform)
        if route.may_reach_zero:
            after[self._dead] = route.firm.asset_value
            nothing = _NEGLIGIBLE * route.firm.asset_value
            if not after.min() > nothing:
                hit = np.flatnonzero(after <= nothing)
                share = before[hit] / (before[hit] - np.minimum(after[hit], 0))
                self._kill(hit, step.start + step.length * share, 0.0)
        self.index += 1
        end = route.times[self.index]
        if end in route.hurdles:
            hit = np.flatnonzero((after < route.hurdles[end]) & np.isinf(self.default_time))
            self._kill(hit, end, after[hit])
        after[self._dead] = 0.0
        self.value = after
        if end >= route.record_from:
            self.recorded.append(after)
        if self.lagged is not None:
            self.lagged.store(self.index, after)
        if route.feedback is not None or self.index == len(route.times) - 1:
            self._reject_explosion(end)

    def _step(self) -> PathStep:
        route, j = self.route, self.index
        firm, start, end = route.firm, float(route.times[j]), float(route.times[j + 1])
        growth = end_growth = route.growth[j]
        if route.feedback is not None:
            growth, end_growth = (route.slope[j] * self._past(k) for k in (j, j + 1))
        living = self.value
        if route.cash is None or not isinstance(firm.variance, Profile):
            living = np.where(living > 0, living, firm.asset_value)
        if j < route.known:
            volatility = route.volatility[j]
        elif firm.memory is not None and self.lagged is not None:
            time = start + route.scheme.lag_point * (end - start)
            past = self.lagged.at(time, j)
            volatility = volatility_at(firm.memory.volatility, past, self._dead, firm.asset_value)
        else:
            volatility = np.sqrt(over_step(firm.variance, start, end, living))
        cash = over_step(firm.cash, start, end, living) if route.cash is None else route.cash[j]
        return PathStep(start, end - start, growth, end_growth, cash, volatility)

    def _past(self, k: int) -> Numbers:
        route = self.route
        if self.lagged is None or route.times[k] <= self.lagged.table.delay:
            return float(route.past[k])
        return self.lagged.at(route.times[k], self.index)

    def _cross_barrier(
        self,
        covenant: SafetyCovenant,
        step: PathStep,
        after: Array,
        random: np.random.Generator,
        uniform: Array,
    ) -> None:
        """The Brownian bridge of the log value touches the barrier with probability
        ``exp(-2 a b / variance)``, at a time that follows from an inverse Gaussian law."""
        first = np.log(self.value / covenant.barrier(step.start))
        last = np.log(np.maximum(after, 1e-300) / covenant.barrier(step.start + step.length))
        variance = np.broadcast_to(step.volatility**2 * step.length, after.shape)
        touched = (last <= 0) | (uniform < np.exp(-2 * first * last / variance))
        hit = np.flatnonzero(touched & np.isinf(self.default_time))
        first, last = np.maximum(first[hit], 1e-100), np.maximum(np.abs(last[hit]), 1e-100)
        # Drawn for every path, so that a bumped run keeps each path on the same numbers.
        draws = random.standard_normal(len(after))[hit], random.random(len(after))[hit]
        odds = _inverse_gaussian(*draws, first / last, first**2 / variance[hit])
        time = step.start + step.length * odds / (1 + odds)
        self._kill(hit, time, covenant.barrier(time))

    def _kill(self, hit: Array, time: Numbers, value: Numbers) -> None:
        self.default_time[hit], self.default_value[hit] = time, value
        self._dead = np.concatenate([self._dead, hit])

    def _reject_explosion(self, time: float) -> None:
        feedback = self.route.feedback
        if not self.value.max() < self.route.firm.asset_value * (1e30 if feedback else 1e200):
            cause = (
                "the drift, drift * V(t) * V(t - delay) / reference_value, feeds on itself."
                " Check drift and reference_value, or shorten the horizon"
                if feedback
                else "check the volatility and the rate, or use more steps a year"
            )
            raise ConvergenceError(f"a path exploded by t={time:g}: {cause}")


def _inverse_gaussian(normal: Array, uniform: Array, mean: Array, shape: Array) -> Array:
    """Michael, Schucany and Haas's method, arranged to survive a huge mean. NumPy's does not."""
    ratio = mean * normal**2 / (2 * shape)
    factor = 1 + ratio + np.sqrt(ratio) * np.sqrt(ratio + 2)
    smaller = uniform * (1 + factor) <= factor
    return np.asarray(np.minimum(np.where(smaller, mean / factor, mean * factor), 1e300))


def exposure_of(walk: Walk, values: Array, face: float | None, asset_value: float) -> float:
    """What a path that was not drawn could change in a claim that has these ``values``."""
    largest = max(walk.value.max(), walk.default_value.max(), asset_value)
    return float(max(np.ptp(values), min(face or np.abs(values).max(), 3 * largest)))
