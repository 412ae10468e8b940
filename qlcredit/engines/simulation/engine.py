"""The Monte Carlo engine."""

import math
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from qlcredit.core.discretization import Discretization
from qlcredit.core.engine import PricingEngine, register_engine
from qlcredit.core.instrument import Instrument
from qlcredit.core.results import Results, amended
from qlcredit.core.scope import Scope
from qlcredit.core.types import Array
from qlcredit.core.validators import checked, instance, optional
from qlcredit.engines.base import OPTIONAL_TOLERANCE, Engine, tolerance_scale
from qlcredit.engines.claims import own_claim, require_default
from qlcredit.engines.simulation.estimator import PATHS, SEED, THREADS, Simulation
from qlcredit.engines.simulation.experiment import (
    SIMULATED_MODELS,
    Experiment,
    SimulatedModel,
    probabilities,
)
from qlcredit.processes.delay import DELAY

DEFAULT_PATHS = 100_000
_MOST_FINENESS = 16
_BUMP_SAMPLES = 12  # enough for their scatter to be known to a fifth
_FEWEST_BUMP_PATHS = 64


@register_engine
@attrs.frozen
class MonteCarloEngine(Engine):
    """Simulation, with antithetic pairs and control variates, in blocks, on all cores.

    The error estimate is three standard errors, plus the time-step bias where steps are not
    exact. The bias is measured by halving the step on further, shared Brownian paths. The
    standard error allows for defaults too rare for the sample to show.

    Args:
        process: A firm-value, jump, JDCEV, hazard, CreditGrades or operating process.
        paths: 100,000 by default, and at most 1e9. With ``tolerance`` it is the first trial.
        seed: The same seed gives the same numbers, whatever the threads. ``None`` draws a new one
            for each calculation.
        discretization: The time steps. By default they are exact where they can be.
        tolerance: Add paths (up to 2e7), and steps unless they are given, until the error estimate
            is within this share of the face. One far out of reach is not pursued.
        threads: All cores by default.

    Raises:
        UnsupportedError: When it is asked to price a pair outside its scope.

    >>> import qlcredit as qc
    >>> firm = qc.MertonProcess(100, 0.25, 0.05)
    >>> bond = qc.ZeroCouponBond(70, 5)
    >>> found = MonteCarloEngine(firm, paths=20_000).calculate(bond)
    >>> abs(found.value - 51.6734) < found.error_estimate
    True
    """

    scope: ClassVar[Scope] = Scope("simulation")
    _most_chosen_paths: ClassVar[int] = 20_000_000
    _least_bias_paths: ClassVar[int] = 8192

    paths: int | None = attrs.field(default=None, validator=PATHS)
    seed: int | None = attrs.field(default=0, validator=SEED)
    discretization: Any = attrs.field(
        default=None, validator=checked(optional(instance(Discretization)))
    )
    tolerance: float | None = attrs.field(default=None, validator=OPTIONAL_TOLERANCE)
    threads: int | None = attrs.field(default=None, validator=THREADS)
    _fineness: float = attrs.field(default=1.0, kw_only=True, repr=False)
    _measures_bias: bool = attrs.field(default=True, kw_only=True, repr=False)

    def _refusal(self, instrument: Instrument) -> str | None:
        model = self._model(instrument)
        if model is None:
            return "it has no simulation of this process"
        if self.discretization is not None and not isinstance(self.discretization, model.scheme):
            return f"{type(self.discretization).__name__} does not step this process"
        outside = model.scope.refusal(self.process, instrument)
        return outside or model.refusal(self.process, instrument)

    def pinned(self, instrument: Instrument) -> Self:
        engine = self if self.seed is not None else attrs.evolve(self, seed=0)
        if self.tolerance is None:
            return engine
        _, paths, fineness = engine._search(instrument)
        return attrs.evolve(engine, paths=paths, fineness=fineness, tolerance=None)

    def _bump_engines(self, instrument: Instrument, results: Results) -> list[PricingEngine]:
        """The same paths in all, as independent samples. Their bias is that of the price."""
        pinned = self.pinned(instrument)
        paths = max((pinned.paths or DEFAULT_PATHS) // _BUMP_SAMPLES, _FEWEST_BUMP_PATHS)
        seeds = np.random.SeedSequence(pinned.seed).generate_state(_BUMP_SAMPLES).tolist()
        return [attrs.evolve(pinned, paths=paths, seed=seed, measures_bias=False) for seed in seeds]

    def _experiment(self, instrument: Any, fineness: float, horizons: Array) -> Experiment:
        model = self._model(instrument)
        assert model is not None
        return model.experiment(self.process, instrument, self.discretization, fineness, horizons)

    def _repeats(self, instrument: Instrument) -> bool:
        return DELAY in self.process._features() and type(self) is MonteCarloEngine

    def _model(self, instrument: Instrument) -> SimulatedModel | None:
        """The model that comes nearest to the pair."""

        def distance(model: SimulatedModel) -> tuple[bool, float]:
            is_other_contract = not isinstance(instrument, model.scope.instruments)
            return is_other_contract, model.scope._distance(self.process, instrument)

        models = [m for m in SIMULATED_MODELS if isinstance(self.process, m.scope.processes)]
        return min(models, key=distance, default=None)

    def _tolerance(self) -> float | None:
        return self.tolerance

    def _price(self, instrument: Instrument) -> Results:
        return self._search(instrument)[0]

    def _search(self, instrument: Instrument) -> tuple[Results, int, float]:
        """Results, and the paths and the fineness of steps that gave them."""
        paths, fineness = self.paths or DEFAULT_PATHS, self._fineness
        while True:
            results, clear_bias = self._simulate(instrument, paths, fineness)
            allowed = (self.tolerance or math.inf) * tolerance_scale(instrument, results.value)
            if not results.error_estimate > allowed:
                break
            if clear_bias > allowed / 2:
                if self.discretization is not None or fineness >= _MOST_FINENESS:
                    break
                fineness *= 2
                continue
            excess = (results.error_estimate - clear_bias) / max(allowed - clear_bias, 1e-300)
            wanted = paths * max(1.2 * min(excess, 1e6) ** 2, 1.5)
            if paths >= self._most_chosen_paths or wanted > 100 * self._most_chosen_paths:
                break
            paths = int(min(wanted, self._most_chosen_paths))
        return results, paths, fineness

    def _simulate(
        self, instrument: Instrument, paths: int, fineness: float
    ) -> tuple[Results, float]:
        """Results, and the part of the bias that stands clear of the noise in measuring it."""
        experiment = self._experiment(instrument, fineness, np.array([instrument.horizon()]))
        simulation = Simulation(paths, self.seed, self.threads)
        estimate = simulation.estimate(experiment.sampler)
        results = experiment.results(estimate)
        bias = clear = experiment.known_bias * estimate.exposure
        if experiment.bias_sampler is not None and self._measures_bias:
            fewer = attrs.evolve(
                simulation, paths=max(paths // 16, min(paths, self._least_bias_paths)), stream=1
            )
            change = fewer.estimate(experiment.bias_sampler)
            # The share of the bias that halving removes, at the least.
            removed = (1 - 0.5**experiment.order) / experiment.margin
            bias = (abs(change.means[0]) + change.standard_error) / removed
            clear = max(abs(change.means[0]) - 3 * change.standard_error, 0.0) / removed
        details = {"paths": paths, "time_step_bias": bias}
        return amended(
            results, error_estimate=results.error_estimate + bias, details=details
        ), clear

    def _default_probability(self, debt: Instrument, times: Array) -> Array:
        claim = own_claim(self.process, debt) if self.process._is_structural else None
        if claim is not None:
            require_default(claim)
        simulation = Simulation(self.paths or DEFAULT_PATHS, self.seed, self.threads)
        order = np.argsort(times)
        found = [
            probabilities(
                simulation.estimate(self._experiment(debt, self._fineness, group).sampler), group
            )
            for group in np.array_split(times[order], -(-len(times) // 64))
        ]
        return np.maximum.accumulate(np.concatenate(found))[np.argsort(order)]
