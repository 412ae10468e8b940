import attrs
import numpy as np
import pytest
import QuantLib as ql

import qlcredit as qc
from tests.schedules import SCHEDULES

FIRM = qc.MertonProcess(100, 0.25, 0.05)
COSTLY = attrs.evolve(FIRM, payout_rate=0.02, bankruptcy_cost=0.3)
TWO, TEN = qc.CouponBond(70, 5 / 70, [1, 2]), qc.CouponBond(70, 0.06, np.arange(1, 11) / 2)


@pytest.mark.parametrize("engine", [qc.GeskeEngine, qc.ExponentialFVMEngine])
@pytest.mark.parametrize(
    ("firm", "bond", "debt", "equity", "boundaries"),
    [
        (FIRM, TWO, 70.53107517538062, 29.46892482461938, {0: 67.16709076763942, 1: 75}),
        (
            COSTLY,
            TEN,
            63.59674147956785,
            32.0768091511014,
            {0: 53.19747438109127, 8: 62.04726399061095, 9: 72.1},
        ),
    ],
)
def test_reference_values(engine, firm, bond, debt, equity, boundaries):
    results = engine(firm).calculate(bond)
    assert results.value == pytest.approx(debt, rel=1e-7)
    assert engine(firm).calculate(qc.Equity(bond)).value == pytest.approx(equity, rel=1e-7)
    assert results.default_boundary[[*boundaries]] == pytest.approx(
        [*boundaries.values()], rel=1e-7
    )


def test_two_payment_equity_is_quantlibs_compound_option(today):
    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual365Fixed())
    )
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)), curve(0), curve(0.05), volatility
    )
    terms = [
        (ql.PlainVanillaPayoff(ql.Option.Call, k), ql.EuropeanExercise(today + d))
        for k, d in ((5, 365), (75, 730))
    ]
    option = ql.CompoundOption(*terms[0], *terms[1])
    option.setPricingEngine(ql.AnalyticCompoundOptionEngine(process))
    # QuantLib's bivariate normal is Drezner's, good to six decimals of a probability.
    assert qc.GeskeEngine(FIRM).calculate(qc.Equity(TWO)).value == pytest.approx(
        option.NPV(), abs=1e-4
    )


def test_default_probabilities_by_date():
    results = qc.GeskeEngine(COSTLY).calculate(TEN)
    grid = qc.ExponentialFVMEngine(COSTLY).default_probability(TEN, results.payment_times + 0.1)
    assert results.default_probabilities == pytest.approx(grid, abs=1e-6)
    assert results.default_probability == results.default_probabilities[-1]


@pytest.mark.parametrize("name", ["short first stub", "short last stub", "one day left"])
def test_dated_bonds_on_a_curve_with_every_friction(name, sloped_curve):
    firm = attrs.evolve(COSTLY, rate=sloped_curve, tax_rate=0.3, apr_deviation=0.02)
    bond = qc.CouponBond(80, 0.07, SCHEDULES[name])
    for instrument in (bond, qc.Equity(bond), qc.LoanGuarantee(bond)):
        assert qc.cross_check(instrument, firm).agree


@pytest.mark.parametrize(
    "changes",
    [
        {"volatility": 0.01},
        {"volatility": 1e-7},
        {"rate": -0.02},
        {"asset_value": 7e5},
        {"asset_value": 7e-3},
        {"volatility": 2},
        {"apr_deviation": 0.3},
    ],
)
def test_limits_by_both_engines(changes):
    assert qc.cross_check(TEN, attrs.evolve(COSTLY, **changes)).agree


def test_a_large_share_in_default_splits_the_default_region():
    firm = qc.MertonProcess(100, 0.03, -0.02, 0.09, bankruptcy_cost=0.7, apr_deviation=0.1)
    assert qc.cross_check(qc.CouponBond(114, 0.054, np.arange(1, 13) / 2), firm).agree
