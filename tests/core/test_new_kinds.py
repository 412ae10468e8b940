"""A process, a default rule, a contract and a scheme from outside the package get everything."""

from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise

import attrs
import numpy as np
import pytest
import QuantLib as ql
from scipy.linalg import solve_banded

import qlcredit as qc
from qlcredit import testing
from tests.extensions import JuniorBond, LeveredStock, TwoInstalments, YearlyAudit
from tests.helpers import assert_within_estimate, observed_orders, priced

FIRM = qc.MertonProcess(100, 0.25, 0.05)
ZERO = qc.ZeroCouponBond(70, 2.5)
CASES = {
    "process": (lambda: LeveredStock(ql.SimpleQuote(100), 0.05, (ql.SimpleQuote(0.2), 0.3)), ZERO),
    "rule": (lambda: FIRM, attrs.evolve(ZERO, default_rule=YearlyAudit(0.8))),
    "contract": (lambda: FIRM, TwoInstalments(70, 4, qc.DefaultAtMaturity())),
}


@pytest.mark.parametrize("kind", CASES)
def test_prices_risk_units_curves_and_a_pool(kind):
    process, debt = CASES[kind][0](), CASES[kind][1].snapshot()
    assert len(qc.engines_for(debt, process)) >= 2 and qc.cross_check(debt, process).agree
    priced(debt, qc.ExponentialFVMEngine(process, 1e-6))
    risk = qc.sensitivities(debt)
    assert 0 < risk.delta < 1 and risk["rate"] < 0 < risk.theta
    assert testing.check_units(qc.ExponentialFVMEngine, process, debt)
    assert np.all(qc.credit_spread_curve(debt, [2, 3]) > 0)
    with ProcessPoolExecutor(1) as pool:
        table = qc.price_all([debt], executor=pool)
    assert table["value"][0] == debt.npv() and table["error"] == [None]
    assert "priced here" not in repr(table)  # the pool did the work


def test_quotes_in_a_tuple_are_followed_and_bumped():
    process = CASES["process"][0]()
    bond, twin = priced(ZERO.snapshot(), qc.ExponentialFVMEngine(process)), ZERO.snapshot()
    vega = qc.sensitivities(priced(twin, qc.MertonClosedFormEngine(FIRM)))["volatility"]
    assert qc.sensitivities(bond)["volatilities[0]"] == pytest.approx(vega / 2, rel=1e-4)
    process.volatilities[0].setValue(0.4)
    assert bond.npv() < twin.npv() - 1


def test_a_claim_that_says_nothing_of_default_has_no_probability():
    assert qc.ExponentialFVMEngine(FIRM).calculate(JuniorBond(50, 30)).default_probability is None


def test_an_overridden_claim_is_never_ignored():
    class Junior(qc.ZeroCouponBond):
        def claim(self, firm):
            return JuniorBond(50, 30).claim(firm)

    bond = Junior(30, 5)
    assert qc.engines_for(bond, FIRM)[0].calculate(bond).value == pytest.approx(19.23, abs=0.01)
    with pytest.raises(qc.UnsupportedError):
        qc.MertonClosedFormEngine(FIRM).calculate(bond)
    assert not qc.engines_for(qc.LoanGuarantee(bond), FIRM)
    assert not qc.engines_for(bond, qc.HazardRateProcess(0.02, 0.03))


def test_an_event_in_a_claim_is_an_option():
    class OptionToSell(qc.FirmInstrument):
        def horizon(self):
            return 2.0

        def face_amount(self):
            return 100.0

        def claim(self, firm):
            return qc.Claim(2.0, events=[qc.Event("holder", 1, 1, cash=90, shares=-1)])

    put = qc.MertonClosedFormEngine(FIRM).calculate(qc.LoanGuarantee(qc.ZeroCouponBond(90, 1)))
    assert_within_estimate(qc.ExponentialFVMEngine(FIRM).calculate(OptionToSell()), put.value)


def test_an_absurd_engine_on_a_users_process_breaks_a_law():
    class Absurd(qc.PricingEngine):
        def calculate(self, instrument):
            return qc.Results(-1e9, 0.0)

    class Bare(qc.Process):
        def discount(self, time):
            return np.exp(-0.05 * np.asarray(time))

    with pytest.raises(testing.LawViolation):
        testing.check_engine(Absurd, Bare(), ZERO)


@attrs.frozen
class ImplicitEuler(qc.GridScheme):
    """Even cells in the log of the state, for claims without a barrier or income."""

    cells: int
    steps: int

    def mesh(self, domain):
        low, width = np.log(domain.low), np.log(domain.high / domain.low) / self.cells

        def state(index):
            return np.exp(low + width * (index + 0.5))

        def index(value):
            return (np.log(value) - low) / width - 0.5

        return qc.Mesh(domain, state(np.arange(self.cells)), index, state)

    def advance(self, equation, mesh, times, state):
        y, width = mesh.centres, np.log(mesh.centres[1] / mesh.centres[0])
        for later, earlier in pairwise(times):
            found = equation.coefficients(np.array([earlier]), np.array([later]), y)
            diffusion, drift = (np.broadcast_to(x, (1, 1, len(y)))[0, 0] for x in found)
            spread, lean = (
                diffusion / (y * width) ** 2,
                (drift / y - diffusion / y**2) / (2 * width),
            )
            below, above = (later - earlier) * np.array([spread - lean, spread + lean])
            below[[0, -1]] = above[[0, -1]] = 0
            bands = np.array([-np.roll(above, 1), 1 + below + above, -np.roll(below, -1)])
            state = solve_banded((1, 1), bands, state[:, 0].T).T[:, None]
            yield state


def test_a_users_grid_scheme_converges_at_its_own_order():
    truth = qc.MertonClosedFormEngine(FIRM).calculate(ZERO).value
    schemes = [ImplicitEuler(1000, steps) for steps in (10, 20, 40)]
    runs = [qc.ExponentialFVMEngine(FIRM, discretization=s).calculate(ZERO) for s in schemes]
    assert observed_orders([run.value - truth for run in runs]) == pytest.approx(1, abs=0.1)
    assert_within_estimate(runs[-1], truth)
