"""Legs as weights on a survival curve, where default is independent of the rate."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from qlcredit.core.types import Array
from qlcredit.instruments.credit import CreditLeg
from qlcredit.numerics.profile import Profile
from qlcredit.numerics.quadrature import edges_between, gauss_panels, subdivide

# Six Gauss points integrate a line times an exponential to rounding, if that decays by at most
# this much over a panel.
_POINTS, _MOST_DECAY = 6, 1.2
_LONGEST_PANEL = 1.0
_MOST_PANELS = 200_000


@attrs.frozen(eq=False)
class LegQuadrature:
    """A leg is worth ``alive @ S(times) + in_default @ (hazard * S)(times)``, with ``S`` survival.

    Attributes:
        times: Gauss points and payment dates, rising.
        alive: Discounted payments, as (legs, times).
        in_default: Discounted payments at default, times the Gauss weights.
        most_hazard: Up to which the rule is exact.
    """

    times: Array
    alive: Array
    in_default: Array
    most_hazard: float

    @staticmethod
    def of(
        legs: Sequence[CreditLeg], rate: Profile, hazard: float, knots: Sequence[float] | Array = ()
    ) -> "LegQuadrature":
        """For a hazard that is at most ``hazard``, and a polynomial between ``knots``."""
        dates = np.concatenate([part for leg in legs for part in (leg.times, leg.edges)])
        edges = edges_between(0, dates.max(initial=1e-9), dates, rate.knots, np.asarray(knots))
        fastest_rate = float(np.abs(rate(edges)).max())
        most_hazard = _reach(hazard)
        longest = min(_MOST_DECAY / (most_hazard + fastest_rate), _LONGEST_PANEL)
        counts = np.ceil(np.diff(edges) / max(longest, edges[-1] / _MOST_PANELS))
        nodes, weights = (part.ravel() for part in gauss_panels(subdivide(edges, counts), _POINTS))
        paid = np.unique(np.concatenate([leg.times for leg in legs]))
        times = np.concatenate([nodes, paid])
        alive, in_default = np.zeros((2, len(legs), len(times)))
        for row, leg in enumerate(legs):
            np.add.at(alive[row], len(nodes) + np.searchsorted(paid, leg.times), leg.amounts)
            in_default[row, : len(nodes)] = weights * leg.at_default(nodes)
        order = np.argsort(times)
        discounts = rate.decay(times[order])
        alive, in_default = alive[:, order] * discounts, in_default[:, order] * discounts
        return LegQuadrature(times[order], alive, in_default, most_hazard)

    def suits(self, hazard: float) -> bool:
        """Whether this is the rule that such a hazard gets."""
        return self.most_hazard == _reach(hazard)

    def until(self, horizon: float) -> "LegQuadrature":
        count = np.searchsorted(self.times, horizon, side="right")
        parts = self.times[:count], self.alive[:, :count], self.in_default[:, :count]
        return LegQuadrature(*parts, self.most_hazard)

    def values(self, hazard: Profile) -> Array:
        """Of each leg, apart from its certain payments."""
        if hazard.constant is not None:
            survival = np.exp(-hazard.constant * self.times)
            return np.asarray((self.alive + hazard.constant * self.in_default).dot(survival))
        survival = hazard.decay(self.times)
        return np.asarray(self.alive @ survival + self.in_default @ (hazard(self.times) * survival))


def _reach(hazard: float) -> float:
    """In powers of two, so that one rule serves a hazard as it moves."""
    return 1.0 if hazard <= 1 else 2.0 ** math.ceil(math.log2(hazard))
