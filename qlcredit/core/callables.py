"""Calling a user's function on arrays, and checking what comes back."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from qlcredit.core.errors import InvalidInputError, QlcreditError
from qlcredit.core.types import Array, Numbers
from qlcredit.core.validators import Bounds, Check, reject


@attrs.frozen
class CheckedFunction:
    """A function of one number, made to take arrays and to return numbers within bounds."""

    name: str
    function: Callable[[Any], Any]
    bounds: Bounds

    def __call__(self, points: Numbers) -> Array:
        x = np.asarray(points, dtype=float)
        values = self.on_array(x)
        return self.one_by_one(x) if values is None else values

    def on_array(self, x: Array) -> Array | None:
        """The values from a single call, or ``None`` if the function takes scalars only."""
        argument = x.view()
        argument.flags.writeable = False
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(argument))
        except Exception:  # whatever failed will fail again, with its argument, in one_by_one
            return None
        if values.dtype.kind not in "fiu" or values.shape != x.shape:
            return None
        return self._within_bounds(x, values.astype(float, copy=False))

    def one_by_one(self, x: Array) -> Array:
        values = np.empty(x.size)
        with np.errstate(all="ignore"):
            for i, point in enumerate(x.ravel().tolist()):
                try:
                    value = self.function(point)
                except QlcreditError:
                    raise
                except Exception as error:
                    raise InvalidInputError(f"{self.name}({point:g}) raised {error!r}") from error
                if type(value) is not float:
                    quiet = attrs.evolve(self.bounds, usual=np.inf)
                    value = quiet.number(f"{self.name}({point:g})", value)
                values[i] = value
        return self._within_bounds(x, values.reshape(x.shape))

    def _within_bounds(self, x: Array, values: Array) -> Array:
        contains = self.bounds.contains
        if values.size and not (contains(values.min()) and contains(values.max())):
            first = np.argmin(contains(values))
            reject(f"{self.name}({x.flat[first]:g})", values.flat[first], self.bounds.allowed)
        return values


def number_or_function(bounds: Bounds, probe: float | None = 0.0) -> Check:
    """A check for a number, or for a function, which is tried at once at ``probe``."""

    def check(name: str, value: Any) -> Any:
        if not callable(value):
            return bounds.number(name, value)
        if probe is not None:
            bounds.number(
                f"{name}({probe:g})", CheckedFunction(name, value, bounds)(np.array([probe]))[0]
            )
        return value

    return check
