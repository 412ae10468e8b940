"""Hypothesis strategies. Firms are worth about 100, and debts are sized to suit them."""

import math
from typing import Any

import attrs
import numpy as np
from hypothesis import strategies as st

from qlcredit.instruments.bonds import ContinuousCouponBond, ZeroCouponBond
from qlcredit.instruments.coupon_bond import CouponBond
from qlcredit.instruments.credit_default_swap import CreditDefaultSwap
from qlcredit.instruments.debt import Debt
from qlcredit.instruments.default_rules import SafetyCovenant
from qlcredit.instruments.equity import Equity, LoanGuarantee
from qlcredit.instruments.liabilities import Liabilities
from qlcredit.instruments.stationary import (
    PerpetualBond,
    RecapitalizableDebt,
    RolloverDebt,
    RolloverIssue,
)
from qlcredit.numerics.johnson import JohnsonDistribution
from qlcredit.processes.delay import DelayProcess
from qlcredit.processes.flows import Flow, LogarithmicIntensity, QuadraticIntensity
from qlcredit.processes.jdcev import JDCEVProcess
from qlcredit.processes.merton import MertonProcess
from qlcredit.processes.operating import OperatingProcess, ProfitProcess
from qlcredit.processes.time_functions import StepFunction
from qlcredit.processes.vasicek import VasicekProcess

Strategy = st.SearchStrategy


def _between(low: float, high: float) -> Strategy[float]:
    """To six digits: Hypothesis is fond of 1e-300, which is nobody's rate."""
    return st.floats(low, high).map(lambda x: round(x, 6))


def _log_between(low: float, high: float) -> Strategy[float]:
    return st.floats(math.log(low), math.log(high)).map(math.exp)


def _builds(kind: Any, defaults: dict[str, Any], overrides: dict[str, Any]) -> Strategy[Any]:
    """An override is a strategy, or a plain value."""
    fields = {**defaults, **overrides}
    return st.builds(
        kind, **{n: x if isinstance(x, Strategy) else st.just(x) for n, x in fields.items()}
    )


def _maturities() -> Strategy[float]:
    return _log_between(0.05, 30)


def merton_processes(**overrides: Any) -> Strategy[MertonProcess]:
    """Here and below, a keyword replaces a field's strategy: ``merton_processes(tax_rate=0)``."""
    fields = {
        "asset_value": _log_between(40, 400),
        "volatility": _log_between(0.02, 1),
        "rate": _between(-0.02, 0.12),
        "payout_rate": _between(0, 0.08),
        "tax_rate": _between(0, 0.4),
        "bankruptcy_cost": _between(0, 0.7),
        "apr_deviation": _between(0, 0.1),
    }
    return _builds(MertonProcess, fields, overrides)


@attrs.frozen
class _Smile:
    lowest: float
    curvature: float

    def __call__(self, value: Any) -> Any:
        return self.lowest + self.curvature * (np.clip(value, 20, 300) / 100 - 1) ** 2


def _steps(values: Strategy[float]) -> Strategy[Any]:
    """A number, or three yearly levels."""
    return values | st.lists(values, min_size=3, max_size=3).map(
        lambda x: StepFunction([0, 1, 2], x)
    )


def delay_processes(**overrides: Any) -> Strategy[DelayProcess]:
    past = st.lists(_between(50, 200), min_size=3, max_size=3)
    fields = {
        "history": past.map(lambda values: ([-10, -4, -1, 0], [*values, 100])),
        "delay": _between(0.5, 10),
        "volatility": st.builds(_Smile, _between(0.05, 0.5), _between(0, 0.1)),
        "rate": _steps(_between(-0.01, 0.1)),
        "payout": _steps(_between(0, 8)),
        "drift": _between(0, 0.1),
    }
    return _builds(DelayProcess, fields, overrides)


def vasicek_processes(**overrides: Any) -> Strategy[VasicekProcess]:
    fields = {
        "short_rate": _between(-0.01, 0.08),
        "speed": _log_between(0.05, 1.5),
        "mean": _between(0, 0.08),
        "volatility": _between(0, 0.02),
    }
    return _builds(VasicekProcess, fields, overrides)


def jdcev_processes(**overrides: Any) -> Strategy[JDCEVProcess]:
    """Takes ``volatility``, today's, in place of ``volatility_scale``."""

    def issuer(volatility: float, **terms: Any) -> JDCEVProcess:
        return JDCEVProcess(
            volatility_scale=volatility * terms["spot"] ** -terms["elasticity"], **terms
        )

    fields = {
        "spot": _log_between(1, 500),
        "volatility": _between(0.05, 0.8),
        "base_intensity": _steps(_between(0, 0.05)),
        "variance_sensitivity": _between(0, 2),
        "elasticity": _between(-2, -0.1),
        "rate": vasicek_processes() | _between(-0.01, 0.08),
        "correlation": _between(-0.9, 0.9),
        "recovery": _between(0, 0.8),
    }
    return _builds(issuer, fields, overrides)


def flows(**overrides: Any) -> Strategy[Flow]:
    intensities = (
        _between(10, 120)
        | st.builds(LogarithmicIntensity, _between(0, 30), _between(5, 20))
        | st.builds(QuadraticIntensity, _between(0, 30), _between(0, 1), _between(0, 0.002))
    )
    fields = {"intensity": intensities, "weight": _between(0.05, 1), "volatility": _between(0, 0.8)}
    return _builds(Flow, fields, overrides)


def _balance_sheets() -> dict[str, Any]:
    return {
        "operating_assets": _between(30, 100),
        "cash": _between(0, 70),
        "depreciation": _between(0, 0.1),
        "rate": _between(-0.01, 0.08),
        "price_of_risk": _between(0, 0.3),
    }


def operating_processes(**overrides: Any) -> Strategy[OperatingProcess]:
    fields = {"revenue": flows(), "expenses": flows(), "correlation": _between(-1, 1)}
    return _builds(OperatingProcess, _balance_sheets() | fields, overrides)


def profit_processes(**overrides: Any) -> Strategy[ProfitProcess]:
    """Their horizon is five years."""
    shape = _between(-2, 2), _between(1, 5), _between(10, 100), _between(-30, 60)
    fields = {"profit": st.builds(JohnsonDistribution, *shape), "horizon": 5.0}
    return _builds(ProfitProcess, _balance_sheets() | fields, overrides)


def safety_covenants(**overrides: Any) -> Strategy[SafetyCovenant]:
    return _builds(
        SafetyCovenant, {"level": _between(10, 70), "growth": _between(-0.02, 0.04)}, overrides
    )


def zero_coupon_bonds(**overrides: Any) -> Strategy[ZeroCouponBond]:
    return _builds(
        ZeroCouponBond, {"face": _log_between(10, 200), "maturity": _maturities()}, overrides
    )


def continuous_coupon_bonds(**overrides: Any) -> Strategy[ContinuousCouponBond]:
    fields = {"face": _log_between(10, 200), "coupon": _between(0, 8), "maturity": _maturities()}
    return _builds(ContinuousCouponBond, fields, overrides)


def schedules() -> Strategy[Any]:
    """Payment times: up to twelve, a quarter, a half or a whole year apart, after a stub."""
    return st.builds(
        lambda period, stub, count: period * (stub + np.arange(count)),
        st.sampled_from([0.25, 0.5, 1.0]),
        _between(0.02, 1),
        st.integers(1, 12),
    )


def coupon_bonds(**overrides: Any) -> Strategy[CouponBond]:
    fields = {
        "face": _log_between(10, 200),
        "coupon_rate": _between(0, 0.12),
        "schedule": schedules(),
    }
    return _builds(CouponBond, fields, overrides)


def perpetual_bonds(**overrides: Any) -> Strategy[PerpetualBond]:
    """These and the next three need a firm with a positive rate."""
    return _builds(PerpetualBond, {"coupon": _log_between(0.2, 12)}, overrides)


def rollover_debts(**overrides: Any) -> Strategy[RolloverDebt]:
    fields = {
        "face": _log_between(10, 100),
        "coupon": _between(0, 6),
        "maturity": _log_between(0.5, 30),
    }
    return _builds(RolloverDebt, fields, overrides)


def rollover_issues(debts: Strategy[RolloverDebt] | None = None) -> Strategy[RolloverIssue]:
    whole = rollover_debts() if debts is None else debts
    return st.builds(
        lambda debt, share: debt.issue(share * debt.horizon()), whole, _between(0.05, 1)
    )


def recapitalizable_debts(**overrides: Any) -> Strategy[RecapitalizableDebt]:
    """These need a firm with no ``apr_deviation``."""
    fields = {
        "face": _log_between(30, 120),
        "coupon_rate": _between(0.01, 0.12),
        "upper_ratio": _between(1.5, 6),
        "lower_ratio": _between(0.2, 1.2),
    }
    return _builds(RecapitalizableDebt, fields, overrides)


def credit_default_swaps(**overrides: Any) -> Strategy[CreditDefaultSwap]:
    """For a structural model, give ``reference`` and ``recovery``."""
    fields = {"notional": _log_between(1, 1e7), "spread": _between(0, 0.1), "schedule": schedules()}
    return _builds(CreditDefaultSwap, fields, overrides)


def equities(debts: Strategy[Debt] | None = None) -> Strategy[Equity]:
    return st.builds(Equity, zero_coupon_bonds() if debts is None else debts)


def loan_guarantees(debts: Strategy[Debt] | None = None) -> Strategy[LoanGuarantee]:
    return st.builds(LoanGuarantee, zero_coupon_bonds() if debts is None else debts)


def liabilities(
    debts: Strategy[Debt] | None = None, default_rule: object = None
) -> Strategy[Liabilities]:
    """Draw one to three ranks of one or two debts each.

    Args:
        debts: By default, small zero-coupon and coupon bonds of different maturities.
        default_rule: A rule, or a strategy for one.
    """
    small = _log_between(5, 40)
    maturities = st.sampled_from([1.0, 2.0, 3.0, 5.0])
    if debts is None:
        yearly = maturities.map(lambda years: np.arange(years) + 1)
        debts = zero_coupon_bonds(face=small, maturity=maturities) | coupon_bonds(
            face=small, schedule=yearly
        )
    ranks = st.lists(st.lists(debts, min_size=1, max_size=2), min_size=1, max_size=3)
    return _builds(Liabilities, {"debts": ranks, "default_rule": default_rule}, {})
