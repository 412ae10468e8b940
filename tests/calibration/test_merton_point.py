import numpy as np
import pytest
from scipy.special import ndtr

import qlcredit as qc
from tests.real_data import firm_years


def residual(equity, volatility, debt, rate, maturity=1):
    firm = qc.calibrate_merton(equity, volatility, debt, rate, maturity)
    deviation, owed = firm.volatility * np.sqrt(maturity), debt * np.exp(-rate * maturity)
    d1 = np.log(firm.asset_value / owed) / deviation + deviation / 2
    held = firm.asset_value * ndtr(d1)
    value = held - owed * ndtr(d1 - deviation)
    return np.max(np.abs([value / equity - 1, held * firm.volatility / equity / volatility - 1]))


def test_the_published_firm():
    firm = qc.calibrate_merton(26406000, 0.7103, 40e6, 0.05)
    assert firm.asset_value == pytest.approx(64.21e6, abs=5e3)
    assert firm.volatility == pytest.approx(0.301, abs=5e-4)
    assert firm.distance_to_default(40e6, drift=0.0306) == pytest.approx(1.5237, abs=2e-4)
    assert firm.default_probability(40e6, drift=0.0306) == pytest.approx(0.0638, abs=5e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e12])
@pytest.mark.parametrize(("rate", "maturity"), [(0.05, 1), (-0.01, 0.1), (0.03, 30)])
def test_the_whole_promised_range(unit, rate, maturity):
    leverage, volatility = np.meshgrid(np.geomspace(0.01, 1e4, 120), np.geomspace(0.05, 3, 80))
    assert residual(unit, volatility, unit * leverage, rate, maturity) < 1e-10


@pytest.mark.parametrize("case", [(1e8, 0.6, 5e9), (0.01, 2, 100)])
def test_cases_that_defeat_general_solvers(case):
    assert residual(*case, 0.03) < 1e-10


def test_a_leverage_beyond_floating_point_raises():
    with pytest.raises(qc.ConvergenceError, match="at index 1"):
        qc.calibrate_merton([1, 1e-16], 0.3, 100, 0.03)


def test_every_real_firm_year_calibrates_and_its_engines_agree(data):
    years = list(firm_years(data))
    assert len(years) > 140
    for year in years:
        inputs = year["market_cap"], year["volatility"], year["debt"], year["rate"]
        assert residual(*inputs) < 1e-10
        bond = qc.ZeroCouponBond(year["debt"], 1)
        for instrument in (bond, qc.Equity(bond)):
            assert qc.cross_check(instrument, qc.calibrate_merton(*inputs)).agree, year["ticker"]
