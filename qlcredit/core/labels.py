"""Arrays that remember whose numbers they hold, and matching them by those labels."""

import datetime
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.types import Array

_T = TypeVar("_T")
Axes = tuple[Array | None, ...]
"""The labels along each axis, or ``None`` for an axis without any."""
_MOST_NAMED = 5  # labels quoted in one message


class LabelledArray(np.ndarray[Any, Any]):
    """A NumPy array with the labels that its numbers came in with.

    Integers index it by position, as any array. Text, or ``.loc[label]``, indexes the last axis
    by label. Slices and arithmetic give plain arrays.

    >>> import qlcredit as qc
    >>> firms = qc.calibrate_merton({"A": 50, "B": 10}, 0.4, {"B": 60, "A": 40}, 0.03)
    >>> firms.asset_value.labels, round(firms.asset_value["A"], 1)
    (['A', 'B'], 88.8)
    """

    _axes: Axes = ()

    @property
    def labels(self) -> list[Hashable]:
        """The labels of the last axis: the firms."""
        last = self._axes[-1] if self._axes else None
        return list(range(self.shape[-1])) if last is None else _listed(last)

    @property
    def loc(self) -> dict[Hashable, Any]:
        """The entry, or the column, of each label."""
        return self.to_dict()

    def to_dict(self) -> dict[Hashable, Any]:
        """Return the entry, or the column, of each label."""
        entries = np.moveaxis(np.asarray(self), -1, 0)
        return dict(zip(self.labels, entries.tolist() if self.ndim == 1 else entries, strict=True))

    def to_pandas(self) -> Any:
        """Return a pandas Series, or for two axes a DataFrame. It needs pandas."""
        import pandas

        if self.ndim == 1:
            return pandas.Series(np.array(self), self.labels)
        return pandas.DataFrame(np.array(self), self._axes[0], self.labels)

    def copy(self, order: Any = "C") -> Self:
        """Return a writable copy, with the labels."""
        copied = super().copy(order)
        copied._axes = self._axes
        return copied

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.to_dict()[key]
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain

    def __reduce__(self) -> tuple[Any, ...]:
        return labelled, (np.asarray(self), self._axes)

    def __repr__(self) -> str:
        numbers = np.array2string(np.asarray(self), separator=", ")
        return f"LabelledArray({numbers}, labels={named(self.labels)})"


def axes_of(value: object) -> Axes:
    """The labels of a pandas object, a dict or a labelled array; ``()`` for anything else."""
    if isinstance(value, LabelledArray):
        return value._axes
    if isinstance(value, Mapping):
        return (object_array(value),)
    if hasattr(value, "iloc"):
        return tuple(np.asarray(axis) for axis in getattr(value, "axes", ()))
    return ()


def labelled(values: _T, axes: Axes) -> _T:
    """The values under these labels, which describe their last axes. Others come back as is."""
    if not isinstance(values, np.ndarray) or not axes or values.ndim < len(axes):
        return values
    lengths = values.shape[values.ndim - len(axes) :]
    if any(axis is not None and len(axis) != n for axis, n in zip(axes, lengths, strict=True)):
        return values
    view: Any = values.view(LabelledArray)
    view._axes = (None,) * (values.ndim - len(axes)) + axes
    result: _T = view
    return result


def from_mapping(value: object) -> object:
    """A dict as an array under its keys. Anything else comes back as it is."""
    if not isinstance(value, Mapping):
        return value
    return labelled(object_array(value.values()), axes_of(value))


def common_axes(values: Iterable[object]) -> Axes:
    """For each axis, counted from the last as in broadcasting, the first labels that it has."""
    from_last: list[Array | None] = []
    all_axes = [axes for axes in map(axes_of, values) if axes]
    _reject_crossing(all_axes)
    for axes in all_axes:
        for depth, axis in enumerate(reversed(axes)):
            if depth == len(from_last):
                from_last.append(None)
            held = from_last[depth]
            if axis is not None and (held is None or _supersedes(axis, held)):
                from_last[depth] = axis
    return tuple(reversed(from_last))


def _reject_crossing(all_axes: Sequence[Axes]) -> None:
    """A table of one column beside a series of the same rows would broadcast to all pairs."""
    for rows, column in (axes for axes in all_axes if len(axes) == 2):
        if rows is None or column is None or len(column) > 1 or len(rows) == 1:
            continue
        for (labels,) in (axes for axes in all_axes if len(axes) == 1):
            if labels is not None and set(_listed(labels)) == set(_listed(rows)):
                raise InvalidInputError(
                    f"a table with the one column {column[0]!r} would pair every row with every"
                    " firm: pass that column as a series"
                )


def in_order_of(name: str, value: _T, axes: Axes) -> _T:
    """A labelled array, reordered to these labels. Labels that do not match are refused."""
    if not isinstance(value, LabelledArray):
        return value
    ordered, kept = np.asarray(value), list(value._axes)
    for depth in range(1, min(len(axes), len(kept)) + 1):
        wanted, given = axes[-depth], kept[-depth]
        if wanted is None or given is None or wanted is given:
            continue
        order = matching_order(name, given, wanted)
        if order is not None:
            ordered = ordered.take(order, axis=-depth)
            ordered.flags.writeable = False
        kept[-depth] = wanted if len(wanted) == len(given) else given
    result: Any = labelled(ordered, tuple(kept))
    return result  # type: ignore[no-any-return]


def aligned(**values: Any) -> list[Any]:
    """The values, with the labelled ones among them in the order of the first."""
    axes = common_axes(value for value in values.values() if isinstance(value, LabelledArray))
    return [in_order_of(name, value, axes) for name, value in values.items()]


def matching_order(name: str, given: Array, wanted: Array) -> Array | None:
    """Where in ``given`` each wanted label is, or ``None`` if the order stands as it is."""
    if len(given) == len(wanted) and given.dtype == wanted.dtype and (given == wanted).all():
        return None
    places = positions(given, wanted)
    if len(given) == len(wanted) and np.array_equal(np.sort(places), np.arange(len(given))):
        return places
    if is_row_numbers(given) or is_row_numbers(wanted):
        return None
    missing, extra = wanted[places < 0], given[positions(wanted, given) < 0]
    faults = [f"it lacks {named(_listed(missing))}"] if len(missing) else []
    faults += [f"it alone has {named(_listed(extra))}"] if len(extra) else []
    raise InvalidInputError(
        f"{name} must have the same labels as the other arguments, but"
        f" {' and '.join(faults) or 'a label comes twice'}. To match by position, pass plain arrays"
    )


def positions(given: Sequence[Any] | Array, wanted: Sequence[Any] | Array) -> Array:
    """Where in ``given`` each wanted label is: exactly, or else by its meaning. -1 if nowhere."""
    exact: dict[Hashable, int] = {}
    by_meaning: dict[Hashable, int] = {}
    for place, label in enumerate(_listed(given)):
        exact[label] = -1 if label in exact else place
        key = meaning(label)
        by_meaning[key] = -1 if key in by_meaning else place
    found = [
        exact[label] if label in exact else by_meaning.get(meaning(label), -1)
        for label in _listed(wanted)
    ]
    return np.array(found, dtype=int)


def meaning(label: object) -> Hashable:
    """What a label says, apart from its case, stray spaces, type and time zone."""
    if isinstance(label, tuple):
        return tuple(map(meaning, label))
    if isinstance(label, datetime.datetime):
        return label.replace(tzinfo=None).isoformat().removesuffix("T00:00:00")
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    text = unicodedata.normalize("NFKC", str(label))  # an accent has two encodings
    return " ".join(text.split()).casefold()


def is_row_numbers(labels: Array) -> bool:
    """Whether these are the 0, 1, 2, ... that pandas gives to rows without labels."""
    return labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))


def named(labels: Sequence[object]) -> str:
    """The first few labels, for a message."""
    shown = [repr(label) for label in labels[:_MOST_NAMED]]
    rest = [f"and {len(labels) - _MOST_NAMED:,} more"] if len(labels) > _MOST_NAMED else []
    return f"[{', '.join(shown + rest)}]"


def object_array(items: Iterable[object]) -> Array:
    """A flat array of any objects, tuples included."""
    return np.fromiter(items, dtype=object)


def _listed(labels: Sequence[Any] | Array) -> list[Any]:
    if not isinstance(labels, np.ndarray):
        return list(labels)
    listed: list[Any] = (labels.astype("M8[us]") if labels.dtype.kind == "M" else labels).tolist()
    return listed


def _supersedes(axis: Array, held: Array) -> bool:
    """Real labels take the place of row numbers, unless they are those numbers shuffled."""
    if not is_row_numbers(held) or is_row_numbers(axis):
        return False
    return axis.dtype.kind != "i" or not np.array_equal(np.sort(axis), held)
