"""How a price moves with each parameter, with rates, and with time."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qlcredit.analysis.bumps import (
    RATES,
    STATES,
    Bump,
    aged,
    bumps_of,
    first_date,
    in_default,
    sharpness,
)
from qlcredit.core.engine import PricingEngine
from qlcredit.core.errors import InvalidInputError, UnsupportedError, collected_warnings
from qlcredit.core.instrument import Instrument
from qlcredit.core.labels import labelled
from qlcredit.core.live import replaced
from qlcredit.core.tables import ResultTable
from qlcredit.core.types import Numbers, plain
from qlcredit.core.validators import computed_values, instance
from qlcredit.engines.structural import FormulaEngine
from qlcredit.instruments.credit_default_swap import reference_of
from qlcredit.instruments.shapes import labels_of, relabelled

# Steps, as shares of a parameter's size: for a formula, a grid, and a simulation.
_FORMULA_STEP, _GRID_STEP, _SIMULATION_STEP = 5e-4, 2e-3, 2e-2


class Sensitivities(dict[str, Numbers]):
    """The derivative of the value by each parameter, under that parameter's name.

    A curve or a function is moved in parallel. A parameter that the engine cannot move, such as
    the payout under a formula that allows none, is left out.

    Attributes:
        delta, gamma: The first and second derivatives by the asset value or the stock price.
        dv01: The gain when all rates fall by a basis point.
        theta: The change a year as payments come nearer, with the market as it is. ``None`` for
            a user's instrument that has no ``maturity`` attribute.
        analytic: The names of those that came from a formula, and not from bumps.
    """

    def __init__(self, value: Numbers, found: dict[str, Numbers], analytic: frozenset[str]) -> None:
        self.value, self.analytic = value, analytic
        self.gamma, self.theta = found.pop("gamma", None), found.pop("theta", None)
        super().__init__(found)
        self.delta = next((self[name] for name in STATES if name in self), None)
        self.dv01 = -1e-4 * self["rate"] if "rate" in self else None

    def table(self) -> ResultTable:
        rows = {**self, "gamma": self.gamma, "dv01": self.dv01, "theta": self.theta}
        exact = self.analytic | ({"dv01"} if "rate" in self.analytic else set())
        methods = ["analytic" if name in exact else "bumped" for name in rows]
        return ResultTable({"parameter": rows, "sensitivity": rows.values(), "method": methods})

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def sensitivities(instrument: Instrument) -> Sensitivities:
    """The sensitivities of an instrument under its engine. No quote or curve is touched.

    What has no analytic derivative is bumped with the engine pinned: on the same grid, or on the
    same random numbers. At a barrier, or the edge of a parameter's range, the difference is
    one-sided.
    """
    base = instance(Instrument)("instrument", instrument).results()
    contract, engine = (
        instrument.snapshot(),
        instance(PricingEngine)("its engine", instrument.pricing_engine),
    )
    process = engine.process.snapshot(float(np.max(reference_of(contract).horizon())))
    axes = labels_of(process, contract)
    contract = relabelled(contract, axes)
    simulated, exact = base.standard_error is not None, isinstance(engine, FormulaEngine)
    share = _SIMULATION_STEP if simulated else _FORMULA_STEP if exact else _GRID_STEP
    with computed_values(), collected_warnings():
        engine = replaced(engine, process=process).pinned(contract)
        found = engine._derivatives(contract)
        analytic, value = frozenset(found), engine.calculate(contract).value

        defaulted, (by_state, by_rate) = (
            in_default(process, contract, base),
            sharpness(process, contract),
        )

        def price(moved: Any, terms: Instrument = contract) -> Numbers:
            results = replaced(engine, process=moved).calculate(terms)
            if results.standard_error is not None and not simulated:
                raise UnsupportedError("the bump crossed from a grid into a simulation")
            if np.any(in_default(moved, terms, results) != defaulted):
                raise UnsupportedError("the bump crossed the default boundary")
            return results.value

        def bumped(bump: Bump, shift: Numbers) -> Numbers:
            return price(bump.apply(shift))

        for bump in bumps_of(process):
            if bump.name not in found:
                shorter = by_state if bump.name in STATES else by_rate if bump.name in RATES else 1
                slopes = _differences(
                    partial(bumped, bump), value, share * shorter * bump.size, exact
                )
                if slopes is not None:
                    found[bump.name] = slopes[0]
                    if bump.name in STATES:
                        found["gamma"] = slopes[1]
        if "theta" not in found and aged(contract, 0.0) is not None:
            step = share * by_rate * np.minimum(first_date(contract), 5 if simulated else 0.2)
            slopes = _differences(
                lambda h: price(process, aged(contract, h)), value, step, False, (1,)
            )
            found["theta"] = None if slopes is None else slopes[0]
    shaped = {
        n: None if x is None else labelled(plain(x + np.zeros(np.shape(value))), axes)
        for n, x in found.items()
    }
    return Sensitivities(base.value, shaped, analytic)


def _differences(
    price: Callable[[Numbers], Numbers],
    value: Numbers,
    longest: Numbers,
    fourth_order: bool,
    sides: tuple[int, ...] = (0, 1, -1),
) -> tuple[Numbers, Numbers] | None:
    """First and second derivatives: central if both sides can be priced, or else one-sided."""

    def central(h: Numbers) -> Numbers:
        up, down = price(h), price(-h)
        return np.array([(up - down) / (2 * h), (up - 2 * value + down) / h**2])

    # In an array, one firm may be hemmed in on each side: a shorter step then gets through.
    for step, side in itertools.product((longest, longest / 100), sides):
        try:
            if not side:
                both = (
                    (4 * central(step) - central(2 * step)) / 3 if fourth_order else central(step)
                )
                return both[0], both[1]
            near, far = price(side * step), price(2 * side * step)
            return side * (4 * near - far - 3 * value) / (2 * step), (
                far - 2 * near + value
            ) / step**2
        except (InvalidInputError, UnsupportedError):
            continue
    return None
