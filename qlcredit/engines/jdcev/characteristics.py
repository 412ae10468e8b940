"""The Lagrange-Galerkin method: one backward solve over the stock and the rate.

The variables are the log stock ``x`` in its moving frame and the rate factor ``y``. Values carry
the deterministic part of the discount. They solve::

    -u_t = (y u_x - speed y u_y) + A(t) u + source
    A u = sigma^2 (u_xx / 2 + (c - 1/2) u_x - c u) + rho delta sigma u_xy + delta^2 u_yy / 2 - y u

The bracket is taken along characteristics, and ``A`` by Crank-Nicolson at their two ends. The
drift ``(c - 1/2) sigma^2`` stays in ``A``: it is unbounded near a stock of zero, where no time
step could trace it.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy
from scipy.linalg import eigh
from scipy.linalg.lapack import dgbtrf, dgbtrs

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array, Numbers
from qlcredit.engines.jdcev.domain import StockRange
from qlcredit.instruments.credit import Flows
from qlcredit.numerics.quadratic_elements import QuadraticElements
from qlcredit.numerics.spectral_elements import lapack_bands
from qlcredit.processes.jdcev import MovingFrame

_MOST_WORK = 2e10  # nodes times steps: about an hour
_SWEEPS = 40


def _graded(low: float, high: float, width: float, count: int) -> Array:
    """Vertices even in a sinh, by a map that ignores the count and has its middle at zero."""
    below, above = math.asinh(-low / width), math.asinh(high / width)
    u = np.linspace(-1, 1, count + 1)
    return np.asarray(
        width * np.sinh(2 * below * above * u / (below + above - (above - below) * u))
    )


class Characteristics:
    """The discrete operators. States are (rate, stock), in the eigenvectors of the rate's part
    of ``A``, where each implicit step is one set of pentadiagonal systems."""

    def __init__(
        self,
        frame: MovingFrame,
        stock: StockRange,
        rate_reach: float,
        elements: tuple[int, int],
        discounted: bool = True,
    ) -> None:
        model = self.model = frame.model
        self.frame, self.stock, self.discounted = frame, stock, discounted
        x = self.x = QuadraticElements(_graded(stock.low, stock.high, stock.width, elements[0]))
        # Test functions carry the weight 1 / sigma^2, which leaves a constant-coefficient form.
        weight = np.exp(2 * model.power * x.points)
        mass = x.integral(x.values, x.values, weight)
        generator = x.integral(
            x.values, (model.sensitivity - 0.5) * x.slopes - model.sensitivity * x.values
        )
        generator -= x.integral(x.slopes, x.slopes) / 2
        generator[0, 0] -= 0.5 * stock.at_floor  # u' = u there
        rows = 1 / np.diag(mass)[:, None]
        self._mass = scipy.sparse.csr_array(rows * mass)
        self._cross = scipy.sparse.csr_array(rows * x.integral(x.values, x.slopes, np.sqrt(weight)))
        self._bands = [lapack_bands(rows * matrix, 2).T for matrix in (mass, generator)]
        self.y: QuadraticElements | None = None
        self._decay, self._one, self._factor = np.zeros(1), np.ones((1, 1)), np.zeros((1, 1))
        if model.rate_volatility:
            y = self.y = QuadraticElements(
                _graded(-rate_reach, rate_reach, rate_reach / 2, elements[1])
            )
            own = y.integral(y.slopes, y.slopes) * (model.rate_volatility**2 / 2)
            own += y.integral(y.values, y.values, y.points) * discounted
            self._decay, self._modes = eigh(own, y.mass)
            to_modes = self._modes.T @ y.mass
            self._one, self._factor = to_modes.sum(axis=1)[:, None], (to_modes @ y.nodes)[:, None]
            self._rate_slope = self._modes.T @ y.integral(y.values, y.slopes) @ self._modes
            self._at_rates, self._inverse_mass = y.values @ self._modes, np.linalg.inv(x.mass)
            self._rate_projection = self._at_rates.T * y.weights

    def solve(self, flows: Flows, edges: Array, counts: Array) -> Array:
        """The state today, from ``counts`` equal steps between consecutive ``edges``."""
        state = np.zeros((len(self._decay), len(self.x.nodes)))
        if state.size * counts.sum() > _MOST_WORK or counts.sum() > 1e7:
            raise InvalidInputError(
                f"{state.size:,} nodes by {counts.sum():,.0f} steps is too much: the limits are"
                f" {_MOST_WORK:.0e} for the product, and 1e7 steps"
            )
        transports: dict[float, Callable[[Array], Array]] = {}
        for i in reversed(range(len(counts))):
            start, end, count = edges[i], edges[i + 1], int(counts[i])
            step = (end - start) / count
            key = float(f"{step:.12e}")
            if key not in transports:
                transports = {key: self._transport(step), **dict(list(transports.items())[:7])}
            # Just inside the interval, where a coefficient that jumps at its edge is continuous.
            times = np.linspace(end - 1e-8 * step, start + 1e-8 * step, count + 1)
            volatility = self.frame.volatility(times)
            source = step / 2 * self._paid(times, *flows.stream((start + end) / 2, times))
            state = state + self._paid(np.array([end]), *flows.dated.get(end, (0, 0)))[0]
            # A payment is incompatible with default at a stock of zero. An implicit half step
            # in place of the explicit one damps the stiff modes that it would leave ringing.
            ahead = self._implicit(state + source[0], state, step / 2, volatility[0])
            for j in range(1, count + 1):
                moved = transports[key](ahead)
                state = self._implicit(moved + source[j], state, step / 2, volatility[j])
                ahead = 2 * state - moved  # the explicit half of the next step
        return np.asarray(state + self._paid(np.zeros(1), *flows.dated.get(0.0, (0, 0)))[0])

    def read(self, state: Array, x: Array, y: Array) -> Array:
        """The values at each ``x`` (rows) and ``y`` (columns)."""
        along_rate = np.ones((len(y), 1)) if self.y is None else self.y.basis(y) @ self._modes
        return np.asarray(self.x.basis(x) @ state.T @ along_rate.T)

    def _paid(self, times: Array, fixed: Numbers, floating: Numbers) -> Array:
        frame = self.frame
        decay = frame.discount(times) if self.discounted else self.model.intensity.decay(times)
        level = (decay * (fixed + floating * frame.rate(times)))[:, None, None]
        return np.asarray(level * self._one + (decay * floating)[:, None, None] * self._factor)

    def _transport(self, step: float) -> Callable[[Array], Array]:
        """Values at the feet of the characteristics, projected back onto the elements.

        The feet come from the midpoint Runge-Kutta rule. The rate's foot does not depend on the
        stock, so the rate is moved first, and then the stock at each of the rate's Gauss points.
        """
        x, y, speed, fade = self.x, self.y, self.model.speed, self.stock.fade
        if y is None:
            return lambda state: state
        # Past one e-fold the rule would turn back. So coarse a step is far off in any case.
        pull = min(speed * step, 1.0)
        kept, rates = 1 - pull * (1 - pull / 2), y.points[:, None, None]
        contracted = y.composed(lambda point: kept * point, y.vertices[None] / kept)
        at_rates = self._at_rates @ self._modes.T @ (contracted @ self._modes)

        def moved(point: Array, time: float) -> Array:
            halfway = point + time / 2 * rates * fade(point)
            return np.asarray(point + time * rates * (1 - pull / 2) * fade(halfway))

        shifted = x.composed(lambda point: moved(point, step), moved(x.vertices, -step)[:, 0])

        def transport(state: Array) -> Array:
            loads = (shifted @ (at_rates @ state).ravel()).reshape(len(rates), -1)
            return np.asarray(self._rate_projection @ loads @ self._inverse_mass)

        return transport

    def _implicit(self, side: Array, guess: Array, half: float, volatility: float) -> Array:
        """Solve ``(1 - half A) u = side``. The correlation term is iterated on these factors."""
        mass, generator = self._bands
        bands = (1 + half * self._decay)[:, None, None] * mass - (half * volatility**2) * generator
        factors, pivots, _ = dgbtrf(bands.reshape(-1, 7).T, 2, 2, overwrite_ab=1)
        known = (self._mass @ side.T).T
        strength = half * self.model.correlation * self.model.rate_volatility * volatility
        for _ in range(_SWEEPS):
            full = known
            if strength:
                full = known + strength * self._rate_slope @ (self._cross @ guess.T).T
            last, guess = guess, dgbtrs(factors, 2, 2, full.ravel(), pivots)[0].reshape(side.shape)
            if not strength or np.abs(guess - last).max() <= 1e-9 * np.abs(guess).max():
                break
        return guess
