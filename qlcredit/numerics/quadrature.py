"""Composite Gauss-Legendre rules."""

from collections.abc import Callable
from functools import cache

import numpy as np

from qlcredit.core.types import Array, Numbers


@cache
def unit_gauss(points: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def gauss_panels(edges: Array, points: int) -> tuple[Array, Array]:
    """Nodes and weights, each of shape (panels, points), between consecutive edges."""
    nodes, weights = unit_gauss(points)
    widths = np.diff(edges)[:, None]
    return edges[:-1, None] + widths * nodes, widths * weights


def subdivide(edges: Array, counts: Numbers) -> Array:
    """Split each interval into its count of equal parts. The given edges stay, bit for bit."""
    counts = np.broadcast_to(np.maximum(counts, 1), len(edges) - 1).astype(int)
    interval = np.repeat(np.arange(len(counts)), counts)
    part = np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
    inner = edges[interval] + (np.diff(edges) / counts)[interval] * part
    return np.append(inner, edges[-1])


def edges_between(start: float, end: float, *inner: Numbers) -> Array:
    """``start``, ``end``, and the sorted, distinct points of ``inner`` that lie between them."""
    points = np.concatenate([np.empty(0), *map(np.ravel, inner)])
    return np.concatenate([[start], np.unique(points[(points > start) & (points < end)]), [end]])


def adaptive(
    integrand: Callable[[Array], Array],
    edges: Array,
    tolerance: Numbers,
    points: int = 10,
    rounds: int = 40,
) -> tuple[Array, Array]:
    """Integrals of several functions at once, and bounds on their errors.

    ``integrand`` maps nodes of shape (n,) to values of shape (functions, n). A panel is halved
    until its halves agree with it. SciPy's ``quad_vec`` does the same one node a call; here each
    round is a single call.
    """
    nodes, weights = unit_gauss(points)
    three = np.concatenate([nodes, nodes / 2, (nodes + 1) / 2])
    left, width = edges[:-1], np.diff(edges)
    allowed = np.reshape(tolerance, (-1, 1)) / max(len(left), 8)
    total: Numbers = 0.0
    error: Numbers = 0.0
    for remaining in range(rounds - 1, -1, -1):
        values = integrand((left[:, None] + width[:, None] * three).ravel())
        sums = values.reshape(len(values), len(left), 3, points) @ weights
        fine = (sums[..., 1] + sums[..., 2]) * (width / 2)
        gap = np.abs(fine - sums[..., 0] * width)
        done = (gap <= allowed).all(axis=0) | (remaining == 0) | (len(left) > 2048)
        total, error = total + fine[:, done].sum(axis=1), error + gap[:, done].sum(axis=1)
        if done.all():
            break
        half = width[~done] / 2
        left, width = np.concatenate([left[~done], left[~done] + half]), np.tile(half, 2)
    return total, error
