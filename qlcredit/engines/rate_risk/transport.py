"""Carrying masses to later sites, exactly in the rate factor.

A mass is a normal density of the factor times a polynomial, and a step is Gaussian. Given the
heights at both ends, the factor at the start is again normal, so a Gauss-Hermite rule with as many
nodes as there are terms gives every Hermite moment at the end without error.

The flow through the barrier, weighted by a function ``f`` of the factor, is ``volatility^2`` times
the slope in height of ``density * f``. The survivors' density is zero on the barrier, so any
multiple of it may be added. Taking ``density * (drift * f + covariance_rate * f')`` away leaves a
kernel that vanishes as the root of the lag, and altogether if the drift is constant.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from qlcredit.core.types import Array, Numbers
from qlcredit.engines.rate_risk.law import Law, Masses, Sites
from qlcredit.numerics.special import normal_density

_UNDERFLOW = 40.0  # deviations at which a normal density is zero, so a polynomial need grow no more
_BLOCK = 48  # heights at a time: few enough to share their sources, and to stay in the cache
_COLUMN = np.s_[:, None]


@cache
def _gauss_hermite(points: int) -> tuple[Array, Array]:
    """Nodes and weights for a standard normal, along the first of three axes."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes[:, None, None], (weights / weights.sum())[:, None, None]


def hermite_means(mean: Array, variance: Numbers, terms: int) -> Iterator[Array]:
    """The mean of each orthonormal Hermite polynomial of a normal variable, by rising degree."""
    shortfall = 1 - variance
    earlier, current = np.ones_like(mean), mean
    yield earlier
    for degree in range(1, terms):
        yield current
        if degree + 1 < terms:
            following = mean * current
            following -= (math.sqrt(degree) * shortfall) * earlier
            following *= 1 / math.sqrt(degree + 1)
            earlier, current = current, following


class Transport:
    """Steps from sources to targets. Arrays are (Gauss-Hermite nodes, targets, sources).

    Args:
        sources: A row of sites, or a row for each target.
        targets: A column of sites.
        end: The targets' times; one number where they share it, which saves work.
    """

    def __init__(self, law: Law, sources: Sites, targets: Sites, end: Numbers, terms: int) -> None:
        self._law, self._targets, self._terms = law, targets, terms
        self._step = step = law.step(sources.time, end)
        nodes, weights = _gauss_hermite(terms)

        # Discounting favours a low factor: it moves the source's mean down by `tilt` deviations.
        tilt = step.duration * sources.deviation
        tilted_mean = sources.mean - tilt * sources.deviation
        discount = np.exp(step.log_discount - step.duration * sources.mean + tilt**2 / 2)

        # The target's height, in deviations of the step and of the source's factor together.
        inherited = step.exposure * sources.deviation
        deviation = np.sqrt(step.variance + inherited**2)
        gap = targets.height - sources.height - step.drift - step.exposure * tilted_mean
        score = np.minimum(np.maximum(gap / deviation, -_UNDERFLOW), _UNDERFLOW)
        self._weight = discount * normal_density(score) / deviation * weights

        # That score, shared out between the source's factor and the step's own noise.
        own = np.sqrt(step.variance)
        factor_share, own_share = inherited / deviation, own / deviation
        self._source_score = (factor_share * score - tilt) + own_share * nodes
        self._noise = own * own_share * score - own * factor_share * nodes

        # The factor at the target is normal, given the factor at the source and that noise.
        self._slope = step.covariance / step.variance
        self._mean = (
            (step.factor_drift + step.persistence * sources.mean)
            + step.persistence * sources.deviation * self._source_score
            + self._slope * self._noise
        )
        self._variance = np.maximum(step.factor_variance - self._slope * step.covariance, 0)

    def density(self, moments: Array, terms: int) -> Array:
        """(terms, targets): the Hermite moments of the sources' mass, per unit of height."""
        mass = self._mass(moments)
        return np.array([np.einsum("nts,nts->t", mass, h) for h in self._target_means(terms)])

    def flow(self, moments: Array) -> Array:
        """(terms, targets): what the sources add to the flow through the barrier, a year."""
        mass = self._mass(moments)
        on_value, on_slope = (mass * weight for weight in self._flow_weights())
        flows = np.zeros((self._terms + 1, mass.shape[1]))
        for degree, means in enumerate(self._target_means(self._terms)):
            flows[degree] += np.einsum("nts,nts->t", on_value, means)
            flows[degree + 1] = math.sqrt(degree + 1) * np.einsum("nts,nts->t", on_slope, means)
        return flows[:-1]

    def flow_matrices(self) -> Array:
        """(targets, sources, target's terms, source's terms): ``flow`` as a linear map."""
        on_value, on_slope = self._flow_weights()
        means = np.array(list(self._target_means(self._terms)))
        flows = on_value * means
        flows[1:] += np.sqrt(np.arange(1, self._terms))[:, None, None, None] * on_slope * means[:-1]
        masses = self._weight * np.array(list(hermite_means(self._source_score, 0.0, self._terms)))
        return np.asarray(flows.transpose(2, 3, 0, 1) @ masses.transpose(2, 3, 1, 0))

    def _mass(self, moments: Array) -> Array:
        total = np.zeros_like(self._source_score)
        polynomials = hermite_means(self._source_score, 0.0, self._terms)
        for moment, polynomial in zip(moments, polynomials, strict=True):
            total += moment * polynomial
        return np.asarray(self._weight * total)

    def _target_means(self, terms: int) -> Iterator[Array]:
        targets = self._targets
        score = np.clip((self._mean - targets.mean) / targets.deviation, -_UNDERFLOW, _UNDERFLOW)
        return hermite_means(score, self._variance / targets.deviation**2, terms)

    def _flow_weights(self) -> tuple[Array, Array]:
        """The flow's weights on a function of the standardised factor, and on its derivative."""
        law, variance_rate = self._law, self._law.volatility**2
        drift = law.drift_rate(self._targets.time) + self._mean
        on_value = -variance_rate / self._step.variance * self._noise - drift
        on_slope = variance_rate * self._slope - law.covariance_rate - self._variance
        return on_value, on_slope / self._targets.deviation


def density_at(law: Law, sources: Masses, targets: Sites, terms: int, reach: float) -> Array:
    """The first ``terms`` moments of the density at rising heights on one date.

    Sources more than ``reach`` deviations from a block of heights are left out of it.
    """
    date, sites = targets.time[0], sources.sites
    step = law.step(sites.time, date)
    inherited = step.exposure * sites.deviation
    variance = step.variance + inherited**2
    centre = sites.height + step.drift + step.exposure * sites.mean
    lowest = centre - inherited * step.duration * sites.deviation - reach * np.sqrt(variance)
    # Weighting by the firm's value, as a payoff may, raises the centre by the variance.
    highest = centre + variance + reach * np.sqrt(variance)
    density = np.zeros((terms, len(targets.time)))
    for first in range(0, len(targets.time), _BLOCK):
        part = slice(first, first + _BLOCK)
        block = targets[part]
        near = sources[(highest > block.height[0]) & (lowest < block.height[-1])]
        if len(near):
            transport = Transport(law, near.sites, block[_COLUMN], date, len(near.moments))
            density[:, part] = transport.density(near.moments, terms)
    return density
