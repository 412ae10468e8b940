"""Curves handed to QuantLib, by their nodes. Its term structures cannot be subclassed."""

from typing import Any

import numpy as np
import QuantLib as ql

from qlcredit.core.types import Array, QuantLibObject
from qlcredit.core.validators import Bounds, reject
from qlcredit.market.dates import quantlib_date, today

CURVE_YEARS = Bounds("above 0 and at most 200", 0, 200, open_low=True)


def _dates(reference_date: Any, days: Array) -> list[QuantLibObject]:
    start = today() if reference_date is None else quantlib_date("reference_date", reference_date)
    if start.serialNumber() + days[-1] > ql.Date.maxDate().serialNumber():
        reject("years", days[-1] / 365, "short enough for the curve to end by 2199")
    return [ql.Date(number) for number in (start.serialNumber() + days).tolist()]


def discount_curve(reference_date: Any, days: Array, discounts: Array) -> QuantLibObject:
    """A log-linear yield curve through discount factors at whole days, the first being day 0."""
    return ql.DiscountCurve(_dates(reference_date, days), discounts.tolist(), ql.Actual365Fixed())


def survival_curve(days: Array, survival: Array) -> QuantLibObject:
    """A default-probability curve with a constant hazard rate between nodes, from today.

    Hazard rates are used because QuantLib's curve of survival probabilities refuses a zero, and
    a rise by rounding. Certain default becomes a survival probability of 1e-300.
    """
    logs = np.minimum.accumulate(np.log(np.clip(survival, 1e-300, 1)))
    hazards = -np.diff(np.append(0, logs[1:])) / (np.diff(days) / 365) + 0.0
    rates = np.append(hazards[0], hazards).tolist()
    return ql.HazardRateCurve(_dates(None, days), rates, ql.Actual365Fixed())
