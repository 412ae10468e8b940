"""The time that passes between prices. Variance accrues when the market is open."""

import numpy as np

from qlcredit.core.types import Array, QuantLibObject
from qlcredit.core.validators import one_of
from qlcredit.market.dates import calendar_years
from qlcredit.market.holidays import exchange_holidays, holidays, is_calendar

TRADING_DAYS = 252
_LONGEST_DAILY_GAP = 3  # days, as the median: more is weekly or monthly data
_OPEN_SHARE = 0.25  # a weekday is a trading day if it has this share of the busiest one's rows
_THURSDAY = 3  # 1 January 1970, counting from Monday


def elapsed_years(times: Array, clock: str | QuantLibObject | None) -> Array:
    """The clock's reading at each of some rising times.

    In trading time each trading day is a 252nd of a year, whether or not it has a row. Without a
    calendar, the holidays are those of the exchange that best explains the absent weekdays.
    Times in years stay as they are.
    """
    if not is_calendar(clock):
        one_of(None, "trading", "calendar")("clock", clock)
    if times.dtype.kind != "M" or (isinstance(clock, str) and clock == "calendar"):
        return calendar_years(times)
    days = times.astype("M8[D]")
    gaps = np.diff(days).astype(int)
    open_weekdays = _open_weekdays(days)
    is_daily = gaps.min() > 0 and np.median(gaps) <= _LONGEST_DAILY_GAP
    skips_weekends = is_daily and not open_weekdays.all() and gaps.max() > 1
    if gaps.min() == 0 or (clock is None and not (skips_weekends or _all_weekdays(days, gaps))):
        return calendar_years(times)
    span = np.arange(days[0], days[-1] + 1)
    first, last = (int(year) + 1970 for year in days[[0, -1]].astype("M8[Y]").astype(int))
    if is_calendar(clock):
        is_open = ~np.isin(span, holidays(clock, first, last))
    else:
        is_open = open_weekdays[_weekday(span)] if skips_weekends else _weekday(span) < 5
        absent = np.setdiff1d(span[is_open], days)
        is_open &= ~np.isin(span, _holidays_among(absent, days, first, last))
    rows = (days - days[0]).astype(int)
    is_open[rows] = True
    return np.asarray((np.cumsum(is_open)[rows] - 1) / TRADING_DAYS)


def _weekday(days: Array) -> Array:
    return np.asarray((days.astype(int) + _THURSDAY) % 7)


def _open_weekdays(days: Array) -> Array:
    counts = np.bincount(_weekday(days), minlength=7)
    return np.asarray(counts > _OPEN_SHARE * counts.max())


def _all_weekdays(days: Array, gaps: Array) -> bool:
    """A few days within one week, which have had no weekend to skip."""
    return bool(gaps.max() == 1 and (_weekday(days) < 5).all())


def _holidays_among(absent: Array, present: Array, first: int, last: int) -> Array:
    """The absent days that an exchange was shut on, if it was open on nearly all the others."""
    best = absent[:0]
    for closed in exchange_holidays(first, last) if len(absent) else ():
        explained = absent[np.isin(absent, closed)]
        contradicted = int(np.isin(present, closed).sum())
        # One in ten allows for the special sessions that a calendar does not know.
        if len(explained) > len(best) and 10 * contradicted <= len(explained):
            best = explained
        if len(best) == len(absent):
            break
    return best
