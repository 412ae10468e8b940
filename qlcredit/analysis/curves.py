"""Credit spreads and default probabilities over maturity, under any model."""

from typing import Any

import numpy as np

from qlcredit.core.engine import PricingEngine, engines_for, no_engine
from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.types import Array
from qlcredit.core.validators import POSITIVE, instance, reject
from qlcredit.instruments.debt import Debt
from qlcredit.market.dates import years_from_today

Model = Process | PricingEngine


def engine_of(instrument: Instrument, model: Model | None) -> PricingEngine:
    """The engine given, the first that applies to a process, or the instrument's own."""
    given = instance(Process, PricingEngine)(
        "model", instrument.pricing_engine if model is None else model
    )
    engines = [given] if isinstance(given, PricingEngine) else engines_for(instrument, given)
    if not engines:
        raise no_engine(instrument, given)
    return engines[0]


def credit_spread_curve(debt: Instrument, maturities: Any, model: Model | None = None) -> Array:
    """The spread that this debt, or swap, would have at each maturity, in years or dates.

    ``model`` is a process or an engine; by default the instrument's own engine.
    """
    return _over_maturity(debt, maturities, model, "credit_spread")


def default_probability_curve(
    debt: Instrument, maturities: Any, model: Model | None = None
) -> Array:
    """The probability of default if this debt had each maturity; by horizon if it never ends.

    Where a maturity is itself a test of solvency, as in Merton's model, this curve can fall. For
    the distribution of the default time of one debt, use ``engine.default_probability``.
    """
    if isinstance(debt, Debt) and not debt._matures():
        return np.asarray(engine_of(debt, model).default_probability(debt, _years(maturities)))
    return _over_maturity(debt, maturities, model, "default_probability")


def _years(maturities: Any) -> Array:
    return POSITIVE.series("maturities", years_from_today("maturities", maturities))


def _over_maturity(debt: Any, maturities: Any, model: Model | None, figure: str) -> Array:
    if not hasattr(instance(Instrument)("debt", debt), "with_maturity"):
        reject("debt", debt, "a debt or a swap, or a contract with a with_maturity() method")
    years = _years(maturities)
    engine = engine_of(debt if model is None else debt.with_maturity(years.max()), model)
    return np.array([getattr(engine.calculate(debt.with_maturity(t)), figure) for t in years])
