"""Quadratic Lagrange elements on a line. Their tensor product is the biquadratic element."""

from collections.abc import Callable

import numpy as np
import scipy

from qlcredit.core.types import Array, Numbers
from qlcredit.numerics.quadrature import gauss_panels, unit_gauss


class QuadraticElements:
    """Nodes at the vertices and the midpoints, with three Gauss points an element."""

    def __init__(self, vertices: Array) -> None:
        self.vertices = vertices
        self.nodes = np.interp(
            np.arange(2 * len(vertices) - 1) / 2, np.arange(len(vertices)), vertices
        )
        self.points, self.weights = (x.ravel() for x in gauss_panels(vertices, 3))
        self.values, self.slopes = self.basis(self.points), self.basis(self.points, slope=True)
        self.mass = self.integral(self.values, self.values)

    def locate(self, x: Array, slope: bool = False) -> tuple[Array, Array]:
        """The three nodes around each point, and their weights. Points outside go to the ends."""
        x = np.clip(x, self.vertices[0], self.vertices[-1])
        element = np.searchsorted(self.vertices[1:-1], x, side="right")
        width = np.diff(self.vertices)[element]
        u = (x - self.vertices[element]) / width
        if slope:
            shapes = [(4 * u - 3) / width, (4 - 8 * u) / width, (4 * u - 1) / width]
        else:
            shapes = [(1 - u) * (1 - 2 * u), 4 * u * (1 - u), u * (2 * u - 1)]
        return 2 * element[..., None] + np.arange(3), np.stack(shapes, axis=-1)

    def basis(self, x: Array, slope: bool = False) -> Array:
        """The matrix from nodal values to values, or slopes, at these points."""
        matrix = np.zeros((len(x), len(self.nodes)))
        np.put_along_axis(matrix, *self.locate(x, slope), axis=1)
        return matrix

    def integral(self, test: Array, trial: Array, weight: Numbers = 1.0) -> Array:
        return np.asarray((test.T * (self.weights * weight)) @ trial)

    def composed(self, foot: Callable[[Array], Array], origins: Array) -> "scipy.sparse.csr_array":
        """The integrals of ``u(foot(x))`` against each basis function, for a batch of maps.

        ``origins`` (maps, vertices) are the points that each map takes to the vertices. The rule
        is split there: one that ignores those kinks makes the Lagrange-Galerkin method unstable.
        The result is block diagonal, with a block for each map.
        """
        inside = np.clip(origins, self.vertices[0], self.vertices[-1])
        edges = np.sort(np.hstack([inside, np.broadcast_to(self.vertices, inside.shape)]))
        (nodes, weights), widths = unit_gauss(3), np.diff(edges)[..., None]
        points = edges[:, :-1, None] + widths * nodes
        (rows, test), (columns, trial) = self.locate(points), self.locate(foot(points))
        blocks = (test * (widths * weights)[..., None]).swapaxes(-1, -2) @ trial
        size = len(self.nodes)
        offset = size * np.arange(len(origins))[:, None, None, None]
        where = np.broadcast_arrays(
            rows[:, :, 1, :, None] + offset, columns[:, :, 1, None] + offset
        )
        shape = (size * len(origins),) * 2
        return scipy.sparse.csr_array((blocks.ravel(), (where[0].ravel(), where[1].ravel())), shape)
