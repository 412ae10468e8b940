"""The Vasicek model from today's yield curve."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from qlcredit.calibration.fit import Fit, LeastSquares, Range
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array
from qlcredit.core.validators import (
    POSITIVE,
    paired,
    time_order,
)
from qlcredit.market.curves import curve_years, is_curve
from qlcredit.market.dates import years_from_today
from qlcredit.market.tenors import nominal_years
from qlcredit.numerics.special import decayed_time, decayed_time_squared
from qlcredit.processes.time_functions import discount_factor
from qlcredit.processes.vasicek import VasicekProcess

_RANGES = {
    "short_rate": Range(-0.5, 0.99, 0.01),
    "speed": Range(1e-3, 10.0, 0.3),
    "mean": Range(-0.5, 0.99, 0.05),
    "volatility": Range(0.0, 0.1, 0.01),
}
_TENORS = np.array([0.25, 0.5, 1, 2, 3, 4, 5, 7, 10, 15, 20, 30])


def calibrate_vasicek(
    curve: Any, times: Any = None, fixed: Mapping[str, float] | None = None
) -> Fit[VasicekProcess]:
    """Match Vasicek's model to today's zero rates, by least squares.

    A curve says little about the volatility, which shows only in its convexity. Where it is known
    from a history, hold it. To match a curve exactly, use ``HullWhiteProcess``.

    Args:
        curve: A QuantLib curve or handle, or discount factors.
        times: Years, tenors or dates. For a curve they default to the usual tenors up to 30 years.
        fixed: Values to hold, among ``short_rate``, ``speed``, ``mean`` and ``volatility``.

    Returns:
        The fit. Its ``observed`` and ``fitted`` are zero rates, continuously compounded.

    Raises:
        InvalidInputError: If ``curve`` holds rates in place of discount factors, or a time is
            doubled.

    >>> discounts = [0.9680, 0.9335, 0.8243, 0.6597, 0.4157]
    >>> fit = calibrate_vasicek(discounts, [1, 2, 5, 10, 20], fixed={"volatility": 0.01})
    >>> round(fit.process.short_rate, 3), round(fit.process.mean, 3)
    (0.03, 0.047)
    """
    if times is None and hasattr(curve, "iloc"):
        times = curve.index
    if times is None and is_curve(curve):
        end = min(curve_years(curve), 30)
        times = _TENORS[end >= _TENORS] if end >= 5 else end * np.arange(1, 9) / 8
    years = POSITIVE.series("times", years_from_today("times", nominal_years(times)), least=2)
    discounts = (
        discount_factor(curve, years) if is_curve(curve) else POSITIVE.series("curve", curve)
    )
    years, discounts = paired(times=years, curve=discounts)
    order = time_order("times", years)
    years, zeros = years[order], -np.log(discounts[order]) / years[order]
    if np.abs(zeros).max() > 1 or discounts.max() > 10:
        worst = discounts[order][np.argmax(np.abs(zeros))]
        raise InvalidInputError(f"curve must be discount factors, but has {worst:g}")
    search = LeastSquares(_RANGES, fixed)

    def loadings(speed: float) -> Array:
        """Zero rates are linear in the short rate, the mean and the variance."""
        share = decayed_time(speed, years) / years
        return np.column_stack(
            [share, 1 - share, -decayed_time_squared(speed, years) / (2 * years)]
        )

    def residuals(p: dict[str, float]) -> Array:
        return np.asarray(
            loadings(p["speed"]) @ [p["short_rate"], p["mean"], p["volatility"] ** 2] - zeros
        )

    def best_at(log_speed: float) -> tuple[float, dict[str, float]]:
        speed, names = (
            search.fixed.get("speed", math.exp(log_speed)),
            ("short_rate", "mean", "volatility"),
        )
        low, high = np.array(
            [(search.fixed[n],) * 2 if n in search.fixed else _RANGES[n][:2] for n in names]
        ).T ** [1, 1, 2]
        x = scipy.optimize.lsq_linear(
            loadings(speed), zeros, (low, high + 1e-14), "bvls", tol=1e-14
        ).x
        p = {
            "short_rate": x[0],
            "speed": speed,
            "mean": x[1],
            "volatility": math.sqrt(max(x[2], 0)),
        }
        return float(np.sum(residuals(p) ** 2)), p

    scan = np.log(np.geomspace(_RANGES["speed"].low, _RANGES["speed"].high, 61))
    costs = np.array([best_at(x)[0] for x in scan])
    dips = np.flatnonzero(
        (costs <= np.append(costs[1:], np.inf)) & (costs < np.append(np.inf, costs[:-1]))
    )
    brackets = [(scan[max(i - 1, 0)], scan[min(i + 1, 60)]) for i in dips.tolist()]
    found = [
        scipy.optimize.minimize_scalar(lambda x: best_at(x)[0], bounds=b, options={"xatol": 1e-9})
        for b in brackets
    ]
    best = best_at(min(found, key=lambda result: result.fun).x)[1] | search.fixed
    search.evaluations = len(scan) + sum(result.nfev for result in found)
    best = {name: float(best[name]) for name in _RANGES}
    fitted = zeros + residuals(best)
    return Fit(
        VasicekProcess(**best), best, years, zeros, fitted, **search.diagnosis(residuals, best)
    )


fit_vasicek = calibrate_vasicek
