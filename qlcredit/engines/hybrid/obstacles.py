"""A tridiagonal system whose solution is kept between a floor and a cap."""

import numpy as np
from scipy.linalg.lapack import dgtsv

from qlcredit.core.errors import ConvergenceError
from qlcredit.core.types import Array
from qlcredit.engines.hybrid.equation import System

# Times the diagonal. A held node then misses its bound by a millionth of the gap to its
# neighbours, and the side on which it does so is still clear of rounding.
_PENALTY = 1e6
_SETTLED = 1e-9  # a relative change below which nodes come and go by rounding alone
_SETTLED_IF_CIRCLING = 1e-7  # rounding reaches a few 1e-9 on the finest grids
_QUICK_ROUNDS = 2  # most steps end within these, and are spared the checks that follow


class ObstacleSolver:
    """Policy iteration: guess where each party acts, solve, and correct the guess.

    Each step starts from the last one's policy. If both parties revising at once leads round in
    a circle, the issuer waits until the holder has settled, which converges for any monotone
    scheme (Hoffman and Karp).
    """

    def __init__(self, size: int, scale: float) -> None:
        self._scale = scale
        self._nobody = np.zeros(size, dtype=bool)
        self._no_policy = self._nobody.tobytes() * 2
        self._weights = np.zeros(size)
        self.restart()

    def restart(self) -> None:
        self._holder = self._issuer = self._nobody
        self._policy = self._no_policy

    def solve(self, system: System, right_side: Array) -> Array:
        lower, diagonal, upper, _, floor, cap = system
        if floor is None or cap is None:
            return _tridiagonal(lower, diagonal, upper, right_side)
        values, seen, in_turn = right_side, set(), False
        for attempt in range(4 * len(diagonal) + 10):
            previous = values
            if self._policy == self._no_policy:
                values = _tridiagonal(lower, diagonal, upper, right_side)
            else:
                penalty = self._weights * diagonal
                pull = penalty * np.where(self._holder, floor, cap)
                values = _tridiagonal(lower, diagonal + penalty, upper, right_side + pull)
            holder, issuer = values < floor, values > cap
            if in_turn and (holder != self._holder).any():
                issuer = self._issuer
            policy = holder.tobytes() + issuer.tobytes()
            if policy == self._policy:
                return values
            self._holder, self._issuer, self._policy = holder, issuer, policy
            self._weights = np.where(holder | issuer, _PENALTY, 0.0)
            if attempt >= _QUICK_ROUNDS:
                is_circling = hash(policy) in seen
                change = np.abs(values - previous) / (np.abs(values) + self._scale)
                if change.max() <= (_SETTLED_IF_CIRCLING if is_circling else _SETTLED):
                    return values
                in_turn = in_turn or is_circling
                seen.add(hash(policy))
        raise ConvergenceError("the holder's and the issuer's exercise did not settle")


def _tridiagonal(lower: Array, diagonal: Array, upper: Array, right_side: Array) -> Array:
    if len(diagonal) == 1:
        return np.asarray(right_side / diagonal)
    solution: Array = dgtsv(lower, diagonal, upper, right_side)[3]
    return solution
