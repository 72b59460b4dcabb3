"""Numbers in the cells of a table, with either decimal mark."""

import math
import re
from collections.abc import Sequence

from biotcg.errors import InputError

Cell = tuple[int, str]
"""A line's number, and a cell's text."""

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
GAPS = frozenset(("", "-", "--", "---", "nan", "na", "n/a", "#n/a", "null", "none"))
_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# By decimal mark: numbers whose thousands are set apart.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '\u2019])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_OTHER = {".": ",", ",": "."}
_FILLER = re.compile(r"-(999+|[67]999)([.,](0+|9+))?")


def decimal_mark(cells: Sequence[Cell], delimiter: str) -> str:
    """The mark that these numbers use. It is refused where it may as well group thousands, as in 1,500."""
    marked = {mark: [cell for cell in cells if mark in cell[1] and _fits(cell[1])] for mark in ".,"}
    for mark, other in _OTHER.items():
        if any(not _fits(text, other) and _GROUPED[mark].fullmatch(text) for _, text in marked[other]):
            return mark
    # Semicolons go with decimal commas, and all other delimiters with decimal points.
    usual = "," if delimiter == ";" else "."
    unusual = marked[_OTHER[usual]]
    if unusual and (marked[usual] or all(_MAY_BE_GROUPED.fullmatch(text) for _, text in unusual)):
        line, text = unusual[0]
        raise InputError(
            f'line {line}: "{text}" is ambiguous. Give decimal = "{_OTHER[usual]}" if that is its decimal '
            f'mark, or decimal = "{usual}" if it sets thousands apart.'
        )
    return _OTHER[usual] if unusual else usual


def _fits(text: str, marks: str = ".,") -> bool:
    return any(_plain(text, mark) for mark in marks)


def _plain(text: str, mark: str) -> str | None:
    """As Python writes it, if it is a number with this decimal mark."""
    if not NUMBER.fullmatch(text) or _OTHER[mark] in text:
        if not (grouped := _GROUPED[mark].fullmatch(text)):
            return None
        text = text.replace(grouped[1], "")
    return text.replace(",", ".").lower().replace("d", "e")


def number(line: int, text: str, mark: str) -> float:
    value = float(_plain(text, mark) or math.nan)
    if math.isfinite(value):
        return value
    if not text:
        raise InputError(f"line {line}: a value is missing. Fill it in, or remove the row.")
    if text.casefold() in GAPS:
        advice = "Fill the gap, or remove the row."
    elif math.isnan(value) and _fits(text):
        advice = f'Its decimal mark is not that of decimal = "{mark}". Use one mark throughout.'
    else:
        advice = "Give a plain number, without a unit or a remark."
    raise InputError(f'line {line}: "{text[:40]}" is not a finite number. {advice}')


def doubts_on_fillers(cells: Sequence[Cell]) -> list[str]:
    """Where a number is one that loggers and agencies write for a missing reading."""
    found = [(line, text) for line, text in cells if _FILLER.fullmatch(text)]
    return [
        f"line {line}: {text} is taken as a value. If it stands for a missing one, remove such rows."
        for line, text in found[:1]
    ]
