"""QuantLib yield curves, read into plain numbers and watched for changes."""

import itertools
import math
import weakref
from typing import Any

import attrs
import numpy as np
import QuantLib as ql

from qlcredit.core import live
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array, QuantLibObject
from qlcredit.core.validators import by_value
from qlcredit.market.dates import DAYS_A_YEAR, today

_SETTLEMENT_DAYS = 10
_SNAPSHOT_YEARS = 32.0
PERPETUAL_YEARS = 100.0
"""How far a curve is read for a contract with no maturity."""


@attrs.frozen(repr=False, cache_hash=True)
class SampledCurve:
    """Log discount factors at every half day from the evaluation date.

    Curve nodes fall on whole days, so a parabola through each day's three samples is exact for
    linear zero rates, linear forward rates and log-linear discount factors.
    """

    log_discounts: Array = attrs.field(eq=by_value)

    def __repr__(self) -> str:
        return f"SampledCurve({len(self.log_discounts) // 2} days)"


def is_curve(value: object) -> bool:
    return isinstance(value, ql.YieldTermStructure | ql.YieldTermStructureHandle | SampledCurve)


def sample_curve(curve: Any, horizon: float) -> SampledCurve:
    """Read a curve from the evaluation date to ``horizon`` years (if infinite, as far as it goes).

    A curve anchored before the evaluation date gives its forward discount factors from that
    date. One anchored a few settlement days after it is extended back at its first forward rate.
    """
    reach = _days_covered(curve)
    if math.isinf(horizon):
        horizon = min(PERPETUAL_YEARS, reach / DAYS_A_YEAR)
    days = max(1, math.ceil(horizon * DAYS_A_YEAR - 1e-9))
    if days > reach:
        raise InvalidInputError(
            f"rate is a curve that ends {reach / DAYS_A_YEAR:.4g} years after the evaluation date"
            f" ({today()}), but {horizon:.4g} years are needed: extend it, call its"
            " enableExtrapolation(), or check the evaluation date"
        )
    return (
        SampledCurve(curve.log_discounts[: 2 * days + 1])
        if isinstance(curve, SampledCurve)
        else _read(curve, days)
    )


def first_rate(curve: Any) -> float | None:
    """The rate over the curve's first day, if it can be read yet."""
    if isinstance(curve, SampledCurve):
        return float(-curve.log_discounts[2] * DAYS_A_YEAR)
    try:
        return -math.log(curve.discount(1 / DAYS_A_YEAR)) * DAYS_A_YEAR
    except (RuntimeError, ValueError):
        return None


def curve_years(curve: Any) -> float:
    """How far beyond the evaluation date a curve can be read."""
    return _days_covered(curve) / DAYS_A_YEAR


def _days_covered(curve: Any) -> int:
    if isinstance(curve, SampledCurve):
        return len(curve.log_discounts) // 2
    try:
        last = ql.Date.maxDate() if curve.allowsExtrapolation() else curve.maxDate()
    except RuntimeError as error:
        raise InvalidInputError(f"rate is an empty handle or a broken curve: {error}") from None
    return int(last - today())


def _read(curve: QuantLibObject, days: int) -> SampledCurve:
    """Equal requests get the very same object, which a book then sends, and stacks, once."""
    watch = _watch(curve)
    if watch.read_at != (watch.version, today()) or len(watch.samples) <= 2 * days:
        try:
            watch.samples = _log_discounts(curve, days)
        except RuntimeError as error:
            raise InvalidInputError(f"rate is a curve that QuantLib cannot read: {error}") from None
        if watch.read_at != (watch.version, today()):
            watch.read_at, watch.parts = (watch.version, today()), {}
    if days not in watch.parts:
        watch.parts[days] = SampledCurve(watch.samples[: 2 * days + 1])
    return watch.parts[days]


def _log_discounts(curve: QuantLibObject, days: int) -> Array:
    start, anchor, counter = today(), curve.referenceDate(), curve.dayCounter()
    if anchor - start > _SETTLEMENT_DAYS:
        raise InvalidInputError(
            f"rate is a curve that starts on {anchor}, after the evaluation date, {start}:"
            " set QuantLib.Settings.instance().evaluationDate"
        )
    if counter == ql.Actual365Fixed():
        daily = (np.arange(days + 1) + (start - anchor)) / DAYS_A_YEAR
    else:
        daily = np.array([counter.yearFraction(anchor, start + day) for day in range(days + 1)])
    times = np.interp(np.arange(2 * days + 1) / 2, np.arange(days + 1), daily)
    discounts = np.array([curve.discount(time) for time in np.maximum(times, 0).tolist()])
    if not (np.isfinite(discounts) & (discounts > 0)).all():
        raise InvalidInputError("rate is a curve with a discount factor that is not positive")
    logs = np.log(discounts) - (first_rate(curve) or 0.0) * np.minimum(times, 0)
    samples: Array = logs - logs[0]
    samples.flags.writeable = False
    return samples


_VERSIONS = itertools.count()


class _Watch:
    """Counts a curve's notifications and keeps its last samples."""

    def __init__(self, curve: QuantLibObject) -> None:
        # The callback holds a list and not the watch, which it would keep alive for ever.
        version = self._version = [next(_VERSIONS)]
        self._observer = ql.Observer(lambda: version.__setitem__(0, next(_VERSIONS)))
        self._observer.registerWith(curve)
        self.read_at: object = None
        self.samples: Array = np.empty(0)
        self.parts: dict[int, SampledCurve] = {}

    @property
    def version(self) -> int:
        return self._version[0]


_WATCHES: dict[int, _Watch] = {}


def _watch(curve: QuantLibObject) -> _Watch:
    if id(curve) not in _WATCHES:
        _WATCHES[id(curve)] = _Watch(curve)
        weakref.finalize(curve, _WATCHES.pop, id(curve), None)
    return _WATCHES[id(curve)]


@live.stamp.register(ql.YieldTermStructure)
@live.stamp.register(ql.YieldTermStructureHandle)
def _(curve: QuantLibObject, depth: int) -> object:
    return _watch(curve).version


@live.snapshot.register(ql.YieldTermStructure)
@live.snapshot.register(ql.YieldTermStructureHandle)
def _(curve: QuantLibObject, horizon: float) -> SampledCurve:
    # Read well past the horizon: an engine may solve that far, to serve later maturities too.
    wanted = min(max(_SNAPSHOT_YEARS, 1.5 * horizon), max(PERPETUAL_YEARS, horizon))
    return sample_curve(curve, horizon if math.isinf(horizon) else min(wanted, curve_years(curve)))
