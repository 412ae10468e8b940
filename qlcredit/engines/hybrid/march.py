"""The march from a contract's last date back to today."""

import numpy as np
from scipy.linalg.blas import daxpy

from qlcredit.core.types import Array
from qlcredit.engines.hybrid.dates import DateCrossing
from qlcredit.engines.hybrid.equation import Equation, Observer
from qlcredit.engines.hybrid.modes import march_by_modes
from qlcredit.engines.hybrid.obstacles import ObstacleSolver


def march(equation: Equation, scale: float, observe: Observer | None = None) -> Array:
    """The values just after today, by rate and stock. ``observe`` sees each step's.

    With two factors a step is split (Hundsdorfer and in 't Hout's stabilizing correction). It is
    first implicit along the rate, with the stock's terms and the effect of exercise as the last
    step found them and the cross term extrapolated. It is then implicit along the stock, where
    the floor and the cap are imposed.
    """
    contract, steps, shape = equation.problem.contract, equation.steps, equation.shape
    if equation.problem.is_bermudan_on_rates:
        return march_by_modes(equation, observe)
    crossing = DateCrossing(contract, equation.factor, equation.stock)
    size = shape[0] * shape[1]
    solver = ObstacleSolver(size, scale)
    systems = equation.systems()
    last, second_last = steps.last.tolist(), steps.second_last.tolist()
    positions = steps.positions.tolist()
    values = np.zeros(size)
    for date in range(len(contract.dates) - 1, 0, -1):
        values = later = crossing.cross(date, values.reshape(shape)).ravel()
        stock_terms = np.zeros(size)
        solver.restart()
        for step in range(positions[date] - 1, positions[date - 1] - 1, -1):
            system = next(systems)
            if equation.is_plane:
                history = last[step] * values + second_last[step] * later
                expected = values + steps.growth[step] * (values - later)
                history = _along_rate(equation, step, history + stock_terms, expected) - stock_terms
                later, values = values, solver.solve(system, history + system[3])
                stock_terms = steps.own[step] * values - history
            else:
                # BLAS adds to the source in place, which matters on arrays this short.
                known = daxpy(values, system[3], size, last[step])
                known = daxpy(later, known, size, second_last[step])
                later, values = values, solver.solve(system, known)
            if observe:
                observe(step, values.reshape(shape))
    return values.reshape(shape)


def _along_rate(equation: Equation, step: int, known: Array, expected: Array) -> Array:
    """The known terms of a step, plus the rate's own and the cross term."""
    known = known.reshape(equation.shape)
    if equation.problem.model.correlation:
        known[1:-1, 1:-1] += equation.cross_term(step, expected.reshape(equation.shape))
    return np.asarray(equation.steps.own[step] * equation.solve_along_rate(step, known)).ravel()
