import numpy as np
import pandas as pd
import pytest

import qlcredit as qc
from tests.calibration.merton_cases import simulated
from tests.real_data import firm_years

METHODS = ["iterative", "mle"]


@pytest.mark.parametrize(
    ("case", "method", "drift", "volatility"),
    [
        ("iterative", "iterative", 0.128950682053545, 0.206531228321864),
        ("mle_1", "mle", 0.0805287001624244, 0.101322187871702),
        ("mle_2", "mle", 0.102792869281686, 0.118660088139721),
    ],
)
def test_the_published_cases(data, case, method, drift, volatility):
    rows = pd.read_csv(data / "dtd_simulated_series.csv").query(f"case == '{case}'")
    fit = qc.fit_merton(rows.equity, rows.debt, rows.rate, rows.time, rows.maturity, method)
    assert (fit.drift, fit.volatility) == pytest.approx((drift, volatility), abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_simulated_firms_scatter_by_their_standard_errors(method):
    fit = qc.fit_merton(simulated(600), 90, 0.02, method=method)
    for scores in (
        (fit.volatility - 0.3) / fit.volatility_standard_error,
        (fit.drift - 0.08) / fit.drift_standard_error,
    ):
        assert scores.std() == pytest.approx(1, abs=0.1)
        assert abs(scores.mean()) < 0.2
    assert fit.residuals.std() == pytest.approx(1, abs=0.01)


def test_the_iteration_is_the_plain_one_and_the_assets_reprice_the_equity():
    equity = simulated(1)[:, 0]
    fit = qc.fit_merton(equity, 90, 0.02)
    assert np.diff(np.log(fit.asset_values)).std() * 252**0.5 == pytest.approx(
        fit.volatility, rel=1e-9
    )
    firms = qc.MertonProcess(fit.asset_values, fit.volatility, 0.02)
    assert qc.MertonClosedFormEngine(firms).calculate(
        qc.Equity(qc.ZeroCouponBond(90, 1))
    ).value == pytest.approx(equity, rel=1e-9)
    assert fit.distance_to_default == pytest.approx(
        fit.process.distance_to_default(90, drift=fit.drift)
    )


@pytest.mark.parametrize("method", METHODS)
def test_dates_newest_first_and_any_unit(method):
    dates, equity, debt = (
        pd.bdate_range("2020-01-01", periods=252),
        simulated(1)[:, 0],
        np.linspace(80, 95, 252),
    )
    plain = qc.fit_merton(equity, debt, 0.02, np.arange(252) / 252, method=method)
    turned = qc.fit_merton(
        pd.Series(1e12 * equity, dates)[::-1], 1e12 * debt[::-1], 0.02, dates[::-1], method=method
    )
    assert turned.volatility == pytest.approx(plain.volatility, rel=1e-8)


def test_rolling_windows_of_many_firms():
    equity = pd.DataFrame(simulated(2, days=400), columns=["A", "B"])
    table = qc.fit_merton_rolling(equity, [90, 70], 0.02, window=100, step=50, method="mle")
    assert table["firm"] == ["A"] * 7 + ["B"] * 7
    alone = qc.fit_merton(equity["B"][250:350], 70, 0.02, method="mle")
    assert table["default_probability"][-2] == pytest.approx(alone.default_probability, rel=1e-6)


def test_stale_prices_and_doubled_times_are_named():
    with pytest.raises(qc.InvalidInputError, match="never moves"):
        qc.fit_merton([5, 5, 5, 5], 10, 0.02)
    with pytest.raises(qc.InvalidInputError, match="at index 2"):
        qc.fit_merton([5, 6, 7, 8], 10, 0.02, [0, 1, 1, 2])


def test_the_naive_measure():
    volatility = 0.25 * 0.4 + 0.75 * 0.15
    expected = (np.log(4 / 3) + 0.1 - volatility**2 / 2) / volatility
    assert qc.naive_distance_to_default(25, 0.4, 75, past_return=0.1) == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
def test_every_real_firm_year_converges(data, method):
    risks = {}
    for year in firm_years(data):
        equity = year["prices"] * year["market_cap"] / year["prices"].mean()
        fit = qc.fit_merton(equity, year["debt"], year["rate"], equity.index, method=method)
        assert 0.01 < fit.volatility < 2
        risks[year["ticker"], year["period_end"].year] = fit.default_probability
    assert min(risks["PCG", 2019], risks["AAL", 2020]) > 0.05 > 1e-6 > risks["KO", 2019]


def test_labels_decide_the_order_and_a_date_index_the_times():
    dates = pd.date_range("2020-01-03", periods=120, freq="W")
    equity = pd.DataFrame(simulated(2, days=120), dates, ["A", "B"])
    debt = pd.Series(np.linspace(80, 95, 120), dates)
    expected = qc.fit_merton(equity.values, [90, 70], 0.02, dates).volatility
    assert qc.fit_merton(
        equity[::-1], pd.Series({"B": 70, "A": 90}), 0.02
    ).volatility == pytest.approx(expected)
    as_dict = qc.fit_merton(
        equity.to_dict("list"), {"B": 70, "A": 90}, 0.02, dates.strftime("%Y%m%d")
    )
    assert as_dict.volatility == pytest.approx(expected)
    assert (
        qc.fit_merton(equity["A"], debt[::-1], 0.02).volatility
        == qc.fit_merton(equity["A"], debt, 0.02).volatility
    )


def test_days_or_packed_dates_are_not_taken_for_years():
    equity = simulated(1)[:, 0]
    with pytest.raises(qc.InvalidInputError, match="times must be dates"):
        qc.fit_merton(equity, 90, 0.02, 20200101 + np.arange(252))
    with pytest.warns(qc.UnitWarning, match="days"):
        qc.fit_merton(equity, 90, 0.02, range(252))
