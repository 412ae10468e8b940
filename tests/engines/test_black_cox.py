import attrs
import pytest
import QuantLib as ql

import qlcredit as qc
from tests.helpers import assert_within_estimate, observed_orders

FIRM = qc.MertonProcess(100, 0.25, 0.05, payout_rate=0.02, bankruptcy_cost=0.3, apr_deviation=0.05)


def bond(level=50, growth=0.0):
    return qc.ContinuousCouponBond(70, 4, 5, qc.SafetyCovenant(level, growth))


@pytest.mark.parametrize(
    ("growth", "value", "probability"),
    [(0, 63.34404376376758, 0.298213495971721), (0.03, 62.65845007563733, 0.3292553251410613)],
)
def test_reference_values(growth, value, probability):
    results = qc.BlackCoxEngine(FIRM).calculate(bond(growth=growth))
    assert (results.value, results.default_probability) == pytest.approx(
        (value, probability), rel=1e-11
    )
    check = qc.cross_check(bond(growth=growth), FIRM)
    assert check["engine"] == ["BlackCoxEngine", "ExponentialFVMEngine", "MonteCarloEngine"]
    assert check.agree


def test_equity_is_quantlibs_down_and_out_call(today):
    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual365Fixed())
    )
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)), curve(0), curve(0.05), volatility
    )
    option = ql.BarrierOption(
        ql.Barrier.DownOut,
        60,
        0,
        ql.PlainVanillaPayoff(ql.Option.Call, 70),
        ql.EuropeanExercise(today + 1825),
    )
    option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    equity = qc.Equity(qc.ZeroCouponBond(70, 5, qc.SafetyCovenant(60)))
    ours = qc.BlackCoxEngine(qc.MertonProcess(100, 0.25, curve(0.05))).calculate(equity)
    assert ours.value == pytest.approx(option.NPV(), rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "level", "growth"),
    [
        ({"rate": 0}, 50, 0),
        ({"rate": 1e-9, "payout_rate": 0}, 50, 0.03),
        ({"rate": -0.03, "payout_rate": 0}, 50, -0.06),
        ({"volatility": 0.01, "payout_rate": 0.1}, 78, 0),
        ({"volatility": 0.01}, 99.9, 0),
        ({}, 100, 0),
        ({}, 120, 0),
        ({"tax_rate": 0.3}, 65, 0.08),
        ({}, 0, 0.03),
    ],
)
def test_limits_against_the_pde_and_the_simulation(changes, level, growth):
    firm, debt = attrs.evolve(FIRM, **changes), bond(level, growth)
    for instrument in (debt, qc.Equity(debt), qc.LoanGuarantee(debt)):
        engines = [
            e(firm) for e in (qc.BlackCoxEngine, qc.ExponentialFVMEngine, qc.MonteCarloEngine)
        ]
        assert qc.cross_check(instrument, engines).agree


def test_the_term_structure_of_default():
    times = [0, 1, 2.5, 4.999, 5, 9]
    exact, grid, simulated = (
        e.default_probability(bond(), times) for e in qc.engines_for(bond(), FIRM)
    )
    assert exact[0] == 0 and exact[-1] == exact[-2] == pytest.approx(0.298213495971721)
    assert grid == pytest.approx(exact, abs=1e-7)
    assert simulated == pytest.approx(exact, abs=4e-3)


def test_arrays_match_scalars():
    firms = attrs.evolve(
        FIRM, volatility=[0.01, 0.25, 0.25], rate=[0.05, 0.05, 0], asset_value=[[40], [100]]
    )
    values = qc.BlackCoxEngine(firms).calculate(bond()).value
    assert values[0] == pytest.approx(40 * 0.7 * 0.95)
    assert values[1, 1] == pytest.approx(63.34404376376758, rel=1e-11)


def test_a_sloped_curve_leaves_the_two_numerical_engines(sloped_curve):
    check = qc.cross_check(bond(), attrs.evolve(FIRM, rate=sloped_curve))
    assert check["engine"] == ["ExponentialFVMEngine", "MonteCarloEngine"] and check.agree


def test_the_grid_is_second_order_at_a_barrier():
    engines = (
        qc.ExponentialFVMEngine(FIRM, discretization=qc.StretchedETD(n, n // 8))
        for n in (64, 128, 256)
    )
    runs = [engine.calculate(bond(growth=0.03)) for engine in engines]
    assert observed_orders([run.value - 62.65845007563733 for run in runs]) == pytest.approx(
        2, abs=0.05
    )
    assert_within_estimate(runs[0], 62.65845007563733)
