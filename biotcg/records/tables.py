"""Tables of numbers in CSV files, as spreadsheets and loggers save them."""

import csv
import math
import re
from dataclasses import dataclass

from biotcg.records import times as clock
from biotcg.errors import InputError, suggestion

MOST_BYTES = 64 * 2**20

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d[\d\s.,'eEdD+-]*")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# What spreadsheets write for errors, such as #DIV/0! and #N/A, is no comment.
_COMMENT = re.compile(r"%|```|#(?![A-Z/0]+[!?]|N/A|##)")
TIME_NAME = re.compile(r"(t|time)\s*([(\[_/].*)?", re.IGNORECASE)
# Among columns that spaces separate, the space inside a date or its heading separates nothing.
_SPACE_IN_DATE = re.compile(
    r"(?<=\d{4}[-/]\d\d[-/]\d\d) +(?=\d\d?:\d)|(?<=\bdate) +(?=time\b)", re.IGNORECASE
)

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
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

    def index(self, column: str | int) -> int:
        """Of a column, by its name or its number from 1."""
        header, width = self.header, self.width
        if isinstance(column, int):
            if not 1 <= column <= width:
                raise InputError(f"it has no column {column}, only {width} columns.")
            return column - 1
        matches = [i for i, name in enumerate(header) if name == column]
        matches = matches or [
            i for i, name in enumerate(header) if name.casefold() == column.strip().casefold()
        ]
        if len(matches) != 1:
            raise InputError(f'it has no single column "{column}". {suggestion(column, header)}')
        return matches[0]

    def label(self, index: int) -> str:
        """All that stands above a column."""
        words = []
        for cells in self.headings:
            if self.delimiter == " ":
                cells = re.split(r" (?![(\[/])(?<!/ )", " ".join(cells))
            words += cells[index : index + 1]
        return " ".join(words).strip()


def parse_table(text: str) -> Sheet:
    table = _split(text)
    for line, cells in table.rows:
        if len(cells) > table.width:
            raise InputError(
                f"line {line} has {len(cells)} columns where {table.width} were expected. "
                "With decimal commas, separate the columns by semicolons."
            )
    return table


def _split(text: str) -> Sheet:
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
        raise InputError(
            "it has no row of numbers. Give a column for the time or each coordinate, and the values."
        )
    # Spreadsheets pad rows with empty cells, on the right and sometimes on the left.
    indent = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows[first:])
    rows = [(number, _trimmed(cells[indent:])) for number, cells in rows]
    above = [cells for _, cells in rows[:first]]
    headers = [i for i, cells in enumerate(above) if len(cells) > 1]
    named = [i for i in headers if any(map(TIME_NAME.fullmatch, above[i]))]
    named = named or [i for i in headers if {"x", "y", "z"} & {cell.casefold() for cell in above[i]}]
    if not headers:
        remarks = [line.split(delimiter) for number, line in comments if number < rows[first][0] and line]
        return Sheet([], [list(filter(None, cells)) for cells in remarks[-1:]], rows[first:], delimiter)
    start = (named or headers)[-1]
    return Sheet(above[start], above[start:], rows[first:], delimiter)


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


def check_decimal_marks(cells: list[clock.Cell], delimiter: str) -> None:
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


def number(line: int, cell: str) -> float:
    value = float(cell.replace(",", ".").lower().replace("d", "e")) if NUMBER.fullmatch(cell) else math.nan
    if not math.isfinite(value):
        found = f'"{cell[:40]}" is not a finite number' if cell else "a value is missing"
        raise InputError(f"line {line}: {found}. Give plain numbers, without units or thousands separators.")
    return value
