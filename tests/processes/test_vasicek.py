import mpmath
import numpy as np
import pytest
import QuantLib as ql

import qlcredit as qc
from tests.jdcev_cases import UBS


def test_reference_discount_factors():
    expected = [1.006751715989702, 0.9949016426383321, 0.9297297545614096]
    assert UBS.rate.discount([1, 5, 10]) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("speed", [1e-12, 1e-7, 1e-3, 0.0999, 0.1001, 5.0])
def test_any_speed_against_exact_arithmetic(speed):
    with mpmath.workdps(80):
        k, s = mpmath.mpf(speed), mpmath.mpf(0.01)
        b = (1 - mpmath.exp(-10 * k)) / k
        log = (0.03 - s**2 / (2 * k**2)) * (b - 10) - s**2 * b**2 / (4 * k) + 0.01 * b
    found = qc.VasicekProcess(-0.01, speed, 0.03, 0.01).discount(10)
    assert found == pytest.approx(float(mpmath.exp(log)), rel=1e-13)


def test_no_speed_and_no_volatility_is_a_flat_rate():
    assert qc.VasicekProcess(0.02, 0, 0.5, 0).discount(7) == pytest.approx(np.exp(-0.14))


def test_the_curve_holds_every_day_and_prices_quantlibs_bonds(today):
    curve = UBS.rate.term_structure(today)
    days = np.arange(50 * 366)
    found = [curve.discount(today + int(day)) for day in days]
    assert found == pytest.approx(UBS.rate.discount(days / 365), abs=1e-12)
    bond = ql.ZeroCouponBond(0, ql.NullCalendar(), 100, today + 3650)
    bond.setPricingEngine(ql.DiscountingBondEngine(ql.YieldTermStructureHandle(curve)))
    assert bond.NPV() == pytest.approx(92.97297545614096, rel=1e-12)
