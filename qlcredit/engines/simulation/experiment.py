"""What a model hands to the Monte Carlo engine."""

from collections.abc import Callable

import attrs

from qlcredit.core.results import Results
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
    """

    sampler: Sampler
    results: Callable[[Estimate], Results]
    bias_sampler: Sampler | None = None
    order: float = 1.0
    margin: float = 1.0


def sampled_results(value: float, standard_error: float, **figures: object) -> Results:
    return Results(
        value=value,
        error_estimate=3 * standard_error + 1e-14 * abs(value),
        standard_error=standard_error,
        **figures,  # type: ignore[arg-type]
    )


def probabilities(estimate: Estimate, horizons: Array) -> Array:
    return estimate.means[len(estimate.means) - len(horizons) :].clip(0, 1)
