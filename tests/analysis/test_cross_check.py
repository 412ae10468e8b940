import attrs
import pandas as pd
import polars as pl
import pytest

import qlcredit as qc

FIRM = qc.MertonProcess(100, 0.25, 0.05)
BOND = qc.ZeroCouponBond(70, 5)


def test_the_table_reads_as_text_html_and_frames():
    check = qc.cross_check(BOND, FIRM)
    names = ["MertonClosedFormEngine", "ExponentialFVMEngine", "MonteCarloEngine"]
    assert check.agree
    assert list(pd.DataFrame(check)["engine"]) == list(pl.DataFrame(check)["engine"]) == names
    assert all(name in str(check) and name in check._repr_html_() for name in names)
    assert BOND.pricing_engine is None


def test_a_small_disagreement_is_seen():
    other = attrs.evolve(FIRM, volatility=0.250001)
    check = qc.cross_check(BOND, [qc.MertonClosedFormEngine(FIRM), qc.ExponentialFVMEngine(other)])
    assert not check.agree
    assert "DISAGREE" in str(check)


def test_one_engine_is_no_second_opinion():
    assert not qc.cross_check(BOND, [qc.MertonClosedFormEngine(FIRM)]).agree


def test_engines_must_be_engines():
    with pytest.raises(qc.InvalidInputError, match="process_or_engines"):
        qc.cross_check(BOND, [FIRM])
