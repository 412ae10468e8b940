"""Refining a discretization until its answer settles, and judging what error is left."""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import attrs
import numpy as np

from qlcredit.core.types import Array, Numbers


@attrs.frozen
class Refined:
    value: Array
    error: Array
    level: int


def refine(
    solve: Callable[[int], Numbers | Sequence[Numbers]],
    good_enough: Callable[[Array, Array], bool],
    levels: Iterable[int],
    orders: Sequence[int] = (),
    answers: Sequence[Literal["measured", "finest"]] = ("finest",),
    least: int = 3,
) -> Refined:
    """Solve at each level, the steps halving, until ``good_enough(value, error)``.

    Args:
        orders: The leading powers of the step in the error, for Richardson extrapolation to remove.
        answers: What may be returned, in order of preference. The error of the finest answer can
            only be inferred. The measured answer is the one before the last extrapolation, or the
            last level, whose error that last step shows to within a small factor.
        least: The fewest levels to trust. It takes three to judge an error at all.
    """
    row: list[Array] = []
    best: list[Array] = []
    for level in levels:
        previous, row = row, [np.asarray(solve(level), dtype=float)]
        for order, coarser in zip(orders, previous, strict=False):
            row.append(row[-1] + (row[-1] - coarser) / (2**order - 1))
        best.append(row[-1])
        for answer in answers if len(best) >= 3 else ():
            value = (row if orders else best)[-2 if answer == "measured" else -1]
            error = 1.5 * remaining_error(*best[-3:]) + 2 * np.abs(value - best[-1])
            if len(best) >= least and good_enough(value, error):
                return Refined(value, error, level)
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
