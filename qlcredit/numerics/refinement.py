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
) -> Refined:
    """Solve at each level, the steps halving, until ``good_enough(value, error)``.

    ``orders`` are the leading powers of the step in the error, which Richardson extrapolation
    removes. It takes three levels to judge an error. ``caution`` widens it, for a method whose
    errors from different sources can cancel.
    """
    row: list[Array] = []
    best: list[Array] = []
    for level in levels:
        previous, row = row, [np.asarray(solve(level), dtype=float)]
        for order, coarser in zip(orders, previous, strict=False):
            row.append(row[-1] + (row[-1] - coarser) / (2**order - 1))
        best.append(row[-1])
        if len(best) >= 3:
            error = caution * remaining_error(*best[-3:])
            if good_enough(best[-1], error):
                break
    return Refined(best[-1], error, level)


def remaining_error(coarse: Array, middle: Array, fine: Array) -> Array:
    """A bound on the error of the last of three successive answers.

    The last change is discounted by the rate at which the changes are seen to fall, at most to a
    quarter. A change that is small by luck is caught by a floor, a 64th of the one before it.
    """
    before = np.abs(middle - coarse)
    change = np.maximum(np.abs(fine - middle), before / 64)
    ratio = np.divide(change, before, out=np.ones_like(change), where=before > 1e-3 * change)
    return np.asarray(change * np.clip(12 * ratio, 0.25, 2))
