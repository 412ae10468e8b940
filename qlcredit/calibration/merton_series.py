"""Merton's model from a series of equity values."""

from typing import Any

import attrs
import numpy as np
from scipy.special import ndtr

from qlcredit.calibration.equity_panel import TRADING_DAYS, Panel
from qlcredit.core.tables import ResultTable
from qlcredit.core.types import Array, Numbers, plain
from qlcredit.core.validators import (
    FINITE,
    POSITIVE,
    VOLATILITY,
    common_shape,
    computed_values,
    whole,
)
from qlcredit.processes.merton import MertonProcess


@attrs.frozen(eq=False)
class MertonFit:
    """What ``fit_merton`` found. For many firms each number is an array, with a column a firm.

    Attributes:
        drift: The assets' expected return in the real world.
        asset_values: The implied assets at ``times``, which are in years and rising.
        distance_to_default, default_probability: At the last date, under the fitted drift.
        process: The firm at the last date.
        residuals: The assets' returns, standardised: unit normal noise, if the model holds.
    """

    volatility: Numbers
    drift: Numbers
    volatility_standard_error: Numbers
    drift_standard_error: Numbers
    distance_to_default: Numbers
    default_probability: Numbers
    process: MertonProcess
    times: Array = attrs.field(repr=False)
    asset_values: Array = attrs.field(repr=False)
    residuals: Array = attrs.field(repr=False)
    iterations: int
    converged: bool = True


def fit_merton(
    equity: Any,
    debt: Any,
    rate: Any,
    times: Any = None,
    maturity: Any = 1,
    method: str = "iterative",
) -> MertonFit:
    """Asset volatility and drift from a series of equity values.

    Args:
        equity: A series, or a table with a row a date and a column a firm.
        debt, rate, maturity: A number, or a series. For many firms also a table like ``equity``,
            or one row, with an entry a firm. Labels that match the equity's decide the order.
        times: Years or dates, in any order and at any spacing; by default the equity's
            index, if that is dates, and otherwise 252 a year.
        method: ``"iterative"`` is the KMV iteration, whose variance divides by the number of
            returns. ``"mle"`` is Duan's maximum likelihood.
    """
    panel = Panel(equity, debt, rate, times, maturity)
    firms = np.arange(len(panel.equity))
    found = panel.fit(firms, 0 * firms, len(panel.times), method)

    def shaped(values: Array) -> Numbers:
        return values.T if panel.many else plain(values[0])

    distance = panel.distance(found, firms, -1)
    with computed_values():
        process = MertonProcess(
            *map(shaped, (found.assets[:, -1], found.volatility, panel.rate[:, -1]))
        )
    figures = (*found[:4], distance, ndtr(-distance))
    return MertonFit(
        *map(shaped, figures),
        process=process,  # type: ignore[misc]
        times=panel.times,
        asset_values=shaped(found.assets),
        residuals=shaped(found.residuals),
        iterations=found.iterations,
    )


def fit_merton_rolling(
    equity: Any,
    debt: Any,
    rate: Any,
    times: Any = None,
    maturity: Any = 1,
    method: str = "iterative",
    window: int = TRADING_DAYS,
    step: int = 21,
) -> ResultTable:
    """``fit_merton`` on the last ``window`` observations, every ``step`` of them, up to the end.

    The table has a row for each window's last ``time``, and for each ``firm`` if there are many.
    """
    panel = Panel(equity, debt, rate, times, maturity)
    count = len(panel.times)
    window, step = whole(3, count)("window", window), whole(1, 10**9)("step", step)
    firms, ends = (
        x.ravel()
        for x in np.meshgrid(
            np.arange(len(panel.equity)),
            np.arange(count - 1, window - 2, -step)[::-1],
            indexing="ij",
        )
    )
    found = panel.fit(firms, ends - window + 1, window, method, keep=slice(-1, None))
    distance, labels = (
        panel.distance(found, firms, ends),
        panel.labels,
    )
    names = panel.names or range(len(panel.equity))
    figures = {
        "asset_value": found.assets[:, -1],
        "volatility": found.volatility,
        "drift": found.drift,
        "volatility_standard_error": found.volatility_error,
        "drift_standard_error": found.drift_error,
        "distance_to_default": distance,
        "default_probability": ndtr(-distance),
    }
    columns = {"firm": [names[i] for i in firms]} if panel.many else {}
    columns["time"] = [labels[i] for i in panel.order[ends]]
    return ResultTable(columns | {name: values.tolist() for name, values in figures.items()})


def naive_distance_to_default(
    equity: Any, equity_volatility: Any, debt: Any, past_return: Any = 0.0, maturity: Any = 1
) -> Numbers:
    """Bharath and Shumway's measure, which solves nothing.

    Assets are equity plus debt, debt has a volatility of 5% plus a quarter of equity's, and the
    drift is the stock's return over the past year.
    """
    shares, owed = POSITIVE.numbers("equity", equity), POSITIVE.numbers("debt", debt)
    risk, years = (
        VOLATILITY.numbers("equity_volatility", equity_volatility),
        POSITIVE.numbers("maturity", maturity),
    )
    drift = attrs.evolve(FINITE, usual=5).numbers("past_return", past_return)
    common_shape(
        equity=shares, equity_volatility=risk, debt=owed, past_return=drift, maturity=years
    )
    deviation = (shares * risk + owed * (0.05 + 0.25 * risk)) / (shares + owed) * np.sqrt(years)
    return plain((np.log1p(shares / owed) + drift * years) / deviation - deviation / 2)
