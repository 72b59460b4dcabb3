"""A file's table of readings, and its columns."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from biotcg.errors import InputError, suggestion
from biotcg.records.headings import Heading
from biotcg.records.numbers import GAPS, Cell
from biotcg.records.rows import Row, kind_of


@dataclass(frozen=True)
class Column:
    index: int
    heading: Heading
    cells: list[Cell]
    kind: str
    """That of most of its cells, as `kind_of` names it."""

    def __str__(self) -> str:
        return f'"{self.heading.label}"' if self.heading.name else f"column {self.index + 1}"

    @property
    def choice(self) -> str:
        """What picks it, as the value of a key."""
        return f'"{self.heading.name}"' if self.heading.name else str(self.index + 1)

    @property
    def texts(self) -> list[str]:
        return [text for _, text in self.cells]

    @cached_property
    def rises(self) -> list[float] | None:
        """From each row to the next, roughly, if it holds numbers only."""
        try:
            numbers = [float(text.replace(",", ".")) for text in self.texts]
        except ValueError:
            return None
        return [later - earlier for earlier, later in itertools.pairwise(numbers)]

    @property
    def increases(self) -> bool:
        """Whether it does so as times do, which may repeat."""
        return bool(self.rises) and min(self.rises or []) >= 0 and any(self.rises or [])

    @property
    def counts(self) -> bool:
        """Whether it holds whole numbers that go up by one."""
        return all(map(str.isdecimal, self.texts)) and set(self.rises or []) == {1}

    @property
    def numbers_the_rows(self) -> bool:
        """Rows may have been removed since they were numbered. Without a name, only the count tells."""
        whole = bool(self.heading.name) and all(map(str.isdecimal, self.texts))
        return self.heading.may_count_rows and (whole or self.counts)


@dataclass(frozen=True)
class Sheet:
    headings: list[Heading]
    """One for each column. Their names are empty if the file has no header."""
    rows: list[Row]
    delimiter: str
    date_format: str | None = None
    doubt: str = ""
    """Why the file's header cannot be matched with its columns, if that is so."""

    @cached_property
    def columns(self) -> list[Column]:
        found = []
        for index, heading in enumerate(self.headings):
            cells = [(row.line, row.cells[index] if index < len(row.cells) else "") for row in self.rows]
            filled = (text for _, text in cells if text.casefold() not in GAPS)
            kinds = Counter(kind_of(text, self.date_format) for text in itertools.islice(filled, 50))
            found.append(Column(index, heading, cells, max(kinds, key=kinds.__getitem__, default="")))
        return found

    @property
    def has_names(self) -> bool:
        return any(heading.name for heading in self.headings)

    def column(self, choice: str | int) -> Column:
        """By its number from 1, or by its name, with or without the unit."""
        if not isinstance(choice, str):
            if not 1 <= choice <= len(self.headings):
                raise InputError(f"it has no column {choice}, only {len(self.headings)} columns.")
            return self.columns[choice - 1]
        if self.doubt:
            raise InputError(self.doubt)
        wanted = choice.strip()
        # Letter case comes before the unit, since it is all that tells t from T.
        for fold in (str, str.casefold):
            for names in (lambda h: [h.name], lambda h: [h.stem, h.label], lambda h: h.notes):
                found = [each for each in self.columns if fold(wanted) in map(fold, names(each.heading))]
                if len(found) == 1:
                    return found[0]
                if found:
                    numbers = " or ".join(str(each.index + 1) for each in found)
                    raise InputError(f'it has no single column "{choice}". Give its number: {numbers}.')
        known = [heading.name for heading in self.headings if heading.name]
        hint = suggestion(choice, known) if known else "It has no header; give the column's number."
        raise InputError(f'it has no single column "{choice}". {hint}')

    def only_other(self, taken: list[Column]) -> Column:
        """The column of the values, where only one can be meant beside those that are `taken`."""
        others = [each for each in self.columns if each.index not in {column.index for column in taken}]
        if not others:
            raise InputError(f"it has no column of values beside {' and '.join(map(str, taken))}.")
        possible = [
            each
            for each in others
            if (each.kind == "number" or not each.kind and each.heading.name)
            and not (each.numbers_the_rows and (each.heading.name or each.index == 0 and self.has_names))
            or (each.kind == "text" and any(re.match(r"[<>+ -]*\d", text) for text in each.texts))
        ]
        if len(others) == 1 or len(possible) == 1:
            return (possible or others)[0]
        names = ", ".join(each.heading.name or "unnamed" for each in self.columns)
        example = f", such as column = {(possible or others)[0].choice}"
        commas = not self.has_names and may_have_decimal_commas(self.rows, self.delimiter)
        raise InputError(
            f"it has {len(self.headings)} columns ({names if self.has_names else 'without names'}); "
            f"choose one with `column`{example}.{DECIMAL_COMMAS if commas else ''}"
        )


DECIMAL_COMMAS = " If some of the commas are decimal commas, separate the columns by semicolons."


def may_have_decimal_commas(rows: list[Row], delimiter: str) -> bool:
    """Whether commas, besides separating columns, may have cut numbers in two."""
    cut = any(
        whole.lstrip("+-").isdecimal() and rest.isdecimal()
        for row in rows
        for whole, rest in itertools.pairwise(row.cells)
        if kind_of(row.cells[-1]) == "number"
    )
    pointed = any("." in cell and kind_of(cell) == "number" for row in rows for cell in row.cells)
    return delimiter == "," and cut and not pointed
