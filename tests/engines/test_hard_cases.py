"""Inputs on which an error estimate, or a shared input, could mislead every engine at once."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qlcredit as qc
from qlcredit.numerics.profile import Profile

ZERO = qc.ZeroCouponBond


def issuer(volatility, base, sensitivity, elasticity, rate, correlation=0):
    scale = volatility * 30**-elasticity
    return qc.JDCEVProcess(30, scale, base, sensitivity, elasticity, rate, correlation)


@given(st.floats(0, 9), st.floats(1.01 / 365, 0.2), st.sampled_from([0.0, 1.0]))
def test_a_spike_of_a_day_is_seen_anywhere(start, width, slope):
    spike = Profile.approximate(
        lambda t: slope * t + 50.0 * ((t >= start) & (t < start + width)), 10
    )
    assert spike.integral(10) == pytest.approx(50 * slope + 50 * width, abs=1e-7)


def test_a_payout_in_one_month_is_the_same_as_a_function_and_as_steps():
    times = np.r_[0, (np.arange(5)[:, None] + [5 / 12, 6 / 12]).ravel()]
    steps = qc.StepFunction(times, [0] + [60, 0] * 5)
    given_as = steps, lambda t: 60 if 5 / 12 <= t % 1 < 6 / 12 else 0
    first, second = (
        qc.ExponentialFVMEngine(qc.DelayProcess(100, 9, 0.25, 0.05, payout)).calculate(ZERO(70, 5))
        for payout in given_as
    )
    assert second.value == pytest.approx(first.value, abs=1e-6)


@pytest.mark.parametrize(
    ("process", "grid", "bond"),
    [
        (
            issuer(0.4, 0.02, 0.5, -0.7, qc.VasicekProcess(0.03, 0.2, 0.04, 0.02), 0.5),
            (32, 36, 2),
            ZERO(100, 10),
        ),
        (
            issuer(0.5, 0.1, 0.5, -0.7, 0.03),
            (32, 2),
            qc.CouponBond(100, 0.06, [0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 8]),
        ),
        (issuer(0.8, 0.02, 2, -2, 0.03), (16, 4), ZERO(100, 3)),
    ],
)
def test_a_grid_that_is_coarse_in_one_way_only_admits_its_error(process, grid, bond):
    scheme = qc.Q2Characteristics(*grid)
    found = qc.LagrangeGalerkinEngine(process, discretization=scheme).calculate(bond)
    true = qc.SpectralEngine(process).calculate(bond)
    assert abs(found.value - true.value) <= found.error_estimate


@pytest.mark.parametrize(
    ("volatility", "rate", "bond", "scheme"),
    [
        (1e-4, 0.08, ZERO(149.2, 5), qc.ThetaEuler(1, 100)),
        (0.01, -0.05, ZERO(78, 5), qc.ThetaEuler(1, 1)),
        (0.25, 0.05, ZERO(80, 5), qc.ThetaEuler(1, 12)),
    ],
)
def test_the_bias_of_euler_steps_is_covered(volatility, rate, bond, scheme):
    firm = qc.MertonProcess(100, volatility, rate)
    found = qc.MonteCarloEngine(firm, 20_000, discretization=scheme).calculate(bond)
    true = qc.MertonClosedFormEngine(firm).calculate(bond)
    assert abs(found.value - true.value) <= found.error_estimate


def test_a_surface_that_misses_its_accuracy_says_so():
    engine = qc.ExponentialFVMEngine(qc.MertonProcess(100, 0.3, 0.05, bankruptcy_cost=0.4))
    with pytest.warns(qc.ToleranceWarning, match="of the surface's 9 points"):
        engine.value_surface(qc.ContinuousCouponBond(70, 4, 5), [1, 71, 1e4], [0, 2, 4.999])


def test_the_delay_simulation_takes_a_maturity_near_zero():
    found = qc.DelayEulerEngine(qc.DelayProcess(100, 1, 0.2, 0.04)).calculate(ZERO(100, 1e-8))
    true = qc.MertonClosedFormEngine(qc.MertonProcess(100, 0.2, 0.04)).calculate(ZERO(100, 1e-8))
    assert abs(found.value - true.value) <= found.error_estimate


def test_draws_that_all_round_to_one_number_do_not_claim_to_be_exact():
    firm = qc.OperatingProcess(
        operating_assets=730,
        cash=570,
        depreciation=0.03,
        rate=0.01,
        revenue=qc.Flow(qc.LogarithmicIntensity(slope=126), 0.25, 3),
        expenses=qc.Flow(qc.QuadraticIntensity(73, 1, 1e-4), 0.25, 3),
        correlation=0.2,
        price_of_risk=0.02,
    )
    assert qc.cross_check(ZERO(1300, 30), firm).agree
