import tracemalloc

import numpy as np
import pytest

import qlcredit as qc
from tests.helpers import assert_within_estimate

FIRM = qc.MertonProcess(100, 0.25, 0.05, bankruptcy_cost=0.3)
BOND = qc.ZeroCouponBond(70, 5)
TRUTH = qc.MertonClosedFormEngine(FIRM).calculate(BOND).value


def simulate(instrument=BOND, **settings):
    return qc.MonteCarloEngine(FIRM, **settings).calculate(instrument)


def test_a_seed_gives_the_same_numbers_on_any_threads():
    first, *others = (simulate(paths=200_000, seed=7, threads=n) for n in (1, 2, 5))
    assert others == [first, first]
    assert simulate(paths=200_000, seed=8).value != first.value


def test_the_standard_error_is_the_scatter_over_seeds():
    runs = [simulate(paths=10_000, seed=seed) for seed in range(300)]
    scores = np.array([(run.value - TRUTH) / run.standard_error for run in runs])
    assert scores.std() == pytest.approx(1, abs=0.12)
    assert abs(scores.mean()) < 0.2


def test_variance_reduction_beats_plain_sampling():
    final = 100 * np.exp(0.25 * 5**0.5 * np.random.default_rng(0).normal(size=100_000) + 0.09375)
    plain = np.exp(-0.25) * np.where(final < 70, 0.7 * final, 70).std() / 100_000**0.5
    assert simulate(paths=100_000).standard_error < plain / 3


def test_defaults_too_rare_to_be_drawn_are_in_the_estimate():
    guarantee = qc.LoanGuarantee(qc.ZeroCouponBond(9, 5))
    results = simulate(guarantee, paths=10_000)
    assert results.default_probability == 0
    assert_within_estimate(results, qc.MertonClosedFormEngine(FIRM).calculate(guarantee).value)


def test_the_bias_of_a_coarse_step_is_in_the_estimate():
    results = simulate(paths=1_000_000, discretization=qc.ThetaEuler(0, steps_per_year=1))
    assert 3 * results.standard_error < abs(results.value - TRUTH) < results.error_estimate


def test_a_tolerance_chooses_the_paths():
    results = simulate(tolerance=1e-4)
    assert abs(results.value - TRUTH) <= results.error_estimate <= 7e-3


def test_memory_is_bounded():
    tracemalloc.start()
    simulate(paths=4_000_000, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


def test_too_much_work_is_refused_before_it_starts():
    with pytest.raises(qc.InvalidInputError, match="paths"):
        simulate(paths=10**12)
    with pytest.raises(qc.InvalidInputError, match="steps a path"):
        simulate(discretization=qc.LogEuler(1e8))
