"""From a file's text to rows of cells."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from biotcg.errors import InputError
from biotcg.records.dates import DAY_PATTERN, is_date, is_time_of_day
from biotcg.records.numbers import NUMBER
from biotcg.text import decode, encoding_of, read_bytes

MOST_BYTES = 64 * 2**20

# What spreadsheets write for errors, such as #DIV/0! and #N/A, is no comment.
_COMMENT = re.compile(r"%|```|//|#(?![A-Z/0]+[!?]|N/A|##+[,;\t])")
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d([\d\s.,'\u2019eEdD+-]*[\d.])?[.,]?")
_DURATION = re.compile(r"\d+ days?,? \d.*|\d+:\d\d:\d\d.*")
# Among columns that spaces separate, those within quotes or a date separate nothing.
_SPACED_CELL = re.compile(
    rf'"[^"]*"|(?:{DAY_PATTERN}) +\d\d?:\d\S*(?: [AP]M\b)?(?: (?:UTC|GMT)\S*)?|\S+', re.IGNORECASE
)
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "} | dict.fromkeys("\0\ufeff\u200b")
)


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]


def read_file(path: Path) -> str:
    """Loggers write their degree signs in Windows's code page. No number depends on which page it is."""
    data = read_bytes(path, MOST_BYTES)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive, and no text. Save its table as CSV.")
    if encoding_of(data) == "utf-8-sig":
        try:
            data.decode()
        except UnicodeDecodeError:
            data = data.decode("cp1252", "replace").encode()
    return decode(data, path)


def split_rows(text: str, date_format: str | None) -> tuple[list[Row], list[Row], str]:
    """The rows that are not empty, the comments, and the delimiter."""
    lines, comments = [], []
    for number, line in _lines(text.translate(_PLAIN)):
        if _COMMENT.match(line):
            comments.append((number, line.lstrip("#%/ ")))
        elif line.strip(' \t,;|"\r'):
            lines.append((number, line))
    delimiter = _delimiter([line for _, line in lines[-200:]], date_format)
    rows, remarks = (
        [Row(number, line, cells_of(line, delimiter)) for number, line in each] for each in (lines, comments)
    )
    return rows, remarks, delimiter


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """With their numbers. A cell in quotes may go on in the next line."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        following = lines[index + 1] if index + 1 < len(lines) else ""
        opens = line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line)
        if opens and following.count('"') % 2 and re.match(r'[^"]*"([,;\t]|$)', following):
            line, lines[index + 1] = f"{line} {following}", ""
        yield index + 1, line.strip(" ")


def cells_of(line: str, delimiter: str) -> list[str]:
    """Without the empty ones at the end, with which spreadsheets pad their rows."""
    if delimiter == " ":
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    try:
        cells = [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise InputError(f"this is no CSV table ({error}).") from None
    while cells and not cells[-1]:
        cells.pop()
    return cells


def kind_of(cell: str, date_format: str | None = None) -> str:
    """What a cell is meant to be, however faulty: "number", "date", "clock", "text", or "" if it is empty."""
    if not cell or NUMBER.fullmatch(cell):
        return cell and "number"
    if is_date(cell):
        return "date"
    if is_time_of_day(cell) or _DURATION.fullmatch(cell):
        return "clock"
    if is_date(cell, date_format):
        return "date"
    return "number" if _STARTS_AS_NUMBER.fullmatch(cell) else "text"


def value_flags(cells: list[str], date_format: str | None) -> list[bool]:
    """For each cell that is not empty, whether it is a number, a date or a time."""
    return [kind_of(cell, date_format) != "text" for cell in cells if cell]


def _delimiter(lines: list[str], date_format: str | None) -> str:
    """That of the last rows of data. What stands above or below them may have any other."""
    marks = [_mark_of(line, date_format) for line in lines]
    flags = [value_flags(cells_of(*each), date_format) for each in zip(lines, marks, strict=True)]
    of_data = [mark for mark, each in zip(marks, flags, strict=True) if sum(each) > 1]
    twice = [mark for mark, after in itertools.pairwise(of_data) if mark == after]
    found = (twice or of_data or [mark for mark in marks if mark != " "] or [" "])[-1]
    if found == " " and "," in "".join(lines[-1:]):
        # "20240201 1200,7" is two cells either way, so the header or the dates must decide.
        header = next(
            (line for line, each in zip(lines[::-1], flags[::-1], strict=True) if not any(each)), ""
        )
        fits = [len(cells_of(header, mark)) == len(cells_of(lines[-1], mark)) for mark in ", "]
        if fits == [True, False] or date_format and is_date(cells_of(lines[-1], ",")[0], date_format):
            return ","
    return found


def _mark_of(line: str, date_format: str | None) -> str:
    bare = re.sub(r'"[^"]*"', "q", line).rstrip()
    with_commas = sum(value_flags(cells_of(line, ","), date_format)) if "," in bare else 0
    for mark in ";\t|":
        # A remark may hold any of these.
        if mark in bare and (with_commas < 2 or sum(value_flags(cells_of(line, mark), date_format)) > 1):
            return mark
    words = cells_of(bare.rstrip(";"), " ")
    decimal_commas = all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", word) for word in words if "," in word)
    spaced = len(words) > 1 and decimal_commas and all(value_flags(words, date_format))
    return "," if "," in bare and not spaced else " "
