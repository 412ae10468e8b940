"""Numbers as tables hold them: blank, or as text such as "30,208.07"."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.labels import axes_of, from_mapping, labelled
from qlcredit.core.types import Array
from qlcredit.core.validators import reject

_BLANKS = frozenset(
    ("", ".", "-", "--", "na", "n/a", "#n/a", "n.a.", "nd", "nan", "nat", "<na>", "null", "none")
)
_DECORATION = re.compile(r"[\s'\u2019$\u20ac\u00a3\u00a5]")  # grouping marks and currency signs
_GROUPED_BY_COMMAS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?")
_GROUPED_BY_DOTS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.I)


def is_blank(cell: object) -> bool:
    """Whether a cell is empty, in any library's or vendor's way."""
    if isinstance(cell, int):
        return False
    if isinstance(cell, float):
        return cell != cell
    text = str(cell).strip().lower()
    return text in _BLANKS or text.startswith("#n/a")


def numbers_in(name: str, cells: Array, decimal_comma: bool | None = None) -> Array:
    """A column as floats, with NaN for blanks.

    A comma groups thousands, unless some cell of the column can only have a decimal comma.
    """
    if cells.dtype.kind in "fiu":
        return cells.astype(float, copy=False)
    listed = cells.ravel().tolist()
    if decimal_comma is None:
        decimal_comma = has_decimal_comma(listed)
    numbers = np.empty(len(listed))
    for index, cell in enumerate(listed):
        try:
            numbers[index] = np.nan if is_blank(cell) else _number(cell, decimal_comma)
        except (TypeError, ValueError):
            reject(name, cell, "numeric", f" at index {index}")
    if cells.dtype.kind in "Mmbc" and listed:
        reject(name, cells.flat[0], "numeric", " at index 0")
    return numbers.reshape(cells.shape)


def has_decimal_comma(cells: Iterable[object]) -> bool:
    """Whether any cell is a number that only a decimal comma, or grouping dots, explain."""
    for text in (_bare(cell) for cell in cells if isinstance(cell, str)):
        if _GROUPED_BY_DOTS.fullmatch(text) and ("," in text or text.count(".") > 1):
            return True
        if _DECIMAL_COMMA.fullmatch(text) and not _GROUPED_BY_COMMAS.fullmatch(text):
            return True
    return False


def may_have_decimal_comma(cell: str) -> bool:
    """Whether this reads as a number both ways, as "1,234" does."""
    return bool(_DECIMAL_COMMA.fullmatch(_bare(cell)))


def without_text(value: Any) -> Any:
    """A column with its numbers read from text, under its labels. Anything else stays as it is."""
    value = from_mapping(value)
    if not hasattr(value, "dtype") and not isinstance(value, list):
        return value
    try:
        cells = np.asarray(value)
        if cells.dtype.kind not in "OUS" or not cells.ndim:
            return value
        numbers = numbers_in("", cells)
    except (InvalidInputError, ValueError):
        return value  # the argument's own check names the cell
    return value if np.isnan(numbers).any() else labelled(numbers, axes_of(value))


def _bare(text: str) -> str:
    """Without decoration or a percent sign, and with an accountant's brackets as a minus."""
    text = _DECORATION.sub("", text).replace("\u2212", "-").removesuffix("%")
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _number(cell: Any, decimal_comma: bool) -> float:
    if isinstance(cell, bool):
        raise TypeError("not a number")
    if not isinstance(cell, str):
        return float(cell)
    text = _bare(cell)
    if decimal_comma:
        if "." in text and not _GROUPED_BY_DOTS.fullmatch(text):
            raise ValueError("a decimal point among decimal commas")
        text = text.replace(".", "").replace(",", ".")
    elif _GROUPED_BY_COMMAS.fullmatch(text):
        text = text.replace(",", "")
    return float(text + "e-2" if cell.strip().endswith("%") else text)
