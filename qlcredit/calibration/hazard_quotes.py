"""The quotes of standard swaps as people have them: a list, or a table with a row an issuer."""

from collections.abc import Hashable, Mapping
from typing import Any

import attrs
import numpy as np

from qlcredit.calibration.tables.cells import numbers_in
from qlcredit.calibration.tables.frames import Frame, row_labels
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.labels import axes_of, from_mapping, in_order_of, matching_order, object_array
from qlcredit.core.types import Array
from qlcredit.core.validators import (
    NON_NEGATIVE_RATE,
    PROPER_FRACTION,
    RATE,
    Bounds,
    reject,
)
from qlcredit.instruments.standard_cds import StandardCDS
from qlcredit.market.cds_schedules import StandardTerms, standard_maturity, standard_terms
from qlcredit.market.dates import cells_of, today, today_serial
from qlcredit.market.quotes import is_quote, read_quote
from qlcredit.market.tenors import span_or_none

_DISTRESSED_SPREAD = attrs.evolve(NON_NEGATIVE_RATE, usual=5)  # quotes do pass 10,000 bp


@attrs.frozen(eq=False)
class QuoteTable:
    """Arrays of (issuers, quotes), by rising maturity. A blank is NaN."""

    schedules: list[StandardTerms]
    names: list[str]
    coupons: Array
    upfronts: Array
    recoveries: Array
    labels: list[Hashable]
    is_table: bool


@attrs.frozen(eq=False)
class _Figures:
    values: Array
    tenors: list[Any] | None = None
    issuers: Array | None = None


def read_quotes(tenors: Any, spreads: Any, upfronts: Any, recovery: Any) -> QuoteTable:
    is_listed = np.iterable(tenors) and not isinstance(tenors, str)
    listed = None if tenors is None else list(tenors) if is_listed else [tenors]
    if spreads is None:
        if not listed or not all(isinstance(swap, StandardCDS) for swap in listed):
            reject("spreads", None, "given, as the running coupons if there are upfronts")
        spreads = [swap.coupon for swap in listed]
    running = _read("spreads", spreads, _DISTRESSED_SPREAD)
    paid = _read("upfronts", 0.0 if upfronts is None else upfronts, RATE)
    listed = listed if listed is not None else running.tenors or paid.tenors
    if not listed:
        reject("tenors", tenors, "one or more tenors, unless they label the quotes")
    maturities = [_maturity(tenor) for tenor in listed]
    if len(set(maturities)) < len(maturities):
        twice = next(t for t, m in zip(listed, maturities, strict=True) if maturities.count(m) > 1)
        reject("tenors", twice, "free of duplicates", " twice")
    issuers = paid.issuers if running.issuers is None else running.issuers
    order = sorted(range(len(listed)), key=maturities.__getitem__)
    tables = [
        _arranged(name, figures, maturities, issuers)
        for name, figures in (("spreads", running), ("upfronts", paid))
    ]
    try:
        coupons, points = (np.atleast_2d(part)[:, order] for part in np.broadcast_arrays(*tables))
    except ValueError:
        raise InvalidInputError("spreads and upfronts must have the same issuers") from None
    recoveries = in_order_of(
        "recovery", PROPER_FRACTION.numbers("recovery", from_mapping(recovery)), (issuers,)
    )
    if np.shape(recoveries) not in ((), (len(coupons),)):
        reject("recovery", recovery, f"a number, or one for each of the {len(coupons)} issuers")
    trade, day = today().to_date(), today_serial()
    return QuoteTable(
        schedules=[standard_terms(trade, maturities[i], day) for i in order],
        names=[_name(listed[i]) for i in order],
        coupons=coupons,
        upfronts=points,
        recoveries=np.zeros(len(coupons)) + recoveries,
        labels=list(range(len(coupons))) if issuers is None else issuers.tolist(),
        is_table=max(table.ndim for table in tables) == 2,
    )


def _maturity(tenor: Any) -> Any:
    if isinstance(tenor, StandardCDS):
        return tenor.maturity
    return standard_maturity("tenors", tenor, today_serial())


def _name(tenor: Any) -> str:
    if isinstance(tenor, StandardCDS):
        return str(tenor.maturity)
    return f"{tenor:g}Y" if isinstance(tenor, int | float | np.number) else str(tenor)


def _read(name: str, given: Any, bounds: Bounds) -> _Figures:
    if isinstance(given, list | tuple) and any(map(is_quote, given)):
        given = [read_quote(name, quote, bounds) for quote in given]
    if isinstance(given, Mapping) and any(map(is_quote, given.values())):
        given = {tenor: read_quote(name, quote, bounds) for tenor, quote in given.items()}
    if isinstance(given, Mapping) and not any(map(_is_tenor, given)):  # a row for each issuer
        rows = [_read(name, row, bounds) for row in given.values()]
        if all(row.values.ndim == 1 and row.tenors == rows[0].tenors for row in rows):
            return _Figures(
                _read(name, [r.values for r in rows], bounds).values,
                rows[0].tenors,
                object_array(given),
            )
    frame = Frame.of(name, given)
    if frame is None:
        try:
            figures = _Figures(numbers_in(name, np.asarray(given)))
        except ValueError as error:
            if isinstance(error, InvalidInputError):
                raise
            reject(name, given, "one quote a tenor, or a table with a row an issuer")
    elif getattr(given, "ndim", 2) == 1 or list(frame.columns) == [None]:
        labels = list(axes_of(given)[0])  # type: ignore[arg-type]
        values = numbers_in(name, cells_of(next(iter(frame.columns.values()))))
        figures = _Figures(values, labels if all(map(_is_tenor, labels)) else None)
    else:
        figures = _from_table(name, frame)
    bounds.numbers(name, np.where(np.isnan(figures.values), 0.0, figures.values))
    if figures.values.ndim > 2:
        reject(name, given, "one quote a tenor, or a table with a row an issuer")
    return figures


def _from_table(name: str, frame: Frame) -> _Figures:
    """The columns of tenors; any other names the issuers, unless the index does."""
    tenors = [header for header in frame.columns if _is_tenor(header)]
    others = [column for header, column in frame.columns.items() if not _is_tenor(header)]
    issuers = row_labels(frame)
    if issuers is None and tenors and others:
        issuers = object_array(others[0])
    columns = [numbers_in(name, cells_of(frame.columns[h])) for h in tenors or frame.columns]
    return _Figures(np.array(columns).T, tenors or None, issuers)


def _is_tenor(label: object) -> bool:
    return span_or_none(label) is not None


def _arranged(name: str, figures: _Figures, maturities: list[Any], issuers: Array | None) -> Array:
    """With its columns in the order of the tenors, and its rows in that of the issuers."""
    values = figures.values
    if figures.tenors is not None:
        own = [_maturity(tenor) for tenor in figures.tenors]
        if not set(maturities) <= set(own):
            reject(name, figures.tenors, "labelled with every one of the tenors")
        values = values[..., [own.index(maturity) for maturity in maturities]]
    if figures.issuers is not None and issuers is not None:
        order = matching_order(name, figures.issuers, issuers)
        values = values if order is None else values[order]
    if values.ndim and values.shape[-1] != len(maturities):
        raise InvalidInputError(
            f"lengths must match, but tenors has {len(maturities)}, {name} has {values.shape[-1]}"
        )
    return values if values.ndim else np.full(len(maturities), values)
