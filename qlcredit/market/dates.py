"""Dates to years. Model time is Actual/365 (Fixed) from QuantLib's evaluation date."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import QuantLib as ql

from qlcredit.core import live
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array, Maturity, Numbers, QuantLibObject
from qlcredit.core.validators import Bounds, at_index, doubt, refuse

DAYS_A_YEAR = 365
_ORDINAL_OF_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()
_CALENDAR_YEARS = Bounds("dates, or years from -9999 to 9999", -9999, 9999)
_YEARS = Bounds("a date, or years above 0 and at most 1e6", 0, 1e6, open_low=True)


def today() -> QuantLibObject:
    """QuantLib's evaluation date."""
    return ql.Settings.instance().evaluationDate


def is_date(value: object) -> bool:
    return isinstance(value, ql.Date | datetime.date | np.datetime64)


def serial(name: str, date: Any, where: str = "") -> int:
    """The day number of a date, as QuantLib counts."""
    day = date.astype("datetime64[D]").item() if isinstance(date, np.datetime64) else date
    if isinstance(day, ql.Date) and day != ql.Date():
        return int(day.serialNumber())
    if isinstance(day, datetime.date) and day == day:  # pandas' missing date is unequal to itself
        return day.toordinal() - _ORDINAL_OF_SERIAL_ZERO
    refuse(name, date, "a date", where)


def quantlib_date(name: str, date: Any) -> QuantLibObject:
    number = serial(name, date)
    if not ql.Date.minDate().serialNumber() <= number <= ql.Date.maxDate().serialNumber():
        refuse(name, date, "a date from 1901 to 2199")
    return ql.Date(number)


def holds_dates(values: Any) -> bool:
    """Whether this is a date, or a sequence that starts with one."""
    if isinstance(values, float | int | str | bytes | dict):
        return False
    try:
        return is_date(values) or is_date(next(iter(values), None))
    except TypeError:
        return False


def serials(name: str, dates: Any) -> Array:
    """The day numbers of a sequence of dates."""
    return np.array([serial(name, date, f" at index {i}") for i, date in enumerate(dates)])


def not_calendar_years(name: str, years: Numbers) -> Numbers:
    least = years if isinstance(years, float) else years.min()
    if 1950 <= least <= 2200:
        doubt(f"{name} is {least:g} years from now. If that is a calendar year, pass a date")
    return years


def check_maturity(name: str, value: Any) -> Maturity:
    """Years, a date, or a sequence of either."""
    if not holds_dates(value):
        return not_calendar_years(name, _YEARS.numbers(name, value))
    if is_date(value):
        serial(name, value)
        return value
    serials(name, value)
    return tuple(value)


def check_single_maturity(name: str, value: Any) -> Maturity:
    """Years or a date."""
    return check_maturity(name, value if is_date(value) else _YEARS.number(name, value))


def years_from_today(name: str, when: Any) -> Numbers:
    """Years to a date or dates; numbers are years already."""
    if not holds_dates(when):
        return when
    days = serial(name, when) if is_date(when) else serials(name, when)
    return (days - today().serialNumber()) / DAYS_A_YEAR


def years_to_maturity(maturity: Maturity) -> Numbers:
    """Years to a maturity, which must not have passed."""
    if isinstance(maturity, np.ndarray):
        return maturity
    years = years_from_today("maturity", maturity)
    if (years <= 0) if isinstance(years, float) else (years <= 0).any():
        index, where = at_index(np.asarray(years) <= 0)
        date = maturity[index[0]] if index else maturity
        raise InvalidInputError(
            f"maturity {date}{where} is not after the evaluation date, {today()}: the contract"
            " has matured. If that date was never set, set"
            " QuantLib.Settings.instance().evaluationDate"
        )
    return years


def observation_years(name: str, times: Any) -> Array:
    """The times of a history as years. Dates count 365 days a year from 2020.0 on 1 January 2020.

    Dates may also be ISO text, as a CSV reader leaves them, or timestamps.
    """
    if isinstance(times, str) or not np.iterable(times):
        return _CALENDAR_YEARS.series(name, times)
    raw = np.array(list(times), dtype=object)
    if len(raw) and isinstance(raw.flat[0], ql.Date):
        days = serials(name, raw) - serial(name, datetime.date(2020, 1, 1))
    elif len(raw) and (is_date(raw.flat[0]) or isinstance(raw.flat[0], str)):
        days = np.array([_days_since_2020(name, item, i) for i, item in enumerate(raw)])
    else:
        return _CALENDAR_YEARS.series(name, times)
    return np.asarray(2020 + days / DAYS_A_YEAR)


def _days_since_2020(name: str, item: Any, index: int) -> float:
    moment = item.astype("datetime64[us]").item() if isinstance(item, np.datetime64) else item
    if isinstance(item, str):
        try:
            moment = datetime.datetime.fromisoformat(item + "-01" * (item.count("-") == 1))
        except ValueError:
            refuse(name, item, "years, dates, or ISO dates as text", f" at index {index}")
    day = serial(name, moment, f" at index {index}") - serial(name, datetime.date(2020, 1, 1))
    hours = sum(
        getattr(moment, unit, 0) / 60**i for i, unit in enumerate(("hour", "minute", "second"))
    )
    return float(day + hours / 24)


live.CLOCKS.append(lambda: today().serialNumber())


@live.stamp.register(ql.Date)
def _(date: QuantLibObject, depth: int) -> object:
    return date.serialNumber()


def in_years(value: Any, name: str, horizon: float) -> Any:
    """A snapshot in which the date in this field has become years from now."""
    when = getattr(value, name)
    changed = (
        live.replaced(value, **{name: years_to_maturity(when)}) if holds_dates(when) else value
    )
    return live.snapshot_attributes(changed, horizon)


@contextmanager
def evaluated_on(day: int) -> Iterator[None]:
    """Make this day number the evaluation date for a while, in a worker that has another."""
    before = today()
    if before.serialNumber() == day:
        yield
        return
    ql.Settings.instance().evaluationDate = ql.Date(day)
    try:
        yield
    finally:
        ql.Settings.instance().evaluationDate = before
