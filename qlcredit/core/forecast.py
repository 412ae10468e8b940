"""A firm's value through time, over simulated paths."""

import attrs

from qlcredit.core.types import Array


@attrs.frozen(eq=False)
class Forecast:
    """The firm's value at ``times``, over simulated paths. A ruined firm counts as zero.

    Attributes:
        times: Years from today.
        mean: In money.
        standard_error: Of the mean. The time step adds a bias of order one.
        standard_deviation: In money.
        skewness, kurtosis: 0 and 3 where the value is certain.
        quantiles: By level, from the first paths, up to ten million values in all.
        paths: A few sample paths, one a row.
        ruin_probability: That the value has reached zero.
    """

    times: Array
    mean: Array
    standard_error: Array
    standard_deviation: Array
    skewness: Array
    kurtosis: Array
    quantiles: dict[float, Array]
    paths: Array
    ruin_probability: Array
