"""The regular period of a schedule that was given as bare dates."""

import itertools

import QuantLib as ql

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import QuantLibObject

_USUAL_MONTHS = (12, 6, 4, 3, 2, 1)
_MOST_ADJUSTMENT = 4  # days by which a weekend and a holiday can move a date


def needs_tenor(schedule: QuantLibObject, day_counter: QuantLibObject) -> bool:
    """Actual/Actual (ISMA) measures a stub against the regular period."""
    return "ISMA" in day_counter.name() and not (schedule.hasTenor() and schedule.hasIsRegular())


def with_tenor(schedule: QuantLibObject) -> QuantLibObject:
    """The same dates, with the period that all of them keep but a first and a last stub."""
    dates = list(schedule.dates())
    periods = list(itertools.pairwise(dates))

    def regular(months: int) -> list[bool]:
        tenor = ql.Period(months, ql.Months)
        return [abs(end - (start + tenor)) <= _MOST_ADJUSTMENT for start, end in periods]

    months = max(_USUAL_MONTHS, key=lambda months: sum(regular(months)))
    is_regular = regular(months)
    if not any(is_regular) or not all(is_regular[1:-1]):
        raise InvalidInputError(
            "schedule has no tenor, and its dates show no regular period, which Actual/Actual"
            " (ISMA) needs: give another day_counter, or build the schedule with a tenor"
        )
    on_month_ends = all(ql.Date.isEndOfMonth(date) for date in dates[1:-1] or dates)
    rules = ql.Unadjusted, ql.Unadjusted, ql.Period(months, ql.Months), ql.DateGeneration.Backward
    return ql.Schedule(dates, schedule.calendar(), *rules, on_month_ends, is_regular)
