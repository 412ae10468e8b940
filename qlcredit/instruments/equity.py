"""Claims defined on a firm's debt: its equity, and a guarantee of it."""

import attrs

from qlcredit.core.instrument import Instrument
from qlcredit.core.types import Numbers
from qlcredit.core.validators import checked, instance
from qlcredit.instruments.claim import Claim, FirmInstrument
from qlcredit.instruments.debt import Debt, equity_claim, promise_of, triggered_claim
from qlcredit.processes.firm import FirmDynamics


@attrs.frozen(slots=False)
class _OnDebt(FirmInstrument):
    _broadcasts = True

    debt: Debt = attrs.field(validator=checked(instance(Debt)))

    def horizon(self) -> Numbers:
        return self.debt.horizon()

    def face_amount(self) -> Numbers | None:
        return self.debt.face_amount()


@attrs.frozen(slots=False)
class Equity(_OnDebt):
    """The shares of a firm that owes ``debt``: assets + tax shield - bankruptcy costs - debt.

    It includes the payouts. Where shareholders are bound to fund a continuous coupon, the equity
    of a firm deep in distress is negative.
    """

    def claim(self, firm: FirmDynamics) -> Claim:
        promise = promise_of(self.debt)
        flows = equity_claim(promise, firm)
        return triggered_claim(
            promise,
            firm,
            income=flows.income,
            payments=flows.payments,
            on_default=flows.on_default,
            assets=flows.assets,
        )


@attrs.frozen(slots=False)
class LoanGuarantee(_OnDebt):
    """Makes the creditors whole in default, so that debt plus guarantee is the riskless bond."""

    def claim(self, firm: FirmDynamics) -> Claim:
        promise, share = promise_of(self.debt), firm.frictions.creditors_share
        owed = promise.outstanding(firm.rate)
        return triggered_claim(
            promise,
            firm,
            on_default=lambda time, value: owed(time) / firm.discount(time) - share * value,
        )


def debt_of(instrument: Instrument) -> Debt | None:
    """The debt that an instrument is, or is defined on."""
    debt = instrument.debt if isinstance(instrument, _OnDebt) else instrument
    return debt if isinstance(debt, Debt) else None
