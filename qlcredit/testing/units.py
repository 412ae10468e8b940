"""The same model or contract, with money in another unit."""

import math
from collections.abc import Callable
from functools import singledispatch
from typing import Any

import attrs

from qlcredit.core.errors import UnsupportedError
from qlcredit.instruments.bonds import ContinuousCouponBond, ZeroCouponBond
from qlcredit.instruments.coupon_bond import CouponBond
from qlcredit.instruments.covenant import SafetyCovenant
from qlcredit.instruments.credit_default_swap import CreditDefaultSwap
from qlcredit.instruments.equity import Equity, LoanGuarantee
from qlcredit.instruments.stationary import (
    PerpetualBond,
    RecapitalizableDebt,
    RolloverDebt,
    RolloverIssue,
)
from qlcredit.numerics.johnson import JohnsonDistribution
from qlcredit.processes.delay import DelayProcess
from qlcredit.processes.flows import Flow, LogarithmicIntensity
from qlcredit.processes.jdcev import JDCEVProcess
from qlcredit.processes.merton import MertonProcess
from qlcredit.processes.operating import OperatingProcess, ProfitProcess

_AMOUNTS: dict[type, tuple[str, ...]] = {
    MertonProcess: ("asset_value",),
    OperatingProcess: ("operating_assets", "cash", "revenue", "expenses"),
    ProfitProcess: ("operating_assets", "cash", "profit"),
    JohnsonDistribution: ("lambda_", "xi"),
    SafetyCovenant: ("level",),
    ZeroCouponBond: ("face", "covenant"),
    ContinuousCouponBond: ("face", "coupon", "covenant"),
    CouponBond: ("face",),
    PerpetualBond: ("coupon",),
    RolloverDebt: ("face", "coupon"),
    RolloverIssue: ("debt",),
    RecapitalizableDebt: ("face",),
    Equity: ("debt",),
    LoanGuarantee: ("debt",),
    CreditDefaultSwap: ("notional", "reference"),
}


@singledispatch
def rescaled(value: Any, factor: float) -> Any:
    """A snapshot of a process or an instrument, with every amount times ``factor``.

    Teach it a class of your own with ``rescaled.register``.
    """
    if type(value) in _AMOUNTS:
        names = _AMOUNTS[type(value)]
        return attrs.evolve(value, **{n: rescaled(getattr(value, n), factor) for n in names})
    if callable(value):
        return lambda time: factor * value(time)
    if value is None or hasattr(value, "__mul__"):
        return None if value is None else factor * value
    raise UnsupportedError(f"register {type(value).__name__} with qlcredit.testing.rescaled")


def _of_money(function: Callable[[Any], Any], factor: float, power: int) -> Callable[[Any], Any]:
    return lambda amount: factor**power * function(amount / factor)


@rescaled.register
def _(value: JDCEVProcess, factor: float) -> JDCEVProcess:
    scale = rescaled(value.volatility_scale, factor**-value.elasticity)
    return attrs.evolve(value, spot=factor * value.spot, volatility_scale=scale)


@rescaled.register
def _(value: DelayProcess, factor: float) -> DelayProcess:
    past, g = value.history, value.volatility
    return attrs.evolve(
        value,
        history=(past[0], factor * past[1]) if isinstance(past, tuple) else rescaled(past, factor),
        volatility=_of_money(g, factor, 0) if callable(g) else g,
        payout=rescaled(value.payout, factor),
        reference_value=rescaled(value.reference_value, factor),
    )


@rescaled.register
def _(value: Flow, factor: float) -> Flow:
    old = value.intensity
    if isinstance(old, LogarithmicIntensity):
        constant = old.constant - old.slope * math.log(factor)
        return attrs.evolve(
            value, intensity=LogarithmicIntensity(factor * constant, factor * old.slope)
        )
    return attrs.evolve(
        value, intensity=_of_money(old, factor, 1) if callable(old) else factor * old
    )
