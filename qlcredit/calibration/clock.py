"""The time that passes between prices. Variance accrues when the market is open."""

import numpy as np

from qlcredit.core.types import Array, QuantLibObject
from qlcredit.core.validators import one_of
from qlcredit.market.dates import calendar_years
from qlcredit.market.holidays import exchange_holidays, holidays, is_calendar
from qlcredit.market.tenors import ONE_DAY

TRADING_DAYS = 252
_LONGEST_DAILY_GAP = 3  # days, as the median: more is weekly or monthly data
_OPEN_SHARE = 0.25  # a weekday is a trading day if it has this share of the busiest one's rows
_INTRADAY = 1.5  # prices for each firm and day, on average, above which they are no daily closes
_SATURDAY = 5
_THURSDAY = 3  # 1 January 1970, counting from Monday


def daily_closes(times: Array, prices: Array) -> tuple[Array | slice, Array]:
    """The last row of each day, and each firm's last price that day, unless the data is intraday.

    Firms of several exchanges close at different hours, and a live price may follow the closes.
    """
    if times.dtype.kind != "M":
        return slice(None), prices
    days = times.astype("M8[D]")
    firsts = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
    if len(firsts) == len(days):
        return slice(None), prices
    is_priced = ~np.isnan(prices)
    rows = np.where(is_priced, np.arange(len(days))[:, None], -1)
    latest = np.maximum.reduceat(rows, firsts, axis=0)
    if is_priced.sum() > _INTRADAY * (latest >= 0).sum():
        return slice(None), prices
    closes = np.where(latest >= 0, np.take_along_axis(prices, latest, axis=0), np.nan)
    return np.append(firsts[1:], len(days)) - 1, closes


def clocks_by_firm(times: Array, prices: Array, clock: str | QuantLibObject | None) -> Array:
    """Readings as (dates, firms), in one column unless the firms' weekends differ."""
    shared = elapsed_years(times, clock)[:, None]
    if times.dtype.kind != "M" or prices.shape[1] == 1:
        return shared
    weekdays = _weekday(times.astype("M8[D]"))
    if (weekdays < _SATURDAY).all():
        return shared
    is_priced = ~np.isnan(prices)
    counts = np.array([is_priced[weekdays == day].sum(axis=0) for day in range(7)])
    is_open = counts > _OPEN_SHARE * counts.max(axis=0)
    weeks = np.unique(is_open, axis=1, return_inverse=True)[1].ravel()
    readings = np.repeat(shared, prices.shape[1], axis=1)
    for week in np.unique(weeks):
        rows = np.flatnonzero(is_priced[:, weeks == week].any(axis=1))
        if len(rows) > 1:
            readings[np.ix_(rows, weeks == week)] = elapsed_years(times[rows], clock)[:, None]
    return readings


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
    if gaps.min() == 0:
        return calendar_years(times) if clock is None else _intraday(days, clock)
    open_weekdays = _open_weekdays(days)
    is_daily = np.median(gaps) <= _LONGEST_DAILY_GAP
    skips_weekends = is_daily and not open_weekdays.all() and gaps.max() > 1
    if clock is None and not (skips_weekends or _all_weekdays(days, gaps)):
        return calendar_years(times)
    span = np.arange(days[0], days[-1] + ONE_DAY, ONE_DAY)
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


def _intraday(days: Array, clock: str | QuantLibObject) -> Array:
    """Each trading day is shared equally among its rows."""
    distinct, firsts, day, counts = np.unique(
        days, return_index=True, return_inverse=True, return_counts=True
    )
    closes = elapsed_years(distinct, clock) if len(distinct) > 1 else np.zeros(1)
    rows_left = (firsts + counts - 1)[day] - np.arange(len(days))
    return np.asarray(closes[day] - rows_left / counts[day] / TRADING_DAYS)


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
