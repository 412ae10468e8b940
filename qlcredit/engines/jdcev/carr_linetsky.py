"""Carr and Linetsky's formula for European options under JDCEV, with deterministic rates.

The stock is ``spot * exp(growth) * X``, where ``growth`` integrates the rate less the dividend
plus the base intensity, and ``X`` is a power of a Bessel process on a deterministic clock. An
option is then a truncated moment of a noncentral chi-square. The usual series for those moments
needs about ``1 / (power * deviation)`` terms, and subtracts two of them for each option. Here
the density is integrated instead (``terminal_law``, ``wings``), once for all strikes of a maturity.

Only the option that is out of the money is integrated. Parity gives the other, by adding positive
amounts. A put pays its strike at maturity in default.
"""

import attrs
import numpy as np

from qlcredit.core.errors import ConvergenceError, UnsupportedError
from qlcredit.core.types import EPSILON, Array, Numbers, plain
from qlcredit.core.validators import POSITIVE, Bounds, common_shape
from qlcredit.engines.jdcev.terminal_law import TerminalLaw
from qlcredit.engines.jdcev.wings import LEAST_LOG_VALUE, time_values
from qlcredit.numerics.quadrature import edges_between, gauss_panels, subdivide
from qlcredit.numerics.special import decayed_time
from qlcredit.processes.jdcev import JDCEVDynamics

_BLOCK = 1024  # options at a time, which bounds the memory if each has a maturity of its own
_CLOCK_POINTS = 8  # exact to rounding on a panel where the variance changes by one e-fold
_MOST_CLOCK_PANELS = 1000  # for one interval: more e-folds than a float holds
# The law is evaluated between these clocks. Below, time values are under 1e-60 of the spot.
_LEAST_CLOCK, _MOST_CLOCK = 1e-120, 1e120
_QUADRATURE_ERROR = 2e-14  # relative: measured against Carr and Linetsky's series in 70 digits
_PROFILE_ERROR = 1e-12  # relative: how well a ``Profile`` holds a function of time


@attrs.frozen(eq=False)
class OptionChain:
    """European options, in the shape that their strikes and maturities broadcast to.

    Attributes:
        call: Today's values of the calls.
        put: Today's values of the puts.
        call_error: A bound on the absolute error of each call.
        put_error: The same for each put.
        default_probability: By each option's maturity.
    """

    call: Numbers
    put: Numbers
    call_error: Numbers
    put_error: Numbers
    default_probability: Numbers


def european_options(model: JDCEVDynamics, strikes: Numbers, maturities: Numbers) -> OptionChain:
    """Calls and puts on the stock of ``JDCEVDynamics.of(process, horizon, with_stock=True)``.

    Args:
        model: Its rates must be deterministic.
        strikes: Positive amounts of money.
        maturities: Years, from 0 to the model's horizon.

    >>> from qlcredit import JDCEVProcess
    >>> process = JDCEVProcess(30, 0.45 * 30**0.6, 0.01, 0.4, -0.6, 0.04, dividend_yield=0.02)
    >>> model = JDCEVDynamics.of(process, 2.0, with_stock=True)
    >>> european_options(model, [10, 30, 60], 2.0).call.round(6)
    array([21.45065 ,  9.322541,  1.454643])
    """
    if model.rate_volatility:
        raise UnsupportedError("Carr and Linetsky's formula needs deterministic rates")
    within_horizon = Bounds(f"from 0 to the horizon of {model.horizon:g}", 0, model.horizon)
    strikes = POSITIVE.numbers("strikes", strikes)
    maturities = within_horizon.numbers("maturities", maturities)
    shape = common_shape(strikes=strikes, maturities=maturities)
    strikes, maturities = (np.broadcast_to(x, shape).ravel() for x in (strikes, maturities))
    figures = np.empty((len(attrs.fields(OptionChain)), len(strikes)))
    by_maturity = np.argsort(maturities, kind="stable")
    with np.errstate(all="ignore"):
        for start in range(0, len(strikes), _BLOCK):
            block = by_maturity[start : start + _BLOCK]
            chain = _chain(model, strikes[block], maturities[block])
            figures[:, block] = attrs.astuple(chain, recurse=False)
    if not np.isfinite(figures).all():
        raise ConvergenceError("an option's value overflows: check the rates and the maturities")
    return OptionChain(*(plain(row.reshape(shape)) for row in figures))


def _chain(model: JDCEVDynamics, strikes: Array, maturities: Array) -> OptionChain:
    times, date = np.unique(maturities, return_inverse=True)
    law, clock = TerminalLaw(model.power, model.sensitivity), _clock(model, times)
    if not clock[-1] <= _MOST_CLOCK:
        raise ConvergenceError("the stock's variance overflows: check the dividend and the rate")
    moves = clock > _LEAST_CLOCK
    clock = np.maximum(clock, _LEAST_CLOCK)
    stock_default = law.default_probability(clock) * moves
    interest = model.mean_rate.integral(maturities)
    hazard = np.maximum(model.intensity.integral(maturities), 0)
    dividends = model.dividend_yield * maturities

    # Today's values of the stock at maturity, and of the strike if the base intensity spares it.
    stock = model.spot * np.exp(-dividends)
    riskless_strike = strikes * np.exp(-interest)
    risky_strike = riskless_strike * np.exp(-hazard)
    log_strike = np.log(strikes / model.spot) - (interest + hazard - dividends)
    unit = np.minimum(stock, risky_strike)
    share, slope = time_values(law, clock, stock_default, date, log_strike)
    time_value = unit * share * moves[date]
    intrinsic = np.maximum(stock, risky_strike) * -np.expm1(-np.abs(log_strike))
    base_default = -np.expm1(-hazard)
    call = time_value + intrinsic * (log_strike < 0)
    put = time_value + intrinsic * (log_strike > 0) + riskless_strike * base_default

    # The errors of the clock and of the log strike are magnified far out of the money.
    profiles = model.volatility, model.intensity, model.mean_rate
    precision = EPSILON if all(x.constant is not None for x in profiles) else _PROFILE_ERROR
    exponents = np.abs(interest) + hazard + np.abs(dividends)
    shift = EPSILON * (1 + np.abs(log_strike)) + 2 * precision * exponents
    clock_error = precision * (8 + 2 * model.power * exponents)
    folds = 1 - np.log(np.maximum(share, np.exp(LEAST_LOG_VALUE)))
    error = time_value * (_QUADRATURE_ERROR + clock_error * folds) + unit * slope * shift
    error += np.maximum(stock, risky_strike) * np.exp(LEAST_LOG_VALUE)
    return OptionChain(
        call=call,
        put=put,
        call_error=error + shift * (call + risky_strike * (log_strike < shift)),
        put_error=error + shift * (put + stock * (log_strike > -shift)),
        default_probability=base_default + (1 - base_default) * stock_default[date],
    )


def _clock(model: JDCEVDynamics, times: Array) -> Array:
    """The integral of ``(volatility * exp(-power * growth)) ** 2`` up to each rising time."""
    volatility, rate, intensity = model.volatility, model.mean_rate, model.intensity
    if None not in (volatility.constant, rate.constant, intensity.constant):
        growth_rate = rate(0.0) + intensity(0.0) - model.dividend_yield
        return np.asarray(volatility(0.0) ** 2 * decayed_time(2 * model.power * growth_rate, times))

    def log_damping(time: Array) -> Array:
        growth = rate.integral(time) + intensity.integral(time) - model.dividend_yield * time
        return np.asarray(-2 * model.power * growth)

    if times[-1] == 0:
        return np.zeros(1)
    edges = edges_between(0, times[-1], times, volatility.knots, rate.knots, intensity.knots)
    folds = np.abs(np.diff(log_damping(edges)))
    edges = subdivide(edges, np.minimum(np.ceil(folds), _MOST_CLOCK_PANELS))
    nodes, weights = gauss_panels(edges, _CLOCK_POINTS)
    variance = volatility(nodes) ** 2 * np.exp(log_damping(nodes))
    clock = np.append(0, np.cumsum((variance * weights).sum(axis=1)))
    return np.asarray(clock[np.searchsorted(edges, times)])
