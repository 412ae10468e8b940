"""A model's survival curve, as a QuantLib term structure."""

import math
from typing import Any

import numpy as np

from qlcredit.analysis.curves import engine_of
from qlcredit.core.engine import PricingEngine
from qlcredit.core.errors import DependenceWarning, InvalidInputError, warn
from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.types import QuantLibObject
from qlcredit.core.validators import instance, optional
from qlcredit.engines.jdcev.spectral import SpectralEngine
from qlcredit.engines.structural import FormulaEngine
from qlcredit.instruments.bonds import ZeroCouponBond
from qlcredit.instruments.debt import Debt, TermDebt, promise_of
from qlcredit.instruments.shapes import shape_of
from qlcredit.market.curves import curve_years, is_curve
from qlcredit.market.dates import DAYS_A_YEAR
from qlcredit.market.export import survival_curve
from qlcredit.processes.jdcev import JDCEVProcess
from qlcredit.processes.vasicek import CURVE_YEARS, VasicekProcess

_USUAL_YEARS = 31.0


def survival_term_structure(
    model: Process | PricingEngine, debt: Instrument | None = None, *, years: float | None = None
) -> QuantLibObject:
    """A QuantLib default-probability curve from the evaluation date, for QuantLib's own engines.

    It is a copy, and does not follow later changes. Nodes are daily for a formula and for
    ``SpectralEngine``, and otherwise monthly and around each payment.

    QuantLib's engines take rates and default to be independent. Under JDCEV with Vasicek rates
    they are not, even at zero correlation, and a ``DependenceWarning`` says so.

    Args:
        model: A process, or the engine to use.
        debt: For a structural model, the debt whose default is meant.
        years: How far the curve goes: 31 years or past the maturity, within the rate's curve.
    """
    process: Any = instance(Process, PricingEngine)("model", model)
    process = process.process if isinstance(model, PricingEngine) else process
    optional(instance(Debt))("debt", debt)
    if years is None:
        rate = getattr(process, "rate", None)
        years = (
            max(_USUAL_YEARS, promise_of(debt).maturity + 1)
            if isinstance(debt, TermDebt) and not shape_of(debt)
            else _USUAL_YEARS
        )
        years = min(years, curve_years(rate) if is_curve(rate) else years, 150)
    last = max(1, math.floor(CURVE_YEARS.number("years", years) * DAYS_A_YEAR + 1e-6))
    if isinstance(process, JDCEVProcess):
        debt = ZeroCouponBond(1, last / DAYS_A_YEAR)
        model = model if isinstance(model, PricingEngine) else SpectralEngine(process)
        if (
            isinstance(process.rate, VasicekProcess)
            and process.rate.snapshot().volatility
            and process.elasticity
        ):
            warn(
                "this curve loses the dependence between rates and default, so QuantLib's prices"
                " on it differ from the model's",
                DependenceWarning,
            )
    debt = instance(Debt)("debt", debt)
    if shape_of(process, debt):
        raise InvalidInputError("a term structure is for one firm and one debt, not arrays")
    engine = engine_of(debt, model)
    days = np.arange(last + 1)
    if not isinstance(engine, FormulaEngine | SpectralEngine):
        dates = [*promise_of(debt).payments()] if isinstance(debt, TermDebt) else []
        due = np.ceil(np.array(dates) * DAYS_A_YEAR - 1e-6).astype(int)
        days = np.union1d(np.concatenate([due - 1, due, [1, last]]).clip(0, last), days[::30])
    return survival_curve(days, 1 - engine.default_probability(debt, days / DAYS_A_YEAR))
