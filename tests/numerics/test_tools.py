import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import ndtr

from qlcredit.numerics.exponential import krylov_step, pade_bands, pade_forcing, pade_step
from qlcredit.numerics.interpolation import kink_correction
from qlcredit.numerics.moments import Moments
from qlcredit.numerics.normal_table import overwrite_with_normal_cdf
from qlcredit.numerics.profile import Profile
from qlcredit.numerics.quadrature import adaptive
from qlcredit.numerics.roots import rising_root
from tests.helpers import observed_orders


def test_exponential_steps_match_the_dense_exponential():
    random, size = np.random.default_rng(1), 30
    bands = random.uniform(0.1, 0.3, (3, size))
    bands[0, 0] = bands[2, -1] = 0
    bands[1] = -bands[0] - bands[2]
    state, forcing = random.normal(size=size), random.normal(size=(2, size))
    whole = np.zeros((size + 2, size + 2))
    whole[:size, :size] = np.diag(bands[0, 1:], -1) + np.diag(bands[1]) + np.diag(bands[2, :-1], 1)
    whole[:size, size:], whole[-1, -2] = forcing.T, 1
    exact = (expm(whole) @ np.append(state, [1, 0]))[:size]
    sides = (state + pade_forcing(forcing.T).T)[None]
    assert pade_step(pade_bands(bands[:, None])[:, 0], sides)[0] == pytest.approx(exact, abs=1e-9)
    assert krylov_step(bands, state, forcing, 10, 1e-12) == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("kink", [0.0, 0.2371])
def test_a_corrected_jump_is_summed_to_sixth_order(kink):
    errors = []
    for step in (0.4, 0.2, 0.1):
        x = np.arange(-12, 12, step) + 0.013
        values = np.where(x > kink, 1 + (x - kink), 0)
        where, correction = kink_correction((kink - x[0]) / step, np.array([1, step]), len(x))
        values[where] += correction
        tail = math.sqrt(math.pi / 2) * math.erfc(kink / math.sqrt(2))
        exact = (1 - kink) * tail + math.exp(-(kink**2) / 2)
        errors.append(step * values @ np.exp(-(x**2) / 2) - exact)
    assert observed_orders(errors).mean() > 5.5


def test_a_profile_finds_jumps_and_kinks():
    profile = Profile.approximate(lambda t: np.floor(t) + np.abs(t - 2.345) + np.sin(t), 3.5)
    assert profile.breaks == pytest.approx([1, 2, 2.345, 3], abs=1e-8)
    exact = 4.5 + (2.345**2 + 1.155**2) / 2 + 1 - math.cos(3.5)
    assert profile.integral(3.5) == pytest.approx(exact, rel=1e-11)


def test_adaptive_quadrature_bounds_its_error():
    value, error = adaptive(lambda x: np.sqrt(np.abs(x - 0.3))[None], np.array([0, 1.0]), 1e-11)
    assert abs(value[0] - (0.3**1.5 + 0.7**1.5) * 2 / 3) <= error[0] < 1e-10


def test_roots_survive_a_start_that_defeats_newton():
    shifts = np.array([-3.0, 0.0, 40.0])
    found = rising_root(
        lambda x: (np.arctan(x - shifts), 1 / (1 + (x - shifts) ** 2)), [9] * 3, -99, 99
    )
    assert found == pytest.approx(shifts, abs=1e-12)


def test_moments_merge_exactly():
    rows = np.random.default_rng(2).normal(1e6, 1, (3, 1000))
    merged = Moments.of(rows[:, :300]) + Moments.of(rows[:, 300:])
    assert merged.products / 999 == pytest.approx(np.cov(rows), abs=1e-9)


def test_the_normal_table_matches_scipy():
    x = np.append(np.linspace(-40, 12, 400_001), [-4, 8.5, -1e300, 1e300, -np.inf, np.inf, np.nan])
    exact = ndtr(x)
    overwrite_with_normal_cdf(x)
    np.testing.assert_allclose(x, exact, rtol=1e-13, atol=0)
    np.testing.assert_allclose(x, exact, rtol=0, atol=4e-16)
