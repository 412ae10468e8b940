"""The fair face from one table of default probabilities, where the assets' law is smooth.

With ``P(x)`` the probability that the assets end below ``x``, the loss on a face ``F`` has the mean
``int_0^F P`` and the mean square ``2 int_0^F int P``. One Chebyshev series for ``P`` therefore
gives the debt's value at every face.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtr

from qlcredit.core.types import EPSILON, Array
from qlcredit.numerics.special import normal_density
from qlcredit.processes.operating import TerminalAssets

_TERMS = 20
_ORDERS = np.arange(_TERMS + 2.0)
_SHOCKS = np.arange(-32, 33) / 4
_STEEPEST = 1.5


def smooth_fair_face(
    law: TerminalAssets, price_of_risk: float, forward: float, tolerance: float
) -> float | None:
    """The smallest face at which the debt is worth ``forward`` at maturity.

    It is ``None`` unless the table shows that value to within ``tolerance`` of the face.
    """
    for top in (1.25 * forward, 2.5 * forward):
        table = _loss_series(law, top)
        if table is None:
            return None
        series, series_error = table
        face = target = forward / top
        # Value has one peak, and is concave before it if risk is charged for.
        for _ in range(20):
            if not 0 < face <= 1:
                break
            basis = np.cos(math.acos(2 * face - 1) * _ORDERS)
            probability, mean, square = (series @ basis).tolist()
            if square <= mean * mean:
                return None
            deviation = math.sqrt(square - mean * mean)
            slope = (1 - probability) * (1 - price_of_risk * mean / deviation)
            if slope < 0.01:
                return None
            short = target - face + mean + price_of_risk * deviation
            face += short / slope
            if abs(short) < 1e-13:
                error = series_error * (1 + 3 * abs(price_of_risk) / deviation)
                return face * top if error <= tolerance * slope else None
    return None


def _loss_series(law: TerminalAssets, top: float) -> tuple[Array, float] | None:
    """Series for ``P`` and the loss's two moments on [0, top], in its units, and ``P``'s error."""
    a, b = law.revenue_deviation, law.correlation * law.expenses_deviation
    s = law.expenses_deviation * math.sqrt(1 - law.correlation**2)
    if not (0 < s < 5 and a < 5 and law.expenses > 0 and law.fixed > top):
        return None
    # The trapezoid rule's own check is sound only if no rise of P can fall between two shocks.
    if a + abs(b) > _STEEPEST * s:
        return None
    nodes, weights, to_series = _rules()
    gain = law.revenue * np.exp(a * _SHOCKS - a * a / 2)
    log_cost = b * _SHOCKS + (math.log(law.expenses) - (b * b + s * s) / 2)
    scores = (log_cost - np.log((law.fixed - top * nodes) + gain)) / s
    fine, coarse = weights @ ndtr(scores).T
    series = (to_series @ fine).reshape(3, -1)
    series_error = np.abs(fine - coarse).max() + sum(map(abs, series[0, _TERMS - 3 :].tolist()))
    return series, float(series_error) + 16 * EPSILON


@cache
def _rules() -> tuple[Array, Array, Array]:
    """Faces on [0, 1]; weights on all shocks and on every other; and values to the three series."""
    nodes = chebyshev.chebpts1(_TERMS)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, _TERMS - 1))
    once, twice = (chebyshev.chebint(fit, m, lbnd=-1, scl=0.5) for m in (1, 2))
    blocks = [np.pad(x, ((0, _TERMS + 2 - len(x)), (0, 0))) for x in (fit, once, 2 * twice)]
    weights = normal_density(_SHOCKS) * np.array([np.ones(65), np.arange(65) % 2 == 0])
    return (nodes[:, None] + 1) / 2, weights / weights.sum(axis=1)[:, None], np.vstack(blocks)
