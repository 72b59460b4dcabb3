"""Time series from CSV files, as spreadsheets and loggers save them."""

import csv
import math
import re
from pathlib import Path

from biotcg.errors import InputError, suggestion
from biotcg.model.signals import TimeSeries
from biotcg.text import read_text

MOST_BYTES = 64 * 2**20

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d[\d\s.,'eEdD+-]*")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# What spreadsheets write for errors, such as #DIV/0! and #N/A, is no comment.
_COMMENT = re.compile(r"%|```|#(?![A-Z/0]+[!?]|N/A|##)")
_TIME_NAME = re.compile(r"(t|time)\s*([(\[_/].*)?", re.IGNORECASE)

Row = tuple[int, list[str]]


def read_time_series(path: str | Path, column: str | int | None = None) -> TimeSeries:
    """A `TimeSeries` from a CSV file with times in seconds; the values keep the file's unit and sign.

    The times are in the column named "t" or "time", or else in the first. `column` picks the values by
    name or by number, counted from 1; it is needed if there are more than two columns.
    """
    text = read_text(Path(path), MOST_BYTES)
    try:
        return parse_series(text, column)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_series(text: str, column: str | int | None) -> TimeSeries:
    header, rows, delimiter = _table(text)
    width = max(len(header), len(rows[0][1]))
    for line, cells in rows:
        if len(cells) > width:
            raise InputError(
                f"line {line} has {len(cells)} columns where {width} were expected. With decimal commas, "
                "separate the columns by semicolons."
            )
    columns = _columns(header, width, column)
    cells_used = [(line, (cells + [""] * width)[index]) for line, cells in rows for index in columns]
    _check_decimal_marks(cells_used, delimiter)
    numbers = [_number(line, cell) for line, cell in cells_used]
    times = numbers[::2]
    for (line, _), earlier, later in zip(rows[1:], times, times[1:], strict=False):
        if later <= earlier:
            raise InputError(f"line {line}: the times must increase, but {later:g} follows {earlier:g}.")
    return TimeSeries(times, numbers[1::2])


def _table(text: str) -> tuple[list[str], list[Row], str]:
    """The header (or nothing), the rows of data with their line numbers, and the delimiter."""
    text = text.replace("\u2212", "-").replace("\u00a0", " ").replace("\0", "")
    lines = [(number, line.strip(" ")) for number, line in enumerate(text.split("\n"), start=1)]
    lines = [(number, line) for number, line in lines if line.strip(' \t,;|"') and not _COMMENT.match(line)]
    last = lines[-1][1] if lines else ""
    delimiter = next(
        (mark for mark in ";\t|" if mark in last), "," if re.search(r",(?!\d+ +\S)", last) else " "
    )
    try:
        rows = [
            (number, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
            for number, line in lines
        ]
    except csv.Error as error:
        raise InputError(f"this is no CSV table ({error}).") from None
    rows = [(number, [cell.strip() for cell in cells]) for number, cells in rows]
    # Spreadsheets pad rows with empty cells, on the right and sometimes on the left.
    first = _first_data_row([cells for _, cells in rows])
    if first is None:
        raise InputError("it has no row of numbers. Give two columns: the time and the value.")
    indent = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows[first:])
    rows = [(number, _trimmed(cells[indent:])) for number, cells in rows]
    headers = [cells for _, cells in rows[:first] if len(cells) > 1]
    named = [cells for cells in headers if any(map(_TIME_NAME.fullmatch, cells))]
    return (named or headers or [[]])[-1], rows[first:], delimiter


def _first_data_row(rows: list[list[str]]) -> int | None:
    """Where the data start. A row with a bad cell counts too, so that it is refused and not skipped."""
    after_header = False
    for index, cells in enumerate(rows):
        numeric = [bool(_STARTS_AS_NUMBER.fullmatch(cell)) for cell in cells if cell]
        if any(numeric) and (numeric[0] or sum(numeric) > 1 or after_header):
            return index
        after_header = len(numeric) > 1 and not any(numeric)
    return None


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _columns(header: list[str], width: int, column: str | int | None) -> tuple[int, int]:
    """The indices of the times and of the values."""
    time = next((i for i, name in enumerate(header) if _TIME_NAME.fullmatch(name)), 0)
    if width < 2:
        raise InputError(
            "it has one column only. Give the time and the value, separated by a comma or semicolon."
        )
    if column is None:
        if width > 2:
            raise InputError(
                f"it has {width} columns ({', '.join(header) or 'without names'}); choose one with `column`. "
                "If the commas are decimal commas, separate the columns by semicolons."
            )
        return time, 1 - time
    if isinstance(column, int):
        if not 1 <= column <= width:
            raise InputError(f"it has no column {column}, only {width} columns.")
        return time, column - 1
    matches = [i for i, name in enumerate(header) if name == column]
    matches = matches or [i for i, name in enumerate(header) if name.casefold() == column.strip().casefold()]
    if len(matches) != 1:
        raise InputError(f'it has no single column "{column}". {suggestion(column, header)}')
    return time, matches[0]


def _check_decimal_marks(cells: list[tuple[int, str]], delimiter: str) -> None:
    """Refuse numbers such as 1,500 where the mark may as well group thousands."""
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ".,"}
    # Semicolons go with decimal commas, and all other delimiters with decimal points.
    unusual = marked["." if delimiter == ";" else ","]
    if unusual and (all(marked.values()) or all(_GROUPED.fullmatch(cell) for _, cell in unusual)):
        line, cell = unusual[0]
        raise InputError(
            f'line {line}: "{cell}" is ambiguous. Use one decimal mark throughout, '
            "and no thousands separators."
        )


def _number(line: int, cell: str) -> float:
    value = float(cell.replace(",", ".").lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else math.nan
    if not math.isfinite(value):
        found = f'"{cell[:40]}" is not a finite number' if cell else "a value is missing"
        raise InputError(f"line {line}: {found}. Give plain numbers, without units or thousands separators.")
    return value
