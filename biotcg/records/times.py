"""The times of a table, in seconds."""

import itertools
import re
from decimal import Decimal

from biotcg.errors import InputError
from biotcg.records import dates
from biotcg.records.dates import Moment
from biotcg.records.headings import Heading
from biotcg.records.numbers import Cell, number
from biotcg.records.stamps import Stamps

SECONDS: dict[str, Decimal | int] = {
    "ms": Decimal("0.001"),
    "s": 1,
    "min": 60,
    "h": 3600,
    "d": 86_400,
    "yr": 31_557_600,
}
"""In each unit. A year has 365.25 days."""

_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)


def seconds_of(
    stamps: Stamps, mark: str, time_unit: str | None, date_format: str | None
) -> tuple[list[float], list[Moment]]:
    """The times, and the dates if the file has them. Those count from the earliest."""
    if stamps.kind == "number":
        line, text = stamps.cells[0]
        if date_format:
            raise InputError(
                f'line {line}: "{text}" in {stamps} does not match date_format = "{date_format}".'
            )
        if re.search(r"^\d+[-/_]\w|\d:\d", text):
            raise InputError(
                f'line {line}: "{text[:40]}" is no number. If it is a date, give its form, such as '
                'date_format = "%Y-%m".'
            )
        # In decimal arithmetic, so that 1.1 h is the same number as a case's 3960 s.
        factor = SECONDS[time_unit or "s"]
        return [float(Decimal(repr(number(*cell, mark))) * factor) for cell in stamps.cells], []
    if stamps.kind == "clock" and not date_format:
        return _durations(stamps.cells), []
    moments = dates.parse_dates(stamps.cells, date_format)
    if moments[0].ahead is None and (ahead := dates.zone_named(stamps.columns[0].heading.name)) is not None:
        moments = [Moment(each.reading, ahead) for each in moments]
    origin = min(moments[0], moments[-1], key=lambda each: each.since(moments[0]))
    return [float(each.since(origin)) for each in moments], moments if stamps.kind == "date" else []


def _durations(cells: list[Cell]) -> list[float]:
    """Times since the start, as 0:10:00 or "1 days 00:10:00"."""
    times: list[float] = []
    for line, text in cells:
        if found := _DURATION.fullmatch(text):
            parts = [Decimal((part or "0").replace(",", ".")) for part in found.groups()]
            times.append(
                float(sum(part * size for part, size in zip(parts, (dates.DAY, 3600, 60, 1), strict=True)))
            )
        if not found or times[0] and "day" not in cells[0][1]:
            formats = ["%H:%M:%S"] if text.count(":") > 1 else ["%H:%M", "%M:%S"]
            settings = " or ".join(f'date_format = "{each}"' for each in formats)
            raise InputError(
                f'line {line}: "{text[:40]}" may be a time of day, and has no date. Add the date, or give '
                f"{settings} to count from the first row."
            )
    return times


def check_order(stamps: Stamps, times: list[float], may_repeat: bool) -> None:
    advice = f"The times were taken from {stamps}; time_column = ... chooses another column."
    for index, ((_, before), (line, text)) in enumerate(itertools.pairwise(stamps.cells), start=1):
        if times[index] < times[index - 1]:
            raise InputError(f"line {line}: the times must increase, but {text} follows {before}. {advice}")
        if not may_repeat and index > 1 and times[index] == times[index - 2]:
            raise InputError(
                f"line {line}: the time {text} comes a third time. A jump takes two rows. {advice}"
            )


def doubts_on_unit(heading: Heading, time_unit: str | None) -> list[str]:
    """Where the heading of a column of numbers names another unit than that in which they are taken."""
    unit = heading.time_unit
    # Numbers under "date" are a spreadsheet's count of days, and "time (m)" is in minutes.
    if time_unit == "s" or not (unit or heading.unit or "date" in heading.words):
        return []
    named = next((key for key, size in SECONDS.items() if unit and float(size) == unit.size), None)
    if named == (time_unit or "s"):
        return []
    if time_unit:
        advice = f'but time_unit = "{time_unit}" is what counts. Check it.'
    else:
        remedy = f'give time_unit = "{named}"' if named else "convert them, or give time_unit"
        advice = (
            f"and are used as they stand. If the case counts in seconds, {remedy}; "
            'if it counts as the file does, time_unit = "s" ends this warning.'
        )
    return [f'the times are headed "{heading.label}", {advice}']
