"""Names for the kinds of value that pass through the library."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

Numbers: TypeAlias = Any
"""A float, or an array of floats: arrays in give arrays out."""

QuantLibObject: TypeAlias = Any
"""An object of QuantLib's binding, which has no type stubs."""

Quoted: TypeAlias = Any
"""A number, an array, a QuantLib quote or a quote handle."""

Rate: TypeAlias = Any
"""A number, a QuantLib curve or curve handle, or the short rate as a function of time."""

Maturity: TypeAlias = Any
"""Years, a ``QuantLib.Date`` or a ``datetime.date``."""

TimeVarying: TypeAlias = Any
"""A number, or a function of time in years."""

Table: TypeAlias = Any
"""Any mapping of columns: a dict, a pandas or a polars frame."""

Data: TypeAlias = Any
Tenor: TypeAlias = Any
Clock: TypeAlias = Any

EPSILON = float(np.finfo(float).eps)


def plain(values: Numbers) -> Numbers:
    """A Python float in place of a NumPy scalar; arrays pass through."""
    return float(values) if isinstance(values, float) or np.ndim(values) == 0 else values
