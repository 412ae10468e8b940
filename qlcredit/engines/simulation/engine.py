"""The Monte Carlo engine."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from qlcredit.core.discretization import Discretization
from qlcredit.core.engine import register_engine
from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.results import Results, amended
from qlcredit.core.types import Array
from qlcredit.core.validators import checked, instance, optional
from qlcredit.discretizations.jdcev_schemes import BesselSteps
from qlcredit.discretizations.path_scheme import PathScheme
from qlcredit.engines.base import OPTIONAL_TOLERANCE, Engine, tolerance_scale
from qlcredit.engines.jdcev.base import jdcev_refusal
from qlcredit.engines.operating.base import operating_refusal
from qlcredit.engines.simulation.estimator import PATHS, SEED, THREADS, Simulation
from qlcredit.engines.simulation.experiment import Experiment, probabilities
from qlcredit.engines.simulation.firm_experiment import firm_experiment, firm_refusal
from qlcredit.engines.simulation.jdcev_paths import jdcev_experiment
from qlcredit.engines.simulation.operating_paths import operating_experiment
from qlcredit.processes.delay import DelayProcess
from qlcredit.processes.firm import FirmProcess
from qlcredit.processes.jdcev import JDCEVProcess
from qlcredit.processes.operating import BalanceSheetProcess

DEFAULT_PATHS = 100_000
_MOST_FINENESS = 16

# For each kind of process: the schemes that step it, what it cannot price, and its experiment.
_Model = tuple[type, Callable[[Process, Instrument], str | None], Callable[..., Experiment]]
_MODELS: dict[type, _Model] = {
    FirmProcess: (PathScheme, firm_refusal, firm_experiment),
    JDCEVProcess: (BesselSteps, jdcev_refusal, jdcev_experiment),
    BalanceSheetProcess: (type(None), operating_refusal, operating_experiment),
}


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
            estimate is within this share of the face. One far out of reach is not pursued.
        threads: All cores by default.
    """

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

    def refusal(self, instrument: Instrument) -> str | None:
        scheme, refusal, _ = self._model()
        if self.discretization is not None and not isinstance(self.discretization, scheme):
            return f"{type(self.discretization).__name__} does not step this process"
        return refusal(self.process, instrument)

    def pinned(self, instrument: Instrument) -> Self:
        engine = self if self.seed is not None else attrs.evolve(self, seed=0)
        if self.tolerance is None:
            return engine
        _, paths, fineness = engine._search(instrument)
        return attrs.evolve(engine, paths=paths, fineness=fineness, tolerance=None)

    def _experiment(self, instrument: Any, fineness: float, horizons: Array) -> Experiment:
        return self._model()[2](self.process, instrument, self.discretization, fineness, horizons)

    def _repeats(self, instrument: Instrument) -> bool:
        return isinstance(self.process, DelayProcess) and type(self) is MonteCarloEngine

    def _model(self) -> _Model:
        kinds = (kind for kind in _MODELS if isinstance(self.process, kind))
        return _MODELS[next(kinds, FirmProcess)]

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
        results = experiment.results(simulation.estimate(experiment.sampler))
        bias = clear = 0.0
        if experiment.bias_sampler is not None:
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
        simulation = Simulation(self.paths or DEFAULT_PATHS, self.seed, self.threads)
        order = np.argsort(times)
        found = [
            probabilities(
                simulation.estimate(self._experiment(debt, self._fineness, group).sampler), group
            )
            for group in np.array_split(times[order], -(-len(times) // 64))
        ]
        return np.maximum.accumulate(np.concatenate(found))[np.argsort(order)]
