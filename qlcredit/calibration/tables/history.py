"""One firm's table, with its rows in time order."""

from collections.abc import Hashable

import attrs
import numpy as np

from qlcredit.calibration.tables.cells import is_blank, numbers_in
from qlcredit.calibration.tables.frames import Frame, listed
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array, Table
from qlcredit.core.validators import Bounds, at_index, reject, time_order
from qlcredit.market.date_formats import looks_like_date, moments_or_years
from qlcredit.market.dates import calendar_years, cells_of, observation_years


@attrs.frozen(eq=False)
class History:
    """Errors give a row's index in the table as the user has it, empty rows counted.

    Attributes:
        rows: The table's rows that are in use, in time order.
        times: Their times, in years.
    """

    frame: Frame
    rows: Array
    times: Array
    dated: bool

    @staticmethod
    def of(table: Table, least: int) -> "History":
        frame = Frame.of("history", table)
        if frame is None:
            reject("history", table, "a mapping of columns: a dict, or a pandas or polars frame")
        found = frame.time_column()
        if found is None:
            reject("history", [*frame.columns], "a table with a column named time, year or date")
        name, cells = str(found[0] or "time").strip(), cells_of(found[1])
        rows = _rows_in_use(frame, found[0], name, cells)
        if len(rows) < least:
            reject(name, cells.tolist(), f"a column of {least} or more rows")
        # An empty row borrows a time, so that a fault is reported at its index in the table.
        borrowed = np.full(len(cells), rows[0])
        borrowed[rows] = rows
        years = observation_years(name, cells[borrowed])[rows]
        order = time_order(name, years)
        return History(frame, rows[order], years[order], dated=looks_like_date(cells[rows[0]]))

    def has(self, name: str) -> bool:
        return self.frame.header([name]) is not None

    def head(self, count: int) -> "History":
        """The first rows. Whatever is in the later ones is never checked."""
        return attrs.evolve(self, rows=self.rows[:count], times=self.times[:count])

    def last_by(self, name: str, time: object) -> int:
        """The last row up to a time. Against dates, a whole year stands for its end."""
        (moment,) = moments_or_years(name, [time])
        if self.dated and isinstance(moment, float) and moment % 1 == 0 and self.times[0] % 1:
            moment = np.datetime64(f"{int(moment):04}-12-31")
        return int(np.searchsorted(self.times, calendar_years(np.array(moment)) + 1e-9)) - 1

    def column(self, name: str, bounds: Bounds, default: float | None = None) -> Array:
        """A column's numbers, checked."""
        header = self.frame.header([name])
        if header is None:
            if default is None:
                headers = listed(self.frame.columns)
                raise InvalidInputError(f"history needs a column {name!r}, and has {headers}")
            return np.full(len(self.times), default)
        given = cells_of(self.frame.columns[header])
        cells = np.full(len(given), None, dtype=object)
        cells[self.rows] = given[self.rows]
        numbers = numbers_in(name, cells)
        bad = np.zeros(len(cells), dtype=bool)
        bad[self.rows] = ~bounds.contains(numbers[self.rows])
        if bad.any():
            index, where = at_index(bad)
            reject(name, cells[index], bounds.allowed, where)
        return bounds.series(name, numbers[self.rows])


def _rows_in_use(frame: Frame, time_header: Hashable, name: str, times: Array) -> Array:
    """All rows but the empty ones. A row with figures needs its time."""
    has_time = np.array([not is_blank(cell) for cell in times], dtype=bool)
    has_figures = np.zeros(len(times), dtype=bool)
    for header, column in frame.columns.items():
        if header != time_header:
            has_figures |= np.array([not is_blank(cell) for cell in column], dtype=bool)
    if (has_figures & ~has_time).any():
        index, where = at_index(has_figures & ~has_time)
        reject(name, times[index], "given in every row that has figures", where)
    return np.flatnonzero(has_figures)
