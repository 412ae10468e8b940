"""One implicit stage between a floor and a cap, by a primal-dual active set.

Nodes are held at a bound or left free, until no free node breaks a bound and no held one pulls
away from its own. Nothing is penalized, and where the cap meets the floor there is no choice to
make, so that the iteration cannot cycle between the two.
"""

from collections.abc import Callable

import attrs
import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.jdcev.galerkin_frame import ROUNDING
from qlcredit.numerics.quadratic_elements import BandSolver, band_product

_IDENTITY = np.array([0.0, 0.0, 1.0, 0.0, 0.0])[:, None, None]
_LEAST_SWEEPS = 2  # with two factors; the second leaves a splitting error of third order
AT_FLOOR, FREE, AT_CAP = -1, 0, 1


@attrs.frozen(eq=False)
class Stage:
    """The equations ``u + stock u + rate u + mixed(u) = side``, for states of (rate, stock).

    Attributes:
        stock, rate: Bands along each axis, or None for a factor that was dropped.
        mixed: The correlation term, if there is one.
    """

    stock: Array | None
    rate: Array | None
    mixed: Callable[[Array], Array] | None

    def residual(self, side: Array, state: Array) -> Array:
        residual = side - state
        if self.stock is not None:
            residual -= band_product(self.stock, state)
        if self.rate is not None:
            residual -= band_product(self.rate, state.T).T
        if self.mixed is not None:
            residual -= self.mixed(state)
        return np.asarray(residual)

    def corrector(self, free: Array) -> Callable[[Array], Array]:
        """The map from a residual to a correction of the free nodes, one axis after the other.

        It is exact with one factor, and a contraction with two.
        """
        stock = None if self.stock is None else BandSolver(self.stock * free + _IDENTITY)
        rate = None if self.rate is None else BandSolver(self.rate * free.T + _IDENTITY)

        def correct(residual: Array) -> Array:
            change = residual * free
            if stock is not None:
                change = stock.solve(change)
            return change if rate is None else rate.solve(change.T).T

        return correct

    @property
    def least_sweeps(self) -> int:
        return 1 if self.stock is None or self.rate is None else _LEAST_SWEEPS

    def solve(self, side: Array, guess: Array) -> Array:
        """The solution with no bounds."""
        correct = self.corrector(np.ones(side.shape, dtype=bool))
        for _ in range(self.least_sweeps):
            guess = guess + correct(self.residual(side, guess))
        return guess

    def solve_between(
        self, side: Array, guess: Array, held: Array, floor: Array, cap: Array, settled: Array
    ) -> tuple[Array, Array]:
        """The solution between bounds, and where it is held.

        Args:
            held: A guess of ``AT_FLOOR``, ``FREE`` or ``AT_CAP`` for each node.
            settled: At each node, a correction too small to call for another sweep.
        """
        size = np.abs(guess)
        pinched = cap - floor <= ROUNDING * size
        noise = ROUNDING * size * (1 if self.stock is None else 1 + np.abs(self.stock[2]))
        at_floor = (held == AT_FLOOR) & (floor > -np.inf) | pinched
        at_cap = (held == AT_CAP) & (cap < np.inf) & ~pinched
        state, moved = guess, True
        # An exercise boundary retreats by at least a node in each sweep.
        for sweep in range(1, max(side.shape) + _LEAST_SWEEPS):
            last = state
            if moved:
                correct = self.corrector(~(at_floor | at_cap))
                state = np.where(at_floor, floor, np.where(at_cap, cap, state))
                residual = self.residual(side, state)
            state = state + correct(residual)
            if sweep > 1 and (np.abs(state - last) <= settled).all():
                break
            residual = self.residual(side, state)
            # A held node's residual is its multiplier. One that is only rounding lets it go.
            to_floor = np.where(at_floor, residual < -noise, state < floor - ROUNDING * size)
            to_cap = np.where(at_cap, residual > noise, state > cap + ROUNDING * size)
            to_floor, to_cap = to_floor | pinched, to_cap & ~pinched
            moved = bool((to_floor != at_floor).any() or (to_cap != at_cap).any())
            at_floor, at_cap = to_floor, to_cap
            if not moved and sweep >= self.least_sweeps:
                break
        return np.minimum(np.maximum(state, floor), cap), at_cap.astype(np.int8) - at_floor
