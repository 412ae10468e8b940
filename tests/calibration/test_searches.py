"""Each search against a brute-force scan, on wide random firms."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qlcredit as qc
from tests.calibration.scans import SCANS, optimal_structures

TOFT = qc.LelandToftEngine(qc.MertonProcess(100, 0.2, 0.075, 0.07, 0.35, 0.5))


def test_short_debt_has_the_first_local_maximum():
    """Computed by a scan over the face, independently of the library."""
    best = qc.optimal_capital_structure(TOFT, maturity=0.5)
    found = best.debt.face, best.debt.coupon, best.firm_value
    assert found == pytest.approx((19.12, 1.434, 104.12), abs=0.01)


def test_a_par_coupon_beyond_a_stretch_of_default():
    assert qc.par_coupon(qc.RolloverDebt(1000, 0, 0.5), TOFT) == pytest.approx(2646.61, abs=0.01)


def test_par_is_a_clean_price():
    bond = qc.CouponBond(50, 0.05, [-0.4, 0.6, 1.6, 2.6])
    engine = qc.GeskeEngine(qc.MertonProcess(100, 0.25, 0.05))
    bond = attrs.evolve(bond, coupon_rate=qc.par_coupon(bond, engine))
    bond.set_pricing_engine(engine)
    assert bond.clean_price() == pytest.approx(50, rel=1e-9) and bond.accrued_interest() > 1


@pytest.mark.parametrize("scan", SCANS, ids=lambda scan: scan.__name__)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_a_search_finds_what_a_scan_does(scan, seed):
    scan(np.random.default_rng(seed))


def test_a_peak_and_its_dip_within_one_step_of_the_scan():
    optimal_structures(np.random.default_rng(172))
