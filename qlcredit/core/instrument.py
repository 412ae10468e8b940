"""The abstract contract, with its slot for an engine."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

from qlcredit.core import live
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.results import Results
from qlcredit.core.types import Numbers
from qlcredit.core.validators import refuse


class _Calculator(Protocol):
    def calculate(self, instrument: "Instrument") -> Results: ...


class Instrument(ABC):
    """A contract, and a slot for an engine. It holds no model parameter.

    Results are kept until a quote, a curve, the evaluation date or the engine changes.
    Subclass ``FirmInstrument`` or ``CreditInstrument`` for a contract that the library's
    numerical engines price.
    """

    _watched = True

    @abstractmethod
    def horizon(self) -> Numbers:
        """Years from the evaluation date to the last payment."""

    def face_amount(self) -> Numbers | None:
        """What an engine's ``tolerance`` is relative to; ``None`` stands for the value itself."""
        return None

    @property
    def pricing_engine(self) -> Any:
        """The engine in the slot, or ``None``."""
        return vars(self).get("_engine")

    def set_pricing_engine(self, engine: _Calculator) -> None:
        """Use this engine from now on."""
        if isinstance(engine, type) or not callable(getattr(engine, "calculate", None)):
            refuse("engine", engine, "a PricingEngine, such as MertonClosedFormEngine(process)")
        vars(self).update(_engine=engine, _memo=None)

    def results(self) -> Results:
        """The price and its figures, solved again only if something has changed."""
        engine = self.pricing_engine
        if engine is None:
            raise InvalidInputError(
                f"this {type(self).__name__} has no engine: call set_pricing_engine() first;"
                " engines_for(instrument, process) lists those that apply"
            )
        memo: tuple[object, Results] | None = vars(self).get("_memo")
        if memo is None or memo[0] != live.state(self, engine):
            results = engine.calculate(self)
            # Stamped afterwards: reading a lazy QuantLib curve can itself notify observers.
            memo = vars(self)["_memo"] = (live.state(self, engine), results)
        return memo[1]

    def npv(self) -> Numbers:
        """The present value."""
        return self.results().value

    def NPV(self) -> Numbers:
        """``npv``, as QuantLib spells it."""
        return self.npv()

    def setPricingEngine(self, engine: _Calculator) -> None:
        """``set_pricing_engine``, as QuantLib spells it."""
        self.set_pricing_engine(engine)

    def snapshot(self) -> Self:
        """A picklable copy with no engine. The library's instruments have their dates in years."""
        self.horizon()  # a contract that has matured says so here
        frozen = copy.copy(self)
        vars(frozen).pop("_engine", None)
        frozen = live.snapshot(frozen, 0.0)
        return frozen

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "_memo"}
