"""Quotes by tenor as people have them: a list, a series, or a wide or long table of issuers."""

import re
from collections.abc import Hashable, Mapping, ValuesView
from typing import Any

import attrs
import numpy as np

from qlcredit.calibration.tables.cells import numbers_in
from qlcredit.calibration.tables.frames import Frame, distinct_by, row_labels
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.labels import axes_of, is_row_numbers, meaning, object_array
from qlcredit.core.types import Array
from qlcredit.core.validators import Bounds, reject
from qlcredit.market.dates import cells_of
from qlcredit.market.quotes import is_quote, read_quote
from qlcredit.market.tenors import span_or_none

_SHAPES = "one quote a tenor, or a table with a row an issuer"
_TENOR_AT_END = re.compile(r"(?<![\d.])\d+[my]$", re.IGNORECASE)  # as in "Spread5y" or "cds_6m"
_TENOR_NAMES = ("tenor", "maturity", "term")
_QUOTE_NAMES = {"spreads": ("spread", "par_spread", "coupon"), "upfronts": ("upfront", "points")}
_RECOVERY_NAMES = ("recovery", "recovery_rate")


@attrs.frozen(eq=False)
class QuotedFigures:
    """``values`` go by tenor, with a row an issuer if there are many. Labels may be absent."""

    values: Array
    tenors: list[Any] | None = None
    issuers: Array | None = None
    recoveries: Array | None = None


def plain_container(given: Any) -> Any:
    """QuantLib quotes in a dict's values or in a Series, as a list or a dict of them."""
    if isinstance(given, ValuesView):
        return list(given)
    if getattr(given, "ndim", None) == 1 and given.dtype == object and any(map(is_quote, given)):
        is_labelled = hasattr(given, "iloc") and not is_row_numbers(np.asarray(given.index))
        return dict(given.items()) if is_labelled else list(given)
    return given


def read_figures(name: str, given: Any, bounds: Bounds) -> QuotedFigures:
    """The argument ``name`` in numbers. A blank is NaN."""
    if isinstance(given, list | tuple) and any(map(is_quote, given)):
        given = [read_quote(name, quote, bounds) for quote in given]
    if isinstance(given, Mapping) and any(map(is_quote, given.values())):
        given = {tenor: read_quote(name, quote, bounds) for tenor, quote in given.items()}
    figures = _by_issuer(name, given, bounds) or _in_any_shape(name, given)
    bounds.numbers(name, np.where(np.isnan(figures.values), 0.0, figures.values))
    if figures.values.ndim > 2:
        reject(name, given, _SHAPES)
    return figures


def _by_issuer(name: str, given: Any, bounds: Bounds) -> QuotedFigures | None:
    """A dict with an entry an issuer. One whose keys name tenors or a long table's is not that."""
    if not isinstance(given, Mapping) or any(map(_tenor_of, given)):
        return None
    if any(str(key).strip().lower() in _TENOR_NAMES for key in given):
        return None
    rows = [read_figures(name, row, bounds) for row in given.values()]
    if not all(row.values.ndim == 1 and row.tenors == rows[0].tenors for row in rows):
        return None
    values = read_figures(name, [row.values for row in rows], bounds).values
    return QuotedFigures(values, rows[0].tenors, object_array(given))


def _in_any_shape(name: str, given: Any) -> QuotedFigures:
    frame = Frame.of(name, given)
    if frame is None:
        try:
            return QuotedFigures(numbers_in(name, np.asarray(given)))
        except InvalidInputError:
            raise
        except ValueError:
            reject(name, given, _SHAPES)
    if getattr(given, "ndim", 2) == 1 or list(frame.columns) == [None]:
        labels = list(axes_of(given)[0])  # type: ignore[arg-type]
        values = numbers_in(name, cells_of(next(iter(frame.columns.values()))))
        return QuotedFigures(values, _as_tenors(labels))
    if frame.header(_TENOR_NAMES) is not None and not any(map(_tenor_of, frame.columns)):
        return _from_long_table(name, frame)
    return _from_wide_table(name, frame)


def _from_wide_table(name: str, frame: Frame) -> QuotedFigures:
    """The columns of tenors; any other names the issuers, unless the index does."""

    def numbers(header: Hashable) -> Array:
        return numbers_in(name, cells_of(frame.columns[header]))

    quoted = [header for header in frame.columns if _tenor_of(header)]
    labels = row_labels(frame)
    if not quoted and labels is not None and all(map(_tenor_of, labels)):  # a column an issuer
        values = np.array([numbers(header) for header in frame.columns])
        return QuotedFigures(values, _as_tenors(list(labels)), object_array(frame.columns))
    recovery = frame.header(_RECOVERY_NAMES)
    others = [header for header in frame.columns if header not in (*quoted, recovery)]
    if labels is None and quoted and others:
        labels = object_array(frame.columns[others[0]])
    values = np.array([numbers(header) for header in quoted or others]).T
    tenors = [_tenor_of(header) for header in quoted]
    return QuotedFigures(values, tenors or None, labels, numbers(recovery) if recovery else None)


def _from_long_table(name: str, frame: Frame) -> QuotedFigures:
    """A row a quote. The first column of text beside the tenor's names the issuers, if any."""
    tenor, recovery = frame.header(_TENOR_NAMES), frame.header(_RECOVERY_NAMES)
    quote = frame.header(_QUOTE_NAMES[name])
    if quote is None:
        reject(name, list(frame.columns), f"a table with one of the columns {_QUOTE_NAMES[name]}")
    quotes = numbers_in(name, cells_of(frame.columns[quote]))
    others = [x for header, x in frame.columns.items() if header not in (tenor, quote, recovery)]
    candidates = [*others, *(level for _, level in frame.index)]
    names = (distinct_by(column, meaning) for column in candidates)
    texts = (
        found for found in names if len(found[0]) and all(isinstance(x, str) for x in found[0])
    )
    issuers, rows = next(texts, (None, np.zeros(len(quotes), dtype=int)))
    tenors, columns = distinct_by(frame.columns[tenor], meaning)
    filled = (rows >= 0) & (columns >= 0)
    rows, columns = rows[filled], columns[filled]
    if len(set(zip(rows.tolist(), columns.tolist(), strict=True))) < len(rows):
        raise InvalidInputError(f"{name} has two quotes for one issuer and tenor: keep one date")
    values = np.full((1 if issuers is None else len(issuers), len(tenors)), np.nan)
    values[rows, columns] = quotes[filled]
    recoveries = None
    if recovery is not None:
        recoveries = np.full(len(values), np.nan)
        recoveries[rows] = numbers_in(name, cells_of(frame.columns[recovery]))[filled]
    shaped = values[0] if issuers is None else values
    return QuotedFigures(shaped, tenors.tolist(), issuers, recoveries)


def _tenor_of(label: object) -> Any:
    """The tenor that a label is, or ends in; otherwise ``None``."""
    if span_or_none(label) is not None:
        return label
    ending = _TENOR_AT_END.search(label.strip()) if isinstance(label, str) else None
    return ending and ending[0]


def _as_tenors(labels: list[Any]) -> list[Any] | None:
    """Floats are years. Whole numbers may be no more than the rows' numbers."""
    if all(isinstance(label, float) for label in labels):
        return labels
    tenors = [_tenor_of(label) for label in labels]
    return tenors if all(tenors) else None
