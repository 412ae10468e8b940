"""The Monte Carlo experiment for a claim on a firm's value."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from qlcredit.core.results import Derived, Results
from qlcredit.core.scope import Scope
from qlcredit.core.types import Array
from qlcredit.discretizations.path_scheme import LogEuler, PathScheme
from qlcredit.engines.claims import (
    GIVEN_TRIGGERS,
    at_risk_until,
    claim_results,
    events_refusal,
    has_defaulted,
    held_value,
    recovered_today,
    resolve,
)
from qlcredit.engines.simulation.estimator import Estimate, Sample
from qlcredit.engines.simulation.experiment import (
    SIMULATED_MODELS,
    Experiment,
    SimulatedModel,
    probabilities,
)
from qlcredit.engines.simulation.firm_paths import FirmBiasSampler, FirmSampler, has_exact_steps
from qlcredit.instruments.claim import Claim, FirmInstrument
from qlcredit.processes.delay import DELAY
from qlcredit.processes.firm import FirmDynamics, FirmProcess
from qlcredit.processes.jump import JumpProcess

_FEWEST_STEPS = 16


def resolve_claims(
    process: FirmProcess, instrument: FirmInstrument
) -> tuple[FirmDynamics, list[Claim]]:
    """The instrument's claim, and after it those that its figures need."""
    firm, claim = resolve(process, instrument)
    return firm, [claim, *instrument._side_claims(firm).values()]


def claim_experiment(
    process: FirmProcess | JumpProcess,
    instrument: FirmInstrument,
    horizons: Array,
    draw: Callable[[FirmDynamics, Sequence[Claim], Array], Experiment],
) -> Experiment:
    """Read the results from paths whose outputs are the claims, and then the horizons' defaults.

    ``draw`` gives those paths, for a firm that has not defaulted yet. Its results are not used.
    """
    firm, claim = resolve(process, instrument)
    sides = instrument._side_claims(firm)
    claims, horizons = [claim, *sides.values()], np.asarray(at_risk_until(instrument, horizons))
    held = np.array([held_value(part, firm) for part in claims])

    def results(estimate: Estimate) -> Results:
        values = estimate.means[: len(claims)] + held
        later = Derived(lambda: values)
        return claim_results(
            instrument,
            firm,
            claim,
            value=float(values[0]),
            error_estimate=3 * estimate.standard_error + 1e-14 * abs(float(values[0])),
            sides={name: later[place] for place, name in enumerate(sides, 1)},
            default_probability=float(probabilities(estimate, horizons)[-1]),
            details={},
            standard_error=estimate.standard_error,
        )

    if has_defaulted(claim, firm):
        recovered = [recovered_today(part, firm) for part in claims]
        return Experiment(_Certain(np.append(recovered, np.ones(len(horizons)))), results)
    return attrs.evolve(draw(firm, claims, horizons), results=results)


def firm_experiment(
    process: FirmProcess,
    instrument: FirmInstrument,
    scheme: PathScheme | None,
    fineness: float,
    horizons: Array,
) -> Experiment:
    """With no ``scheme``, steps are lognormal, and as long as they can be while exact."""
    stepper, face = scheme or LogEuler(), float(instrument.face_amount() or 0.0) or None

    def draw(firm: FirmDynamics, claims: Sequence[Claim], horizons: Array) -> Experiment:
        exact = has_exact_steps(firm, claims[0], stepper)
        if scheme is not None:
            steps_per_year = scheme.steps_per_year * fineness
        else:
            usual = max(stepper.steps_per_year, _FEWEST_STEPS / claims[0].maturity)
            steps_per_year = 0.0 if exact else usual * fineness
        sampler = FirmSampler(firm, claims, stepper, steps_per_year, face, horizons)
        # Euler steps are first order only in the limit. Lognormal steps do better than that.
        margin = 1.0 if isinstance(stepper, LogEuler) else 2.0
        bias_sampler = None if exact else FirmBiasSampler(sampler)
        return Experiment(sampler, bias_sampler=bias_sampler, margin=margin)

    return claim_experiment(process, instrument, horizons, draw)


class _Certain:
    """A firm that has defaulted already: every path is the same."""

    def __init__(self, outputs: Array) -> None:
        self._outputs, self.bytes_per_path = outputs, 24.0 * len(outputs)

    def sample(self, random: np.random.Generator, pairs: int) -> Sample:
        return Sample(np.repeat(self._outputs[:, None], 2 * pairs, axis=1), np.empty((0, pairs)))


_SCOPE = Scope("simulation", (FirmProcess,), (FirmInstrument,), GIVEN_TRIGGERS | {DELAY})
SIMULATED_MODELS.append(SimulatedModel(_SCOPE, firm_experiment, PathScheme, events_refusal))
