"""The pricing equation on one grid, as a tridiagonal system for each step.

Values have a row for each rate and a column for each stock price. The systems run along the stock,
or along the rate where the stock does not matter.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.linalg.lapack import dgtsv

from qlcredit.core.types import Array
from qlcredit.engines.hybrid.contract import NEVER
from qlcredit.engines.hybrid.problem import Problem
from qlcredit.engines.hybrid.stencils import Stencil, factor_moves, slope_weights, stock_stencil
from qlcredit.engines.hybrid.steps import Steps

_BLOCK = 15_000  # nodes times steps assembled at once: few calls, and arrays that stay in the cache
_HELD = 1e40  # a diagonal that outweighs all else in its row
_THINNEST = 1e-9  # of log stock: a cut cell is kept this wide
_LOG_VARIANCE_CAP = 60.0  # a stock with this much more variance than today's is as good as gone

System = tuple[Array, Array, Array, Array, Array | None, Array | None]
"""The lower, main and upper diagonal, the source, the floor and the cap, all flat."""

Observer = Callable[[int, Array], None]
"""Is shown the index of a step, and the values that it found."""


class Equation:
    """A problem on the nodes and steps of one level."""

    def __init__(self, problem: Problem, level: int) -> None:
        self.problem = problem
        model, contract, layout = problem.model, problem.contract, problem.layout
        self.stock, self.factor = layout.stock(level), layout.factor(level)
        self.shape = len(self.factor), len(self.stock)
        self.steps = steps = Steps(contract.dates, layout.step_counts(level), problem.spread)
        self.cash = contract.window_cash(steps.times, steps.positions)
        self._forced = contract.forced_conversion(self.cash)
        self._recovery = contract.recovery(steps.times, steps.period)
        self._coefficients = (
            steps.effective(model.mean_rate),
            steps.effective(model.intensity),
            np.maximum(steps.effective(problem.variance), 0.0),
        )
        exponent = -2 * model.power * np.log(self.stock / model.spot) * layout.has_stock
        self._local_variance = np.exp(np.minimum(exponent, _LOG_VARIANCE_CAP))
        self._pays_stock = any(right.shares > 0 for right in contract.rights)
        if layout.has_stock:
            self._stencil = stock_stencil(self.stock)
        self._factor_moves = np.zeros(1), np.zeros(1)
        if layout.has_rate:
            self._factor_moves = factor_moves(
                self.factor, model.speed, model.rate_volatility, monotone=not layout.has_stock
            )
        self.is_plane = layout.has_stock and layout.has_rate
        if self.is_plane:
            self._rate_slope = [weights[:, None] for weights in slope_weights(self.factor)]
            covariance = model.correlation * model.rate_volatility
            exposure = (covariance * self.stock * np.sqrt(self._local_variance))[1:-1]
            self._stock_slope = [exposure * weights for weights in slope_weights(self.stock)]

    def systems(self) -> Iterator[System]:
        """Each step's system, from the last time to the first."""
        size = max(_BLOCK // (self.shape[0] * self.shape[1]), 1)
        for end in range(len(self.steps), 0, -size):
            yield from self._block(slice(max(end - size, 0), end))

    def _block(self, span: slice) -> Iterator[System]:
        model, layout = self.problem.model, self.problem.layout
        count = span.stop - span.start
        rate, base, variance = (
            (values[span] if len(values) > 1 else values)[:, None, None]
            for values in self._coefficients
        )
        variance = variance * self._local_variance
        intensity = base + model.sensitivity * variance
        discount = rate + self.factor[:, None] + intensity
        drift = discount - model.dividend_yield
        recovery = self._recovery[span, None, None]

        lower, diagonal, upper, source = np.empty((4, count, *self.shape))
        source[:] = intensity * recovery
        if layout.has_stock:
            down, up = self._stencil.monotone(variance, drift)
            # Beyond the top node the value is proportional to the stock, or does not depend on it.
            down[..., -1] = up[..., -1] = 0.0
            discount[..., -1] -= self._pays_stock * drift[..., -1]
            # A move down from the bottom node is a default.
            source[..., 0] += down[..., 0] * recovery[..., 0]
            discount[..., 0] += down[..., 0]
            down[..., 0] = 0.0
        else:
            down, up = (moves[:, None] for moves in self._factor_moves)
        lower[:], upper[:] = -down, -up
        diagonal[:] = self.steps.own[span, None, None] + (discount + down + up)

        floors: Iterable[Array | None] = [None] * count
        caps = floors
        if self.problem.contract.has_windows:
            bands = lower, diagonal, upper, source
            if layout.has_stock:
                self._cut_cells(span, bands, variance, drift)
            floors, caps = self._obstacles(span, bands)
        lower, diagonal, upper, source = (
            band.reshape(count, -1)[::-1] for band in (lower, diagonal, upper, source)
        )
        return zip(lower[:, 1:], diagonal, upper[:, :-1], source, floors, caps, strict=True)

    def _cut_cells(
        self, span: slice, bands: tuple[Array, ...], variance: Array, drift: Array
    ) -> None:
        """Give the last node below the forced conversion that price itself as its neighbour."""
        lower, diagonal, upper, source = bands
        stock, forced = self.stock, self._forced[span]
        (step,) = ((forced > stock[1]) & (forced < stock[-1])).nonzero()
        if not len(step):
            return
        forced = forced[step]
        node = stock.searchsorted(forced) - 1
        below = np.log(stock[node] / stock[node - 1])
        above = np.maximum(np.log(forced / stock[node]), _THINNEST)
        stencil = Stencil.lognormal(below[:, None], above[:, None])
        down, up = stencil.monotone(
            variance[step % len(variance), :, node], drift[step % len(drift), :, node]
        )
        converted, _ = self.problem.contract.bounds(self.cash[:, span][:, step], forced)
        row = step, slice(None), node
        diagonal[row] += lower[row] + upper[row] + down + up
        lower[row], upper[row] = -down, 0.0
        source[row] += up * np.asarray(converted)[:, None]

    def _obstacles(self, span: slice, bands: tuple[Array, ...]) -> tuple[Array, Array]:
        """The floor and the cap. Where they meet, the value is known, and leaves the iteration."""
        lower, diagonal, _, source = bands
        floor, cap = obstacles = np.empty((2, *diagonal.shape))
        floor[:], cap[:] = self.problem.contract.bounds(self.cash[:, span, None, None], self.stock)
        known = floor >= cap
        if known.any():
            lower[known], diagonal[known], source[known] = 0.0, _HELD, _HELD * floor[known]
            floor[known], cap[known] = -NEVER, NEVER
        floor, cap = obstacles.reshape(2, len(floor), -1)[:, ::-1]
        return floor, cap

    def cross_term(self, step: int, values: Array) -> Array:
        """What the correlation adds to the time derivative, at the inner nodes."""
        variance = self._coefficients[2]
        rises = values[1:] - values[:-1]
        by_rate = self._rate_slope[0] * rises[:-1] + self._rate_slope[1] * rises[1:]
        rises = by_rate[:, 1:] - by_rate[:, :-1]
        mixed = self._stock_slope[0] * rises[:, :-1] + self._stock_slope[1] * rises[:, 1:]
        return np.asarray(np.sqrt(variance[step % len(variance)]) * mixed)

    def solve_along_rate(self, step: int, right_side: Array) -> Array:
        down, up = self._factor_moves
        diagonal = self.steps.own[step] + down + up
        return np.asarray(dgtsv(-down[1:], diagonal, -up[:-1], right_side)[3])
