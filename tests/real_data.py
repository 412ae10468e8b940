"""Readers for the real market data that some tests and studies use."""

import numpy as np
import pandas as pd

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
