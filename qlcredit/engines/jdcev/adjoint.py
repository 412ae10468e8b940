"""The adjoint of the spectral JDCEV steps: one sweep back gives the slope by every coefficient.

A leg's value is linear in the states of the forward solve. Its slope by the state, the costate,
obeys the transposed steps, which are the discrete backward equation. A small change of any one
substep then changes the value by ``costate . (change of the substep) . state``.
"""

import attrs
import numpy as np
from scipy.linalg.lapack import dgbsv

from qlcredit.core.types import Array
from qlcredit.engines.jdcev.stepper import CHAINS, Stepper
from qlcredit.numerics.spectral_elements import lapack_bands

_TAPE_SIZE = 1 << 23  # numbers, or 64 MB; the substeps that do not fit are computed again
_FIRST = [chain[0] for chain, _ in CHAINS]


@attrs.define(eq=False)
class Gradient:
    """The slopes of each leg's value. The first axis is that of the legs.

    Attributes:
        coefficients: By the stepper's coefficients, as (legs, 3, steps, substeps).
        power, sensitivity, speed: By these fields of the model, the coefficients held still.
        values: By today's mode 0, which is the leg's value with the stock at each node.
    """

    coefficients: Array
    power: Array
    sensitivity: Array
    speed: Array
    values: Array


class Adjoint:
    """A forward solve that remembers its states, and the sweep back through them."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, operators = stepper, stepper.operators
        self._states = [stepper.start]
        self._tape: list[Array] = []
        for after, end in stepper.march():
            if len(self._states) * after.size <= _TAPE_SIZE:
                self._tape.append(after)
            self._states.append(end)
        self.totals = stepper.totals(self._states[1:])
        """The sums of modes 0 and 1 at each time."""
        self._bands = lapack_bands(operators.generator, operators.degree)
        identity = np.eye(len(operators.nodes))
        self._by_sensitivity = operators.local[:, None] ** 2 * (operators.slope - identity)

    def gradient(self, weights: Array) -> Gradient:
        """Of the legs whose values are ``weights`` (legs, times, 2) times the totals."""
        stepper, legs = self._stepper, len(weights)
        weighed = min(stepper.modes, 2)
        costate = np.zeros((legs, *stepper.start.shape))
        gradient = Gradient(
            coefficients=np.zeros((legs, *stepper.coefficients.shape)),
            power=np.zeros(legs),
            sensitivity=np.zeros(legs),
            speed=np.zeros(legs),
            values=np.empty(0),
        )
        for step in reversed(range(len(stepper.times) - 1)):
            costate[:, :weighed] += weights[:, step + 1, :weighed, None]
            mixing = stepper.mixing(step)
            costate, inner = self._retreat(step, mixing, costate)
            taped = step < len(self._tape)
            after = self._tape[step] if taped else stepper.advance(step, self._states[step])
            self._add_diffusion(gradient, step, inner[:, 0], after)
            if stepper.modes > 1:
                self._add_mixing(gradient, step, mixing, inner, after)
        gradient.values = costate[:, 0] + weights[:, 0, :1]
        return gradient

    def _retreat(self, step: int, mixing: Array, costate: Array) -> tuple[Array, Array]:
        """The costate at a step's start, from that at its end.

        Also the slopes by the three parts that each substep's mixing gives, as
        (substeps, 3, legs, modes, nodes).
        """
        stepper, operators = self._stepper, self._stepper.operators
        degree, nodes = operators.degree, len(operators.nodes)
        systems = stepper.systems(step, self._bands)
        inner = np.empty((len(systems), 3, *costate.shape))
        rows = inner.reshape(len(systems), 3, -1, nodes)
        unmixing = mixing.swapaxes(2, 3)[:, :, None]
        start = np.zeros_like(costate)
        for chain, weight in CHAINS:
            current = weight * costate
            for i in reversed(chain):
                staying, carried, carried_locally = rows[i]
                inner[i, 0] = current
                dgbsv(degree, degree, systems[i], staying.T, 1, 1)  # in place
                if stepper.modes == 1:
                    current = inner[i, 0]
                    continue
                np.dot(staying, operators.transport.T, out=carried)
                np.multiply(carried, operators.local, out=carried_locally)
                current = np.add.reduce(unmixing[i] @ inner[i])
            start += current
        return start, inner

    def _add_diffusion(self, gradient: Gradient, step: int, costates: Array, after: Array) -> None:
        """The implicit part of the substeps. Row ``x`` of the generator has ``exp(-2 power x)``."""
        operators, lengths = self._stepper.operators, self._stepper.lengths[step]
        variances = lengths * self._stepper.coefficients[0, step]
        rows = costates.reshape(-1, len(operators.nodes))

        def by_node(matrix: Array) -> Array:
            applied = rows.dot(matrix.T).reshape(costates.shape)
            return np.asarray(np.einsum("slkn,skn->lsn", applied, after))

        diffused = by_node(operators.generator)
        gradient.coefficients[:, 0, step] = diffused.sum(axis=2) * lengths
        gradient.power -= 2 * (diffused @ operators.nodes) @ variances
        gradient.sensitivity += by_node(self._by_sensitivity).sum(axis=2) @ variances

    def _add_mixing(
        self, gradient: Gradient, step: int, mixing: Array, inner: Array, after: Array
    ) -> None:
        """The explicit part of the substeps, and their damping by mean reversion."""
        stepper, operators = self._stepper, self._stepper.operators
        before = np.empty_like(after)
        before[1:] = after[:-1]
        before[_FIRST] = self._states[step]
        damped_lengths = stepper.lengths[step, :, None] * stepper.damping[step]

        raised = damped_lengths[..., None] * (stepper.from_lower @ before)
        carried = np.einsum("slkn,skn->lsn", inner[:, 1], raised)
        gradient.coefficients[:, 1, step] = carried.sum(axis=2)
        gradient.coefficients[:, 2, step] = carried @ operators.local
        covariances = stepper.coefficients[2, step]
        gradient.power -= carried @ (operators.local * operators.nodes) @ covariances

        # The speed scales all that mode k receives, by 1 / (1 + length * speed * k).
        shrinkage = damped_lengths * np.arange(stepper.modes)
        lost = (mixing * shrinkage[:, None, :, None]) @ before[:, None]
        gradient.speed -= np.einsum("splkn,spkn->l", inner, lost)
