import numpy as np
import pytest

import qlcredit as qc
from tests.real_data import flow_history, non_banks


def test_totals_simulated_from_the_model_give_its_parameters():
    times = np.arange(1, 2001) / 20_000
    shocks = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 2000).T
    volatility = np.array([[0.1], [0.2]])
    martingales = np.exp(
        volatility * shocks.cumsum(axis=1) / 20_000**0.5 - volatility**2 * times / 2
    )
    totals = 800 * times * (1 + 0.25 * martingales)
    fit = qc.fit_flows(
        {"time": times, "revenue": totals[0], "expenses": totals[1]}, 0.25, "cumulative"
    )
    found = fit.revenue.volatility, fit.expenses.volatility, fit.correlation
    for estimate, truth, error in zip(
        found, (0.1, 0.2, 0.6), fit.standard_errors.values(), strict=True
    ):
        assert estimate == pytest.approx(truth, abs=3 * error)


def test_accounts_give_the_variance_of_the_total():
    levels = np.exp(0.004 * np.random.default_rng(1).normal(size=(4000, 60)).cumsum(axis=1))
    fits = [
        qc.fit_flows({"year": range(60), "revenue": row, "expenses": row}) for row in levels[:50]
    ]
    modelled = np.mean([0.2 * fit.revenue.volatility for fit in fits]) * 60**0.5
    assert modelled == pytest.approx(levels.mean(axis=1).std(), rel=0.06)


def test_a_steady_flow_leaves_the_correlation_unidentified():
    with pytest.warns(qc.FitWarning, match="correlation"):
        qc.fit_flows({"year": range(4), "revenue": [1, 3, 2, 5], "expenses": [1] * 4})


def test_every_real_non_bank_is_fitted_and_priced(data):
    firms = non_banks(data)
    assert len(firms) == 17
    for _, rows in firms:
        fit = qc.fit_flows(flow_history(rows))
        last = rows.iloc[-1]
        firm = qc.OperatingProcess(
            last.total_assets, 0, 0.05, 0.04, fit.revenue, fit.expenses, fit.correlation, 0.02
        )
        assert qc.cross_check(qc.ZeroCouponBond(last.total_debt, 5), firm).agree
