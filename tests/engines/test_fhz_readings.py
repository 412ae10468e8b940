import attrs
import pytest

import qlcredit as qc

FIRM = qc.MertonProcess(
    100,
    0.05**0.5,
    0.02,
    tax_rate=0.5,
    bankruptcy_cost=0.05,
    personal_tax_rate=0.35,
    recapitalization_cost=0.01,
)


def coupon_held(**changes):
    engine = qc.FischerHeinkelZechnerEngine(attrs.evolve(FIRM, **changes))
    return engine.optimal_policy(reading="coupon_held")


def test_the_reference_values():
    """Computed from the five conditions, apart from this library."""
    ratios = 1.60189438651847, 3.473931750810456, 0.5723712204820292
    expected = *ratios, 0.04448995616216252, 0.002810654996028671
    assert attrs.astuple(coupon_held())[:5] == pytest.approx(expected, rel=1e-9)


def test_by_the_differential_equations_no_other_face_or_upper_ratio_does_better():
    policy = coupon_held(volatility=0.4)
    engine, face = qc.FreeBoundaryEngine(policy.process), policy.debt.face

    def net_value(**changes):
        debt = attrs.evolve(policy.debt, **changes)
        return engine.calculate(debt).firm_value - 0.01 * debt.face

    chosen = engine.calculate(attrs.evolve(policy.debt, lower_ratio=None))
    assert (chosen.value, chosen.lower_ratio) == pytest.approx((face, policy.lower_ratio), rel=1e-7)
    assert net_value() == pytest.approx(100, rel=1e-8)
    for factor in (0.7, 0.99, 1.01, 1.5):
        assert net_value(face=face * factor) < net_value()
        assert net_value(upper_ratio=policy.upper_ratio * factor) < net_value()


def test_costly_default_makes_the_debt_safe():
    policy = coupon_held(bankruptcy_cost=0.8)
    assert (policy.lower_ratio, policy.coupon_rate) == (1, 0.02)


def test_an_unknown_reading_is_refused():
    with pytest.raises(qc.InvalidInputError, match="coupon_held"):
        qc.FischerHeinkelZechnerEngine(FIRM).optimal_policy("article")
