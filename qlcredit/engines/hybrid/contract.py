"""A credit leg and its events, sorted by date and by kind of right."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlcredit.core.errors import InvalidInputError, UnsupportedError
from qlcredit.core.types import Array, Numbers
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.events import Event
from qlcredit.numerics.quadrature import edges_between

NEVER = 1e200  # the cash of a right that is not open: finite, so that zero times it is zero
_SAME_DATE = 1e-10  # years; dates this close differ only by rounding


class Right(NamedTuple):
    """What events of one kind share. ``trigger`` is zero where there is none."""

    party: str
    shares: float
    trigger: float

    @property
    def closed(self) -> float:
        """Cash at which the party would never act."""
        return -NEVER if self.party == "holder" else NEVER

    @property
    def better(self) -> np.ufunc:
        """The party's choice between two amounts."""
        return np.maximum if self.party == "holder" else np.minimum

    def proceeds(self, cash: Numbers, stock: Array) -> Numbers:
        amount = cash + self.shares * stock if self.shares else cash
        return np.where(stock >= self.trigger, amount, self.closed) if self.trigger else amount


class Contract:
    """The terms on a list of dates, between which nothing is paid and no window opens or shuts.

    Attributes:
        dates: From today to the contract's last date, with the model's ``breaks``.
        payments: Due on each date.
        rights: The kinds of event. Every table of cash has a row for each.
        cash_on: What acting on each date pays, after that day's payment.
        offers_on, offers_before: For each date, the rights to weigh on it and just before it.
        first_event: The first time after today at which a right begins or ends.
    """

    def __init__(
        self, leg: CreditLeg, events: Sequence[Event], horizon: float, breaks: Array
    ) -> None:
        spans = np.array([(event.start, event.end) for event in events]).reshape(-1, 2)
        own = np.concatenate([leg.times, leg.edges, spans], axis=None)
        end = float(own.max(initial=0.0))
        if end > horizon + _SAME_DATE:
            raise InvalidInputError(
                f"the contract runs for {end:g} years, beyond the model's horizon of {horizon:g}"
            )
        dates = edges_between(0, end, own, breaks)
        self.dates = dates[np.append(True, dates[1:] - dates[:-1] > _SAME_DATE)]
        self.leg = leg
        self.payments = np.bincount(self._index(leg.times), leg.amounts, len(self.dates))
        self.first_event = float(spans[spans > _SAME_DATE].min(initial=end))

        kinds = [Right(event.party, event.shares, event.trigger or 0.0) for event in events]
        self.rights = list(dict.fromkeys(kinds))
        self._windows: list[tuple[int, int, int, Event]] = []
        dated = []
        for event, kind, (first, last) in zip(events, kinds, self._index(spans), strict=True):
            if first == last:
                dated.append((self.rights.index(kind), first, event.cash))
            else:
                self._windows.append((self.rights.index(kind), first, last, event))
        self._check_overlaps()
        self.has_windows = bool(self._windows)

        positions = np.arange(len(self.dates))
        self.cash_on = self.window_cash(self.dates, positions)
        for row, date, cash in dated:
            self.cash_on[row, date] = self.rights[row].better(self.cash_on[row, date], cash)
        self.offers_on = self._offers(self.cash_on)
        # On a date with no event of its own, the last step has imposed the windows already.
        for date in set(range(1, len(self.dates))) - {date for _, date, _ in dated}:
            self.offers_on[date] = []
        self.offers_before = self._offers(self.window_cash(self.dates, positions + 1))

    def _offers(self, cash: Array) -> list[list[tuple[Right, float]]]:
        """For each column, the open rights with their cash. The holder's come last."""
        order = sorted(enumerate(self.rights), key=lambda pair: pair[1].party == "holder")
        return [
            [(right, column[row]) for row, right in order if abs(column[row]) < NEVER]
            for column in cash.T.tolist()
        ]

    def _index(self, times: Numbers) -> Array:
        return np.asarray(self.dates.searchsorted(times, side="right") - 1)

    def _check_overlaps(self) -> None:
        holder = [window for window in self._windows if window[3].party == "holder"]
        issuer = [window for window in self._windows if window[3].party == "issuer"]
        for (_, start, end, held), (_, opens, shuts, call) in itertools.product(holder, issuer):
            if held.shares < call.shares and start < shuts and opens < end:
                raise UnsupportedError(
                    "an issuer's window may not overlap a holder's that delivers fewer shares"
                )

    def window_cash(self, times: Array, positions: Array) -> Array:
        """The best cash of each right's open windows, at ``times``.

        The times from ``positions[i]`` up to ``positions[i + 1]`` count as lying between dates
        ``i`` and ``i + 1``, which settles the side of a time that falls on a date.
        """
        table = np.empty((len(self.rights), len(times)))
        for row, right in enumerate(self.rights):
            table[row] = right.closed
        for row, first, last, event in self._windows:
            span = slice(positions[first], positions[last])
            cash = event.cash + event.slope * (times[span] - event.start)
            self.rights[row].better(table[row, span], cash, out=table[row, span])
        return table

    def bounds(self, cash: Array, stock: Array) -> tuple[Numbers, Numbers]:
        """The floor that the holder's rights set, and the cap that the issuer's set."""
        best: dict[str, Numbers] = {}
        for right, amount in zip(self.rights, cash, strict=True):
            proceeds = right.proceeds(amount, stock)
            rival = best.get(right.party)
            best[right.party] = proceeds if rival is None else right.better(rival, proceeds)
        return best.get("holder", -NEVER), best.get("issuer", NEVER)

    def forced_conversion(self, cash: Array) -> Array:
        """For each column of cash, the stock price from which the floor is above the cap.

        It is about ``NEVER`` where the issuer cannot call, or the holder cannot convert.
        """
        price = np.full(cash.shape[1], NEVER)
        rows = zip(self.rights, cash, strict=True)
        for (held, kept), (call, paid) in itertools.permutations(rows, 2):
            if (held.party, call.party) == ("holder", "issuer") and held.shares > call.shares:
                crossing = (paid - kept) / (held.shares - call.shares)
                price = np.minimum(price, np.maximum(crossing, max(held.trigger, call.trigger)))
        return price

    def recovery(self, times: Array, period: Array) -> Array:
        """What a default pays at times, each within the period after the date of that index."""
        leg = self.leg
        if not len(leg.recoveries):
            return np.zeros(len(times))
        middle = (self.dates[period] + self.dates[period + 1]) / 2
        slope = leg.slopes[leg.edges[1:-1].searchsorted(middle)]
        covered = (middle > leg.edges[0]) & (middle < leg.edges[-1])
        return np.asarray(leg.at_default(middle) + covered * slope * (times - middle))
