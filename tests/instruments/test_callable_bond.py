"""Callable and convertible bonds, through the public interface.

The convertibles' values are the limits of two unrelated solvers, each with a node on the price that
forces conversion. The callable's is an extrapolated two-factor grid, good to 5e-4.
"""

import pickle

import attrs
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import qlcredit as qc
from qlcredit import testing
from tests.helpers import assert_within_estimate, on, priced
from tests.hybrids import (
    AFV,
    HIGH_YIELD,
    HIGH_YIELD_CALLABLE,
    HIGH_YIELD_CONVERTIBLE,
    HIGH_YIELD_ON_VASICEK,
    LOGNORMAL,
    hull_white_callable,
)

BOND = qc.CouponBond(100, 0.06, np.arange(1, 11) / 2)
ISSUER = qc.HazardRateProcess(0.02, qc.HullWhiteProcess(0.04, 0.1, 0.012))


def value(contract, process=ISSUER):
    return qc.HybridEngine(process).calculate(contract).value


@pytest.mark.parametrize("engine", [qc.HybridEngine, qc.LagrangeGalerkinEngine])
@pytest.mark.parametrize(
    ("contract", "process", "truth", "good_to"),
    [
        (AFV, LOGNORMAL, 122.7313, 1e-4),
        (AFV, attrs.evolve(LOGNORMAL, base_intensity=0), 125.9529, 1e-4),
        (HIGH_YIELD_CONVERTIBLE, HIGH_YIELD, 102.37084, 2e-5),
        (HIGH_YIELD_CALLABLE, HIGH_YIELD_ON_VASICEK, 92.6935, 5e-4),
    ],
)
def test_reference_values(engine, contract, process, truth, good_to):
    results = engine(process).calculate(contract)
    assert_within_estimate(results, truth, good_to)
    assert results.converged


def test_without_default_it_is_quantlibs_tree_in_the_limit(sloped_curve):
    ours, issuer, tree = hull_white_callable(sloped_curve, years=5)
    theirs = tree(1800)
    priced(ours, qc.HybridEngine(issuer))
    assert ours.npv() == pytest.approx(theirs.NPV(), abs=2e-3)
    assert ours.quoted_price() == pytest.approx(theirs.cleanPrice(), abs=2e-3)
    assert qc.cross_check(ours, issuer).agree
    handle = ql.YieldTermStructureHandle(sloped_curve)
    spread = tree(300).OAS(96, handle, ql.Actual365Fixed(), ql.Continuous, ql.NoFrequency)
    assert ours.option_adjusted_spread(96) == pytest.approx(spread, abs=3e-5)
    frozen = pickle.loads(pickle.dumps(ours.snapshot()))
    assert value(frozen, issuer) == ours.npv()


def test_a_call_between_coupons_pays_the_bonds_own_accrued_interest(today):
    dates = ql.MakeSchedule(today, today + ql.Period("2Y"), ql.Period("6M"))
    bond = qc.CouponBond(100, 0.12, dates, ql.Thirty360(ql.Thirty360.BondBasis))
    called = qc.CallableBond(bond, qc.CallProvision(100, "2025-03-15"))
    assert value(called, qc.HazardRateProcess(0, 0)) == pytest.approx(102, abs=1e-6)


def test_figures_of_a_callable():
    calls = [qc.CallProvision(103, 1, 2), qc.CallProvision(100, 2, 5)]
    bond = priced(qc.CallableBond(BOND, calls), qc.HybridEngine(ISSUER))
    straight = priced(BOND.snapshot(), qc.HazardRateEngine(ISSUER))
    assert bond.straight_value() == pytest.approx(straight.npv()) and bond.option_value() < -1
    assert bond.option_adjusted_spread(over="model") == pytest.approx(0, abs=2e-6)
    assert 0.01 < bond.option_adjusted_spread() < bond.option_adjusted_spread(99)
    plain = priced(qc.CallableBond(BOND), qc.HybridEngine(ISSUER))
    assert plain.option_adjusted_spread(98) == pytest.approx(straight.z_spread(98), abs=3e-6)
    rate_risk = qc.sensitivities(bond)["rate"]
    assert bond.effective_duration() == pytest.approx(-rate_risk / bond.npv(), rel=2e-3)
    assert bond.effective_duration() < plain.effective_duration()
    assert bond.effective_convexity() < 0 < plain.effective_convexity()
    to_par_call = qc.CouponBond(100, 0.06, [0.5, 1, 1.5, 2]).quoted_yield(104)
    assert bond.yield_to_worst(104) == pytest.approx(to_par_call)
    assert bond.yield_to_worst(95) == pytest.approx(BOND.quoted_yield(95))
    (boundary,) = bond.exercise_boundaries()
    assert boundary.stock is None and np.nanmax(boundary.short_rate) < 0.06
    assert qc.plot_exercise_boundaries(bond).get_ylabel() == "short rate (%)"


def test_yield_to_call_is_on_the_bonds_own_conventions(today):
    def bond(years):
        dates = ql.MakeSchedule(today - 45, today - 45 + ql.Period(years), ql.Period("6M"))
        return ql.FixedRateBond(2, 100, dates, [0.07], ql.Thirty360(ql.Thirty360.BondBasis))

    call = qc.CallProvision(100, bond("3Y").maturityDate())
    callable_bond = qc.CallableBond(qc.CashFlowBond(bond("8Y")), [call])
    expected = qc.CashFlowBond(bond("3Y")).quoted_yield(105)
    assert callable_bond.yield_to_worst(105) == pytest.approx(expected, abs=1e-10)


def test_figures_of_a_convertible():
    bond = priced(HIGH_YIELD_CONVERTIBLE.snapshot(), qc.HybridEngine(HIGH_YIELD))
    risk = qc.sensitivities(bond)
    assert bond.parity() == 75 and bond.bond_floor() < bond.npv()
    assert bond.conversion_premium() == pytest.approx(bond.npv() / 75 - 1)
    assert bond.delta() == pytest.approx(risk.delta, abs=1e-3)
    assert bond.gamma() == pytest.approx(risk.gamma, rel=2e-2)
    assert risk.jump_to_default == pytest.approx(40 - bond.npv())


def test_price_and_spread_are_smooth_across_a_coupon_date_and_a_weekend():
    start = on("2025-01-15")
    dates = ql.MakeSchedule(start - 31, start + 1430, ql.Period("6M"), calendar=ql.TARGET())
    straight, engine = qc.CouponBond(100, 0.07, dates), qc.HybridEngine(ISSUER)

    def figures(call_date):
        bond = priced(qc.CallableBond(straight, qc.CallProvision(100, call_date)), engine)
        # A weekend's quote is for Monday, as in QuantLib. Its own prices are for the day itself.
        # A coupon between the two is taken as riskless, which is worth 0.02 bp.
        assert bond.option_adjusted_spread(over="model") == pytest.approx(0, abs=3e-6)
        return bond.clean_price(), 100 * bond.option_adjusted_spread(100)

    by_call_date = np.array([figures(dates[4] + days) for days in range(-4, 4)])
    assert np.abs(np.diff(by_call_date, 2, axis=0)).max() < 2e-3
    by_today = []
    for days in range(-4, 4):
        on(dates[1].ISO(), days)
        by_today.append(figures(dates[4]))
    assert np.abs(np.diff(by_today, 2, axis=0)).max() < 2e-3


def test_provisions_as_people_give_them():
    call = qc.CallProvision
    tidy = value(qc.CallableBond(BOND, [call(102, 0, 2), call(100, 2, 5)]))
    untidy = [call(100, 2, 9), call(90, -2, -1), call(102, -1, 4), call(105, 3), call(100, 5)]
    assert value(qc.CallableBond(BOND, untidy)) == pytest.approx(tidy, abs=1e-3)
    premium = value(qc.CallableBond(BOND, puts=qc.PutProvision(110, 5)))
    assert premium - value(qc.CallableBond(BOND)) == pytest.approx(10 * np.exp(-0.3), abs=1e-3)
    with pytest.raises(qc.InvalidInputError, match=r"calls\[1\] starts at 7"):
        qc.CallableBond(BOND, [call(100, 2), call(100, 7)])
    with pytest.raises(qc.InvalidInputError, match="list of CallProvision"):
        qc.CallableBond(BOND, [qc.PutProvision(100, 2)])
    with pytest.warns(qc.QlcreditWarning, match="per 100"):
        qc.CallableBond(qc.CouponBond(1000, 0.06, [1, 2]), call(101, 1))
    with pytest.raises(qc.UnsupportedError, match="no stock"):
        value(qc.ConvertibleBond(BOND, 1))


STOCKS = testing.jdcev_processes(
    spot=100.0, volatility=st.sampled_from([0.2, 0.45]), rate=st.sampled_from([0.0, 0.05])
)


@settings(max_examples=10)
@given(STOCKS | testing.hazard_rate_processes(), testing.callable_bonds())
def test_callable_is_below_straight_and_puttable_above(process, bond):
    engine = qc.HybridEngine(process, 1e-4)
    called = engine.calculate(attrs.evolve(bond, puts=()))
    put = engine.calculate(attrs.evolve(bond, calls=()))
    assert called.option_value <= called.error_estimate + 1e-5
    assert put.option_value >= -put.error_estimate - 1e-5


@settings(max_examples=10)
@given(STOCKS, testing.convertible_bonds())
def test_a_convertible_is_worth_its_shares(process, bond):
    results = qc.HybridEngine(process, 1e-4).calculate(bond)
    assert results.value >= results.parity - 1e-9


@settings(max_examples=10)
@given(STOCKS, testing.coupon_bonds(face=100.0), st.floats(0.6, 1.3))
def test_without_dividends_a_convertible_is_a_bond_and_calls(process, bond, ratio):
    """Nobody converts early then, provided that default costs the bond less than the shares."""
    process = attrs.evolve(process, recovery=0)
    last_payment = bond.cash_flows()[bond.horizon()]
    call = qc.EquityOption("call", last_payment / ratio, bond.horizon())
    results = qc.HybridEngine(process).calculate(qc.ConvertibleBond(bond, ratio))
    calls = ratio * qc.CarrLinetskyEngine(process).calculate(call).value
    assert_within_estimate(results, results.bond_floor + calls, 1e-5)


@pytest.mark.parametrize(
    ("contract", "process"),
    [(AFV, LOGNORMAL), (qc.CallableBond(BOND, qc.CallProvision(100, 2)), ISSUER)],
)
def test_the_laws(contract, process):
    assert "check_units" in testing.check_engine(qc.HybridEngine, process, contract).applied


def dated(today, years=5):
    start = today - ql.Period("6M")
    return ql.MakeSchedule(start, start + ql.Period(years, ql.Years), ql.Period("6M"))


def test_an_amortising_bonds_prices_are_in_money(today):
    dates, counter = dated(today, 2), ql.Thirty360(ql.Thirty360.BondBasis)
    bond = qc.CashFlowBond(
        ql.AmortizingFixedRateBond(0, [100, 100, 50, 50], dates, [0.08], counter)
    )
    until_repayment = qc.CallableBond(bond, puts=qc.PutProvision(100, today + 30, dates[2]))
    assert value(until_repayment, qc.HazardRateProcess(0, 0.08)) < 100.1
    with pytest.warns(qc.UnitWarning, match="only 50"):
        qc.CallableBond(bond, qc.CallProvision(100, today, dates[4]))
    with pytest.raises(qc.InvalidInputError, match="instalments"):
        qc.ConvertibleBond(bond, 1)


def test_a_put_at_the_redemption_price_adds_nothing(today):
    bond = qc.CashFlowBond(
        ql.ZeroCouponBond(0, ql.NullCalendar(), 100, today + 900, ql.Following, 120)
    )
    put = qc.CallableBond(bond, puts=qc.PutProvision(120, today + 900))
    assert value(put) == value(qc.CallableBond(bond))


def test_the_spread_runs_from_settlement(today):
    bond = qc.CouponBond(100, 0.08, dated(today, 1), settlement_days=3)
    issuer = qc.HazardRateProcess(0.05, 0.04)
    spread = priced(qc.CallableBond(bond), qc.HybridEngine(issuer)).option_adjusted_spread(95)
    assert spread == pytest.approx(priced(bond, qc.HazardRateEngine(issuer)).z_spread(95), abs=2e-5)


@pytest.mark.parametrize("days_before_the_coupon", [12, 5, -1])
def test_a_bond_that_is_called_at_once_is_quoted_at_its_call_price(today, days_before_the_coupon):
    dates, counter = dated(today), ql.Actual365Fixed()
    terms = 2, 100, dates, [0.07], counter, ql.Unadjusted, 100, ql.Date(), ql.NullCalendar()
    theirs = ql.FixedRateBond(*terms, ql.Period(8, ql.Days), ql.NullCalendar())
    bond = qc.CallableBond(qc.CashFlowBond(theirs), qc.CallProvision(100, today, dates[-1]))
    on(dates[2].ISO(), -days_before_the_coupon)
    priced(bond, qc.HybridEngine(qc.HazardRateProcess(0, 0.01)))
    assert bond.quoted_price() == pytest.approx(100, abs=1e-5)


def test_a_callable_has_a_value_in_its_last_days():
    dates = ql.MakeSchedule(ql.Date(15, 5, 2019), ql.Date(15, 5, 2024), ql.Period("6M"))
    straight = qc.CashFlowBond(ql.FixedRateBond(2, 100, dates, [0.02], ql.Actual365Fixed()))
    on("2024-05-14")
    bond = qc.CallableBond(straight, qc.CallProvision(105, "2021-05-15", "2024-05-15"))
    expected = qc.HazardRateEngine(ISSUER).calculate(straight).value
    assert priced(bond, qc.HybridEngine(ISSUER)).npv() == pytest.approx(expected, abs=1e-4)


def test_a_trigger_given_as_a_multiple_warns():
    call = qc.CallProvision(100, 1, 5, trigger=1.3)
    with pytest.warns(qc.UnitWarning, match="pass 52"):
        qc.ConvertibleBond(qc.ZeroCouponBond(100, 5), 2.5, [call])
