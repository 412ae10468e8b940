import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import qlcredit as qc
from tests.calibration.delay_tables import TABLE, VALUES, YEARS
from tests.real_data import delay_histories


@pytest.mark.parametrize("frame", [dict, pl.DataFrame, lambda t: pd.DataFrame(t).iloc[::-1]])
def test_a_parabola_is_recovered_from_any_table_and_stays_bounded(frame):
    fit = qc.fit_delay(frame(TABLE))
    assert (fit.process.delay, fit.process.asset_value, fit.lagged) == (12, 176, False)
    assert fit.residuals == pytest.approx(0, abs=1e-12)
    assert fit.process.volatility(1e9) == pytest.approx(0.2 + 1e-5 * 49**2)
    assert fit.merton.volatility == pytest.approx(TABLE["volatility"].mean())


def test_a_long_history_is_paired_with_its_past_and_gives_the_drift():
    values = [100.0, 104, 101]
    for _ in range(10):
        values.append(values[-1] * (1 + 0.001 * values[-3]))
    volatility = 0.1 + 1e-3 * np.roll(values, 2)
    fit = qc.fit_delay(
        TABLE | {"value": values, "volatility": volatility, "payout": [0] * 13}, 2, "linear"
    )
    assert fit.lagged
    assert fit.residuals == pytest.approx(0, abs=1e-12)
    assert fit.process.drift / fit.process.asset_value == pytest.approx(0.001)


@pytest.mark.parametrize("method", ["linear", "quadratic", "spline"])
def test_a_two_valued_g_is_averaged_and_units_do_not_matter(method):
    table = {
        "time": range(6),
        "value": [1, 2, 3, 3, 2, 1],
        "volatility": [0.1, 0.1, 0.1, 0.3, 0.3, 0.3],
    }
    for unit in (1e-6, 1e12):
        fit = qc.fit_delay(table | {"value": unit * np.array(table["value"])}, None, method, 0.0)
        assert fit.process.volatility(unit * np.array([0.1, 1.5, 99])) == pytest.approx(0.2)


def test_equity_volatility_is_unlevered_and_dates_are_read():
    dates = [datetime.date(year, 12, 31) for year in YEARS]
    table = {"date": dates, "value": VALUES, "debt": VALUES / 4, "equity_volatility": [0.4] * 13}
    fit = qc.fit_delay(table, rate=0.02)
    assert fit.merton.volatility == pytest.approx(0.3)
    assert fit.process.delay == pytest.approx(12, abs=0.01)


def test_the_experiment_does_not_look_ahead():
    first = qc.delay_experiment(TABLE, paths=1000)
    later = np.arange(13) > 6
    hidden = {
        "volatility": np.where(later, np.nan, TABLE["volatility"]),
        "value": VALUES * (1 + later),
    }
    second = qc.delay_experiment(TABLE | hidden, paths=1000)
    for model in ("delay", "merton"):
        assert np.array_equal(first.forecasts[model].mean, second.forecasts[model].mean)
        assert first.equity[model][0] == pytest.approx(second.equity[model][0], abs=1e-3)
        assert first.equity[model][-1] == pytest.approx(176 - 60)
    assert first.scores["value_error"] < second.scores["value_error"]


def test_the_experiment_runs_on_every_real_firm(data):
    histories = delay_histories(data)
    assert len(histories) == 18
    for table, split in histories.values():
        scores = qc.delay_experiment(table, split, paths=2000).scores
        assert max(scores["equity_error"]) < 1
        assert min(scores["value_error"]) > 0
