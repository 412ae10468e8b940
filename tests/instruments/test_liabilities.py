"""Ranks, default rules and recovery rules."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import qlcredit as qc
from qlcredit import testing
from tests.helpers import assert_within_estimate, priced

FIRM = qc.MertonProcess(100, 0.25, 0.05, 0.02, bankruptcy_cost=0.3)
ZEROS = qc.Liabilities([qc.ZeroCouponBond(face, 5) for face in (40, 25, 15)])
MIXED = [
    qc.CouponBond(30, 0.05, [1, 2, 3]),
    [qc.ZeroCouponBond(20, 2), qc.CouponBond(25, 0.08, [0.5, 1.5, 2.5, 3.5])],
]
RULES = [None, qc.DefaultAtMaturity(), qc.SafetyCovenant(45, 0.02)]
FIRMS = testing.merton_processes(volatility=st.sampled_from([0.15, 0.3, 0.6]))


def best(contract, process=FIRM):
    return qc.engines_for(contract, process)[0].calculate(contract)


def test_reference_values():
    """Each is a sum of asset-or-nothing and cash-or-nothing options, taken in high precision."""
    for index, value in enumerate([29.97778807421588, 13.85926648490408, 7.604857003766186]):
        for engine in qc.engines_for(ZEROS.tranche(index), FIRM):
            assert_within_estimate(engine.calculate(ZEROS.tranche(index)), value, 1e-12)


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_two_exact_engines_price_every_claim_on_mixed_debts(rule):
    debts = qc.Liabilities(MIXED, rule)
    swap = qc.CreditDefaultSwap(100, 0.02, [1, 2, 3], reference=debts.tranche(2))
    for contract in (debts.tranche(0), debts.tranche(1), qc.Equity(debts), swap):
        assert len(qc.engines_for(contract, FIRM)) >= 2 and qc.cross_check(contract, FIRM).agree


@settings(max_examples=12)
@given(FIRMS, st.lists(st.floats(5, 40), min_size=2, max_size=3), st.sampled_from(RULES[:2]))
def test_tranches_add_up_and_a_higher_rank_is_never_wider(firm, faces, rule):
    def bond(face):
        return qc.CouponBond(face, 0.06, [1, 2, 3])

    debts = qc.Liabilities([bond(face) for face in faces], rule)
    parts = [best(debts.tranche(index), firm) for index in range(len(faces))]
    whole = best(attrs.evolve(bond(sum(faces)), default_rule=rule), firm)
    slack = sum(part.error_estimate for part in parts)
    assert_within_estimate(whole, sum(part.value for part in parts), slack)
    # The last rank takes all that is left, which in an early default may exceed its claim.
    spreads = [part.credit_spread for part in parts[: len(parts) - (rule is None)]]
    assert np.all(np.diff(spreads) >= -1e-6)


def test_a_tranches_figures():
    senior, junior = (priced(ZEROS.tranche(i), qc.MertonClosedFormEngine(FIRM)) for i in (0, 2))
    assert senior.results().default_probability == junior.results().default_probability
    # In default the assets are below 80, so creditors share under 56, and the ranks above take 65.
    assert junior.results().expected_recovery == 0
    assets = stats.lognorm(0.25 * 5**0.5, scale=100 * np.exp(5 * (0.03 - 0.25**2 / 2)))
    share = assets.expect(lambda x: min(0.7 * x / 40, 1), lb=0, ub=80, conditional=True)
    assert senior.results().expected_recovery == pytest.approx(share, abs=1e-7)
    assert qc.sensitivities(junior).delta > qc.sensitivities(senior).delta > 0


def test_stated_recoveries_by_hand():
    defaults = ndtr(-(np.log(100 / 70) + (0.03 - 0.25**2 / 2) * 5) / (0.25 * 5**0.5))
    expected = 70 * np.exp(-0.25) * (1 - 0.6 * defaults)
    for rule in (qc.RecoveryOfFace(0.4), qc.RecoveryOfTreasury(0.4)):
        assert best(qc.ZeroCouponBond(70, 5), attrs.evolve(FIRM, recovery=rule)).value == (
            pytest.approx(expected)
        )
    bond = qc.CouponBond(70, 0.06, [1, 2, 3], default_rule=qc.SafetyCovenant(72))
    firm = attrs.evolve(FIRM, recovery=qc.RecoveryOfTreasury(0.4))
    times, payments = np.transpose(list(bond.cash_flows().items()))
    bond = attrs.evolve(bond, default_rule=qc.SafetyCovenant(75))
    defaulted = qc.BlackCoxEngine(firm).default_probability(bond, times)
    expected = payments * np.exp(-0.05 * times) @ (1 - 0.6 * defaulted)
    for engine in qc.engines_for(bond, firm):
        assert_within_estimate(engine.calculate(bond), expected, 1e-9)


def test_a_barrier_on_a_perpetual_at_lelands_boundary_is_lelands_bond():
    chosen = best(qc.PerpetualBond(4))
    barred = qc.PerpetualBond(4, default_rule=qc.SafetyCovenant(chosen.default_boundary))
    for engine in qc.engines_for(barred, FIRM):
        assert_within_estimate(engine.calculate(barred), chosen.value, 1e-10)


def test_a_recovery_above_the_claim_warns():
    with pytest.warns(qc.RecoveryWarning, match="exceeds the claim"):
        best(qc.ZeroCouponBond(70, 10, qc.SafetyCovenant(65)), qc.MertonProcess(100, 0.25, 0.05))


def test_a_perpetual_on_a_sloped_curve_is_told_why(sloped_curve):
    with pytest.raises(qc.UnsupportedError, match="flat rate"):
        qc.cross_check(qc.PerpetualBond(4), attrs.evolve(FIRM, rate=sloped_curve))


def test_a_simulation_allows_for_an_early_default_that_it_did_not_draw():
    debts = [qc.ZeroCouponBond(60, 5), qc.ZeroCouponBond(12, 1)]
    short = qc.Liabilities(debts, qc.DefaultAtMaturity()).tranche(1)
    firm = qc.MertonProcess(100, 0.49, 0.04, bankruptcy_cost=0.75)
    truth = qc.GeskeEngine(firm).calculate(short).value
    for seed in range(5):
        assert_within_estimate(qc.MonteCarloEngine(firm, 20_000, seed).calculate(short), truth)
