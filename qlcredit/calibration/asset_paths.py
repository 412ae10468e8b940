"""Asset volatility from equity series, many at once: the equations behind ``fit_merton``."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from qlcredit.core.types import Array
from qlcredit.numerics.roots import rising_root
from qlcredit.numerics.special import normal_density

_LOWEST, _HIGHEST = np.log([1e-9, 30.0])  # of the log volatility


class Estimates(NamedTuple):
    """One entry, or one row, a series."""

    volatility: Array
    drift: Array
    volatility_error: Array
    drift_error: Array
    assets: Array
    residuals: Array
    iterations: int
    settled: Array


class EquitySeries:
    """Rows of equity values, each a call on unseen assets. All arrays are (series, dates)."""

    def __init__(self, equity: Array, owed: Array, maturity: Array, times: Array) -> None:
        self._ratio, self._log_owed, self._root = equity / owed, np.log(owed), np.sqrt(maturity)
        self._lengths = np.diff(times)
        self._span, self._count = self._lengths.sum(axis=1), self._lengths.shape[1]
        self._lowest, self._highest = np.log(self._ratio), np.log1p(self._ratio)
        self._log_assets, self._slope, self._at = (
            self._highest,
            0 * self._highest,
            np.zeros(len(equity)),
        )
        self._iterations = 0

    def estimate(self, method: str) -> Estimates:
        equation = self._score if method == "mle" else self._fixed_point
        start = np.sqrt(self._squares(self._centred(self._highest + self._log_owed)) / self._count)
        with np.errstate(all="ignore"):
            root = rising_root(equation, np.log(start + 1e-300), _LOWEST, _HIGHEST, 1e-9)
            gap, slope = equation(root)
            volatility = np.exp(root)
            # An estimate moves by its equation's noise over that equation's slope.
            relative = (
                1 / np.sqrt(slope)
                if method == "mle"
                else 1 / (np.sqrt(2 * self._count) * np.abs(slope))
            )
        logs = self._log_assets + self._log_owed
        growth, growth_slope = ((x[:, -1] - x[:, 0]) / self._span for x in (logs, self._slope))
        carried = (volatility + growth_slope) * volatility * relative
        return Estimates(
            volatility,
            growth + volatility**2 / 2,
            volatility * relative,
            np.sqrt(volatility**2 / self._span + carried**2),
            np.exp(logs),
            self._centred(logs) / (volatility[:, None] * np.sqrt(self._lengths)),
            self._iterations,
            (np.abs(gap) < 1e-6 * np.abs(slope)) & np.isfinite(relative),
        )

    def _centred(self, logs: Array) -> Array:
        steps = logs[:, 1:] - logs[:, :-1]
        return np.asarray(
            steps - ((logs[:, -1] - logs[:, 0]) / self._span)[:, None] * self._lengths
        )

    def _squares(self, first: Array, second: Array | None = None) -> Array:
        return np.asarray(
            (first * (first if second is None else second) / self._lengths).sum(axis=1)
        )

    def _invert(self, volatility: Array) -> tuple[Array, Array]:
        """Find the log assets over the discounted debt, and their slope in the volatility.

        The log of a call is concave in the log assets, so Newton's method is safe between the
        bounds. Returns ``d1`` and the inverse Mills ratio there.
        """
        self._iterations += 1
        deviation = volatility[:, None] * self._root
        x = self._log_assets + self._slope * (volatility - self._at)[:, None]
        floor = np.maximum(self._lowest, -(25 + deviation / 2) * deviation)
        for _ in range(100):
            x = np.minimum(np.maximum(x, floor), self._highest)
            upper = x / deviation + deviation / 2
            delta = ndtr(upper)
            held = np.exp(x) * delta
            call = held - ndtr(upper - deviation)
            miss = np.log(call / self._ratio)
            x = x - miss * call / held
            if not np.abs(miss).max() > 1e-7:
                break
        upper = x / deviation + deviation / 2
        hazard = normal_density(upper) / ndtr(upper)
        self._log_assets, self._slope, self._at = x, -self._root * hazard, volatility
        return upper, hazard

    def _fixed_point(self, log_volatility: Array) -> tuple[Array, Array]:
        """The KMV iteration stops where the assets have the volatility they were implied at."""
        volatility = np.exp(log_volatility)
        self._invert(volatility)
        returns = self._centred(self._log_assets + self._log_owed)
        total, change = self._squares(returns), self._squares(returns, self._centred(self._slope))
        return log_volatility - np.log(total / self._count) / 2, 1 - volatility * change / total

    def _score(self, log_volatility: Array) -> tuple[Array, Array]:
        """Two derivatives of minus Duan's log likelihood, with the drift at its best."""
        s = np.exp(log_volatility)
        upper, hazard = self._invert(s)
        upper1 = -(hazard + upper) / s[:, None] + self._root
        hazard1 = -hazard * (upper + hazard) * upper1
        upper2 = (self._root - hazard1 - 2 * upper1) / s[:, None]
        bend = -self._root * hazard1
        returns, moved = (
            self._centred(self._log_assets + self._log_owed),
            self._centred(self._slope),
        )
        q0, q1 = self._squares(returns), self._squares(returns, moved)
        q2 = self._squares(moved) + self._squares(returns, self._centred(bend))
        jacobian1 = (self._slope + hazard * upper1)[:, 1:].sum(axis=1)
        jacobian2 = (bend + hazard1 * upper1 + hazard * upper2)[:, 1:].sum(axis=1)
        first = self._count - q0 / s**2 + q1 / s + s * jacobian1
        return first, 2 * q0 / s**2 - 3 * q1 / s + q2 + s * jacobian1 + s**2 * jacobian2
