"""Lengths of time as people write them: "5Y", a QuantLib period, a timedelta, or years."""

import datetime
import re
from typing import Any

import attrs
import numpy as np
import QuantLib as ql

from qlcredit.core.labels import axes_of, labelled
from qlcredit.core.types import Array, QuantLibObject
from qlcredit.core.validators import NON_NEGATIVE, POSITIVE, reject

DAYS_A_YEAR = 365
_PART = re.compile(
    r"\s*(\d+(?:\.\d+)?)\s*(y(?:ears?|rs?)?|m(?:onths?|os?)?|w(?:eeks?|ks?)?|d(?:ays?)?)", re.I
)
_MONTHS_AND_DAYS = {"y": (12, 0), "m": (1, 0), "w": (0, 7), "d": (0, 1)}
_LETTERS = {ql.Years: "y", ql.Months: "m", ql.Weeks: "w", ql.Days: "d"}
_MONTH_ROUNDING = 0.06  # years given to two decimals, such as 0.08 or 0.33, mean whole months
ONE_DAY, ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


@attrs.frozen
class Span:
    """Whole months, and then whole days."""

    months: int = 0
    days: int = 0

    @property
    def years(self) -> float:
        """The nominal length: "6M" is exactly a half."""
        return self.months / 12 + self.days / DAYS_A_YEAR

    def after(self, date: QuantLibObject) -> QuantLibObject:
        """The QuantLib date this long after another."""
        return date + ql.Period(self.months, ql.Months) + self.days

    def shift(self, days: Array, direction: int = 1) -> Array:
        """An array of ``datetime64`` days, moved. A month's last day stays one."""
        month = days.astype("M8[M]")
        target = month + direction * self.months * ONE_MONTH
        last_day = (target + ONE_MONTH).astype("M8[D]") - ONE_DAY
        same_day = np.minimum(target.astype("M8[D]") + (days - month.astype("M8[D]")), last_day)
        was_last = (days + ONE_DAY).astype("M8[M]") > month
        return np.asarray(np.where(was_last, last_day, same_day) + direction * self.days * ONE_DAY)


def span_or_none(value: object) -> Span | None:
    """The span of a tenor, or ``None`` for anything else."""
    if isinstance(value, Span):
        return value
    if isinstance(value, np.timedelta64):
        value = value.astype("m8[s]").item()
    if isinstance(value, datetime.timedelta):
        return Span(days=value.days)
    if isinstance(value, ql.Period):
        parts = [(value.length(), _LETTERS[value.units()])]
    elif isinstance(value, str) and value.strip() and not _PART.sub("", value).strip():
        parts = [(float(count), unit[0].lower()) for count, unit in _PART.findall(value)]
    else:
        return None
    months = sum(count * _MONTHS_AND_DAYS[unit][0] for count, unit in parts)
    days = sum(count * _MONTHS_AND_DAYS[unit][1] for count, unit in parts)
    return None if months % 1 or days % 1 else Span(int(months), int(days))


def span_of_years(years: float) -> Span:
    """Whole months where the years are that, to two decimals, and days otherwise."""
    months = round(12 * years)
    if months and abs(12 * years - months) < _MONTH_ROUNDING:
        return Span(months=months)
    return Span(days=round(years * DAYS_A_YEAR))


def check_span(name: str, value: object, most_years: float) -> Span:
    """A tenor, or a number of years. A larger number was probably meant as days or months."""
    span = span_or_none(value)
    allowed = f"a tenor such as '90D' or '3M', a timedelta, or years from 0 to {most_years:g}"
    if span is not None:
        return span if span.years >= 0 else reject(name, value, allowed)
    if isinstance(value, str) or NON_NEGATIVE.number(name, value) > most_years:
        reject(name, value, allowed)
    return span_of_years(NON_NEGATIVE.number(name, value))


def nominal_years(value: Any) -> Any:
    """The same value, or values, with each tenor as its nominal years."""
    span = span_or_none(value)
    if span is not None:
        return span.years
    if isinstance(value, str | dict) or not np.iterable(value):
        return value
    if getattr(getattr(value, "dtype", None), "kind", "O") in "fiu":
        return value
    spans = [span_or_none(item) for item in value]
    if not any(spans):
        return value
    items = [item if span is None else span.years for span, item in zip(spans, value, strict=True)]
    return labelled(np.array(items, dtype=object), axes_of(value))


def check_tenors(name: str, value: object) -> Array:
    """A list of tenors or of years, as years."""
    return POSITIVE.series(name, nominal_years(value))
