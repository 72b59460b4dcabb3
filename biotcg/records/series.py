"""Time series from CSV files."""

import math
import re
import warnings
from pathlib import Path

from mpi4py import MPI

from biotcg.records import times as clock
from biotcg.records.peer import parse_record
from biotcg.records.tables import MOST_BYTES, NUMBER, TIME_NAME, Sheet, check_decimal_marks, number, parse_table
from biotcg.errors import InputError, require_choice
from biotcg.formulas.signals import TimeSeries
from biotcg.text import read_text

_GAPS = ("", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none")


def read_time_series(
    path: str | Path, column: str | int | None = None, time_unit: str | None = None
) -> TimeSeries:
    """A `TimeSeries` from a CSV file; the values keep the file's unit and sign.

    The times are in the column named "t" or "time", or else in that with dates, or in the first. `column`
    picks the values by name or by number, counted from 1; it is needed if there are more than two columns.
    `time_unit` is that of the file's times, which become seconds: "ms", "s", "min", "h", "d" or "yr".
    Without it they stand as they are. ISO dates count as seconds since the first row.

    A file that ends in ".AT2" is a PEER record, whose accelerations are converted from g to m/s^2.
    """
    if time_unit is not None:
        require_choice("time_unit", time_unit, clock.SECONDS)
    text = read_text(Path(path), MOST_BYTES)
    try:
        if Path(path).suffix.casefold() == ".at2":
            if column is not None or time_unit not in (None, "s"):
                raise InputError("a PEER record takes neither column nor time_unit.")
            return parse_record(text)
        return parse_series(text, column, time_unit, str(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_series(
    text: str, column: str | int | None, time_unit: str | None = None, name: str = "a time series"
) -> TimeSeries:
    return TimeSeries(*_columns(text, column, time_unit, name, False))


def read_readings(
    path: Path, column: str | int | None, time_unit: str | None
) -> tuple[list[float], list[float]]:
    """Times and values as a time series has them. A time may come any number of times, and gaps are NaN."""
    if path.suffix.casefold() == ".at2":
        series = read_time_series(path, column, time_unit)
        return series.times[:-1].tolist(), series.values[:-1].tolist()
    text = read_text(path, MOST_BYTES)
    try:
        return _columns(text, column, time_unit, str(path), True)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _columns(
    text: str, column: str | int | None, time_unit: str | None, name: str, measured: bool
) -> tuple[list[float], list[float]]:
    table = parse_table(text)
    time = _time_column(table)
    stamps, values = table.column(time), table.column(_value_column(table, time, column))
    if clock.is_date(stamps[0][1]):
        times = clock.seconds_since_first(stamps)
        check_decimal_marks(values, table.delimiter)
    else:
        check_decimal_marks(sorted(stamps + values), table.delimiter)
        times = [number(*cell) for cell in stamps]
        if time_unit:
            times = [clock.in_seconds(each, time_unit) for each in times]
        _warn_of_unit(name, table.label(time), time_unit)
    _check_order(stamps, times, measured)
    return times, [math.nan if measured and cell[1].casefold() in _GAPS else number(*cell) for cell in values]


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


def _check_order(stamps: list[clock.Cell], times: list[float], may_repeat: bool) -> None:
    for index, (line, text) in enumerate(stamps[1:], start=1):
        if times[index] < times[index - 1]:
            raise InputError(
                f"line {line}: the times must increase, but {text} follows {stamps[index - 1][1]}."
            )
        if not may_repeat and index > 1 and times[index] == times[index - 2]:
            raise InputError(f"line {line}: the time {text} comes a third time. A jump takes two rows.")


def _time_column(table: Sheet) -> int:
    cells = table.rows[0][1]
    dated = [i for i, cell in enumerate(cells) if clock.is_date(cell)]
    named = [i for i, name in enumerate(table.header) if TIME_NAME.fullmatch(name)]
    if dated and (table.width == 2 or not "".join(table.header).isupper()):
        # Beside dates, a capital T is a temperature.
        named = [i for i in named if not re.match(r"T(?![a-zA-Z])", table.header[i])]
    time = (named or dated or [0])[0]
    counted = time < len(cells) and NUMBER.fullmatch(cells[time])
    if dated and not counted and any(map(clock.is_time_of_day, cells)):
        raise InputError(
            f"line {table.rows[0][0]} has the date and the time of day in two columns. "
            "Join them in one, as 2024-02-01 13:30:00."
        )
    return time


def _value_column(table: Sheet, time: int, column: str | int | None) -> int:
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
    return table.index(column)
