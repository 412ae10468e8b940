"""Sharing a defaulted firm's assets among ranks of debt."""

from collections.abc import Sequence

import numpy as np

from qlcredit.core.types import Array, Numbers


def shared_out(pool: Numbers, claims: Sequence[Numbers], ranks: Sequence[int], index: int) -> Array:
    """What one debt gets of the creditors' pool, given every debt's claim and rank (0 is first).

    The ranks are paid in order, pro rata within one. The last rank that is still owed anything
    takes all that is left.
    """
    rank = ranks[index]
    senior, equal, junior = (
        sum(
            claim
            for claim, other in zip(claims, ranks, strict=True)
            if np.sign(other - rank) == side
        )
        for side in (-1, 0, 1)
    )
    available = np.maximum(pool - senior, 0)
    to_rank = np.where(np.greater(junior, 0), np.minimum(available, equal), available)
    return np.asarray(to_rank * claims[index] / np.where(np.greater(equal, 0), equal, 1))


def rank_boundaries(claims: Sequence[Numbers], ranks: Sequence[int]) -> Array:
    """The sizes of the pool at which one rank is just paid in full, and the next begins."""
    return np.cumsum(np.bincount(ranks, np.array(claims, dtype=float)))[:-1]
