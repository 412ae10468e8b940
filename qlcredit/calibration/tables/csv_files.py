"""CSV files as spreadsheets save them."""

import codecs
import csv
import io
import os
from collections import Counter
from pathlib import Path

import numpy as np

from qlcredit.calibration.tables.cells import (
    has_decimal_comma,
    is_blank,
    may_have_decimal_comma,
    numbers_in,
)
from qlcredit.calibration.tables.frames import FIRM_NAMES, plain_name
from qlcredit.core.errors import InvalidInputError
from qlcredit.core.tables import ResultTable
from qlcredit.core.validators import reject

_DELIMITERS = "\t;|,"  # a comma comes last, since it also stands within numbers
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_Line = tuple[int, list[str]]


def read_table(path: str | os.PathLike[str], encoding: str | None = None) -> ResultTable:
    """Read a CSV file into a table that the fits take. It needs no pandas.

    Commas, semicolons, tabs and bars may separate the cells. A title above the header, notes
    below the table, and empty rows and columns are passed over. Numbers may have grouped
    thousands or decimal commas. Dates stay text, which the fits read.

    Args:
        path: The file.
        encoding: Its encoding. UTF-8 and UTF-16 are recognised without it.

    Returns:
        The columns by their headers, with NaN for a blank number.

    Raises:
        InvalidInputError: Naming the line or the cell that cannot be read, or is ambiguous.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "accounts.csv")
    >>> _ = path.write_text("date;debt\\n2024-03-31;60\\n2024-06-30;62")
    >>> list(read_table(path))
    ['date', 'debt']
    >>> folder.cleanup()
    """
    if not isinstance(path, str | os.PathLike):
        reject("path", path, "the path of a file")
    text = _decoded(Path(path), encoding)
    try:
        candidates = {mark: _lines(text, mark) for mark in _DELIMITERS}
    except csv.Error as error:
        raise InvalidInputError(f"{path} is not a CSV file: {error}") from None
    delimiter = max(candidates, key=lambda mark: _usual_width(candidates[mark])[::-1])
    header, rows = _header_and_rows(str(path), candidates[delimiter])
    cells = [cell for row in rows for cell in row]
    decimal_comma = has_decimal_comma(cells)
    if delimiter == ";" and not decimal_comma and not any("." in cell for cell in cells):
        for cell in filter(may_have_decimal_comma, cells):
            raise InvalidInputError(
                f"{path} does not show whether the comma in {cell!r} groups thousands or marks"
                " decimals: save it without grouping, or with decimal points"
            )
    columns = {}
    for place, (name, *column) in enumerate(zip(header, *rows, strict=True)):
        if name in columns:
            raise InvalidInputError(f"{path} has two columns named {name!r}")
        if name or not all(map(is_blank, column)):
            columns[name or f"column {place + 1}"] = _typed(name, column, decimal_comma)
    return ResultTable(columns)


def _decoded(path: Path, encoding: str | None) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InvalidInputError(f"{path} cannot be read: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InvalidInputError(f"{path} is a workbook or an archive: save the table as CSV")
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff").rstrip("\x1a\0")
    except (UnicodeError, LookupError) as error:
        raise InvalidInputError(
            f"{path} is not in {encoding or 'UTF-8'} ({error}): save it as UTF-8, or give its"
            " encoding, such as 'cp1252'"
        ) from None


def _lines(text: str, delimiter: str) -> list[_Line]:
    """The lines that hold anything and are no comment, with their numbers."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return [(n, row) for n, row in lines if any(row) and not row[0].startswith(("# ", "sep="))]


def _usual_width(lines: list[_Line]) -> tuple[int, int]:
    """Whether the lines split into columns at all, and how many have the commonest width."""
    widths = Counter(len(row) for _, row in lines if len(row) > 1)
    return (1, widths.most_common(1)[0][1]) if widths else (0, 0)


def _header_and_rows(path: str, lines: list[_Line]) -> tuple[list[str], list[list[str]]]:
    """The header is the last line of words before the first line that holds a figure."""

    def filled(line: _Line) -> int:
        return sum(map(bool, line[1]))

    def holds_figure(line: _Line) -> bool:
        return any(cell.lstrip("(-+$")[:1].isdigit() for cell in line[1])

    fullest = max(map(filled, lines), default=0)
    wide = [place for place, line in enumerate(lines) if filled(line) > max(fullest / 2, 1)]
    first_row = next((place for place in wide[1:] if holds_figure(lines[place])), None)
    if first_row is None or all(cell[:1].isdigit() for cell in lines[wide[0]][1] if cell):
        raise InvalidInputError(f"{path} has no header with rows of figures below it")
    header = lines[max(place for place in wide if place < first_row)][1]
    body = lines[max(place for place in wide if place < first_row) + 1 :]
    while filled(body[-1]) == 1 and not holds_figure(body[-1]):
        body.pop()
    for number, row in body:
        if any(row[len(header) :]):
            raise InvalidInputError(
                f"line {number} of {path} has {len(row)} cells under {len(header)} headers:"
                " quote any number that holds the separator"
            )
    padding = [""] * len(header)
    return header, [(row + padding)[: len(header)] for _, row in body if row != header]


def _typed(name: str, column: list[str], decimal_comma: bool) -> list[float] | list[str]:
    if plain_name(name) in FIRM_NAMES:
        return column
    try:
        numbers: list[float] = numbers_in(name, np.array(column), decimal_comma).tolist()
    except InvalidInputError:
        return column
    return numbers
