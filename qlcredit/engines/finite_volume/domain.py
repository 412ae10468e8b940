"""Where the firm's value can go, and a moving frame in which it hardly drifts."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from qlcredit.core.types import Array, Numbers
from qlcredit.discretizations.grid_scheme import Domain
from qlcredit.instruments.claim import Claim
from qlcredit.numerics.profile import Profile
from qlcredit.processes.firm import FirmDynamics, over_step

_FRACTIONS = np.concatenate([[0], np.geomspace(1e-9, 3e-4, 12), (np.arange(1, 41) / 40) ** 2])
_THINNEST = 1e-7
_DEEPEST = math.exp(-40)


@attrs.frozen(eq=False)
class Layout:
    """The state is ``y = V / exp(log_scale(t))``, on ``domain``.

    The frame follows the barrier if the firm can reach one, and the forward value otherwise.
    """

    domain: Domain
    log_scale: Callable[[Numbers], Numbers]
    driftless: bool = False


def find_layout(
    firm: FirmDynamics,
    claim: Claim,
    reach: float,
    cover: tuple[float, float] | None = None,
    start: float = 0.0,
    moving: bool = True,
) -> Layout:
    """A domain that the firm leaves only by a move of ``reach`` standard deviations.

    With ``cover``, the firm may set out from anywhere in that range, at ``start`` or later.
    """
    times = start + (claim.maturity - start) * _FRACTIONS
    least, most = cover or (firm.asset_value, firm.asset_value)
    lowest, _ = _envelope(firm, times, least, -reach)
    highest, deviation = _envelope(firm, times, most, reach)
    covenant, tilt = claim.covenant, 0.0
    at_barrier = covenant is not None and bool(
        covenant.level > 0 and (cover or np.any(lowest <= covenant.barrier(times)))
    )
    at_zero = not firm.is_lognormal and lowest.min() <= 1e-6 * least
    if firm.pays_cash and not (at_barrier or at_zero):
        central, _ = _envelope(firm, times, most, 0.0)
        free = firm.log_growth(times[-1]) - firm.log_growth(start) - deviation**2 / 2
        tilt = (math.log(max(central[-1] / most, 1e-6)) - free) / (times[-1] - start)

    def log_scale(time: Numbers) -> Numbers:
        if covenant is not None and at_barrier:
            return covenant.growth * time
        return (firm.log_growth(time) + tilt * time) * moving

    scale = np.exp(log_scale(times))
    low, high = (lowest / scale).min(), (highest / scale).max()
    centre = math.sqrt(least * most) / scale[0]
    width = min(1.5 * deviation, 3.0) + math.log(most / least) / 2 + _THINNEST / 4
    if cover:
        low, high = low * scale[0] / scale.max(), high * scale[0] / scale.min()
    low, high = min(low, centre * (1 - _THINNEST)), max(high, centre * (1 + _THINNEST))
    if covenant is not None and at_barrier:
        # Drifting away from the barrier leaves a layer of width variance / (2 drift) along it.
        rise = firm.log_growth(times[-1]) - log_scale(times[-1]) - deviation**2 / 2
        width = min(width, 2 * deviation**2 / rise) if rise > 0 and not cover else width
        high, centre = max(high, 1.5 * covenant.level if cover else 0), max(centre, covenant.level)
        return Layout(Domain(covenant.level, high, centre, max(width, 1e-12), True), log_scale)
    if at_zero:
        paid = np.abs(over_step(firm.cash, times[:-1], times[1:], most)) * np.diff(times)
        smallest = min(max((paid / scale[1:]).sum() / 4, 1e-9 * centre), centre)
        smallest = smallest if isinstance(firm.variance, Profile) else max(smallest, centre / 20)
        return Layout(Domain(0.0, high, centre, max(width, 0.5), True, smallest), log_scale)
    domain = Domain(max(low, _DEEPEST * centre), high, centre, width)
    return Layout(domain, log_scale, driftless=moving and not firm.pays_cash)


def _envelope(firm: FirmDynamics, times: Array, value: float, reach: float) -> tuple[Array, float]:
    """The path that stays ``reach`` deviations from the median, and the final deviation.

    Where coefficients depend on the firm's value, the path is found by fixed-point iteration.
    """
    starts, ends = times[:-1], times[1:]
    growth = firm.log_growth(ends) - firm.log_growth(times[0])
    path = np.full(len(ends), value)
    local = not (isinstance(firm.variance, Profile) and isinstance(firm.cash, Profile))
    widest = path
    for sweep in range(12 if local else 1):
        at = np.maximum(np.sqrt(path * np.append(value, path[:-1])), 1e-6 * value)
        variance = np.cumsum(over_step(firm.variance, starts, ends, at) * (ends - starts))
        spread = np.sqrt(variance)
        shock = reach * np.minimum(spread, reach) - np.minimum(spread, reach) ** 2 / 2
        factor = np.exp(
            np.clip(growth + (shock if reach > 0 else reach * spread - variance / 2), -300, 300)
        )
        path = factor * value
        if firm.pays_cash:
            cash = over_step(firm.cash, starts, ends, at) * (ends - starts)
            during = np.sqrt(factor * np.append(1, factor[:-1]))
            paid = np.cumsum(cash / np.where(cash > 0, during, np.exp(growth)))
            path = np.maximum(factor * (value - paid), 0)
        widest = path if sweep < 10 else (np.maximum if reach > 0 else np.minimum)(widest, path)
    return np.append(value, widest), float(spread[-1])
