"""Values over two variables."""

import attrs

from qlcredit.core.types import Array


@attrs.frozen(eq=False)
class Surface:
    """An instrument's value over two variables, as ``value_surface`` gives it.

    Attributes:
        x: The first variable's points.
        y: The second variable's points.
        values: ``values[i, j]`` is the value at ``x[i]`` and ``y[j]``, in money.
        x_label: What ``x`` is, for a plot.
        y_label: What ``y`` is.
        error_estimate: In the shape of ``values``.
    """

    x: Array
    y: Array
    values: Array
    x_label: str
    y_label: str
    error_estimate: Array
