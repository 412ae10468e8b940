"""Simulated equity for the Merton fits."""

import numpy as np
import pandas as pd

import qlcredit as qc


def simulated(firms, days=252, debt=90, seed=0):
    """Equity of firms with assets of 100, a volatility of 0.3 and a drift of 0.08."""
    shocks = np.random.default_rng(seed).normal(size=(days, firms))
    steps = 0.3 / 252**0.5 * shocks + (0.08 - 0.045) / 252
    firm = qc.MertonProcess(100 * np.exp(steps.cumsum(axis=0)), 0.3, 0.02)
    return qc.MertonClosedFormEngine(firm).calculate(qc.Equity(qc.ZeroCouponBond(debt, 1))).value


def panel(days=300, firms="ABC"):
    dates = pd.bdate_range("2021-01-04", periods=days, name="date")
    return pd.DataFrame(simulated(len(firms), days), dates, list(firms))


def long(wide, name):
    return wide.rename_axis(columns="ticker").stack().rename(name).reset_index()
