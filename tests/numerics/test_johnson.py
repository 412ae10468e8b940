import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import qlcredit as qc


def integral(law, function, low=-14, high=14):
    points = [x for x in (law.gamma, 0) if low < x < high]
    options = {"points": points, "limit": 400, "epsabs": 1e-11, "epsrel": 1e-11}
    return integrate.quad(
        lambda z: function(law.transform(z)) * stats.norm.pdf(z), low, high, **options
    )[0]


@settings(max_examples=40)
@given(st.floats(-4, 4), st.floats(0.1, 40))
@example(0, 2)
@example(1e-3, 2.00001)
@example(1.75, 4.83594567378)
def test_the_fit_has_the_moments_asked_for(skewness, room):
    kurtosis = 1 + skewness**2 + room
    law = qc.JohnsonDistribution.from_moments(3, 2, skewness, kurtosis)
    found = [integral(law, lambda x, k=k: ((x - 3) / 2) ** k) for k in (1, 2, 3, 4)]
    assert found == pytest.approx([0, 1, skewness, kurtosis], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("skewness", "kurtosis", "family"),
    [(-1.1, 6.3, "SU"), (0, 3, "SN"), (-0.5, 2.5, "SB"), (-4, 41, "SL"), (0, 3.0001, "SU")],
)
def test_truncated_moments_in_each_family(skewness, kurtosis, family):
    law = qc.JohnsonDistribution.from_moments(1, 2, skewness, kurtosis)
    assert law.family == family
    low, high = np.sort(law.score([-2, 1.5]))
    expected = [integral(law, lambda x, k=k: (x - 0.5) ** k, low, high) for k in range(3)]
    assert law.truncated_moments(-2, 1.5, about=0.5) == pytest.approx(expected, rel=1e-9)
    assert law.cdf(1.5) - law.cdf(-2) == pytest.approx(expected[0])


def test_su_is_scipys():
    law = qc.JohnsonDistribution(1.2, 1.7, 3, -1)
    mean, variance, skewness, excess = stats.johnsonsu(1.2, 1.7, -1, 3).stats("mvsk")
    assert law.moments() == pytest.approx((mean, variance**0.5, skewness, excess + 3))


def test_impossible_moments_are_refused():
    with pytest.raises(qc.InvalidInputError, match="kurtosis must be above"):
        qc.JohnsonDistribution.from_moments(0, 1, 2, 4)
