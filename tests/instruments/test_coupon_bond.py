import pickle

import numpy as np
import pytest
import QuantLib as ql

import qlcredit as qc
from tests.schedules import SCHEDULES

ACT365 = ql.Actual365Fixed()
COUNTERS = [
    ql.Thirty360(ql.Thirty360.BondBasis),
    ql.ActualActual(ql.ActualActual.ISMA),
    ql.Actual360(),
]


def issuer(curve, intensity=0.0):
    return qc.JDCEVProcess(50, 0.01, intensity, 0, -0.5, curve)


@pytest.mark.parametrize("counter", COUNTERS)
@pytest.mark.parametrize("dates", SCHEDULES.values(), ids=SCHEDULES)
def test_without_default_it_is_quantlibs_bond(dates, counter, sloped_curve):
    theirs = ql.FixedRateBond(0, 100, dates, [0.045], counter)
    theirs.setPricingEngine(ql.DiscountingBondEngine(ql.YieldTermStructureHandle(sloped_curve)))
    ours = qc.CouponBond(100, 0.045, dates, counter)
    for engine in (qc.SpectralEngine, qc.LagrangeGalerkinEngine):
        ours.set_pricing_engine(engine(issuer(sloped_curve)))
        assert ours.results().clean_price == ours.clean_price()
        assert ours.accrued_interest() == pytest.approx(theirs.accruedAmount(), abs=1e-12)
        bound = 1e-8 if engine is qc.SpectralEngine else ours.results().error_estimate
        assert ours.dirty_price() == pytest.approx(theirs.dirtyPrice(), abs=bound)
        assert ours.clean_price() == pytest.approx(theirs.cleanPrice(), abs=bound)


def test_yield_and_z_spread_are_quantlibs(sloped_curve):
    dates = SCHEDULES["short first stub"]
    theirs, ours = (
        ql.FixedRateBond(0, 100, dates, [0.045], COUNTERS[0]),
        qc.CouponBond(100, 0.045, dates, COUNTERS[0]),
    )
    ours.set_pricing_engine(qc.SpectralEngine(issuer(sloped_curve, 0.03)))
    price = ql.BondPrice(ours.clean_price(), ql.BondPrice.Clean)
    expected = theirs.bondYield(price, ACT365, ql.Compounded, ql.Semiannual, ql.Date(), 1e-12)
    assert ours.bond_yield(frequency=2) == pytest.approx(expected, abs=1e-10)
    spread = ql.BondFunctions.zSpread(theirs, price, sloped_curve, ACT365, ql.Continuous, ql.Annual)
    assert ours.z_spread() == ours.results().credit_spread == pytest.approx(spread, abs=1e-9)
    assert ours.z_spread(clean_price=120) < 0


def test_constant_intensity_is_quantlibs_risky_bond_up_to_its_midpoints(sloped_curve, today):
    dates = SCHEDULES["on a coupon date"]
    hazard = ql.FlatHazardRate(today, ql.QuoteHandle(ql.SimpleQuote(0.03)), ACT365)
    theirs = ql.FixedRateBond(0, 100, dates, [0.045], COUNTERS[0])
    handles = (
        ql.DefaultProbabilityTermStructureHandle(hazard),
        ql.YieldTermStructureHandle(sloped_curve),
    )
    theirs.setPricingEngine(ql.RiskyBondEngine(handles[0], 0.4, handles[1]))
    ours = qc.SpectralEngine(issuer(sloped_curve, 0.03)).calculate(
        qc.CouponBond(100, 0.045, dates, COUNTERS[0])
    )
    assert ours.value == pytest.approx(theirs.NPV(), abs=5e-3)


def test_times_accrue_from_the_last_past_one():
    bond = qc.CouponBond(100, 0.04, [0.75, 0.25, -0.25])
    assert bond.cash_flows() == {0.25: 2, 0.75: 102}
    assert bond.accrued_interest() == 1
    assert qc.CouponBond(100, 0.04, np.arange(3)).cash_flows() == {1: 4, 2: 104}


def test_a_dated_bond_follows_the_date_and_snapshots(today):
    bond = qc.CouponBond(100, 0.04, SCHEDULES["on a coupon date"])
    frozen = pickle.loads(pickle.dumps(qc.Equity(bond).snapshot())).debt
    assert frozen.cash_flows() == bond.cash_flows()
    ql.Settings.instance().evaluationDate = today + 400
    assert len(bond.cash_flows()) == len(frozen.cash_flows()) - 1
    ql.Settings.instance().evaluationDate = today + 4000
    with pytest.raises(qc.InvalidInputError, match="matured"):
        bond.cash_flows()
