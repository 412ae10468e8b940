"""Reading claims' values off the defaults and the survivors.

A claim is worth its promised flows at riskless prices, less the riskless price at each default of
what was still promised, plus the recovery, plus the survivors' payoff.
"""

import math
from collections.abc import Sequence

import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.rate_risk.law import Law, Masses
from qlcredit.engines.rate_risk.march import March, Request
from qlcredit.instruments.claim import (
    Claim,
    dates_of,
    income_of,
    payoff_of,
    present_income,
    recovery_of,
)
from qlcredit.numerics.quadrature import edges_between, gauss_panels, unit_gauss

_INCOME_YEARS = 2.0  # the longest panel of income, over which a bond's price is nearly polynomial
_KINK_PROBES = 32  # times at which the barrier is compared with a recovery's kinks, besides dates
_KINK_HALVINGS = 24  # a kink misplaced by 2^-24 of a panel costs about the square of that
_INSIDE = 1e-9  # of a panel: how far inside it a function with breaks at its edges is read
_BLOCK_PAIRS = 1 << 15  # bond prices at a time, to stay in the cache


class CashFlows:
    """Claims with one maturity, under the first one's rules of default.

    Attributes:
        request: The march that values them.
    """

    def __init__(self, law: Law, claims: Sequence[Claim]) -> None:
        self._law, self._claims = law, claims
        firm, maturity = law.firm, claims[0].maturity
        self._dates = np.array(sorted({date for claim in claims for date in claim.payments}), float)
        self._amounts = np.array([[c.payments.get(t, 0.0) for t in self._dates] for c in claims])
        self._promised = self._amounts @ firm.discount(self._dates)
        self._gross = np.abs(self._amounts) @ firm.discount(self._dates)

        incomes = enumerate(income_of(claim) for claim in claims)
        self._incomes = {row: income for row, income in incomes if income.constant != 0}
        breaks = [income.breaks for income in self._incomes.values()]
        for row, income in self._incomes.items():
            earned = present_income(income, firm.rate, maturity)(maturity)
            self._promised[row] += earned
            self._gross[row] += abs(earned)
        if self._incomes:
            breaks += [firm.rate.breaks, np.arange(0, maturity, _INCOME_YEARS)]
        self._income_edges = edges_between(0, maturity, *breaks)

        cuts = edges_between(0, maturity, self._income_edges, *map(dates_of, claims))
        if law.has_barrier and any(claim.default_kinks for claim in claims):
            cuts = edges_between(0, maturity, cuts, self._kink_crossings(cuts))
        has_payoff = any(claim.payoff is not None for claim in claims)
        self.request = Request(maturity, claims[0].hurdles, cuts, self._kinks, has_payoff)

    def values(self, march: March) -> tuple[Array, Array]:
        """Each claim's value, and the sum of the sizes of its parts, which sets its rounding."""
        law, defaults, dates = march.law, march.defaults, self._dates
        # The march may have run on a fit to the forward curve. Payments are due the true discount.
        amounts = self._amounts * (self._law.firm.discount(dates) / law.firm.discount(dates))
        values = self._promised - _lost(march, dates, dates, amounts)
        if self._incomes:
            values -= self._lost_income(march)
        sizes = self._gross.copy()
        times, mass = defaults.sites.time, defaults.moments[0]
        assets = np.exp(law.log_value(times, defaults.sites.height))
        survivors = march.survivors if self.request.wants_survivors else march.survivors[:0]
        final = np.exp(law.log_value(survivors.sites.time, survivors.sites.height))
        for row, claim in enumerate(self._claims):
            parts = mass * recovery_of(claim, times, assets)
            if len(survivors):
                parts = np.append(parts, survivors.moments[0] * payoff_of(claim, final))
            values[row] += parts.sum()
            sizes[row] += np.abs(parts).sum()
        return values, sizes

    def _lost_income(self, march: March) -> Array:
        """Income is lost on the rest of the panel in which default falls, and on all later ones."""
        edges, points = self._income_edges, march.resolution.points
        dates, lengths = (part.ravel() for part in gauss_panels(edges, points))
        amounts = np.zeros((len(self._claims), len(dates)))
        for row, income in self._incomes.items():
            amounts[row] = income(dates) * lengths
        lost = _lost(march, np.repeat(edges[:-1], points), dates, amounts)

        nodes, weights = unit_gauss(points)
        times = march.defaults.sites.time[:, None]
        rest = edges[np.searchsorted(edges[:-1], times)] - times
        dates = times + rest * nodes
        prices = rest * weights * _bond_prices(march.law, march.defaults, dates)
        for row, income in self._incomes.items():
            lost[row] += (prices * income(dates)).sum()
        return lost

    def _kinks(self, date: float) -> Array:
        at_maturity = [claim.kinks for claim in self._claims if date == claim.maturity]
        return np.concatenate([self._default_kinks(date), *at_maturity])

    def _default_kinks(self, time: float) -> Array:
        kinks = [claim.default_kinks(time) for claim in self._claims if claim.default_kinks]
        return np.concatenate([np.empty(0), *kinks], axis=None)

    def _kink_crossings(self, cuts: Array) -> Array:
        """The times at which the barrier passes a kink of some recovery, by bisection."""

        def kinks_below(time: float) -> int:
            barrier = math.exp(self._law.log_value(time, 0.0))
            return int(np.count_nonzero(self._default_kinks(time) < barrier))

        def search(start: float, end: float, first: int, last: int, halvings: int) -> list[float]:
            middle = (start + end) / 2
            if first == last or not halvings:
                return [] if first == last else [middle]
            count = kinks_below(middle)
            earlier = search(start, middle, first, count, halvings - 1)
            return earlier + search(middle, end, count, last, halvings - 1)

        edges = edges_between(0, cuts[-1], cuts, np.linspace(0, cuts[-1], _KINK_PROBES))
        margins = _INSIDE * np.diff(edges)
        crossings = []
        for start, end in zip(edges[:-1] + margins, edges[1:] - margins, strict=True):
            crossings += search(start, end, kinks_below(start), kinks_below(end), _KINK_HALVINGS)
        return np.array(crossings)


def _lost(march: March, deadlines: Array, dates: Array, amounts: Array) -> Array:
    """The value of the amounts (claims, dates) that a default by their deadlines cancels."""
    lost = np.zeros(len(amounts))
    rows = 1 + _BLOCK_PAIRS // (1 + len(dates))
    for first in range(0, len(march.defaults), rows):
        block = march.defaults[first : first + rows]
        times = block.sites.time[:, None]
        later = deadlines >= times.min()
        if later.any():
            prices = _bond_prices(march.law, block, np.maximum(dates[later], times))
            lost += amounts[:, later] @ (prices * (deadlines[later] >= times)).sum(axis=0)
    return lost


def _bond_prices(law: Law, masses: Masses, dates: Array) -> Array:
    """(masses, dates): today's value of 1 paid on each date, on the paths that each mass holds."""
    sites = masses.sites[:, None]
    step = law.step(sites.time, dates)
    tilt = -step.duration * sites.deviation
    # The mean of exp(tilt z) times the k-th polynomial is exp(tilt^2 / 2) tilt^k / sqrt(k!).
    series = np.zeros_like(tilt)
    for degree in reversed(range(len(masses.moments))):
        series = masses.moments[degree, :, None] + series * tilt / math.sqrt(degree + 1)
    return np.asarray(series * np.exp(step.log_discount - step.duration * sites.mean + tilt**2 / 2))
