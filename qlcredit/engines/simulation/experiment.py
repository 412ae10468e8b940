"""What a model hands to the Monte Carlo engine."""

from collections.abc import Callable
from types import NoneType
from typing import Any

import attrs

from qlcredit.core.results import Results
from qlcredit.core.scope import Scope
from qlcredit.core.types import Array
from qlcredit.engines.simulation.estimator import Estimate, Sampler


@attrs.frozen(eq=False)
class Experiment:
    """Paths to draw, and how to read them.

    Attributes:
        sampler: Its last outputs are default probabilities, one for each horizon asked for.
        results: Turns the estimate into results whose error has no time-step bias in it yet.
        bias_sampler: What halving the step changes, or ``None`` if the steps are exact.
        order: The lowest order at which the bias may fall.
        margin: A factor on the measured bias, for steps that reach their order late.
        known_bias: A bound on a bias that is not measured, as a share of the sample's exposure.
    """

    sampler: Sampler
    results: Callable[[Estimate], Results] = lambda estimate: Results(
        estimate.means[0], 3 * estimate.standard_error, standard_error=estimate.standard_error
    )
    bias_sampler: Sampler | None = None
    order: float = 1.0
    margin: float = 1.0
    known_bias: float = 0.0


@attrs.frozen
class SimulatedModel:
    """A kind of pair that ``MonteCarloEngine`` simulates.

    Attributes:
        experiment: From the process, the instrument, a scheme or ``None``, a factor on the number
            of steps, and the horizons of the default probabilities.
        scheme: The class of discretization that steps it, if any does.
        refusal: Why a pair within the scope cannot be simulated after all.
    """

    scope: Scope
    experiment: Callable[[Any, Any, Any, float, Array], Experiment]
    scheme: type = NoneType
    refusal: Callable[[Any, Any], str | None] = lambda process, instrument: None


SIMULATED_MODELS: list[SimulatedModel] = []
"""Each model's own file adds to it."""


def probabilities(estimate: Estimate, horizons: Array) -> Array:
    return estimate.means[len(estimate.means) - len(horizons) :].clip(0, 1)
