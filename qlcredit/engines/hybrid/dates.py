"""What a date does to the values: exercise on the day, the payment, and exercise just before."""

from functools import cache

import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.hybrid.contract import Contract

# Samples across a cell, on each axis. What is left of a kink's uneven error falls as their square.
_SAMPLES_ON_A_LINE = 16
_SAMPLES_ON_A_PLANE = 5


def value_before(contract: Contract, date: int, after: Array, stock: Array) -> Array:
    """The value just before a date, given that just after it."""
    value = after
    for right, cash in contract.offers_on[date]:
        value = right.better(value, right.proceeds(cash, stock))
    value = value + contract.payments[date]
    for right, cash in contract.offers_before[date]:
        value = right.better(value, right.proceeds(cash, stock))
    return np.asarray(value)


@cache
def _hats(samples: int) -> Array:
    """The weights of a cell's two nodes, at evenly spread points within it."""
    share = (np.arange(samples) + 0.5) / samples
    return np.array([1 - share, share])


class _Axis:
    """Linear interpolation to the samples along the last axis, and averaging back to the nodes."""

    def __init__(self, nodes: Array, samples: int) -> None:
        self._hats = _hats(samples)
        widths = nodes[1:] - nodes[:-1]
        around = np.convolve(widths, [0.5, 0.5]) * samples
        self._shares = widths / around[:-1], widths / around[1:]
        self._cells = np.arange(len(widths))[:, None] + np.arange(2)

    def spread(self, values: Array) -> Array:
        return np.asarray(values[..., self._cells] @ self._hats).reshape(*values.shape[:-1], -1)

    def gather(self, sampled: Array) -> Array:
        lines = sampled.shape[:-1]
        sums = sampled.reshape(*lines, len(self._cells), -1) @ self._hats.T
        averages = np.zeros((*lines, len(self._cells) + 1))
        averages[..., :-1] = sums[..., 0] * self._shares[0]
        averages[..., 1:] += sums[..., 1] * self._shares[1]
        return averages


class DateCrossing:
    """Takes a grid's values back across dates.

    Exercise leaves kinks, and a trigger a jump, between the nodes. What the nodes miss of those is
    found by exercising at samples within the cells, and is added to the nodes around. The error
    then hardly depends on where in its cell a kink falls, and can be extrapolated away.
    """

    def __init__(self, contract: Contract, factor: Array, stock: Array) -> None:
        self._contract, self._stock = contract, stock
        is_plane = len(factor) > 1 and len(stock) > 1
        samples = _SAMPLES_ON_A_PLANE if is_plane else _SAMPLES_ON_A_LINE
        self._by_rate = _Axis(factor, samples) if len(factor) > 1 else None
        self._by_stock = _Axis(np.log(stock), samples) if len(stock) > 1 else None
        self._sampled_stock = self._by_stock.spread(stock) if self._by_stock else stock

    def cross(self, date: int, after: Array) -> Array:
        contract = self._contract
        before = value_before(contract, date, after, self._stock)
        if (before == after + contract.payments[date]).all():
            return before
        sampled_after, sampled_before = self._spread(np.array([after, before]))
        missed = value_before(contract, date, sampled_after, self._sampled_stock) - sampled_before
        if self._by_stock:
            missed = self._by_stock.gather(missed)
        if self._by_rate:
            missed = self._by_rate.gather(missed.T).T
        return np.asarray(before + missed)

    def _spread(self, values: Array) -> Array:
        if self._by_rate:
            values = self._by_rate.spread(values.swapaxes(1, 2)).swapaxes(1, 2)
        return self._by_stock.spread(values) if self._by_stock else values
