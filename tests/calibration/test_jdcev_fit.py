import attrs
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import qlcredit as qc
from tests.jdcev_cases import HIGH_YIELD, JPM

pytestmark = pytest.mark.filterwarnings("ignore::qlcredit.FitWarning")
QUIET = qc.JDCEVProcess(10, 0.15 * 10**0.5, 0, 0.1, -0.5, 0.01)
DISTRESSED = [0.5, 1, 2, 3], [0.12, 0.175, 0.245, 0.28]
INVERTED = [1, 2, 3, 5, 10], [0.09, 0.075, 0.065, 0.055, 0.047]


def fair_spreads(swaps, process):
    engine = qc.SpectralEngine(process)
    return np.array([engine.calculate(swap).fair_spread for swap in swaps])


@pytest.fixture
def unicredit(data):
    tenors, zeros, spreads = pd.read_csv(data / "cds_unicredit_2017-01-23.csv").values.T
    today = ql.Settings.instance().evaluationDate = ql.Date(23, 1, 2017)
    dates = [today + ql.Period(round(12 * tenor), ql.Months) for tenor in (0, *tenors)]
    return qc.par_swaps(tenors, spreads), ql.ZeroCurve(
        dates, [zeros[0], *zeros], ql.Actual365Fixed()
    )


@pytest.mark.parametrize("vasicek", [False, True])
def test_unicredit(unicredit, vasicek):
    swaps, curve = unicredit
    rate = qc.fit_vasicek(curve, fixed={"volatility": 0.007}).process if vasicek else curve
    fit = qc.calibrate_jdcev(swaps[:8], rate)
    assert fit.rms < 3e-4
    assert fair_spreads(swaps[:8], fit.process) == pytest.approx(fit.fitted, abs=1e-7)
    exact = qc.bootstrap_jdcev(swaps[::-1], attrs.evolve(QUIET, rate=rate, correlation=0.3))
    assert fair_spreads(swaps, exact.process) == pytest.approx([s.spread for s in swaps], abs=1e-6)


@pytest.mark.parametrize(("quotes", "recovery"), [(DISTRESSED, 0.6), (INVERTED, 0.4)])
def test_distressed_and_inverted_curves(quotes, recovery):
    swaps = qc.par_swaps(*quotes)
    exact = qc.bootstrap_jdcev(swaps, attrs.evolve(QUIET, recovery=recovery))
    assert fair_spreads(swaps, exact.process) == pytest.approx(quotes[1], abs=1e-6)
    assert (max(exact.parameters.values()) > 1) == (quotes is DISTRESSED)
    assert qc.calibrate_jdcev(swaps, 0.01, recovery=recovery).rms < 0.02 * np.mean(quotes[1])


def test_bond_prices_give_the_free_parameters_back():
    bonds = [qc.CouponBond(100, 0.06, np.arange(-0.5, years)) for years in (1, 3, 5, 8, 10)]
    prices = [qc.SpectralEngine(HIGH_YIELD).calculate(bond).clean_price for bond in bonds]
    held = {"a1": 0, "b1": 0, "beta": -0.6, "c": 0.4}
    fit = qc.calibrate_jdcev(bonds, HIGH_YIELD.rate, prices, spot=30, correlation=-0.4, fixed=held)
    assert fit.parameters == pytest.approx(held | {"a2": 3.463261, "b2": 0.01}, rel=1e-3)
    exact = qc.bootstrap_jdcev(bonds, HIGH_YIELD, prices)
    assert [*exact.parameters.values()] == pytest.approx([0.01] * 5, abs=1e-5)


def test_the_stocks_volatility_is_a_target_and_units_do_not_matter():
    swaps = qc.par_swaps(range(1, 8), 0.01 + 0.002 * np.arange(7))
    for spot in (1e-3, 500):
        fit = qc.calibrate_jdcev(swaps, 0.02, spot=spot, stock_volatility=0.3)
        assert fit.parameters["a2"] * spot ** fit.parameters["beta"] == pytest.approx(0.3, abs=0.01)
        assert fit.rms < 1e-4


def test_what_is_not_identified_is_said():
    swaps = qc.par_swaps([1, 5], [0.01, 0.012])
    with pytest.warns(qc.FitWarning, match="do not identify"):
        assert qc.calibrate_jdcev(swaps, JPM.rate).unidentified


def test_impossible_quotes_are_named():
    with pytest.raises(qc.InvalidInputError, match=r"3-year CreditDefaultSwap \(index 1.*negative"):
        qc.bootstrap_jdcev(qc.par_swaps([1, 3], [0.09, 0.01]), QUIET)
    with pytest.raises(qc.InvalidInputError, match="too high"):
        qc.bootstrap_jdcev(qc.par_swaps([3, 4], [0.01, 0.9]), QUIET)
    with pytest.warns(qc.FitWarning, match="index 1"):
        qc.calibrate_jdcev(qc.par_swaps([1, 3], [0.09, 0.01]), 0.01)


def test_a_fit_that_cannot_come_near_raises():
    with pytest.raises(qc.ConvergenceError, match="worst"):
        qc.calibrate_jdcev(qc.par_swaps([1, 3], [0.001, 0.001]), 0.01, fixed={"b1": 0, "b2": 0.1})


def test_the_error_of_a2_carries_the_error_of_beta():
    """Against the covariance of a Jacobian taken in the reported parameters, by the engine."""
    tenors, spot = [1, 2, 3, 5, 7, 10], 400

    def spreads(a2, beta):
        engine = qc.SpectralEngine(qc.JDCEVProcess(spot, a2, 0.005, 0.2, beta, 0.03), 1e-8)
        return np.array([engine.calculate(s).fair_spread for s in qc.par_swaps(tenors, [0.01] * 6)])

    quotes = spreads(0.3 * spot, -1) + 2e-5 * np.array([1, -1, 1, -1, 1, -1])
    held = {"a1": 0, "b1": 0, "b2": 0.005, "c": 0.2}
    fit = qc.calibrate_jdcev(qc.par_swaps(tenors, quotes), 0.03, spot=spot, fixed=held)
    a2, beta = fit.parameters["a2"], fit.parameters["beta"]
    moves = [(1e-4 * a2, 0), (0, 1e-5)]
    slopes = np.array([spreads(a2 + x, beta + y) - spreads(a2 - x, beta - y) for x, y in moves])
    slopes /= [[2e-4 * a2], [2e-5]]
    variances = np.diag(np.linalg.inv(slopes @ slopes.T)) * np.sum(fit.residuals**2) / 4
    assert list(fit.standard_errors.values()) == pytest.approx(np.sqrt(variances), rel=0.05)
