"""Values over two variables."""

import attrs

from qlcredit.core.types import Array


@attrs.frozen(eq=False)
class Surface:
    """``values[i, j]`` is the instrument's value at ``x[i]`` and ``y[j]``.

    ``error_estimate`` has the shape of ``values``.
    """

    x: Array
    y: Array
    values: Array
    x_label: str
    y_label: str
    error_estimate: Array
