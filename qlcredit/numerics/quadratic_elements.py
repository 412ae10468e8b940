"""Quadratic Lagrange elements on a line. Their tensor product is the biquadratic element."""

import numpy as np

from qlcredit.core.types import Array, Numbers
from qlcredit.numerics.quadrature import gauss_panels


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
        self.projection = np.linalg.solve(self.mass, self.values.T * self.weights)
        """From values at the Gauss points to the nearest function, in the mean square."""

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
