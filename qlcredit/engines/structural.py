"""What the engines of one structural model each share."""

from abc import abstractmethod
from typing import Any

import attrs
import numpy as np

from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.results import Results
from qlcredit.core.types import Numbers
from qlcredit.engines.base import Engine
from qlcredit.engines.firm_claims import personal_tax_refusal
from qlcredit.processes.merton import MertonProcess
from qlcredit.processes.time_functions import flat_rate


@attrs.frozen(slots=False)
class StructuralEngine(Engine):
    """An engine for one kind of debt, and for what is defined on that debt."""

    def refusal(self, instrument: Instrument) -> str | None:
        return self._refusal(instrument)

    def _price(self, instrument: Instrument) -> Results:
        return self._value(instrument)

    @abstractmethod
    def _refusal(self, instrument: Instrument) -> str | None: ...

    @abstractmethod
    def _value(self, instrument: Any) -> Results: ...


@attrs.frozen(slots=False)
class FormulaEngine(StructuralEngine):
    """One whose formula takes arrays."""

    def _takes_arrays(self, instrument: Instrument) -> bool:
        return True


def merton_refusal(process: Process, flat_until: float | None = None) -> str | None:
    if not isinstance(process, MertonProcess):
        return "it needs a MertonProcess"
    if flat_until is not None and flat_rate(process.rate, flat_until) is None:
        return "it needs a flat rate"
    return personal_tax_refusal(process)


def broadcast(values: Numbers, shape: tuple[int, ...]) -> Numbers:
    return values if np.shape(values) == shape else np.broadcast_to(values, shape)
