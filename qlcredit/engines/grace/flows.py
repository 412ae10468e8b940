"""The cash flows of claims that share one grace period, discounted to today."""

from collections.abc import Sequence

import numpy as np

from qlcredit.core.errors import UnsupportedError
from qlcredit.core.types import Array
from qlcredit.core.validators import reject
from qlcredit.instruments.claim import (
    Claim,
    dates_of,
    funding_of,
    income_of,
    payoff_of,
    present_income,
    recovery_of,
)
from qlcredit.processes.firm import FirmDynamics


def check_claims(claims: Sequence[Claim]) -> None:
    """Refuse what no method for a grace period handles."""
    if not claims:
        reject("claims", claims, "one claim or more")
    for claim in claims:
        if claim.covenant is not None or funding_of(claim) is not None:
            raise UnsupportedError(
                "a grace period cannot be combined with a covenant, or with payments that"
                " shareholders choose to fund"
            )
        if claim.maturity != claims[0].maturity:
            reject("maturity", claim.maturity, f"that of the first claim, {claims[0].maturity}")


def final_hurdle(claim: Claim) -> float:
    """The assets that the firm must have at maturity. An earlier test is refused."""
    if any(level > 0 and time < claim.maturity for time, level in claim.hurdles.items()):
        raise UnsupportedError("quadrature cannot test solvency before maturity: use simulation")
    return claim.hurdles.get(claim.maturity, 0.0)


class Flows:
    """Each method returns a row for each claim.

    Attributes:
        promised: Today's value of the income, and of the payments before maturity.
        dates: The times at which ``at_liquidation`` jumps or has a kink.
    """

    def __init__(self, firm: FirmDynamics, claims: Sequence[Claim]) -> None:
        check_claims(claims)
        self._firm, self._claims = firm, claims
        self.maturity, self._hurdle = claims[0].maturity, final_hurdle(claims[0])
        incomes = [income_of(claim) for claim in claims]
        self._earned = [present_income(income, firm.rate, self.maturity) for income in incomes]
        self.dates = np.concatenate([*map(dates_of, claims), *(x.breaks for x in incomes)])
        due = sorted({time for claim in claims for time in claim.payments if time < self.maturity})
        self._due = np.array(due)
        amounts = np.array([[claim.payments.get(time, 0.0) for time in due] for claim in claims])
        paid = np.cumsum(amounts * firm.discount(self._due), axis=1)
        self._paid = np.pad(paid, ((0, 0), (1, 0)))
        self.promised = self._received(np.array([self.maturity]))[:, 0]

    def _received(self, time: Array) -> Array:
        """A payment that falls due at the moment of liquidation is not made."""
        earned = np.array([earned(time) for earned in self._earned])
        return np.asarray(earned + self._paid[:, np.searchsorted(self._due, time)])

    def at_liquidation(self, time: Array, assets: Array) -> Array:
        """The recovery, less what is lost of ``promised``. ``assets`` has a row for each time."""
        times = np.repeat(time, assets.shape[1])
        recovered = np.array([recovery_of(claim, times, assets.ravel()) for claim in self._claims])
        recovered = recovered.reshape(-1, *assets.shape) * self._firm.discount(time)[:, None]
        lost = self.promised[:, None] - self._received(time)
        return np.asarray(recovered - lost[..., None])

    def at_maturity(self, assets: Array) -> Array:
        """What a firm that was not liquidated pays, whether or not it clears the hurdle."""
        solvent = assets >= self._hurdle
        kept, seized = assets[solvent], assets[~solvent]
        times = np.full(len(seized), self.maturity)
        paid = np.empty((len(self._claims), *assets.shape))
        for row, claim in zip(paid, self._claims, strict=True):
            row[solvent] = payoff_of(claim, kept) + claim.payments.get(self.maturity, 0.0)
            row[~solvent] = recovery_of(claim, times, seized)
        return np.asarray(paid * self._firm.discount(self.maturity))

    def liquidation_kinks(self, time: Array) -> Array:
        """The assets at which a recovery has a kink: a row for each time, padded with zeros."""
        functions = [claim.default_kinks for claim in self._claims if claim.default_kinks]
        if not functions:
            return np.empty((len(time), 0))
        rows = [np.unique(np.hstack([kinks(t) for kinks in functions])) for t in time.tolist()]
        padded = np.zeros((len(rows), max(map(len, rows))))
        for target, row in zip(padded, rows, strict=True):
            target[: len(row)] = row
        return padded

    def maturity_kinks(self) -> Array:
        """The assets at which ``at_maturity`` jumps or has a kink."""
        of_payoff = np.concatenate([claim.kinks for claim in self._claims])
        of_recovery = self.liquidation_kinks(np.array([self.maturity]))[0]
        inside = [of_payoff[of_payoff > self._hurdle], of_recovery[of_recovery < self._hurdle]]
        kinks = np.unique(np.concatenate([*inside, [self._hurdle]]))
        return kinks[kinks > 0]
