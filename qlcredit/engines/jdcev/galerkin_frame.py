"""The stock's characteristics, and a contract's rights as seen from them.

The stock is ``s`` times the path that today's price would follow at the mean rate and the base
intensity, less the dividend. Values carry the deterministic part of the discount.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import numpy as np

from qlcredit.core.types import Alike, Array, Numbers, like
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.events import Event
from qlcredit.numerics.profile import Profile
from qlcredit.processes.jdcev import JDCEVDynamics

ROUNDING = 1e-13
"""Two amounts, or two prices, this close in relative terms are the same."""

_MOST_PANELS = 2000  # for the integrals over time, which take two for each e-fold
_LARGEST_EXPONENT = 100.0  # a volatility that has grown by more is as good as infinite


class Moment(NamedTuple):
    """What the frame is at one time.

    Attributes:
        discount: What a unit of money counts for.
        share: What a share counts for, at ``s = 1``.
        unit_price: The ``s`` at which a share costs a unit of money.
    """

    time: float
    discount: float
    share: float
    unit_price: float


class StockFrame:
    """The deterministic functions of time. All are integrated exactly, wherever they jump."""

    def __init__(self, model: JDCEVDynamics, spread: float) -> None:
        self.model, self.spread = _with_plain_intensity(model), spread
        model = self.model
        ends = np.array([model.horizon])
        folds = max(2 * model.power * abs(self.drift(ends)[0]), abs(self.decay(ends)[0]))
        even = np.linspace(0, model.horizon, 2 + int(min(2 * folds, _MOST_PANELS)))
        profiles = model.mean_rate, model.intensity, model.volatility
        self._knots = np.concatenate([even, *(profile.knots for profile in profiles)])
        self.variance = Profile(1.0).weighted(self._variance, self._knots, model.horizon)
        """The stock's variance a year, at ``s = 1``."""

    def drift(self, time: Alike) -> Alike:
        """The log growth of the price at ``s = 1``."""
        return like(time, self._carry(time) - self.model.dividend_yield * time)

    def decay(self, time: Alike) -> Alike:
        """Minus the log of the deterministic discount."""
        return like(time, self._carry(time) + self.spread * time)

    def moments(self, times: Array) -> list[Moment]:
        model = self.model
        discount = np.exp(-self.decay(times))
        share = model.spot * np.exp(-(model.dividend_yield + self.spread) * times)
        unit_price = np.exp(-self.drift(times)) / model.spot
        columns = np.column_stack([times, discount, share, unit_price])
        return [Moment(*row) for row in columns.tolist()]

    def recoveries(self, leg: CreditLeg) -> Profile:
        """The discounted amount a year that defaults at the base intensity pay."""
        return self.model.intensity.weighted(
            lambda time: np.exp(-self.decay(time)) * leg.at_default(time),
            np.concatenate([self._knots, leg.edges]),
            self.model.horizon,
        )

    def _carry(self, time: Numbers) -> Numbers:
        return self.model.mean_rate.integral(time) + self.model.intensity.integral(time)

    def _variance(self, time: Array) -> Array:
        exponent = np.minimum(-self.model.power * self.drift(time), _LARGEST_EXPONENT)
        return np.asarray((self.model.volatility(time) * np.exp(exponent)) ** 2)


def _with_plain_intensity(model: JDCEVDynamics) -> JDCEVDynamics:
    """A lognormal stock's intensity is all deterministic, and the frame can follow all of it."""
    if model.power or not model.sensitivity:
        return model
    intensity = Profile.approximate(
        lambda time: model.intensity(time) + model.sensitivity * model.volatility(time) ** 2,
        model.horizon,
        np.union1d(model.intensity.knots, model.volatility.knots),
        smooth=True,
    )
    intensity.breaks = np.union1d(model.intensity.breaks, model.volatility.breaks)
    return attrs.evolve(model, intensity=intensity, sensitivity=0.0)


class Rights:
    """Events that are open together. They hold the value between a floor and a cap."""

    def __init__(self, events: Iterable[Event]) -> None:
        self.events = tuple(events)
        self._triggers = sorted({event.trigger for event in self.events if event.trigger})
        self._rivals = [
            (call, answer)
            for call in self.events
            for answer in self.events
            if (call.party, answer.party) == ("issuer", "holder") and call.shares != answer.shares
        ]

    def __bool__(self) -> bool:
        return bool(self.events)

    def bounds(self, moment: Moment, s: Array) -> tuple[Array, Array]:
        """The floor and the cap at each ``s``. The holder has the last word."""
        floor, cap = np.full(len(s), -np.inf), np.full(len(s), np.inf)
        for event in self.events:
            proceeds = _cash(event, moment) + event.shares * moment.share * s
            allowed: Numbers = True
            if event.trigger:
                allowed = s >= event.trigger * moment.unit_price * (1 - ROUNDING)
            if event.party == "holder":
                np.maximum(floor, proceeds, out=floor, where=np.asarray(allowed))
            else:
                np.minimum(cap, proceeds, out=cap, where=np.asarray(allowed))
        return floor, np.maximum(cap, floor)

    def triggers(self, moment: Moment) -> list[float]:
        """Where a bound jumps."""
        return [trigger * moment.unit_price for trigger in self._triggers]

    def barriers(self, moment: Moment) -> list[float]:
        """Where the value may have a kink: at triggers, and where a call forces conversion."""
        return [s for s in self.candidates(moment) if s > 0]

    def candidates(self, moment: Moment) -> list[float]:
        """``barriers``, as many at every time: NaN stands for one that has no effect just then."""
        places = self.triggers(moment)
        for call, answer in self._rivals:
            cash = _cash(call, moment) - _cash(answer, moment)
            meeting = cash / ((answer.shares - call.shares) * moment.share)
            least = max(call.trigger or 0.0, answer.trigger or 0.0) * moment.unit_price
            places.append(meeting if meeting > least else math.nan)
        return places


def _cash(event: Event, moment: Moment) -> float:
    return (event.cash + event.slope * (moment.time - event.start)) * moment.discount
