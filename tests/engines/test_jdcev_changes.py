"""Adjoint sensitivities, against differences of forward solves and against formulas."""

import math

import attrs
import numpy as np
import pytest

import qlcredit as qc
from qlcredit.engines.jdcev import adjoint
from qlcredit.engines.jdcev.changes import changes, is_small_step
from qlcredit.engines.jdcev.forward_solve import ForwardProblem
from qlcredit.instruments.credit import CreditLeg
from qlcredit.processes.jdcev import JDCEVDynamics
from tests.jdcev_cases import HIGH_YIELD, JPM

YEARS = 3.0
BOND = qc.CouponBond(100, 0.06, [1, 2, 3]).legs(0.4)
LEGS = [*BOND, CreditLeg([1.5], [5], [0.5, 1.5, 2.7], [0, 10], [20, -4])]
ON_A_FLAT_RATE = attrs.evolve(HIGH_YIELD, rate=0.04)
STEP = 1e-7


def moved(process, name, step):
    owner, _, field = name.rpartition(".")
    if owner:
        return attrs.evolve(process, rate=moved(process.rate, field, step))
    return attrs.evolve(process, **{name: getattr(process, name) + step})


def dynamics(process):
    return JDCEVDynamics.of(process, YEARS)


def solved(process, base, rule="exact"):
    """The legs by a forward solve alone, on the grid of ``base``."""
    problem = ForwardProblem(dynamics(process), dynamics(base), True, 1e-11)
    curves = problem.curves(qc.SpectralElements(11, 6, 6 if problem.model.rate_volatility else 24))
    return np.array([curves.value(leg, rule) for leg in LEGS])


def slopes(process, name, **options):
    found = changes(dynamics(process), [dynamics(moved(process, name, STEP))], LEGS, 100, **options)
    assert found.converged
    return found.changes[0] / STEP


STOCK = ["spot", "volatility_scale", "base_intensity", "variance_sensitivity", "elasticity"]
RATES = ["correlation", "rate.short_rate", "rate.speed", "rate.mean", "rate.volatility"]


@pytest.mark.parametrize(
    ("process", "names"), [(HIGH_YIELD, STOCK + RATES), (ON_A_FLAT_RATE, [*STOCK, "rate"])]
)
def test_every_slope_is_that_of_forward_solves(process, names):
    bumped = [dynamics(moved(process, name, STEP)) for name in names]
    found = changes(dynamics(process), bumped, LEGS, 100)
    assert found.converged
    for name, change in zip(names, found.changes, strict=True):
        up, down = (solved(moved(process, name, step), process) for step in (1e-4, -1e-4))
        expected = (up - down) / 2e-4
        assert change / STEP == pytest.approx(expected, abs=1e-5 * np.abs(expected).sum()), name


def test_the_trapezoid_rule_has_its_own_slopes():
    up, down = (
        solved(moved(HIGH_YIELD, "base_intensity", step), HIGH_YIELD, "trapezoid")
        for step in (1e-4, -1e-4)
    )
    found = slopes(HIGH_YIELD, "base_intensity", recovery_rule="trapezoid")
    assert found == pytest.approx((up - down) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("process", [HIGH_YIELD, ON_A_FLAT_RATE, JPM])
def test_gamma_is_the_second_difference(process):
    step = 1e-2 * process.spot  # of fourth order, so the step can be long enough to drown rounding
    values = [solved(moved(process, "spot", turn * step), process) for turn in range(-2, 3)]
    expected = np.array([-1, 16, -30, 16, -1]) @ np.array(values) / (12 * step**2)
    found = changes(dynamics(process), [], LEGS, 100)
    assert found.gammas == pytest.approx(expected, abs=1e-5 * np.abs(expected).sum())


def test_a_lognormal_stock_gives_the_formula():
    """The zero is worth ``exp(-(rate + intensity + sensitivity * volatility ** 2) * years)``."""
    process = qc.JDCEVProcess(30, 0.3, 0.02, 0.5, 0, 0.04)
    bumped = [dynamics(moved(process, name, STEP)) for name in ("volatility_scale", "spot")]
    found = changes(dynamics(process), bumped, [CreditLeg([YEARS], [1])], 1)
    vega = -0.3 * YEARS * math.exp(-0.105 * YEARS)
    assert found.changes[:, 0] / STEP == pytest.approx([vega, 0], rel=1e-6)
    assert abs(found.gammas[0]) <= found.gamma_errors[0] < 1e-9


def test_buckets_of_a_flat_intensity_add_up():
    buckets = [qc.StepFunction([0, 0.7, 1.9], 0.01 + STEP * row) for row in np.eye(3)]
    bumped = [dynamics(attrs.evolve(HIGH_YIELD, base_intensity=bucket)) for bucket in buckets]
    parts = changes(dynamics(HIGH_YIELD), bumped, LEGS, 100)
    parallel = dynamics(moved(HIGH_YIELD, "base_intensity", STEP))
    whole = changes(dynamics(HIGH_YIELD), [parallel], LEGS, 100)
    assert parts.converged
    gap = np.abs(parts.changes.sum(axis=0) - whole.changes[0])
    assert np.all(gap <= parts.errors.sum(axis=0) + whole.errors[0])


def test_estimates_hold_and_are_not_idle():
    base = dynamics(HIGH_YIELD)
    bumped = [dynamics(moved(HIGH_YIELD, name, 1e-5)) for name in STOCK + RATES]
    coarse, fine = (changes(base, bumped, LEGS, 100, level=level) for level in (2, 4))
    shares = np.abs(coarse.changes - fine.changes) / coarse.errors
    assert (coarse.level, fine.level) == (2, 4)
    assert 0.02 < shares.max() < 1
    assert np.all(np.abs(coarse.gammas - fine.gammas) < coarse.gamma_errors)


def test_a_short_tape_changes_nothing(monkeypatch):
    taped = slopes(HIGH_YIELD, "elasticity")
    monkeypatch.setattr(adjoint, "_TAPE_SIZE", 30_000)
    assert slopes(HIGH_YIELD, "elasticity") == pytest.approx(taped, rel=1e-12)


@pytest.mark.parametrize(
    ("process", "name", "step"),
    [
        (HIGH_YIELD, "spot", 30),
        (attrs.evolve(ON_A_FLAT_RATE, volatility_scale=0.3, elasticity=0), "elasticity", -STEP),
        (moved(HIGH_YIELD, "rate.volatility", -0.015), "rate.volatility", STEP),
    ],
)
def test_what_is_no_small_step_is_refused(process, name, step):
    base, bumped = dynamics(process), dynamics(moved(process, name, step))
    assert not is_small_step(base, bumped)
    with pytest.raises(qc.UnsupportedError, match="no small step"):
        changes(base, [bumped], LEGS, 100)


def test_legs_beyond_the_horizon_are_refused():
    with pytest.raises(qc.InvalidInputError, match="horizon"):
        changes(dynamics(HIGH_YIELD), [], [CreditLeg([4], [1])], 1)
