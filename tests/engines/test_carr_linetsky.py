import math

import attrs
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.special import ive, ndtr

import qlcredit as qc
from qlcredit.engines.jdcev.carr_linetsky import european_options
from qlcredit.numerics.bessel import bessel_factor
from qlcredit.numerics.implied_volatility import implied_volatility
from qlcredit.processes.jdcev import JDCEVDynamics

STOCK = qc.JDCEVProcess(30, 3.463261353326735, 0.01, 0.4, -0.6, 0.04, dividend_yield=0.02)


def chain(process, strikes, maturities):
    model = JDCEVDynamics.of(process, max(np.max(maturities), 1e-9), with_stock=True)
    return european_options(model, strikes, maturities)


def black(forward, strike, deviation, sign):
    upper = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * upper) - strike * ndtr(sign * (upper - deviation)))


def test_reference_calls():
    """Computed independently from the model's definition, and good to 1e-9."""
    calls = [21.4506496831331, 9.322540520898118, 1.454643398972788]
    assert chain(STOCK, [10, 30, 60], 2).call == pytest.approx(calls, abs=1e-9)


# Volatility, intensity, sensitivity, elasticity, rate, dividend; maturity, strike, kind, value.
# The values are Poisson mixtures of incomplete gamma functions, summed in 70 digits.
SERIES = [
    ((0.3, 0, 0, -0.5, 0.03, 0.01), 0.1, 0.5, "put", 3.620552102028349e-12),
    ((0.3, 0, 0, -0.5, 0.03, 0.01), 0.1, 2.5, "call", 1.1079156779155994e-36),
    ((0.4, 0, 0, -3, 0.02, 0), 0.001, 0.85, "put", 1.9392418614485527e-27),
    ((0.4, 0, 1e-6, -3, 0.02, 0), 0.001, 0.85, "put", 1.3621852530494085e-10),
    ((1.5, 0.02, 1, -10, -0.01, 0.05), 30, 3, "put", 3.8264462625795796),
    ((1.2, 0, 0.1, -1e-3, 0.05, 0), 30, 0.01, "put", 0.0022294800564805553),
    ((1.2, 0, 0.1, -1e-3, 0.05, 0), 30, 1e4, "call", 0.9947005540885548),
    ((0.6, 0.1, 8, -0.2, 0, 0), 10, 0.5, "call", 0.9995280386917842),
]


@pytest.mark.parametrize(("parameters", "maturity", "strike", "kind", "value"), SERIES)
def test_values_keep_their_relative_accuracy(parameters, maturity, strike, kind, value):
    options = chain(
        qc.JDCEVProcess(1, *parameters[:5], dividend_yield=parameters[5]), strike, maturity
    )
    assert abs(getattr(options, kind) - value) <= getattr(options, f"{kind}_error") < 2e-12 * value


@pytest.mark.parametrize("elasticity", [0, -1e-15])
def test_a_lognormal_stock_gives_black_and_scholes_with_a_hazard_rate(elasticity):
    years = np.array([[2e-4], [1], [30]])
    strikes = 30 * np.exp(0.4 * np.sqrt(years) * np.linspace(-4, 9, 14))
    options = chain(
        attrs.evolve(STOCK, volatility_scale=0.4, elasticity=elasticity), strikes, years
    )
    hazard = 0.01 + 0.4 * 0.4**2
    forward, risky = 30 * np.exp((0.02 + hazard) * years), np.exp(-(0.04 + hazard) * years)
    calls, puts = (risky * black(forward, strikes, 0.4 * np.sqrt(years), x) for x in (1, -1))
    defaults = -np.expm1(-hazard * years) + 0 * strikes
    assert options.call == pytest.approx(calls, rel=1e-10, abs=0)
    in_default = strikes * np.exp(-0.04 * years) * defaults
    assert options.put == pytest.approx(puts + in_default, rel=1e-10, abs=0)
    assert options.default_probability == pytest.approx(defaults, rel=1e-12, abs=0)


def test_without_jumps_it_is_quantlibs_cev(today):
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, ql.Actual365Fixed()))
    strikes = np.linspace(2, 90, 200)
    puts = chain(qc.JDCEVProcess(30, 4.0, 0, 0, -0.6, 0.04, dividend_yield=0.04), strikes, 2).put
    for strike, put in zip(strikes[::20], puts[::20], strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 730))
        option.setPricingEngine(ql.AnalyticCEVEngine(30, 4.0, 0.4, curve))
        assert put == pytest.approx(option.NPV(), abs=1e-11)


def test_time_varying_parameters_act_through_their_integrals():
    scale, base = qc.StepFunction([0, 1.3], [3, 5]), qc.StepFunction([0, 2], [0.01, 0.05])
    varying = qc.JDCEVProcess(
        30, scale, base, 0.4, -0.6, lambda t: 0.01 + 0.01 * t, dividend_yield=0.03
    )

    def variance(t):
        return scale(t) ** 2 * math.exp(-1.2 * (0.005 * t * t - 0.01 * t + 0.04 * max(t - 2, 0)))

    clock = quad(variance, 0, 4, points=[1.3, 2], epsabs=0, epsrel=1e-13)[0]
    flat_scale = math.sqrt(clock * 1.2 * 0.03 / -math.expm1(-1.2 * 0.03 * 4))
    flat = qc.JDCEVProcess(30, flat_scale, 0.03, 0.4, -0.6, 0.03, dividend_yield=0.03)
    strikes = np.array([5, 30, 200])
    options, expected = chain(varying, strikes, [[1], [4]]), chain(flat, strikes, 4)
    assert (abs(options.call[1] - expected.call) <= options.call_error[1]).all()
    assert (abs(options.put[1] - expected.put) <= options.put_error[1]).all()
    assert options.put_error.max() < 1e-9


def test_an_option_depends_on_neither_its_chain_nor_the_money_unit():
    random = np.random.default_rng(0)
    strikes, years = random.uniform(5, 90, 1500), random.choice([0.01, 0.5, 7], 1500)
    options = chain(STOCK, strikes, years)
    scaled = attrs.evolve(STOCK, spot=30e9, volatility_scale=STOCK.volatility_scale * 1e9**0.6)
    for i in range(0, 1500, 100):
        alone = chain(scaled, strikes[i] * 1e9, years[i])
        assert alone.call / 1e9 == pytest.approx(options.call[i], rel=1e-11, abs=0)
    parity = 30 * np.exp(-0.02 * years) - strikes * np.exp(-0.04 * years)
    assert options.call - options.put == pytest.approx(parity, abs=1e-13)


def test_no_volatility_and_no_time():
    still = chain(attrs.evolve(STOCK, volatility_scale=0), [20, 40], 2)
    assert still.call == pytest.approx([30 * math.exp(-0.04) - 20 * math.exp(-0.1), 0], abs=1e-13)
    assert still.put[0] == pytest.approx(20 * math.exp(-0.08) * -math.expm1(-0.02), rel=1e-13)
    for process in STOCK, attrs.evolve(STOCK, base_intensity=lambda t: 0.01 + t):
        expired = chain(process, [20, 30, 40], 0)
        assert expired.put == pytest.approx([0, 0, 10], rel=1e-14, abs=0)
        assert not expired.default_probability.any()


def test_refusals():
    model = JDCEVDynamics.of(STOCK, 2, with_stock=True)
    with pytest.raises(qc.InvalidInputError, match=r"maturities.*horizon.*index 1"):
        european_options(model, 30, [1, 3])
    with pytest.raises(qc.InvalidInputError, match="strikes"):
        european_options(model, [30, math.nan], 1)
    with pytest.raises(qc.InvalidInputError, match="broadcast"):
        european_options(model, [20, 30, 40], [1, 2])
    with pytest.raises(qc.UnsupportedError, match="deterministic"):
        chain(attrs.evolve(STOCK, rate=qc.VasicekProcess(0.03, 0.2, 0.04, 0.01)), 30, 1)
    with pytest.raises(qc.UnsupportedError, match="volatility"):
        chain(attrs.evolve(STOCK, volatility_scale=45, elasticity=0), 30, 2)
    with pytest.raises(qc.ConvergenceError, match="overflows"):
        chain(attrs.evolve(STOCK, elasticity=-10, dividend_yield=1), 30, 100)


@pytest.mark.parametrize("order", [0.05, 1.5, 20, 27.9, 60])
def test_the_bessel_factor_against_scipy(order):
    z = np.geomspace(0.1, 300, 100)
    radius = np.hypot(order, z)
    leading = np.exp(radius - z) * (z / (order + radius)) ** order / np.sqrt(2 * np.pi * radius)
    assert leading * bessel_factor(order, radius) == pytest.approx(ive(order, z), rel=5e-13, abs=0)


def test_implied_volatility_inverts_blacks_formula_far_into_the_wings():
    deviation = np.array([[0.01], [0.3], [2], [6]])
    strikes = 50 * np.exp(deviation * np.array([-30, -8, -1, -1e-3, 0, 1e-3, 1, 8, 30]))
    is_call = strikes >= 50
    prices = 0.9 * black(50, strikes, deviation, np.where(is_call, 1, -1))
    implied = implied_volatility(prices, 50, strikes, 4, 0.9, is_call)
    assert implied == pytest.approx(deviation / 2 + 0 * strikes, rel=1e-11)


def test_implied_volatility_in_the_money_and_at_its_limits():
    assert implied_volatility(black(50, 60, 0.3, -1), 50, 60, 1, 1, False) == pytest.approx(0.3)
    assert implied_volatility([0.9 * 10, 0], 50, [40, 60], 1, 0.9, True).tolist() == [0, 0]
    tiny = implied_volatility(1e-200, 1, 1, 1, 1, True)
    assert tiny == pytest.approx(1e-200 * math.sqrt(2 * math.pi), rel=1e-12, abs=0)
    for price, message in (9.9, "intrinsic"), (50, "below"), (math.nan, "finite"):
        with pytest.raises(qc.InvalidInputError, match=f"{message}.*index 1"):
            implied_volatility([12, price], 50, 40, 1, 1, True)
    with pytest.raises(qc.InvalidInputError, match="is_call"):
        implied_volatility(12, 50, 40, 1, 1, "put")
