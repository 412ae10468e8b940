"""Default at a barrier: Black and Cox, with coupons and the costs of default."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from qlcredit.core.engine import register_engine
from qlcredit.core.instrument import Instrument
from qlcredit.core.parallel import elementwise
from qlcredit.core.results import Deferred, Results
from qlcredit.core.types import EPSILON, Numbers
from qlcredit.core.validators import common_shape
from qlcredit.engines.closed_form.first_passage import fall_probability, hit_value, lost_annuity
from qlcredit.engines.closed_form.terms import BondTerms, plain_bond
from qlcredit.engines.structural import FormulaEngine, broadcast, merton_refusal
from qlcredit.instruments.covenant import SafetyCovenant
from qlcredit.instruments.credit_default_swap import reference_of
from qlcredit.instruments.equity import Equity, LoanGuarantee
from qlcredit.instruments.shapes import shape_of


@register_engine
@attrs.frozen
class BlackCoxEngine(FormulaEngine):
    """Default at the covenant's barrier, or at maturity if the assets are then below the face.

    With ``chi`` the creditors' share of the assets in default::

        debt = coupons until default + face exp(-r T) P(no default) + chi PV(assets at default)

    This is Proposition 1.1 of Francois, corrected for a growing barrier: the assets recovered
    there grow with it, and are discounted at ``r - growth``. Any input may be an array. The rate
    must be flat, and the coupon constant.
    """

    def _refusal(self, instrument: Instrument) -> str | None:
        bond = plain_bond(instrument)
        if bond is None:
            return "it needs a zero or continuous-coupon bond"
        if callable(getattr(bond, "coupon", None)):
            return "it needs a constant coupon"
        return merton_refusal(self.process, flat_until=float(np.max(bond.horizon())))

    def _repeats(self, instrument: Instrument) -> bool:
        covenant = plain_bond(reference_of(instrument)).covenant
        return covenant is None or not np.any(covenant.level)

    def _value(self, instrument: Instrument) -> Results:
        bond = plain_bond(instrument)
        terms, covenant = BondTerms.of(self.process, bond), bond.covenant or SafetyCovenant(0)
        shape, frictions = shape_of(self.process, instrument), terms.frictions

        def figure(formula: Callable[..., Numbers]) -> Deferred:
            return Deferred(
                lambda: broadcast(_evaluate(formula, terms, covenant, terms.maturity), shape)
            )

        defaults, assets = figure(_probability), figure(_assets_at_default)
        unpaid = terms.coupon * figure(_lost_annuity)() if terms.pays_coupon else 0.0
        owed, promised = terms.face * np.exp(-terms.rate * terms.maturity), terms.riskless_coupons()
        coupons, recovered = np.maximum(promised - unpaid, 0), frictions.creditors_share * assets()
        debt = coupons + owed * (1 - defaults()) + recovered
        loss = unpaid + owed * defaults() - recovered
        shield, costs = frictions.tax_rate * coupons, frictions.bankruptcy_cost * assets()
        firm_value = terms.value + shield - costs
        value = loss if isinstance(instrument, LoanGuarantee) else debt
        size = owed + 100 * promised + recovered
        if isinstance(instrument, Equity):
            value, size = firm_value - debt, size + terms.value
        deviation = terms.volatility * np.sqrt(terms.maturity)
        error = EPSILON * size * (512 + 8 / deviation + 8 * np.abs(terms.rate * terms.maturity))

        def spread() -> Numbers:
            whole = owed + promised
            with np.errstate(all="ignore"):
                return terms.spread(
                    np.where(loss < whole / 2, np.log1p(-loss / whole), np.log(debt / whole))
                )

        return Results(
            value=np.where((value < 0) & (value > -error), 0.0, value),
            error_estimate=broadcast(error, shape),
            default_probability=defaults,
            credit_spread=Deferred(spread),
            default_boundary=broadcast(covenant.level, shape),
            details={"firm_value": firm_value, "tax_shield": shield, "bankruptcy_costs": costs},
        )

    def _default_probability(self, debt: Any, times: Numbers) -> Numbers:
        bond = plain_bond(debt)
        common_shape(times=times, firms=np.broadcast_to(0, shape_of(self.process, bond)))
        terms = BondTerms.of(self.process, bond)
        return _evaluate(_probability, terms, bond.covenant or SafetyCovenant(0), times)


@attrs.frozen
class _Firms:
    """One block of firms, seen from their barrier."""

    value: Any
    volatility: Any
    rate: Any
    payout_rate: Any
    growth: Any
    time: Any
    height: Any
    hurdle: Any

    @property
    def motion(self) -> tuple[Any, Any, Any, Any]:
        drift = self.rate - self.payout_rate - self.growth - self.volatility**2 / 2
        return self.height, drift, self.volatility, self.time


def _evaluate(
    formula: Callable[[_Firms], Numbers], terms: BondTerms, covenant: SafetyCovenant, time: Numbers
) -> Numbers:
    def block(
        v: Any, sigma: Any, r: Any, q: Any, face: Any, end: Any, level: Any, g: Any, t: Any
    ) -> Any:
        level, t = np.maximum(level, 1e-150 * v), np.clip(t, 1e-200, end)
        hurdle = np.maximum(np.log(face / level) - g * end, 0) * (t == end)
        return formula(_Firms(v, sigma, r, q, g, t, np.maximum(np.log(v / level), 0), hurdle))

    market = (terms.value, terms.volatility, terms.rate, terms.payout_rate)
    return elementwise(
        block, *market, terms.face, terms.maturity, covenant.level, covenant.growth, time
    )


def _probability(firms: _Firms) -> Numbers:
    return np.where(firms.height > 0, fall_probability(*firms.motion, firms.hurdle), 1.0)


def _lost_annuity(firms: _Firms) -> Numbers:
    return np.maximum(lost_annuity(*firms.motion, firms.rate), 0)


def _assets_at_default(firms: _Firms) -> Numbers:
    height, drift, volatility, time = firms.motion
    at_barrier = np.exp(-height) * hit_value(*firms.motion, firms.rate - firms.growth)
    # With the assets as the unit of account, the log drifts faster by the variance.
    tilted = height, drift + volatility**2, volatility, time
    short = fall_probability(*tilted, firms.hurdle) - fall_probability(*tilted)
    share = at_barrier + np.exp(-firms.payout_rate * time) * np.maximum(short, 0)
    return firms.value * np.where(height > 0, share, 1.0)
