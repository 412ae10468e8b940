"""A numerical second opinion on the models whose default boundary is chosen."""

import math
from typing import Any, ClassVar

import attrs
import numpy as np

from qlcredit.core.engine import register_engine
from qlcredit.core.errors import ConvergenceError, UnsupportedError
from qlcredit.core.instrument import Instrument
from qlcredit.core.results import Deferred, Results, amended
from qlcredit.core.types import Array
from qlcredit.engines.base import RefiningEngine
from qlcredit.engines.endogenous.firm import (
    Claims,
    StationaryFirm,
    stationary_refusal,
    stationary_results,
)
from qlcredit.engines.endogenous.recapitalization import (
    give_up_ratio,
    recapitalization_results,
    values_at_exit,
)
from qlcredit.engines.finite_volume.engine import ExponentialFVMEngine
from qlcredit.engines.structural import StructuralEngine
from qlcredit.instruments.bonds import ZeroCouponBond
from qlcredit.instruments.covenant import SafetyCovenant
from qlcredit.instruments.credit_default_swap import CreditDefaultSwap, reference_of
from qlcredit.instruments.equity import Equity, debt_of
from qlcredit.instruments.stationary import (
    PerpetualBond,
    RecapitalizableDebt,
    RolloverDebt,
    RolloverIssue,
)
from qlcredit.numerics.boundary_value import LineOperator
from qlcredit.numerics.refinement import refine

_KINDS = (PerpetualBond, RolloverDebt, RolloverIssue, RecapitalizableDebt)
_FAR = 60.0
_MOST_FRONT_ELEMENTS = 100


@register_engine
@attrs.frozen
class FreeBoundaryEngine(StructuralEngine, RefiningEngine):
    """Solves the differential equations of perpetual, rollover and recapitalizable debt.

    It uses spectral elements in the log of the firm's value, and exponential steps over the bonds'
    maturities. The boundary is where the computed equity pastes smoothly. No formula of the three
    models is used.

    Args:
        tolerance: Relative to the face, or to the value where there is none. By default it is
            1e-8, and for a perpetuity relative to the larger of the value and the debt's.
    """

    _default_tolerance: ClassVar[float] = 1e-8

    def _refusal(self, instrument: Instrument) -> str | None:
        return stationary_refusal(self.process, instrument, *_KINDS)

    def _scale(self, instrument: Instrument, results: Results) -> float:
        if self.tolerance is None and instrument.face_amount() is None:
            return float(max(abs(results.value), results.debt, results.default_boundary))
        return float(super()._scale(instrument, results))

    def _value(self, instrument: Instrument) -> Results:
        firm, debt = StationaryFirm.of(self.process), debt_of(instrument)

        def results(values: Array, error: Array, level: int) -> Results:
            if isinstance(debt, RecapitalizableDebt):
                bound = error[1:3].sum() + 1e-11 * (debt.upper_ratio + debt.coupon_rate / firm.rate)
                inside, falls = (values[1], values[2]), Deferred(lambda: values[3])
                return recapitalization_results(
                    instrument, firm, values[0], inside, bound, falls, refinement_level=level
                )
            bound = error[4 if isinstance(instrument, Equity) else 1]
            bound += 3e-12 * np.abs(values[1:4]).sum() + 1e-15 * firm.value
            years, process = instrument.horizon(), self.process.snapshot(math.inf)
            probability = Deferred(lambda: _probability(process, values[0], np.array([years]))[0])
            return stationary_results(
                instrument, firm, Claims(*values[:4]), bound, probability, refinement_level=level
            )

        def good_enough(values: Array, error: Array) -> bool:
            trial = results(values, error, 0)
            allowed = self._target() * self._scale(instrument, trial)
            return self._level is None and bool(trial.error_estimate <= allowed)

        def solve(level: int) -> list[float]:
            if isinstance(debt, RecapitalizableDebt):
                return _corridor(firm, debt, level)
            boundary, owed, shield, costs = _half_line(firm, debt, level)
            return [boundary, owed, shield, costs, shield - costs - owed]

        with np.errstate(all="ignore"):
            best = refine(
                solve, good_enough, range((self._level or 8) + 1), answers=("measured",), least=4
            )
        return results(best.value, best.error, best.level)

    def _swap(self, swap: CreditDefaultSwap) -> Results:
        """The boundary is a flat barrier, and the swap a claim for the PDE engine."""
        boundary, years = self._value(reference_of(swap)).default_boundary, swap.horizon()
        face = max(boundary, 1e-100 * StationaryFirm.of(self.process).value)
        bond = ZeroCouponBond(face, years, SafetyCovenant(boundary))
        engine = ExponentialFVMEngine(self.process, self._target() / 2)
        results = engine.calculate(attrs.evolve(swap, reference=bond))
        return amended(
            results, error_estimate=results.error_estimate + self._target() * swap.notional / 10
        )

    def _default_probability(self, debt: Any, times: Array) -> Array:
        if isinstance(debt_of(debt), RecapitalizableDebt):
            raise UnsupportedError("recapitalizable debt has no default probability by horizon")
        return _probability(self.process, self._value(debt).default_boundary, times)


def _probability(process: Any, boundary: float, times: Array) -> Array:
    firm = StationaryFirm.of(process)
    if boundary <= 0 or firm.value <= boundary or times.max() == 0:
        return np.full(len(times), float(firm.value <= boundary))
    if np.isfinite(times).all():
        bond = ZeroCouponBond(boundary, times.max(), SafetyCovenant(boundary))
        return np.asarray(ExponentialFVMEngine(process).default_probability(bond, times))
    if firm.drift <= 0:
        return np.ones(1)
    layer = firm.volatility**2 / firm.drift
    line = _line(firm, _widening(layer / 4, _FAR + 20 * layer), 14, decay=0.0, open_end=False)
    return np.clip([line.at(line.solve(0.0, 1.0)[0], firm.height(boundary))], 0, 1)


def _line(
    firm: StationaryFirm, vertices: Array, degree: int, decay: float, open_end: bool
) -> LineOperator:
    return LineOperator(vertices, degree, firm.volatility**2 / 2, firm.drift, decay, open_end)


def _widening(first: float, end: float) -> Array:
    """Vertices from 0 to ``end``, each element half as wide again as the last."""
    count = max(math.ceil(math.log(end / (2 * first) + 1, 1.5)), 1)
    return np.asarray(end * (1.5 ** np.arange(count + 1) - 1) / (1.5**count - 1))


def _layer(firm: StationaryFirm) -> float:
    """The shortest distance over which a perpetual claim can vary."""
    return float(
        firm.volatility**2 / (abs(firm.drift) + firm.volatility * math.sqrt(2 * firm.net_rate))
    )


def _half_line(firm: StationaryFirm, debt: Any, level: int) -> list[float]:
    """The boundary, the debt, the tax shield and the bankruptcy costs.

    Measured from the boundary, the equations do not depend on where that is. Each claim is then
    ``fixed(x) + boundary * moving(x)``, and smooth pasting is one linear equation.
    """
    whole = debt.debt if isinstance(debt, RolloverIssue) else debt
    frictions, perpetuity, years = firm.frictions, whole.coupon / firm.rate, whole.horizon()
    shortest = firm.volatility * math.sqrt(debt.horizon())
    vertices, steps = _widening(min(_layer(firm), shortest), _FAR), 8
    if math.isfinite(years) and firm.drift < 0:
        # A front travels out from the boundary, widening as the root of its distance.
        speed = -firm.drift * math.sqrt(years) / firm.volatility
        if speed > 2 * _MOST_FRONT_ELEMENTS:
            raise ConvergenceError("the volatility is too small beside the drift for this engine")
        front = (np.arange(2, speed + 6) * firm.volatility) ** 2 / -firm.drift
        if speed > 2:
            vertices = np.concatenate(
                [
                    vertices[vertices < front[0] / 1.5],
                    front,
                    front[-1] + _widening(2 * (front[-1] - front[-2]), _FAR)[1:],
                ]
            )
            steps += int(speed)
    line = _line(firm, vertices, 4 + 2 * level, firm.rate, open_end=True)
    hit, hit_slope = line.solve(0.0, 1.0)
    fixed, moving = perpetuity * (1 - hit), frictions.creditors_share * hit
    fixed_slope, moving_slope = -perpetuity * hit_slope, frictions.creditors_share * hit_slope
    if math.isfinite(years):
        # A bond is the perpetuity, plus a claim to its face less the perpetuity at its maturity.
        swap, steps = np.array([whole.face - fixed, -moving]), steps * (level + 1)
        at_issue = line.evolve(swap, years, steps)
        means = [line.solve(change / years, 0.0) for change in at_issue - swap]
        fixed_slope, moving_slope = fixed_slope + means[0][1], moving_slope + means[1][1]
        if debt is whole:
            fixed, moving = fixed + means[0][0], moving + means[1][0]
        else:
            fixed, moving = (
                np.array([fixed, moving]) + line.evolve(swap, debt.horizon(), steps)
            ) / years
    gained = 1 - frictions.shareholders_share - frictions.bankruptcy_cost * hit_slope - moving_slope
    boundary = (fixed_slope + frictions.tax_rate * perpetuity * hit_slope) / gained
    if boundary <= 0:
        lasting = whole.face - perpetuity
        if debt is whole:
            return [
                0,
                perpetuity - lasting * math.expm1(-firm.rate * years) / (firm.rate * years),
                frictions.tax_rate * perpetuity,
                0,
            ]
        return [
            0,
            (perpetuity + lasting * math.exp(-firm.rate * debt.horizon())) / years,
            frictions.tax_rate * perpetuity,
            0,
        ]
    height, seized = firm.height(boundary), min(boundary, firm.value)
    default_value = line.at(hit, height)
    return [
        boundary,
        line.at(fixed + seized * moving, height),
        frictions.tax_rate * perpetuity * (1 - default_value),
        frictions.bankruptcy_cost * seized * default_value,
    ]


def _corridor(firm: StationaryFirm, debt: Any, level: int) -> list[float]:
    """The lower ratio, debt and equity per unit of face, and the chance of falling to it first."""
    upper, degree = debt.upper_ratio, 4 + 2 * level

    def between(lower: float, decay: float) -> LineOperator:
        width = math.log(upper / lower)
        half = _widening(_layer(firm), width / 2)
        return _line(firm, np.append(half, width - half[-2::-1]), degree, decay, open_end=False)

    def equity(line: LineOperator, lower: float) -> tuple[Array, float]:
        at_lower = float(values_at_exit(firm, lower, lower < 1)[1])
        return line.solve((1 - firm.frictions.tax_rate) * debt.coupon_rate, at_lower, upper - 1)

    lower = debt.lower_ratio or give_up_ratio(lambda y: equity(between(y, firm.net_rate), y)[1])
    line, x = between(lower, firm.net_rate), math.log(firm.value / (debt.face * lower))
    recovered = float(values_at_exit(firm, lower, lower < 1)[0])
    bond = line.solve((firm.personal_tax_rate - 1) * debt.coupon_rate, recovered, 1.0)[0]
    falls = between(lower, 0.0).solve(0.0, 1.0)[0]
    return [lower, line.at(bond, x), line.at(equity(line, lower)[0], x), line.at(falls, x)]
