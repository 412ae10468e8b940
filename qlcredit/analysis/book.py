"""Pricing many instruments at once, here or on an executor."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from functools import partial
from typing import Any

import numpy as np

from qlcredit.core.engine import PricingEngine
from qlcredit.core.errors import InvalidInputError, collected_warnings
from qlcredit.core.instrument import Instrument
from qlcredit.core.live import replaced
from qlcredit.core.progress import progress
from qlcredit.core.results import Results
from qlcredit.core.tables import ResultTable
from qlcredit.core.validators import computed_values, instance, refuse
from qlcredit.engines.jdcev.spectral import SpectralEngine
from qlcredit.engines.structural import FormulaEngine
from qlcredit.instruments.credit_default_swap import reference_of
from qlcredit.market.dates import evaluated_on, today

_Job = tuple[int, Instrument, PricingEngine]
_Row = dict[str, Any]
_FORMULA_CHUNK, _ISSUER_CHUNK, _OTHER_CHUNK = 2000, 500, 4


def price_all(
    instruments: Iterable[Instrument],
    executor: Executor | None = None,
    figures: Sequence[str] = ("default_probability", "credit_spread"),
) -> ResultTable:
    """Price each instrument by its own engine, into a table with a row each, in order.

    The columns are ``instrument``, ``engine``, ``value``, ``error_estimate``, the ``figures``,
    ``warning`` and ``error``. An instrument that fails has its message under ``error``, and no
    numbers. Formulas are evaluated on arrays, and an issuer's JDCEV solve is shared. QuantLib's
    own instruments may be among them: they are priced here, and have only a value.

    Args:
        executor: Any ``concurrent.futures.Executor``, such as Dask's ``client.get_executor()``.
            It is sent snapshots, and gives the same numbers. Work that cannot be sent, or whose
            worker dies, is done here, and the table's caption says so.
        figures: Further results to read. Fewer can be faster, since some cost another solve.
    """
    if isinstance(instruments, str) or not isinstance(instruments, Iterable):
        refuse("instruments", instruments, "a list of instruments")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        refuse("executor", executor, "a concurrent.futures.Executor")
    if not isinstance(figures, list | tuple) or not all(isinstance(name, str) for name in figures):
        refuse("figures", figures, "a list of names of results")
    book, names = list(instruments), tuple(dict.fromkeys(("value", "error_estimate", *figures)))
    rows: dict[int, _Row] = {}
    chunks, redone = list(_chunks(_snapshots(book, rows))), 0
    with progress(sum(map(len, chunks)), "pricing") as advance:
        for priced, was_redone in _run(chunks, names, executor):
            for index, row in priced.items():
                doubts = filter(None, (rows[index]["warning"], row.get("warning")))
                rows[index] = row | {"warning": "; ".join(doubts) or None}
            redone += was_redone * len(priced)
            advance(len(priced))
    engines = [getattr(item, "pricing_engine", None) for item in book]
    columns: dict[str, Any] = {
        "instrument": [type(item).__name__ for item in book],
        "engine": [engine and type(engine).__name__ for engine in engines],
        **{
            name: [rows[i].get(name) for i in range(len(book))]
            for name in (*names, "warning", "error")
        },
    }
    caption = f"{redone} were priced here, after the executor failed on them." if redone else ""
    absent = [name for name in figures if book and all(cell is None for cell in columns[name])]
    caption += f" No instrument has {' or '.join(absent)}." * bool(absent)
    return ResultTable(columns, {"value": ",.10g", "error_estimate": ".1e"}, caption.strip())


def _failure(error: Exception) -> _Row:
    return {"error": f"{type(error).__name__}: {error}"}


def _snapshots(book: Sequence[Any], rows: dict[int, _Row]) -> Iterator[_Job]:
    """Plain copies. Engines that come out equal become one, which then shares its solves."""
    frozen: dict[tuple[int, float], tuple[PricingEngine, str]] = {}
    distinct: dict[PricingEngine, PricingEngine] = {}
    for index, item in enumerate(book):
        try:
            if not isinstance(item, Instrument) and callable(getattr(item, "NPV", None)):
                rows[index] = {"value": item.NPV()}
                continue
            if instance(Instrument)("instrument", item).pricing_engine is None:
                raise InvalidInputError("it has no engine: call set_pricing_engine() first")
            engine = instance(PricingEngine)("its engine", item.pricing_engine)
            with computed_values():
                contract = item.snapshot()
            years = max(np.max(contract.horizon()), np.max(reference_of(contract).horizon()))
            key = id(engine), max(20.0, float(np.ceil(years)))
            if key not in frozen:
                with collected_warnings() as messages:
                    copy = replaced(engine, process=engine.process.snapshot(key[1]))
                shared = (
                    distinct.setdefault(copy, copy) if isinstance(copy, SpectralEngine) else copy
                )
                frozen[key] = shared, "; ".join(messages)
            rows[index] = {"warning": frozen[key][1]}
            yield index, contract, frozen[key][0]
        except Exception as error:
            rows[index] = _failure(error)


def _chunks(jobs: Iterable[_Job]) -> Iterator[list[_Job]]:
    """The split does not depend on the executor, and so neither do the numbers."""
    groups: dict[tuple[type, int, int], list[_Job]] = defaultdict(list)
    for job in jobs:
        engine = job[2]
        if isinstance(engine, SpectralEngine):
            groups[type(engine), _ISSUER_CHUNK, id(engine)].append(job)
        else:
            size = _FORMULA_CHUNK if isinstance(engine, FormulaEngine) else _OTHER_CHUNK
            groups[type(engine), size, 0].append(job)
    for (_, size, _), group in groups.items():
        yield from (group[start : start + size] for start in range(0, len(group), size))


def _run(
    chunks: list[list[_Job]], names: tuple[str, ...], executor: Executor | None
) -> Iterator[tuple[dict[int, _Row], bool]]:
    sent: dict[Future[dict[int, _Row]], list[_Job]] = {}
    price = partial(_price_chunk, names=names, day=today().serialNumber())
    try:
        left = list(chunks)
        while executor is not None and left:
            try:
                sent[executor.submit(price, left[-1])] = left[-1]
            except Exception:  # a pool that has broken, or work that cannot be sent
                yield price(left[-1]), True
            left.pop()
        for chunk in left:
            yield price(chunk), False
        for future in as_completed(sent):
            failed = future.cancelled() or future.exception() is not None
            yield (price(sent[future]) if failed else future.result()), failed
    finally:
        for future in sent:
            future.cancel()


def _price_chunk(jobs: list[_Job], names: tuple[str, ...], day: int) -> dict[int, _Row]:
    """The evaluation date is set for the sake of users' instruments, which may read it."""
    pairs, rows = [job[1:] for job in jobs], {}
    with computed_values(), evaluated_on(day):
        try:
            together: Iterable[Results | None] = type(pairs[0][1]).calculate_together(pairs)
        except Exception:  # priced one by one, the culprit fails alone
            together = itertools.repeat(None)
        for (index, instrument, engine), shared in zip(jobs, together, strict=False):
            try:
                with collected_warnings() as messages:
                    results = shared or engine.calculate(instrument)
                    rows[index] = {name: getattr(results, name, None) for name in names}
                rows[index]["warning"] = "; ".join(messages) or None
            except Exception as error:
                rows[index] = _failure(error)
    return rows
