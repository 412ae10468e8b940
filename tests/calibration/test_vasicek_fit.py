import warnings

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import qlcredit as qc
from tests.calibration.rate_cases import vasicek_histories
from tests.real_data import bill_rates

TRUE = {"short_rate": -0.005, "speed": 0.3, "mean": 0.045, "volatility": 0.02}
TENORS = [1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30]


def test_a_vasicek_curve_gives_its_parameters_back():
    rates, times = qc.VasicekProcess(**TRUE), [30, 1, 2, 5, 10, 0.5, 20]
    assert qc.fit_vasicek(rates.discount(times), times).parameters == pytest.approx(TRUE, rel=1e-5)
    fit = qc.fit_vasicek(rates.term_structure(), fixed={"volatility": 0.02})
    assert fit.parameters == pytest.approx(TRUE, rel=1e-5) and fit.rms < 1e-7


def test_a_flat_curve_warns_of_what_it_cannot_tell(today):
    with pytest.warns(qc.FitWarning) as caught:
        fit = qc.fit_vasicek(ql.FlatForward(today, 0.03, ql.Actual365Fixed()))
    assert fit.rms < 1e-9
    assert "speed" in " ".join(str(warning.message) for warning in caught)


def test_histories_scatter_by_their_standard_errors():
    random = np.random.default_rng(0)
    times = np.cumsum(random.uniform(0.02, 0.5, 1500))
    rates = np.full((1500, 60), 0.03)
    for i, kept in enumerate(np.exp(-0.5 * np.diff(times)), 1):
        rates[i] = (
            0.03
            + kept * (rates[i - 1] - 0.03)
            + 0.01 * (1 - kept**2) ** 0.5 * random.normal(size=60)
        )
    fits = [qc.fit_vasicek_history(column, times) for column in rates.T]
    for name, truth in {"speed": 0.5, "mean": 0.03, "volatility": 0.01}.items():
        scores = np.array(
            [(fit.parameters[name] - truth) / fit.standard_errors[name] for fit in fits]
        )
        assert scores.std() == pytest.approx(1, abs=0.25) and abs(scores.mean()) < 0.5


def test_flat_par_yields_are_a_flat_semiannual_curve(today):
    curve = qc.par_yield_curve(np.arange(20, 0, -1) / 2, [0.04] * 20)
    assert curve.discount(today + ql.Period(10, ql.Years)) == pytest.approx(1.02**-20, rel=1e-10)


def test_real_treasury_curves_and_bills(data):
    yields = pd.read_csv(data / "treasury_cmt_daily_2000_2026.csv", index_col=0).dropna() / 100
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qc.FitWarning)
        errors = [
            qc.fit_vasicek(qc.par_yield_curve(TENORS, row)).rms for row in yields.values[::250]
        ]
    assert np.median(errors) < 0.001 and max(errors) < 0.003
    bills = bill_rates(data)
    assert 0.005 < qc.fit_vasicek_history(bills, bills.index).process.volatility < 0.02


def test_a_trend_leaves_the_mean_unidentified():
    rates = (
        np.linspace(0, 0.05, 250) ** 1.2 + 1e-4 * np.random.default_rng(0).normal(size=250).cumsum()
    )
    with pytest.warns(qc.FitWarning):
        fit = qc.fit_vasicek_history(rates, np.arange(250) / 250)
    assert "mean" in fit.unidentified


def test_a_short_history_warns_and_its_intervals_are_honest():
    """Ten simulated years of weekly rates, with a speed of 0.2."""
    times, truth = np.arange(521) / 52, {"speed": 0.2, "mean": 0.04, "volatility": 0.01}
    histories = vasicek_histories(np.random.default_rng(0), times, 200, **truth)
    with pytest.warns(qc.FitWarning) as caught:
        plain = [qc.fit_vasicek_history(pd.Series(rates, times)) for rates in histories]
        corrected = [qc.fit_vasicek_history(r, times, bias_correction=True) for r in histories]
    assert sum("too short" in str(warning.message) for warning in caught) > 360
    assert np.mean([fit.process.speed for fit in plain]) == pytest.approx(0.7, abs=0.1)
    assert np.mean([fit.process.speed for fit in corrected]) == pytest.approx(0.25, abs=0.1)
    for name, value in truth.items():
        low, high = np.transpose([fit.confidence_intervals[name] for fit in plain])
        assert np.mean((low <= value) & (value <= high)) >= 0.92
