"""The Monte Carlo experiment for a claim on a firm's value."""

import numpy as np

from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.results import Results
from qlcredit.core.types import Array
from qlcredit.discretizations.path_scheme import LogEuler, PathScheme
from qlcredit.engines.firm_claims import (
    at_least_zero,
    claim_refusal,
    figures_of,
    has_defaulted,
    resolve,
    side_claims,
    value_in_default,
)
from qlcredit.engines.simulation.estimator import Estimate, Sample
from qlcredit.engines.simulation.experiment import Experiment, probabilities, sampled_results
from qlcredit.engines.simulation.firm_paths import FirmBiasSampler, FirmSampler, has_exact_steps
from qlcredit.instruments.claim import Claim, FirmInstrument
from qlcredit.instruments.credit_default_swap import reference_of
from qlcredit.instruments.debt import promise_of
from qlcredit.instruments.equity import debt_of
from qlcredit.instruments.shapes import shape_of
from qlcredit.processes.firm import FirmDynamics, FirmProcess


def firm_refusal(process: Process, instrument: Instrument) -> str | None:
    reason, debt = claim_refusal(process, instrument), debt_of(reference_of(instrument))
    if reason is None and debt and not shape_of(debt) and len(promise_of(debt).payments()) > 1:
        return "it needs a debt on which shareholders do not choose when to default"
    return reason


def resolve_claims(
    process: FirmProcess, instrument: FirmInstrument
) -> tuple[FirmDynamics, list[Claim]]:
    """The instrument's claim, and after it those that its figures need."""
    firm, claim = resolve(process, instrument)
    return firm, [claim, *side_claims(instrument, firm)]


def firm_experiment(
    process: FirmProcess,
    instrument: FirmInstrument,
    scheme: PathScheme | None,
    fineness: float,
    horizons: Array,
) -> Experiment:
    """With no ``scheme``, steps are lognormal, and as long as they can be while exact."""
    firm, claims = resolve_claims(process, instrument)
    claim, held = claims[0], firm.asset_value * np.array([c.assets for c in claims])

    def results(estimate: Estimate) -> Results:
        values, error = estimate.means[: len(claims)] + held, estimate.standard_error
        return sampled_results(
            at_least_zero(instrument, values[0], 3 * error),
            error,
            default_probability=probabilities(estimate, horizons)[-1],
            **figures_of(instrument, firm, values),
        )

    if has_defaulted(claim, firm):
        values = [value_in_default(c, firm) - c.assets * firm.asset_value for c in claims]
        return Experiment(_Certain(np.append(values, np.ones(len(horizons)))), results)
    exact = has_exact_steps(firm, claim, scheme or LogEuler())
    if scheme is not None:
        rate = scheme.steps_per_year * fineness
    else:
        rate = 0.0 if exact else max(32, 16 / claim.maturity) * fineness
    sampler = FirmSampler(
        firm, claims, scheme or LogEuler(), rate, instrument.face_amount(), horizons
    )
    # Euler steps are first order only in the limit. Lognormal steps do better than that.
    margin = 1.0 if scheme is None or isinstance(scheme, LogEuler) else 2.0
    return Experiment(sampler, results, None if exact else FirmBiasSampler(sampler), margin=margin)


class _Certain:
    """A firm that has defaulted already: every path is the same."""

    def __init__(self, outputs: Array) -> None:
        self._outputs, self.bytes_per_path = outputs, 24.0 * len(outputs)

    def sample(self, random: np.random.Generator, pairs: int) -> Sample:
        return Sample(np.repeat(self._outputs[:, None], 2 * pairs, axis=1), np.empty((0, pairs)))
