"""The abstract pricing method, and the list of those that ``engines_for`` offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self, TypeVar

from qlcredit.core.errors import UnsupportedError
from qlcredit.core.instrument import Instrument
from qlcredit.core.process import Process
from qlcredit.core.results import Results
from qlcredit.core.types import Numbers
from qlcredit.core.validators import instance, refuse


class PricingEngine(ABC):
    """A process and numerical settings. Nothing in an engine changes the model.

    A subclass needs only ``calculate``, which must be pure. It may add ``refusal`` to say what it
    cannot price, and ``register_engine`` makes it appear in cross-checks.
    """

    _watched = True

    process: Any

    def __init__(self, process: Process) -> None:
        self.process = instance(Process)("process", process)

    @property
    def is_approximation(self) -> bool:
        """True for a method that does not converge to the model's price."""
        return False

    @abstractmethod
    def calculate(self, instrument: Instrument) -> Results:
        """Price the instrument."""

    def refusal(self, instrument: Instrument) -> str | None:
        """Why this engine cannot price the instrument, or ``None`` if it can."""
        return None

    def require(self, instrument: Instrument) -> None:
        """Raise ``UnsupportedError``, listing the engines that would do, if this one refuses."""
        reason = self.refusal(instance(Instrument)("instrument", instrument))
        if reason is not None:
            names = [type(engine).__name__ for engine in engines_for(instrument, self.process)]
            raise UnsupportedError(
                f"{type(self).__name__} cannot price this {type(instrument).__name__} under"
                f" {type(self.process).__name__}: {reason}."
                f" Engines that can: {', '.join(names) or 'none'}"
            )

    def default_probability(self, debt: Instrument, times: Numbers) -> Numbers:
        """The probability that the issuer of ``debt`` has defaulted by each of ``times``."""
        raise UnsupportedError(f"{type(self).__name__} gives no distribution of the default time")

    def pinned(self, instrument: Instrument) -> Self:
        """This engine with its adaptive choices fixed as for the instrument, for smooth bumps."""
        return self

    def _derivatives(self, instrument: Instrument) -> dict[str, Numbers]:
        """The sensitivities that have a formula: by parameter, with ``gamma`` and ``theta``."""
        return {}

    def _fair_face(self, forward: float, years: float, discount: float) -> float | None:
        """The face worth ``forward * discount`` today, if there is a quicker way than a search."""
        return None

    def _repeats(self, instrument: Instrument) -> bool:
        """Whether this engine would only repeat another's method, and so is no second opinion."""
        return False

    @classmethod
    def calculate_together(
        cls, pairs: Sequence[tuple[Instrument, Self]]
    ) -> Sequence[Results | None]:
        """Results for those pairs that can share one call, and ``None`` for the others."""
        return [None] * len(pairs)


_EngineClass = TypeVar("_EngineClass", bound=type[PricingEngine])
_REGISTERED: list[type[PricingEngine]] = []


def register_engine(engine_class: _EngineClass) -> _EngineClass:
    """Offer an engine class through ``engines_for`` and ``cross_check``. Usable as a decorator."""
    if not (isinstance(engine_class, type) and issubclass(engine_class, PricingEngine)):
        refuse("engine_class", engine_class, "a subclass of PricingEngine")
    if engine_class not in _REGISTERED:
        _REGISTERED.append(engine_class)
    return engine_class


def engines_for(instrument: Instrument, process: Process) -> list[PricingEngine]:
    """Every engine that prices this instrument under this process, with default settings."""
    instance(Instrument)("instrument", instrument)
    instance(Process)("process", process)
    engines = (engine_class(process) for engine_class in _REGISTERED)
    able = [e for e in engines if e.refusal(instrument) is None and not e._repeats(instrument)]
    # Formulas first, then methods with a tolerance, simulations, and approximations.
    return sorted(
        able,
        key=lambda e: (
            e.is_approximation,
            hasattr(e, "seed"),
            hasattr(e, "threads"),
            hasattr(e, "tolerance"),
        ),
    )


def no_engine(instrument: Instrument, process: Process) -> UnsupportedError:
    """The error for a pair that nothing prices, with any reason that says more than a mismatch."""
    reasons = {engine_class(process).refusal(instrument) or "" for engine_class in _REGISTERED}
    useful = sorted(reason for reason in reasons if reason and not reason.startswith("it needs a"))
    pair = f"this {type(instrument).__name__} under {type(process).__name__}"
    return UnsupportedError(
        f"no engine prices {pair}" + "".join(f"; {reason}" for reason in useful)
    )
