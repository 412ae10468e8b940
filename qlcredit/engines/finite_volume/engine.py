"""The PDE engine for claims on a firm's value."""

from typing import Any, Self

import attrs
import numpy as np

from qlcredit.core.engine import register_engine
from qlcredit.core.errors import InvalidInputError, UnsupportedError
from qlcredit.core.instrument import Instrument
from qlcredit.core.results import Deferred, Results
from qlcredit.core.surface import Surface
from qlcredit.core.types import Array
from qlcredit.core.validators import NON_NEGATIVE, POSITIVE, checked, instance, optional, refuse
from qlcredit.discretizations.grid_scheme import GridScheme
from qlcredit.engines.base import OPTIONAL_TOLERANCE, Engine
from qlcredit.engines.finite_volume.solver import GridSolver
from qlcredit.engines.finite_volume.surface import value_surface
from qlcredit.engines.firm_claims import (
    DebtSpread,
    claim_refusal,
    default_indicator,
    has_defaulted,
    value_in_default,
)
from qlcredit.instruments.claim import Claim, FirmInstrument, funding_of
from qlcredit.instruments.equity import debt_of
from qlcredit.instruments.shapes import shape_of
from qlcredit.market.dates import years_from_today
from qlcredit.processes.firm import FirmDynamics

_DEFAULT_TOLERANCE = 1e-7
_PROBABILITY_TOLERANCE = 1e-7


@register_engine
@attrs.frozen
class ExponentialFVMEngine(Engine):
    """Finite volumes in the firm's value, with exponential time steps.

    It solves ``F_t + variance v^2 F_vv / 2 + (r v - payout) F_v - r F + coupon = 0`` back from
    maturity. By default it doubles a ``StretchedETD`` grid and extrapolates until the error
    estimate is within ``tolerance``.

    Args:
        tolerance: Relative to the face; 1e-7 by default.
        discretization: A ``GridScheme`` to use as it is, such as the paper's ``UpwindETD``.
    """

    tolerance: float | None = attrs.field(default=None, validator=OPTIONAL_TOLERANCE)
    discretization: GridScheme | None = attrs.field(
        default=None, validator=checked(optional(instance(GridScheme)))
    )
    _level: int | None = attrs.field(default=None, kw_only=True, repr=False)

    def refusal(self, instrument: Instrument) -> str | None:
        return claim_refusal(self.process, instrument)

    def value_surface(
        self, instrument: Instrument, asset_values: Any = None, times: Any = None
    ) -> Surface:
        """The value at each firm value and each time from now, to about 1e-5 of the face.

        By default, firm values run from a tenth of today's to twice it, and times to maturity.
        """
        self.require(instrument)
        if shape_of(self.process, instrument):
            raise InvalidInputError(
                "a value surface is for one firm and one instrument, not arrays"
            )
        firm, claim = self._resolve(instrument)
        if firm.memory is not None:
            raise UnsupportedError("beyond the delay, value depends on the path: it has no surface")
        if asset_values is None:
            asset_values = firm.asset_value * np.linspace(0.1, 2, 39)
        values = POSITIVE.series("asset_values", asset_values)
        times = np.linspace(0, claim.maturity, 21) if times is None else times
        years = NON_NEGATIVE.series("times", years_from_today("times", times))
        if years.max() > claim.maturity:
            refuse("times", years.max(), f"at most the maturity, {claim.maturity:g}")
        allowed = max(self.tolerance or 0, 1e-5) * (instrument.face_amount() or values.max())
        return value_surface(firm, claim, values, years, allowed, self.discretization)

    def pinned(self, instrument: Instrument) -> Self:
        level = vars(self.calculate(instrument))["details"].get("refinement_level")
        return attrs.evolve(self, level=level if isinstance(level, int) else None)

    def _tolerance(self) -> float | None:
        adaptive = self.discretization is None and self._level is None
        return self.tolerance or _DEFAULT_TOLERANCE if adaptive else None

    def _resolve(self, instrument: Any) -> tuple[FirmDynamics, Claim]:
        firm = self.process.dynamics(POSITIVE.number("horizon()", instrument.horizon()))
        return firm, instance(Claim)("claim()", instrument.claim(firm))

    def _solver(self, firm: FirmDynamics) -> GridSolver:
        tolerance = self.tolerance or _DEFAULT_TOLERANCE
        return GridSolver(firm, tolerance, self.discretization, self._level)

    def _price(self, instrument: FirmInstrument) -> Results:
        firm, claim = self._resolve(instrument)
        solver, face, debt = self._solver(firm), instrument.face_amount(), debt_of(instrument)

        def price(flows: Claim) -> tuple[float, float, int | None]:
            if has_defaulted(flows, firm):
                return value_in_default(flows, firm), 1e-15 * firm.asset_value, None
            solved = solver.values([flows], face)
            return solved.value[0], solved.error[0], solved.level

        value, error, level = price(claim)
        if -error <= value < 0:
            value = 0.0
        spread = boundary = None
        if debt is not None:
            to_spread, owed = DebtSpread(debt, firm), debt.claim(firm)
            spread = Deferred(lambda: to_spread(value if debt is instrument else price(owed)[0]))
            boundary = _boundary(solver, claim)
        maturity = np.array([claim.maturity])
        return Results(
            value=value,
            error_estimate=error,
            default_probability=Deferred(lambda: _probabilities(solver, claim, maturity)[0]),
            credit_spread=spread,
            default_boundary=boundary,
            details={"refinement_level": level},
        )

    def _default_probability(self, debt: Instrument, times: Array) -> Array:
        firm, claim = self._resolve(debt)
        return _probabilities(self._solver(firm), claim, times)


def _boundary(solver: GridSolver, claim: Claim) -> Any:
    if funding_of(claim) is not None:
        return Deferred(lambda: solver.boundaries(claim))
    return claim.covenant.level if claim.covenant else claim.hurdles.get(claim.maturity)


def _probabilities(solver: GridSolver, claim: Claim, times: Array) -> Array:
    firm = solver.firm
    if has_defaulted(claim, firm):
        return np.ones(len(times))
    solver = attrs.evolve(solver, tolerance=max(solver.tolerance, _PROBABILITY_TOLERANCE))
    if claim.covenant is None and firm.is_lognormal:
        # Default can then happen on the hurdles' dates only: one claim a date is enough.
        dates = np.array([0.0, *sorted(claim.hurdles)])
        times = dates[np.searchsorted(dates, times * (1 + 1e-12), side="right") - 1]
    horizons, back = np.unique(np.minimum(times, claim.maturity), return_inverse=True)
    groups = np.array_split(horizons, -(-len(horizons) // 8))
    found = [
        solver.values([default_indicator(claim, firm, horizon) for horizon in group], 1.0).value
        for group in groups
    ]
    return np.asarray(np.maximum.accumulate(np.clip(np.concatenate(found), 0, 1))[back])
