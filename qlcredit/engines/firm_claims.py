"""Which pairs the engines for general firm-value claims accept, and claims that they share."""

from typing import Any

import attrs
import numpy as np

from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.types import Array, Numbers
from qlcredit.core.validators import POSITIVE, instance
from qlcredit.instruments.claim import NONE, Claim, FirmInstrument, recovery_of
from qlcredit.instruments.credit_default_swap import (
    CreditDefaultSwap,
    reference_of,
    swap_claim,
    swap_refusal,
)
from qlcredit.instruments.debt import Debt, TermDebt, promise_of
from qlcredit.instruments.equity import debt_of
from qlcredit.instruments.spreads import spread_at_price
from qlcredit.processes.firm import FirmDynamics, FirmProcess


def claim_refusal(process: Process, instrument: Instrument) -> str | None:
    """Why this is not a claim of finite life on a diffusing firm value, if it is not."""
    if not isinstance(process, FirmProcess):
        return "it needs a firm-value process"
    if not isinstance(instrument, FirmInstrument):
        return "it needs a claim on the firm's value"
    if isinstance(instrument, CreditDefaultSwap) and swap_refusal(instrument):
        return swap_refusal(instrument)
    debt = debt_of(reference_of(instrument))
    if debt is not None and not isinstance(debt, TermDebt):
        return "it needs a debt that matures once and for all"
    return personal_tax_refusal(process)


def resolve(process: FirmProcess, instrument: Any) -> tuple[FirmDynamics, Claim]:
    """The model and the contract in plain numbers."""
    years = POSITIVE.number("horizon()", instrument.horizon())
    firm = process.dynamics(max(years, reference_of(instrument).horizon()))
    claim = instance(Claim)("claim()", instrument.claim(firm))
    if firm.memory is not None and claim.maturity <= firm.memory.delay:
        firm = attrs.evolve(firm, memory=None)
    return firm, claim


def side_claims(instrument: Any, firm: FirmDynamics) -> list[Claim]:
    """The further claims that an instrument's figures need: its debt, or its legs."""
    if isinstance(instrument, CreditDefaultSwap):
        return [swap_claim(instrument, [leg], firm) for leg in instrument.legs(0.0)]
    debt = debt_of(instrument)
    return [] if debt is None or debt is instrument else [debt.claim(firm)]


def figures_of(instrument: Any, firm: FirmDynamics, values: Array) -> dict[str, Any]:
    """``credit_spread`` and ``details``, from the values of the claim and its side claims."""
    if isinstance(instrument, CreditDefaultSwap):
        details = instrument.figures(instrument.legs(0.0), values[1:], firm.discount)
        return {"credit_spread": details.pop("credit_spread"), "details": details}
    debt = debt_of(instrument)
    return {"credit_spread": debt and DebtSpread(debt, firm)(values[-1]), "details": {}}


def personal_tax_refusal(process: Process) -> str | None:
    if np.any(getattr(process, "personal_tax_rate", 0)):
        return "only RecapitalizableDebt is modelled with a personal_tax_rate"
    return None


def has_defaulted(claim: Claim, firm: FirmDynamics) -> bool:
    return claim.covenant is not None and firm.asset_value <= claim.covenant.level


def value_in_default(claim: Claim, firm: FirmDynamics) -> float:
    """The claim's value if the firm is at or below its barrier today."""
    today = np.array([firm.asset_value])
    return float(claim.assets * today[0] + recovery_of(claim, np.zeros(1), today)[0])


def default_indicator(claim: Claim, firm: FirmDynamics, horizon: float) -> Claim:
    """A claim whose value is the probability of default by ``horizon``, under the same rules."""

    def grown_unit(time: Array, value: Array) -> Numbers:
        return (time <= horizon) / firm.discount(time)

    return attrs.evolve(
        claim,
        payoff=None,
        kinks=NONE,
        income=0.0,
        payments={},
        on_default=grown_unit,
        assets=0.0,
        breaks=np.array([horizon]),
    )


class DebtSpread:
    """Turns a debt's price into its spread. Holds plain numbers, so that it can wait."""

    def __init__(self, debt: Debt, firm: FirmDynamics) -> None:
        self._promise, self._firm = promise_of(debt), firm

    def __call__(self, price: float) -> float:
        return float(spread_at_price(*self._promise.discounted(self._firm.discount), price))


def at_least_zero(instrument: Instrument, value: float, error: float) -> float:
    """Debt, equity or a guarantee that is negative by no more than its error counts as zero."""
    return 0.0 if -error <= value < 0 and debt_of(instrument) is not None else value
