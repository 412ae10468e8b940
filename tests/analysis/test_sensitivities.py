import attrs
import numpy as np
import pytest
import QuantLib as ql

import qlcredit as qc
from tests.delay_cases import PAYING
from tests.extensions import JuniorBond, QuadratureEngine, SquareRootFirm
from tests.helpers import priced
from tests.jdcev_cases import HIGH_YIELD, JPM_BOND
from tests.operating_cases import FIRM as OPERATING

FIRM = qc.MertonProcess(100, 0.25, 0.05, 0.02, 0.2, 0.3, 0.05)
ZERO, COUPON = qc.ZeroCouponBond(70, 5), qc.ContinuousCouponBond(70, 4, 5)
WRAPS = [lambda x: x, qc.Equity, qc.LoanGuarantee]


def risk(instrument, engine):
    instrument.set_pricing_engine(engine)
    found = qc.sensitivities(instrument)
    return {**found, "gamma": found.gamma, "theta": found.theta, "dv01": found.dv01}


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize(
    ("debt", "formula", "other"),
    [
        (ZERO, qc.MertonClosedFormEngine, qc.BlackCoxEngine),
        (COUPON, qc.MertonClosedFormEngine, qc.ExponentialFVMEngine),
        (qc.PerpetualBond(4), qc.LelandEngine, qc.FreeBoundaryEngine),
    ],
)
def test_each_analytic_sensitivity_against_a_bump(wrap, debt, formula, other):
    analytic, bumped = risk(wrap(debt), formula(FIRM)), risk(wrap(debt), other(FIRM))
    assert len(analytic) >= 10
    assert analytic == pytest.approx(bumped, rel=5e-5, abs=1e-7)


def test_equity_has_quantlibs_greeks_on_a_curve(sloped_curve):
    discount = sloped_curve.discount(7.0)
    black = ql.BlackCalculator(
        ql.PlainVanillaPayoff(ql.Option.Call, 70), 100 / discount, 0.25 * 7**0.5, discount
    )
    firm, equity = qc.MertonProcess(100, 0.25, sloped_curve), qc.Equity(qc.ZeroCouponBond(70, 7))
    exact, grid = (
        risk(equity, qc.MertonClosedFormEngine(firm)),
        risk(equity, qc.ExponentialFVMEngine(firm)),
    )
    expected = black.delta(100), black.gamma(100), black.vega(7), black.rho(7)
    assert [exact[n] for n in ("asset_value", "gamma", "volatility", "rate")] == pytest.approx(
        expected
    )
    assert grid == pytest.approx(exact, rel=1e-4, abs=1e-7)


def test_simulation_uses_common_random_numbers():
    firm = qc.MertonProcess(100, 0.25, 0.05)
    exact, simulated = (
        risk(ZERO, qc.MertonClosedFormEngine(firm)),
        risk(ZERO, qc.MonteCarloEngine(firm, seed=None)),
    )
    for name in ("asset_value", "volatility", "rate", "theta"):
        assert simulated[name] == pytest.approx(exact[name], rel=0.02)


def test_every_jdcev_parameter_by_two_engines():
    spectral, galerkin = (
        risk(JPM_BOND, qc.SpectralEngine(HIGH_YIELD)),
        risk(JPM_BOND, qc.LagrangeGalerkinEngine(HIGH_YIELD)),
    )
    assert {"spot", "elasticity", "rate.speed", "rate.volatility", "correlation", "recovery"} < set(
        spectral
    )
    assert galerkin == pytest.approx(spectral, rel=1e-2, abs=1e-4)
    assert spectral["rate"] == pytest.approx(
        spectral["rate.short_rate"] + spectral["rate.mean"], rel=1e-5
    )


def test_a_grids_delta_is_smooth():
    spots = np.linspace(29, 31, 5)
    deltas = [
        risk(JPM_BOND, qc.SpectralEngine(attrs.evolve(HIGH_YIELD, spot=s, rate=0.03)))["spot"]
        for s in spots
    ]
    assert np.abs(np.diff(deltas, 4)).max() < 1e-5


def test_the_other_processes_a_users_classes_and_arrays():
    delay = risk(qc.Equity(COUPON), qc.ExponentialFVMEngine(PAYING))
    assert 0.7 < delay["asset_value"] < 1 and delay["volatility"] > 0 and delay["drift"] == 0
    operating = risk(qc.ZeroCouponBond(540, 5), qc.OperatingQuadratureEngine(OPERATING))
    assert operating["expenses.volatility"] < 0 < operating["revenue.intensity.slope"]
    assert (
        risk(JuniorBond(50, 30), qc.ExponentialFVMEngine(SquareRootFirm(100, 0.05, 2.5)))["scale"]
        < 0
    )
    plain = qc.MertonProcess(100, 0.25, 0.05)
    assert risk(ZERO, QuadratureEngine(plain))["volatility"] == pytest.approx(
        risk(ZERO, qc.MertonClosedFormEngine(plain))["volatility"], rel=1e-5
    )
    many = risk(ZERO, qc.BlackCoxEngine(attrs.evolve(FIRM, asset_value=[100, 150])))
    assert many["gamma"][0] == pytest.approx(
        risk(ZERO, qc.MertonClosedFormEngine(FIRM))["gamma"], rel=1e-6
    )


def test_theta_is_what_a_day_does_to_a_dated_bond(today):
    dates = ql.MakeSchedule(today - 100, today + 1000, ql.Period("6M"))
    bond = qc.CouponBond(70, 0.05, dates)
    theta, before = risk(bond, qc.GeskeEngine(FIRM))["theta"], bond.npv()
    ql.Settings.instance().evaluationDate = today + 1
    assert 365 * (bond.npv() - before) == pytest.approx(theta, rel=1e-3)


@pytest.mark.parametrize(
    ("engine", "accuracy"), [(qc.ExponentialFVMEngine, 1e-3), (qc.MonteCarloEngine, 0.03)]
)
def test_steps_shrink_for_a_firm_whose_assets_hardly_move(engine, accuracy):
    firm, bond = qc.calibrate_merton(1e7, 0.6, 5e9, 0.04), qc.ZeroCouponBond(5e9, 1)
    exact, bumped = risk(bond, qc.MertonClosedFormEngine(firm)), risk(bond, engine(firm))
    for name in ("asset_value", "rate", "theta"):
        assert bumped[name] == pytest.approx(exact[name], rel=accuracy)


@pytest.mark.parametrize("engine", [qc.BlackCoxEngine, qc.ExponentialFVMEngine])
@pytest.mark.filterwarnings("ignore::qlcredit.RecoveryWarning")
def test_no_step_crosses_a_barrier(engine):
    firm, bond = (
        qc.MertonProcess(100, 0.25, 0.05),
        qc.ZeroCouponBond(70, 5, qc.SafetyCovenant(99.95)),
    )
    values = (
        qc.BlackCoxEngine(attrs.evolve(firm, asset_value=[99.99, 100, 100.01]))
        .calculate(bond)
        .value
    )
    found = risk(bond, engine(firm))
    assert found["asset_value"] == pytest.approx((values[2] - values[0]) / 0.02, rel=1e-4)
    assert found["gamma"] == pytest.approx(np.diff(values, 2)[0] / 1e-4, rel=0.02)


def test_a_standard_swaps_risk_by_the_adjoint_is_the_hazard_models():
    swap = qc.standard_cds("5Y", 0.05, 1e7)
    exact = qc.sensitivities(priced(swap, qc.HazardRateEngine(qc.HazardRateProcess(0.03, 0.04))))
    still = qc.JDCEVProcess(1, 0.01, 0.03, 0, -0.5, 0.04)
    found = qc.sensitivities(priced(swap, qc.SpectralEngine(still)))
    for name in ("recovery", "theta", "dv01"):
        allowed = found.error_estimates[name] + exact.error_estimates[name]
        assert abs(found.figures()[name] - exact.figures()[name]) <= allowed
        assert allowed < 1e-3 * abs(exact.figures()[name])
