"""The value of a credit leg that either party may end early, under JDCEV.

The pricing equation is solved backwards by finite differences, in the stock, the short rate, both
or neither. Nodes crowd around today's state, and lie on triggers. The price at which a call forces
conversion moves between the nodes as interest accrues, and cuts a cell short at each step. Steps
follow the second-order backward formula, and start small after each date. Rights in windows are
imposed within each step, by policy iteration. Each level halves all cells and steps, and the last
two are extrapolated.
"""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from qlcredit.core.errors import ConvergenceError, InvalidInputError, UnsupportedError
from qlcredit.core.types import Array
from qlcredit.core.validators import FINITE, POSITIVE
from qlcredit.engines.hybrid.boundaries import exercise_boundaries
from qlcredit.engines.hybrid.equation import Equation
from qlcredit.engines.hybrid.march import march
from qlcredit.engines.hybrid.problem import Problem
from qlcredit.engines.hybrid.reading import edge_error, read_today
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.events import Event, ExerciseBoundary
from qlcredit.processes.jdcev import JDCEVDynamics

FIRST_LEVEL = 2  # it takes levels 0, 1 and 2 to judge an error
_LEVELS_JUDGED = 4
# An extrapolation that moves by less than this share of its last move was merely lucky.
_FASTEST_SETTLING = 0.1
# Exercise boundaries fall unevenly between nodes, so this share of the last change between levels
# is not trusted to follow the square of the step. Most of that is removed from dated events.
_UNEVEN_IN_WINDOWS, _UNEVEN_ON_DATES = 0.2, 0.04
# Changes should fall to a quarter. Where drift swamps volatility they fall slowly at first, and
# what they exceed this share by is expected this many times more.
_SLOW_FALL, _SLOW_TAIL = 1 / 3, 2.0
_FIRST_CAUTION = 2.0  # three levels show a single move, which may be small by chance
_STEP_OVERHEAD = 200  # a step's fixed cost, in nodes
_DATE_OVERHEAD = 4  # a date's cost, in steps
_WORK_LIMIT = 4e7  # nodes times steps, for the next level to be tried: about four seconds
_HARD_WORK_LIMIT = 3e8  # the same for the first level, or one that is asked for
_MOST_MODES = 1500  # a decomposition into more takes seconds, and loses digits
_ERROR_FLOOR = 1e-8  # of the scale: the ends of the axes, the penalty and rounding


@attrs.frozen(eq=False, slots=False)
class HybridSolution:
    """Today's value, with a bound on its error, and its derivatives by the spot.

    Attributes:
        level: The refinement reached. Pass it on to bumped solves.
    """

    value: float
    error: float
    level: int
    delta: float
    gamma: float
    _problem: Problem = attrs.field(repr=False)
    _scale: float = attrs.field(repr=False)

    @cached_property
    def boundaries(self) -> tuple[ExerciseBoundary, ...]:
        """One for each kind of event, in their order. The first use costs one more solve."""
        return exercise_boundaries(Equation(self._problem, self.level), self._scale)


def solve_with_events(
    model: JDCEVDynamics,
    leg: CreditLeg,
    events: Sequence[Event],
    tolerance: float,
    scale: float,
    spread: float = 0.0,
    level: int | None = None,
    blueprint: JDCEVDynamics | None = None,
) -> HybridSolution:
    """Refine until the error is within ``tolerance * scale``, or the work runs out.

    Args:
        model: Made ``with_stock``, to a horizon no earlier than the contract's last date.
        leg: What is paid until somebody acts. A payment due today counts.
        events: The rights to end the contract, in any order.
        tolerance: Relative to ``scale``, a typical amount such as the face.
        spread: Added to the discount rate, and not to the stock's drift.
        level: A refinement to use whatever the error, from ``FIRST_LEVEL`` up.
        blueprint: A model to lay the grid out for, so that a bump of it moves no node.

    Raises:
        InvalidInputError: The contract outlasts the model, or an argument is out of range.
        UnsupportedError: An issuer's window overlaps a holder's that delivers fewer shares, or
            there are so many dates that the first levels would take over half a minute.

    A one-year American put, on a stock that cannot default:

    >>> from qlcredit.processes.jdcev import JDCEVProcess
    >>> model = JDCEVDynamics.of(JDCEVProcess(100, 0.2, 0, 0, 0, 0.05), 1.0, with_stock=True)
    >>> put = Event("holder", start=0, end=1, cash=100, shares=-1)
    >>> solution = solve_with_events(model, CreditLeg(), [put], tolerance=1e-5, scale=100)
    >>> round(solution.value, 2), round(solution.delta, 2)
    (6.09, -0.41)
    """
    tolerance, scale = POSITIVE.number("tolerance", tolerance), POSITIVE.number("scale", scale)
    problem = Problem.of(model, leg, events, FINITE.number("spread", spread), blueprint)
    allowed = max(tolerance, 2 * _ERROR_FLOOR) * scale
    history: list[Array] = []
    for reached in _levels(problem, level):
        equation = Equation(problem, reached)
        with np.errstate(all="ignore"):
            values = march(equation, scale)
        if not np.isfinite(values).all():
            raise ConvergenceError("the contract's value overflows under this model")
        history.append(read_today(equation, values))
        if len(history) > FIRST_LEVEL:
            error = _error(np.array(history)[:, 0], problem.contract.has_windows)
            error += edge_error(equation, values)
            error += _ERROR_FLOOR * max(scale, abs(history[-1][0]))
            if level is None and error <= allowed:
                break
    value, delta, gamma = _exercise_today(problem, history[-1] + (history[-1] - history[-2]) / 3)
    return HybridSolution(value, float(error), reached, delta, gamma, problem, scale)


def _levels(problem: Problem, pinned: int | None) -> range:
    if not _is_affordable(problem, FIRST_LEVEL, _HARD_WORK_LIMIT):
        raise UnsupportedError(
            f"a contract with {len(problem.contract.dates)} dates is too large for a grid"
            " under this model; give a long run of exercise dates as a window"
        )
    last = FIRST_LEVEL
    while _is_affordable(problem, last + 1, _WORK_LIMIT if pinned is None else _HARD_WORK_LIMIT):
        last += 1
    if pinned is None:
        return range(last + 1)
    if pinned not in range(FIRST_LEVEL, last + 1):
        raise InvalidInputError(f"level must be from {FIRST_LEVEL} to {last}, not {pinned!r}")
    return range(max(int(pinned) + 1 - _LEVELS_JUDGED, 0), int(pinned) + 1)


def _is_affordable(problem: Problem, level: int, limit: float) -> bool:
    nodes = problem.layout.size(level)
    if problem.is_bermudan_on_rates and nodes > _MOST_MODES:
        return False
    steps = int(problem.layout.step_counts(level).sum()) or 2**level
    steps += _DATE_OVERHEAD * len(problem.contract.dates)
    return steps * (nodes + _STEP_OVERHEAD) <= limit


def _error(values: Array, has_windows: bool) -> float:
    """A bound on the error of the last extrapolation, from the values of three or more levels."""
    changes = values[1:] - values[:-1]
    moves = np.abs(changes[1:] * 4 - changes[:-1]) / 3  # from one extrapolation to the next
    settling = max(moves[-1], _FASTEST_SETTLING * moves[-2:][0])
    last, before = np.abs(changes[:-3:-1])
    lag = np.clip(last - _SLOW_FALL * before, 0, last)
    uneven = _UNEVEN_IN_WINDOWS if has_windows else _UNEVEN_ON_DATES
    caution = _FIRST_CAUTION if len(moves) == 1 else 1.0
    return float(caution * (settling + uneven * last + _SLOW_TAIL * lag))


def _exercise_today(problem: Problem, figures: Array) -> tuple[float, float, float]:
    """The value, delta and gamma, once the issuer and then the holder have had today's say."""
    contract, spot = problem.contract, problem.model.spot
    value, delta, gamma = figures.tolist()
    for right, cash in contract.offers_on[0]:
        proceeds = float(right.proceeds(cash, np.array(spot)))
        if right.better(proceeds, value) == proceeds:
            value, delta, gamma = proceeds, right.shares, 0.0
    return value + float(contract.payments[0]), delta, gamma
