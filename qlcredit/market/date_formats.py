"""Dates as tables spell them, read a column at a time."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import QuantLib as ql

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array
from qlcredit.core.validators import reject

_ALLOWED = "dates (such as 2023-01-02, 20230102, 02Jan2023 or 2023Q1), or years"
_MONTHS = {
    name: number
    for number, name in enumerate(
        ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"), 1
    )
}
_TIME_OF_DAY = re.compile(
    r"[ T:](\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:z|utc|gmt|[+-]\d\d:?\d*)?$",
    re.I,
)
_QUARTER = re.compile(r"(\d{4})\W?q([1-4])|q([1-4])\W?(\d{4})", re.I)
_YEAR = re.compile(r"(?:fy\s?)?(\d{1,4}(?:\.\d+)?)", re.I)
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([/.-])\s?(\d{1,2})\2\s?(\d{4}|\d\d)")
_MONTH_AND_YEAR = re.compile(r"([a-z]{3})-(\d\d)", re.I)  # as a spreadsheet shows a month
_DOTTED_MONTH = re.compile(r"(19|20)\d\d\.(0[1-9]|1[0-2])")
_CENTURY_PIVOT = 69  # two-digit years from here up are in the 1900s, as in C and in Python
_PACKED_MONTHS = (150_001, 250_012)  # YYYYMM
_PACKED_DAYS = (15_000_101, 25_001_231)  # YYYYMMDD


def moments_or_years(name: str, cells: Sequence[Any] | Array) -> Array:
    """A column of times, as ``datetime64`` if they are dates and as floats if they are years.

    A month or a quarter stands for its last day, and a zoned time for its local clock. A year
    stays a number, whether it comes as 2014, "2014" or a yearly period.
    """
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "M" and not np.isnat(cells).any():
        if np.datetime_data(cells.dtype)[0] in ("Y", "M"):
            following = (cells.astype(int) + 1).astype(cells.dtype)
            cells = following.astype("M8[D]") - np.timedelta64(1, "D")
        return cells.astype("M8[s]")
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu":
        if not (cells >= _PACKED_MONTHS[0]).all():
            return cells.astype(float)
        cells = cells.tolist()
    if len(cells) > 2 and all(isinstance(c, str) and _DOTTED_MONTH.fullmatch(c) for c in cells):
        cells = [cell.replace(".", "-") for cell in cells]
    day_first = _is_day_first(name, cells)
    read = []
    for index, cell in enumerate(cells):
        try:
            read.append(_moment_or_year(cell, day_first))
        except (ValueError, TypeError, KeyError, OverflowError):
            reject(name, cell, _ALLOWED, f" at index {index}")
        if isinstance(read[-1], float) != isinstance(read[0], float):
            reject(name, cell, "all dates or all years", f" at index {index}")
    return np.array(read, dtype=float if read and isinstance(read[0], float) else "M8[s]")


def looks_like_date(cell: object) -> bool:
    """Whether this is a date in any spelling. A bare number of years is not."""
    if isinstance(cell, str) and (
        _DAY_AND_MONTH.match(cell.strip()) or _DOTTED_MONTH.fullmatch(cell)
    ):
        return True
    try:
        is_number = isinstance(_moment_or_year(cell, day_first=False), float)
    except (ValueError, TypeError, KeyError, OverflowError):
        return False
    return not is_number or hasattr(cell, "freqstr")


def _is_day_first(name: str, cells: Sequence[Any] | Array) -> bool:
    """Whether 01/02/2023 is in February. Only a day above 12, or the use of dots, can tell."""
    matches = [_DAY_AND_MONTH.match(cell.strip()) for cell in cells if isinstance(cell, str)]
    pairs = [(int(m[1]), int(m[3]), m[0], m[2]) for m in matches if m]
    day_first = [text for first, _, text, _ in pairs if first > 12]
    month_first = [text for _, second, text, _ in pairs if second > 12]
    if day_first and month_first:
        raise InvalidInputError(
            f"{name} has the day first in {day_first[0]!r} and the month first in"
            f" {month_first[0]!r}: write the dates as year-month-day"
        )
    if day_first or month_first:
        return bool(day_first)
    unsettled = [text for first, second, text, mark in pairs if first != second and mark != "."]
    if unsettled:
        raise InvalidInputError(
            f"{name} has dates such as {unsettled[0]!r}, and none shows whether the day or the"
            " month comes first: write them as year-month-day, or parse them beforehand"
        )
    return True


def _moment_or_year(cell: Any, day_first: bool) -> datetime.datetime | float:
    if isinstance(cell, str):
        return _from_text(cell.strip().lstrip("'"), day_first)
    if cell is None or isinstance(cell, bool) or (not isinstance(cell, ql.Date) and cell != cell):
        raise ValueError("no date")
    if isinstance(cell, np.datetime64):
        cell = cell.astype("M8[s]").item()
    if isinstance(cell, datetime.datetime):
        return datetime.datetime(*cell.timetuple()[:6])
    if isinstance(cell, datetime.date):
        return datetime.datetime(cell.year, cell.month, cell.day)
    if isinstance(cell, ql.Date):
        return datetime.datetime(cell.year(), cell.month(), cell.dayOfMonth())
    if hasattr(cell, "end_time"):  # a pandas Period
        end = cell.end_time
        is_calendar_year = cell.freqstr[0] in "YA" and end.month == 12
        return float(end.year) if is_calendar_year else _moment_or_year(end.date(), day_first)
    return _from_number(float(cell))


def _from_number(number: float) -> datetime.datetime | float:
    if number.is_integer() and _PACKED_DAYS[0] <= number <= _PACKED_DAYS[1]:
        year, rest = divmod(int(number), 10_000)
        return datetime.datetime(year, *divmod(rest, 100))
    if number.is_integer() and _PACKED_MONTHS[0] <= number <= _PACKED_MONTHS[1]:
        return _month_end(*divmod(int(number), 100))
    return number


def _from_text(text: str, day_first: bool) -> datetime.datetime | float:
    clock = _TIME_OF_DAY.search(text)
    if clock:
        hour = int(clock[1])
        if clock[4]:
            hour = hour % 12 + (12 if clock[4].lower() == "pm" else 0)
        day = _day_from_text(text[: clock.start()].strip(" ,"), day_first)
        return day.replace(hour=hour, minute=int(clock[2]), second=int(clock[3] or 0))
    if short := _MONTH_AND_YEAR.fullmatch(text):
        return _month_end(_full_year(short[2]), _MONTHS[short[1].lower()])
    if year := _YEAR.fullmatch(text):
        return float(year[1])
    if re.fullmatch(r"\d{6}(\d\d)?(\.0)?", text):
        return _from_number(float(text))
    if quarter := _QUARTER.fullmatch(text):
        return _month_end(int(quarter[1] or quarter[4]), 3 * int(quarter[2] or quarter[3]))
    return _day_from_text(text, day_first)


def _day_from_text(text: str, day_first: bool) -> datetime.datetime:
    if numeric := _DAY_AND_MONTH.fullmatch(text):
        first, second = int(numeric[1]), int(numeric[3])
        month, day = (second, first) if day_first else (first, second)
        return datetime.datetime(_full_year(numeric[4]), month, day)
    numbers = re.findall(r"\d+", text)
    words = [word.lower() for word in re.findall(r"[A-Za-z]{3,}", text)]
    if words:
        (month,) = (_MONTHS[word[:3]] for word in words if word[:3] in _MONTHS)
        if len(numbers) == 1 and len(numbers[0]) == 4:
            return _month_end(int(numbers[0]), month)
        day_text, year_text = numbers[::-1] if numbers and len(numbers[0]) == 4 else numbers
        return datetime.datetime(_full_year(year_text), month, int(day_text))
    if not re.fullmatch(r"\d{4}([-/.M]\d{1,2}){1,2}|\d{1,2}[-/]\d{4}", text):
        return datetime.datetime.fromisoformat(text).replace(tzinfo=None)
    if len(numbers) == 2:
        month, year = sorted(map(int, numbers))
        return _month_end(year, month)
    return datetime.datetime(int(numbers[0]), int(numbers[1]), int(numbers[2]))


def _full_year(text: str) -> int:
    year = int(text)
    if len(text) == 4:
        return year
    if len(text) != 2:
        raise ValueError("no year")
    return year + (1900 if year >= _CENTURY_PIVOT else 2000)


def _month_end(year: int, month: int) -> datetime.datetime:
    return datetime.datetime(year, month, calendar.monthrange(year, month)[1])
