"""Time series from CSV files, as spreadsheets and loggers save them."""

import csv
import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from biotcg.cases import times as clock
from biotcg.errors import InputError, require_choice, suggestion
from biotcg.formulas.signals import TimeSeries
from biotcg.text import read_text

MOST_BYTES = 64 * 2**20

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d[\d\s.,'eEdD+-]*")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# What spreadsheets write for errors, such as #DIV/0! and #N/A, is no comment.
_COMMENT = re.compile(r"%|```|#(?![A-Z/0]+[!?]|N/A|##)")
_TIME_NAME = re.compile(r"(t|time)\s*([(\[_/].*)?", re.IGNORECASE)
# Among columns that spaces separate, the space inside a date or its heading separates nothing.
_SPACE_IN_DATE = re.compile(
    r"(?<=\d{4}[-/]\d\d[-/]\d\d) +(?=\d\d?:\d)|(?<=\bdate) +(?=time\b)", re.IGNORECASE
)

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class _Table:
    header: list[str]
    """The columns' names, if they have any."""
    headings: list[list[str]]
    """The rows that may give units: the header and those under it, or else a comment in their place."""
    rows: list[Row]
    delimiter: str

    @property
    def width(self) -> int:
        return max(len(self.header), len(self.rows[0][1]))

    def column(self, index: int) -> list[clock.Cell]:
        return [(line, cells[index] if index < len(cells) else "") for line, cells in self.rows]

    def label(self, index: int) -> str:
        """All that stands above a column."""
        words = []
        for cells in self.headings:
            if self.delimiter == " ":
                cells = re.split(r" (?![(\[/])(?<!/ )", " ".join(cells))
            words += cells[index : index + 1]
        return " ".join(words).strip()


def read_time_series(
    path: str | Path, column: str | int | None = None, time_unit: str | None = None
) -> TimeSeries:
    """A `TimeSeries` from a CSV file; the values keep the file's unit and sign.

    The times are in the column named "t" or "time", or else in that with dates, or in the first. `column`
    picks the values by name or by number, counted from 1; it is needed if there are more than two columns.
    `time_unit` is that of the file's times, which become seconds: "ms", "s", "min", "h", "d" or "yr".
    Without it they stand as they are. ISO dates count as seconds since the first row.
    """
    if time_unit is not None:
        require_choice("time_unit", time_unit, clock.SECONDS)
    text = read_text(Path(path), MOST_BYTES)
    try:
        return parse_series(text, column, time_unit, str(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_series(
    text: str, column: str | int | None, time_unit: str | None = None, name: str = "a time series"
) -> TimeSeries:
    table = _table(text)
    for line, cells in table.rows:
        if len(cells) > table.width:
            raise InputError(
                f"line {line} has {len(cells)} columns where {table.width} were expected. "
                "With decimal commas, separate the columns by semicolons."
            )
    time = _time_column(table)
    stamps, values = table.column(time), table.column(_value_column(table, time, column))
    if clock.is_date(stamps[0][1]):
        times = clock.seconds_since_first(stamps)
        _check_decimal_marks(values, table.delimiter)
    else:
        _check_decimal_marks(sorted(stamps + values), table.delimiter)
        times = [_number(*cell) for cell in stamps]
        if time_unit:
            times = [clock.in_seconds(each, time_unit) for each in times]
        _warn_of_unit(name, table.label(time), time_unit)
    _check_order(stamps, times)
    return TimeSeries(times, [_number(*cell) for cell in values])


def _warn_of_unit(name: str, label: str, time_unit: str | None) -> None:
    named = clock.unit_named(label)
    if named in (None, time_unit or "s") or time_unit == "s" or MPI.COMM_WORLD.rank:
        return
    if time_unit:
        advice = f'but time_unit = "{time_unit}" is what counts. Check it.'
    else:
        remedy = (
            f'give time_unit = "{named}"' if named in clock.SECONDS else "convert them, or give time_unit"
        )
        advice = (
            f"and are used as they stand. If the case counts in seconds, {remedy}; "
            'if it counts as the file does, time_unit = "s" ends this warning.'
        )
    warnings.warn(f'{name}: the times are headed "{label}", {advice}', stacklevel=4)


def _check_order(stamps: list[clock.Cell], times: list[float]) -> None:
    for index, (line, text) in enumerate(stamps[1:], start=1):
        if times[index] < times[index - 1]:
            raise InputError(
                f"line {line}: the times must increase, but {text} follows {stamps[index - 1][1]}."
            )
        if index > 1 and times[index] == times[index - 2]:
            raise InputError(f"line {line}: the time {text} comes a third time. A jump takes two rows.")


def _table(text: str) -> _Table:
    text = text.replace("\u2212", "-").replace("\u00a0", " ").replace("\0", "")
    lines = [(number, line.strip(" ")) for number, line in enumerate(text.split("\n"), start=1)]
    comments = [(number, line.lstrip("#% ")) for number, line in lines if _COMMENT.match(line)]
    lines = [(number, line) for number, line in lines if line.strip(' \t,;|"') and not _COMMENT.match(line)]
    last = lines[-1][1] if lines else ""
    delimiter = next(
        (mark for mark in ";\t|" if mark in last), "," if re.search(r",(?!\d+ +\S)", last) else " "
    )
    if delimiter == " " and _SPACE_IN_DATE.search(last):
        lines = [(number, _SPACE_IN_DATE.sub("T", line)) for number, line in lines]
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    first = _first_data_row([cells for _, cells in rows])
    if first is None:
        raise InputError("it has no row of numbers. Give two columns: the time and the value.")
    # Spreadsheets pad rows with empty cells, on the right and sometimes on the left.
    indent = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows[first:])
    rows = [(number, _trimmed(cells[indent:])) for number, cells in rows]
    above = [cells for _, cells in rows[:first]]
    headers = [i for i, cells in enumerate(above) if len(cells) > 1]
    named = [i for i in headers if any(map(_TIME_NAME.fullmatch, above[i]))]
    if not headers:
        remarks = [line.split(delimiter) for number, line in comments if number < rows[first][0] and line]
        return _Table([], [list(filter(None, cells)) for cells in remarks[-1:]], rows[first:], delimiter)
    start = (named or headers)[-1]
    return _Table(above[start], above[start:], rows[first:], delimiter)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"this is no CSV table ({error}).") from None


def _first_data_row(rows: list[list[str]]) -> int | None:
    """Where the data start. A row with a bad cell counts too, so that it is refused and not skipped."""
    after_header = False
    dated = [i for i, cell in enumerate(rows[-1] if rows else []) if clock.is_date(cell)]
    for index, cells in enumerate(rows):
        numeric = [bool(_STARTS_AS_NUMBER.fullmatch(cell)) for cell in cells if cell]
        if any(numeric) and (numeric[0] or sum(numeric) > 1 or after_header):
            return index
        has_date = any(cells[i][:1].isdigit() or clock.is_date(cells[i]) for i in dated if i < len(cells))
        if has_date and (len(numeric) > 1 or len(cells) > 1 and after_header or index == len(rows) - 1):
            return index
        after_header = len(numeric) > 1 and not any(numeric)
    return None


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _time_column(table: _Table) -> int:
    cells = table.rows[0][1]
    dated = [i for i, cell in enumerate(cells) if clock.is_date(cell)]
    named = [i for i, name in enumerate(table.header) if _TIME_NAME.fullmatch(name)]
    if dated and (table.width == 2 or not "".join(table.header).isupper()):
        # Beside dates, a capital T is a temperature.
        named = [i for i in named if not re.match(r"T(?![a-zA-Z])", table.header[i])]
    time = (named or dated or [0])[0]
    counted = time < len(cells) and _NUMBER.fullmatch(cells[time])
    if dated and not counted and any(map(clock.is_time_of_day, cells)):
        raise InputError(
            f"line {table.rows[0][0]} has the date and the time of day in two columns. "
            "Join them in one, as 2024-02-01 13:30:00."
        )
    return time


def _value_column(table: _Table, time: int, column: str | int | None) -> int:
    header, width = table.header, table.width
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
        return 1 - time
    if isinstance(column, int):
        if not 1 <= column <= width:
            raise InputError(f"it has no column {column}, only {width} columns.")
        return column - 1
    matches = [i for i, name in enumerate(header) if name == column]
    matches = matches or [i for i, name in enumerate(header) if name.casefold() == column.strip().casefold()]
    if len(matches) != 1:
        raise InputError(f'it has no single column "{column}". {suggestion(column, header)}')
    return matches[0]


def _check_decimal_marks(cells: list[clock.Cell], delimiter: str) -> None:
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
