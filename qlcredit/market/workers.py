"""The evaluation date in a worker process, which all of its threads share."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import QuantLib as ql

from qlcredit.market.dates import today_serial


class _SharedDate:
    """Threads that want the same date go on together. One that wants another waits for them."""

    def __init__(self) -> None:
        self._turn = threading.Condition()
        self._users = self._own_day = 0

    @contextmanager
    def held_on(self, day: int) -> Iterator[None]:
        with self._turn:
            self._turn.wait_for(lambda: self._users == 0 or today_serial() == day)
            if self._users == 0:
                self._own_day = today_serial()
                _set(day)
            self._users += 1
        try:
            yield
        finally:
            with self._turn:
                self._users -= 1
                if self._users == 0:
                    _set(self._own_day)
                    self._turn.notify_all()


def _set(day: int) -> None:
    if today_serial() != day:
        ql.Settings.instance().evaluationDate = ql.Date(day)


evaluated_on = _SharedDate().held_on
"""Make this day number the evaluation date for a while."""
