"""What an engine returns."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from qlcredit.core.errors import ConvergenceError
from qlcredit.core.labels import Axes, labelled
from qlcredit.core.types import Numbers, plain
from qlcredit.core.validators import at_index, by_value


class Deferred:
    """A figure that is computed when first read. ``compute`` must hold no market object."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self._compute: Callable[[], Any] | None = compute
        self._value: Any = None

    def __call__(self) -> Any:
        compute = self._compute
        if compute is not None:
            self._value, self._compute = compute(), None
        return self._value

    def __getitem__(self, key: Any) -> "Deferred":
        return Deferred(lambda: self()[key])


def _read(figure: Any) -> Any:
    value = figure() if isinstance(figure, Deferred) else figure
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


@attrs.frozen(repr=False, slots=False)
class Results:
    """A price, how wrong it may be, and the credit figures that go with it.

    Attributes:
        value: The present value.
        error_estimate: A bound on the absolute error of ``value``. For a simulation it is three
            standard errors plus the time-step bias.
        default_probability: The probability of default by maturity, under the pricing measure.
        credit_spread: The constant, continuously compounded spread over the riskless curve at
            which the promised payments are worth the debt's value. Equity and guarantees report
            the spread and the default probability of their debt.
        standard_error: The standard error of a simulated ``value``.
        default_boundary: The firm value at which default happens, where the model has one.
        converged: False if the engine missed its tolerance.
        details: Further figures of the model. Each is also readable as an attribute.

    A figure that the model does not have is ``None``. One that costs a further solve is computed
    when first read, from the market as it stood when the price was.
    """

    value: Numbers = attrs.field(converter=plain, eq=by_value)
    error_estimate: Numbers = attrs.field(eq=by_value)
    default_probability: Numbers = attrs.field(default=None, eq=by_value)
    credit_spread: Numbers = attrs.field(default=None, eq=by_value)
    standard_error: Numbers = attrs.field(default=None, eq=by_value)
    default_boundary: Numbers = attrs.field(default=None, eq=by_value)
    converged: bool = True
    details: Mapping[str, Any] = attrs.field(factory=dict, eq=False)

    def __attrs_post_init__(self) -> None:
        if isinstance(self.value, float) and math.isfinite(self.value):
            return
        finite = np.isfinite(self.value)
        if not finite.all():
            raise ConvergenceError(
                f"the value{at_index(~finite)[1]} is not finite: check the inputs for amounts,"
                " rates or maturities so large that they overflow"
            )

    def __getattribute__(self, name: str) -> Any:
        figure = object.__getattribute__(self, name)
        if name == "details":
            return {key: _read(item) for key, item in figure.items()}
        return _read(figure)

    def __getattr__(self, name: str) -> Any:
        details = vars(self).get("details", {})
        if name not in details:
            raise AttributeError(f"these results have no {name!r}; details: {sorted(details)}")
        return _read(details[name])

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}

    def __repr__(self) -> str:
        figures = self.__getstate__()
        figures.update(figures.pop("details"))
        shown = (f"{name}={item!r}" for name, item in figures.items() if item is not None)
        return f"Results({', '.join(shown)})"


def amended(results: Results, **changes: Any) -> Results:
    """``attrs.evolve`` that leaves deferred figures unread, and adds to the details."""
    fields = dict(vars(results))
    details = {**fields["details"], **changes.pop("details", {})}
    return Results(**{**fields, **changes, "details": details})


def element_results(results: Results, index: int) -> Results:
    """The results at one index of array results. Deferred figures stay so."""

    def element(figure: Any) -> Any:
        return figure[index] if isinstance(figure, Deferred | np.ndarray) else figure

    fields = {name: element(figure) for name, figure in vars(results).items()}
    fields["details"] = {name: element(x) for name, x in fields["details"].items()}
    return Results(**fields)


def under_labels(results: Results, axes: Axes) -> Results:
    """Array results with the labels of their inputs. Deferred figures stay so."""
    if not axes:
        return results
    shape = np.shape(vars(results)["value"])

    def label(figure: Any) -> Any:
        if isinstance(figure, Deferred):
            return Deferred(lambda: label(figure()))
        return labelled(figure, axes) if np.shape(figure) == shape else figure

    fields = {name: label(figure) for name, figure in vars(results).items()}
    fields["details"] = {name: label(figure) for name, figure in fields["details"].items()}
    return Results(**fields)
