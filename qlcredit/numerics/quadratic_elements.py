"""Quadratic Lagrange elements on a line. Their tensor product is the biquadratic element.

A matrix held as ``bands`` has the coefficient of node ``i + k - 2`` in row ``i`` at
``bands[k, ..., i]``. Any axes between those are a batch of lines.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy
from scipy.linalg.lapack import dgtsv

from qlcredit.core.types import Array, Numbers
from qlcredit.numerics.quadrature import gauss_panels, unit_gauss

# The integrals of v u, v u' and v' u' over an element of width 1; rows are v.
_UNIT_MASS = np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 30
_UNIT_SLOPE = np.array([[-3, 4, -1], [-4, 0, 4], [1, -4, 3]]) / 6
_UNIT_STIFFNESS = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / 3


class QuadraticElements:
    """Nodes at the vertices and the midpoints, with three Gauss points an element."""

    def __init__(self, vertices: Array) -> None:
        self.vertices = vertices
        self.widths = vertices[1:] - vertices[:-1]
        self.nodes = np.empty(2 * len(vertices) - 1)
        self.nodes[::2], self.nodes[1::2] = vertices, vertices[:-1] + self.widths / 2

    @cached_property
    def points(self) -> Array:
        return gauss_panels(self.vertices, 3)[0].ravel()

    @cached_property
    def weights(self) -> Array:
        return gauss_panels(self.vertices, 3)[1].ravel()

    @cached_property
    def values(self) -> Array:
        return self.basis(self.points)

    @cached_property
    def slopes(self) -> Array:
        return self.basis(self.points, slope=True)

    @cached_property
    def mass(self) -> Array:
        return self.integral(self.values, self.values)

    def locate(self, x: Array, slope: bool = False) -> tuple[Array, Array]:
        """The three nodes around each point, and their weights. Points outside go to the ends."""
        x = np.clip(x, self.vertices[0], self.vertices[-1])
        element = np.searchsorted(self.vertices[1:-1], x, side="right")
        width = self.widths[element]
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

    def sampling(self, x: Array) -> "scipy.sparse.csr_array":
        """``basis`` as a sparse matrix."""
        columns, shapes = self.locate(x)
        entries = shapes.ravel(), columns.ravel(), 3 * np.arange(len(x) + 1)
        return scipy.sparse.csr_array(entries, (len(x), len(self.nodes)))

    def interpolate(self, nodal: Array, x: Array) -> Array:
        """The values at these points, along the last axis."""
        columns, shapes = self.locate(x)
        return np.asarray(np.einsum("...pk,pk->...p", nodal[..., columns], shapes))

    def project(self, samples: Array, points: Array, weights: Array) -> Array:
        """The nodal values nearest in the mean square to each row of samples at a rule's points."""
        loads = (self.sampling(points).T @ (samples * weights).T).T
        mass = self.assemble(_UNIT_MASS, self.widths)
        return BandSolver(np.broadcast_to(mass[:, None], (5, *loads.shape))).solve(loads)

    def assemble(self, unit: Array, factors: Numbers) -> Array:
        """The bands of the sum over elements of a 3 by 3 matrix, times each element's factor."""
        bands = np.zeros((5, len(self.nodes)))
        for row in range(3):
            rows = slice(row, len(self.nodes) - 2 + row, 2)
            bands[2 - row : 5 - row, rows] += unit[row, :, None] * factors
        return bands

    def derivatives(self) -> tuple[Array, Array]:
        """The bands of the weak first and second derivatives, with no flux through the ends.

        Simpson's rule makes the mass matrix diagonal, and keeps the order of four at the vertices.
        """
        mass = np.zeros(len(self.nodes))
        mass[1::2] = self.widths * (2 / 3)
        mass[:-1:2] += self.widths / 6
        mass[2::2] += self.widths / 6
        first = self.assemble(_UNIT_SLOPE, 1.0)
        second = self.assemble(-_UNIT_STIFFNESS, 1 / self.widths)
        return first / mass, second / mass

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


def band_product(bands: Array, nodal: Array) -> Array:
    """The matrix times each line of nodal values."""
    product = bands[2] * nodal
    for offset in (1, 2):
        product[..., offset:] += bands[2 - offset, ..., offset:] * nodal[..., :-offset]
        product[..., :-offset] += bands[2 + offset, ..., :-offset] * nodal[..., offset:]
    return np.asarray(product)


class BandSolver:
    """A batch of systems, made tridiagonal by eliminating each element's midpoint."""

    def __init__(self, bands: Array) -> None:
        vertex, midpoint = bands[..., ::2], bands[..., 1::2]
        self._pivot = midpoint[2]
        self._left, self._right = midpoint[1] / self._pivot, midpoint[3] / self._pivot
        self._before, self._after = vertex[1, ..., 1:], vertex[3, ..., :-1]
        below, diagonal, above = vertex[0].copy(), vertex[2].copy(), vertex[4].copy()
        below[..., 1:] -= self._before * self._left
        diagonal[..., 1:] -= self._before * self._right
        diagonal[..., :-1] -= self._after * self._left
        above[..., :-1] -= self._after * self._right
        # Rows of very different sizes would mislead the pivoting, so each is scaled to one.
        self._diagonal = diagonal
        self._tridiagonal = (
            (below / diagonal).ravel()[1:],
            np.ones(diagonal.size),
            (above / diagonal).ravel()[:-1],
        )

    def solve(self, side: Array) -> Array:
        middle = side[..., 1::2] / self._pivot
        reduced = side[..., ::2].copy()
        reduced[..., 1:] -= self._before * middle
        reduced[..., :-1] -= self._after * middle
        ends = dgtsv(*self._tridiagonal, (reduced / self._diagonal).ravel())[3]
        ends = ends.reshape(reduced.shape)
        nodal = np.empty(side.shape)
        nodal[..., ::2] = ends
        nodal[..., 1::2] = middle - self._left * ends[..., :-1] - self._right * ends[..., 1:]
        return nodal
