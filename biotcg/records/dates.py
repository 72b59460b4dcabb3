"""Dates and times of day in the cells of a table."""

import functools
import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from biotcg.errors import InputError
from biotcg.records.numbers import Cell

DAY = 86_400

_FLAGS = re.ASCII | re.IGNORECASE
_ZONE = r"Z|UTC|GMT|(?:UTC|GMT)? ?(?P<sign>[+-])(?P<zone_h>[01]?\d)(?::?(?P<zone_min>[0-5]\d))?"
# Hours ahead of UTC. These are the codes of the USGS, whose records change between them twice a year.
_NAMED_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7} | {
    "AKST": -9,
    "AKDT": -8,
    "HST": -10,
    "CET": 1,
    "CEST": 2,
}
ZONE = re.compile("|".join([*_NAMED_ZONES, _ZONE]), _FLAGS)
_CLOCK = re.compile(
    r"(?P<h>\d\d?)(?::?(?P<min>\d\d)(?::?(?P<s>\d\d(?:[.,]\d+)?))?)? *(?P<half>[AP]\.?M\.?)? *"
    rf"(?P<zone>{ZONE.pattern})?",
    _FLAGS,
)
DAY_PATTERN = (
    r"\d{1,4}(?:-\d\d?-|/\d\d?/|\.\d\d?\.)\d{1,4}(?!\d)"
    r"|\d\d?[-./ ]{0,2}[a-z]{3,9}[-./ ]{0,2}\d\d(?:\d\d)?(?!\d)|[a-z]{3,9}\.? \d\d?,? \d{4}"
)
_DATE = re.compile(rf"(?P<day>{DAY_PATTERN}|\d{{8}}(?=[T ]\d))[T ,_]*(?P<clock>.*)", _FLAGS)
_PACKED = re.compile(
    r"(?P<day>(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))(?P<clock>(?:\d\d){0,3})"
)
_MONTH = re.compile(r"jan|feb|m[a\u00e4]r|mrz|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*", re.ASCII)


class Moment(NamedTuple):
    reading: Decimal
    """What its clock shows, in seconds since a fixed day."""
    ahead: int | None = None
    """The seconds by which that clock is ahead of UTC, if the date has a zone."""

    def since(self, other: "Moment") -> Decimal:
        """In seconds. A date without a zone is taken to be in that of the other."""
        shift = 0 if self.ahead is None or other.ahead is None else self.ahead - other.ahead
        return self.reading - other.reading - shift

    def __str__(self) -> str:
        shown = datetime.min + timedelta(
            seconds=min(float(self.reading) - DAY, (date.max.toordinal() - 1) * DAY)
        )
        if self.ahead is None:
            return shown.isoformat().removesuffix("T00:00:00")
        hours, minutes = divmod(abs(self.ahead) // 60, 60)
        return f"{shown.isoformat()}{'-' if self.ahead < 0 else '+'}{hours:02}:{minutes:02}"


def is_date(text: str, date_format: str | None = None) -> bool:
    """Whether it is meant as a date, in whatever form."""
    found = _DATE.fullmatch(text)
    if found and (_MONTH.search(found["day"]) or not re.search("[a-zA-Z]", found["day"])):
        return True
    return bool(date_format and _by_format(text, date_format))


def is_packed_date(text: str) -> bool:
    """Whether it may be YYYYMMDD, perhaps with hours, minutes and seconds."""
    return bool(_PACKED.fullmatch(text))


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(text))


def zone_named(heading: str) -> int | None:
    """The seconds ahead of UTC of a zone in a column's heading, as in "Date Time, GMT-07:00"."""
    found = re.search(r"(?<![a-z])(UTC|GMT)( ?[+-][\d:]+)?(?![a-z])", heading, _FLAGS)
    return _ahead(found[0]) if found else None


def parse_start(given: str | date) -> Moment:
    text = given.isoformat() if isinstance(given, date) else str(given).strip()
    moment = _moment(text, "%Y-%m-%d")
    if moment is None:
        raise InputError(
            f'start_date must be a date such as 2024-02-01 or 2024-02-01T13:30:00, not "{text}".'
        )
    return moment


def parse_dates(cells: Sequence[Cell], date_format: str | None) -> list[Moment]:
    """The dates of a column. Without a format, they must leave no doubt on the order of their parts."""
    if date_format:
        found = [_by_format(text, date_format) for _, text in cells]
        fault = f'does not match date_format = "{date_format}".'
    else:
        formats = _formats_like(*cells[0])
        readings = {each: [_moment(text, each) for _, text in cells] for each in formats}
        complete = [each for each in formats if None not in readings[each]]
        if len(complete) > 1 and readings[complete[0]] != readings[complete[1]]:
            raise _ambiguous(*cells[0], complete)
        found = min(readings.values(), key=lambda moments: moments.count(None))
        fault = f'is no date of the form {" or ".join(formats)}. Mend it, or give date_format = "...".'
    for (line, text), moment in zip(cells, found, strict=True):
        if moment is None:
            raise InputError(f'line {line}: "{text[:40]}" {fault}')
    moments = list(filter(None, found))
    for (line, text), moment in zip(cells, moments, strict=True):
        if (moment.ahead is None) != (moments[0].ahead is None):
            raise InputError(
                f'line {line}: only one of "{text}" and "{cells[0][1]}" has a time zone. '
                "Give it in every row or in none."
            )
    return moments


def _formats_like(line: int, text: str) -> list[str]:
    """The formats that the day of this date may have."""
    found = _DATE.fullmatch(text)
    day = found["day"] if found else ""
    parts, joints = re.findall(r"\d+|[a-zA-Z]+", day), re.split(r"\d+|[a-zA-Z]+", day)[1:]
    if len(parts) != 3 or len(parts[0]) == 4 and parts[1].isdigit():
        return ["%Y-%m-%d"]
    year = "%Y" if len(parts[2]) == 4 else "%y"
    if named := [part for part in parts if part.isalpha()]:
        month = "%b" if len(named[0]) == 3 else "%B"
        orders = [(month, "%d", year) if parts[0].isalpha() else ("%d", month, year)]
    else:
        orders = [("%m", "%d", year), ("%d", "%m", year)]
    formats = ["".join(map(str.__add__, order, joints)) for order in orders]
    if year == "%y":
        raise _ambiguous(line, text, [each for each in formats if _day(day, each)] or formats)
    return formats


def _ambiguous(line: int, text: str, formats: list[str]) -> InputError:
    choices = " or ".join(f'date_format = "{each}"' for each in formats)
    return InputError(
        f'line {line}: "{text[:40]}" is ambiguous, since dates put the day, the month and the year in '
        f"different orders. Give the order, such as {choices}."
    )


def _by_format(text: str, date_format: str) -> Moment | None:
    """The format may leave out the time of day, and so may a date, as spreadsheets do at midnight."""
    whole = _parsed(text, date_format)
    if whole is None:
        return _moment(text, re.split(r"[ T,_]*%[HI]", date_format)[0])
    if "%p" in date_format and "%I" not in date_format:
        raise InputError(f'date_format = "{date_format}" has %p, which takes the hours as %I.')
    clock = 3600 * whole.hour + 60 * whole.minute + whole.second + Decimal(whole.microsecond) / 10**6
    ahead = whole.utcoffset()
    return Moment(whole.toordinal() * DAY + clock, None if ahead is None else round(ahead.total_seconds()))


def _parsed(text: str, date_format: str) -> datetime | None:
    try:
        return datetime.strptime(text, date_format)
    except (ValueError, re.error):
        return None


@functools.lru_cache(maxsize=64)
def _day(text: str, day_format: str) -> datetime | None:
    if day_format == "%Y-%m-%d":
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub("[/.]", "-", text))
    return _parsed(text, day_format)


def _moment(text: str, day_format: str) -> Moment | None:
    found = _DATE.fullmatch(text) or _PACKED.fullmatch(text)
    day = found and _day(found["day"], day_format)
    clock = found and _CLOCK.fullmatch(found["clock"] or "0")
    if not day or not clock:
        return None
    hours, minutes, seconds = (Decimal((clock[part] or "0").replace(",", ".")) for part in ("h", "min", "s"))
    if clock["half"]:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (clock["half"][0] in "pP")
    # Summed here, since 24:00 may end a day and `datetime` refuses that.
    since_midnight = 3600 * hours + 60 * minutes + seconds
    if since_midnight > DAY or minutes >= 60 or seconds >= 60:
        return None
    return Moment(day.toordinal() * DAY + since_midnight, _ahead(clock["zone"]) if clock["zone"] else None)


def _ahead(zone: str) -> int | None:
    if zone.upper() in _NAMED_ZONES:
        return 3600 * _NAMED_ZONES[zone.upper()]
    if not (found := ZONE.fullmatch(zone)):
        return None
    seconds = 3600 * int(found["zone_h"] or 0) + 60 * int(found["zone_min"] or 0)
    return -seconds if found["sign"] == "-" else seconds
