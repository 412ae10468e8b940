import copy
import pickle

import attrs
import numpy as np
import pytest

import qlcredit as qc

FIRM = qc.MertonProcess(asset_value=100, volatility=0.25, rate=0.05)


def test_no_engine_is_a_clear_error():
    with pytest.raises(qc.InvalidInputError, match="set_pricing_engine"):
        qc.ZeroCouponBond(70, 5).npv()


def test_an_engine_class_in_place_of_an_engine_is_refused():
    with pytest.raises(qc.InvalidInputError, match="engine must be"):
        qc.ZeroCouponBond(70, 5).set_pricing_engine(qc.MertonClosedFormEngine)


def test_terms_are_frozen_and_copied():
    faces = np.array([60.0, 70.0])
    bond = qc.ZeroCouponBond(faces, 5)
    faces[0] = 1
    assert bond == qc.ZeroCouponBond([60, 70], 5)
    assert hash(bond) == hash(qc.ZeroCouponBond([60, 70], 5))
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        bond.face = 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_instruments_and_results_can_be_copied(clone):
    bond = qc.ZeroCouponBond(70, 5)
    bond.setPricingEngine(qc.ExponentialFVMEngine(FIRM))
    assert clone(bond.results()) == bond.results()
    assert clone(bond).NPV() == bond.npv()


def test_an_unsupported_pair_lists_the_engines_that_can():
    bond = qc.ZeroCouponBond(70, 5, qc.SafetyCovenant(50))
    with pytest.raises(qc.UnsupportedError, match=r"Engines that can:.*ExponentialFVMEngine"):
        qc.MertonClosedFormEngine(FIRM).calculate(bond)


def test_results_never_hold_a_nan():
    with pytest.raises(qc.ConvergenceError, match="not finite"):
        qc.Results(value=float("nan"), error_estimate=0.0)
