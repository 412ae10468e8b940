"""What the JDCEV engines share: the pairs that they accept, and the results that they give."""

from typing import ClassVar, Literal, Self

import attrs
import numpy as np

from qlcredit.core.instrument import Instrument
from qlcredit.core.results import Deferred, Results, amended
from qlcredit.core.scope import Scope
from qlcredit.core.types import Numbers, numbers
from qlcredit.core.validators import checked, one_of
from qlcredit.engines.base import Engine, RefiningEngine
from qlcredit.instruments.claim import OWN_CLAIM
from qlcredit.instruments.credit import CreditInstrument
from qlcredit.processes.jdcev import JDCEVDynamics, JDCEVProcess

# A contract's claim() is for firm-value models: these engines read its legs().
STRAIGHT_CREDIT = Scope("grid", (JDCEVProcess,), (CreditInstrument,), {OWN_CLAIM})


@attrs.frozen(slots=False)
class JDCEVEngine(Engine):
    """A deterministic JDCEV engine, with a choice of how recovery is integrated."""

    scope: ClassVar[Scope] = STRAIGHT_CREDIT

    recovery_rule: Literal["exact", "trapezoid"] = attrs.field(
        default="exact", validator=checked(one_of("exact", "trapezoid")), kw_only=True
    )

    def calculate(self, instrument: Instrument) -> Results:
        """Price the instrument, without touching its own engine.

        Under ``recovery_rule="trapezoid"`` the rule's own error is added to the estimate, outside
        the tolerance. That takes a solve with the exact rule, made when the estimate is read.

        Args:
            instrument: The contract.

        Returns:
            Its value in money, the error estimate, and its spread and default probability.
        """
        results = super().calculate(instrument)
        if self.recovery_rule == "exact":
            return results
        engine = attrs.evolve(
            self,
            recovery_rule="exact",
            process=self.process.snapshot(float(np.max(instrument.horizon()))),
        )
        contract = instrument.snapshot()

        def bound() -> Numbers:
            exact = engine.calculate(contract)
            return numbers(np.abs(results.value - exact.value) + exact.error_estimate)

        details = {"discretization_error": results.error_estimate}
        return amended(results, error_estimate=Deferred(bound), details=details)


@attrs.frozen
class JDCEVGridEngine(JDCEVEngine, RefiningEngine):
    """One whose grid is laid out from the model, and so must be held still for a bump."""

    _blueprint: JDCEVProcess | None = attrs.field(default=None, kw_only=True, repr=False)

    def pinned(self, instrument: Instrument) -> Self:
        frozen = self.process.snapshot(float(np.max(instrument.horizon())))
        return attrs.evolve(super().pinned(instrument), blueprint=frozen)

    def _models(self, horizon: float) -> tuple[JDCEVDynamics, JDCEVDynamics]:
        """The model to solve, and the one to lay the grid out for."""
        model = JDCEVDynamics.of(self.process, horizon)
        if self._blueprint is None:
            return model, model
        blueprint = JDCEVDynamics.of(self._blueprint, horizon)
        alike = bool(blueprint.rate_volatility) == bool(model.rate_volatility)
        return model, blueprint if alike and abs(blueprint.power / model.power - 1) < 0.1 else model
