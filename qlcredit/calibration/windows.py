"""The rows that each window of a rolling fit starts and ends on."""

import numpy as np

from qlcredit.core.types import Array
from qlcredit.core.validators import reject, whole
from qlcredit.market.tenors import ONE_DAY, Span, span_or_none

_NAMED_STEPS = {
    **dict.fromkeys(("month", "monthly", "month_end", "m", "me"), 1),
    **dict.fromkeys(("quarter", "quarterly", "quarter_end", "q", "qe"), 3),
    **dict.fromkeys(("year", "yearly", "year_end", "y", "ye"), 12),
}
_HOLIDAY_SLACK = 4  # days: a first window may start this much short, over a long weekend


def window_rows(times: Array, window: object, step: object) -> tuple[Array, Array]:
    """The first and the last row of each window that the table's rising ``times`` cover."""
    length = span_or_none(window)
    ends = _ends(times, step)
    if length is None:
        count = whole(3, len(times))("window", window)
        ends = ends[ends >= count - 1]
        firsts = ends - count + 1
    else:
        firsts, ends = _by_length(times, length, ends)
    if not len(ends):
        reject("window", window, "short enough for one window to end within the table")
    return firsts, ends


def _ends(times: Array, step: object) -> Array:
    spelt = step.strip().lower().replace(" ", "_") if isinstance(step, str) else ""
    span = Span(months=_NAMED_STEPS[spelt]) if spelt in _NAMED_STEPS else span_or_none(step)
    if span is None and not isinstance(step, str):
        return np.arange(len(times) - 1, -1, -whole(1, 10**9)("step", step))[::-1]
    if span is None or span.days or span.months <= 0:
        reject("step", step, "a number of rows, 'month', 'quarter', 'year', or months as in '6M'")
    if times.dtype.kind != "M":
        reject("step", step, "a number of rows, since the equity has no dates")
    days = times.astype("M8[D]")
    periods = days.astype("M8[M]").astype(int) // span.months
    ends = np.flatnonzero(np.diff(periods))
    next_period = np.datetime64(int(periods[-1] + 1) * span.months, "M").astype("M8[D]")
    # The last period is complete if the next row would fall beyond it, a holiday apart.
    usual_gap = np.median(np.busday_count(days[:-1], days[1:]))
    if np.busday_count(days[-1] + ONE_DAY, next_period) <= max(usual_gap, 1):
        ends = np.append(ends, len(times) - 1)
    return ends


def _by_length(times: Array, length: Span, ends: Array) -> tuple[Array, Array]:
    """A window holds the rows from ``length`` before its end."""
    if times.dtype.kind == "M":
        times = times.astype("M8[D]")
        starts = length.shift(times[ends], -1)
        covered = starts + _HOLIDAY_SLACK * ONE_DAY >= times[0]
    else:
        starts = times[ends] - length.years - 1e-9
        covered = starts + 2e-9 >= times[0]
    return np.searchsorted(times, starts[covered]), ends[covered]
