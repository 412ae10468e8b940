"""A forward curve of very many pieces, fitted with few.

The flow through the barrier has a cusp after every jump or kink of the rate, so time panels must
end on them. A curve read day by day has too many for that, and does not list them all. It is
projected on polynomials over a few cells, the worst of which is split at its sharpest knot, again
and again. The projection keeps the discount factor at each cell's edges. Within a cell the log of
the firm's value is left a small wiggle of mean zero, which hardly changes a first passage.
"""

import math
from itertools import pairwise

import attrs
import numpy as np
import scipy
from numpy.polynomial.legendre import legvander

from qlcredit.core.types import Array
from qlcredit.numerics.profile import Profile
from qlcredit.numerics.quadrature import edges_between, gauss_panels

MOST_BREAKS = 130
"""A ``Profile`` lists no more. A curve of fewer pieces is taken as it is."""

_DEGREES = np.arange(7)  # as in a Profile, so that a cell of one piece is exact
_TO_POWERS = np.array(
    [[(-1) ** (k + j) * math.comb(k, j) * math.comb(k + j, j) for j in _DEGREES] for k in _DEGREES]
)
_FIRST_SPLITS, _SPLITS_A_LEVEL = 8, 8
_FIRST_WIGGLE = 1e-6  # of the height's deviation: no cell is split below it, at a tenth a level
_KINK_REACH = 0.05  # of a cell: a kink misleads a fit as the jump that it grows to over this does
_UNCANCELLED = 0.05  # the share of a wiggle that acts as a shift of the barrier would


@attrs.frozen(eq=False)
class _Cell:
    """A fit over a range of the curve's pieces.

    Attributes:
        coefficients: Of the Legendre polynomials.
        wiggle: The largest misfit of the rate's integral.
        roughness: The deviation of that misfit, times the deviation of the rate's own.
    """

    first: int
    stop: int
    coefficients: Array
    wiggle: float
    roughness: float


class RateFit:
    """Ever closer fits to a forward curve, which keep its discount factors on ``dates``.

    Args:
        dates: The latest of them is the horizon.
        volatility: The firm's, against which a misfit is judged.
    """

    def __init__(self, rate: Profile, dates: Array, volatility: float) -> None:
        self._volatility = volatility
        self._deviation = volatility * math.sqrt(dates.max())
        self._knots = edges_between(0, dates.max(), rate.knots, rate.breaks, dates)
        self._times, self._weights = gauss_panels(self._knots, len(_DEGREES))
        self._rates = rate(self._times)
        # The jump of the rate and of its slope at each knot, from lines through the pieces' ends.
        widths = np.diff(self._knots)
        opening, closing = rate(self._knots[:-1]), rate(np.nextafter(self._knots[1:], 0))
        self._jumps = np.abs(np.append(0, opening[1:] - closing[:-1]))
        self._kinks = np.abs(np.append(0, np.diff((closing - opening) / widths)))

        kept = np.searchsorted(self._knots, edges_between(0, dates.max(), rate.breaks, dates))
        self._cells = [self._fit(*ends) for ends in pairwise(kept)]
        self._room, self._splits = MOST_BREAKS - len(rate.breaks), 0

    def at_level(self, level: int) -> tuple[Profile, float]:
        """The fit for a level no lower than the last, and the share of a value it may cost."""
        most_splits = min(_FIRST_SPLITS + _SPLITS_A_LEVEL * level, self._room)
        while self._splits < most_splits:
            worst = max(self._cells, key=lambda cell: cell.wiggle)
            if worst.wiggle <= _FIRST_WIGGLE * 0.1**level * self._deviation:
                break
            self._split(worst)
        # Noise in the drift also acts as a little more variance would.
        added_variance = max(cell.roughness for cell in self._cells) / self._volatility**2
        shift = _UNCANCELLED * max(cell.wiggle for cell in self._cells) / self._deviation
        return self._profile(), added_variance + shift

    def _fit(self, first: int, stop: int) -> _Cell:
        start, width = self._knots[first], self._knots[stop] - self._knots[first]
        shares, rates = self._weights[first:stop].ravel() / width, self._rates[first:stop].ravel()
        basis = legvander(2 * (self._times[first:stop].ravel() - start) / width - 1, _DEGREES[-1])
        coefficients = (2 * _DEGREES + 1) * ((shares * rates) @ basis)
        if stop == first + 1:
            return _Cell(first, stop, coefficients, 0.0, 0.0)
        misfit = rates - basis @ coefficients
        wiggles = width * np.cumsum(shares * misfit)
        roughness = math.sqrt((shares @ wiggles**2) * (shares @ misfit**2))
        return _Cell(first, stop, coefficients, np.abs(wiggles).max(), roughness)

    def _split(self, cell: _Cell) -> None:
        """At the sharpest knot, with a preference for the middle."""
        start, end = self._knots[cell.first], self._knots[cell.stop]
        inner = slice(cell.first + 1, cell.stop)
        sharpness = self._jumps[inner] + _KINK_REACH * (end - start) * self._kinks[inner]
        clearance = np.minimum(self._knots[inner] - start, end - self._knots[inner])
        knot = inner.start + int(np.argmax(sharpness * clearance))
        index = self._cells.index(cell)
        self._cells[index : index + 1] = self._fit(cell.first, knot), self._fit(knot, cell.stop)
        self._splits += 1

    def _profile(self) -> Profile:
        edges = self._knots[[0, *(cell.stop for cell in self._cells)]]
        powers = np.array([cell.coefficients for cell in self._cells]) @ _TO_POWERS
        powers /= np.diff(edges)[:, None] ** _DEGREES
        profile = Profile(scipy.interpolate.PPoly(powers.T[::-1], edges))
        profile.breaks = edges[1:-1]  # with the dates, they may be more than the constructor keeps
        return profile
