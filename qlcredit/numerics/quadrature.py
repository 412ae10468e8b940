"""Composite Gauss-Legendre rules."""

from collections.abc import Callable, Sequence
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
    if len(edges) == 2:
        count = max(int(np.ravel(counts)[0]), 1)
        points = edges[0] + (edges[1] - edges[0]) / count * np.arange(count + 1)
        points[-1] = edges[1]
        return np.asarray(points)
    counts = np.broadcast_to(np.maximum(counts, 1), len(edges) - 1).astype(int)
    interval = np.repeat(np.arange(len(counts)), counts)
    part = np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
    inner = edges[interval] + (np.diff(edges) / counts)[interval] * part
    return np.append(inner, edges[-1])


def edges_between(start: float, end: float, *inner: Numbers | Sequence[float]) -> Array:
    """``start``, ``end``, and the sorted, distinct points of ``inner`` that lie between them."""
    points = np.concatenate([(start, end), *inner], axis=None, dtype=float)
    points = np.minimum(np.maximum(points, start), end)
    points.sort()
    return np.asarray(points[np.concatenate([(True,), points[1:] > points[:-1]])])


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
    nodes, weights = _nested_rules(points)
    left, width = edges[:-1], edges[1:] - edges[:-1]
    allowed = np.reshape(tolerance, (-1, 1)) / max(len(left), 8)
    total: Numbers = 0.0
    error: Numbers = 0.0
    while True:
        rounds -= 1
        values = integrand((left[:, None] + width[:, None] * nodes).ravel())
        sums = values.reshape(len(values), len(left), -1) @ weights
        fine, gap = sums[..., 0], np.abs(sums[..., 1])
        done = (gap * width <= allowed).all(axis=0)
        if done.all() or rounds == 0 or len(left) > 2048:
            return total + fine @ width, error + gap @ width
        total, error = total + fine @ (width * done), error + gap @ (width * done)
        half = width[~done] / 2
        left, width = np.concatenate([left[~done], left[~done] + half]), np.tile(half, 2)


@cache
def _nested_rules(points: int) -> tuple[Array, Array]:
    """Nodes, and as columns the rule on both halves, and that less the rule on the whole."""
    nodes, weights = unit_gauss(points)
    halves = np.concatenate([0 * weights, weights / 2, weights / 2])
    whole = np.concatenate([weights, 0 * weights, 0 * weights])
    return np.concatenate([nodes, nodes / 2, (nodes + 1) / 2]), np.column_stack(
        [halves, halves - whole]
    )
