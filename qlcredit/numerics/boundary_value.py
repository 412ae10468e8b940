"""``diffusion u'' + drift u' - decay u`` on an interval, by spectral elements."""

import numpy as np
import scipy
from scipy.linalg import solve_banded
from scipy.linalg.lapack import zgbtrf, zgbtrs

from qlcredit.core.types import Array, Numbers
from qlcredit.numerics.exponential import POLES, RESIDUES
from qlcredit.numerics.spectral_elements import assemble, lapack_bands, lobatto


class LineOperator:
    """The operator ``A``, with a given value at the left end.

    The right end has a given value too, or if ``open_end`` it stands for infinity. There the
    solution has no slope; but where a strong drift would make a layer of that, no condition is
    set, and the equation itself holds.
    """

    def __init__(
        self,
        vertices: Array,
        degree: int,
        diffusion: float,
        drift: float,
        decay: float,
        open_end: bool,
    ) -> None:
        self._vertices, self._degree, self._diffusion = vertices, degree, diffusion
        self.nodes, self._mass, slope, stiffness = assemble(vertices, degree)
        if open_end and -drift * (vertices[-1] - vertices[-2]) > 10 * diffusion:
            stiffness[-1] -= slope[-1] / self._mass[-1]
        matrix = (drift * slope - diffusion * stiffness) / self._mass[:, None]
        matrix -= decay * np.eye(len(matrix))
        self._first_row, self._free = matrix[0], slice(1, None if open_end else -1)
        self._ends = matrix[self._free][:, [0, -1]] * [1, not open_end]
        self._bands = lapack_bands(matrix[self._free, self._free], degree)

    def solve(self, side: Numbers, left: float, right: float = 0.0) -> tuple[Array, float]:
        """The ``u`` with ``A u = side``, and its slope at the left end, from the weak form."""
        degree, side = self._degree, np.broadcast_to(side, self.nodes.shape)
        u = np.append(left, np.full(len(side) - 1, right))
        known = side[self._free] - self._ends @ [left, right]
        u[self._free] = solve_banded(
            (degree, degree), self._bands[degree:], known, check_finite=False
        )
        return u, float(self._mass[0] * (self._first_row @ u - side[0]) / self._diffusion)

    def evolve(self, start: Array, time: float, steps: int) -> Array:
        """``exp(time A)`` applied to each row, with zero at the ends that have a given value."""
        degree, factors = self._degree, []
        for pole in POLES:
            bands = self._bands * (time / steps) + 0j
            bands[2 * degree] -= pole
            factors.append(zgbtrf(bands, degree, degree)[:2])
        state: Numbers = start[:, self._free].T
        for _ in range(steps):
            solved = (zgbtrs(lu, degree, degree, state, pivots)[0] for lu, pivots in factors)
            state = sum((weight * x).real for weight, x in zip(RESIDUES, solved, strict=True))
        result = np.zeros_like(start)
        result[:, self._free] = np.asarray(state).T
        return result

    def at(self, u: Array, x: float) -> float:
        """The value at a point, or at the nearest end."""
        x = min(max(x, self._vertices[0]), self._vertices[-1])
        element = int(np.searchsorted(self._vertices[1:-1], x))
        low, high = self._vertices[element : element + 2]
        own = u[element * self._degree :][: self._degree + 1]
        nodes, weights, _ = lobatto(self._degree)
        signed = np.sqrt(weights) * (-1.0) ** np.arange(len(nodes))
        return float(
            scipy.interpolate.BarycentricInterpolator(nodes, own, wi=signed)(
                (x - low) / (high - low)
            )
        )
