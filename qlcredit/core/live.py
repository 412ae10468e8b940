"""Following market objects that change, and replacing them with plain numbers.

``core`` knows nothing of QuantLib. ``market`` registers its types with the two functions here,
so that a quote or a curve is followed in any object's attributes, a user's included.
"""

import copy
from collections.abc import Callable
from functools import singledispatch
from types import FunctionType, MethodType
from typing import Any

import attrs
import numpy as np

CLOCKS: list[Callable[[], object]] = []
"""Global state that a price depends on: the evaluation date."""

_DEEPEST = 6
_UNWATCHED = ("_engine", "_memo", "_schedule")


def state(*objects: object) -> object:
    """A value that compares equal for as long as nothing in these objects changes."""
    return [clock() for clock in CLOCKS], [stamp(item, 0) for item in objects]


@singledispatch
def stamp(value: object, depth: int) -> object:
    """The state of one object."""
    if depth < _DEEPEST and getattr(value, "_watched", attrs.has(type(value))):
        return [stamp(item, depth + 1) for item in attributes_of(value, private=True).values()]
    return _Same(value)


@stamp.register(float)
@stamp.register(int)
@stamp.register(str)
@stamp.register(type(None))
def _(value: object, depth: int) -> object:
    return value


@stamp.register(list)
@stamp.register(tuple)
def _(value: Any, depth: int) -> object:
    return [stamp(item, depth + 1) for item in value] if depth < _DEEPEST else _Same(value)


@stamp.register(dict)
def _(value: dict[Any, Any], depth: int) -> object:
    return stamp(list(value.items()), depth)


@stamp.register(FunctionType)
def _(function: FunctionType, depth: int) -> object:
    """A function changes with what it closes over, and with the globals that it names."""
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    cells = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
    return _Same(function), stamp([*named, *cells, function.__defaults__], depth + 1)


@stamp.register(MethodType)
def _(method: MethodType, depth: int) -> object:
    return _Same(method.__func__), stamp(method.__self__, depth + 1)


@stamp.register(np.ndarray)
def _(value: Any, depth: int) -> object:
    return value.tobytes() if value.flags.writeable else _Same(value)


@singledispatch
def snapshot(value: Any, horizon: float) -> Any:
    """The same value with every market object in it read into plain, picklable numbers.

    Curves are read to ``horizon`` years at least. A value without any comes back as it is.
    """
    return snapshot_attributes(value, horizon)


@snapshot.register(dict)
def _(value: dict[Any, Any], horizon: float) -> Any:
    after = {key: snapshot(item, horizon) for key, item in value.items()}
    return value if all(after[key] is item for key, item in value.items()) else after


def snapshot_attributes(value: Any, horizon: float) -> Any:
    if not getattr(value, "_watched", attrs.has(type(value))):
        return value
    before = attributes_of(value, private=True)
    after = {name: snapshot(item, horizon) for name, item in before.items()}
    if all(after[name] is item for name, item in before.items()):
        return value
    frozen = copy.copy(value)
    for name, item in after.items():
        object.__setattr__(frozen, name, item)
    if attrs.has(type(frozen)):
        attrs.validate(frozen)  # a quote may have moved out of range since construction
    return frozen


def attributes_of(value: Any, private: bool = False) -> dict[str, Any]:
    """The fields of an attrs class, or the attributes of an ordinary one."""
    names = [f.name for f in attrs.fields(type(value))] if attrs.has(type(value)) else vars(value)
    shown = (name for name in names if name not in _UNWATCHED and (private or name[0] != "_"))
    return {name: getattr(value, name) for name in shown}


def _is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is not None
    except ValueError:
        return False


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    __slots__ = ("value",)

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class Memo:
    """Work kept for as long as the object that it came from stays as it is. It copies as empty."""

    _MOST = 16

    def __init__(self) -> None:
        self._kept: tuple[object, dict[Any, Any]] = (None, {})

    def get(self, source: object, key: Any, make: Callable[[Any], Any]) -> Any:
        seen, kept = self._kept
        if seen != state(source) or len(kept) > self._MOST:
            kept = {}
        if key not in kept:
            kept[key] = make(key)
            self._kept = (state(source), kept)
        return kept[key]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()


def replaced(value: Any, **changes: Any) -> Any:
    """A copy with some attributes changed: ``attrs.evolve``, for ordinary classes too."""
    if attrs.has(type(value)):
        return attrs.evolve(value, **changes)
    changed = copy.copy(value)
    for name, item in changes.items():
        object.__setattr__(changed, name, item)
    return changed
