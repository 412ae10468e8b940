"""Reading a table that is given as any mapping of columns."""

from typing import Any

import numpy as np

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array, Table
from qlcredit.core.validators import Bounds, refuse, same_length, time_order
from qlcredit.market.dates import observation_years

_TIME_NAMES = ("time", "year", "date")


class History:
    """A table's rows in time order. Its time column is ``time``, ``year`` or ``date``."""

    def __init__(self, table: Table, least: int) -> None:
        names = getattr(table, "columns", table.keys() if hasattr(table, "keys") else None)
        if names is None:
            refuse("history", table, "a mapping of columns: a dict, or a pandas or polars frame")
        self._table, self.names = table, [str(name) for name in names]
        name = next((name for name in _TIME_NAMES if name in self.names), None)
        if name is None:
            refuse("history", self.names, "a table with a column named time, year or date")
        years = observation_years(name, table[name])
        if len(years) < least:
            refuse(name, list(table[name]), f"a column of {least} or more rows")
        self._rows = self._order = time_order(name, years)
        self.times: Array = years[self._order]

    def head(self, count: int) -> "History":
        """The first rows. Whatever is in the later ones is never read."""
        head = object.__new__(History)
        vars(head).update(vars(self), _rows=self._rows[:count], times=self.times[:count])
        return head

    def column(self, name: str, bounds: Bounds, default: float | None = None) -> Array:
        """A column, checked. Errors give the row's index in the table as the user has it."""
        if name not in self.names:
            if default is None:
                raise InvalidInputError(f"history needs a column {name!r}, and has {self.names}")
            return np.full(len(self.times), default)
        cells: Any = np.array(list(self._table[name]), dtype=object)
        same_length(**{"the time column": self._order, name: cells})
        unread = np.setdiff1d(self._order, self._rows)
        cells[unread] = 0.5  # within every bound in use
        return bounds.series(name, cells)[self._rows]
