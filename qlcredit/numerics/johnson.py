"""Johnson's distributions, fitted by their first four moments."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy
from scipy.special import expit, log_expit, logit, ndtr

from qlcredit.core.errors import ConvergenceError, InvalidInputError
from qlcredit.core.roles import MONEY
from qlcredit.core.types import Array, Numbers, numbers, plain
from qlcredit.core.validators import FINITE, POSITIVE, checked, one_of, reject
from qlcredit.numerics.quadrature import edges_between, gauss_panels
from qlcredit.numerics.special import normal_between, normal_density

_FIT_TOLERANCE = 1e-6
_AROUND = np.array([-32, -16, -8, -4, -2, 0, 2, 4, 8, 16, 32])


class FourMoments(NamedTuple):
    """The first four moments of a distribution.

    Attributes:
        mean: In the variable's unit.
        standard_deviation: Likewise.
        skewness: 0 for a normal distribution.
        kurtosis: 3 for a normal distribution.
    """

    mean: float
    standard_deviation: float
    skewness: float
    kurtosis: float


@attrs.frozen
class JohnsonDistribution:
    """``xi + lambda_ * f((Z - gamma) / delta)``, with ``Z`` standard normal.

    ``f`` is ``sinh`` for the family SU, ``exp`` for SL, the logistic function for SB, and the
    identity for SN. A negative ``lambda_`` mirrors SL and SB, for a negative skewness.

    Args:
        gamma: The shift of the normal score, which sets the skewness.
        delta: Its scale, which is positive. A small one gives heavy tails.
        lambda_: The variable's scale.
        xi: The variable's location.
        family: ``"SU"``, ``"SL"``, ``"SB"`` or ``"SN"``.

    Raises:
        InvalidInputError: If a number is outside its range.

    >>> fit = JohnsonDistribution.from_moments(0, 1, skewness=-1.128362, kurtosis=6.269840)
    >>> fit.family, round(fit.gamma, 4), round(fit.delta, 4)
    ('SU', 1.4449, 2.0181)
    """

    gamma: float = attrs.field(validator=checked(FINITE.number))
    delta: float = attrs.field(validator=checked(POSITIVE.number))
    lambda_: float = attrs.field(metadata=MONEY, validator=checked(FINITE.number))
    xi: float = attrs.field(metadata=MONEY, validator=checked(FINITE.number))
    family: str = attrs.field(default="SU", validator=checked(one_of("SU", "SL", "SB", "SN")))

    def __attrs_post_init__(self) -> None:
        if self.lambda_ == 0:
            reject("lambda_", 0.0, "other than zero")

    @staticmethod
    def from_moments(
        mean: float, standard_deviation: float, skewness: float, kurtosis: float
    ) -> "JohnsonDistribution":
        """The one Johnson distribution with these moments.

        SU covers a kurtosis above the lognormal's at the same skewness, and SB one below it.

        Args:
            mean: In the variable's unit.
            standard_deviation: Likewise.
            skewness: 0 for a normal distribution.
            kurtosis: 3 for a normal distribution.

        Returns:
            The distribution.

        Raises:
            ConvergenceError: If the result does not have the moments asked for.
        """
        mean, skewness = FINITE.number("mean", mean), FINITE.number("skewness", skewness)
        deviation = POSITIVE.number("standard_deviation", standard_deviation)
        kurtosis = FINITE.number("kurtosis", kurtosis)
        if kurtosis <= 1 + skewness**2:
            least = f"above 1 + skewness**2 = {1 + skewness**2:g} (3 for a normal, not 0)"
            reject("kurtosis", kurtosis, least)
        try:
            with np.errstate(all="ignore"):
                shape = _shape(skewness, kurtosis)
                found = shape.moments()
        except (ValueError, OverflowError, RuntimeError, ZeroDivisionError) as error:
            raise _no_fit(skewness, kurtosis) from error
        misfit = (
            abs(found.skewness - skewness) / (1 + abs(skewness)),
            abs(found.kurtosis / kurtosis - 1),
        )
        if not np.max(misfit) < _FIT_TOLERANCE:
            raise _no_fit(skewness, kurtosis)
        scale = deviation / found.standard_deviation
        return attrs.evolve(shape, lambda_=scale * shape.lambda_, xi=mean - scale * found.mean)

    @staticmethod
    def from_sample(sample: Any) -> "JohnsonDistribution":
        """The distribution with this sample's own four moments.

        Args:
            sample: The observations.

        Returns:
            The distribution.
        """
        values = FINITE.series("sample", sample, least=4)
        if len(np.unique(values)) < 3:
            raise InvalidInputError("sample must hold three or more different values")
        scores = (values - values.mean()) / values.std()
        shape = np.mean(scores**3), np.mean(scores**4)
        return JohnsonDistribution.from_moments(values.mean(), values.std(), *shape)

    def transform(self, normal: Numbers) -> Numbers:
        """The value at a standard normal score."""
        f = {"SU": np.sinh, "SL": np.exp, "SB": expit, "SN": np.positive}[self.family]
        return numbers(self.xi + self.lambda_ * f((normal - self.gamma) / self.delta))

    def score(self, value: Numbers) -> Numbers:
        """The inverse of ``transform``; infinite beyond the distribution's range."""
        y = (np.asarray(value) - self.xi) / self.lambda_
        with np.errstate(divide="ignore"):
            if self.family == "SU":
                y = np.arcsinh(y)
            elif self.family != "SN":
                y = np.log(np.maximum(y, 0)) if self.family == "SL" else logit(np.clip(y, 0, 1))
        return numbers(self.gamma + self.delta * y)

    def cdf(self, value: Numbers) -> Numbers:
        """Return the probability of a draw at or below each ``value``."""
        return plain(ndtr(math.copysign(1, self.lambda_) * self.score(value)))

    def moments(self) -> FourMoments:
        """Return the mean, standard deviation, skewness and kurtosis."""
        mean, deviation, skewness, kurtosis = _standard_moments(self.family, self.gamma, self.delta)
        size, sign = abs(self.lambda_), math.copysign(1, self.lambda_)
        return FourMoments(
            self.xi + self.lambda_ * mean, size * deviation, sign * skewness, kurtosis
        )

    def truncated_moments(self, low: float, high: float, about: float = 0.0) -> Array:
        """The means of ``(X - about) ** k`` times the indicator of ``low < X < high``, k = 0, 1, 2.

        SU and SL are sums of exponentials of ``Z``, whose truncated means are normal
        probabilities. The other families, and a range where those sums cancel, are integrated.

        Args:
            low: The lower end, which may be infinite.
            high: The upper end, likewise.
            about: The point that the powers are taken from.

        Returns:
            The three means.
        """
        first, last = sorted(np.clip(self.score(np.array([low, high])), -40, 40))
        if self.family in ("SU", "SL"):
            rising = self.lambda_ * math.exp(-self.gamma / self.delta)
            terms = [0.0, self.xi - about, rising]
            if self.family == "SU":
                terms[::2] = -self.lambda_ * math.exp(self.gamma / self.delta) / 2, rising / 2
            rates = np.arange(-2, 3) / self.delta
            means = np.exp(rates**2 / 2) * normal_between(first - rates, last - rates)
            squares = np.convolve(terms, terms) * means
            if np.abs(squares).sum() < 1e4 * squares.sum() and last - first > 0.1:
                return np.array([means[2], terms @ means[1:4], squares.sum()])
        edges = edges_between(first, last, np.arange(-40, 40), self.gamma + self.delta * _AROUND)
        scores, weights = (x.ravel() for x in gauss_panels(edges, 12))
        powers = (self.transform(scores) - about) ** np.arange(3)[:, None]
        return np.asarray(powers @ (weights * normal_density(scores)))


def _no_fit(skewness: float, kurtosis: float) -> ConvergenceError:
    return ConvergenceError(
        f"no Johnson distribution was found with skewness {skewness:g} and kurtosis {kurtosis:g}"
    )


def _lognormal_excess(e: float) -> float:
    """The lognormal's excess kurtosis, for ``e = exp(1 / delta^2) - 1``."""
    return e * (16 + e * (15 + e * (6 + e)))


def _shape(skewness: float, kurtosis: float) -> JohnsonDistribution:
    """The family, ``gamma`` and ``delta``. Everything is written in ``e``, for small skewness."""
    excess, sign = kurtosis - 3, math.copysign(1, skewness)
    if abs(skewness) < 1e-7 and abs(excess) < 1e-7:
        return JohnsonDistribution(0, 1, 1, 0, "SN")
    line = (2 * math.sinh(math.asinh(abs(skewness) / 2) / 3)) ** 2  # e (e + 3)^2 = skewness^2
    widest = 1 / math.sqrt(math.log1p(line)) if line > 1e-14 else 1e7
    above = excess - _lognormal_excess(line)
    if abs(above) < 1e-9 * kurtosis and line > 1e-14:
        return JohnsonDistribution(0, widest, sign, 0, "SL")
    if above < 0:
        return JohnsonDistribution(*_bounded(abs(skewness), kurtosis, widest), sign, 0, "SB")

    # Tuenter's reduction: the kurtosis fixes m for each e, and the skewness then fixes e.
    def m_at(e: float) -> float:
        t = (_lognormal_excess(e) - excess) / (6 + e * (4 + e))
        return 2 * t / (2 + math.sqrt(max(4 + 2 * t, 0)))

    def gap(e: float) -> float:
        return (e - m_at(e)) * (3 + e + m_at(e) / 2) ** 2 - skewness**2

    least = _root(lambda e: _lognormal_excess(e) - excess, 0, min(excess / 15, 2 * excess**0.25))
    squared = 2 * excess / (2 + math.sqrt(4 + 2 * excess))
    most = squared / (1 + math.sqrt(1 + squared))
    e = most if gap(most) >= 0 else _root(gap, least, most)
    m = m_at(e)
    # e - m from the skewness, since the difference itself cancels near symmetry.
    lean = abs(skewness) / (3 + e + m / 2) * math.sqrt((e + 2) / (2 * (e + 1) * m))
    delta = 1 / math.sqrt(math.log1p(e))
    return JohnsonDistribution(-sign * math.asinh(lean) * delta, delta, 1, 0)


def _root(function: Any, low: float, high: float) -> float:
    return float(scipy.optimize.brentq(function, low, high, xtol=1e-300, rtol=1e-14, maxiter=500))


def _bounded(skewness: float, kurtosis: float, widest: float) -> tuple[float, float]:
    """For each ``delta``, the skewness fixes ``gamma``. The kurtosis then rises with ``delta``."""

    def gamma_at(delta: float) -> float:
        def gap(gamma: float) -> float:
            return _standard_moments("SB", gamma, delta)[2] - skewness

        high = max(1.0, delta)
        while gap(high) < 0 and high < 40 * delta + 4 / delta + 10:
            high *= 2
        if gap(high) < 0 or gap(0.0) >= 0:
            return high if gap(high) < 0 else 0.0
        return float(scipy.optimize.brentq(gap, 0, high, xtol=1e-11, disp=False))

    def gap(log_delta: float) -> float:
        delta = math.exp(log_delta)
        return _standard_moments("SB", gamma_at(delta), delta)[3] - kurtosis

    delta = math.exp(scipy.optimize.brentq(gap, -16, math.log(min(widest, 1e5)), xtol=1e-11))
    return gamma_at(delta), delta


def _standard_moments(family: str, gamma: float, delta: float) -> FourMoments:
    shift = gamma / delta
    if family == "SN":
        return FourMoments(-shift, 1 / delta, 0.0, 3.0)
    if family == "SB":
        top = max(9, min(gamma, 4 / delta, 28) + 9)
        edges = edges_between(-9, top, np.arange(-9, top, 1.5), gamma + delta * _AROUND)
        scores, weights = (x.ravel() for x in gauss_panels(edges, 10))
        weights, logs = weights * normal_density(scores), log_expit((scores - gamma) / delta)
        unit = float(log_expit((min(2 / delta, gamma, top) - gamma) / delta))
        values = np.exp(logs - unit)
        mean = weights @ values
        second, third, fourth = (values - mean) ** np.arange(2, 5)[:, None] @ weights
        size = math.exp(unit)
        return FourMoments(size * mean, size * second**0.5, third / second**1.5, fourth / second**2)
    e = math.expm1(delta**-2)
    w = 1 + e
    if family == "SL":
        mean = math.exp(-shift) * math.sqrt(w)
        return FourMoments(
            mean, mean * math.sqrt(e), (e + 3) * math.sqrt(e), 3 + _lognormal_excess(e)
        )
    spread = w * math.cosh(2 * shift) + 1
    third = w * (w + 2) * math.sinh(3 * shift) + 3 * math.sinh(shift)
    fourth = w**2 * (3 + _lognormal_excess(e)) * math.cosh(4 * shift)
    fourth += 4 * w**2 * (w + 2) * math.cosh(2 * shift) + 3 * (2 * w + 1)
    return FourMoments(
        -math.sqrt(w) * math.sinh(shift),
        math.sqrt(e * spread / 2),
        -third * math.sqrt(w * e / 2) / spread**1.5,
        fourth / (2 * spread**2),
    )
