"""Standard swaps' quotes, matched to their tenors, issuers and recoveries."""

from collections.abc import Hashable
from typing import Any

import attrs
import numpy as np

from qlcredit.calibration.tables.quote_tables import QuotedFigures, read_figures
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.labels import from_mapping, in_order_of, matching_order
from qlcredit.core.types import Array
from qlcredit.core.validators import (
    NON_NEGATIVE_RATE,
    PROPER_FRACTION,
    RATE,
    reject,
)
from qlcredit.instruments.standard_cds import StandardCDS
from qlcredit.market.cds_schedules import StandardTerms, standard_maturity, standard_terms
from qlcredit.market.dates import today, today_serial

_DISTRESSED_SPREAD = attrs.evolve(NON_NEGATIVE_RATE, usual=5)  # quotes do pass 10,000 bp
USUAL_RECOVERY = 0.4
"""The market's convention for senior debt. As a default, it yields to a table's own column."""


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


def read_quotes(tenors: Any, spreads: Any, upfronts: Any, recovery: Any) -> QuoteTable:
    is_listed = np.iterable(tenors) and not isinstance(tenors, str)
    listed = None if tenors is None else list(tenors) if is_listed else [tenors]
    if spreads is None:
        if not listed or not all(isinstance(swap, StandardCDS) for swap in listed):
            reject("spreads", None, "given, as the running coupons if there are upfronts")
        spreads = [swap.coupon for swap in listed]
    running = read_figures("spreads", spreads, _DISTRESSED_SPREAD)
    paid = read_figures("upfronts", 0.0 if upfronts is None else upfronts, RATE)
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
    if recovery is USUAL_RECOVERY:
        stated = (figures.recoveries for figures in (running, paid) if figures.issuers is issuers)
        recovery = next((column for column in stated if column is not None), recovery)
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


def _arranged(
    name: str, figures: QuotedFigures, maturities: list[Any], issuers: Array | None
) -> Array:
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
