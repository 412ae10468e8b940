"""Where the firm's value can go, and a moving frame in which it hardly drifts.

Two envelopes, ``reach`` standard deviations below and above the firm's median path, bound the
domain. Its lower end is the covenant's barrier if the lower envelope touches that, zero if the
firm can be drained of its assets, and open otherwise.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from qlcredit.core.types import Array, Numbers
from qlcredit.discretizations.grid_scheme import Domain
from qlcredit.instruments.claim import Claim
from qlcredit.numerics.profile import Profile
from qlcredit.processes.firm import FirmDynamics, over_step

# The envelopes' times, as shares of the term. They are even in its square root, as diffusion is,
# with more at the very start for a firm that is next to its barrier.
_FRACTIONS = np.concatenate([[0], np.geomspace(1e-9, 3e-4, 12), (np.arange(1, 41) / 40) ** 2])
_SWEEPS = 12  # of the fixed-point iteration for an envelope; a bound needs few digits
_LAST_SWEEPS = 3  # the widest of these is taken, in case the iteration cycles
_LARGEST_EXPONENT = 300  # a product of two growth factors then stays finite
_DRAINED = 1e-6  # of the starting value: a firm this small counts as having reached zero

_THINNEST = 1e-7  # relative half-width of the domain of a riskless firm, so that cells are distinct
_DEEPEST = math.exp(-40)  # of the centre: smaller values are lost in rounding beside it
_CROWDED_DEVIATIONS = 1.5  # cells crowd within so many of the centre, where most paths end
_WIDEST_CROWD = 3.0  # in the log; a payoff's kink needs cells no coarser, whatever the volatility
_LAYER_WIDTHS = 4  # of the layer along a barrier that the crowded cells span
_THINNEST_LAYER = 1e-12  # in the log; thinner cells would differ by rounding only
_BARRIER_HEADROOM = 1.5  # times the barrier: the least top of a domain that covers a range

_NARROWEST_CROWD_AT_ZERO = 0.5  # in the log, so that cells are left for the way down to zero
_LINEAR_SHARE = 0.25  # of all cash paid out: below this value, cells are even and not geometric
_LEAST_LINEAR = 1e-9  # of the centre: that value's floor, for a firm that pays next to nothing
_LEAST_LINEAR_LOCAL = 1 / 20  # the same, where a local volatility can itself bring the firm to zero


@attrs.frozen(eq=False)
class Layout:
    """The state is ``y = V / exp(log_scale(t))``, on ``domain``.

    The frame follows the barrier if the firm can reach one, and the forward value otherwise.
    """

    domain: Domain
    log_scale: Callable[[Numbers], Numbers]
    driftless: bool = False


@attrs.frozen(eq=False)
class _Envelopes:
    """The firm's value stays between ``lowest`` and ``highest`` at each of ``times``.

    Attributes:
        deviation: The standard deviation of the log value at maturity.
        covers: Whether the firm may set out from anywhere in the first range, at any time.
    """

    times: Array
    lowest: Array
    highest: Array
    deviation: float
    covers: bool


def find_layout(
    firm: FirmDynamics,
    claim: Claim,
    reach: float,
    cover: tuple[float, float] | None = None,
    start: float = 0.0,
    moving: bool = True,
) -> Layout:
    """A domain that the firm leaves only by a move of ``reach`` standard deviations.

    Args:
        cover: A range of values from which the firm may set out, at ``start`` or later. By
            default it sets out from today's value.
        moving: Whether the frame may follow the forward value. It follows a barrier regardless.
    """
    times = start + (claim.maturity - start) * _FRACTIONS
    least, most = cover or (firm.asset_value, firm.asset_value)
    lowest, _ = _envelope(firm, times, least, -reach)
    highest, deviation = _envelope(firm, times, most, reach)
    envelopes = _Envelopes(times, lowest, highest, deviation, covers=cover is not None)

    covenant = claim.covenant
    if covenant is not None and covenant.level > 0:
        touches_barrier = np.any(lowest <= covenant.barrier(times))
        if envelopes.covers or touches_barrier:
            return _above_barrier(firm, envelopes, float(covenant.level), float(covenant.growth))
    if not firm.is_lognormal and lowest.min() <= _DRAINED * least:
        return _above_zero(firm, envelopes, moving)
    return _open_ended(firm, envelopes, moving)


def _above_barrier(
    firm: FirmDynamics, envelopes: _Envelopes, level: float, growth: float
) -> Layout:
    def log_scale(time: Numbers) -> Numbers:
        return growth * time

    free = _free_domain(envelopes, log_scale)
    high, width = free.high, free.width
    maturity, variance = envelopes.times[-1], envelopes.deviation**2
    rise_from_barrier = firm.log_growth(maturity) - log_scale(maturity) - variance / 2
    if envelopes.covers:
        high = max(high, _BARRIER_HEADROOM * level)
    elif rise_from_barrier > 0:
        # Values then change within a thin layer along the barrier.
        layer = variance / (2 * rise_from_barrier)
        width = min(width, _LAYER_WIDTHS * layer)
    centre = max(free.centre, level)
    width = max(width, _THINNEST_LAYER)
    return Layout(Domain(level, high, centre, width, absorbing=True), log_scale)


def _above_zero(firm: FirmDynamics, envelopes: _Envelopes, moving: bool) -> Layout:
    log_scale = _forward_frame(firm, 0.0, moving)
    free = _free_domain(envelopes, log_scale)
    starts, ends = envelopes.times[:-1], envelopes.times[1:]
    cash = np.abs(over_step(firm.cash, starts, ends, envelopes.highest[0])) * (ends - starts)
    cash_in_frame = (cash / np.exp(log_scale(ends))).sum()
    floor = _LEAST_LINEAR if isinstance(firm.variance, Profile) else _LEAST_LINEAR_LOCAL
    smallest = max(_LINEAR_SHARE * cash_in_frame, floor * free.centre)
    smallest = min(smallest, free.centre)
    width = max(free.width, _NARROWEST_CROWD_AT_ZERO)
    domain = Domain(0.0, free.high, free.centre, width, absorbing=True, smallest=smallest)
    return Layout(domain, log_scale)


def _open_ended(firm: FirmDynamics, envelopes: _Envelopes, moving: bool) -> Layout:
    cash_drift = _cash_drift(firm, envelopes) if firm.pays_cash else 0.0
    log_scale = _forward_frame(firm, cash_drift, moving)
    free = _free_domain(envelopes, log_scale)
    domain = attrs.evolve(free, low=max(free.low, _DEEPEST * free.centre))
    return Layout(domain, log_scale, driftless=moving and not firm.pays_cash)


def _forward_frame(
    firm: FirmDynamics, cash_drift: float, moving: bool
) -> Callable[[Numbers], Numbers]:
    """The log scale of a frame that follows the forward value, or else stands still."""
    if not moving:
        return lambda time: 0.0 * time
    return lambda time: firm.log_growth(time) + cash_drift * time


def _cash_drift(firm: FirmDynamics, envelopes: _Envelopes) -> float:
    """What cash payouts add to the yearly growth of the median path's log."""
    times, starting_value = envelopes.times, envelopes.highest[0]
    median, _ = _envelope(firm, times, starting_value, 0.0)
    with_cash = math.log(max(median[-1] / starting_value, _DRAINED))
    forward_growth = firm.log_growth(times[-1]) - firm.log_growth(times[0])
    without_cash = forward_growth - envelopes.deviation**2 / 2
    return float((with_cash - without_cash) / (times[-1] - times[0]))


def _free_domain(envelopes: _Envelopes, log_scale: Callable[[Numbers], Numbers]) -> Domain:
    """The envelopes' range in a frame, before any barrier cuts it."""
    scale = np.exp(log_scale(envelopes.times))
    least, most = envelopes.lowest[0], envelopes.highest[0]
    low = (envelopes.lowest / scale).min()
    high = (envelopes.highest / scale).max()
    if envelopes.covers:
        # A firm that sets out later finds the frame moved.
        low = low * scale[0] / scale.max()
        high = high * scale[0] / scale.min()
    centre = math.sqrt(least * most) / scale[0]
    low = min(low, centre * (1 - _THINNEST))
    high = max(high, centre * (1 + _THINNEST))
    crowd = min(_CROWDED_DEVIATIONS * envelopes.deviation, _WIDEST_CROWD)
    width = crowd + math.log(most / least) / 2 + _THINNEST / 4
    return Domain(low, high, centre, width)


def _envelope(firm: FirmDynamics, times: Array, value: float, reach: float) -> tuple[Array, float]:
    """The path that stays ``reach`` deviations from the median, and the final deviation.

    Where coefficients depend on the firm's value, the path is found by fixed-point iteration.
    """
    path = np.full(len(times), value)
    if isinstance(firm.variance, Profile) and isinstance(firm.cash, Profile):
        return _next_path(firm, times, path, reach)
    paths = []
    for _ in range(_SWEEPS):
        path, deviation = _next_path(firm, times, path, reach)
        paths.append(path)
    widest = np.max if reach > 0 else np.min
    return widest(paths[-_LAST_SWEEPS:], axis=0), deviation


def _next_path(firm: FirmDynamics, times: Array, path: Array, reach: float) -> tuple[Array, float]:
    """The envelope and the final deviation, with the coefficients read along ``path``."""
    starts, ends, value = times[:-1], times[1:], path[0]
    midway = np.maximum(np.sqrt(path[1:] * path[:-1]), _DRAINED * value)
    variance = np.cumsum(over_step(firm.variance, starts, ends, midway) * (ends - starts))
    deviation = np.sqrt(variance)
    if reach > 0:
        # The median sinks faster than the deviation grows, once that is ``reach``: hold the peak.
        capped = np.minimum(deviation, reach)
        shock = reach * capped - capped**2 / 2
    else:
        shock = reach * deviation - variance / 2
    log_growth = firm.log_growth(ends) - firm.log_growth(times[0])
    growth = np.exp(np.clip(log_growth + shock, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    remaining = value
    if firm.pays_cash:
        # Cash paid out forgoes the path's own growth. Cash paid in is deflated by the forward's.
        cash = over_step(firm.cash, starts, ends, midway) * (ends - starts)
        growth_midway = np.sqrt(growth * np.append(1, growth[:-1]))
        deflator = np.where(cash > 0, growth_midway, np.exp(log_growth))
        remaining = np.maximum(value - np.cumsum(cash / deflator), 0)
    return np.append(value, growth * remaining), float(deviation[-1])
