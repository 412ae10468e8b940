"""Brute-force checks of the searches. Each draws one random firm, and asserts."""

import numpy as np
import pytest

import qlcredit as qc

RATES = np.geomspace(1e-5, 1e5, 20_000)


def random_firm(random):
    volatility, rate = np.exp(random.uniform(np.log([0.02, 0.005]), np.log([1, 0.12])))
    return qc.MertonProcess(100, volatility, rate, *random.uniform([0, 0.02, 0], [0.1, 0.5, 0.9]))


def first_reaching(points, values, target):
    return points[np.argmax(values >= target)] if values.max() >= target else None


def assert_search(search, expected):
    if expected is None:
        with pytest.raises(qc.DebtCapacityError):
            search()
    else:
        assert search() == pytest.approx(expected, rel=3e-3)


def par_coupons(random):
    engine, face = qc.LelandToftEngine(random_firm(random)), np.exp(random.uniform(1, 7))
    years = np.exp(random.uniform(-2, 3))
    values = years * engine.calculate(qc.RolloverDebt(face, face * RATES, years).issue()).value
    expected = first_reaching(face * RATES, values, face)
    assert_search(lambda: qc.par_coupon(qc.RolloverDebt(face, 0, years), engine), expected)


def fair_faces(random):
    engine, years = qc.MertonClosedFormEngine(random_firm(random)), np.exp(random.uniform(-3, 3))
    values = engine.calculate(qc.ZeroCouponBond(100 * RATES, years)).value
    proceeds = values.max() * random.choice([0.3, 0.9, 0.99, 1.02])
    expected = first_reaching(100 * RATES, values, proceeds)
    assert_search(lambda: qc.fair_face(proceeds, years, engine), expected)


def capacities(random):
    firm, years, size = random_firm(random), *np.exp(random.uniform([-3, -2], [3, 8]))
    faces = 100 * np.geomspace(1e-2, 1e9, 200_000)
    cases = [
        (qc.MertonClosedFormEngine, lambda face: qc.ZeroCouponBond(face, years)),
        (qc.LelandEngine, lambda face: qc.PerpetualBond(0.02 * face)),
        (qc.LelandToftEngine, lambda face: qc.RolloverDebt(face, firm.rate * face, years)),
    ]
    engine, debt = cases[random.integers(3)]
    most = engine(firm).calculate(debt(faces)).value.max()
    assert qc.debt_capacity(debt(size), engine(firm)) == pytest.approx(most, rel=2e-4)


def optimal_structures(random):
    engine, years = qc.LelandToftEngine(random_firm(random)), np.exp(random.uniform(-1.5, 3))
    faces, rates = np.geomspace(1e-3, 1e3, 280)[:, None], np.geomspace(1e-3, 30, 150)

    def short_of_par(rate):
        issue = qc.RolloverDebt(faces, faces * rate, years).issue()
        return years * engine.calculate(issue).value < faces

    short = short_of_par(rates)
    high = rates[np.argmin(short, axis=1)][:, None]
    low = high * rates[0] / rates[1]
    for _ in range(35):
        middle = (low + high) / 2
        below = short_of_par(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    found = engine.calculate(qc.RolloverDebt(faces, faces * high, years))
    gains = np.where(short.all(axis=1), -100, (found.tax_shield - found.bankruptcy_costs)[:, 0])
    peaks = np.flatnonzero((gains[1:-1] > gains[:-2]) & (gains[1:-1] > gains[2:])) + 1
    peaks = peaks[high[peaks, 0] < rates[-2]]  # where the scan's coupons run out is no peak
    if len(peaks):
        best = qc.optimal_capital_structure(engine, years)
        assert best.debt.face == pytest.approx(faces[peaks[0], 0], rel=0.06)
        assert best.firm_value >= 100 + gains[peaks[0]] - 1e-7


SCANS = [par_coupons, fair_faces, capacities, optimal_structures]
