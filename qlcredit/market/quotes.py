"""QuantLib quotes and quote handles."""

from typing import Any

import QuantLib as ql

from qlcredit.core import live
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Numbers, QuantLibObject, Quoted
from qlcredit.core.validators import FINITE, Bounds, Check


def is_quote(value: object) -> bool:
    return isinstance(value, ql.Quote | ql.QuoteHandle)


def quoted(bounds: Bounds, otherwise: Check | None = None) -> Check:
    """A check for a quote, a quote handle, or what ``otherwise`` takes (by default, numbers).

    An empty handle passes, since it can be linked before pricing.
    """

    def check(name: str, value: Any) -> Any:
        if not is_quote(value):
            return (otherwise or bounds.numbers)(name, value)
        if _value(value) is not None:
            read_quote(name, value, bounds)
        return value

    return check


def read_quote(name: str, value: Quoted, bounds: Bounds) -> Numbers:
    """The current value of a quote, checked; anything else comes back as it is."""
    if not is_quote(value):
        return value
    number = _value(value)
    if number is None:
        raise InvalidInputError(f"{name} is an empty quote or handle: give it a value or link it")
    return bounds.number(name, number)


def _value(quote: QuantLibObject) -> float | None:
    try:
        return float(quote.value())
    except RuntimeError:
        return None


@live.stamp.register(ql.Quote)
@live.stamp.register(ql.QuoteHandle)
def _(quote: QuantLibObject, depth: int) -> object:
    return _value(quote)


@live.snapshot.register(ql.Quote)
@live.snapshot.register(ql.QuoteHandle)
def _(quote: QuantLibObject, horizon: float) -> Numbers:
    return read_quote("a quote", quote, FINITE)
