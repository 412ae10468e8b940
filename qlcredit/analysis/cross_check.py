"""One instrument, priced by several engines side by side."""

import itertools
import time
from collections.abc import Iterable, Sequence

import numpy as np

from qlcredit.core.engine import PricingEngine, engines_for, no_engine
from qlcredit.core.errors import ConvergenceError
from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.results import Results
from qlcredit.core.tables import ResultTable
from qlcredit.core.types import Numbers
from qlcredit.core.validators import instance, reject

_FORMATS = {"value": ",.10g", "error_estimate": ".1e", "seconds": ".4f"}


class CrossCheck(ResultTable):
    """The columns ``engine``, ``value``, ``error_estimate``, ``seconds`` and ``note``.

    ``cross_check`` builds it.

    Attributes:
        agree: Whether two or more exact engines gave a price, none failed, and each pair differs
            by no more than the sum of their error estimates. A simulation is allowed one more
            standard error, which makes a false alarm about one in 16,000 and not one in 370.
        results: Each engine's results, or ``None`` where it failed.

    >>> import qlcredit as qc
    >>> firm = qc.MertonProcess(100, 0.25, 0.05)
    >>> bond = qc.ZeroCouponBond(70, 5)
    >>> qc.cross_check(bond, firm).agree
    True
    """

    def __init__(
        self,
        engines: Sequence[PricingEngine],
        outcomes: Sequence[Results | ConvergenceError],
        seconds: Sequence[float],
    ) -> None:
        self.results = [x if isinstance(x, Results) else None for x in outcomes]
        names = [type(engine).__name__ for engine in engines]
        exact = [
            (name, results)
            for name, engine, results in zip(names, engines, self.results, strict=True)
            if not engine.is_approximation
        ]
        self.agree, verdict = _verdict(exact)
        columns = {
            "engine": names,
            "value": [r and r.value for r in self.results],
            "error_estimate": [r and r.error_estimate for r in self.results],
            "seconds": seconds,
            "note": list(map(_note, engines, outcomes)),
        }
        super().__init__(columns, _FORMATS, verdict)


def cross_check(
    instrument: Instrument, process_or_engines: Process | Iterable[PricingEngine]
) -> CrossCheck:
    """Price by every engine that applies to a process, or by the engines given.

    The instrument keeps its own engine.

    Args:
        instrument: The contract to price.
        process_or_engines: A process, or a list of engines.

    Returns:
        A table with a row an engine. Its ``agree`` says whether they match within their estimates.

    Raises:
        UnsupportedError: If no engine prices the pair.

    >>> import qlcredit as qc
    >>> firm = qc.MertonProcess(100, 0.25, 0.05)
    >>> bond = qc.ZeroCouponBond(70, 5)
    >>> check = cross_check(bond, firm)
    >>> check.agree, check["engine"][0]
    (True, 'MertonClosedFormEngine')
    """
    instance(Instrument)("instrument", instrument)
    if isinstance(process_or_engines, Process):
        engines = engines_for(instrument, process_or_engines)
        if not engines:
            raise no_engine(instrument, process_or_engines)
    else:
        engines = list(process_or_engines) if isinstance(process_or_engines, Iterable) else []
        if not engines or not all(isinstance(engine, PricingEngine) for engine in engines):
            reject("process_or_engines", process_or_engines, "a Process or a list of engines")
    outcomes: list[Results | ConvergenceError] = []
    seconds = []
    for engine in engines:
        start = time.perf_counter()
        try:
            outcomes.append(engine.calculate(instrument))
        except ConvergenceError as error:
            outcomes.append(error)
        seconds.append(time.perf_counter() - start)
    return CrossCheck(engines, outcomes, seconds)


def margin(results: Results) -> Numbers:
    """How far from the truth a price may be before it counts as wrong."""
    noise = results.standard_error
    if results.error_estimate is None:
        reject("error_estimate", None, "a number: prices are compared within their estimates")
    return results.error_estimate + (0.0 if noise is None else noise)


def are_consistent(first: Results, second: Results) -> bool:
    """Whether two prices, or all of two arrays of them, agree within both margins."""
    return bool(np.all(np.abs(first.value - second.value) <= margin(first) + margin(second)))


def _verdict(exact: list[tuple[str, Results | None]]) -> tuple[bool, str]:
    priced = [(name, results) for name, results in exact if results is not None]
    if len(priced) < len(exact):
        return False, "NOT CONFIRMED: an engine failed."
    if len(priced) < 2:
        return False, "NOT CONFIRMED: there is no second opinion."
    for (one, first), (other, second) in itertools.combinations(priced, 2):
        if not are_consistent(first, second):
            gap = np.abs(first.value - second.value)
            return False, f"DISAGREE: {one} and {other} differ by {np.max(gap):.3g}."
    return True, "The engines agree within their error estimates."


def _note(engine: PricingEngine, outcome: Results | ConvergenceError) -> str | None:
    if not isinstance(outcome, Results):
        return f"failed: {outcome}"
    if engine.is_approximation:
        return "approximation"
    return None if outcome.converged else "missed its tolerance"
