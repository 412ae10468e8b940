"""The uncertainty of revenue and expenses, from their history."""

import math

import attrs
import numpy as np

from qlcredit.calibration.columns import History
from qlcredit.core.errors import FitWarning, warn
from qlcredit.core.types import Array, Table
from qlcredit.core.validators import POSITIVE, computed_values, one_of, refuse
from qlcredit.processes.flows import Flow


@attrs.frozen(eq=False)
class FlowFit:
    """What ``fit_flows`` found.

    Attributes:
        revenue, expenses: Flows that go on at the last row's level.
        standard_errors: Of ``revenue_volatility``, ``expenses_volatility`` and ``correlation``.
        residuals: The two flows' growth, less its mean, scaled to one year: (2, rows - 1).
        unidentified: What the data cannot tell, and what was assumed in its place.
    """

    revenue: Flow
    expenses: Flow
    correlation: float
    standard_errors: dict[str, float]
    residuals: Array
    unidentified: tuple[str, ...]
    converged: bool = True


def fit_flows(history: Table, weight: float = 0.25, basis: str = "period") -> FlowFit:
    """Estimate the flows' volatilities and correlation.

    The columns are ``time``, ``year`` or ``date``, ``revenue`` and ``expenses``. The data show only
    ``weight * volatility / (1 + weight)``, the volatility of a whole flow, so ``weight`` is given.

    Args:
        basis: ``"period"`` for accounts: each row is a flow per year. Its log is taken to be a
            random walk around a trend. The total over many years then has a third of the last
            year's variance, and that is what the model is matched to. ``"cumulative"`` for totals
            since time zero, which is what the model describes.
    """
    rows, weight = History(history, least=4), POSITIVE.number("weight", weight)
    levels = np.array([rows.column(name, POSITIVE) for name in ("revenue", "expenses")])
    cumulative = one_of("period", "cumulative")("basis", basis) == "cumulative"
    if cumulative:
        if not 0 < rows.times[0] <= 5 * np.ptp(rows.times):
            refuse("time", rows.times[0], "years since the totals began, on a cumulative basis")
        levels = levels / rows.times
    growth, lengths = np.diff(np.log(levels)), np.diff(rows.times)
    trend = growth.sum(axis=1, keepdims=True) / lengths.sum()
    residuals, degrees = (growth - trend * lengths) / np.sqrt(lengths), len(lengths) - 1
    covariance = residuals @ residuals.T / degrees
    deviations = np.sqrt(np.diag(covariance))
    correlation = 0.0
    if deviations.min() > 1e-12:
        correlation = float(np.clip(covariance[0, 1] / deviations.prod(), -1, 1))
    else:
        warn("a flow grows at a constant rate, so the correlation is not identified", FitWarning)
    volatilities = deviations * (1 + weight) / weight / (1 if cumulative else math.sqrt(3))
    with computed_values():
        revenue, expenses = (
            Flow(level / (1 + weight), weight, volatility)
            for level, volatility in zip(levels[:, -1], volatilities, strict=True)
        )
    errors = {
        "revenue_volatility": revenue.volatility / math.sqrt(2 * degrees),
        "expenses_volatility": expenses.volatility / math.sqrt(2 * degrees),
        "correlation": (1 - correlation**2) / math.sqrt(degrees),
    }
    unidentified = (
        f"the weights, apart from the volatilities: both are taken to be {weight:g}",
        "how the flows depend on the operating assets: the intensities are taken to be constant",
        "the price of risk, which takes bond prices",
    )
    return FlowFit(revenue, expenses, correlation, errors, residuals, unidentified)
