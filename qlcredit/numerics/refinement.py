"""Refining a discretization until its answer settles, and judging what error is left."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from qlcredit.core.types import Array, Numbers


@attrs.frozen
class Refined:
    value: Array
    error: Array
    level: int


def refine(
    solve: Callable[[int], Numbers],
    good_enough: Callable[[Array, Array], bool],
    levels: range,
    orders: Sequence[int] = (),
    caution: float = 1.0,
    measured: bool = False,
) -> Refined:
    """Solve at each level, the steps halving, until ``good_enough(value, error)``.

    It takes three levels to judge an error.

    Args:
        orders: The leading powers of the step in the error, for Richardson extrapolation to remove.
        caution: Widens the estimate, for a method whose errors from different sources can cancel.
        measured: Spend the last extrapolation, or the last level, on measuring the error of the
            answer before it, and take a fourth level before stopping. The error is then known to
            a small factor, where that of the very last answer could only be guessed at.
    """
    row: list[Array] = []
    best: list[Array] = []
    for level in levels:
        previous, row = row, [np.asarray(solve(level), dtype=float)]
        for order, coarser in zip(orders, previous, strict=False):
            row.append(row[-1] + (row[-1] - coarser) / (2**order - 1))
        best.append(row[-1])
        if len(best) >= 3:
            value = (row if orders else best)[-2 if measured else -1]
            error = caution * remaining_error(*best[-3:]) + 2 * np.abs(value - best[-1])
            if len(best) >= 3 + measured and good_enough(value, error):
                break
    return Refined(value, error, level)


def remaining_error(coarse: Array, middle: Array, fine: Array) -> Array:
    """A bound on the error of the last of three successive answers.

    The last change is discounted by the rate at which the changes are seen to fall, at most to a
    half. A change that is small by luck is caught by a floor, a 64th of the one before it.
    """
    before = np.abs(middle - coarse)
    change = np.maximum(np.abs(fine - middle), before / 64)
    ratio = np.divide(change, before, out=np.ones_like(change), where=before > 1e-3 * change)
    return np.asarray(change * np.clip(16 * ratio, 0.5, 2))
