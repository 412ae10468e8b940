"""Many scalar equations solved at once."""

from collections.abc import Callable

import numpy as np

from qlcredit.core.errors import ConvergenceError
from qlcredit.core.types import Array, Numbers


def rising_root(
    function: Callable[[Array], tuple[Array, Array]],
    guess: Numbers,
    low: Numbers,
    high: Numbers,
    tolerance: Numbers = 1e-14,
) -> Array:
    """Where ``function``, which returns values and slopes, crosses zero upwards in [low, high].

    Newton's method, with bisection whenever a step leaves the bracket or stops shrinking.
    ``tolerance`` is on the step, relative to ``1 + |x|``.
    """
    x = np.asarray(np.clip(guess, low, high), dtype=float)
    last: Numbers = np.inf
    done = np.zeros(x.shape, dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(200):
            value, slope = function(x)
            low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
            newton = np.where(value == 0, x, x - value / slope)
            small = tolerance * (1 + np.abs(x))
            trusted = (newton >= low) & (newton <= high) & (np.abs(newton - x) <= last)
            step = np.where(done, 0.0, np.where(trusted, newton, (low + high) / 2) - x)
            x, last = x + step, np.where(trusted, 0.9 * np.abs(step), np.inf) + small
            done = done | (np.abs(step) <= small)
            if done.all():
                return np.asarray(x)
    raise ConvergenceError(f"Newton's method left {np.count_nonzero(~done)} equations unsolved")
