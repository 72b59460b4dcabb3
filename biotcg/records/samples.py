"""Samples at points from CSV files."""

import re
from pathlib import Path

from biotcg.records.tables import MOST_BYTES, TIME_NAME, check_decimal_marks, number, parse_table
from biotcg.errors import InputError
from biotcg.formulas.data import Samples
from biotcg.text import read_text

_AXIS = re.compile(r"([xyz])\s*([(\[/].*)?", re.IGNORECASE)


def read_samples(path: str | Path, column: str | int | None = None) -> Samples:
    """`Samples` from a CSV file whose header names some of the columns x, y and z, in the mesh's unit.

    `column` picks the values by name or by number, counted from 1; it is needed if there are several others.
    """
    text = read_text(Path(path), MOST_BYTES)
    try:
        return parse_samples(text, column)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def names_coordinates(path: Path) -> bool:
    """Whether the file's header has a coordinate, and no time."""
    header = parse_table(read_text(path, MOST_BYTES)).header
    return any(map(_AXIS.fullmatch, header)) and not any(map(TIME_NAME.fullmatch, header))


def parse_samples(text: str, column: str | int | None) -> Samples:
    table = parse_table(text)
    named = {
        index: found[1].lower() for index, name in enumerate(table.header) if (found := _AXIS.fullmatch(name))
    }
    if not named or len(set(named.values())) < len(named):
        raise InputError(
            "its header must name the columns x, y or z, each at most once. "
            f"It has: {', '.join(table.header) or 'none'}."
        )
    others = [index for index in range(table.width) if index not in named]
    if column is None and len(others) != 1:
        raise InputError(f"it has {len(others)} columns beside the coordinates; choose one with `column`.")
    values = table.column(others[0] if column is None else table.index(column))
    coordinates = {axis: table.column(index) for index, axis in named.items()}
    check_decimal_marks(sorted(sum(coordinates.values(), values)), table.delimiter)
    return Samples(
        [number(*cell) for cell in values],
        **{axis: [number(*cell) for cell in cells] for axis, cells in coordinates.items()},
    )
