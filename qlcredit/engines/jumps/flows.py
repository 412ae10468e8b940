"""Claims' values from the firm's evolution: the riskless flows, and what default changes."""

import math
from collections.abc import Sequence

import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.jumps.density import Crossings, Evolution
from qlcredit.instruments.claim import (
    Claim,
    dates_of,
    income_of,
    payoff_of,
    present_income,
    recovery_of,
)
from qlcredit.numerics.quadrature import adaptive, edges_between
from qlcredit.processes.firm import FirmDynamics

_TIME_POINTS = 5  # Gauss points on a step; its two halves give the sum, and judge it
_TIME_ROUNDS = 14  # of halving, which take a kink that is not listed to about 1e-10
_FAR_VALUES = np.array([1e3, 1e4, 1e5])  # over the largest kink: where a payoff should be linear
_BLOCK_TIMES = 1024  # bounds the memory of an integral below the barrier


class Flows:
    """Several claims of one maturity or less, under the first one's rules of default.

    A payoff that grows like the assets is written as a holding of them, whose value is known,
    plus a bounded rest. The upper tail of the density then hardly matters.
    """

    def __init__(self, firm: FirmDynamics, claims: Sequence[Claim]) -> None:
        self._firm, self._claims, self._maturity = firm, claims, claims[0].maturity
        incomes = [income_of(claim) for claim in claims]
        self._earned = [present_income(income, firm.rate, self._maturity) for income in incomes]
        self._dates = [np.array(sorted(claim.payments), dtype=float) for claim in claims]
        self._due_from = []
        for claim, dates in zip(claims, self._dates, strict=True):
            amounts = np.array([claim.payments[time] for time in dates]) * firm.discount(dates)
            self._due_from.append(np.append(np.cumsum(amounts[::-1])[::-1], 0.0))
        self._holdings = np.array([self._holding(claim) for claim in claims])
        self.readings = np.concatenate([*map(dates_of, claims), *(i.breaks for i in incomes)])
        self.riskless = self._promised(np.zeros(1), np.array([firm.asset_value]))[:, 0]

    def values(self, evolution: Evolution, tolerance: float) -> tuple[Array, Array, Array]:
        """Today's values, errors that refinement does not show, and the exposure.

        ``tolerance`` is for the integrals in time, as a share of the exposure.
        """
        total, exposure = self.riskless.copy(), np.abs(self.riskless)
        smoothing_error = 0.0
        for time, density in evolution.densities.items():
            hurdle = self._claims[0].hurdles.get(time, 0.0)
            points, masses = density.rule(0.0, hurdle, self._kinks(np.array([time])))
            amounts = self._on_default(np.full(len(points), time), density.unit * np.exp(points))
            total += amounts @ masses
            exposure = np.maximum(exposure, np.abs(amounts).max(axis=1, initial=0.0))
            smoothing_error += density.blurred_across(hurdle)
        if any(claim.payoff is not None for claim in self._claims):
            density = evolution.densities[self._maturity]
            kinks = np.concatenate([claim.kinks for claim in self._claims])
            hurdle = self._claims[0].hurdles.get(self._maturity, 0.0)
            points, masses = density.rule(hurdle, math.inf, kinks)
            amounts = self._at_maturity(density.unit * np.exp(points))
            total += amounts @ masses
            exposure = np.maximum(exposure, np.abs(amounts).max(axis=1, initial=0.0))
            smoothing_error += density.blurred_across(kinks)
        crossings = evolution.crossings
        if crossings is None:
            return total, smoothing_error * exposure, exposure
        times = np.append(crossings.times, (crossings.times[1:] + crossings.times[:-1]) / 2)
        for value in (crossings.barrier(times), 0 * times):
            exposure = np.maximum(
                exposure, np.abs(self._on_default(times, np.asarray(value))).max(axis=1)
            )
        crossed, error = self._crossed(crossings, tolerance * exposure)
        return total + crossed, error, exposure

    def _crossed(self, crossings: Crossings, tolerance: Array) -> tuple[Array, Array]:
        def flow(times: Array) -> Array:
            parts = np.array_split(times, 1 + len(times) // _BLOCK_TIMES)
            return np.hstack([crossings.flow(self._on_default, t, self._kinks(t)) for t in parts])

        edges = edges_between(0, self._maturity, crossings.times, self.readings)
        total, error = adaptive(flow, edges, tolerance, _TIME_POINTS, _TIME_ROUNDS)
        # These come just after their dates, and so after what is paid then.
        times = np.nextafter(list(crossings.instants), math.inf)
        amounts = self._on_default(times, np.asarray(crossings.barrier(times)))
        return total + amounts @ np.array(list(crossings.instants.values())), error

    def _on_default(self, time: Array, value: Array) -> Array:
        """Today's value of what is recovered, less that of what was still to come."""
        recovered = np.array([recovery_of(claim, time, value) for claim in self._claims])
        return np.asarray(recovered * self._firm.discount(time) - self._promised(time, value))

    def _promised(self, time: Array, value: Array) -> Array:
        """Today's value of the payments from ``time`` on, and of the holdings of the assets."""
        promised = np.zeros((len(self._claims), len(time)))
        for row, dates, due, earned in zip(
            promised, self._dates, self._due_from, self._earned, strict=True
        ):
            row += due[dates.searchsorted(time)] + earned(self._maturity) - earned(time)
        if self._holdings.any():
            kept = np.exp(-self._firm.payout_rate * (self._maturity - time))
            promised += np.outer(self._holdings, value * kept * self._firm.discount(time))
        return promised

    def _at_maturity(self, value: Array) -> Array:
        payoffs = np.array([payoff_of(c, value) if len(value) else value for c in self._claims])
        rest = payoffs - np.outer(self._holdings, value)
        return np.asarray(rest * self._firm.discount(self._maturity))

    def _holding(self, claim: Claim) -> float:
        """The payoff's slope at large values, if it has one."""
        far = _FAR_VALUES * claim.kinks.max(initial=self._firm.asset_value)
        nearer, further = np.diff(payoff_of(claim, far)) / np.diff(far)
        return float(further) if math.isclose(nearer, further, rel_tol=1e-6) else 0.0

    def _kinks(self, times: Array) -> Array:
        """Of the recoveries, as (times, kinks). Short rows are filled with zeros."""
        sources = [c.default_kinks for c in self._claims if c.default_kinks is not None]
        if not sources:
            return np.empty((len(times), 0))
        rows = [{*np.concatenate([f(t) for f in sources], axis=None)} for t in times.tolist()]
        kinks = np.zeros((len(times), max(map(len, rows))))
        for row, found in zip(kinks, rows, strict=True):
            row[: len(found)] = list(found)
        return kinks
