"""Dates to years. Model time is Actual/365 (Fixed) from QuantLib's evaluation date."""

import datetime
from typing import Any

import numpy as np
import QuantLib as ql

from qlcredit.core import live
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array, Maturity, Numbers, QuantLibObject
from qlcredit.core.validators import FINITE, Bounds, at_index, refuse

DAYS_A_YEAR = 365
_ORDINAL_OF_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()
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


def check_maturity(name: str, value: Any) -> Maturity:
    """Years, a date, or a sequence of either."""
    if not holds_dates(value):
        return _YEARS.numbers(name, value)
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
    """The times of a history as years: numbers as they are, dates as years since 1970.

    Dates may also be ISO text, as a CSV reader leaves them.
    """
    if not isinstance(times, str) and np.iterable(times) and np.size(np.asarray(times)):
        raw = np.asarray(times)
        if raw.dtype.kind == "M" or isinstance(raw.flat[0], str):
            return _iso_days(name, raw) / DAYS_A_YEAR
        if holds_dates(times):
            epoch = serial(name, datetime.date(1970, 1, 1))
            return np.asarray((serials(name, times) - epoch) / DAYS_A_YEAR)
    return FINITE.series(name, times)


def _iso_days(name: str, raw: Array) -> Array:
    try:
        days = raw.astype("datetime64[D]")
    except ValueError as error:
        raise InvalidInputError(f"{name} must be years or dates (ISO text): {error}") from None
    if np.isnat(days).any():
        index, where = at_index(np.isnat(days))
        refuse(name, str(raw[index]), "years or dates", where)
    return days.astype(float)


live.CLOCKS.append(lambda: today().serialNumber())


@live.stamp.register(ql.Date)
def _(date: QuantLibObject, depth: int) -> object:
    return date.serialNumber()


@live.snapshot.register(ql.Date)
@live.snapshot.register(datetime.date)
@live.snapshot.register(np.datetime64)
@live.snapshot.register(tuple)
def _(value: Any, horizon: float) -> Any:
    return years_from_today("date", value)
