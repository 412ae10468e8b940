"""What all debts share: their promises, and the claims of everyone who has a stake in them."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from qlcredit.core import live
from qlcredit.core.errors import UnsupportedError
from qlcredit.core.results import Deferred
from qlcredit.core.types import Array, Maturity, Numbers
from qlcredit.instruments.claim import NONE, Claim, FirmInstrument, present_income
from qlcredit.instruments.covenant import SafetyCovenant
from qlcredit.instruments.credit import CreditInstrument, CreditLeg
from qlcredit.instruments.shapes import match_terms
from qlcredit.instruments.spreads import spread_at_price
from qlcredit.market.dates import in_years, years_to_maturity
from qlcredit.numerics.profile import Profile
from qlcredit.numerics.quadrature import edges_between, gauss_panels
from qlcredit.processes.firm import FirmDynamics


@attrs.frozen(eq=False)
class Promise:
    """What a debt of finite maturity pays if the firm never defaults."""

    face: float
    maturity: float
    income: Profile = attrs.field(factory=lambda: Profile(0.0))
    coupon_times: Array = NONE
    coupons: Array = NONE
    covenant: SafetyCovenant | None = None

    def payments(self, coupon_share: float = 1.0) -> dict[float, float]:
        """The amounts due by date, the face among them."""
        times = [*self.coupon_times.tolist(), self.maturity]
        due = dict.fromkeys(times, 0.0)
        for time, amount in zip(
            times, [*(coupon_share * self.coupons).tolist(), self.face], strict=True
        ):
            due[time] += amount
        return {time: amount for time, amount in due.items() if amount}

    def discounted(self, discount: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Times and present values of all the payments, the income as a quadrature rule."""
        due = self.payments()
        times, amounts = np.array(list(due)), np.array(list(due.values()))
        if self.income.constant != 0:
            early = self.maturity * np.append(0.25 ** np.arange(1, 8), [0.5, 0.75])
            edges = edges_between(0, self.maturity, early, self.income.breaks)
            nodes, weights = gauss_panels(edges, 10)
            times = np.append(nodes, times)
            amounts = np.append(weights * self.income(nodes), amounts)
        return times, amounts * discount(times)

    def outstanding(self, rate: Profile) -> Callable[[Numbers], Numbers]:
        """Today's riskless value of what is due at each time or later."""
        due = self.payments()
        times = np.array(list(due))
        later = np.cumsum((np.array(list(due.values())) * rate.decay(times))[::-1])[::-1]
        earned = present_income(self.income, rate, self.maturity)
        total = earned(self.maturity)
        return lambda time: later[np.searchsorted(times[:-1], time)] + total - earned(time)


class Debt(FirmInstrument):
    """A firm's only debt. ``Equity`` and ``LoanGuarantee`` are defined on one."""

    def claim(self, firm: FirmDynamics) -> Claim:
        promise, share = promise_of(self), firm.frictions.creditors_share
        return triggered_claim(
            promise,
            firm,
            income=promise.income,
            payments=promise.payments(),
            on_default=lambda time, value: share * value,
        )

    def with_maturity(self, maturity: Maturity) -> Self:
        """The same terms, with another maturity."""
        if not hasattr(self, "maturity"):
            raise UnsupportedError(f"a {type(self).__name__} has no maturity to vary")
        return attrs.evolve(self, maturity=maturity)  # type: ignore[misc]


class FaceAndMaturity(Debt):
    """A debt with the fields ``face`` and ``maturity``, whose terms may be arrays."""

    _broadcasts = True

    face: Numbers
    maturity: Maturity

    def __attrs_post_init__(self) -> None:
        match_terms(self)

    def horizon(self) -> Numbers:
        return years_to_maturity(self.maturity)

    def face_amount(self) -> Numbers:
        return self.face


class TermDebt(Debt):
    """A debt that matures."""

    @abstractmethod
    def _promise(self) -> Promise: ...


def promise_of(debt: Debt) -> Promise:
    if not isinstance(debt, TermDebt):
        raise UnsupportedError(f"a {type(debt).__name__} has no last payment to step back from")
    return debt._promise()


def equity_claim(promise: Promise, firm: FirmDynamics) -> Claim:
    """The assets, less the payments after tax, less what others take in default."""
    after_tax, kept = 1 - firm.frictions.tax_rate, firm.frictions.shareholders_share
    return Claim(
        promise.maturity,
        income=promise.income.scaled(-after_tax),
        payments={time: -amount for time, amount in promise.payments(after_tax).items()},
        on_default=lambda time, value: (kept - 1) * value,
        assets=1.0,
    )


def triggered_claim(promise: Promise, firm: FirmDynamics, **flows: object) -> Claim:
    """Cash flows that stop when the firm defaults on this promise."""
    hurdles = promise.payments()
    return Claim(
        promise.maturity,
        covenant=promise.covenant,
        hurdles=hurdles,
        funding=equity_claim(promise, firm) if len(hurdles) > 1 else None,
        **flows,  # type: ignore[arg-type]
    )


class DiscreteDebt(TermDebt, CreditInstrument):
    """A debt that pays on dates only, which a reduced-form model can price too."""

    def legs(self, recovery: float) -> list[CreditLeg]:
        promise = self._promise()
        due = promise.payments()
        return [
            CreditLeg([*due], [*due.values()], [0, promise.maturity], [recovery * promise.face])
        ]

    def figures(
        self, legs: Sequence[CreditLeg], values: Array, discount: Callable[[Array], Array]
    ) -> dict[str, Any]:
        times, amounts = legs[0].times, legs[0].amounts
        spread = Deferred(lambda: spread_at_price(times, amounts * discount(times), values[0]))
        return {"credit_spread": spread}


@live.snapshot.register(FaceAndMaturity)
def _(debt: FaceAndMaturity, horizon: float) -> Any:
    return in_years(debt, "maturity", horizon)
