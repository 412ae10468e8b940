"""How often each fit's 95% intervals hold the truth, on simulated data; and the searches."""

import warnings
from collections import defaultdict

import numpy as np

import qlcredit as qc
from tests.calibration.merton_cases import simulated
from tests.calibration.rate_cases import vasicek_histories
from tests.calibration.scans import SCANS

LEAST_COVERAGE = 0.9


def merton(method):
    def intervals(random):
        fit = qc.fit_merton(simulated(1, seed=random)[:, 0], 90, 0.02, method=method)
        return {
            name: (estimate - 1.96 * error, estimate + 1.96 * error)
            for name, estimate, error in (
                ("volatility", fit.volatility, fit.volatility_standard_error),
                ("drift", fit.drift, fit.drift_standard_error),
            )
        }

    return intervals, {"volatility": 0.3, "drift": 0.08}


def rate_history(years, rows_a_year, speed):
    truth = {"speed": speed, "mean": 0.04, "volatility": 0.01}
    times = np.arange(years * rows_a_year + 1) / rows_a_year

    def intervals(random):
        rates = vasicek_histories(random, times, 1, **truth)[0]
        return qc.fit_vasicek_history(rates, times).confidence_intervals

    return intervals, truth


def yield_curve():
    truth = {"short_rate": 0.02, "speed": 0.3, "mean": 0.045}
    tenors = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])
    discounts = qc.VasicekProcess(**truth, volatility=0.01).discount(tenors)

    def intervals(random):
        noisy = discounts * np.exp(2e-4 * tenors * random.normal(size=len(tenors)))
        return qc.fit_vasicek(noisy, tenors, {"volatility": 0.01}).confidence_intervals

    return intervals, truth


def flows():
    volatility = 0.1 * 5 / 3**0.5

    def intervals(random):
        steps = random.multivariate_normal([0, 0], [[0.01, 0.006], [0.006, 0.01]], 10)
        revenue, expenses = np.exp(steps.cumsum(axis=0)).T
        table = {"year": range(2015, 2025), "revenue": revenue, "expenses": expenses}
        return qc.fit_flows(table).confidence_intervals

    truth = {"revenue_volatility": volatility, "expenses_volatility": volatility}
    return intervals, truth | {"correlation": 0.6}


def swap_quotes():
    truth, tenors = {"a2": 12.0, "b2": 0.005, "beta": -1.0}, [0.5, 1, 2, 3, 4, 5, 7, 10]
    engine = qc.SpectralEngine(qc.JDCEVProcess(40, 12, 0.005, 0.2, -1, 0.03))
    spreads = [engine.calculate(swap).fair_spread for swap in qc.par_swaps(tenors, [0.01] * 8)]

    def intervals(random):
        swaps = qc.par_swaps(tenors, spreads + 2e-5 * random.normal(size=8))
        held = {"a1": 0, "b1": 0, "c": 0.2}
        return qc.calibrate_jdcev(swaps, 0.03, spot=40, fixed=held).confidence_intervals

    return intervals, truth


FITS = {
    "fit_merton, a year of days": lambda: merton("iterative"),
    "the same by maximum likelihood": lambda: merton("mle"),
    "fit_vasicek_history, 10 years of weeks, speed 0.2": lambda: rate_history(10, 52, 0.2),
    "the same, 50 years of months, speed 0.3": lambda: rate_history(50, 12, 0.3),
    "the same, 30 years of quarters, speed 2": lambda: rate_history(30, 4, 2),
    "calibrate_vasicek, 10 tenors, 2 bp of noise": yield_curve,
    "fit_flows, 10 years": flows,
    "calibrate_jdcev, 8 quotes, 0.2 bp of noise": swap_quotes,
}


def coverage(name, cases):
    """A row of the manual's table, and whether it meets the bar."""
    warnings.simplefilter("ignore", qc.FitWarning)
    (intervals, truth), held = FITS[name](), defaultdict(int)
    for index in range(cases):
        for parameter, (low, high) in intervals(np.random.default_rng(index)).items():
            held[parameter] += low <= truth[parameter] <= high
    shares = ", ".join(f"{parameter} {count / cases:.1%}" for parameter, count in held.items())
    return f"| {name} | {cases} | {shares} |", min(held.values()) >= LEAST_COVERAGE * cases


def search_failures(index):
    failures = []
    for scan in SCANS:
        try:
            scan(np.random.default_rng(index))
        except BaseException as error:  # pytest's own failures are not Exceptions
            failures.append(f"{scan.__name__} #{index}: {error!r}")
    return failures
