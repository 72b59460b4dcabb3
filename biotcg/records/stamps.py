"""Finds the columns of a table that hold its times."""

import re
from dataclasses import dataclass, replace

from biotcg.errors import InputError
from biotcg.records import dates
from biotcg.records.numbers import Cell
from biotcg.records.sheet import Column, Sheet

_DAY_PARTS = ("year yyyy yr jahr", "month mm mo mon monat", "day dd dy tag")
_CLOCK_PARTS = ("hour hh hr stunde", "minute min mi mn mm", "second sec ss sekunde")


@dataclass(frozen=True)
class Stamps:
    """The times as the file writes them. A date may be spread over several columns, and is joined here."""

    columns: list[Column]
    cells: list[Cell]
    kind: str
    """One of "number", "date" and "clock"."""

    def __str__(self) -> str:
        return " with ".join(map(str, self.columns))


def find_stamps(
    sheet: Sheet, choice: str | int | None, values: Column | None, time_unit: str | None
) -> Stamps:
    """The times of the column that is chosen, or else of the one that can be meant beside the `values`."""
    columns = [_as_dates(each, sheet, time_unit) for each in sheet.columns if each is not values]
    if choice is None:
        is_plain = sheet.has_names or len(sheet.columns) == 2 or any(each.kind == "date" for each in columns)
        if sheet.doubt and not is_plain:
            raise InputError(sheet.doubt)
        stamps = _stamps(_time_column(columns, sheet, time_unit), columns)
        if not time_unit:
            _check_not_of_day(stamps, columns)
        return stamps
    chosen = sheet.column(choice)
    if chosen is values:
        raise InputError(f"time_column and column are both {chosen}.")
    if sheet.date_format and chosen.kind == "number":
        return _stamps(replace(chosen, kind="date"), columns)
    return _stamps(_as_dates(chosen, sheet, time_unit), columns)


def _as_dates(column: Column, sheet: Sheet, time_unit: str | None) -> Column:
    """Numbers may be dates or times of day, as 20240201 and 630 are."""
    heading, texts = column.heading, column.texts
    has_clock = any(each.kind == "clock" for each in sheet.columns)
    if column.kind == "date" and has_clock and all(text.endswith(" 00:00:00") for text in texts):
        # So a spreadsheet's bare days are exported.
        return replace(column, cells=[(line, text.removesuffix(" 00:00:00")) for line, text in column.cells])
    if column.kind != "number" or heading.names_a_quantity:
        return column
    if sheet.date_format:
        dated = dates.is_date(texts[0], sheet.date_format) and len(texts[0]) > 2
        if heading.is_time and not dated and "%H" in sheet.date_format and _has_bare_days(sheet.columns):
            return replace(column, kind="clock", cells=[(line, text.zfill(4)) for line, text in column.cells])
    elif heading.words in (["date"], ["datum"]) and time_unit != "s":
        dated = all(re.fullmatch(r"\d{6}|\d{8}", text) or dates.is_packed_date(text) for text in texts)
    else:
        # Twenty million may be a count of seconds, and of nothing longer.
        in_seconds = time_unit in ("s", "ms") or heading.unit and heading.unit.size <= 1
        dated = not in_seconds and all(map(dates.is_packed_date, texts))
    is_stamp = column.increases or heading.hints_at_time or has_clock
    return replace(column, kind="date") if dated and is_stamp else column


def _has_bare_days(columns: list[Column]) -> bool:
    return any(each.kind == "date" and ":" not in each.cells[0][1] for each in columns)


def _check_not_of_day(stamps: Stamps, columns: list[Column]) -> None:
    """Beside a day that comes in several rows, 630 or 6.5 may be a time of that day."""
    time = stamps.columns[0]
    days = [each for each in columns if _has_bare_days([each]) and len(set(each.texts)) < len(each.cells)]
    is_small = all(re.fullmatch(r"([01]?\d{1,3}|2[0-4]\d\d)([.,]\d*)?", text) for text in time.texts)
    if days and stamps.kind == "number" and is_small and not time.heading.unit:
        raise InputError(
            f"{time} may hold the times of day for {days[0]}. If it does so as HHMM, give a format such as "
            f'date_format = "%Y-%m-%d %H%M". If it counts from the start, give time_column = {time.choice}.'
        )


def _time_column(columns: list[Column], sheet: Sheet, time_unit: str | None) -> Column:
    usable = [each for each in columns if each.kind not in ("", "text") or each.heading.is_time]
    dated = [each for each in usable if each.kind == "date"]
    changing = [each for each in dated if len({text for _, text in _stamps(each, columns).cells}) > 1]
    hinted = [each for each in usable if each.heading.hints_at_time or each.kind == "clock"]
    # From the strongest sign to the weakest.
    for found in (
        changing if sheet.date_format else [],
        [each for each in usable if each.heading.is_time],
        changing,
        _parts(columns, _DAY_PARTS)[:1] if len(_parts(columns, _DAY_PARTS)) == 3 else [],
        [each for each in hinted if each.kind != "date" and each.rises != [0] * (len(each.cells) - 1)],
        dated or hinted,
    ):
        if found:
            return _first_of(found, columns)
    return _unnamed(usable or columns, sheet, time_unit)


def _first_of(found: list[Column], columns: list[Column]) -> Column:
    """Of several columns of times, the first will do if the others only tell the same time in another way."""
    first = found[0]
    if all(each.texts == first.texts for each in found):
        return first
    # `columns` lacks that of the values, if it was chosen.
    side_by_side = len(found) == found[-1].index - first.index + 1
    values_come_next = first.index + 1 not in {each.index for each in columns}
    is_whole = first.kind == "date" or first.heading.is_time
    is_whole = is_whole or bool(first.heading.time_unit) and all(min(each.rises or [0]) > 0 for each in found)
    if is_whole and (side_by_side or values_come_next):
        return first
    raise _open(f"the times may be in {' or '.join(map(str, found))}.", found)


def _unnamed(columns: list[Column], sheet: Sheet, time_unit: str | None) -> Column:
    """Where no heading speaks of time, it is the first column, unless something speaks against that."""
    counters = [each for each in columns if sheet.has_names and each.numbers_the_rows]
    left = [each for each in columns if each not in counters]
    if columns[0] in counters and (len(sheet.columns) == 2 or not any(each.increases for each in left)):
        if time_unit:  # The user has said that there are times, even if they go 0, 1, 2.
            return columns[0]
        raise _open(f"{columns[0]} numbers the rows, and no other column holds times.", columns[:1])
    first, *others = left
    rivals = [each for each in others if each.increases and not each.heading.names_a_quantity]
    lettered = [each for each in rivals if each.heading.is_time_or_temperature]
    if lettered and (first.heading.names_a_quantity or not first.increases):
        return _first_of(lettered, columns)
    if first.heading.names_a_quantity:
        raise _open(f"no column is named as the time, and the first is {first}.", others or left)
    if lettered:
        raise _open(f"the times may be in {first} or {lettered[0]}.", [first, lettered[0]])
    if len(sheet.columns) > 2 and len(first.cells) > 1:
        if len(set(first.texts)) == 1:
            raise _open(f"no column is named as the time, and {first} never changes.", rivals or left)
        may_count = first.counts or first.index == 0 and sheet.has_names and not first.heading.name
        if may_count and rivals and len(columns) < len(sheet.columns):
            raise _open(f"{first} may number the rows, with the times in {rivals[0]}.", [first, rivals[0]])
    return first


def _open(fault: str, choices: list[Column]) -> InputError:
    names = [each.choice for each in choices[:4]]
    if len(set(names)) < len(names):
        names = [str(each.index + 1) for each in choices[:4]]
    settings = " or ".join(f"time_column = {name}" for name in names)
    return InputError(f"{fault} Say where the times are: {settings}.")


def _parts(columns: list[Column], spellings: tuple[str, ...]) -> list[Column]:
    """The columns of whole numbers with these names, in turn, as far as there are any."""
    found: list[Column] = []
    for names in spellings:
        named = [each for each in columns if each.heading.stem.casefold() in names.split()]
        if not named or not all(map(str.isdecimal, named[0].texts)):
            break
        found.append(named[0])
    return found


def _clock_beside(day: Column, columns: list[Column]) -> Column | None:
    """The column with the times of day that belong to a column of bare days."""
    if any(":" in text or re.search(r"\dT\d", text) for text in day.texts):
        return None
    for column in sorted(columns, key=lambda each: (abs(each.index - day.index - 0.5), -each.index)):
        packed = column.heading.is_time or column.heading.stem.casefold() in ("hhmm", "hhmmss", "uhrzeit")
        if column.kind == "clock" or packed and column.index != day.index and _is_packed_clock(column):
            return column
    return None


def _is_packed_clock(column: Column) -> bool:
    """Whether it holds times of day as 0630 or 063000, and no count of seconds."""
    texts = column.texts
    padded = any(len(text) > 1 and text[0] == "0" for text in texts)
    valid = all(re.fullmatch(r"([01]\d|2[0-4])([0-5]\d){1,2}", text.zfill(4)) for text in texts)
    named = "hhmm" in column.heading.name.casefold()
    return valid and max(map(len, texts)) > 2 and (padded or named or not column.increases)


def _stamps(column: Column, columns: list[Column]) -> Stamps:
    """With all the columns that belong to this one."""
    for day in (each for each in columns if each.kind == "date" and each.index != column.index):
        if (clock := _clock_beside(day, columns)) and clock.index == column.index:
            column = day
            break
    used = _parts(columns, _DAY_PARTS)
    if len(used) == 3 and column.index in [each.index for each in used]:
        texts = ["-".join(parts) for parts in zip(*(each.texts for each in used), strict=True)]
    elif column.kind == "date":
        used, texts = [column], column.texts
    else:
        return Stamps([column], column.cells, "clock" if column.kind == "clock" else "number")

    def append(joint: str, more: Column, digits: int = 0) -> None:
        used.append(more)
        texts[:] = [
            f"{text}{joint}{part.zfill(digits)}" for text, part in zip(texts, more.texts, strict=True)
        ]

    rest = [each for each in columns if each.index > max(part.index for part in used)]
    if clock := _clock_beside(column, columns):
        append(" ", clock, 0 if clock.kind == "clock" else 4)
    elif not any(":" in text for text in texts):
        parts = _parts(rest, _CLOCK_PARTS)
        if parts and max(map(int, parts[0].texts)) <= 24:
            for joint, part in zip(" ::", parts, strict=False):
                append(joint, part, 2)
    for more in (each for each in rest if each.index == used[-1].index + 1):
        whole_seconds = all(re.search(r":\d\d:\d\d( ?[aApP][mM])?$", text) for text in texts)
        if (
            more.heading.name == "ms"
            and whole_seconds
            and all(re.fullmatch(r"\d{1,3}", t) for t in more.texts)
        ):
            used.append(more)
            texts = [
                re.sub(r":\d\d:\d\d", rf"\g<0>.{part.zfill(3)}", text)
                for text, part in zip(texts, more.texts, strict=True)
            ]
        elif (
            more.kind == "text"
            and all(re.fullmatch("[aApP][mM]", text) for text in more.texts)
            or more.kind == "text"
            and ":" in texts[0]
            and all(map(dates.ZONE.fullmatch, more.texts))
        ):
            append(" ", more)
    return Stamps(used, [(line, text) for (line, _), text in zip(column.cells, texts, strict=True)], "date")
