"""The flow through the barrier between two hurdles, from a Volterra equation of the second kind.

The survivors' density is that of all the mass, less that of the mass which has touched the barrier
and is imagined to move on. Its slope at the barrier is the flow. So the flow now is a known term,
less an integral over the flow so far. Each Hermite moment of the flow is a polynomial on each panel
of time, found by collocation at Gauss points, panel after panel.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.polynomial.legendre import legvander

from qlcredit.core.types import Array
from qlcredit.engines.rate_risk.law import Law, Masses, Sites, joined
from qlcredit.engines.rate_risk.meshes import Panels
from qlcredit.engines.rate_risk.transport import Transport
from qlcredit.numerics.quadrature import unit_gauss

_GRADING = 4.0  # the kernel is a power of the lag: a Gauss rule takes lags in this ratio at once
_BLOCK_ENTRIES = 1 << 16  # of the panels' own kernels at a time, to stay in the cache


@cache
def _own_rule(points: int) -> tuple[Array, Array, Array]:
    """Rules from a unit panel's start to each of its Gauss points, even in the root of the lag.

    Returns:
        The nodes (targets, sources), their weights times each Legendre polynomial
        (targets, degrees, sources), and those polynomials at the targets (targets, degrees).
    """
    targets = unit_gauss(points)[0]
    roots, weights = unit_gauss(2 * points)
    nodes = targets[:, None] * (1 - roots**2)
    lengths = targets[:, None] * 2 * roots * weights
    weighted = lengths[..., None] * legvander(2 * nodes - 1, points - 1)
    return nodes, weighted.transpose(0, 2, 1), legvander(2 * targets - 1, points - 1)


class Passage:
    """First touches of the barrier by the mass of ``survivors``, on the given panels.

    A panel's position runs from 0 to 1, evenly in the root of the time since its origin.

    Attributes:
        pairs: How many steps from a source to a target the solution took.
    """

    def __init__(self, law: Law, survivors: Masses, panels: Panels, points: int) -> None:
        self._law, self._panels, self._points = law, panels, points
        self._first_root = np.sqrt(panels.starts - panels.origins)
        self._root_width = np.sqrt(panels.ends - panels.origins) - self._first_root
        # (panels, Legendre degrees, Hermite terms): the flow per unit of position.
        self._flow = np.zeros((len(panels.starts), points, len(survivors.moments)))
        self.pairs = 0
        for panel, (targets, matrix) in enumerate(self._systems()):
            known = self._known_flow(panel, targets, survivors)
            self._flow[panel] = np.linalg.solve(matrix, known.T.ravel()).reshape(points, -1)

    def masses(self, cuts: Array, end: float = math.inf) -> Masses:
        """The flow before ``end`` as a quadrature rule, for a function with breaks at ``cuts``."""
        panels = self._panels
        edges = np.unique(np.concatenate([panels.starts, panels.ends, cuts]))
        edges = edges[edges <= end]
        panel = np.searchsorted(panels.starts, edges[:-1], side="right") - 1
        inside = edges[1:] <= np.append(panels.ends, -math.inf)[panel]
        panel = panel[inside, None]
        first = self._position(panel, edges[:-1][inside, None])
        width = self._position(panel, edges[1:][inside, None]) - first
        nodes, weights = unit_gauss(self._points)
        positions = first + width * nodes
        flow = legvander(2 * positions - 1, self._points - 1) @ self._flow[panel[:, 0]]
        moments = (flow * (width * weights)[..., None]).reshape(-1, flow.shape[-1])
        sites = self._law.sites(self._time(panel, positions).ravel(), 0.0)
        return Masses(sites, np.ascontiguousarray(moments.T))

    def history(self, end: float, shortest: float) -> Masses:
        """``masses`` before ``end``, for a kernel that is singular ``shortest`` years after it."""
        span = end - self._panels.starts.min(initial=end)
        count = math.ceil(math.log1p(span / shortest) / math.log(_GRADING))
        return self.masses(end - shortest * (_GRADING ** np.arange(count) - 1), end)

    def _known_flow(self, panel: int, targets: Sites, survivors: Masses) -> Array:
        """(terms, targets): the flow if nothing had touched the barrier on this panel."""
        sources = survivors
        if panel:
            start, end = self._panels.starts[panel], self._panels.ends[panel]
            shortest = max(targets.time[0, 0] - start, np.spacing(end))
            sources = joined([survivors, -self.history(start, shortest)])
        self.pairs += self._points * len(sources)
        transport = Transport(self._law, sources.sites, targets, targets.time, len(sources.moments))
        return transport.flow(sources.moments)

    def _systems(self) -> Iterator[tuple[Sites, Array]]:
        """Each panel's Gauss points, and the map from its coefficients to ``_known_flow`` there."""
        law, (count, points, terms) = self._law, self._flow.shape
        positions = unit_gauss(points)[0]
        nodes, weighted, at_targets = _own_rule(points)
        block = 1 + _BLOCK_ENTRIES // (nodes.size * terms**2)
        for first in range(0, count, block):
            panel = np.arange(first, min(first + block, count))[:, None, None]
            times = self._time(panel, np.column_stack([positions, nodes]))
            sites = law.sites(times.reshape(len(panel) * points, -1), 0.0)
            targets, sources = sites[:, :1], sites[:, 1:]
            kernel = Transport(law, sources, targets, targets.time, terms).flow_matrices()
            self.pairs += 2 * sources.time.size
            matrices = weighted @ kernel.reshape(len(panel), *nodes.shape, -1)
            roots = self._first_root[panel] + self._root_width[panel] * positions[:, None]
            per_year = at_targets / (2 * roots * self._root_width[panel])
            matrices += per_year[..., None] * np.eye(terms).ravel()
            for index, matrix in enumerate(matrices.reshape(-1, points, points, terms, terms)):
                square = matrix.transpose(0, 2, 1, 3).reshape(points * terms, -1)
                yield targets[index * points : (index + 1) * points], square

    def _time(self, panel: Array, position: Array) -> Array:
        root = self._first_root[panel] + self._root_width[panel] * position
        return np.asarray(self._panels.origins[panel] + root**2)

    def _position(self, panel: Array, time: Array) -> Array:
        root = np.sqrt(time - self._panels.origins[panel])
        return np.asarray((root - self._first_root[panel]) / self._root_width[panel])
