"""The Monte Carlo engine."""

import math
from typing import Any, Self

import attrs
import numpy as np

from qlcredit.core.discretization import Discretization
from qlcredit.core.engine import register_engine
from qlcredit.core.instrument import Instrument
from qlcredit.core.results import Results, amended
from qlcredit.core.types import Array
from qlcredit.core.validators import checked, instance, optional
from qlcredit.discretizations.path_scheme import PathScheme
from qlcredit.engines.base import OPTIONAL_TOLERANCE, Engine, tolerance_scale
from qlcredit.engines.simulation.estimator import PATHS, SEED, THREADS, Simulation
from qlcredit.engines.simulation.experiment import Experiment, probabilities
from qlcredit.engines.simulation.firm_experiment import firm_experiment, firm_refusal

DEFAULT_PATHS = 100_000
_MOST_CHOSEN_PATHS = 20_000_000
_MOST_FINENESS = 16


@register_engine
@attrs.frozen
class MonteCarloEngine(Engine):
    """Simulation, with antithetic pairs and control variates, in blocks, on all cores.

    The error estimate is three standard errors, plus the time-step bias where steps are not
    exact. The bias is measured by halving the step on further, shared Brownian paths. The
    standard error allows for defaults too rare for the sample to show.

    Args:
        paths: 100,000 by default, and at most 1e9. With ``tolerance`` it is the first trial.
        seed: The same seed gives the same numbers, whatever the threads. ``None`` draws a new one
            for each calculation.
        discretization: The time steps. By default they are exact where they can be.
        tolerance: Add paths (up to 2e7), and steps unless they are given, until the error
            estimate is within this share of the face.
        threads: All cores by default.
    """

    paths: int | None = attrs.field(default=None, validator=PATHS)
    seed: int | None = attrs.field(default=0, validator=SEED)
    discretization: Any = attrs.field(
        default=None, validator=checked(optional(instance(Discretization)))
    )
    tolerance: float | None = attrs.field(default=None, validator=OPTIONAL_TOLERANCE)
    threads: int | None = attrs.field(default=None, validator=THREADS)
    _fineness: float = attrs.field(default=1.0, kw_only=True, repr=False)

    def refusal(self, instrument: Instrument) -> str | None:
        if self.discretization is not None and not isinstance(self.discretization, PathScheme):
            return "a firm's value is stepped by a PathScheme"
        return firm_refusal(self.process, instrument)

    def pinned(self, instrument: Instrument) -> Self:
        engine = self if self.seed is not None else attrs.evolve(self, seed=0)
        if self.tolerance is None:
            return engine
        _, paths, fineness = engine._search(instrument)
        return attrs.evolve(engine, paths=paths, fineness=fineness, tolerance=None)

    def _experiment(self, instrument: Any, fineness: float, horizons: Array) -> Experiment:
        return firm_experiment(self.process, instrument, self.discretization, fineness, horizons)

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
            elif paths < _MOST_CHOSEN_PATHS:
                excess = (results.error_estimate - clear_bias) / (allowed - clear_bias)
                paths = int(min(paths * max(1.2 * min(excess, 1e4) ** 2, 1.5), _MOST_CHOSEN_PATHS))
            else:
                break
        return results, paths, fineness

    def _simulate(
        self, instrument: Instrument, paths: int, fineness: float
    ) -> tuple[Results, float]:
        """Results, and the part of the bias that stands clear of the noise in measuring it."""
        experiment = self._experiment(instrument, fineness, np.array([instrument.horizon()]))
        simulation = Simulation(paths, self.seed, self.threads)
        results = experiment.results(simulation.estimate(experiment.sampler))
        bias = clear = 0.0
        if experiment.bias_sampler is not None:
            fewer = attrs.evolve(simulation, paths=max(paths // 16, min(paths, 8192)), stream=1)
            change = fewer.estimate(experiment.bias_sampler)
            # At weak order one, halving the step removes half of the bias.
            bias = 2 * (abs(change.means[0]) + change.standard_error)
            clear = 2 * max(abs(change.means[0]) - 3 * change.standard_error, 0.0)
        details = {"paths": paths, "time_step_bias": bias}
        return amended(
            results, error_estimate=results.error_estimate + bias, details=details
        ), clear

    def _default_probability(self, debt: Instrument, times: Array) -> Array:
        simulation = Simulation(self.paths or DEFAULT_PATHS, self.seed, self.threads)
        order = np.argsort(times)
        found = [
            probabilities(
                simulation.estimate(self._experiment(debt, self._fineness, group).sampler), group
            )
            for group in np.array_split(times[order], -(-len(times) // 64))
        ]
        return np.maximum.accumulate(np.concatenate(found))[np.argsort(order)]
