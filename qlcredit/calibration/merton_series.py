"""Merton's model from a series of equity values."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtr

from qlcredit.calibration.asset_paths import EquitySeries, Estimates
from qlcredit.core.errors import ConvergenceError, FitWarning, InvalidInputError, warn
from qlcredit.core.progress import progress
from qlcredit.core.tables import ResultTable
from qlcredit.core.types import Array, Numbers, plain
from qlcredit.core.validators import (
    FINITE,
    POSITIVE,
    VOLATILITY,
    common_shape,
    computed_values,
    one_of,
    refuse,
    same_length,
    time_order,
    whole,
)
from qlcredit.market.dates import observation_years
from qlcredit.numerics.parallel import in_order
from qlcredit.processes.merton import MertonProcess
from qlcredit.processes.time_functions import check_rates, mean_rate

_TRADING_DAYS = 252
_BLOCK = 16_384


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
            or one row, with an entry a firm.
        times: Years or dates, in any order and at any spacing; by default 252 a year.
        method: ``"iterative"`` is the KMV iteration, whose variance divides by the number of
            returns. ``"mle"`` is Duan's maximum likelihood.
    """
    panel = _Panel(equity, debt, rate, times, maturity)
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
    window: int = _TRADING_DAYS,
    step: int = 21,
) -> ResultTable:
    """``fit_merton`` on the last ``window`` observations, every ``step`` of them, up to the end.

    The table has a row for each window's last ``time``, and for each ``firm`` if there are many.
    """
    panel = _Panel(equity, debt, rate, times, maturity)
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
        [*(panel.times.tolist() if times is None else times)],
    )
    names = [*getattr(equity, "columns", range(len(panel.equity)))]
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


class _Panel:
    """The inputs, checked, in time order, as (firms, dates)."""

    def __init__(self, equity: Any, debt: Any, rate: Any, times: Any, maturity: Any) -> None:
        values = np.asarray(POSITIVE.numbers("equity", equity))
        if values.ndim not in (1, 2) or len(values) < 3:
            refuse("equity", equity, "three or more values, in one column for each firm")
        self.many, count = values.ndim == 2, len(values)
        years = (
            np.arange(count) / _TRADING_DAYS if times is None else observation_years("times", times)
        )
        same_length(equity=values, times=years)
        self.order = time_order("times", years)
        self.times, shape = years[self.order], values.reshape(count, -1).shape

        def spread(name: str, given: Numbers) -> Array:
            if np.shape(given) == (count,) and shape != (count, count):
                given = given[:, None]
            elif np.shape(given) not in (
                (),
                shape[1:] * (shape[1] != count),
                (1, shape[1]),
                (count, 1),
                shape,
            ):
                raise InvalidInputError(
                    f"{name} must be a number, or have a row for each of the {count} dates, or an"
                    f" entry for each firm, without doubt as to which: got shape {np.shape(given)}"
                )
            return np.broadcast_to(given, shape)[self.order].T

        self.equity = spread("equity", values.reshape(shape))
        self.debt = spread("debt", POSITIVE.numbers("debt", debt))
        lives = POSITIVE.numbers("maturity", maturity)
        self.maturity = spread("maturity", lives)
        self.rate = spread("rate", mean_rate(check_rates("rate", rate), lives))

    def fit(
        self, firms: Array, firsts: Array, window: int, method: str, keep: slice = slice(None)
    ) -> Estimates:
        one_of("iterative", "mle")("method", method)
        owed, size = self.debt * np.exp(-self.rate * self.maturity), max(1, _BLOCK // window)

        def block(index: int) -> Estimates:
            part = slice(index * size, (index + 1) * size)
            rows, dates = firms[part, None], firsts[part, None] + np.arange(window)
            equity = self.equity[rows, dates]
            self._first(
                np.ptp(equity, axis=1) == 0, rows, dates, InvalidInputError, "equity never moves"
            )
            found = EquitySeries(
                equity, owed[rows, dates], self.maturity[rows, dates], self.times[dates]
            ).estimate(method)
            self._first(
                ~found.settled, rows, dates, ConvergenceError, "no volatility fits the equity"
            )
            return found._replace(assets=found.assets[:, keep], residuals=found.residuals[:, keep])

        parts, count = [], -(-len(firms) // size)
        with progress(count, "fitting") as advance:
            for found in in_order(block, count):
                parts.append(found)
                advance(1)
        merged: Any = (
            max(x) if isinstance(x[0], int) else np.concatenate(x) for x in zip(*parts, strict=True)
        )
        found = Estimates(*merged)
        if (vague := found.volatility_error > found.volatility / 2).any():
            warn(
                f"the data do not identify the volatility in {vague.sum()} of {vague.size} fits:"
                " its standard error is above half of it",
                FitWarning,
            )
        return found

    def distance(self, found: Estimates, firms: Array, dates: Any) -> Array:
        years, owed = self.maturity[firms, dates], self.debt[firms, dates]
        deviation = found.volatility * np.sqrt(years)
        return np.asarray(
            (np.log(found.assets[:, -1] / owed) + found.drift * years) / deviation - deviation / 2
        )

    def _first(
        self, bad: Array, rows: Array, dates: Array, error: Callable[[str], Exception], what: str
    ) -> None:
        if bad.any():
            i = int(np.argmax(bad))
            firm = f" of firm {rows[i, 0]}" if self.many else ""
            raise error(
                f"{what}{firm} from index {self.order[dates[i, 0]]} to {self.order[dates[i, -1]]}"
            )
