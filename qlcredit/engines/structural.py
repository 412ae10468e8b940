"""What the engines of one structural model each share."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from qlcredit.core.errors import QlcreditError
from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.results import Results, element_results
from qlcredit.core.types import Numbers
from qlcredit.engines.base import Engine
from qlcredit.engines.firm_claims import personal_tax_refusal
from qlcredit.engines.risky_curves import RiskyCurves
from qlcredit.instruments.credit_default_swap import CreditDefaultSwap, reference_of, swap_refusal
from qlcredit.instruments.debt import TermDebt, promise_of
from qlcredit.instruments.shapes import shape_of, signature_of, stacked
from qlcredit.instruments.stationary import RecapitalizableDebt
from qlcredit.numerics.quadrature import edges_between, subdivide
from qlcredit.numerics.refinement import refine
from qlcredit.processes.merton import MertonProcess
from qlcredit.processes.time_functions import flat_rate, rate_profile


@attrs.frozen(slots=False)
class StructuralEngine(Engine):
    """An engine for one kind of debt, and for what is defined on that debt."""

    def refusal(self, instrument: Instrument) -> str | None:
        if not isinstance(instrument, CreditDefaultSwap):
            return self._refusal(instrument)
        if isinstance(instrument.reference, RecapitalizableDebt):
            return "recapitalizable debt has no default probability by horizon"
        return swap_refusal(instrument) or self._refusal(reference_of(instrument))

    def _price(self, instrument: Instrument) -> Results:
        if isinstance(instrument, CreditDefaultSwap):
            return self._swap(instrument)
        return self._value(instrument)

    def _swap(self, swap: CreditDefaultSwap) -> Results:
        """Integrate both legs against the distribution of the reference debt's default time."""
        debt, years, legs = reference_of(swap), swap.horizon(), swap.legs(0.0)
        rate, defaulted = rate_profile(self.process.rate, years), self._default_curve(debt)
        dates = [*promise_of(debt).payments()] if isinstance(debt, TermDebt) else []
        early = years * np.append(0.5 ** np.arange(4, 40), np.linspace(0, 1, 17))
        edges = edges_between(0, years, dates, early)

        def alive(time: Numbers) -> Numbers:
            return rate.decay(time) * (1 - defaulted(time))

        def solve(level: int) -> list[float]:
            knots = np.append(subdivide(edges, 2**level), rate.knots)
            curves = RiskyCurves(alive, lambda time: rate(time) * alive(time), knots, years)
            # A firm that has defaulted already pays at once. A rebate is paid whatever happens.
            at_once = [leg.at_default(0.0) + leg.amounts @ (leg.times == 0) for leg in legs]
            return [
                curves.value(leg) + defaulted(0.0) * x for leg, x in zip(legs, at_once, strict=True)
            ]

        floor = (self._tolerance() or 1e-11) * swap.notional / 2
        best = refine(solve, lambda _, error: error.sum() <= floor, range(9))
        figures = swap.figures(legs, best.value, rate.decay)
        return Results(
            value=best.value.sum(),
            error_estimate=best.error.sum() + floor,
            default_probability=defaulted(years),
            credit_spread=figures.pop("credit_spread"),
            details=figures,
        )

    def _default_curve(self, debt: Instrument) -> Callable[[Numbers], Numbers]:
        return lambda times: self._default_probability(debt, times)

    @abstractmethod
    def _refusal(self, instrument: Instrument) -> str | None: ...

    @abstractmethod
    def _value(self, instrument: Any) -> Results: ...


@attrs.frozen(slots=False)
class FormulaEngine(StructuralEngine):
    """One whose formula takes arrays."""

    @classmethod
    def calculate_together(
        cls, pairs: Sequence[tuple[Instrument, Self]]
    ) -> Sequence[Results | None]:
        found: list[Results | None] = [None] * len(pairs)
        groups = defaultdict(list)
        for index, (instrument, engine) in enumerate(pairs):
            if engine._takes_arrays(instrument) and len(attrs.fields(cls)) == 1:
                groups[signature_of(engine.process), signature_of(instrument)].append(index)
        for indices in groups.values():
            instruments, engines = zip(*(pairs[index] for index in indices), strict=True)
            try:
                if len(indices) < 2 or shape_of(engines[0].process, instruments[0]):
                    continue
                results = cls(stacked([e.process for e in engines])).calculate(stacked(instruments))
            except QlcreditError:  # the other groups still go together
                continue
            if np.shape(results.value) == (len(indices),):
                for place, index in enumerate(indices):
                    found[index] = element_results(results, place)
        return found

    def _takes_arrays(self, instrument: Instrument) -> bool:
        return not isinstance(instrument, CreditDefaultSwap)


def merton_refusal(process: Process, flat_until: float | None = None) -> str | None:
    if not isinstance(process, MertonProcess):
        return "it needs a MertonProcess"
    if flat_until is not None and flat_rate(process.rate, flat_until) is None:
        return "it needs a flat rate"
    return personal_tax_refusal(process)


def broadcast(values: Numbers, shape: tuple[int, ...]) -> Numbers:
    return values if np.shape(values) == shape else np.broadcast_to(values, shape)
