"""Whole periods in one stride, where the short rate is the only factor and nobody acts within.

The rate's own operator does not change with time, and the mean rate and the intensity only scale
the values. One decomposition into modes therefore carries them across any period exactly.
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from qlcredit.core.types import Array
from qlcredit.engines.hybrid.dates import DateCrossing
from qlcredit.engines.hybrid.equation import Equation, Observer
from qlcredit.engines.hybrid.problem import Problem
from qlcredit.numerics.quadrature import gauss_panels

_GAUSS_POINTS = 2  # to a step, for the payment at default: two orders above the grid's error


def march_by_modes(equation: Equation, observe: Observer | None = None) -> Array:
    """The values just after today. ``observe`` sees those of each step that lands on a date."""
    problem, steps = equation.problem, equation.steps
    dates = problem.contract.dates
    growth, to_modes, to_nodes = _modes(problem, equation.factor)
    accrued = _accrued_discount(problem, dates)
    carry = np.exp(np.outer(np.diff(dates), growth) - np.diff(accrued)[:, None])
    recovered = _recovered(equation, growth, accrued) * to_modes.sum(axis=1)
    crossing = DateCrossing(problem.contract, equation.factor, equation.stock)
    values = np.zeros(equation.shape)
    for period in reversed(range(len(dates) - 1)):
        amplitudes = to_modes @ crossing.cross(period + 1, values)[:, 0]
        values = (to_nodes @ (carry[period] * amplitudes + recovered[period]))[:, None]
        if observe:
            observe(int(steps.positions[period]), values)
    return values


def _modes(problem: Problem, factor: Array) -> tuple[Array, Array, Array]:
    """Each mode's rate of growth, and the matrices to and from the modes.

    Differences in conservation form, weighted by the stationary density, are symmetric once the
    values are scaled by the root of each node's mass. Densities are kept as logs.
    """
    variance = problem.model.rate_volatility**2
    steepness = problem.model.speed / variance
    widths = np.diff(factor)
    cells = np.convolve(widths, [0.5, 0.5])
    at_nodes = -steepness * factor**2
    at_faces = -steepness * (factor[:-1] + widths / 2) ** 2
    up = variance / 2 * np.exp(at_faces - at_nodes[:-1]) / (widths * cells[:-1])
    down = variance / 2 * np.exp(at_faces - at_nodes[1:]) / (widths * cells[1:])
    diagonal = -factor - np.append(up, 0.0) - np.append(0.0, down)
    growth, vectors = eigh_tridiagonal(diagonal, np.sqrt(up * down), check_finite=False)
    root_mass = np.sqrt(cells) * np.exp(at_nodes / 2)
    return growth, vectors.T * root_mass, vectors / root_mass[:, None]


def _accrued_discount(problem: Problem, times: Array) -> Array:
    """The integral of the mean rate, the intensity and the spread."""
    model = problem.model
    hazard = model.intensity.integral(times) + model.sensitivity * problem.variance.integral(times)
    return np.asarray(model.mean_rate.integral(times) + hazard + problem.spread * times)


def _recovered(equation: Equation, growth: Array, accrued: Array) -> Array:
    """For each period and mode, what default within it is worth at its start."""
    problem, steps = equation.problem, equation.steps
    model, contract = problem.model, problem.contract
    if not len(contract.leg.recoveries) or not len(steps):
        return np.zeros((len(contract.dates) - 1, 1))
    edges = np.append(steps.times, contract.dates[-1])
    times, weights = (array.ravel() for array in gauss_panels(edges, _GAUSS_POINTS))
    period = steps.period.repeat(_GAUSS_POINTS)
    intensity = model.intensity(times) + model.sensitivity * problem.variance(times)
    paid = weights * intensity * contract.recovery(times, period)
    paid *= np.exp(accrued[period] - _accrued_discount(problem, times))
    by_mode = paid[:, None] * np.exp(np.outer(times - contract.dates[period], growth))
    return np.asarray(np.add.reduceat(by_mode, steps.positions[:-1] * _GAUSS_POINTS))
