"""Merton's formula."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtr

from qlcredit.core.engine import register_engine
from qlcredit.core.instrument import Instrument
from qlcredit.core.parallel import elementwise
from qlcredit.core.results import Deferred, Results
from qlcredit.core.types import EPSILON, Numbers
from qlcredit.engines.closed_form.lognormal import (
    assets_below,
    call,
    distances,
    log_debt_ratio,
    put,
)
from qlcredit.engines.closed_form.merton_sensitivities import merton_derivatives
from qlcredit.engines.closed_form.terms import BondTerms, plain_bond
from qlcredit.engines.firm_claims import personal_tax_refusal
from qlcredit.engines.structural import FormulaEngine, broadcast
from qlcredit.instruments.equity import Equity, LoanGuarantee
from qlcredit.instruments.shapes import shape_of
from qlcredit.processes.delay import DelayProcess
from qlcredit.processes.merton import MertonProcess


@register_engine
@attrs.frozen
class MertonClosedFormEngine(FormulaEngine):
    """Merton's model: default at maturity, if the assets are then below the face.

    With ``P`` the discount factor, ``A = V exp(-payout_rate T)`` and ``chi`` the creditors' share
    of the assets in default::

        debt = coupons + face P N(d2) + chi A N(-d1)
        d1, d2 = log(A / (face P)) / s +- s / 2,   s = volatility sqrt(T)

    Any input may be an array. Default probabilities, spreads and guarantees keep their relative
    accuracy however small they are. It is also exact for a ``DelayProcess`` with no payout, within
    the delay, where ``s^2`` is the integrated variance.
    """

    def _refusal(self, instrument: Instrument) -> str | None:
        bond = plain_bond(instrument)
        if bond is None or (bond.covenant is not None and np.any(bond.covenant.level)):
            return "it needs a zero or continuous-coupon bond with no covenant"
        if isinstance(self.process, DelayProcess):
            firm = self.process.dynamics(float(np.max(bond.horizon())))
            return (
                None if firm.is_lognormal else "it needs no payout, and maturity within the delay"
            )
        if not isinstance(self.process, MertonProcess):
            return "it needs a lognormal firm value"
        return personal_tax_refusal(self.process)

    def _value(self, instrument: Instrument) -> Results:
        terms = BondTerms.of(self.process, plain_bond(instrument))
        frictions, coupons = terms.frictions, terms.riskless_coupons()
        shape = shape_of(self.process, instrument)

        def evaluate(formula: Callable[..., Numbers], *more: Numbers) -> Numbers:
            return broadcast(_evaluate(terms, formula, *more), shape)

        if isinstance(instrument, Equity):
            after_tax = coupons * (1 - frictions.tax_rate) if terms.pays_coupon else 0.0
            value = evaluate(
                _equity,
                terms.payout_rate * terms.maturity if np.any(terms.payout_rate) else 0.0,
                frictions.shareholders_share,
                after_tax,
            )
        elif isinstance(instrument, LoanGuarantee):
            value = evaluate(_loss, frictions.creditors_share)
        else:
            value = evaluate(_debt, frictions.creditors_share, coupons)

        def spread() -> Numbers:
            return terms.spread(evaluate(_log_ratio, frictions.creditors_share, coupons))

        resolved = terms.curve is not None or callable(terms.coupon)
        smooth = isinstance(self.process, MertonProcess) and not resolved
        held = terms.value if isinstance(instrument, Equity) else 0.0
        return Results(
            value=value,
            error_estimate=Deferred(
                lambda: evaluate(_rounding, held, coupons, 32 if smooth else 1e5)
            ),
            default_probability=Deferred(lambda: evaluate(_probability)),
            credit_spread=Deferred(spread),
            default_boundary=broadcast(terms.face, shape),
            details={"distance_to_default": Deferred(lambda: evaluate(_distance))},
        )

    def _derivatives(self, instrument: Instrument) -> dict[str, Numbers]:
        bond = plain_bond(instrument)
        if bond is None or not isinstance(self.process, MertonProcess):
            return {}
        return merton_derivatives(BondTerms.of(self.process, bond), instrument)

    def _default_probability(self, debt: Any, times: Numbers) -> Numbers:
        terms = BondTerms.of(self.process, plain_bond(debt))
        return _evaluate(terms, _probability) * (times >= terms.maturity)


def _evaluate(terms: BondTerms, formula: Callable[..., Numbers], *more: Numbers) -> Numbers:
    """``formula(owed, assets, deviation, *more)``, with both amounts in today's money."""

    def block(v: Any, sigma: Any, r: Any, q: Any, face: Any, t: Any, *rest: Any) -> Numbers:
        assets = v * np.exp(-q * t) if q.ndim or q else v
        return formula(face * np.exp(-r * t), assets, sigma * np.sqrt(t), *rest)

    market = (terms.value, terms.volatility, terms.rate, terms.payout_rate)
    return elementwise(block, *market, terms.face, terms.maturity, *more)


def _debt(owed: Any, assets: Any, deviation: Any, recovered: Any, coupons: Any) -> Numbers:
    upper, lower = distances(np.log(assets / owed), deviation)
    return coupons + owed * ndtr(lower) + recovered * assets * ndtr(-upper)


def _equity(owed: Any, assets: Any, deviation: Any, paid: Any, kept: Any, coupons: Any) -> Numbers:
    value = call(assets, owed, deviation)
    if kept.ndim or kept:
        value = value + kept * assets * ndtr(-distances(np.log(assets / owed), deviation)[0])
    if paid.ndim or paid:
        value = value + assets * np.expm1(paid)
    return value - coupons if coupons.ndim or coupons else value


def _loss(owed: Any, assets: Any, deviation: Any, recovered: Any) -> Numbers:
    log_forward = np.log(assets / owed)
    wasted = (1 - recovered) * assets_below(log_forward, deviation)
    return owed * (put(log_forward, deviation) + wasted)


def _log_ratio(owed: Any, assets: Any, deviation: Any, recovered: Any, coupons: Any) -> Numbers:
    principal = log_debt_ratio(np.log(assets / owed), deviation, recovered)
    lost = -np.expm1(principal) * owed / (owed + coupons)
    left = np.logaddexp(principal + np.log(owed), np.log(coupons)) - np.log(owed + coupons)
    return np.where(lost < 0.5, np.log1p(-lost), left)


def _distance(owed: Any, assets: Any, deviation: Any) -> Numbers:
    return distances(np.log(assets / owed), deviation)[1]


def _probability(owed: Any, assets: Any, deviation: Any) -> Numbers:
    return ndtr(-_distance(owed, assets, deviation))


def _rounding(owed: Any, assets: Any, deviation: Any, held: Any, coupons: Any, ulps: Any) -> Any:
    """Rounding in the sum, and in the log of the leverage, which a small deviation magnifies."""
    steepness = np.exp(-(_distance(owed, assets, deviation) ** 2) / 2) / deviation
    return EPSILON * (ulps * (owed + coupons) + 32 * held + 4 * owed * steepness)
