"""What any engine must obey. Each law raises ``LawViolation``, or passes if it does not apply.

``make_engine`` turns a process into an engine: an engine's class will do. Laws hold up to the
engines' own error estimates, so an estimate that is too small is itself a violation.
"""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from qlcredit.analysis.cross_check import margin
from qlcredit.core.engine import PricingEngine, engines_for
from qlcredit.core.errors import UnsupportedError
from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.results import Results
from qlcredit.core.types import Numbers
from qlcredit.core.validators import refuse
from qlcredit.instruments.bonds import ZeroCouponBond
from qlcredit.instruments.debt import Debt, TermDebt, promise_of
from qlcredit.instruments.equity import Equity, LoanGuarantee, debt_of
from qlcredit.instruments.stationary import RecapitalizableDebt
from qlcredit.processes.firm import FirmProcess
from qlcredit.processes.merton import MertonProcess
from qlcredit.testing.units import rescaled

MakeEngine = Callable[[Any], PricingEngine]
_ROUNDING = 1e-13


class LawViolation(AssertionError):
    """An engine broke a law."""


def _require(
    holds: Any, law: str, engine: PricingEngine, instrument: Instrument, *seen: object
) -> None:
    if not np.all(holds):
        raise LawViolation(
            f"{law}\n  seen: {seen}\n  engine: {engine!r}\n  instrument: {instrument!r}"
        )


def _sum_is(total: Numbers, *parts: Results) -> Any:
    slack = sum(map(margin, parts)) + _ROUNDING * np.abs(total)
    return np.abs(sum(part.value for part in parts) - total) <= slack


def _prices(engine: PricingEngine, *instruments: Instrument) -> bool:
    return all(engine.refusal(instrument) is None for instrument in instruments)


def check_results(make_engine: MakeEngine, process: Process, instrument: Instrument) -> None:
    """Results are finite, probabilities are probabilities, and pricing again changes nothing."""
    engine = make_engine(process)
    results = engine.calculate(instrument)
    error, probability = results.error_estimate, results.default_probability
    _require(
        np.isfinite(error) & (error >= 0),
        "the error estimate is no bound",
        engine,
        instrument,
        error,
    )
    if probability is not None:
        holds = (probability >= 0) & (probability <= 1)
        _require(
            holds, "the default probability is outside [0, 1]", engine, instrument, probability
        )
    if results.credit_spread is not None:
        _require(~np.isnan(results.credit_spread), "the credit spread is NaN", engine, instrument)
    again = engine.calculate(instrument).value
    _require(
        again == results.value, "calculate is not pure", engine, instrument, results.value, again
    )


def check_second_opinion(make_engine: MakeEngine, process: Process, instrument: Instrument) -> None:
    """The price agrees, within both estimates, with the first exact engine of another class."""
    engine = make_engine(process)
    others = [
        e
        for e in engines_for(instrument, process)
        if not e.is_approximation and type(e) is not type(engine)
    ]
    if others:
        ours, theirs = engine.calculate(instrument), others[0].calculate(instrument)
        holds = np.abs(ours.value - theirs.value) <= margin(ours) + margin(theirs)
        law = f"the price disagrees with {type(others[0]).__name__}"
        _require(
            holds, law, engine, instrument, ours.value, margin(ours), theirs.value, margin(theirs)
        )


def check_units(
    make_engine: MakeEngine,
    process: Process,
    instrument: Instrument,
    factors: tuple[float, ...] = (1e-6, 1e12),
) -> None:
    """Scale every amount, and the price scales while the default probability stays."""
    engine = make_engine(process)
    base = engine.calculate(instrument)
    for factor in factors:
        try:
            scaled = rescaled(process.snapshot(), factor), rescaled(instrument, factor)
        except UnsupportedError:  # a class that has not been registered with rescaled
            return
        moved = make_engine(scaled[0]).calculate(scaled[1])
        slack = margin(base) + margin(moved) / factor + _ROUNDING * np.abs(base.value)
        holds = np.abs(moved.value / factor - base.value) <= slack
        if base.default_probability is not None:
            allowed = 1e-4 if base.standard_error is None else 1e-2
            holds &= np.abs(moved.default_probability - base.default_probability) <= allowed
        _require(
            holds, f"results change with a unit of {factor:g}", engine, instrument, base, moved
        )


def check_claims_add_up(make_engine: MakeEngine, process: Process, instrument: Instrument) -> None:
    """Without taxes and bankruptcy costs, debt plus equity is the assets."""
    debt = debt_of(instrument)
    if (
        debt is None
        or isinstance(debt, RecapitalizableDebt)
        or not isinstance(process, FirmProcess)
    ):
        return
    firm = process.snapshot()
    if isinstance(firm, MertonProcess):
        firm = attrs.evolve(firm, tax_rate=0.0, bankruptcy_cost=0.0)
    engine, frictions = (
        make_engine(firm),
        (getattr(firm, n, 0) for n in ("tax_rate", "bankruptcy_cost")),
    )
    if _prices(engine, debt, Equity(debt)) and not any(map(np.any, frictions)):
        parts = engine.calculate(debt), engine.calculate(Equity(debt))
        law = "debt plus equity is not the assets"
        _require(_sum_is(firm.asset_value, *parts), law, engine, debt, *(x.value for x in parts))


def check_guarantee(make_engine: MakeEngine, process: Process, instrument: Instrument) -> None:
    """Debt plus its guarantee is the riskless bond."""
    debt, engine = debt_of(instrument), make_engine(process)
    if isinstance(debt, TermDebt) and _prices(engine, debt, LoanGuarantee(debt)):
        times, values = promise_of(debt).discounted(process.discount)
        parts = engine.calculate(debt), engine.calculate(LoanGuarantee(debt))
        # Continuous coupons are summed here by a rule that does not follow a curve's kinks.
        slack = 1e-5 * values[times < times.max()].sum() * (promise_of(debt).income.constant != 0)
        holds = (
            np.abs(sum(x.value for x in parts) - values.sum())
            <= sum(map(margin, parts)) + slack + _ROUNDING * values.sum()
        )
        _require(
            holds, "debt plus guarantee is not riskless", engine, debt, *(x.value for x in parts)
        )


def check_monotonicity(make_engine: MakeEngine, process: Process, instrument: Instrument) -> None:
    """A zero-coupon bond on a firm is worth no more than its assets or a riskless bond, gains when
    the assets rise, and does not gain, per unit of face, when there is more of it."""
    debt: Debt | None = debt_of(instrument)
    engine = make_engine(process)
    plain = isinstance(debt, ZeroCouponBond) and debt.covenant is None and _prices(engine, debt)
    if not (plain and isinstance(debt, ZeroCouponBond) and isinstance(process, MertonProcess)):
        return
    firm, base = process.snapshot(), engine.calculate(debt)
    ceiling = np.minimum(firm.asset_value, debt.face * firm.discount(debt.horizon())) * (
        1 + _ROUNDING
    )
    holds = (base.value >= -margin(base)) & (base.value <= ceiling + margin(base))
    _require(
        holds, "the bond is outside its no-arbitrage bounds", engine, debt, base.value, ceiling
    )
    richer = make_engine(attrs.evolve(firm, asset_value=1.2 * firm.asset_value)).calculate(debt)
    holds = richer.value + margin(richer) >= base.value - margin(base)
    _require(holds, "the bond falls when the assets rise", engine, debt, base.value, richer.value)
    larger = engine.calculate(attrs.evolve(debt, face=1.2 * debt.face))
    holds = (larger.value - margin(larger)) / 1.2 <= base.value + margin(base)
    _require(holds, "more debt is safer", engine, debt, base.value, larger.value)


LAWS = (
    check_results,
    check_second_opinion,
    check_units,
    check_claims_add_up,
    check_guarantee,
    check_monotonicity,
)


def check_engine(make_engine: MakeEngine, process: Process, instrument: Instrument) -> None:
    """Every law, on one case."""
    if not callable(make_engine):
        refuse("make_engine", make_engine, "an engine class, or a function from process to engine")
    for law in LAWS:
        law(make_engine, process, instrument)
