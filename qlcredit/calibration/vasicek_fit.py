"""The Vasicek model from today's curve, or from a history of short rates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from qlcredit.calibration.fit import Fit, LeastSquares, Range
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array
from qlcredit.core.validators import POSITIVE, RATE, computed_values, same_length, time_order
from qlcredit.market.curves import curve_years, is_curve
from qlcredit.market.dates import observation_years, years_from_today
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
_SPEEDS = 1e-3, 1e3


def fit_vasicek(curve: Any, times: Any = None, fixed: Mapping[str, float] | None = None) -> Fit:
    """Fit zero rates by least squares.

    A curve says little about the volatility, which shows only in its convexity. Where it is known
    from a history, hold it: ``fixed={"volatility": 0.01}``.

    Args:
        curve: A QuantLib curve or handle, or discount factors.
        times: Years or dates. For a curve they default to the usual tenors up to 30 years.
    """
    if times is None and is_curve(curve):
        end = min(curve_years(curve), 30)
        times = _TENORS[end >= _TENORS] if end >= 5 else end * np.arange(1, 9) / 8
    years = POSITIVE.series("times", years_from_today("times", times), least=2)
    discounts = (
        discount_factor(curve, years) if is_curve(curve) else POSITIVE.series("curve", curve)
    )
    same_length(times=years, curve=discounts)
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


def fit_vasicek_history(rates: Any, times: Any) -> Fit:
    """Exact maximum likelihood on short rates seen at any ``times``, in years or as dates.

    The speed and the mean are the real world's, which prices share only if rate risk earns no
    premium. The volatility holds in both. The fitted values are one-step forecasts.
    """
    years, levels = observation_years("times", times), RATE.series("rates", rates, least=4)
    same_length(times=years, rates=levels)
    order = time_order("times", years)
    years, levels = years[order], levels[order]
    lengths, before, after = np.diff(years), levels[:-1], levels[1:]
    if np.ptp(levels) == 0:
        raise InvalidInputError(f"rates must vary, got {levels[0]:g} throughout")

    def profile(speed: float) -> tuple[float, float, float, Array]:
        """Minus the log likelihood, the mean, the variance rate, and the forecasts."""
        pull, spread = -np.expm1(-speed * lengths), decayed_time(2 * speed, lengths)
        moved = after - before * (1 - pull)
        mean = float(np.sum(moved * pull / spread) / np.sum(pull**2 / spread))
        variance = max(float(np.mean((moved - mean * pull) ** 2 / spread)), 1e-300)
        return np.log(variance * spread).sum() / 2, mean, variance, before + pull * (mean - before)

    found = scipy.optimize.minimize_scalar(
        lambda x: profile(math.exp(x))[0], bounds=np.log(_SPEEDS), options={"xatol": 1e-9}
    )
    speed = math.exp(found.x)
    _, mean, variance, forecasts = profile(speed)
    weights = 1 / np.sqrt(variance * decayed_time(2 * speed, lengths))
    slopes = weights * np.array(
        [lengths * np.exp(-speed * lengths) * (mean - before), -np.expm1(-speed * lengths)]
    )
    (first, both), (_, second) = information = slopes @ slopes.T
    determinant = max(first * second - both**2, 1e-15 * first * second, 1e-300)
    deviations = np.sqrt(np.diag(information)[::-1] / determinant)
    volatility = math.sqrt(variance)
    parameters = {
        "short_rate": float(levels[-1]),
        "speed": speed,
        "mean": mean,
        "volatility": volatility,
    }
    errors = {
        "speed": float(deviations[0]),
        "mean": float(deviations[1]),
        "volatility": volatility / math.sqrt(2 * len(lengths)),
    }
    at_bound = not 1.01 * _SPEEDS[0] < speed < 0.99 * _SPEEDS[1]
    limits = {"speed": speed, "mean": _RANGES["mean"].typical}
    with computed_values():
        process = VasicekProcess(**parameters)
    unknown = tuple(name for name, limit in limits.items() if errors[name] > limit)
    return Fit(
        process,
        parameters,
        years[1:],
        after,
        forecasts,
        errors,
        ("speed",) * at_bound,
        unknown,
        found.nfev,
    )
