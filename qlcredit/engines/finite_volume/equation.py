"""The pricing equation of several claims on one firm, discounted to today, in a moving frame."""

from collections.abc import Callable, Sequence

import numpy as np

from qlcredit.core.types import Alike, Array, Numbers, like
from qlcredit.engines.finite_volume.domain import Layout
from qlcredit.engines.finite_volume.exercise import with_event_dates
from qlcredit.instruments.claim import Claim, dates_of, funding_of, income_of, recovery_of
from qlcredit.numerics.quadrature import edges_between
from qlcredit.processes.firm import FirmDynamics, over_step


class FirmEquation:
    """``u = discount(t) * value`` solves ``-u_t = variance y^2 u_yy / 2 + drift u_y + source``.

    The claims share the first one's rules of default. If shareholders decide on default, their
    claim is solved for too, as the last.

    Args:
        variances: In place of the firm's variance, its means over steps, as (steps, paths).
    """

    def __init__(
        self,
        firm: FirmDynamics,
        claims: Sequence[Claim],
        layout: Layout,
        start: float = 0.0,
        variances: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.firm, self.layout, self.rules, self.start = (
            firm,
            layout,
            with_event_dates(claims[0]),
            start,
        )
        self.funding = funding_of(self.rules)
        self.claims = [*claims, self.funding] if self.funding else list(claims)
        self._incomes = [income_of(claim) for claim in self.claims]
        self._earns = any(income.constant != 0 for income in self._incomes)
        self._variances = variances
        self.dates = {float(t) for claim in self.claims for t in dates_of(claim)}
        # With no drift and no source, only the total variance between dates matters.
        self.exact_in_time = (
            layout.driftless
            and firm.is_lognormal
            and (not self._earns or self._has_smooth_source())
        )
        kinked = [] if self.exact_in_time else [firm.breaks, *(i.breaks for i in self._incomes)]
        self.edges = self._edges(np.concatenate([np.empty(0), *kinked]))

    def _has_smooth_source(self) -> bool:
        rate = self.firm.rate.constant
        steady = all(income.constant is not None for income in self._incomes)
        return steady and rate is not None and abs(rate) * self.rules.maturity < 2

    def _edges(self, breaks: Array) -> Array:
        """Contract dates, and the coefficients' breaks that are not as good as on one."""
        dates = edges_between(self.start, self.rules.maturity, list(self.dates))
        apart = 1e-9 * self.rules.maturity
        breaks = np.unique(breaks)
        breaks = breaks[np.diff(breaks, prepend=-1.0) > apart]
        clear = np.abs(breaks[:, None] - dates).min(axis=1) > apart
        return edges_between(self.start, self.rules.maturity, dates, breaks[clear])

    def scale(self, time: Alike) -> Alike:
        return like(time, np.exp(self.layout.log_scale(time)))

    def coefficients(self, starts: Array, ends: Array, y: Array) -> tuple[Array, Array]:
        firm, frame = self.firm, self.layout.log_scale
        start, end = starts[:, None, None], ends[:, None, None]
        scale = self.scale((start + end) / 2)
        if self._variances is None:
            variance = over_step(firm.variance, start, end, y * scale)
        else:
            variance = self._variances(starts, ends)[..., None]
        diffusion = variance * (y * y / 2)
        if self.layout.driftless:
            return diffusion, np.zeros((len(starts), 1, len(y)))
        lead = firm.log_growth(end) - frame(end) - firm.log_growth(start) + frame(start)
        drift = lead / (end - start) * y
        if firm.pays_cash:
            drift = drift - over_step(firm.cash, start, end, y * scale) / scale
        return diffusion, drift

    def source(self, times: Array) -> Array | None:
        if not self._earns:
            return None
        return np.asarray([income(times) for income in self._incomes] * self.firm.discount(times))

    def boundary(self, times: Array) -> Array:
        return self.in_default(times, self.layout.domain.low * self.scale(times))

    def in_default(self, time: Numbers, value: Array) -> Array:
        recoveries = np.array([recovery_of(claim, time, value) for claim in self.claims])
        return np.asarray(recoveries * self.firm.discount(time))
