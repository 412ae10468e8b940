"""Classes written outside the package compose with those inside it."""

import attrs
import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import qlcredit as qc
from tests.extensions import JuniorBond, QuadratureEngine, SquareRootFirm
from tests.helpers import assert_within_estimate

FIRM = qc.MertonProcess(asset_value=100, volatility=0.25, rate=0.05)
NUMERICAL = [qc.ExponentialFVMEngine, qc.MonteCarloEngine]


def call(strike, firm=FIRM):
    equity = qc.Equity(qc.ZeroCouponBond(strike, 5))
    return qc.MertonClosedFormEngine(firm).calculate(equity).value


@attrs.frozen
class Milstein(qc.PathScheme):
    steps_per_year: float

    def step(self, value, step, shock):
        move = step.volatility * step.length**0.5
        growth = step.growth * step.length + move * shock + move**2 * (shock**2 - 1) / 2
        return value * (1 + growth) - step.cash * step.length


@pytest.mark.parametrize("engine", NUMERICAL)
@pytest.mark.parametrize("scale", [2.5, 6.0])
def test_a_users_process(engine, scale):
    """Against the constant-elasticity formula. At the larger scale, zero is often reached."""
    firm = SquareRootFirm(asset_value=100, rate=0.05, scale=scale)
    clock = scale**2 * (1 - np.exp(-0.25)) / 0.05
    x, y = 400 / clock, 4 * 70 * np.exp(-0.25) / clock
    truth = 100 * stats.ncx2.sf(y, 4, x) - 70 * np.exp(-0.25) * stats.ncx2.cdf(x, 2, y)
    results = engine(firm).calculate(qc.Equity(qc.ZeroCouponBond(70, 5)))
    assert_within_estimate(results, truth)
    assert results.error_estimate < 0.2


@pytest.mark.parametrize("engine", NUMERICAL)
def test_a_users_instrument(engine):
    junior = JuniorBond(senior=50, face=30)
    junior.set_pricing_engine(engine(FIRM))
    assert_within_estimate(junior.results(), call(50) - call(80))


def test_a_users_instrument_under_a_users_process_has_two_opinions():
    assert qc.cross_check(JuniorBond(50, 30), SquareRootFirm(100, 0.05, 2.5)).agree


def test_a_users_engine_is_lazy_and_follows_quotes():
    quote = ql.SimpleQuote(100)
    bond = qc.ZeroCouponBond(face=70, maturity=5)
    bond.set_pricing_engine(QuadratureEngine(attrs.evolve(FIRM, asset_value=quote)))
    before = QuadratureEngine.calls
    assert bond.npv() == bond.npv() == pytest.approx(100 - call(70), rel=1e-9)
    assert QuadratureEngine.calls == before + 1
    quote.setValue(80)
    assert bond.npv() == pytest.approx(80 - call(70, attrs.evolve(FIRM, asset_value=80)), rel=1e-9)


def test_a_users_scheme():
    engine = qc.MonteCarloEngine(FIRM, discretization=Milstein(20))
    assert_within_estimate(engine.calculate(qc.ZeroCouponBond(70, 5)), 100 - call(70))


def test_a_users_process_that_returns_nan_is_named():
    firm = SquareRootFirm(100, 0.05, float("nan"))
    with pytest.raises(qc.InvalidInputError, match="local_volatility"):
        qc.ExponentialFVMEngine(firm).calculate(qc.ZeroCouponBond(70, 5))


def test_state_is_followed_in_dicts_private_attributes_and_closures():
    class Firm(qc.FirmProcess):
        rate = 0.05

        def __init__(self, quote):
            self._quote, self.settings = quote, {"volatility": 0.25}

        @property
        def asset_value(self):
            return self._quote

        def local_volatility(self, time, value):
            return self.settings["volatility"]

    quote, bond = ql.SimpleQuote(100), qc.ZeroCouponBond(70, 5)
    firm = Firm(quote)
    bond.set_pricing_engine(qc.ExponentialFVMEngine(firm))
    bond.npv()
    firm.settings["volatility"] = 0.5
    assert bond.npv() == pytest.approx(100 - call(70, attrs.evolve(FIRM, volatility=0.5)))
    quote.setValue(0.01)
    assert bond.npv() == pytest.approx(0.01)
    bond.set_pricing_engine(
        qc.SpectralEngine(qc.JDCEVProcess(1, 0, lambda t: quote.value(), 0, -1, 0, recovery=0))
    )
    bond.npv()
    quote.setValue(0.1)
    assert bond.npv() == pytest.approx(70 * np.exp(-0.5))


def test_a_users_dates_are_left_alone(today):
    class Dated(qc.FirmInstrument):
        def __init__(self, maturity):
            self.maturity = maturity

        def horizon(self):
            return (self.maturity - ql.Settings.instance().evaluationDate) / 365

        def claim(self, firm):
            return qc.Claim(self.horizon(), payoff=lambda value: np.minimum(value, 70), kinks=[70])

    bond = Dated(today + 1825)
    bond.set_pricing_engine(qc.ExponentialFVMEngine(FIRM))
    assert qc.price_all([bond])["value"] == [bond.npv()]
    assert qc.sensitivities(bond).delta > 0


def test_other_dynamics_under_mertons_name_are_refused():
    class Skewed(qc.MertonProcess):
        def local_volatility(self, time, value):
            return 0.5

    with pytest.raises(qc.UnsupportedError, match="subclass FirmProcess"):
        Skewed(100, 0.25, 0.05)
