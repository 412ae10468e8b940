"""Callable and convertible bonds with known values, and the same callable in QuantLib."""

import numpy as np
import QuantLib as ql

import qlcredit as qc

HALF_YEARS = np.arange(1, 11) / 2
LOGNORMAL = qc.JDCEVProcess(100, 0.2, 0.02, 0, 0, 0.05, recovery=0)
AFV = qc.ConvertibleBond(
    qc.CouponBond(100, 0.08, HALF_YEARS),
    1,
    [qc.CallProvision(110, 2, 5)],
    [qc.PutProvision(105, 3)],
)
STOCK = 30, 0.45 * 30**0.6, 0.01, 0.4, -0.6
HIGH_YIELD = qc.JDCEVProcess(*STOCK, 0.04, dividend_yield=0.02)
HIGH_YIELD_ON_VASICEK = qc.JDCEVProcess(*STOCK, qc.VasicekProcess(0.03, 0.2, 0.04, 0.015), -0.4)
HIGH_YIELD_CONVERTIBLE = qc.ConvertibleBond(
    qc.CouponBond(100, 0.03, HALF_YEARS),
    2.5,
    [qc.CallProvision(100, 3, 5)],
    [qc.PutProvision(100, 2)],
)
HIGH_YIELD_CALLABLE = qc.CallableBond(
    qc.CouponBond(100, 0.09, range(1, 8)), [qc.CallProvision(101, year) for year in range(2, 7)]
)


def hull_white_callable(curve, years):
    """Our bond and issuer, and a function from a number of steps to QuantLib's bond on its tree."""
    today = ql.Settings.instance().evaluationDate
    dates = ql.MakeSchedule(today, today + ql.Period(years, ql.Years), ql.Period("6M"))
    counter, call_dates = ql.Thirty360(ql.Thirty360.BondBasis), list(dates)[4:-1]
    terms = 0, 100, dates, [0.05], counter, ql.Unadjusted, 100, today
    calls = [qc.CallProvision(100, date) for date in call_dates]
    ours = qc.CallableBond(qc.CashFlowBond(ql.FixedRateBond(*terms)), calls)
    model = ql.HullWhite(ql.YieldTermStructureHandle(curve), 0.1, 0.01)

    def tree(steps):
        price = ql.BondPrice(100, ql.BondPrice.Clean)
        schedule = [ql.Callability(price, ql.Callability.Call, date) for date in call_dates]
        bond = ql.CallableFixedRateBond(*terms, schedule)
        bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(model, steps))
        return bond

    return ours, qc.HazardRateProcess(0, qc.HullWhiteProcess(curve, 0.1, 0.01)), tree
