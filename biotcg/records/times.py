"""The times of a series: their units, and dates."""

import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal

from biotcg.errors import InputError

SECONDS: dict[str, Decimal | int] = {
    "ms": Decimal("0.001"),
    "s": 1,
    "min": 60,
    "h": 3600,
    "d": 86_400,
    "yr": 31_557_600,
}
"""In each unit. A year has 365.25 days."""

Cell = tuple[int, str]
"""A line's number, and a cell's text."""

_SPELLINGS = {
    "ms": "ms msec msecs millisec millisecond milliseconds millis",
    "s": "s sec secs second seconds sek sekunden secondes",
    "min": "min mins minute minutes minuten",
    "h": "h hr hrs hour hours std stunden heures",
    "d": "d day days tag tage jours",
    "yr": "yr yrs year years jahr jahre ans",
    # No `time_unit` converts these. Numbers under "date" are a spreadsheet's count of days.
    "other": "ns us \u03bcs usec nanoseconds microseconds wk week weeks month months ka kyr myr date",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# On their own, these are more likely a column's name.
_AFTER_A_NAME = {"a": "yr", "y": "yr", "m": "other", "ma": "other"}

_CLOCK = r"(?P<h>\d\d?)(?::?(?P<min>\d\d)(?::?(?P<s>\d\d(?:[.,]\d+)?))?)?"
_ZONE = r"(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[+-])(?P<zone_h>[01]\d)(?::?(?P<zone_min>[0-5]\d))?)"
_ISO = re.compile(
    rf"(?P<year>\d{{4}})(?:[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)|(?P<packed>\d{{4}})(?=T))"
    rf"(?:(?:T| +){_CLOCK} *{_ZONE}?)?",
    re.ASCII | re.IGNORECASE,
)
_ANY_DATE = re.compile(
    r"(\d{1,4}([-/.])\d\d?\2\d{1,4}(?!\d)|\d{8}T\d"
    r"|\d\d?[-. ]+[a-z]{3,9}[-. ]+\d\d|[a-z]{3,9}\.? \d\d?,? \d{4}).*",
    re.ASCII | re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*", re.ASCII)


def unit_named(label: str) -> str | None:
    """The unit of time in a column's heading: a key of `SECONDS`, or "other"."""
    for index, word in enumerate(re.findall(r"[^\W\d_]+", label.casefold())):
        if unit := _UNITS.get(word) or (index and _AFTER_A_NAME.get(word)):
            return unit
    return None


def in_seconds(time: float, unit: str) -> float:
    """In decimal arithmetic, so that 1.1 h is the same number as a case's 3960 s."""
    return float(Decimal(repr(time)) * SECONDS[unit])


def is_date(text: str) -> bool:
    """Whether it is meant as a date, in whatever form."""
    return bool(_ANY_DATE.fullmatch(text))


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(text))


def seconds_since_first(dates: Sequence[Cell]) -> list[float]:
    moments = [_moment(*cell) for cell in dates]
    first, first_has_zone = moments[0]
    for (line, text), (_, has_zone) in zip(dates, moments, strict=True):
        if has_zone != first_has_zone:
            raise InputError(
                f'line {line}: only one of "{text}" and "{dates[0][1]}" has a time zone. '
                "Give it in every row or in none."
            )
    return [float(moment - first) for moment, _ in moments]


def _moment(line: int, text: str) -> tuple[Decimal, bool]:
    """The seconds since a fixed day, and whether the date has a zone."""
    found = _ISO.fullmatch(text)
    if not found:
        fault = "is no ISO date"
        if re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", text):
            fault = "is ambiguous, since such dates may begin with the day or the month"
        raise InputError(
            f'line {line}: "{text[:40]}" {fault}. Write dates as 2024-02-01 or 2024-02-01T13:30:00.'
        )
    month, day = divmod(int(found["packed"]), 100) if found["packed"] else (found["month"], found["day"])
    hours, minutes, seconds, zone_hours, zone_minutes = (
        Decimal((found[part] or "0").replace(",", ".")) for part in ("h", "min", "s", "zone_h", "zone_min")
    )
    # Summed here, since 24:00 may end a day and `datetime` refuses that.
    clock = 3600 * hours + 60 * minutes + seconds
    try:
        days = date(int(found["year"]), int(month), int(day)).toordinal()
    except ValueError:
        days = None
    if days is None or clock > SECONDS["d"] or minutes >= 60 or seconds >= 60:
        raise InputError(f'line {line}: there is no date "{text}". The order is year, month, day.')
    ahead = (3600 * zone_hours + 60 * zone_minutes) * (-1 if found["sign"] == "-" else 1)
    return days * SECONDS["d"] + clock - ahead, bool(found["zone"])
