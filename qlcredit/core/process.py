"""The abstract model."""

from abc import ABC, abstractmethod
from typing import Self

from qlcredit.core import live
from qlcredit.core.types import Numbers


class Process(ABC):
    """The whole model: dynamics, rates, taxes, bankruptcy costs, recovery and price of risk.

    It holds no contract terms and no grid. Subclass it for a model that your own engine prices,
    or subclass ``FirmProcess`` for a firm-value diffusion that the library's engines price.
    QuantLib quotes and curves among a subclass's attributes are followed without further code.
    """

    _watched = True

    @abstractmethod
    def discount(self, time: Numbers) -> Numbers:
        """Today's value of 1 paid for certain in ``time`` years."""

    def snapshot(self, horizon: float = 0.0) -> Self:
        """A picklable copy, with quotes read now and curves read to ``horizon`` years or more."""
        frozen: Self = live.snapshot(self, horizon)
        return frozen
