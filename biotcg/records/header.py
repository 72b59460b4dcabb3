"""Matches the words above a table with its columns."""

import re

from biotcg.errors import InputError
from biotcg.records.headings import Heading
from biotcg.records.rows import Row, cells_of, kind_of
from biotcg.records.sheet import DECIMAL_COMMAS, Sheet, may_have_decimal_commas

_FIELD_FORMAT = re.compile(r"\d+[sdn]")
"""Under the header of a USGS file."""


def names_time_or_axis(cells: list[str]) -> bool:
    headings = map(Heading, cells)
    return any(h.is_time or h.names_dates or h.stem.casefold() in ("x", "y", "z") for h in headings)


def fit_header(
    above: list[Row], comments: list[Row], rows: list[Row], delimiter: str, decimal: str | None
) -> tuple[list[Heading], str]:
    """A heading for each column; and why their names are left empty, if the header does not fit them."""
    width = len(rows[0].cells)
    if delimiter == " ":
        width = max(len(row.cells) for row in rows)
        above, comments = ([_regrouped(row, width) for row in each] for each in (above, comments))
    header, *below = _header_rows(above, comments, width) or [Row(0, "", [])]
    names = header.cells
    stands_apart = not below and rows[0].line > header.line + 1
    if len(names) < width and stands_apart and not any(Heading(name).hints_at_time for name in names):
        names = []  # It is a title with a comma in it.
    _check_widths(rows, max(len(names), len(rows[0].cells)), delimiter, bool(names))
    shift = _shift(header, rows, delimiter, decimal) if 0 < len(names) < width else 0
    if shift is None or (delimiter == " " and len(names) > width):
        doubt = (
            f'line {header.line}: the header "{header.text[:60]}" has {len(names)} names for {width} '
            "columns. Give each one name, or choose them by number, such as time_column = 1 and column = 2."
        )
        headings = [Heading("")] * width
        # However too many words belong together, the first are of the first column, and the last of the last.
        first, last = Heading(names[0]), Heading(names[-1])
        if len(names) > width and (first.hints_at_time or first.is_time_or_temperature):
            headings[0] = first
        elif len(names) > width and last.is_time:
            headings[-1] = last
        return headings, doubt
    headings = [
        Heading(name, tuple(row.cells[index] for row in below if index < len(row.cells) and row.cells[index]))
        for index, name in enumerate(names)
    ]
    return [Heading("row")] * shift + headings + [Heading("")] * (width - shift - len(names)), ""


def _header_rows(above: list[Row], comments: list[Row], width: int) -> list[Row]:
    """The header, and the rows of units and the like under it."""
    rows = [row for row in above if _may_head(row.cells)]
    remarks = list(filter(None, (_as_header(row, width) for row in comments[-2:])))
    if not any(len(row.cells) >= width - 1 for row in rows):
        rows = remarks or rows
    else:
        rows += [row for row in remarks if row.line > rows[-1].line and names_time_or_axis(row.cells)]
    if not rows:
        return []

    def merit(row: Row) -> tuple[bool, bool]:
        of_units = [Heading(cell).is_a_unit for cell in row.cells if cell]
        named = names_time_or_axis(row.cells) and len(row.cells) >= width - 1
        return named, 2 * sum(of_units) <= len(of_units)

    # The sort is stable, so that of equal rows the lowest is taken.
    header = sorted(rows, key=merit)[-1]
    # Units may also stand in a comment, or under the first column alone.
    others = [row for row in above + remarks if row not in rows and row.cells]
    units = [row for row in others if all(Heading(each).is_a_unit for each in row.cells)]
    return [row for row in rows + units if row.line >= header.line]


def _may_head(cells: list[str]) -> bool:
    """Titles and settings, such as "Date: 2024-02-01", head no columns."""
    if len(cells) < 2 or all(map(_FIELD_FORMAT.fullmatch, cells)):
        return False
    is_pair = len(cells) == 2 and kind_of(cells[1]) in ("date", "clock")
    is_labelled = cells[0].endswith((":", "=")) and not cells[1].endswith(":")
    return not (is_pair or is_labelled or any(cell.startswith((":", "=")) for cell in cells[1:]))


def _as_header(comment: Row, width: int) -> Row | None:
    """A comment serves as the header if it has a name for each column, whatever separates them."""
    # The last columns may be empty in the first row.
    spare = max(len(comment.cells) - width, 0) * ("," in comment.text and names_time_or_axis(comment.cells))
    for cells in (comment.cells, cells_of(comment.text, ","), _regrouped(comment, width).cells):
        if len(cells) == width + spare > 1 and all(kind_of(cell) in ("text", "") for cell in cells):
            return comment._replace(cells=cells)
    return None


def _regrouped(row: Row, width: int) -> Row:
    """Where spaces separate the columns, a name may have several words."""
    words = cells_of(row.text, " ")
    text = re.sub(
        r"(?<=\b(?:date|atum)) (?=time\b|zeit\b|uhrzeit\b|tijd\b)", "\0", row.text, flags=re.IGNORECASE
    )
    bracketed = r"[(\[][^)\]]*[)\]]"
    with_units = re.findall(rf"(?:{bracketed}|[^ (\[]+)(?: *{bracketed}(?<=\S)| +/ *\S+| in \S+)?", text)
    if text.startswith(("(", "[")):
        with_units = re.findall(rf"{bracketed}|\S+", text)
    with_bare_units: list[str] = []
    for word in with_units:
        joins = with_bare_units and Heading(word).is_a_unit and not Heading(with_bare_units[-1]).unit
        with_bare_units.append(f"{with_bare_units.pop()} ({word})" if joins else word)
    ways = (
        [words] if '"' in text else [with_units, re.split(r"\s{2,}", text), re.split(r"(?<=[)\]]) +", text)]
    )
    cells = next((each for each in (*ways, with_bare_units, words) if len(each) == width), ways[0])
    if any(cell[:1] in "([" for cell in cells[1:]) and not text.startswith(("(", "[")):
        cells = ways[0]
    return row._replace(cells=[" ".join(cell.replace("\0", " ").split()) for cell in cells])


def _check_widths(rows: list[Row], width: int, delimiter: str, has_header: bool) -> None:
    for row in rows:
        if len(row.cells) > width:
            advice = DECIMAL_COMMAS if may_have_decimal_commas([row], delimiter) else ""
            raise InputError(
                f'line {row.line} has {len(row.cells)} columns, "{row.text[:40]}", where '
                f"{'the header' if has_header else f'line {rows[0].line}'} has {width}.{advice}"
            )


def _shift(header: Row, rows: list[Row], delimiter: str, decimal: str | None) -> int | None:
    """How many columns on the left a short header leaves out, or None if that cannot be told.

    R writes no name above the names of its rows. People rather leave out those of the last columns.
    """
    columns = Sheet([Heading("")] * len(rows[0].cells), rows, delimiter).columns
    first, names = columns[0], [Heading(cell) for cell in header.cells]
    is_quoted = all(row.text.startswith('"') and not row.text.endswith('"') for row in rows)
    if decimal != "." and not is_quoted and may_have_decimal_commas(rows, delimiter):
        raise InputError(
            f'line {rows[0].line} has {len(columns)} columns, "{rows[0].text[:40]}", where the header has '
            f'{len(names)}.{DECIMAL_COMMAS} If none is, give decimal = ".".'
        )
    if first.kind == "date" and columns[1].kind == "clock" and names[0].hints_at_time:
        return None
    if first.kind == "date":
        return 0 if names[0].hints_at_time else 1 if len(columns) == len(names) + 1 else None
    if len(columns) == len(names) + 1 and (is_quoted or first.kind == "text" != columns[-1].kind):
        return 1
    may_name_rows = all(map(str.isdecimal, first.texts)) and len(set(first.texts)) == len(rows)
    timed = [index for index, each in enumerate(names) if each.hints_at_time]
    shifted_fits = all(
        columns[index + 1].increases or columns[index + 1].kind == "date" for index in timed[:1]
    )
    if not may_name_rows or not shifted_fits or columns[-1].kind == "text" and not first.counts:
        return 0
    if (
        first.counts
        and len(columns) == len(names) + 1
        and (first.texts[0] == "1" or columns[1].kind == "date")
    ):
        return 1
    return None if first.counts or first.texts[0] != "0" else 0
