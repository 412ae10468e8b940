"""Stepping claims back from maturity, through payment dates and default decisions."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import scipy

from qlcredit.core.types import Array, Numbers
from qlcredit.discretizations.grid_scheme import GridScheme
from qlcredit.engines.finite_volume.equation import FirmEquation
from qlcredit.engines.finite_volume.exercise import changes_of_choice, exercised
from qlcredit.instruments.claim import default_kinks_of, payoff_of
from qlcredit.numerics.interpolation import interpolate
from qlcredit.numerics.quadrature import subdivide, unit_gauss


class March:
    """One solve of an equation on one grid."""

    def __init__(self, equation: FirmEquation, scheme: GridScheme, paths: int = 1) -> None:
        self.equation, self.scheme, self.paths = equation, scheme, paths
        self.mesh = scheme.mesh(equation.layout.domain)
        self.hurdles: dict[float, float] = {}
        """The default boundary at each date, once the march has passed it."""

    def today(self) -> Array:
        """The discounted values of the claims at the start, as (claims, paths, cells)."""
        for _, state in self.states():  # noqa: B007
            pass
        return state

    def read(self, state: Array, time: float, value: Numbers) -> Array:
        """The discounted values of the claims at these firm values."""
        position = self.mesh.index(value / self.equation.scale(time))
        return interpolate(state, position)

    def states(self) -> Iterator[tuple[float, Array]]:
        """Each time of the grid, descending, with the state just after what is paid then."""
        equation = self.equation
        times = subdivide(equation.edges, self._step_counts())[::-1]
        stops = [i for i, t in enumerate(times[:-1]) if i == 0 or t in equation.dates]
        state = None
        for first, last in zip(stops, [*stops[1:], len(times) - 1], strict=True):
            span = times[first : last + 1]
            steps = self.scheme.advance(equation, self.mesh, span, self._settle(span[0], state))
            for time, state in zip(span[1:], steps, strict=True):
                yield float(time), state

    def _step_counts(self) -> Array:
        """Steps between edges, in quarters of the scheme's count, so that they refine evenly.

        A date that leaves a new kink or jump is followed by enough steps to damp it.
        """
        equation = self.equation
        edges, rules = equation.edges, equation.rules
        quarters = np.ceil(4 * np.diff(edges) / (edges[-1] - edges[0]) - 1e-9)
        for i, end in enumerate(edges[1:].tolist()):
            if end in rules.hurdles and (equation.exact_in_time or equation.funding):
                quarters[i] = 4
            elif end in equation.dates and equation.layout.domain.absorbing:
                quarters[i] = max(quarters[i], 2)
        return np.asarray(np.ceil(self.scheme.steps * np.maximum(quarters, 1) / 4))

    def _settle(self, time: float, state: Array | None) -> Array:
        """The state just before a date, from the state after it (``None`` at maturity)."""
        equation, mesh = self.equation, self.mesh
        scale, discount = equation.scale(time), equation.firm.discount(time)
        paid = discount * np.array([[[c.payments.get(time, 0.0)]] for c in equation.claims])
        if state is not None and time not in equation.rules.hurdles:
            return np.asarray(state + paid)
        # The firm defaults below the first of these, between the second and the third, and so on.
        hurdles = [equation.rules.hurdles.get(time, 0.0)]
        if state is not None and equation.funding is not None:
            hurdles = self._funded_hurdles(state[-1, 0] / discount, scale, hurdles[0])
        self.hurdles[time] = hurdles[-1]

        def going_on(position: Array, value: Array) -> Array:
            if state is None:
                return np.asarray(discount * np.array([[payoff_of(c, value)] for c in claims]))
            return state if position is centres else interpolate(state, position)

        def choice(position: Array) -> Array:
            value = mesh.state(position) * scale
            return exercised(
                claims[0],
                time,
                np.asarray(value),
                going_on(position, np.asarray(value))[0, 0] / discount,
            )[1]

        def before(position: Array) -> Array:
            value = mesh.state(position) * scale
            after = going_on(position, np.asarray(value))
            if claims[0].events:
                chosen = exercised(claims[0], time, np.asarray(value), after[0] / discount)[0]
                after = np.concatenate([[discount * chosen], after[1:]])
            lost = equation.in_default(np.full(np.asarray(value).shape, time), np.asarray(value))[
                :, None
            ]
            return np.where(
                np.searchsorted(hurdles, value, side="right") % 2 == 0, lost, after + paid
            )

        claims, cells = equation.claims, len(mesh.centres)
        centres = np.arange(cells, dtype=float)
        settled = before(centres)
        kinks = [k for c in claims for k in c.kinks if state is None and k > hurdles[0]]
        kinks += [k for k in default_kinks_of(claims[0], time) if k < hurdles[-1] * (1 - 1e-9)]
        if claims[0].events:
            kinks += list(np.ravel(mesh.state(changes_of_choice(choice, cells)) * scale))
        inside = [k for k in {*hurdles, *kinks} if mesh.domain.low < k / scale < mesh.centres[-1]]
        positions = [-0.5, *sorted(float(mesh.index(k / scale)) for k in inside), cells]
        for left, kink, right in zip(positions, positions[1:], positions[2:], strict=False):
            jump = _jump(before, kink, min(kink - left, right - kink, 1.0))
            where, correction = self.scheme.smoothing(mesh, kink, jump)
            settled[..., where] += correction
        return np.broadcast_to(settled, (len(settled), self.paths, cells))

    def _funded_hurdles(self, rest: Array, scale: float, due: float) -> list[float]:
        """The firm values at which the equity, ``value + rest``, is worth just what is due."""
        mesh = self.mesh

        def surplus(position: float) -> float:
            return float(mesh.state(position) * scale + interpolate(rest, position) - due)

        short = mesh.centres * scale + rest < due
        found = [] if short[0] else [0.0]
        for low in np.flatnonzero(np.diff(short)).astype(float):
            crosses = (surplus(low) < 0) != (surplus(low + 1) < 0)
            root = scipy.optimize.brentq(surplus, low, low + 1, xtol=1e-11) if crosses else low
            found.append(float(mesh.state(root) * scale))
        return [*found, math.inf] if short[-1] else found


def _jump(function: Callable[[Array], Array], position: float, room: float) -> Array:
    """The right branch less the left, as a polynomial, from samples within ``room`` of a kink."""
    terms = 4 if room > 1e-2 else 2 if room > 1e-7 else 1
    offsets, fit = _one_sided_fit(terms)
    room = max(room, 1e-12)
    return np.asarray(function(position + room * offsets) @ fit / room ** np.arange(terms))


@cache
def _one_sided_fit(terms: int) -> tuple[Array, Array]:
    nodes = unit_gauss(terms)[0]
    right, left = (np.linalg.inv(np.vander(x, increasing=True)).T for x in (nodes, -nodes))
    return np.concatenate([nodes, -nodes]), np.concatenate([right, -left])
