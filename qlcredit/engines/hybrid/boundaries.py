"""Where each right is exercised, over time."""

import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.hybrid.contract import Right
from qlcredit.engines.hybrid.equation import Equation
from qlcredit.engines.hybrid.march import march
from qlcredit.instruments.events import ExerciseBoundary

_ROUNDING = 1e-12  # a relative loss from acting that is as good as none


def exercise_boundaries(equation: Equation, scale: float) -> tuple[ExerciseBoundary, ...]:
    """March once more, keeping the values along the two lines through today's state."""
    rates, stocks = equation.shape
    spot_node = int(np.abs(equation.stock - equation.problem.model.spot).argmin())
    # A last row of zeros stands for the time after the last date.
    by_stock = np.zeros((len(equation.steps) + 1, stocks))
    by_rate = np.zeros((len(equation.steps) + 1, rates))

    def keep(step: int, values: Array) -> None:
        by_stock[step], by_rate[step] = values[rates // 2], values[:, spot_node]

    march(equation, scale, keep)
    rows = range(len(equation.problem.contract.rights))
    return tuple(_boundary(equation, row, by_stock, by_rate, spot_node) for row in rows)


def _boundary(
    equation: Equation, row: int, by_stock: Array, by_rate: Array, spot_node: int
) -> ExerciseBoundary:
    problem, steps, stock = equation.problem, equation.steps, equation.stock
    contract = problem.contract
    right = contract.rights[row]
    window_cash = np.column_stack([equation.cash, [other.closed for other in contract.rights]])
    all_cash = window_cash.copy()
    all_cash[:, steps.positions] = contract.cash_on
    (live,) = (all_cash[row] != right.closed).nonzero()
    cash = all_cash[row, live, None]
    in_window = window_cash[row, live] == cash[:, 0]
    times = np.append(steps.times, contract.dates[-1])[live]
    is_holder = right.party == "holder"

    critical_stock = critical_rate = None
    if problem.layout.has_stock:
        gains = _gains(right._replace(trigger=0.0), cash, stock, by_stock[live])
        rises = not is_holder or right.shares > 0
        critical_stock = np.maximum(_edges(stock, gains, in_window, rises), 0.0)
        if rises:
            forced = contract.forced_conversion(all_cash[:, live])
            is_forced = (forced < stock[-1]) & _forces_conversion(equation, row, all_cash[:, live])
            critical_stock = np.minimum(critical_stock, np.where(is_forced, forced, np.inf))
            critical_stock = np.maximum(critical_stock, right.trigger)
    gains = _gains(right, cash, stock[spot_node : spot_node + 1], by_rate[live])
    if problem.layout.has_rate:
        critical_factor = _edges(equation.factor, gains, in_window, rises=is_holder)
        critical_rate = problem.model.mean_rate(times) + critical_factor
    return ExerciseBoundary(
        party=right.party,
        shares=right.shares,
        trigger=right.trigger or None,
        times=times,
        stock=critical_stock,
        short_rate=critical_rate,
        exercised=gains[:, len(equation.factor) // 2] >= 0,
    )


def _forces_conversion(equation: Equation, row: int, cash: Array) -> Array:
    """Whether the right in ``row`` is one of the two that force conversion."""
    contract = equation.problem.contract
    without = cash.copy()
    without[row] = contract.rights[row].closed
    return np.asarray(contract.forced_conversion(without) > contract.forced_conversion(cash))


def _gains(right: Right, cash: Array, stock: Array, values: Array) -> Array:
    """What the party gains by acting."""
    excess = right.proceeds(cash, stock) - values
    return np.asarray((excess if right.party == "holder" else -excess) + _ROUNDING * np.abs(values))


def _edges(nodes: Array, gains: Array, in_window: Array, rises: bool) -> Array:
    """For each row of gains, where exercise begins. It goes on above if ``rises``, else below."""
    if not rises:
        return -_edges(-nodes[::-1], gains[:, ::-1], in_window, rises=True)
    # The end nodes carry conditions of convenience, and say nothing of exercise.
    pairs = zip(gains[:, 1:-1], in_window, strict=True)
    return np.array([_edge(nodes[1:-1], gain, is_window) for gain, is_window in pairs])


def _edge(nodes: Array, gain: Array, in_window: bool) -> float:
    first = int((gain >= 0).argmax())
    if gain[first] < 0:
        return np.inf
    if first == 0:
        return -np.inf
    if not in_window or first < 3:
        return float(np.interp(0.0, gain[first - 1 : first + 1], nodes[first - 1 : first + 1]))
    # In a window the value meets the proceeds at a tangent, so the root of the loss is linear. The
    # node next to the boundary is the least accurate, and is passed over.
    far, near = np.sqrt(-gain[first - 3 : first - 1])
    if far <= near:
        return float(nodes[first])
    edge = nodes[first - 2] + (nodes[first - 2] - nodes[first - 3]) * near / (far - near)
    return float(np.clip(edge, nodes[first - 1], nodes[min(first + 1, len(nodes) - 1)]))
