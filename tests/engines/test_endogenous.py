import attrs
import numpy as np
import pytest
from scipy.integrate import quad

import qlcredit as qc

LELAND = qc.MertonProcess(100, 0.2, 0.06, tax_rate=0.35, bankruptcy_cost=0.5)
TOFT = attrs.evolve(LELAND, rate=0.075, payout_rate=0.07)
ROLLOVER = qc.RolloverDebt(face=40, coupon=3.15, maturity=5)
FHZ = qc.MertonProcess(
    100,
    0.05**0.5,
    0.02,
    tax_rate=0.5,
    bankruptcy_cost=0.05,
    personal_tax_rate=0.35,
    recapitalization_cost=0.01,
)


@pytest.mark.parametrize(
    ("firm", "debt", "expected"),
    [
        (LELAND, qc.PerpetualBond(6.5), (96.26526744047798, 32.17647145907084, 52.8125)),
        (
            qc.MertonProcess(100, 0.25, 0.05, 0.02, 0.2, 0.3, 0.1),
            qc.PerpetualBond(4),
            (63.13494695050382, 44.59189541245872, 38.16460558392714),
        ),
        (TOFT, ROLLOVER, (40.24455207397588, 68.73942286927281, 34.16478716274437)),
    ],
)
def test_reference_values_by_both_engines(firm, debt, expected):
    engines = qc.engines_for(debt, firm)
    assert len(engines) == 2
    for engine in engines:
        bonds, shares = engine.calculate(debt), engine.calculate(qc.Equity(debt))
        assert (bonds.value, shares.value, shares.default_boundary) == pytest.approx(
            expected, rel=1e-8
        )
    curves = [engine.default_probability(debt, [0, 1, 10]) for engine in engines]
    assert curves[0] == pytest.approx(curves[1], abs=1e-7)
    ever = [engine.calculate(debt).default_probability for engine in engines]
    assert ever[0] == pytest.approx(ever[1], abs=1e-7)


def test_the_issues_add_up_to_the_debt_and_are_black_cox_bonds():
    engine = qc.LelandToftEngine(TOFT)
    total = quad(lambda t: engine.calculate(ROLLOVER.issue(t)).value, 0, 5)[0]
    assert total == pytest.approx(40.24455207397588, rel=1e-9)
    assert qc.cross_check(ROLLOVER.issue(2), TOFT).agree
    barrier = qc.SafetyCovenant(34.16478716274437)
    twin = qc.BlackCoxEngine(TOFT).calculate(
        qc.ContinuousCouponBond(barrier.level, 3.15, 2, barrier)
    )
    rest = (40 - barrier.level) * np.exp(-0.15) * (1 - twin.default_probability)
    assert 5 * engine.calculate(ROLLOVER.issue(2)).value == pytest.approx(twin.value + rest)


@pytest.mark.parametrize("debt", [qc.PerpetualBond(3), ROLLOVER, qc.RolloverDebt(40, 30, 0.05)])
@pytest.mark.parametrize(
    "changes",
    [
        {"volatility": 0.01},
        {"volatility": 0.01, "payout_rate": 0.2},
        {"asset_value": 10},
        {"rate": 1e-4},
        {"asset_value": 4e5},
    ],
)
def test_limits_by_both_engines(debt, changes):
    for instrument in (debt, qc.Equity(debt), qc.LoanGuarantee(debt)):
        assert qc.cross_check(instrument, attrs.evolve(TOFT, **changes)).agree


@pytest.mark.parametrize("rate", [0, -0.01])
def test_a_perpetuity_needs_a_positive_rate(rate):
    for engine in qc.engines_for(qc.PerpetualBond(3), attrs.evolve(LELAND, rate=rate)):
        with pytest.raises(qc.InvalidInputError, match="rate must be positive"):
            engine.calculate(qc.PerpetualBond(3))


def test_arrays_match_scalars():
    firms = attrs.evolve(TOFT, asset_value=[[100], [20]])
    results = qc.LelandToftEngine(firms).calculate(qc.RolloverDebt(40, 3.15, [1, 5, 20]))
    assert results.value[0, 1] == pytest.approx(40.24455207397588)
    assert results.credit_spread[0, 1] == pytest.approx(
        qc.LelandToftEngine(TOFT).calculate(ROLLOVER).credit_spread
    )
    assert results.default_probability[1] == pytest.approx(1)


@pytest.mark.parametrize("engine", [qc.LelandEngine(LELAND), qc.FreeBoundaryEngine(LELAND)])
def test_lelands_optimum_and_capacity_are_his_formulas(engine):
    x, m = 3, (0.65 * 3 / (0.06 * 4)) ** 3 / 4
    h, k = (1 + x + 0.5 * 0.65 * x / 0.35) * m, (1 + x - 0.5 * 0.65 * x) * m
    best = qc.optimal_capital_structure(engine)
    assert best.debt.coupon == pytest.approx(100 * ((1 + x) * h) ** (-1 / x), rel=1e-6)
    capacity = 100 * x * k ** (-1 / x) * (1 + x) ** (-1 - 1 / x) / 0.06
    assert qc.debt_capacity(qc.PerpetualBond(1), engine) == pytest.approx(capacity, rel=1e-8)


def test_the_best_rollover_debt_is_issued_at_par():
    engine = qc.LelandToftEngine(TOFT)
    best = qc.optimal_capital_structure(engine, maturity=5)
    assert 5 * engine.calculate(best.debt.issue()).value == pytest.approx(best.debt.face)
    for factor in (0.99, 1.01):
        other = attrs.evolve(best.debt, face=factor * best.debt.face)
        other = attrs.evolve(other, coupon=qc.par_coupon(other, engine))
        assert engine.calculate(other).firm_value < best.firm_value


def test_par_coupons():
    assert qc.par_coupon(
        qc.PerpetualBond(1), qc.LelandEngine(LELAND), face=96.26526744047798
    ) == pytest.approx(6.5)
    engine, bond = qc.GeskeEngine(LELAND), qc.CouponBond(70, 0, [1, 2, 3])
    assert engine.calculate(
        attrs.evolve(bond, coupon_rate=qc.par_coupon(bond, engine))
    ).value == pytest.approx(70)
    with pytest.raises(qc.DebtCapacityError):
        qc.par_coupon(qc.PerpetualBond(1), qc.LelandEngine(LELAND), face=200)


def test_the_optimal_policy_and_its_second_opinion():
    policy = qc.FischerHeinkelZechnerEngine(FHZ).optimal_policy()
    expected = (
        1.2981260924895,
        2.380952881410509,
        0.6744240488215283,
        0.06141888015969816,
        0.003285116173878292,
    )
    assert attrs.astuple(policy)[:5] == pytest.approx(expected, rel=1e-5)
    free = attrs.evolve(policy.debt, lower_ratio=None)
    for engine in qc.engines_for(free, policy.process):
        results = engine.calculate(free)
        assert results.lower_ratio == pytest.approx(policy.lower_ratio, rel=1e-7)
        assert results.value == pytest.approx(free.face, rel=1e-7)
        assert results.firm_value == pytest.approx(100 + 0.01 * free.face, rel=1e-7)


@pytest.mark.parametrize("lower", [0.02, 0.6, 1.1])
@pytest.mark.parametrize("value", [1, 130, 300])
@pytest.mark.parametrize("volatility", [0.01, 0.3])
def test_any_given_policy_by_both_engines(lower, value, volatility):
    firm = attrs.evolve(FHZ, asset_value=value, volatility=volatility, payout_rate=0.02)
    debt = qc.RecapitalizableDebt(100, 0.05, 2.5, lower)
    for instrument in (debt, qc.Equity(debt)):
        check = qc.cross_check(instrument, firm)
        assert check.agree
        assert check.results[0].default_probability == pytest.approx(
            check.results[1].default_probability, abs=1e-7
        )


def test_a_personal_tax_is_not_silently_ignored():
    with pytest.raises(qc.UnsupportedError, match="personal_tax_rate"):
        qc.LelandEngine(FHZ).calculate(qc.PerpetualBond(1))
