"""Equity series of one or many firms, with their debts and rates, ready to be fitted."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qlcredit.calibration.asset_paths import EquitySeries, Estimates
from qlcredit.core.errors import ConvergenceError, FitWarning, InvalidInputError, warn
from qlcredit.core.parallel import in_order
from qlcredit.core.progress import progress
from qlcredit.core.types import Array, Numbers
from qlcredit.core.validators import (
    POSITIVE,
    doubt,
    one_of,
    refuse,
    same_length,
    time_order,
)
from qlcredit.market.dates import holds_dates, observation_years
from qlcredit.processes.time_functions import check_rates, mean_rate

TRADING_DAYS = 252
_BLOCK = 16_384


class Panel:
    """The inputs, checked, in time order, as (firms, dates)."""

    def __init__(self, equity: Any, debt: Any, rate: Any, times: Any, maturity: Any) -> None:
        self.names = list(equity if isinstance(equity, Mapping) else getattr(equity, "columns", []))
        debt, rate, times, maturity = (
            _aligned(x, equity, self.names) for x in (debt, rate, times, maturity)
        )
        if times is None and holds_dates(_index(equity)):
            times = equity.index
        if isinstance(equity, Mapping):
            same_length(**{str(name): column for name, column in equity.items()})
            equity = list(zip(*equity.values(), strict=True))
        values = np.asarray(POSITIVE.numbers("equity", equity))
        if values.ndim not in (1, 2) or len(values) < 3:
            refuse("equity", equity, "three or more values, in one column for each firm")
        self.many, count = values.ndim == 2, len(values)
        years = (
            np.arange(count) / TRADING_DAYS if times is None else observation_years("times", times)
        )
        same_length(equity=values, times=years)
        self.order, self.labels = (
            time_order("times", years),
            list(years if times is None else times),
        )
        if count > 100 and np.median(np.diff(years[self.order])) >= 0.99:
            doubt(f"times span {np.ptp(years):g} years. For days, pass dates or divide by 365")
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


def _index(value: Any) -> list[Any]:
    """The row labels of a pandas object, and none for anything else."""
    return list(value.index) if hasattr(value, "iloc") else []


def _aligned(value: Any, equity: Any, firms: list[Any]) -> Any:
    """Put a value in the equity's order, if it has the labels of its dates or of its firms."""

    def same(ours: list[Any], theirs: list[Any]) -> bool:
        return (
            bool(ours) and len(set(ours)) == len(ours) == len(theirs) and set(ours) == set(theirs)
        )

    if isinstance(value, Mapping):
        return [[value[name] for name in firms]] if same(list(value), firms) else value
    if same(_index(value), _index(equity)):
        value = value.reindex(_index(equity))
    elif same(_index(value), firms):
        return [value.reindex(firms).tolist()]
    return value[firms] if same(list(getattr(value, "columns", [])), firms) else value
