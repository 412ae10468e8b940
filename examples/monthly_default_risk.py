"""From long tables of prices and accounts to each firm's default risk, month by month.

The firms are simulated: one is sound, one slides into distress and is delisted, and one lists
late. It needs pandas. The figure goes to the current folder.
"""

import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot

import qlcredit as qc


def simulated_tables():
    """Daily market values and quarterly accounts with a row a firm and date, and a bill rate."""
    random, days = np.random.default_rng(3), pd.bdate_range("2018-01-01", "2023-12-29")
    quarters = pd.date_range("2017-09-30", "2023-12-31", freq="QE")
    firms = {
        "SOUND": (0.06, 0.15, 60, days),
        "SLIDE": (-0.12, 0.2, 65, days[:1350]),
        "NEWCO": (0.1, 0.35, 45, days[600:]),
    }
    prices, accounts = [], []
    for ticker, (drift, volatility, debt, listed) in firms.items():
        steps = random.normal(drift / 252, volatility / 252**0.5, len(listed))
        assets = qc.MertonProcess(100 * np.exp(steps.cumsum()), volatility, 0.02)
        equity = qc.MertonClosedFormEngine(assets).calculate(qc.Equity(qc.ZeroCouponBond(debt, 1)))
        prices.append(pd.DataFrame({"Ticker": ticker, "Date": listed, "Market Cap": equity.value}))
        owed = {"Short Term Debt": 0.4 * debt, "Long Term Debt": 1.2 * debt}
        accounts.append(pd.DataFrame({"Ticker": ticker, "Period End": quarters, **owed}))
    bills = pd.Series(0.02, pd.period_range("2017-12", "2023-12", freq="M"))
    return pd.concat(prices), pd.concat(accounts), bills


prices, accounts, bills = simulated_tables()
with warnings.catch_warnings():
    warnings.simplefilter("ignore", qc.FitWarning)  # each unfitted month has its reason below
    risk = qc.fit_merton_rolling(
        prices, qc.default_point(accounts), bills, window="1Y", step="month", lag="2M"
    )

table = pd.DataFrame(risk)
print(table.dropna(subset="volatility").groupby("firm").tail(1).iloc[:, [0, 1, 3, 7, 8]])
print(table.groupby(["firm", "reason"]).size().rename("months"))

figure, ax = pyplot.subplots(figsize=(9, 4.5), layout="constrained")
table.pivot(index="time", columns="firm", values="distance_to_default").plot(ax=ax, grid=True)
ax.axhline(0, color="k", lw=0.8)
ax.set(title="Three simulated firms", xlabel="", ylabel="distance to default, one year")
figure.savefig("monthly_default_risk.png", dpi=80)
