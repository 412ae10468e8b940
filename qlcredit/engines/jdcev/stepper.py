"""Time steps of the spectral JDCEV equation, which ``forward_solve`` states.

A state is an array (modes, nodes). A substep is linearly implicit Euler: modes are mixed and
transported explicitly, and then each diffuses along the stock by one banded solve.
"""

from collections.abc import Iterable, Iterator

import attrs
import numpy as np
from scipy.linalg.lapack import dgbsv

from qlcredit.core.types import Array
from qlcredit.engines.jdcev.domain import StockRange
from qlcredit.numerics.spectral_elements import assemble, lapack_bands
from qlcredit.processes.jdcev import JDCEVDynamics

# One step is four chains, of 1, 2, 3 and 4 substeps, extrapolated. The order is four, less about
# one that stiffness near a stock of zero costs. A chain is its substeps' numbers, and its weight.
CHAINS = ((range(1), -1 / 6), (range(1, 3), 4.0), (range(3, 6), -27 / 2), (range(6, 10), 32 / 3))
_MIDDLES = np.array([(i + 0.5) / len(chain) for chain, _ in CHAINS for i in range(len(chain))])
_LENGTHS = np.array([1 / len(chain) for chain, _ in CHAINS for _ in chain])
_ENDS = np.zeros(len(_LENGTHS))
_ENDS[[chain[-1] for chain, _ in CHAINS]] = [weight for _, weight in CHAINS]


def substeps(times: Array) -> tuple[Array, Array]:
    """The middles and the lengths of the substeps, each as (steps, substeps)."""
    widths = np.diff(times)[:, None]
    return times[:-1, None] + widths * _MIDDLES, widths * _LENGTHS


def coefficients(model: JDCEVDynamics, middles: Array, volatility: Array) -> Array:
    """The stock's variance at the origin, the rate factor's variance, and their covariance rate."""
    covariance = model.correlation * model.rate_volatility * volatility
    return np.array([volatility**2, model.factor_variance(middles), covariance])


@attrs.frozen(eq=False)
class Operators:
    """The backward equation's matrices on the nodes.

    Attributes:
        origin: The node at today's stock price.
        local: The volatility at each node, over that at the origin.
        slope: ``d/dx``.
        generator: ``L``.
        transport: ``d/dx``, faded out at the ends.
    """

    degree: int
    nodes: Array
    origin: int
    local: Array
    slope: Array
    generator: Array
    transport: Array

    @staticmethod
    def of(model: JDCEVDynamics, stock: StockRange, vertices: Array, degree: int) -> "Operators":
        nodes, mass, slope, stiffness = assemble(vertices, degree)
        weak = -stiffness / 2 + (model.sensitivity - 0.5) * slope
        weak[0, 0] -= 0.5 * stock.at_floor  # u' = u there
        local = np.exp(-model.power * nodes)
        generator = weak / mass[:, None] - model.sensitivity * np.eye(len(nodes))
        generator *= local[:, None] ** 2
        slope /= mass[:, None]
        transport = stock.fade(nodes)[:, None] * slope
        origin = degree * int(np.argmin(np.abs(vertices)))
        return Operators(degree, nodes, origin, local, slope, generator, transport)


class Stepper:
    """The steps between ``times``, given the ``coefficients`` at the substeps' middles."""

    def __init__(
        self,
        operators: Operators,
        times: Array,
        coefficients: Array,
        modes: int,
        speed: float,
        discounted: bool,
    ) -> None:
        self.operators, self.times, self.coefficients = operators, times, coefficients
        self.modes = modes
        self.lengths = substeps(times)[1]
        self.start = np.zeros((modes, len(operators.nodes)))
        self.start[0, operators.origin] = 1
        self.damping = 1 / (1 + speed * self.lengths[..., None] * np.arange(modes))
        """What mean reversion leaves of each mode, as (steps, substeps, modes)."""
        self.from_lower = np.diag(np.arange(1.0, modes), -1)
        """Gives mode ``k`` its share of mode ``k - 1``."""

        variance, factor_variance, covariance = coefficients * self.lengths
        self._variance = variance[..., None, None]
        self._amounts = np.stack(
            [np.ones_like(variance), self.lengths, factor_variance, covariance], axis=-1
        )
        from_higher = np.eye(modes, k=1)
        patterns = np.zeros((4, 3, modes, modes))  # for each amount, its part of ``mixing``
        patterns[0, 0] = np.eye(modes)
        patterns[1, 0] = -from_higher if discounted else 0
        patterns[1, 1] = from_higher
        patterns[2, 1] = patterns[3, 2] = self.from_lower
        self._patterns = patterns.reshape(4, -1)
        self._bands = lapack_bands(operators.generator.T, operators.degree)
        self._local = np.tile(operators.local, (modes, 1))

    def mixing(self, step: int) -> Array:
        """Each substep's matrices on the modes, as (substeps, 3, modes, modes).

        They give what stays in place, what is transported, and what is transported in proportion
        to the local volatility.
        """
        mixing = (self._amounts[step] @ self._patterns).reshape(-1, 3, self.modes, self.modes)
        return np.asarray(mixing * self.damping[step, :, None, :, None])

    def systems(self, step: int, bands: Array) -> Array:
        """LAPACK's bands of ``1 - variance * matrix`` for each substep, from the matrix's."""
        systems = -self._variance[step] * bands.T
        systems[..., 2 * self.operators.degree] += 1
        return np.asarray(systems.transpose(0, 2, 1))

    def advance(self, step: int, state: Array) -> Array:
        """The state after each substep of a step that starts from ``state``."""
        degree, modes, transport = self.operators.degree, self.modes, self.operators.transport
        systems = self.systems(step, self._bands)
        mixing = self.mixing(step).reshape(-1, 3 * modes, modes) if modes > 1 else None
        after = np.empty((len(systems), *state.shape))
        for chain, _ in CHAINS:
            before = state
            for i in chain:
                current = after[i]
                if mixing is None:
                    current[:] = before
                else:
                    mixed = mixing[i].dot(before)
                    carried = mixed[2 * modes :] * self._local
                    carried += mixed[modes : 2 * modes]
                    np.add(mixed[:modes], carried.dot(transport), out=current)
                # The transpose is in Fortran's order, so LAPACK solves in place.
                dgbsv(degree, degree, systems[i], current.T, 1, 1)
                before = current
        return after

    def march(self) -> Iterator[tuple[Array, Array]]:
        """For each step, the states after its substeps, and the state at its end."""
        state = self.start
        for step in range(len(self.times) - 1):
            after = self.advance(step, state)
            state = _ENDS.dot(after.reshape(len(after), -1)).reshape(state.shape)
            yield after, state

    def totals(self, ends: Iterable[Array]) -> Array:
        """The sums of modes 0 and 1 at each time, from the states at the steps' ends."""
        totals = np.zeros((len(self.times), 2))
        totals[0, 0] = 1
        totals[1:, : self.modes] = [state[:2].sum(axis=1) for state in ends]
        return totals
