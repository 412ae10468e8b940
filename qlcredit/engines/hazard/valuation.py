"""What the hazard engine's paths share."""

import numpy as np

from qlcredit.numerics.profile import Profile

RESOLVED = 1e-11
"""Of the amounts: curves and functions of time are resolved to better than this."""


def peak_of(hazard: Profile) -> float:
    """About the highest hazard, which sets how fine the quadrature must be."""
    if hazard.constant is not None:
        return hazard.constant
    return float(np.max(hazard((hazard.knots[1:] + hazard.knots[:-1]) / 2)))
