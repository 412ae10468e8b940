"""QuantLib schedules that several tests share."""

import QuantLib as ql


def schedule(
    start,
    end,
    months=6,
    rule=ql.DateGeneration.Backward,
    roll=ql.ModifiedFollowing,
    month_end=False,
):
    return ql.Schedule(
        start, end, ql.Period(months, ql.Months), ql.TARGET(), roll, roll, rule, month_end
    )


SCHEDULES = {
    "short first stub": schedule(ql.Date(3, 12, 2024), ql.Date(20, 3, 2031)),
    "short last stub": schedule(
        ql.Date(7, 2, 2021), ql.Date(1, 5, 2029), 3, ql.DateGeneration.Forward
    ),
    "on a coupon date": schedule(ql.Date(15, 1, 2020), ql.Date(15, 1, 2030), 12),
    "month ends, unadjusted": schedule(
        ql.Date(29, 2, 2024), ql.Date(31, 8, 2030), roll=ql.Unadjusted, month_end=True
    ),
    "not yet issued": schedule(ql.Date(1, 4, 2025), ql.Date(1, 4, 2028)),
    "one day left": schedule(ql.Date(16, 1, 2024), ql.Date(16, 1, 2025)),
}
