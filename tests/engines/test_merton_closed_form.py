import attrs
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import qlcredit as qc

FIRM = qc.MertonProcess(asset_value=100, volatility=0.25, rate=0.05, payout_rate=0.02)


def results(instrument, firm=FIRM):
    return qc.MertonClosedFormEngine(firm).calculate(instrument)


def test_reference_value():
    assert results(qc.ZeroCouponBond(70, 5)).value == pytest.approx(50.71102076782694, rel=1e-13)


@pytest.mark.parametrize(
    ("volatility", "distance"), [(0.2, 11.46), (0.01, 30), (1e-7, 11.46), (2.0, 11.46), (0.3, -12)]
)
def test_tails_keep_their_relative_accuracy(volatility, distance):
    value = float(np.exp(distance * volatility + volatility**2 / 2))
    with mpmath.workdps(400):
        s = mpmath.mpf(volatility)
        d2 = mpmath.log(value) / s - s / 2
        probability = mpmath.ncdf(-d2)
        loss = probability - value * mpmath.ncdf(-d2 - s)
        expected = [float(x) for x in (probability, -mpmath.log(1 - loss), loss)]
    guarantee = results(
        qc.LoanGuarantee(qc.ZeroCouponBond(1, 1)), qc.MertonProcess(value, volatility, 0)
    )
    found = [guarantee.default_probability, guarantee.credit_spread, guarantee.value]
    assert found == pytest.approx(expected, rel=1e-10, abs=0)


def test_arrays_broadcast_and_match_scalars():
    values = pd.Series([60, 100, 180], index=["c", "a", "b"])
    firm = attrs.evolve(FIRM, asset_value=values, bankruptcy_cost=0.3, tax_rate=0.2)
    bond = qc.ContinuousCouponBond([[50], [90]], [1, 0, 4], [1, 5, 10])
    many = results(qc.Equity(bond), firm)
    one = results(
        qc.Equity(qc.ContinuousCouponBond(90, 4, 10)), attrs.evolve(firm, asset_value=180)
    )
    for name in ("value", "error_estimate", "default_probability", "credit_spread"):
        assert getattr(many, name).shape == (2, 3)
        assert getattr(many, name)[1, 2] == pytest.approx(getattr(one, name), rel=1e-12)


def test_blocks_and_threads_change_nothing():
    values = np.linspace(20, 300, 70_001)
    many = results(qc.ZeroCouponBond(70, 5), attrs.evolve(FIRM, asset_value=values)).value
    few = results(qc.ZeroCouponBond(70, 5), attrs.evolve(FIRM, asset_value=values[::7000])).value
    assert many[::7000] == pytest.approx(few, rel=1e-15)


def test_the_spread_reprices_a_coupon_bond_on_a_curve(sloped_curve):
    coupon = qc.StepFunction([0, 2], [3, 5])
    found = results(qc.ContinuousCouponBond(70, coupon, 6), attrs.evolve(FIRM, rate=sloped_curve))

    def discount(t):
        return sloped_curve.discount(t) * np.exp(-found.credit_spread * t)

    coupons = quad(lambda t: coupon(t) * discount(t), 0, 6, points=[1, 2, 5.003])[0]
    assert coupons + 70 * discount(6.0) == pytest.approx(found.value, rel=1e-6)


def test_mismatched_arrays_are_named():
    with pytest.raises(qc.InvalidInputError, match=r"asset_value has shape \(2,\), face has"):
        results(qc.ZeroCouponBond([1, 2, 3], 5), attrs.evolve(FIRM, asset_value=[1, 2]))


def test_a_long_array_of_equities_matches_short_ones():
    value, volatility = np.exp(np.random.default_rng(0).uniform([0, -5], [9, 1], (40_000, 2))).T

    def equity(part):
        firm = qc.MertonProcess(value[part], volatility[part], 0.03, bankruptcy_cost=0.2)
        return qc.MertonClosedFormEngine(firm).calculate(qc.Equity(qc.ZeroCouponBond(80, 2)))

    whole = equity(slice(None))
    short = np.concatenate([equity(slice(i, i + 2000)).value for i in range(0, 40_000, 2000)])
    assert np.all(np.abs(whole.value - short) <= whole.error_estimate)
    np.testing.assert_allclose(whole.value, short, rtol=1e-9, atol=1e-300)
