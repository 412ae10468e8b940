import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import qlcredit as qc

EQUITY = pd.Series({"A": 50, "B": 10, "C": 200})
RISK = pd.Series({"A": 0.3, "B": 0.8, "C": 0.25})
DEBT = pd.Series({"C": 900, "A": 40, "B": 60})


@pytest.mark.parametrize("kind", [pd.Series, dict])
def test_series_are_matched_by_label(kind):
    """Against each firm calibrated alone."""
    firms = qc.calibrate_merton(kind(EQUITY), kind(RISK), kind(DEBT), 0.03)
    found = pickle.loads(pickle.dumps(firms)).default_probability(kind(DEBT))
    naive = qc.naive_distance_to_default(kind(EQUITY), kind(RISK), kind(DEBT))
    for place, name in enumerate("ABC"):
        terms = EQUITY[name], RISK[name], DEBT[name]
        alone = qc.calibrate_merton(*terms, 0.03).default_probability(DEBT[name])
        assert found[name] == found[place] == pytest.approx(alone, rel=1e-9)
        assert naive[name] == pytest.approx(qc.naive_distance_to_default(*terms))
    assert found.to_pandas()["C"] == pytest.approx(5.3e-6, rel=0.02)


@pytest.mark.parametrize("engine", [qc.BlackCoxEngine, qc.ExponentialFVMEngine])
def test_contracts_are_matched_to_firms_by_label(engine):
    firms = qc.MertonProcess(EQUITY + DEBT, RISK[::-1], 0.03)
    bond = qc.ZeroCouponBond(
        DEBT, pd.Series({"B": 2, "C": 1, "A": 3}), qc.SafetyCovenant(DEBT[::-1] / 2)
    )
    alone = qc.ZeroCouponBond(60, 2, qc.SafetyCovenant(30))
    expected = engine(qc.MertonProcess(70, 0.8, 0.03)).calculate(alone)
    results = engine(firms).calculate(bond)
    assert results.value["B"] == pytest.approx(expected.value)
    assert results.credit_spread["B"] == pytest.approx(expected.credit_spread)


def test_labels_that_differ_are_refused_by_name():
    with pytest.raises(qc.InvalidInputError, match=r"debt.*lacks \['C'\].*\['D'\]"):
        qc.calibrate_merton(EQUITY, RISK, DEBT.rename({"C": "D"}), 0.03)


def test_row_numbers_are_no_labels_unless_shuffled():
    numbered = pd.Series([100.0, 200.0, 300.0])
    assert list(qc.MertonProcess(numbered, RISK, 0).volatility) == [0.3, 0.8, 0.25]
    assert list(qc.MertonProcess(numbered, (numbered / 1000)[::-1], 0).volatility) == [
        0.1,
        0.2,
        0.3,
    ]


def test_a_firm_without_debt_is_its_equity_and_cannot_default():
    firms = qc.calibrate_merton(pd.Series(["1,000.0", "50"]), 0.3, [0, 40], 0.03)
    assert (firms.asset_value[0], firms.volatility[0]) == pytest.approx((1000, 0.3), rel=1e-12)
    assert firms.default_probability([0, 40])[0] == 0
    assert qc.naive_distance_to_default(10, 0.3, 0) == np.inf


def test_paired_series_are_matched_by_label(today):
    tenors, rates = pd.Series({"a": 1, "b": 5}), pd.Series({"b": 0.05, "a": 0.01})
    assert [swap.spread for swap in qc.par_swaps(tenors, rates)] == [0.01, 0.05]
    assert qc.StepFunction(tenors, rates)(2) == 0.01
    expected = qc.par_yield_curve([1, 5], [0.01, 0.05]).discount(3.0)
    assert qc.par_yield_curve(tenors, rates).discount(3.0) == expected


@pytest.mark.parametrize(
    "spelt", ["5Y", "60m", "5 years", ql.Period(5, ql.Years), "2030-01-15", "15Jan2030"]
)
def test_tenors_and_text_dates_are_taken_throughout(spelt):
    firm, date = qc.MertonProcess(100, 0.25, 0.05), datetime.date(2030, 1, 15)
    assert qc.ZeroCouponBond(70, spelt) == qc.ZeroCouponBond(70, date)
    assert list(qc.ZeroCouponBond(70, [1, spelt]).horizon()) == [1, 1826 / 365]
    assert firm.discount(spelt) == firm.discount(date)
    assert firm.default_probability(70, spelt) == firm.default_probability(70, date)
    curve = qc.credit_spread_curve(qc.ZeroCouponBond(70, 1), [spelt], firm)
    assert curve == qc.credit_spread_curve(qc.ZeroCouponBond(70, 1), [date], firm)


def test_tenors_of_quotes():
    spelt = qc.par_swaps(["6M", ql.Period("5Y")], [0.01, 0.02])
    assert [s.horizon() for s in spelt] == [
        s.horizon() for s in qc.par_swaps([0.5, 5], [0.01, 0.02])
    ]
    assert qc.par_yield_curve(["3M", "2Y"], [0.01, 0.02]).discount(1.0) == qc.par_yield_curve(
        [0.25, 2], [0.01, 0.02]
    ).discount(1.0)
