"""The right values here are the same fit on plain arrays, in order, or on one firm alone."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import qlcredit as qc
from tests.calibration.merton_cases import long, panel, simulated
from tests.real_data import firm_years

EQUITY = panel()
DEBT = {"A": 90, "B": 70, "C": 110}
PLAIN = qc.fit_merton(EQUITY.values, [90, 70, 110], 0.02).volatility
SPELLINGS = {
    "iso": lambda dates: dates.strftime("%Y-%m-%d"),
    "packed": lambda dates: dates.strftime("%Y%m%d").astype(int),
    "sas": lambda dates: dates.strftime("%d%b%Y").str.upper(),
    "american": lambda dates: dates.strftime("%m/%d/%Y"),
    "british": lambda dates: dates.strftime("%d/%m/%y"),
    "words": lambda dates: dates.strftime("%B %d, %Y 4:00 PM"),
    "date": lambda dates: dates.date,
    "zoned": lambda dates: dates.tz_localize("Asia/Tokyo"),
    "period": lambda dates: dates.to_period("D"),
}
ACCOUNTS = pd.DataFrame(
    np.outer([1, 1.1, 0.9, 1.2, 1.05], [90, 70, 110]),
    pd.date_range("2020-12-31", periods=5, freq="QE", name="date"),
    list("ABC"),
)


def volatilities(fit):
    return [fit.volatility[firm] for firm in "ABC"]


@pytest.mark.parametrize(
    "form",
    [
        lambda wide: wide[::-1].iloc[:, ::-1],
        lambda wide: wide.reset_index().rename(columns={"date": " DATE "}),
        lambda wide: wide.stack(),
        lambda wide: wide.stack().swaplevel().to_frame("Market Cap"),
        lambda wide: long(wide, "value").sample(frac=1, random_state=0),
        lambda wide: long(wide, "Equity").assign(volume=1.5),
        lambda wide: long(wide, "equity").to_dict("list"),
        lambda wide: pd.concat({"Close": wide}, axis=1),
        lambda wide: pd.concat({"Volume": wide + 1, "Close": wide}, axis=1).swaplevel(axis=1),
        lambda wide: {firm: wide[firm][::-1] for firm in wide},
        lambda wide: wide.to_dict(),
        lambda wide: pl.DataFrame({"day": list(wide.index.date), **wide.to_dict("list")}),
        lambda wide: pl.DataFrame(long(wide, "equity").to_dict("list")).lazy(),
        lambda wide: wide.map(lambda x: f"{x:.12f}".replace(".", ",")),
        lambda wide: wide.reset_index().reindex([*range(100), -1, *range(100, 300)]),
    ],
)
def test_any_form_of_table(form):
    assert volatilities(qc.fit_merton(form(EQUITY), DEBT, 0.02)) == pytest.approx(PLAIN, rel=1e-8)


@given(st.sampled_from(list(SPELLINGS)), st.sampled_from(list(SPELLINGS)), st.integers(0, 99))
def test_shuffling_and_respelling_change_nothing(equity_spelling, debt_spelling, seed):
    def monthly(equity, debt):
        table = pd.DataFrame(qc.fit_merton_rolling(equity, debt, 0.02, window="6M", step="month"))
        return table.sort_values("firm", kind="stable")["distance_to_default"].to_numpy()

    def respelt(table, spelling):
        table = table.set_axis(SPELLINGS[spelling](table.index)).rename_axis("date")
        table = table.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
        return long(table, "figure") if seed % 2 else table

    found = monthly(respelt(EQUITY, equity_spelling), respelt(ACCOUNTS, debt_spelling))
    assert found == pytest.approx(monthly(EQUITY, ACCOUNTS), rel=1e-8)


def test_firms_are_matched_by_meaning_or_refused_by_name():
    fit = qc.fit_merton(EQUITY, pd.Series({"C": 110, "b": 70, "A ": 90}), 0.02)
    assert fit.firms == ["A", "B", "C"] and fit.volatility == pytest.approx(PLAIN, rel=1e-8)
    assert fit.volatility[0] == fit.volatility["A"] == fit.table()["volatility"][0]
    with pytest.raises(qc.InvalidInputError, match=r"\['B'\].*\['Z'\]"):
        qc.fit_merton(EQUITY, {"C": 110, "Z": 70, "A": 90}, 0.02)
    with pytest.raises(qc.InvalidInputError, match="labelled by firm"):
        qc.fit_merton(long(EQUITY, "equity"), [90, 70, 110], 0.02)


@pytest.mark.parametrize(
    "index",
    [
        lambda ends: ends.to_period("M"),
        lambda ends: ends.strftime("%Y-%m"),
        lambda ends: ends.strftime("%Y%m").astype(int),
        SPELLINGS["iso"],
        SPELLINGS["packed"],
    ],
)
def test_monthly_rows_are_months_however_they_are_spelt(index):
    ends, equity = (
        pd.date_range("2015-01-31", periods=60, freq="ME"),
        simulated(1, 1260, seed=1)[::21, 0],
    )
    expected = qc.fit_merton(equity, 90, 0.02, (ends - ends[0]).days / 365)
    series = pd.Series(equity, index(ends))[::-1]
    for fit in (qc.fit_merton(series, 90, 0.02), qc.fit_merton({"A": series}, 90, 0.02)):
        assert (fit.volatility, fit.drift) == pytest.approx((expected.volatility, expected.drift))
    assert expected.volatility == pytest.approx(0.3, abs=3 * expected.volatility_standard_error)


def test_a_day_and_month_that_nothing_settles_are_refused():
    with pytest.raises(qc.InvalidInputError, match="day or the month"):
        qc.fit_merton(pd.Series([5, 6, 4], ["01/02/2023", "01/03/2023", "01/04/2023"]), 9, 0.02)


def test_weekends_and_holidays_take_no_time_but_missing_days_do():
    calendar = ql.UnitedStates(ql.UnitedStates.NYSE)
    days = [d.to_date() for d in calendar.businessDayList(ql.Date(1, 1, 2021), ql.Date(1, 1, 2022))]
    equity = simulated(1, len(days))[:, 0]
    for clock in (None, "trading", calendar):
        dated = qc.fit_merton(equity, 90, 0.02, days, clock=clock)
        assert dated.volatility == pytest.approx(qc.fit_merton(equity, 90, 0.02).volatility)
    kept = np.flatnonzero(np.random.default_rng(0).random(len(days)) > 0.2)
    assert qc.fit_merton(pd.Series(equity, days).iloc[kept], 90, 0.02).volatility == pytest.approx(
        qc.fit_merton(equity[kept], 90, 0.02, kept / 252).volatility
    )
    years = [(day - days[0]).days / 365 for day in days]
    assert qc.fit_merton(equity, 90, 0.02, days, clock="calendar").volatility == pytest.approx(
        qc.fit_merton(equity, 90, 0.02, years).volatility
    )


def test_real_prices_give_the_same_volatility_with_their_dates(data):
    for year in firm_years(data):
        equity = year["prices"] * year["market_cap"] / year["prices"].mean()
        dated, bare = (qc.fit_merton(x, year["debt"], 0.02) for x in (equity, equity.values))
        assert dated.volatility == pytest.approx(bare.volatility, rel=0.005)


@pytest.mark.parametrize("method", ["iterative", "mle"])
def test_a_firm_that_cannot_be_fitted_loses_no_other(method):
    equity = panel(firms="ABCDEFG")
    equity.loc[:"2021-06-01", "A"] = np.nan  # listed late
    equity.loc["2021-09-01":, "B"] = np.nan  # delisted
    equity.loc["2021-03-01":"2021-04-15", "C"] = np.nan  # suspended
    equity["D"], equity.loc["2021-05-03", "E"] = 5.0, 0.0
    debt = dict.fromkeys("ABCDE", 90) | {"F": 0}
    with pytest.warns(qc.FitWarning, match="3 of 7") as caught:
        fit = qc.fit_merton(equity, debt, 0.02, method=method)
    assert len(caught) == 1 and list(fit.reasons) == ["D", "E", "G"]
    assert fit.process.asset_value.labels == ["A", "B", "C", "F"]
    for firm in "ABC":
        kept = equity[firm].notna().to_numpy()
        alone = qc.fit_merton(
            equity[firm].values[kept], 90, 0.02, np.flatnonzero(kept) / 252, 1, method
        )
        assert fit.default_probability[firm] == pytest.approx(alone.default_probability, rel=1e-6)
    assert (
        fit.default_probability["F"] == 0 and fit.process.asset_value["F"] == equity["F"].iloc[-1]
    )
    assert fit.volatility["F"] == pytest.approx(np.log(equity["F"]).diff().std(ddof=0) * 252**0.5)
    with pytest.warns(qc.FitWarning) as caught:
        table = pd.DataFrame(qc.fit_merton_rolling(equity, debt, 0.02, window="3M", step="month"))
    assert len(caught) == 1 and (table["reason"].isna() == table["volatility"].notna()).all()
    assert table.query("firm == 'B'").dropna(subset="volatility")["time"].max().month == 9


def test_accounts_count_from_when_they_were_reported_until_they_are_stale():
    daily = ACCOUNTS.shift(45, "D").reindex(EQUITY.index, method="ffill").dropna()
    expected = qc.fit_merton(EQUITY.loc[daily.index].values, daily.values, 0.02)
    fit = qc.fit_merton(EQUITY, ACCOUNTS, 0.02, lag=datetime.timedelta(45))
    assert fit.distance_to_default == pytest.approx(expected.distance_to_default, rel=1e-8)
    with pytest.raises(qc.InvalidInputError, match="recent enough"):
        qc.fit_merton(EQUITY, ACCOUNTS[:2], 0.02, max_age="6M")
    with pytest.raises(qc.InvalidInputError, match="'90D'"):
        qc.fit_merton(EQUITY, ACCOUNTS, 0.02, lag=90)


def test_no_window_sees_a_later_figure():
    def first_half(accounts, rates):
        table = qc.fit_merton_rolling(EQUITY, accounts, rates, window="3M", step="month")
        return pd.DataFrame(table).query("time < '2021-09-30'")

    rates = pd.Series(0.02, pd.period_range("2020-12", periods=16, freq="M"))
    changed = (
        ACCOUNTS * np.array([[1], [1], [1], [9], [9]]),
        rates.where(rates.index < "2021-09", 0.05),
    )
    pd.testing.assert_frame_equal(first_half(ACCOUNTS, rates), first_half(*changed), rtol=1e-8)
    ends = pd.date_range("2021-03-01", "2021-08-31", freq="BME")
    assert list(first_half(ACCOUNTS, rates)["time"]) == 3 * list(ends)


def test_rates_in_percent_warn_even_when_all_are_below_one():
    months = pd.period_range("2020-12", periods=16, freq="M")
    for percent in (np.full(16, 0.45), np.resize([0.09, 0.04, 0.02, 0.05], 16)):
        with pytest.warns(qc.UnitWarning, match="percent"):
            qc.fit_merton(EQUITY, DEBT, pd.Series(percent, months))


def test_the_default_point():
    short, far = pd.Series({"A": 10, "B": 20}), pd.Series({"B": 100, "A": np.nan})
    pd.testing.assert_series_equal(qc.default_point(short, far), pd.Series({"A": np.nan, "B": 70}))
    accounts = {"Short Term Debt": ["1,000.5", "2"], "longTermDebt": [10, 20]}
    for kind in (dict, pd.DataFrame, pl.DataFrame):
        assert list(qc.default_point(kind(accounts))["default_point"]) == [1005.5, 12]


def test_raw_files_give_monthly_risk(data):
    prices = pd.read_csv(data / "prices_daily_close_2015_2025.csv")
    accounts = pd.read_csv(data / "firms_annual_10y.csv")
    bills = pd.read_csv(data / "fred_TB3MS_monthly.csv", index_col=0) / 100
    with pytest.warns(qc.FitWarning):
        risk = qc.fit_merton_rolling(
            prices, qc.default_point(accounts), bills, shares=accounts, lag="3M", step="month"
        )
    distance = pd.DataFrame(risk).set_index(["firm", "time"])["distance_to_default"]
    assert max(distance["PCG", "2019-01-31"], distance["CCL", "2020-03-31"]) < 1
    assert distance["KO", "2020-03-31"] > 5
