import attrs
import numpy as np
import pytest

import qlcredit as qc
from tests.helpers import assert_within_estimate, observed_orders

FIRM = qc.MertonProcess(100, 0.25, 0.05, payout_rate=0.02, tax_rate=0.2, bankruptcy_cost=0.3)
BOND = qc.ContinuousCouponBond(face=70, coupon=4, maturity=5)


def exact(instrument, firm=FIRM):
    return qc.MertonClosedFormEngine(firm).calculate(instrument)


def solved(instrument, firm=FIRM, **settings):
    return qc.ExponentialFVMEngine(firm, **settings).calculate(instrument)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("instrument", [BOND, qc.Equity(BOND), qc.LoanGuarantee(BOND)])
def test_the_tolerance_is_met(instrument, tolerance):
    results = solved(instrument, tolerance=tolerance)
    assert abs(results.value - exact(instrument).value) <= results.error_estimate <= 70 * tolerance


def test_the_credit_figures_match():
    found, expected = solved(qc.Equity(BOND)), exact(BOND)
    assert found.default_probability == pytest.approx(expected.default_probability, abs=1e-7)
    assert found.credit_spread == pytest.approx(expected.credit_spread, abs=1e-7)


@pytest.mark.parametrize(
    ("changes", "face", "maturity"),
    [
        ({"rate": 0}, 70, 5),
        ({"rate": -0.03}, 70, 30),
        ({"volatility": 1e-8}, 110, 5),
        ({"volatility": 3}, 70, 30),
        ({}, 100, 1e-9),
        ({}, 1e-2, 5),
        ({}, 1e6, 5),
    ],
)
@pytest.mark.parametrize("engine", [qc.ExponentialFVMEngine, qc.MonteCarloEngine])
def test_limits_simply_work(engine, changes, face, maturity):
    firm, bond = attrs.evolve(FIRM, **changes), qc.ZeroCouponBond(face, maturity)
    for instrument in (bond, qc.Equity(bond)):
        truth = exact(instrument, firm)
        assert_within_estimate(
            engine(firm).calculate(instrument), truth.value, truth.error_estimate
        )


def test_a_missed_tolerance_is_reported():
    with pytest.warns(qc.ToleranceWarning, match="missed its tolerance"):
        results = solved(BOND, tolerance=1e-15)
    assert not results.converged
    assert_within_estimate(results, exact(BOND).value)


def errors_of(schemes, firm=FIRM, instrument=BOND):
    truth = exact(instrument, firm).value
    results = [solved(instrument, firm, discretization=scheme) for scheme in schemes]
    for result in results:
        assert abs(result.value - truth) <= result.error_estimate <= 2 * abs(result.value - truth)
    return np.array([result.value - truth for result in results])


def test_the_default_scheme_is_second_order():
    errors = errors_of(qc.StretchedETD(cells, 8) for cells in (50, 100, 200))
    assert observed_orders(errors) == pytest.approx(2, abs=0.05)


def test_the_papers_scheme_is_first_order_in_space():
    firm = qc.MertonProcess(60, 0.15, 0.08)
    errors = errors_of((qc.UpwindETD(cells, 100) for cells in (250, 500, 1000)), firm)
    assert observed_orders(errors) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("order", [1, 2])
def test_the_papers_steps_have_their_order_in_time(order):
    firm = attrs.evolve(FIRM, rate=lambda t: 0.02 + 0.01 * t)
    schemes = (qc.UpwindETD(200, steps, order) for steps in (64, 128, 256, 512))
    values = [solved(BOND, firm, discretization=scheme).value for scheme in schemes]
    assert observed_orders(np.diff(values)) == pytest.approx(order, abs=0.1)


def test_a_far_boundary_that_is_too_near_shows_in_the_estimate():
    firm = attrs.evolve(FIRM, volatility=0.6)
    assert abs(errors_of([qc.UpwindETD(2000, 10, upper=280)], firm)[0]) > 1


@pytest.mark.parametrize("scheme", [None, qc.UpwindETD(2000, 10)])
def test_the_surface_is_the_formula_everywhere(scheme):
    surface = qc.ExponentialFVMEngine(FIRM, discretization=scheme).value_surface(qc.Equity(BOND))
    firms = attrs.evolve(FIRM, asset_value=surface.x[:, None])
    bonds = attrs.evolve(BOND, maturity=np.maximum(5 - surface.y, 1e-30))
    error = np.abs(surface.values - exact(qc.Equity(bonds), firms).value)
    assert error[:, :-1].max() < (7e-4 if scheme is None else 0.2)
    assert error[surface.x != 70, -1].max() < 1e-12


def test_arrays_are_priced_one_by_one():
    firms = attrs.evolve(FIRM, asset_value=[80, 120])
    assert qc.cross_check(qc.ZeroCouponBond([[60], [70]], 5), firms).agree
