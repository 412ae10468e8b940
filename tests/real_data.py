"""Readers for the real market data that some tests and studies use."""

import runpy
import sys
import warnings
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

import qlcredit as qc

BANKS = {"SIVB", "FRC", "SBNY"}
PRICE_FILES = ("prices_daily_adjclose_2015_2025.csv", "prices_daily_adjclose_2007_2020.csv")


def accounts(folder):
    return pd.read_csv(folder / "firms_annual_10y.csv", parse_dates=["period_end"])


def price_tables(folder):
    return [pd.read_csv(folder / name, index_col="date", parse_dates=True) for name in PRICE_FILES]


def bill_rates(folder):
    """Three-month bills, from percent on a discount basis to continuous compounding."""
    bills = pd.read_csv(folder / "fred_TB3MS_monthly.csv", index_col=0, parse_dates=True)["TB3MS"]
    return -np.log(1 - bills / 100 * 91 / 360) * 365 / 91


def firm_years(folder):
    """Each fiscal year with 150 or more prices in one price file: its accounts and its prices."""
    tables, rates = price_tables(folder), bill_rates(folder)
    for row in accounts(folder).to_dict("records"):
        end = row["period_end"]
        start = end - pd.DateOffset(years=1)
        series = [t[row["ticker"]][start:end].dropna() for t in tables if row["ticker"] in t]
        prices = max(series, key=len, default=())
        if len(prices) >= 150 and row["market_cap"] > 0:
            yield row | {
                "prices": prices,
                "volatility": np.log(prices).diff().std() * np.sqrt(252),
                "rate": rates[start:end].mean(),
                "debt": row["total_debt"] or row["total_liabilities"],
            }


def delay_histories(folder):
    """For each firm with prices: a yearly table at market value, and the year that ends memory."""
    volatilities = {(y["ticker"], y["period_end"]): y["volatility"] for y in firm_years(folder)}
    rates, histories = bill_rates(folder), {}
    for ticker, rows in accounts(folder).query("market_cap > 0").groupby("ticker"):
        ends = rows["period_end"]
        table = {
            "year": ends.iloc[0].year + np.arange(len(rows)),
            "value": rows["market_cap"] + rows["total_debt"],
            "equity": rows["market_cap"],
            "equity_volatility": [volatilities.get((ticker, end), np.nan) for end in ends],
            "debt": rows["total_debt"],
            "coupon": rows["interest_expense"].abs(),
            "payout": rows["interest_expense"].abs() - rows["net_dividends_paid"],
            "rate": [rates[end - pd.DateOffset(years=1) : end].mean() for end in ends],
        }
        if np.isfinite(table["equity_volatility"][:5]).all():
            histories[ticker] = table, table["year"][4]
    return histories


def print_studies(folder):
    """The manual's figures on real firms."""
    for ticker, (table, split) in delay_histories(folder).items():
        scores = qc.delay_experiment(table, split).scores
        cells = [f"{x:.3f}" for name in ("value_error", "equity_error") for x in scores[name]]
        print("|", " | ".join([ticker, *cells]), "|")
    for ticker, rows in non_banks(folder):
        fit = qc.fit_flows(flow_history(rows))
        print(
            ticker, np.round([fit.revenue.volatility, fit.expenses.volatility, fit.correlation], 3)
        )


def non_banks(folder):
    rows = accounts(folder)
    return rows[~rows["ticker"].isin(BANKS) & (rows["revenue"] > 0)].groupby("ticker")


def flow_history(rows):
    return {
        "date": rows["period_end"],
        "revenue": rows["revenue"],
        "expenses": rows["cost_and_expenses"],
    }


def tesla_options(folder):
    """Those out of the money, with over 0.3 years left and a bid of 0.5 or more, as European."""
    table = pd.read_csv(folder / "options_tesla.csv")
    is_out = np.where(table.kind == "call", table.strike > table.spot, table.strike < table.spot)
    table = table[is_out & (table.years > 0.3) & (table.bid >= 0.5)]
    zeros = table.groupby("years").zero_rate.first()
    times = np.append(0, zeros.index)
    forwards = np.diff(times * np.append(0, zeros)) / np.diff(times)
    chain = qc.EquityOption(table.kind, table.strike, table.years)
    middle = (table.bid + table.ask) / 2
    return chain, middle, qc.StepFunction(times[:-1], forwards), table.spot.iloc[0]


def fit_tesla(chain, middle, guess, free):
    """The fit, weighted by vega, and its root mean square error in volatility."""
    chain.set_pricing_engine(qc.CarrLinetskyEngine(guess))
    quoted = chain.implied_volatility(middle)
    weights = (chain.implied_volatility(middle + 0.01) - quoted) / 0.01
    fit = qc.calibrate(guess, chain, middle, free, weights=weights)
    chain.set_pricing_engine(qc.CarrLinetskyEngine(fit.process))
    misses = chain.implied_volatility() - chain.implied_volatility(middle)  # on one forward
    return fit, float(np.sqrt(np.mean(misses**2)))


def print_tesla(folder):
    chain, middle, rate, spot = tesla_options(folder)
    free = ["volatility_scale", "base_intensity", "variance_sensitivity", "elasticity"]
    guess = qc.JDCEVProcess(spot, 0.45 * spot**0.5, 0.02, 0.2, -0.5, rate)
    constant, error = fit_tesla(chain, middle, guess, free)
    print(f"Tesla, constant: {100 * error:.2f} points", constant.parameters)
    carried, error = fit_tesla(chain, middle, guess, [*free, "dividend_yield"])
    print(f"Tesla, with a yield: {100 * error:.2f} points", carried.parameters)
    for names in (free[:1], free[1:2], free[:2]):
        steps = {
            name: qc.StepFunction(rate.times, np.full(len(rate.times), constant.parameters[name]))
            for name in names
        }
        error = fit_tesla(chain, middle, attrs.evolve(constant.process, **steps), free)[1]
        print(f"Tesla, a step an expiry in {names}: {100 * error:.2f} points")


def print_unicredit(folder):
    """The eight quotes to ten years. Lasting debt needs a flat rate: all get the ten-year one."""
    table = pd.read_csv(folder / "cds_unicredit_2017-01-23.csv").query("Maturity <= 10")
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/models_on_one_curve.py"))
    quotes = table["Maturity"].to_numpy(), table["Par.spread"].to_numpy()
    example["compare"](*quotes, rate=table["ED.Zero.Curve"].iloc[-1])


if __name__ == "__main__":
    warnings.simplefilter("ignore", qc.FitWarning)
    for study in (print_tesla, print_unicredit, print_studies):
        study(Path(sys.argv[1]))
