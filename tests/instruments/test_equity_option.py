import attrs
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, settings

import qlcredit as qc
from qlcredit import testing
from tests.helpers import assert_within_estimate, priced
from tests.hybrids import HIGH_YIELD, HIGH_YIELD_ON_VASICEK

BLACK = qc.JDCEVProcess(100, 0.3, 0, 0, 0, 0.05, dividend_yield=0.03)


def test_every_engine_gives_the_series_of_carr_and_linetsky():
    """Its truncated moments of the noncentral chi-square, summed in high precision."""
    calls = [21.4506496831331, 9.322540520898118, 1.454643398972788]
    chain = qc.EquityOption("call", [10, 30, 60], 2)
    engines = qc.engines_for(chain, HIGH_YIELD)
    assert len(engines) == 4
    for engine in engines:
        results = engine.calculate(chain)
        assert np.all(np.abs(results.value - calls) <= results.error_estimate + 1e-9)


@pytest.mark.parametrize("exercise", ["european", "american"])
@pytest.mark.parametrize("process", [HIGH_YIELD_ON_VASICEK, attrs.evolve(HIGH_YIELD, rate=-0.02)])
def test_engines_agree_on_puts(process, exercise):
    put = qc.EquityOption("put", 25, 1, exercise)
    assert len(qc.engines_for(put, process)) >= 2 and qc.cross_check(put, process).agree


def test_with_negative_rates_an_american_put_is_european():
    engine = qc.HybridEngine(attrs.evolve(HIGH_YIELD, rate=-0.02))
    european = qc.CarrLinetskyEngine(engine.process).calculate(qc.EquityOption("put", 25, 2))
    assert_within_estimate(
        engine.calculate(qc.EquityOption("put", 25, 2, "american")), european.value, 1e-5
    )


@pytest.mark.parametrize("kind", ["call", "put"])
def test_american_options_are_quantlibs(kind, today):
    def flat(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

    surface = ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, ql.Actual365Fixed())
    market = ql.QuoteHandle(ql.SimpleQuote(100)), flat(0.03), flat(0.05)
    process = ql.BlackScholesMertonProcess(*market, ql.BlackVolTermStructureHandle(surface))
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), 105)
    theirs = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 500))
    theirs.setPricingEngine(
        ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    )
    ours = priced(qc.EquityOption(kind, 105, today + 500, "american"), qc.HybridEngine(BLACK))
    assert_within_estimate(ours.results(), theirs.NPV())
    assert ours.implied_volatility(theirs.NPV()) == pytest.approx(0.3, abs=3e-5)


@settings(max_examples=10)
@given(testing.jdcev_processes(spot=100.0, rate=0.03), testing.equity_options(exercise="european"))
def test_put_call_parity_across_two_methods(process, option):
    call = qc.CarrLinetskyEngine(process).calculate(attrs.evolve(option, kind="call")).value
    put = qc.HybridEngine(process, 1e-4).calculate(attrs.evolve(option, kind="put"))
    assert_within_estimate(
        put, call - 100 + option.strike * process.discount(option.maturity), 1e-9
    )


def test_a_chain_from_a_table():
    table = pd.DataFrame({"kind": ["P", "Call", "put"], "strike": [80, 120, 90]}, index=[7, 3, 5])
    chain = qc.EquityOption(table.kind, table.strike[::-1], "2026-01-15")
    engine = qc.CarrLinetskyEngine(BLACK)
    priced(chain, engine)
    singles = [priced(qc.EquityOption(*row, 1), engine) for row in table.to_numpy()]
    assert np.array(chain.npv()) == pytest.approx(qc.price_all(singles)["value"])
    prices = pd.Series(np.array(chain.npv()), table.index).sort_index()
    assert np.array(chain.implied_volatility(prices)) == pytest.approx(0.3)
    assert np.array(qc.sensitivities(chain).delta) == pytest.approx(
        [qc.HybridEngine(BLACK).calculate(option).delta for option in singles], abs=1e-4
    )
    assert len(qc.plot_smile(chain, prices).lines) == 2
    with pytest.raises(qc.InvalidInputError, match=r"'call' or 'put'.*index 1"):
        qc.EquityOption(["call", "straddle"], 100, 1)


def test_hull_white_on_vasiceks_curve_is_vasicek():
    vasicek = HIGH_YIELD_ON_VASICEK.rate
    rates = qc.HullWhiteProcess(vasicek.forward_rate, vasicek.speed, vasicek.volatility)
    assert rates.expected_rate(4) == pytest.approx(vasicek.expected_rate(4), abs=1e-12)
    bond = qc.CouponBond(100, 0.07, [1, 2, 3])
    truth = qc.SpectralEngine(HIGH_YIELD_ON_VASICEK).calculate(bond).value
    for engine in qc.engines_for(bond, attrs.evolve(HIGH_YIELD_ON_VASICEK, rate=rates))[:3]:
        assert_within_estimate(engine.calculate(bond), truth, 1e-5)


def test_hull_white_fits_a_live_curve_exactly(sloped_curve):
    handle = ql.RelinkableYieldTermStructureHandle(sloped_curve)
    riskless = qc.JDCEVProcess(30, 0.2, 0, 0, 0, qc.HullWhiteProcess(handle, 0.05, 0.02), 0.5)
    bond = priced(qc.ZeroCouponBond(1, 7), qc.LagrangeGalerkinEngine(riskless))
    assert_within_estimate(bond.results(), sloped_curve.discount(7.0))
    handle.linkTo(ql.FlatForward(0, ql.NullCalendar(), 0.01, ql.Actual365Fixed()))
    assert_within_estimate(bond.results(), np.exp(-0.07))
