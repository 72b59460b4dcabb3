"""Finds the table of readings in a file, among preambles, other tables and footers."""

import re
from dataclasses import dataclass, field

from biotcg.errors import InputError, require_choice
from biotcg.records.header import fit_header, names_time_or_axis
from biotcg.records.headings import Heading
from biotcg.records.numbers import GAPS
from biotcg.records.rows import Row, kind_of, split_rows, value_flags
from biotcg.records.sheet import Sheet

_FOOTER = re.compile(r"(total|sum|mean|average|min|max|minimum|maximum|count)\b", re.IGNORECASE)


@dataclass
class _Block:
    """Rows of data, and the rows of words above them."""

    above: list[Row] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)

    @property
    def headers(self) -> list[list[str]]:
        return [row.cells for row in self.above if len(row.cells) > 1]

    @property
    def kinds(self) -> list[str]:
        return [kind_of(cell) for cell in self.rows[-1].cells]

    @property
    def is_named(self) -> bool:
        return any(map(names_time_or_axis, self.headers))

    @property
    def looks_like_readings(self) -> bool:
        """A table of stations has no time, or several dates in each row."""
        dates = self.kinds.count("date")
        return bool(self.headers) and (dates == 1 or not dates and self.is_named)


def parse_sheet(
    text: str, decimal: str | None = None, date_format: str | None = None, wanted: str | int | None = None
) -> Sheet:
    """`wanted` is the column that will be asked for, which may tell one table from another."""
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    rows, comments, delimiter = split_rows(text, date_format)
    blocks = _blocks(rows, date_format)
    if not blocks:
        raise InputError(
            "it has no row of numbers in two columns or more. Give a column for the time or each coordinate, "
            "and the values."
        )
    *earlier, last = blocks
    for block in earlier:
        if _competes(block, last, wanted):
            row = (last.above or last.rows)[0]
            raise InputError(
                f'line {row.line}: "{row.text[:40]}" begins a second table, under that from line '
                f"{block.rows[0].line}. Keep one table of readings in the file, or put # before the lines "
                "that are no part of it."
            )
    first, *rest = last.rows
    if rest and rest[0].cells[0] and first.cells == ["", *map(str, range(len(first.cells) - 1))]:
        last = _Block([first], rest)  # So pandas heads columns that have no names.
    start = last.rows[0].line
    preamble = sorted(row for row in (*rows, *comments) if row.line < start)
    comments = [row for row in comments if row.line < start and row.cells]
    # Spreadsheets may pad rows on the left.
    indent = min(next(i for i, cell in enumerate(row.cells) if cell) for row in last.rows)
    above, data = (
        [row._replace(cells=row.cells[indent:]) for row in each] for each in (last.above, last.rows)
    )
    headings, doubt = fit_header(above, comments, data, delimiter, decimal)
    return Sheet([_with_note(each, preamble) for each in headings], data, delimiter, date_format, doubt)


def _blocks(rows: list[Row], date_format: str | None) -> list[_Block]:
    """A row with a bad cell counts as data, so that it is refused and not skipped."""
    blocks = [_Block()]
    for before, row in zip(rows[:1] + rows, rows, strict=False):
        block = blocks[-1]
        if _is_data(row, block, date_format):
            if _ends_preamble(row, block, date_format):
                blocks.append(_Block())
            blocks[-1].rows.append(row)
        elif not block.rows:
            block.above.append(row)
        # A logger repeats its header where a download was appended.
        elif row.cells not in block.headers or row.line > before.line + 1:
            blocks.append(_Block([row]))
    blocks = [block for block in blocks if block.rows]
    while blocks and len(blocks[-1].rows) > 1 and _FOOTER.match(blocks[-1].rows[-1].text.lstrip('",;\t')):
        if any(_FOOTER.match(cell) for cell in blocks[-1].rows[0].cells):
            break
        blocks[-1].rows.pop()
    return blocks


def _is_data(row: Row, block: _Block, date_format: str | None) -> bool:
    cells, flags = row.cells, value_flags(row.cells, date_format)
    if not any(flags):
        # In "600 s,5 kPa" and "n/a,n/a" no cell is a number, and yet they are no headings.
        with_units = all(re.match(r"[+-]?\d[\d.,]* ", cell) for cell in cells)
        return len(cells) > 1 and (with_units or bool(block.rows) and {*map(str.casefold, cells)} <= GAPS)
    # Columns may be named by numbers, as in "time,30,90".
    if not block.rows and not flags[0] and (Heading(cells[0]).is_time or Heading(cells[0]).names_dates):
        return False
    if len(flags) == 1:
        return bool(block.rows or block.above and len(block.above[-1].cells) > 1 and block.is_named)
    return flags[0] or sum(flags) > 1 or bool(block.rows or block.headers)


def _ends_preamble(row: Row, block: _Block, date_format: str | None) -> bool:
    """Whether readings without a header begin here, after an empty line under rows like "Interval,60"."""
    if not block.rows or row.line == block.rows[-1].line + 1 or not value_flags(row.cells, date_format)[0]:
        return False
    return all(kind_of(each.cells[0], date_format) == "text" for each in block.rows) and not block.is_named


def _competes(block: _Block, last: _Block, wanted: str | int | None) -> bool:
    """Whether an earlier block may be the readings as well as the last, or be a part of them."""
    if 2 * sum(sum(value_flags(row.cells, None)) > 1 for row in block.rows) < len(block.rows):
        return False
    alike = block.kinds == last.kinds
    if not block.headers or not last.headers:
        is_setting = block.kinds[0] == "text" and not alike or len(block.rows) == 1 and last.is_named
        return not is_setting and (alike or not last.is_named and len(block.rows) > len(last.rows))
    ours, theirs = (
        any(wanted in (cell, Heading(cell).stem) for cells in each.headers for cell in cells)
        for each in (block, last)
    )
    if ours != theirs:
        return ours
    if block.looks_like_readings != last.looks_like_readings:
        return block.looks_like_readings and (alike or len(block.rows) > 1)
    is_station = len(block.rows) == 1 < len(last.rows) and block.headers[-1] != last.headers[-1]
    return not is_station and (alike or len(block.rows) > len(last.rows))


def _with_note(heading: Heading, preamble: list[Row]) -> Heading:
    """Add the unit that the preamble gives to a column."""
    name = re.escape(heading.name)
    patterns = [rf"^{name}\nunits?[:=,;\t ]+(.*)"] if name else []  # Solinst
    if heading.name.casefold() == "value":
        patterns.append(r"^\w*unit\w*[:=,;\t ]+(.*)")  # KiWIS
    if code := re.fullmatch(r"(\d+)_(\d{5})\w*(?<!_cd)", heading.name):
        patterns.append(rf"^{code[1]} +{code[2]} .*?, (.*)")  # USGS
    text = "\n".join(row.text.rstrip(",;\t") for row in preamble[-500:])
    notes = [note for each in patterns for note in re.findall(each, text, re.IGNORECASE | re.MULTILINE)]
    return Heading(heading.name, (*heading.notes, *notes))
