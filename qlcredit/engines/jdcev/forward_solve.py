"""One forward solve of the JDCEV model, for all maturities.

In the moving frame the stock's generator is ``variance(t) L``, with the fixed operator
``L = exp(-2 p x) (d/dx + 2 c) (d/dx - 1) / 2``. The rate factor is expanded in Hermite polynomials
that follow its mean and variance ``v(t)``, so that mode 0 alone is exact for a riskless bond.
With ``D = d/dx``, the functional ``m[k]`` of mode ``k`` obeys::

    m[k]' = m[k] (variance L - speed k) + m[k+1] (D - 1) + k m[k-1] (v + rho delta sigma(x)) D

Without the ``- 1``, nothing is discounted, and ``m[0]`` sums to the survival probability.

The equation solved is the transpose of the discrete backward one. Its accuracy is therefore set
by the smoothness of prices, and not by that of the density, which starts as a spike.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy
from scipy.linalg.lapack import dgbsv

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array, Numbers
from qlcredit.discretizations.jdcev_schemes import SpectralElements
from qlcredit.engines.jdcev.domain import StockRange, stock_range
from qlcredit.engines.risky_curves import RiskyCurves
from qlcredit.numerics.quadrature import subdivide
from qlcredit.numerics.spectral_elements import assemble, lapack_bands
from qlcredit.processes.jdcev import JDCEVDynamics, MovingFrame

# One step is 1, 2, 3 and 4 linearly implicit Euler steps, extrapolated. The order is four, less
# about one that stiffness near a stock of zero costs.
_COUNTS = (1, 2, 3, 4)
_WEIGHTS = (-1 / 6, 4, -27 / 2, 32 / 3)
_MIDDLES = np.array([(i + 0.5) / n for n in _COUNTS for i in range(n)])
_LENGTHS = np.array([1 / n for n in _COUNTS for _ in range(n)])
_MOST_STEPS = 200_000


class ForwardProblem:
    """What is the same at every resolution: the frame, the elements, and the pace of change."""

    def __init__(
        self, model: JDCEVDynamics, blueprint: JDCEVDynamics, discounted: bool, accuracy: float
    ) -> None:
        self.model, self.discounted = model, discounted
        self.frame = MovingFrame(model, model.forward_rate if discounted else model.mean_rate)
        rate = blueprint.forward_rate if discounted else blueprint.mean_rate
        self._plan = self.frame if blueprint is model else MovingFrame(blueprint, rate)
        self.range = stock_range(self._plan, accuracy)
        self.vertices = _vertices(self.range, blueprint)
        self.work = 0.0
        """Nodes times modes times steps of the last solve."""
        self._onset = 0.05 / max(blueprint.power**2, blueprint.power, blueprint.sensitivity)

    def first_scheme(self) -> SpectralElements:
        model = self._plan.model
        rates = math.sqrt(model.integrated_factor_variance(model.horizon))
        return SpectralElements(5, min(math.ceil(2.5 + (8 * model.power + 2) * rates), 32), 1.5)

    def curves(self, scheme: SpectralElements) -> RiskyCurves:
        totals, knots = self.solve(scheme)
        frame = self.frame

        def u1(time: Numbers) -> Numbers:
            return frame.discount(time) * totals(time)[..., 0]

        def u2(time: Numbers) -> Numbers:
            both = totals(time)
            return frame.discount(time) * (frame.rate(time) * both[..., 0] + both[..., 1])

        return RiskyCurves(u1, u2, np.concatenate([knots, frame.knots]), self.model.horizon)

    def survival(self, scheme: SpectralElements) -> Callable[[Numbers], Numbers]:
        totals = self.solve(scheme)[0]
        return lambda time: self.model.intensity.decay(time) * totals(time)[..., 0]

    def solve(self, scheme: SpectralElements) -> tuple[Callable[[Numbers], Array], Array]:
        """The sums of modes 0 and 1 as a function of time, and that function's knots."""
        model, frame = self.model, self.frame
        stepper = _Stepper(self, scheme.degree, scheme.modes if model.rate_volatility else 1)
        if model.rate_volatility:
            panels = self._time_panels(scheme, stepper.fastest)
            times = np.concatenate([[0], *(panel[1:] for panel in panels)])
            self.work = stepper.start.size * len(times)
            return _spline(panels, stepper.march(times, frame.volatility)), times
        # Deterministic rates enter through the clock alone, which is then the time variable.
        span, planned = (
            math.log1p(max(float(f.clock(model.horizon)), 1e-30) / self._onset)
            for f in (frame, self._plan)
        )
        count = _checked(math.ceil(max(planned, 3) * max(scheme.pace, 2)))
        clocks = self._onset * np.expm1(np.linspace(0, span, count + 1))
        on_clock = _spline([clocks], stepper.march(clocks, np.ones_like))
        samples = model.horizon * np.linspace(0, 1, 129) ** 2
        knots = np.interp(clocks, frame.clock(samples), samples)
        return lambda time: on_clock(frame.clock(time)), knots

    def _time_panels(self, scheme: SpectralElements, fastest: float) -> list[Array]:
        """Times between the coefficients' breaks, even in a measure of how much changes."""
        model, frame = self._plan.model, self._plan
        edges, panels = model.edges(), []
        for start, end in itertools.pairwise(edges):
            t = start + (end - start) * np.linspace(0, 1, 65) ** 2
            inner = np.clip(t, start + 1e-6 * (end - start), end - 1e-6 * (end - start))
            volatility = frame.volatility(inner)
            level = np.log(volatility + 0.1 * volatility.max() + 1e-300)
            change = (
                np.diff(np.log1p(np.maximum(frame.clock(t), 0) / self._onset))
                + np.diff(np.log1p(2 * model.speed * t))
                + np.abs(np.diff(level))
                + np.diff(t) * (1 / model.horizon + model.speed / 8)
            )
            # Transport is explicit: its fastest wave may turn by two radians a step.
            speed = 2 * np.sqrt(model.factor_variance(t[1:]) * (scheme.modes - 1))
            stable = np.diff(t) * speed * fastest / 2
            total = np.append(0, np.cumsum(scheme.pace * np.abs(change) + stable))
            count = _checked(math.ceil(max(total[-1], 5, 2.5 * scheme.pace)))
            panel = np.interp(subdivide(total[[0, -1]], count), total, t)
            panel[[0, -1]] = start, end
            panels.append(panel)
        return panels


def _checked(steps: int) -> int:
    if steps > _MOST_STEPS:
        raise InvalidInputError(f"this takes {steps:,} time steps; {_MOST_STEPS:,} are allowed")
    return steps


def _vertices(stock: StockRange, model: JDCEVDynamics) -> Array:
    """A vertex at today's price. Elements widen away from it, as less probability lies there."""
    rates = math.sqrt(model.integrated_factor_variance(model.horizon))
    slow = max(3 * stock.width, 2 * rates)

    def side(end: float, scale: float) -> Array:
        span = math.asinh(abs(end) / scale)
        count = math.ceil(span * scale / stock.width - 0.2) or 1
        return np.asarray(math.copysign(scale, end) * np.sinh(np.linspace(0, span, count + 1)))

    below = max(slow, 1.5 / (model.power + model.sensitivity))
    # Each margin is an element of its own, so that the fade is one polynomial on it.
    left = (
        side(stock.low, below)
        if stock.at_floor
        else np.append(side(stock.low + stock.margin, below), stock.low)
    )
    return np.concatenate([left[:0:-1], side(stock.high - stock.margin, slow / 2), [stock.high]])


class _Stepper:
    def __init__(self, problem: ForwardProblem, degree: int, modes: int) -> None:
        model, stock = problem.model, problem.range
        x, mass, slope, stiffness = assemble(problem.vertices, degree)
        weak = -stiffness / 2 + (model.sensitivity - 0.5) * slope
        weak[0, 0] -= 0.5 * stock.at_floor  # u' = u there
        self.local = np.exp(-model.power * x)[:, None]
        generator = self.local**2 * (weak / mass[:, None] - model.sensitivity * np.eye(len(x)))
        self.bands = -lapack_bands(generator.T, degree)
        self.transport = np.asfortranarray((stock.fade(x)[:, None] * slope / mass[:, None]).T)
        self.fastest = 1 + 0.6 / float(np.diff(x).min())
        self.model, self.degree, self.modes, self.discounted = (
            model,
            degree,
            modes,
            problem.discounted,
        )
        self.start = np.zeros((len(x), modes), order="F")
        self.start[degree * int(np.argmin(np.abs(problem.vertices))), 0] = 1

    def march(self, times: Array, volatility: Callable[[Array], Array]) -> Array:
        """The sums of modes 0 and 1 at each time."""
        model, degree, ranks = self.model, self.degree, np.arange(self.modes)
        lengths = np.diff(times)[:, None] * _LENGTHS
        middles = times[:-1, None] + np.diff(times)[:, None] * _MIDDLES
        volatilities = volatility(middles)
        table = np.stack(
            [
                lengths,
                lengths * volatilities**2,
                model.factor_variance(middles),
                model.correlation * model.rate_volatility * volatilities,
            ],
            axis=-1,
        ).tolist()
        up, down = np.eye(self.modes, k=-1), np.diag(ranks[1:].astype(float), 1)
        decay = model.speed * ranks
        totals, state = np.zeros((len(times), 2)), self.start
        totals[0, 0] = 1
        for index, rows in enumerate(table, 1):
            stages, result = iter(rows), np.zeros_like(state)
            for count, weight in zip(_COUNTS, _WEIGHTS, strict=True):
                y = state
                for _ in range(count):
                    length, variance, spread, cross = next(stages)
                    if self.modes > 1:
                        higher = y @ up
                        moved = self.transport @ (
                            higher + (y @ down) * (spread + cross * self.local)
                        )
                        if self.discounted:
                            moved -= higher
                        y = (y + length * moved) / (1 + length * decay)
                    bands = variance * self.bands
                    bands[2 * degree] += 1
                    y = dgbsv(degree, degree, bands, y, 1)[2]
                result += weight * y
            state = result
            totals[index, : min(self.modes, 2)] = state[:, :2].sum(axis=0)
        return totals


def _spline(panels: list[Array], values: Array) -> "scipy.interpolate.PPoly":
    """A spline of degree five on each panel; they meet at the panels' edges."""
    pieces, first = [], 0
    for panel in panels:
        scale = panel[-1] - panel[0]
        unit = (panel - panel[0]) / scale
        spline = scipy.interpolate.make_interp_spline(
            unit, values[first : first + len(panel)], 5, check_finite=False
        )
        pieces.append(
            [spline(unit[:-1], k) / (math.factorial(k) * scale**k) for k in range(5, -1, -1)]
        )
        first += len(panel) - 1
    knots = np.concatenate([panels[0][:1], *(panel[1:] for panel in panels)])
    return scipy.interpolate.PPoly.construct_fast(np.concatenate(pieces, axis=1), knots)
