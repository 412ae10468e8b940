"""Bonds and swaps under any model that has a survival curve independent of the rate."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from qlcredit.core.results import Deferred, Results
from qlcredit.core.types import Array, Numbers
from qlcredit.engines.risky_curves import RiskyCurves
from qlcredit.instruments.credit import CreditInstrument, CreditLeg
from qlcredit.numerics.profile import Profile
from qlcredit.numerics.quadrature import edges_between, subdivide
from qlcredit.numerics.refinement import refine

# Panels, as shares of the life. They halve towards today, where a firm near its barrier defaults.
_PANEL_SHARES = np.append(0.5 ** np.arange(4, 40), np.linspace(0, 1, 17))
_LEVELS = 9


def price_on_survival(
    instrument: CreditInstrument,
    legs: Sequence[CreditLeg],
    defaulted: Callable[[Array], Numbers],
    rate: Profile,
    tolerance: float,
    kinks: Sequence[float] | Array = (),
) -> Results:
    """Integrate the legs against the probability of having ``defaulted`` by each time.

    That curve must be good to a half of ``tolerance``, and smooth between its ``kinks``.
    """
    years = float(instrument.horizon())
    edges = edges_between(0, years, np.asarray(kinks), years * _PANEL_SHARES)

    def alive(time: Numbers) -> Numbers:
        return rate.decay(time) * (1 - defaulted(np.asarray(time)))

    # A firm that has defaulted already pays at once. What is due today is paid whatever happens.
    paid_at_once = np.array([leg.at_default(0.0) + leg.amounts @ (leg.times == 0) for leg in legs])
    already = defaulted(np.zeros(1)) * paid_at_once

    def solve(level: int) -> Array:
        knots = np.append(subdivide(edges, 2**level), rate.knots)
        curves = RiskyCurves(alive, lambda time: rate(time) * alive(time), knots, years)
        return np.asarray([curves.value(leg) for leg in legs] + already)

    scale = instrument.face_amount() or sum(np.abs(leg.amounts).sum() for leg in legs)
    floor = tolerance * float(scale) / 2
    best = refine(solve, lambda _, error: bool(error.sum() <= floor), range(_LEVELS))
    return credit_results(
        instrument,
        legs,
        best.value,
        rate,
        error_estimate=best.error.sum() + floor,
        default_probability=np.ravel(defaulted(np.array([years])))[0],
    )


def credit_results(
    instrument: CreditInstrument,
    legs: Sequence[CreditLeg],
    values: Array,
    forward_rate: Profile,
    error_estimate: Numbers | Deferred,
    default_probability: Numbers | Deferred,
    standard_error: float | None = None,
    details: Mapping[str, object] | None = None,
) -> Results:
    """The results of a contract whose legs have these values, apart from their certain payments."""
    values = values + [leg.sure_value(forward_rate.decay) for leg in legs]
    figures = instrument.figures(legs, values, forward_rate.decay)
    return Results(
        value=values.sum(),
        error_estimate=error_estimate,
        default_probability=default_probability,
        credit_spread=figures.pop("credit_spread", None),
        standard_error=standard_error,
        details={**figures, **(details or {})},
    )
