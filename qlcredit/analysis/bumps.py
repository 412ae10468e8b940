"""Moving one parameter of a process, or the clock, by a small step."""

from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from qlcredit.core.callables import CheckedFunction
from qlcredit.core.instrument import Instrument
from qlcredit.core.live import attributes_of, replaced
from qlcredit.core.results import Results
from qlcredit.core.types import Numbers
from qlcredit.core.validators import FINITE
from qlcredit.instruments.credit_default_swap import reference_of
from qlcredit.instruments.debt import TermDebt
from qlcredit.instruments.equity import debt_of
from qlcredit.instruments.scheduled import Scheduled, periods_of
from qlcredit.instruments.stationary import RecapitalizableDebt, RolloverDebt
from qlcredit.market.curves import SampledCurve
from qlcredit.market.dates import DAYS_A_YEAR
from qlcredit.processes.delay import DelayProcess
from qlcredit.processes.firm import FirmProcess
from qlcredit.processes.time_functions import StepFunction
from qlcredit.processes.vasicek import VasicekProcess

STATES = ("asset_value", "spot", "operating_assets")
_IN_MONEY = ("payout", "cash", "constant", "xi", "intensity")
RATES = {"rate", "short_rate", "mean", "drift", "payout_rate", "base_intensity", "depreciation"}


@attrs.frozen(eq=False)
class Bump:
    """``apply(h)`` is the process with a parameter raised by ``h``; ``size`` is its usual scale."""

    name: str
    size: Numbers
    apply: Callable[[Numbers], Any]


@attrs.frozen(eq=False)
class _Raised:
    function: Callable[[Any], Any]
    shift: float
    today_only: bool = False

    def __call__(self, x: Numbers) -> Numbers:
        return self.function(x) + self.shift * (x == 0 if self.today_only else 1)


def raised(value: Any, shift: Numbers) -> Any:
    """A number, a curve or a function, moved in parallel."""
    if isinstance(value, SampledCurve):
        years = np.arange(len(value.log_discounts)) / (2 * DAYS_A_YEAR)
        return SampledCurve(value.log_discounts - shift * years)
    if isinstance(value, VasicekProcess):
        return attrs.evolve(value, short_rate=value.short_rate + shift, mean=value.mean + shift)
    if isinstance(value, StepFunction):
        return attrs.evolve(value, values=value.values + shift)
    return _Raised(value, shift) if callable(value) else value + shift


def bumps_of(process: Any) -> Iterator[Bump]:
    """A bump for each parameter of a snapshot. Nested ones are named like ``rate.speed``."""
    money = next((np.abs(getattr(process, name)) for name in STATES if hasattr(process, name)), 1.0)
    if isinstance(process, DelayProcess):
        yield Bump(
            "asset_value",
            money,
            lambda h: replaced(process, history=_Raised(process.past_value, h, True)),
        )
    yield from _walk(process, "", lambda new: new, money)


def _walk(owner: Any, prefix: str, rebuild: Callable[[Any], Any], money: Numbers) -> Iterator[Bump]:
    for name, value in attributes_of(owner).items():
        if name in ("history", "horizon") or isinstance(value, bool):
            continue

        def put(new: Any, name: str = name) -> Any:
            return rebuild(replaced(owner, **{name: new}))

        def apply(shift: Numbers, value: Any = value, put: Any = put) -> Any:
            return put(raised(value, shift))

        if isinstance(value, int | float | np.ndarray | SampledCurve | VasicekProcess) or callable(
            value
        ):
            yield Bump(
                prefix + name,
                _size(name, value, money, getattr(owner, "_broadcasts", False)),
                apply,
            )
        if attrs.has(type(value)) and not isinstance(value, SampledCurve | StepFunction):
            yield from _walk(value, f"{prefix}{name}.", put, money)


def _size(name: str, value: Any, money: Numbers, broadcasts: bool) -> Numbers:
    if name in RATES:
        return 0.05
    if callable(value):
        probe = money if name in ("volatility", "intensity") else 0.0
        value = CheckedFunction(name, value, FINITE)([probe])[0]
    if isinstance(value, np.ndarray) and not broadcasts:
        value = np.abs(value).mean()  # a table of numbers moves in parallel
    if name in _IN_MONEY:
        return np.maximum(np.abs(value), money / 20)
    if name in ("correlation", "price_of_risk", "recovery"):
        return 0.5
    return np.where(value == 0, 0.1, np.abs(value))[()]


def aged(instrument: Instrument, years: Numbers) -> Any:
    """A snapshot with everything in it due ``years`` sooner, or ``None`` if that is unknown."""
    debt = debt_of(instrument)
    if debt is not None and debt is not instrument:
        older = aged(debt, years)
        return older and replaced(instrument, debt=older)
    if isinstance(instrument, RolloverDebt) or np.all(np.isinf(instrument.horizon())):
        return instrument
    if isinstance(instrument, Scheduled):
        reference = reference_of(instrument)
        changes = {} if reference is instrument else {"reference": aged(reference, years)}
        return replaced(instrument, schedule=periods_of(instrument).shifted(years), **changes)
    if not isinstance(attributes_of(instrument).get("maturity"), int | float | np.ndarray):
        return None
    covenant = getattr(instrument, "covenant", None)
    changes = {"covenant": replaced(covenant, level=covenant.barrier(years))} if covenant else {}
    return replaced(instrument, maturity=instrument.horizon() - years, **changes)


def first_date(instrument: Instrument) -> Numbers:
    """Years to the next payment, which ageing must not pass."""
    parts = (instrument, debt_of(reference_of(instrument)) or instrument)
    firsts = [periods_of(x).payments[0] if isinstance(x, Scheduled) else x.horizon() for x in parts]
    return np.minimum(*firsts)


def sharpness(process: Any, instrument: Instrument) -> tuple[Numbers, Numbers]:
    """By how much to shorten steps in the asset value, and in rates and time.

    A price turns over one deviation of the assets, which for a leveraged firm can be far less
    than the usual step.
    """
    if not isinstance(process, FirmProcess):
        return 1.0, 1.0
    years = np.minimum(first_date(instrument), 10)
    volatility = process.local_volatility(
        np.zeros(()), np.asarray(process.asset_value, dtype=float)
    )
    deviation = np.maximum(volatility * np.sqrt(years), 1e-7)
    return np.minimum(4 * deviation, 1), np.minimum(80 * deviation / years, 1)


def in_default(process: Any, instrument: Instrument, results: Results) -> Numbers:
    """Whether the firm is at or past a boundary that ends its debt today, where value kinks."""
    debt: Any = debt_of(reference_of(instrument))
    if not isinstance(process, FirmProcess) or debt is None:
        return False
    if isinstance(debt, RecapitalizableDebt):
        ratio = process.asset_value / debt.face
        return (ratio <= results.lower_ratio) | (ratio >= debt.upper_ratio)
    if isinstance(debt, TermDebt):
        return process.asset_value <= getattr(getattr(debt, "covenant", None), "level", 0.0)
    return process.asset_value <= (
        0.0 if results.default_boundary is None else results.default_boundary
    )
