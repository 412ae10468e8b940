"""Merton's model on every window of every firm of a panel, with a reason where it fails."""

from collections import Counter
from collections.abc import Iterator

import attrs
import numpy as np

from qlcredit.calibration.asset_paths import NEGLIGIBLE_DEBT, EquitySeries
from qlcredit.calibration.equity_panel import Panel
from qlcredit.core.errors import FitWarning, warn
from qlcredit.core.labels import named
from qlcredit.core.parallel import in_order
from qlcredit.core.progress import progress
from qlcredit.core.types import Array
from qlcredit.market.dates import calendar_years

FIGURES = (
    "asset_value",
    "volatility",
    "drift",
    "volatility_standard_error",
    "drift_standard_error",
    "distance_to_default",
    "rate",
)
NO_SOLUTION = "no volatility fits the equity"
_REASONS = (
    None,
    "equity has no price in this period, or never moves",
    "equity is not positive and finite",
    "equity has no price in the last month of this period",
    "shares has no positive figure that was known, and recent enough, at the last price",
    "debt is negative or infinite",
    "debt has no figure that was known, and recent enough, at the last price",
    "rate or maturity has no figure that was known, and recent enough, at the last price",
    "equity has too few prices on dates with all other figures known",
    "equity never moves",
    NO_SOLUTION,
)
_BLOCK = 32_768  # observations solved together: the temporaries stay in cache
_MOST_REPEATS = 15  # rows at one price: three weeks, which no traded stock spends
_STALE_YEARS = 1 / 12


@attrs.frozen(eq=False)
class WindowFits:
    """Arrays of (firms, windows). A window that was not fitted has NaN, and a reason.

    Attributes:
        asset_paths: If they were kept: the assets as (dates, firms), over the one window.
    """

    figures: dict[str, Array]
    observations: Array
    reason_codes: Array
    iterations: int
    asset_paths: Array | None

    def reasons(self) -> list[str | None]:
        return [_REASONS[code] for code in self.reason_codes.ravel().tolist()]


@attrs.frozen(eq=False)
class Windows:
    """Rows from ``firsts`` to ``ends``, of which each firm needs ``least``.

    A ``rolling`` window reports the firm as of its end, and so needs a recent price.
    """

    firsts: Array
    ends: Array
    least: Array
    rolling: bool


def fit_windows(panel: Panel, windows: Windows, method: str) -> WindowFits:
    """Fit groups of firms on all cores."""
    firms = panel.equity.shape[1]
    longest = int((windows.ends - windows.firsts).max()) + 1
    size = max(1, 4 * _BLOCK // (longest * len(windows.ends)))
    groups = [slice(first, first + size) for first in range(0, firms, size)]
    parts = []
    with progress(firms * len(windows.ends), "fitting") as advance:
        for part in in_order(lambda i: _Group(panel, groups[i], windows).fit(method), len(groups)):
            parts.append(part)
            advance(part.reason_codes.size)
    paths = [part.asset_paths for part in parts if part.asset_paths is not None]
    return WindowFits(
        figures={name: np.concatenate([part.figures[name] for part in parts]) for name in FIGURES},
        observations=np.concatenate([part.observations for part in parts]),
        reason_codes=np.concatenate([part.reason_codes for part in parts]),
        iterations=max(part.iterations for part in parts),
        asset_paths=np.hstack(paths) if paths else None,
    )


def warn_of_failures(panel: Panel, fits: WindowFits) -> None:
    """One warning for all that could not be fitted, or only vaguely."""
    failed, faults = fits.reason_codes > 0, []
    if failed.any():
        firms = [panel.firm_name(column) for column in np.flatnonzero(failed.any(axis=1)).tolist()]
        counts = Counter(fits.reason_codes[failed].tolist()).most_common()
        causes = "; ".join(f"{_REASONS[code]} ({count:,})" for code, count in counts)
        whose = f", of {named(firms)}," if panel.many else ""
        faults.append(f"{failed.sum():,} of {failed.size:,} fits{whose} have no result: {causes}")
    vague = fits.figures["volatility_standard_error"] > fits.figures["volatility"] / 2
    if vague.any():
        faults.append(
            f"the data do not identify the volatility in {vague.sum():,} of {vague.size:,} fits:"
            " its standard error is above half of it"
        )
    if faults:
        warn(". Also, ".join(faults), FitWarning)


def _without_frozen(prices: Array) -> Array:
    """A price that is carried forward after a delisting or a suspension is no price."""
    repeats = prices[:, 1:] == prices[:, :-1]
    if repeats.sum(axis=1).max() < _MOST_REPEATS:
        return prices
    rows = np.arange(1, prices.shape[1])
    run = rows - np.maximum.accumulate(rows * ~repeats, axis=1)
    return np.where(np.pad(run >= _MOST_REPEATS, ((0, 0), (1, 0))), np.nan, prices)


class _Group:
    """A few firms, as (firms, dates). Their usable days are laid end to end in flat arrays."""

    def __init__(self, panel: Panel, firms: slice, windows: Windows) -> None:
        self.panel, self.windows = panel, windows
        shape = panel.equity[:, firms].T.shape

        def of_group(table: Array) -> Array:
            columns = table[:, firms] if table.shape[1] > 1 else table
            return np.broadcast_to(np.ascontiguousarray(columns.T), shape)

        self.prices, self.shares = of_group(panel.equity), of_group(panel.shares)
        self.debt, self.rate = of_group(panel.debt), of_group(panel.rate)
        self.maturity, self.clock = of_group(panel.maturity), of_group(panel.clock)
        if windows.rolling:
            self.prices = _without_frozen(self.prices)
        self.usable = (self.prices > 0) & (self.shares > 0) & (self.debt >= 0)
        self.usable &= np.isfinite(
            self.prices * self.shares + self.debt + self.rate + self.maturity
        )
        counted = np.append(0, np.cumsum(self.usable))
        offsets = np.arange(shape[0])[:, None] * shape[1]
        self.starts = counted[offsets + windows.firsts]
        self.counts = counted[offsets + windows.ends + 1] - self.starts

    def fit(self, method: str) -> WindowFits:
        usable = self.usable
        codes = self._faults()
        figures = {name: np.full(codes.shape, np.nan) for name in FIGURES}
        paths = None if self.windows.rolling else np.full(usable.shape, np.nan)
        equity, debt = (self.prices * self.shares)[usable], self.debt[usable]
        rate, maturity = self.rate[usable], self.maturity[usable]
        owed = np.maximum(debt * np.exp(-rate * maturity), NEGLIGIBLE_DEBT * equity)
        ratio = equity / owed
        by_day = np.log(ratio), np.log1p(ratio), np.log(owed)
        clock = self.clock[usable]
        iterations = 0
        for cells, days in self._batches(codes == 0):
            last = days[:, -1]
            lives = maturity[days] if len(self.panel.maturity) > 1 else maturity[last, None]
            log_ratio, ceiling, log_owed = (column.take(days) for column in by_day)
            lengths = np.diff(clock.take(days))
            found = EquitySeries(log_ratio, ceiling, log_owed, np.sqrt(lives), lengths).estimate(
                method
            )
            iterations = max(iterations, found.iterations)
            codes[cells] = np.where(found.settled, 0, _REASONS.index(NO_SOLUTION))
            assets = np.where(debt[last] > 0, np.exp(found.log_assets[:, -1]), equity[last])
            deviation = found.volatility * np.sqrt(maturity[last])
            with np.errstate(all="ignore"):  # a firm without debt is infinitely far from default
                log_cover = np.log(assets / debt[last])
                distance = (log_cover + found.drift * maturity[last]) / deviation - deviation / 2
            for name, values in zip(
                FIGURES, (assets, *found[:4], distance, rate[last]), strict=True
            ):
                figures[name][cells] = np.where(found.settled, values, np.nan)
            if paths is not None:
                places = np.flatnonzero(usable)[days[found.settled]]
                paths.flat[places] = np.exp(found.log_assets[found.settled])
        return WindowFits(
            figures, self.counts, codes, iterations, None if paths is None else paths.T
        )

    def _batches(self, fit_for_use: Array) -> Iterator[tuple[tuple[Array, ...], Array]]:
        """Some windows, and the places of their days in the flat arrays, padded with the last."""
        firms, windows = np.nonzero(fit_for_use)
        size = max(1, _BLOCK // max(int(self.counts.max()), 1))
        parts = -(-len(firms) // size)
        for part in np.array_split(np.arange(len(firms)), parts) if parts else ():
            cells = firms[part], windows[part]
            starts, counts = self.starts[cells], self.counts[cells]
            yield cells, starts[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)

    def _faults(self) -> Array:
        """For each window, the first of ``_REASONS`` that holds."""
        windows, prices = self.windows, self.prices
        priced = ~np.isnan(prices)
        last_priced = np.maximum.accumulate(priced * np.arange(prices.shape[1]), axis=1)
        last = last_priced[:, windows.ends]
        years = calendar_years(self.panel.times)

        def anywhere(holds: Array, skipped: int = 0) -> Array:
            counted = np.pad(np.cumsum(holds, axis=1), ((0, 0), (1, 0)))
            return np.asarray(counted[:, windows.ends + 1] > counted[:, windows.firsts + skipped])

        def at_last_price(values: Array) -> Array:
            return np.take_along_axis(values, last, axis=1)

        moves = np.append(0, np.cumsum(np.diff(prices[self.usable], append=np.nan) != 0))
        final_day = np.maximum(self.starts + self.counts - 1, self.starts)
        faults = [
            ~anywhere(priced),
            anywhere((prices <= 0) | np.isinf(prices)),
            (years[windows.ends] - years[last] > _STALE_YEARS) & windows.rolling,
            ~(at_last_price(self.shares) > 0),
            anywhere((self.debt < 0) | np.isinf(self.debt)),
            np.isnan(at_last_price(self.debt)),
            np.isnan(at_last_price(self.rate) + at_last_price(self.maturity)),
            self.counts < windows.least,
            moves[final_day] == moves[self.starts],
        ]
        return np.select(faults, list(range(1, len(faults) + 1)), 0)
