import pickle

import attrs
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import qlcredit as qc
from tests.helpers import on, priced
from tests.isda import yield_curve

THIRTY = ql.Thirty360(ql.Thirty360.BondBasis)
COUNTERS = [THIRTY, ql.Actual360(), ql.ActualActual(ql.ActualActual.ISMA), ql.Actual365Fixed()]
KINDS = ["fixed", "ex-coupon", "zero", "step-up", "amortising", "floating", "premium"]


def schedule(start, end, months=6):
    rules = ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False
    return ql.Schedule(start, end, ql.Period(months, ql.Months), ql.TARGET(), *rules)


def quantlib_bond(kind, dates, curve, days=2, counter=THIRTY):
    count, following = len(dates) - 1, ql.ModifiedFollowing
    if kind == "zero":
        return ql.ZeroCouponBond(days, ql.TARGET(), 1000, dates.endDate())
    if kind == "amortising":
        notionals = list(np.linspace(1000, 200, count))
        return ql.AmortizingFixedRateBond(days, notionals, dates, [0.06], counter, following)
    if kind == "floating":
        index = ql.Euribor6M(curve)
        index.clearFixings()
        bond = ql.FloatingRateBond(days, 1000, dates, index, counter, spreads=[0.01])
        for coupon in filter(None, map(ql.as_floating_rate_coupon, bond.cashflows())):
            if coupon.fixingDate() <= ql.Settings.instance().evaluationDate:
                index.addFixing(coupon.fixingDate(), 0.03)
        return bond
    rates = list(np.linspace(0.02, 0.08, count)) if kind == "step-up" else [0.06]
    ex_coupon = ql.Period(7 * (kind == "ex-coupon"), ql.Days)
    redemption = 103 if kind == "premium" else 100
    terms = days, 1000, dates, rates, counter, following, redemption, ql.Date(), ql.TARGET()
    return ql.FixedRateBond(*terms, ex_coupon, ql.TARGET())


@pytest.mark.parametrize("kind", KINDS)
@given(
    st.integers(-3, 12) | st.integers(0, 180),
    st.integers(0, 3),
    st.sampled_from(COUNTERS),
    st.integers(1, 9),
)
def test_without_default_it_is_quantlibs_bond(kind, to_coupon, days, counter, years):
    today = on("2025-01-15")
    curve = yield_curve(today, [-0.01, 0.02, 0.03, 0.05, 0.04, 0.05])
    dates = schedule(today - 400, today + to_coupon + ql.Period(years, ql.Years))
    theirs = quantlib_bond(kind, dates, curve, days, counter)
    theirs.setPricingEngine(ql.DiscountingBondEngine(curve))
    bonds = [qc.CashFlowBond(theirs)]
    if kind == "fixed":
        conventions = {"settlement_days": days, "payment_convention": ql.ModifiedFollowing}
        bonds.append(qc.CouponBond(1000, 0.06, dates, counter, **conventions))
    basis = (
        (ql.Actual365Fixed(), ql.Compounded, 1) if kind == "zero" else (counter, ql.Compounded, 2)
    )
    rate = theirs.bondYield(*basis, 1e-13)
    for ours in bonds:
        ours.set_pricing_engine(qc.HazardRateEngine(qc.HazardRateProcess(0, curve)))
        found = ours.npv(), ours.quoted_price(), ours.quoted_accrued(), ours.quoted_yield()
        expected = theirs.NPV(), theirs.cleanPrice(), theirs.accruedAmount(), rate
        assert found == pytest.approx(expected, abs=1e-9)
        assert ours.z_spread() == pytest.approx(0, abs=1e-11)
        assert ours.duration() == pytest.approx(ql.BondFunctions.duration(theirs, rate, *basis))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "model",
    [
        lambda curve: qc.HazardRateProcess(qc.StepFunction([0, 1], [0.02, 1.5]), curve),
        lambda curve: qc.JDCEVProcess(30, 10, 0.01, 0.4, -1, curve),
        lambda curve: qc.MertonProcess(1500, 0.25, curve, bankruptcy_cost=0.3),
    ],
)
def test_every_model_has_two_opinions(kind, model, today):
    curve = yield_curve(today, [0.01, 0.02, 0.03, 0.05, 0.04, 0.05])
    bond = qc.CashFlowBond(quantlib_bond(kind, schedule(today - 100, today + 700), curve))
    engines = [e for e in qc.engines_for(bond, model(curve)) if not e.is_approximation][:2]
    assert qc.cross_check(bond, engines).agree
    frozen = pickle.loads(pickle.dumps(bond.snapshot()))
    assert engines[0].calculate(frozen).value == engines[0].calculate(bond).value


def test_recovery_is_on_the_principal_outstanding(today):
    """By hand, at a rate of zero: each half of the principal is at risk until it is repaid."""
    dates = ql.MakeSchedule(today, today + 730, ql.Period(365, ql.Days))
    theirs = ql.AmortizingFixedRateBond(0, [100, 50], dates, [0.0], ql.Actual365Fixed())
    value = (
        qc.HazardRateEngine(qc.HazardRateProcess(0.2, 0)).calculate(qc.CashFlowBond(theirs)).value
    )
    assert value == pytest.approx(sum(50 * (0.4 + 0.6 * np.exp(-0.2 * t)) for t in (1, 2)))


def test_a_floater_follows_its_own_curve_and_is_refused_under_stochastic_rates(today):
    forward = ql.SimpleQuote(0.03)
    curve = ql.YieldTermStructureHandle(
        ql.FlatForward(today, ql.QuoteHandle(forward), ql.Actual360())
    )
    floater = qc.CashFlowBond(quantlib_bond("floating", schedule(today - 100, today + 700), curve))
    before = priced(floater, qc.HazardRateEngine(qc.HazardRateProcess(0.02, 0.03))).npv()
    assert floater.results() is floater.results()
    forward.setValue(0.04)
    assert floater.npv() == pytest.approx(before + 14, abs=1.5)
    issuer = qc.JDCEVProcess(30, 10, 0.01, 0.4, -1, qc.VasicekProcess(0.03, 0.2, 0.04, 0.01))
    with pytest.raises(qc.UnsupportedError, match="floating coupons"):
        qc.cross_check(floater, issuer)


def test_a_callable_is_never_priced_as_straight(today):
    terms = 0, 100, schedule(today, today + 700), [0.05], THIRTY, ql.Following, 100, today
    with pytest.raises(qc.InvalidInputError, match="CallableBond"):
        qc.CashFlowBond(ql.CallableFixedRateBond(*terms, ql.CallabilitySchedule()))


def test_a_par_bond_yields_its_coupon_and_a_price_per_100_warns(today):
    dates = ql.MakeSchedule(today, today + ql.Period("6M"), ql.Period("6M"))
    bond = qc.CouponBond(1000, 0.08, dates, THIRTY)
    assert bond.quoted_yield(100) == pytest.approx(0.08, abs=1e-14)
    assert bond.bond_yield(1000, frequency=2) == pytest.approx(0.08068, abs=1e-5)
    with pytest.warns(qc.UnitWarning, match="per 100"):
        bond.bond_yield(96.5)


def test_duration_and_convexity_in_years_are_the_yields_derivatives():
    bond = qc.CouponBond(100, 0.06, np.arange(-0.2, 5, 0.5))
    low, middle, high = (bond.quoted_yield(price) for price in (95.01, 95, 94.99))
    dirty = 95 + bond.accrued_interest()
    assert bond.duration(95) == pytest.approx(0.02 / (high - low) / dirty, rel=1e-6)
    curvature = (
        0.02
        * ((high - middle) - (middle - low))
        / ((high - middle) * (middle - low) * (high - low))
    )
    assert bond.convexity(95) == pytest.approx(curvature / dirty, rel=1e-4)


def test_bare_dates_give_a_stub_its_share_of_the_regular_coupon():
    dates = [ql.Date(30, 1, 2025), *(ql.Date(15, m, y) for y in (2025, 2026) for m in (3, 9))]
    coupons = list(qc.CouponBond(1e7, 0.08, ql.Schedule(dates)).cash_flows().values())
    assert coupons[:2] == pytest.approx([4e5 * 44 / 181, 4e5])
    with pytest.raises(qc.InvalidInputError, match="day_counter"):
        qc.CouponBond(1e7, 0.08, ql.Schedule([dates[0] + day for day in (0, 44, 150, 222)]))


def test_the_basis_is_the_gap_in_spread(today):
    issuer = qc.bootstrap_hazard(["1Y", "5Y"], [0.01, 0.02], 0.03).process
    bond = qc.CouponBond(1000, 0.05, schedule(today - 100, today + 1500), settlement_days=2)
    bond.set_pricing_engine(qc.HazardRateEngine(issuer))
    assert bond.cds_basis(bond.quoted_price()) == pytest.approx(0, abs=1e-12)
    riskless = priced(attrs.evolve(bond), qc.HazardRateEngine(qc.HazardRateProcess(0, 0.07)))
    assert bond.cds_basis(riskless.quoted_price()) == pytest.approx(bond.z_spread() - 0.04)


def test_a_coupon_bond_traded_on_a_holiday_settles_on_the_next_business_day():
    day, counter = on("2025-07-04"), ql.Thirty360(ql.Thirty360.BondBasis)
    calendar = ql.UnitedStates(ql.UnitedStates.NYSE)
    dates = ql.MakeSchedule(day - 170, day + 1656, ql.Period("6M"), calendar=calendar)
    theirs = ql.FixedRateBond(0, 100, dates, [0.06], counter)
    assert qc.CouponBond(100, 0.06, dates, counter).quoted_accrued() == theirs.accruedAmount()
