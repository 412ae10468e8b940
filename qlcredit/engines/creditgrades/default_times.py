"""Simulated CreditGrades default times, with no time steps and so no monitoring bias.

The barrier is drawn first. If it is at or above the assets, default is today. Otherwise the log
assets must fall by some ``height``, and they drift down by half their variance. The variance that
has accrued when they get there is inverse Gaussian, with mean ``2 height`` and shape ``height^2``.
It is drawn exactly, by the method of Michael, Schucany and Haas.
"""

from collections.abc import Callable

import attrs
import numpy as np
from scipy.special import ndtri

from qlcredit.core.types import Array
from qlcredit.engines.simulation.estimator import Sample, antithetic_normals, rarer


@attrs.frozen(eq=False)
class CreditGradesSampler:
    """Outputs: the rows of ``payoffs``, if any, and then default by each of the ``horizons``.

    Attributes:
        horizons: Years. The latest should cover the payoffs, as rare defaults are counted to it.
        payoffs: From the paths' default times to present values, of shape (outputs, paths). A time
            is 0 for a barrier above today's assets, and infinite for a firm that never defaults.
        exposure: The most by which default can change the first output.

    The other attributes are those of ``creditgrades_survival.default_probability``.
    """

    spot: float
    volatility: float
    debt_per_share: float
    barrier_mean: float
    barrier_uncertainty: float
    horizons: Array
    payoffs: Callable[[Array], Array] | None = None
    exposure: float = 1.0

    @property
    def bytes_per_path(self) -> float:
        return 24.0 * (10 + len(self.horizons))

    def sample(self, random: np.random.Generator, pairs: int) -> Sample:
        times = self.default_times(random, pairs)
        defaulted = times <= self.horizons[:, None]
        values = np.empty((0, 2 * pairs)) if self.payoffs is None else self.payoffs(times)
        counted = 0 if self.payoffs is None else self.horizons.argmax()
        outputs = np.vstack([values, defaulted])
        return Sample(outputs, np.empty((0, pairs)), rarer(defaulted[counted]), self.exposure)

    def default_times(self, random: np.random.Generator, pairs: int) -> Array:
        """Years until default, for ``pairs`` paths and then for their antithetic ones."""
        barrier, uncertainty = self.barrier_mean * self.debt_per_share, self.barrier_uncertainty
        if barrier == 0:
            return np.full(2 * pairs, np.inf)
        log_barrier = uncertainty * antithetic_normals(random, pairs) - uncertainty**2 / 2
        height = np.log1p(self.spot / barrier) - log_barrier
        asset_volatility = self.volatility * self.spot / (self.spot + barrier)
        # A squared normal gives two roots, whose product is the squared mean. One is then chosen.
        normal = ndtri(_antithetic_uniforms(random, pairs) / 2)
        with np.errstate(all="ignore"):
            scaled = normal * normal / height
            ratio = 1 + scaled + np.sqrt(scaled) * np.sqrt(scaled + 2)
            is_late = _antithetic_uniforms(random, pairs) * (1 + ratio) < 1
            variance = 2 * height * np.where(is_late, ratio, 1 / ratio)
            return np.where(height > 0, variance / asset_volatility**2, 0.0)


def _antithetic_uniforms(random: np.random.Generator, pairs: int) -> Array:
    uniforms = random.random(pairs)
    return np.concatenate([uniforms, 1 - uniforms])
