"""What the engines for contracts with events share: the model to solve, and the results."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from qlcredit.core.results import Deferred, Results
from qlcredit.core.scope import Scope
from qlcredit.core.types import Array
from qlcredit.engines.base import Engine
from qlcredit.engines.hazard.engine import HazardRateEngine
from qlcredit.engines.jdcev.spectral import SpectralEngine
from qlcredit.instruments.claim import OWN_CLAIM
from qlcredit.instruments.credit import Survival
from qlcredit.instruments.hybrid import EARLY_EXERCISE, STOCK, HybridInstrument
from qlcredit.numerics.profile import Profile
from qlcredit.processes.hazard import HazardRateProcess, hazard_profile
from qlcredit.processes.jdcev import JDCEVDynamics, JDCEVProcess
from qlcredit.processes.short_rate import gaussian_rates

Issuer = JDCEVProcess | HazardRateProcess
WITH_EVENTS = Scope(
    "grid",
    (JDCEVProcess, HazardRateProcess),
    (HybridInstrument,),
    {OWN_CLAIM, EARLY_EXERCISE, STOCK},
)


class Solution(Protocol):
    """Today's value of a leg with events, and its derivatives by the spot."""

    @property
    def value(self) -> float: ...
    @property
    def error(self) -> float: ...
    @property
    def level(self) -> int: ...
    @property
    def delta(self) -> float: ...
    @property
    def gamma(self) -> float: ...


def stock_refusal(process: Issuer, instrument: HybridInstrument) -> str | None:
    if isinstance(process, HazardRateProcess) and STOCK in instrument._features(process):
        return "a HazardRateProcess has no stock: it needs a JDCEVProcess"
    return None


def dynamics_for(process: Issuer, instrument: HybridInstrument) -> JDCEVDynamics:
    """A hazard curve is a JDCEV model whose stock stands still."""
    horizon = float(instrument.horizon())
    if isinstance(process, JDCEVProcess):
        return JDCEVDynamics.of(process, horizon, STOCK in instrument._features(process))
    hazard, rates = hazard_profile(process.hazard, horizon), gaussian_rates(process.rate, horizon)
    return JDCEVDynamics(horizon, Profile(0.0), hazard, 0.0, 1.0, *rates, correlation=0.0)


def issuer_default_probability(process: Issuer, times: Array) -> Array:
    stand_in = Survival(max(float(np.max(times)), 1e-9))
    return np.asarray(_straight_engine(process).default_probability(stand_in, times))


def hybrid_results(
    process: Issuer,
    instrument: HybridInstrument,
    solution: Solution,
    details: Mapping[str, object],
) -> Results:
    """Figures that take further solves are deferred, on the market as it stands."""
    years, straight = float(instrument.horizon()), instrument._straight()
    frozen = process.snapshot(years)
    straight = straight and straight.snapshot()

    def straight_value() -> float:
        assert straight is not None
        return float(_straight_engine(frozen).calculate(straight).value)

    def by_maturity() -> float:
        return float(issuer_default_probability(frozen, np.array([years]))[0])

    by_spot = {"delta": solution.delta, "gamma": solution.gamma} if hasattr(process, "spot") else {}
    solved = Results(
        value=solution.value,
        error_estimate=solution.error,
        default_probability=Deferred(by_maturity),
        details={**by_spot, "refinement_level": solution.level, **details},
    )
    return instrument._results(frozen, solved, straight_value)


def _straight_engine(process: Issuer) -> Engine:
    if isinstance(process, JDCEVProcess):
        return SpectralEngine(process)
    return HazardRateEngine(process)
