"""Real-world forecasts of a firm's value."""

import numpy as np
from scipy.special import comb

from qlcredit.core.forecast import Forecast
from qlcredit.core.types import Array
from qlcredit.engines.simulation.estimator import Simulation, antithetic_normals
from qlcredit.engines.simulation.walk import Route, Walk

_KEPT_VALUES = 10_000_000


def forecast(
    route: Route, simulation: Simulation, times: Array, levels: Array, samples: int
) -> Forecast:
    unit, rows = route.firm.asset_value, np.searchsorted(route.times, times)

    def work(random: np.random.Generator, pairs: int) -> Array:
        walk, values = Walk(route, 2 * pairs), np.ones((len(times), 2 * pairs))
        for index in range(1, len(route.times)):
            walk.advance(antithetic_normals(random, pairs), random)
            values[rows == index] = walk.value / unit
        return values

    count, kept = 0, []
    centre, sums = np.empty(0), np.zeros((7, len(times)))
    for values in simulation.blocks(work, route.bytes_per_path + 32 * len(times)):
        centre = centre if count else values.mean(axis=1)
        gaps, pairs = values - centre[:, None], values.shape[1] // 2
        squares, paired = gaps * gaps, (gaps[:, :pairs] + gaps[:, pairs:]) / 2
        parts = (gaps, squares, squares * gaps, squares * squares, 2 * paired**2, values == 0)
        sums[1:] += [part.sum(axis=1) for part in parts]
        if count * len(times) < _KEPT_VALUES:
            kept.append(values)
        count += values.shape[1]
    raw, shift = sums / count, sums[1] / count
    raw[0] = 1
    second, third, fourth = (
        sum(comb(n, k) * raw[k] * (-shift) ** (n - k) for k in range(n + 1)) for n in (2, 3, 4)
    )
    varies = second > 1e-26
    variance, pool = np.where(varies, second, 1.0), np.concatenate(kept, axis=1)
    bands = unit * np.quantile(pool, levels, axis=1)
    return Forecast(
        times=times,
        mean=unit * (centre + shift),
        standard_error=unit * np.sqrt(np.maximum(raw[5] - shift**2, 0) / (count / 2 - 1)),
        standard_deviation=unit * np.sqrt(variance * varies),
        skewness=np.where(varies, third / variance**1.5, 0.0),
        kurtosis=np.where(varies, fourth / variance**2, 3.0),
        quantiles=dict(zip(levels.tolist(), bands, strict=True)),
        paths=unit * pool[:, :samples].T,
        ruin_probability=raw[6],
    )
