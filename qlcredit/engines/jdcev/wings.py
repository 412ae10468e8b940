"""Out-of-the-money options on the martingale ``X`` of ``TerminalLaw``, for whole chains.

A wing is one side of one maturity: the calls struck above 1, or the puts struck below it. Let
``v = |log X|``, let ``j`` be the same of the strike, and let ``h`` be the density of ``v``, with
the stock as numeraire for calls and the bond for puts. Per unit of ``min(1, strike)``, either
option is worth the integral of ``h(v) (1 - exp(j - v))`` beyond ``j``. A put adds the default
probability.

The strikes of a wing are among the edges of one set of Gauss panels, which is summed from the far
end inwards. So each further strike costs one panel, and small values keep their digits.
"""

from typing import NamedTuple

import numpy as np

from qlcredit.core.errors import UnsupportedError
from qlcredit.core.types import Array
from qlcredit.engines.jdcev.terminal_law import TerminalLaw
from qlcredit.numerics.quadrature import unit_gauss

# Twelve Gauss points integrate to about 1e-15 a panel across which ...
_PANEL_FOLDS = 8.0  # ... the log of the density changes by this much,
_PANEL_WIDTH = 5.0  # the log stock does,
_PANEL_BESSEL_WIDTH = 1.0  # or the log of the Bessel process, ``X ** power``, does.
# Six do as well on this share of such a panel, which is what lies between a chain's strikes.
_NARROW_SHARE = 0.1
# Columns of six points: that rule, and the two halves of the rule of twelve.
_NODES = np.append(unit_gauss(6)[0], unit_gauss(12)[0]).reshape(3, 6).T.copy()
_WEIGHTS = np.append(unit_gauss(6)[1], unit_gauss(12)[1]).reshape(3, 6).T.copy()
# The density is first surveyed at these deviations from its centre. The steps resolve a bell, and
# then grow to span the exponential tail towards a stock of zero.
_OUTWARDS = np.append([2.0, 4.0, 5.5, 7.0], 8.5 * 1.22 ** np.arange(12))
_LOWER_TAIL = [-1e4, -3e3, -1e3, -500, -250, -160, -110]
_SURVEY = np.concatenate([_LOWER_TAIL, -_OUTWARDS[::-1], [0], _OUTWARDS])
_NEGLIGIBLE_FOLDS = 37.0  # exp(-37) of a value is below its last digit
LEAST_LOG_VALUE = -650.0  # safely above underflow
_LEAST_LOG_BESSEL = -300.0  # the square of ``X ** power`` must not underflow
_MOST_DEVIATION = 50.0  # beyond it, the survey could step over the bulk of the bond's measure


class TimeValues(NamedTuple):
    """Per unit of ``min(1, strike)``.

    Attributes:
        value: Of the call or the put that is out of the money.
        slope: The size of that figure's derivative in the log strike.
    """

    value: Array
    slope: Array


class _Wings(NamedTuple):
    """Columns, with a row for each wing. ``side`` is 1 for calls and -1 for puts."""

    clock: Array
    side: Array
    in_default: Array
    nearest: Array
    farthest: Array


class _Edges(NamedTuple):
    """Edges of panels. ``allowed`` is the width of the panel that ends at one, or 0 at a strike."""

    wing: Array
    distance: Array
    allowed: Array


def time_values(
    law: TerminalLaw,
    clocks: Array,
    default_probabilities: Array,
    maturity: Array,
    log_strike: Array,
) -> TimeValues:
    """``maturity`` is each option's index into ``clocks`` and ``default_probabilities``."""
    distance = np.abs(log_strike)
    keys, wing = np.unique(2 * maturity + (log_strike < 0), return_inverse=True)
    nearest, farthest = np.full(len(keys), np.inf), np.zeros(len(keys))
    np.minimum.at(nearest, wing, distance)
    np.maximum.at(farthest, wing, distance)
    dates, is_put = np.divmod(keys[:, None], 2)
    wings = _Wings(
        clock=clocks[dates],
        side=1.0 - 2 * is_put,
        in_default=default_probabilities[dates] * is_put,
        nearest=nearest[:, None],
        farthest=farthest[:, None],
    )
    survey = _survey(law, wings)
    reachable = np.clip(distance, survey[wing, 0], survey[wing, -1])
    strikes = _Edges(wing, reachable, np.zeros(len(wing)))
    edges = _Edges(*map(np.append, strikes, _panel_edges(law, wings, survey)))
    kept, lost = _tail_integrals(law, wings, edges)[:, : len(wing)]
    growth = np.expm1(np.minimum(distance, -LEAST_LOG_VALUE))
    alive = np.maximum(kept - growth * lost, 0)
    return TimeValues(np.minimum(alive + wings.in_default[wing, 0], 1), (1 + growth) * lost)


def _survey(law: TerminalLaw, wings: _Wings) -> Array:
    """Rising distances on each wing. They span all of the law that lies beyond its first strike."""
    centre, deviation = law.bulk(wings.clock)
    if deviation.max() > _MOST_DEVIATION:
        raise UnsupportedError(
            f"the log of the stock has a deviation of {deviation.max():.3g} at maturity, and the"
            f" formula allows {_MOST_DEVIATION:g}: check the volatility"
        )
    # The upper tail is a bell in ``X ** power``, and the lower one is longer.
    steps = deviation * _SURVEY
    above = np.log1p(law.power * np.maximum(steps, 0)) / law.power
    log_stock = np.maximum(centre + above + np.minimum(steps, 0), _LEAST_LOG_BESSEL / law.power)
    distances = np.where(wings.side > 0, log_stock, -log_stock[:, ::-1])
    return np.asarray(np.maximum(distances, np.minimum(wings.nearest, distances[:, -1:])))


def _panel_edges(law: TerminalLaw, wings: _Wings, survey: Array) -> _Edges:
    """Split into panels those intervals of the survey that bear on a value."""
    log_density = law.leading_log_density(wings.side * survey, wings.clock)[0]
    log_density += (wings.side < 0) * survey + np.log(law.bulk(wings.clock)[1])
    least_value = np.where(survey >= wings.farthest, log_density, -np.inf).max(axis=1)[:, None]
    least_value = np.maximum(least_value, np.log(wings.in_default))
    negligible = np.maximum(least_value, LEAST_LOG_VALUE) - _NEGLIGIBLE_FOLDS
    widths = np.diff(survey)
    matters = (np.maximum(log_density[:, :-1], log_density[:, 1:]) > negligible) & (widths > 0)
    wing, interval = np.nonzero(matters)
    start, width = survey[wing, interval], widths[wing, interval]
    folds = np.abs(log_density[wing, interval + 1] - log_density[wing, interval])
    per_width = max(1 / _PANEL_WIDTH, law.power / _PANEL_BESSEL_WIDTH)
    counts = np.ceil(np.maximum(folds / _PANEL_FOLDS, width * per_width)).astype(int)
    # Each interval gives the far edges of its panels. The near edge of a wing's first is added.
    owner = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(1, len(owner) + 1) - (np.cumsum(counts) - counts)[owner]
    allowed = (width / counts)[owner]
    first = np.diff(wing, prepend=-1) > 0
    return _Edges(
        wing=np.append(wing[first], wing[owner]),
        distance=np.append(start[first], start[owner] + allowed * rank),
        allowed=np.append(np.zeros(first.sum()), allowed),
    )


def _tail_integrals(law: TerminalLaw, wings: _Wings, edges: _Edges) -> Array:
    """The integrals of ``h (1 - exp(-v))`` and of ``h exp(-v)`` beyond each edge."""
    inwards = np.lexsort((-edges.distance, edges.wing))
    wing, distance, allowed = (column[inwards] for column in edges)
    index = np.arange(len(wing))
    rank = index - np.searchsorted(wing, wing)
    near = np.flatnonzero(rank)
    width = distance[near - 1] - distance[near]
    enclosing = np.maximum.accumulate(index * (allowed > 0))[near - 1]
    is_wide = width > _NARROW_SHARE * allowed[enclosing]
    panels = np.zeros((2, len(wings.side), rank.max() + 1))
    panels[:, wing[near], rank[near]] = _panel_integrals(
        law, wings, wing[near], distance[near], width, is_wide
    )
    # A row for each wing, so that no sum carries the rounding of a larger one.
    integrals = np.empty((2, len(wing)))
    integrals[:, inwards] = panels.cumsum(axis=2)[:, wing, rank]
    return integrals


def _panel_integrals(
    law: TerminalLaw, wings: _Wings, wing: Array, start: Array, width: Array, is_wide: Array
) -> list[Array]:
    """The same two integrals on each panel. A wide one takes two columns of points."""
    panel = np.append(np.arange(len(wing)), np.flatnonzero(is_wide))
    column = np.append(is_wide, np.full(is_wide.sum(), 2))
    distance = start[panel] + width[panel] * _NODES.take(column, axis=1)
    side, clock = wings.side[wing[panel], 0], wings.clock[wing[panel], 0]
    mass = law.density(side * distance, clock, log_weight=(side < 0) * distance)
    mass *= _WEIGHTS.take(column, axis=1)
    kept = -np.einsum("ij,ij->j", mass, np.expm1(-distance))
    lost = np.einsum("ij,ij->j", mass, np.exp(-distance))
    return [np.bincount(panel, kept) * width, np.bincount(panel, lost) * width]
