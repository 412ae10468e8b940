import math

import attrs
import pytest
from scipy.special import gamma, hyp1f1

import qlcredit as qc
from qlcredit.calibration.credit_quotes import CreditQuotes
from qlcredit.engines.jdcev.carr_linetsky import european_options
from qlcredit.processes.jdcev import JDCEVDynamics
from tests.helpers import assert_within_estimate
from tests.jdcev_cases import HIGH_YIELD, JPM, JPM_BOND

PAYER = qc.JDCEVProcess(1, 0.4, 0.01, 0.4, -0.6, 0.04, recovery=0, dividend_yield=0.08)


def survival(years):
    """Carr and Linetsky's confluent hypergeometric form, for ``PAYER``."""
    damping = 2 * 0.6 * (0.04 + 0.01 - 0.08)
    clock = 0.4**2 * -math.expm1(-damping * years) / damping
    x, shape, rest = 1 / (2 * 0.6**2 * clock), 1 / (2 * 0.6), 1 + 0.4 / 0.6
    stock = gamma(rest) / gamma(shape + rest) * x**shape * hyp1f1(shape, shape + rest, -x)
    return math.exp(-0.01 * years) * stock


@pytest.mark.parametrize(
    "engine", [qc.SpectralEngine, qc.LagrangeGalerkinEngine, qc.MonteCarloEngine]
)
def test_a_dividend_moves_the_stock_and_not_the_discount(engine):
    results = engine(PAYER).calculate(qc.ZeroCouponBond(1, 5))
    assert_within_estimate(results, math.exp(-0.2) * survival(5))
    assert results.default_probability == pytest.approx(1 - survival(5), abs=3e-3)


def test_the_option_formula_has_the_same_survival():
    options = european_options(JDCEVDynamics.of(PAYER, 5, with_stock=True), 1, 5)
    assert 1 - options.default_probability == pytest.approx(survival(5), rel=1e-13)


@pytest.mark.parametrize("engine", [qc.LagrangeGalerkinEngine, qc.MonteCarloEngine])
def test_the_engines_agree_under_stochastic_rates(engine):
    issuer, bond = (
        attrs.evolve(HIGH_YIELD, dividend_yield=0.06),
        qc.CouponBond(100, 0.06, [1, 2, 3]),
    )
    spectral, results = qc.SpectralEngine(issuer).calculate(bond), engine(issuer).calculate(bond)
    assert_within_estimate(results, spectral.value, spectral.error_estimate)
    effect = qc.SpectralEngine(HIGH_YIELD).calculate(bond).value - spectral.value
    assert effect > 5 * results.error_estimate


def test_the_expansion_finds_the_dividends_effect():
    payer = attrs.evolve(JPM, dividend_yield=0.05)
    expanded, exact = (
        engine(payer).calculate(JPM_BOND).value - engine(JPM).calculate(JPM_BOND).value
        for engine in (qc.AsymptoticEngine, qc.SpectralEngine)
    )
    assert expanded == pytest.approx(exact, rel=0.01)


def test_the_calibrations_survival_formula_has_the_dividend():
    quotes = CreditQuotes(qc.par_swaps([5], [0.05]), None, None, PAYER)
    base = 0.01 * quotes.nodes
    stock = quotes.stock_survival(0.4 + 0 * base, base, 0.4, 0.6)
    assert stock[-1] * math.exp(-base[-1]) == pytest.approx(survival(quotes.nodes[-1]), rel=1e-5)
