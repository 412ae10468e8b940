"""The PDE engine for claims on a firm's value."""

from typing import Any, Self

import attrs
import numpy as np

from qlcredit.core.engine import register_engine
from qlcredit.core.errors import InvalidInputError, UnsupportedError
from qlcredit.core.instrument import Instrument
from qlcredit.core.results import Deferred, Results
from qlcredit.core.surface import Surface
from qlcredit.core.types import Array, Numbers
from qlcredit.core.validators import NON_NEGATIVE, POSITIVE, checked, instance, optional, refuse
from qlcredit.discretizations.grid_scheme import GridScheme
from qlcredit.engines.base import RefiningEngine
from qlcredit.engines.finite_volume.solver import GridSolver
from qlcredit.engines.finite_volume.surface import value_surface
from qlcredit.engines.finite_volume.window import WindowEngine
from qlcredit.engines.firm_claims import (
    DebtSpread,
    at_least_zero,
    claim_refusal,
    default_indicator,
    figures_of,
    has_defaulted,
    resolve,
    side_claims,
    value_in_default,
)
from qlcredit.engines.simulation.estimator import PATHS, SEED
from qlcredit.engines.simulation.firm_experiment import firm_refusal
from qlcredit.instruments.claim import Claim, FirmInstrument, funding_of
from qlcredit.instruments.credit_default_swap import CreditDefaultSwap, reference_of
from qlcredit.instruments.equity import debt_of
from qlcredit.instruments.shapes import shape_of
from qlcredit.market.dates import years_from_today
from qlcredit.processes.delay import DelayProcess, remembers_paths
from qlcredit.processes.firm import FirmDynamics

_DEFAULT_PATHS = 10_000
_PROBABILITY_TOLERANCE = 1e-7


@register_engine
@attrs.frozen
class ExponentialFVMEngine(RefiningEngine):
    """Finite volumes in the firm's value, with exponential time steps.

    It solves ``F_t + variance v^2 F_vv / 2 + (r v - payout) F_v - r F + coupon = 0`` back from
    maturity. By default it doubles a ``StretchedETD`` grid and extrapolates until the error
    estimate is within ``tolerance``.

    Args:
        tolerance: Relative to the face; 1e-7 by default.
        discretization: A ``GridScheme`` to use as it is, such as the paper's ``UpwindETD``.
        paths, seed: For a ``DelayProcess`` beyond its delay, where the PDE holds in the last
            window only. Paths (10,000 by default) are simulated to that window and the PDE is
            solved on each. No tolerance applies there unless one is given.
    """

    discretization: GridScheme | None = attrs.field(
        default=None, validator=checked(optional(instance(GridScheme)))
    )
    paths: int | None = attrs.field(default=None, validator=PATHS)
    seed: int | None = attrs.field(default=0, validator=SEED)

    def refusal(self, instrument: Instrument) -> str | None:
        # The delay model takes what its simulation can check.
        refusal = firm_refusal if isinstance(self.process, DelayProcess) else claim_refusal
        return refusal(self.process, instrument)

    def calculate(self, instrument: Instrument) -> Results:
        window = self._window(instrument)
        return super().calculate(instrument) if window is None else window.calculate(instrument)

    def default_probability(self, debt: Instrument, times: Numbers) -> Numbers:
        window = self._window(debt)
        curve = super().default_probability if window is None else window.default_probability
        return curve(debt, times)

    def value_surface(
        self, instrument: Instrument, asset_values: Any = None, times: Any = None
    ) -> Surface:
        """The value at each firm value and each time from now, to about 1e-5 of the face.

        By default, firm values run from a tenth of today's to twice it, and times to maturity.
        Close to a jump in the payoff the error can be larger, and then there is a warning.
        """
        self.require(instrument)
        if shape_of(self.process, instrument):
            raise InvalidInputError(
                "a value surface is for one firm and one instrument, not arrays"
            )
        firm, claim = resolve(self.process, instrument)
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
        surface = value_surface(firm, claim, values, years, allowed, self.discretization)
        if self.discretization is None:
            self._check_surface(surface.error_estimate, allowed)
        return surface

    def pinned(self, instrument: Instrument) -> Self:
        window = self._window(instrument)
        if window is None:
            return super().pinned(instrument)
        window = window.pinned(instrument)
        return attrs.evolve(self, tolerance=None, paths=window.paths, seed=window.seed)

    def _window(self, instrument: Instrument) -> WindowEngine | None:
        """The engine that takes over beyond the delay, if this instrument goes beyond it."""
        if not isinstance(self.process, DelayProcess):
            return None
        self.require(instrument)
        if shape_of(instrument) or not remembers_paths(
            self.process, reference_of(instrument).horizon()
        ):
            return None
        paths = self.paths or _DEFAULT_PATHS
        return WindowEngine(self.process, paths, self.seed, self.discretization, self.tolerance)

    def _solver(self, firm: FirmDynamics) -> GridSolver:
        return GridSolver(firm, self._target(), self.discretization, self._level)

    def _price(self, instrument: FirmInstrument) -> Results:
        firm, claim = resolve(self.process, instrument)
        solver, face, debt = self._solver(firm), instrument.face_amount(), debt_of(instrument)

        def price(flows: Claim) -> tuple[float, float, int | None]:
            if has_defaulted(flows, firm):
                return value_in_default(flows, firm), 1e-15 * firm.asset_value, None
            solved = solver.values([flows], face)
            return solved.value[0], solved.error[0], solved.level

        value, error, level = price(claim)
        value, details = at_least_zero(instrument, value, error), {}
        spread = boundary = None
        if isinstance(instrument, CreditDefaultSwap):
            legs = [price(leg)[0] for leg in side_claims(instrument, firm)]
            spread, details = figures_of(instrument, firm, np.array([value, *legs])).values()
        if debt is not None:
            to_spread, owed = DebtSpread(debt, firm), debt.claim(firm)
            spread = Deferred(lambda: to_spread(value if debt is instrument else price(owed)[0]))
            boundary = _boundary(solver, claim)
        maturity = np.array([instrument.horizon()])
        return Results(
            value=value,
            error_estimate=error,
            default_probability=Deferred(lambda: _probabilities(solver, claim, maturity)[0]),
            credit_spread=spread,
            default_boundary=boundary,
            details={**details, "refinement_level": level},
        )

    def _default_probability(self, debt: Instrument, times: Array) -> Array:
        firm, claim = resolve(self.process, debt)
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
