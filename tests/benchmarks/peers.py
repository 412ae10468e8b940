"""Plain implementations, as a careful user would write them, to compare with."""

import math

import numpy as np
from scipy import integrate, linalg, optimize, special, stats


def crank_nicolson_equity(volatility, cells, steps):
    """The delay model's cash-payout case: equity on a uniform grid, with Rannacher's start."""
    rate, payout, coupon, face, years = 0.04, 5, 3, 70, 5
    v = np.linspace(0, 500, cells + 1)
    h, inner = v[1], v[1:-1]
    value = np.maximum(inner - face, 0)
    value[np.argmin(np.abs(inner - face))] = h / 8
    step, time = years / steps, years
    for length, theta in [(step / 2, 1.0)] * 4 + [(step, 0.5)] * (steps - 2):
        diffusion = (volatility(time - length / 2) * inner / h) ** 2 / 2
        drift = (rate * inner - payout) / (2 * h)
        below, centre, above = diffusion - drift, -2 * diffusion - rate, diffusion + drift
        change = centre * value
        change[1:] += below[1:] * value[:-1]
        change[:-1] += above[:-1] * value[1:]
        side = value + length * ((1 - theta) * change + payout - coupon)
        discount = math.exp(-rate * (years - time + theta * length))
        side[-1] += length * above[-1] * (v[-1] - face * discount - coupon * (1 - discount) / rate)
        bands = -theta * length * np.array([np.roll(above, 1), centre, np.roll(below, -1)])
        bands[1] += 1
        value, time = linalg.solve_banded((1, 1), bands, side), time - length
    return value[np.argmin(np.abs(inner - 100))]


def operating_face(price_of_risk):
    """Nakagawa and Yamanaka's Propositions 1 to 3, by ``quad``, and their eq. 3 by ``brentq``."""
    earned = 126 * 5 * (math.log(730) - 0.075)
    spent = 365 + 730 * -math.expm1(-0.15) / 0.03 + 1e-4 * 730**2 * -math.expm1(-0.3) / 0.06
    fixed = 730 * math.exp(-0.15) + 570 * math.exp(0.05) + earned - spent
    a, b, s, c, rho = earned / 4, spent / 4, 0.1 * 5**0.5, 0.2 * 5**0.5, 0.2

    def above(level, i, j):
        """The probability of ending above a level, under the measure tilted by X^i Y^j."""
        up, down = (i - 0.5) * s * s + j * rho * s * c, (j - 0.5) * c * c + i * rho * s * c

        def integrand(z):
            log = math.log((fixed + a * math.exp(s * z + up) - level) / b)
            return special.ndtr(
                (log - c * rho * z - down) / (c * math.sqrt(1 - rho**2))
            ) * math.exp(-z * z / 2)

        return integrate.quad(integrand, -12, 12)[0] / math.sqrt(2 * math.pi)

    def value(face):
        p = {
            k: above(0, *k) - above(face, *k)
            for k in ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
        }
        paid, cross = above(face, 0, 0), a * p[1, 0] - b * p[0, 1]
        mean = face * paid + fixed * p[0, 0] + cross
        square = face**2 * paid + fixed**2 * p[0, 0] + 2 * fixed * cross
        square += a * a * math.exp(s * s) * p[2, 0] + b * b * math.exp(c * c) * p[0, 2]
        square -= 2 * a * b * math.exp(rho * s * c) * p[1, 1]
        return math.exp(-0.05) * (mean - price_of_risk * math.sqrt(square - mean**2))

    return optimize.brentq(lambda face: value(face) - 500, 500, 700, xtol=1e-7)


def geske_equity(value, volatility, rate, times, payments):
    """Geske's formula, with SciPy's multivariate normal at an absolute error of 1e-5."""

    def equity(assets, start, first, boundaries):
        t = times[first:] - start
        correlation = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
        lower = (np.log(assets / boundaries) + (rate - volatility**2 / 2) * t) / (
            volatility * np.sqrt(t)
        )

        def joint(x):
            law = stats.multivariate_normal(
                cov=correlation[: len(x), : len(x)], seed=0, abseps=1e-5
            )
            return law.cdf(x)

        paid = sum(
            payments[first + k] * math.exp(-rate * t[k]) * joint(lower[: k + 1])
            for k in range(len(t))
        )
        return assets * joint(lower + volatility * np.sqrt(t)) - paid

    boundaries = payments[-1:]
    for k in reversed(range(len(times) - 1)):
        root = optimize.brentq(
            lambda v, k=k, later=boundaries: equity(v, times[k], k + 1, later) - payments[k],
            payments[k],
            payments[k:].sum(),
            rtol=1e-5,
        )
        boundaries = np.append(root, boundaries)
    return equity(value, 0, 0, boundaries)
