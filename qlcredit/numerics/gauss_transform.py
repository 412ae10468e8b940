"""Sums of point masses against a Gaussian kernel."""

import math

import numpy as np

from qlcredit.core.types import Array
from qlcredit.numerics.special import normal_density

REACH = 7.5
"""Deviations beyond which the kernel is taken to vanish."""


def gauss_transform(nodes: Array, values: Array, targets: Array, deviation: float) -> Array:
    """Sums of ``values`` against a Gaussian around each target, over the nodes within its reach."""
    if len(nodes) * len(targets) <= 4096:
        return np.asarray(
            normal_density((nodes - targets[:, None]) / deviation) @ values / deviation
        )
    first = np.searchsorted(nodes, targets - REACH * deviation)
    span = int((np.searchsorted(nodes, targets + REACH * deviation) - first).max())
    first = np.minimum(first, len(nodes) - span)
    sums, rows = np.empty((len(targets), values.shape[1])), 1 + 65_536 // (span + 1)
    for start in range(0, len(targets), rows):
        part = slice(start, start + rows)
        near = first[part, None] + np.arange(span)
        kernel = normal_density((nodes.take(near) - targets[part, None]) / deviation)
        sums[part] = (kernel[:, None] @ values.take(near, axis=0))[:, 0]
    return sums / deviation


def periodic_gauss_transform(
    nodes: Array, values: Array, targets: Array, width: float, deviation: float
) -> Array:
    """The same, for nodes and targets that each repeat, row by row, at the same ``width``.

    The kernel is then the same for every row of targets, so its cost does not grow with them.
    """
    near = math.ceil(REACH * deviation / width) + 1
    first = round((targets[0, 0] - nodes[0, 0]) / width) - near
    window = nodes[0] + width * np.arange(first, first + 2 * near + 1)[:, None]
    kernel = normal_density((window.ravel() - targets[0, :, None]) / deviation) / deviation
    rows = first + np.arange(len(targets))[:, None] + np.arange(2 * near + 1)
    padded = np.concatenate([values, np.zeros((nodes.shape[1], values.shape[1]))]).reshape(
        len(nodes) + 1, -1
    )
    gathered = padded[np.where((rows >= 0) & (rows < len(nodes)), rows, -1)]
    return np.asarray(
        (kernel @ gathered.reshape(len(targets), -1, values.shape[1])).reshape(-1, values.shape[1])
    )
