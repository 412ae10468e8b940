"""Time steps between a contract's dates, and the second-order backward formula on them."""

import numpy as np

from qlcredit.core.types import Array
from qlcredit.numerics.profile import Profile

# Exercise leaves a kink that spreads as the root of time: steps grow to follow it.
_GRADING = 2.0


class Steps:
    """Steps back through each period. Arrays are in the order of time, so the march reverses them.

    A step finds the value at its time from the two later ones. The time derivative, backwards, is
    ``own * value - last * last_value - second_last * second_last_value``. The first step back from
    a date has no history, and is Euler's. The later values are discounted at the ``spread``, so
    that no size or sign of it can upset a step.

    Attributes:
        positions: The index of the step that lands on each date, and then their number.
        period: The index of the date at or before each step's time.
        growth: Each step's length over that of the step taken before it; zero for a first step.
    """

    def __init__(self, dates: Array, counts: Array, spread: float) -> None:
        self.positions = np.append(0, counts.cumsum())
        self.period = np.arange(len(counts)).repeat(counts)
        count = counts[self.period]
        number = self.positions[self.period + 1] - np.arange(len(count))
        span = (dates[1:] - dates[:-1])[self.period]
        elapsed = span * (np.maximum(number - np.arange(3)[:, None], 0) / count) ** _GRADING
        self._times = dates[self.period] + (span - elapsed)
        self.times = self._times[0]
        self._length, before = elapsed[0] - elapsed[1], elapsed[1] - elapsed[2]
        self.growth = self._length / np.where(number > 1, before, np.inf)
        self.last = (1 + self.growth) / self._length
        self.second_last = -(self.growth**2) / (1 + self.growth) / self._length
        self.own = self.last + self.second_last
        if spread:
            self.last = self.last * np.exp(-spread * self._length)
            self.second_last = self.second_last * np.exp(-spread * (self._length + before))

    def __len__(self) -> int:
        return len(self.times)

    def effective(self, profile: Profile) -> Array:
        """A coefficient for each step, such that the formula reproduces its integral exactly.

        A jump between two steps' times then costs no order. A constant gives a single entry.
        """
        if profile.constant is not None:
            return np.array([profile.constant])
        now, last, second_last = self._times
        recent, earlier = profile.mean(now, last), profile.mean(last, second_last)
        return np.asarray(recent + self.growth / (1 + self.growth) * (recent - earlier))
