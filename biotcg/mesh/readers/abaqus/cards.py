"""The syntax of an input file: keywords with their parameters and data lines, through included files."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from biotcg.errors import InputError
from biotcg.text import decode_leniently, find_file, read_bytes

MOST_INCLUDED_BYTES = 2**30
MOST_INCLUDED_FILES = 1000
MOST_NESTED_FILES = 20

_FLAGS = ("generate", "internal", "unsorted")
_QUOTED_OR_NOT = re.compile(r'(?:"[^"]*"|[^,"])*')
_FORTRAN_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[dD]|(?=[+-]))([+-]?\d+)")


class Line(NamedTuple):
    file: Path
    number: int
    text: str

    def says(self, message: str) -> str:
        return f"{self.file}: line {self.number}: {message}"

    def error(self, message: str) -> InputError:
        return InputError(self.says(message))

    def words(self) -> list[str]:
        """What stands between the commas, without quotes. Only blanks at the end are dropped."""
        if '"' not in self.text:
            words = [word.strip() for word in self.text.split(",")]
        elif self.text.count('"') % 2:
            raise self.error("a quotation mark is not closed.")
        else:
            words, start = [], 0
            while start <= len(self.text) and (match := _QUOTED_OR_NOT.match(self.text, start)):
                words.append(match[0].replace('"', "").strip())
                start = match.end() + 1
        while words and not words[-1]:
            words.pop()
        return words

    def label(self, word: str) -> int:
        if not is_label(word):
            raise self._not_a("whole number", word)
        return int(word)

    def real(self, word: str) -> float:
        """A number as Fortran reads it: a blank is 0, and an exponent may have a D or only its sign."""
        try:
            value = float(word or 0)
        except ValueError:
            match = _FORTRAN_NUMBER.fullmatch(word)
            value = float(f"{match[1]}e{match[2]}") if match else math.nan
        if not math.isfinite(value):
            raise self._not_a("finite number", word)
        return value

    def _not_a(self, kind: str, word: str) -> InputError:
        if word.startswith("<"):
            return self.error(f"values from *PARAMETER are not supported. Write a number for {word[:40]}.")
        return self.error(f'"{word[:40]}" is not a {kind}.')


@dataclass
class Card:
    """A keyword line with the data lines below it."""

    line: Line
    keyword: str
    """In small letters and without blanks, which mean nothing in a keyword."""
    rows: list[Line] = field(default_factory=list)

    @property
    def title(self) -> str:
        return " ".join(self.line.text.partition(",")[0].upper().split())[:40]

    def parameters(self, *known: str) -> dict[str, str]:
        """The values by the parameters' full names. One that ends in "!" is needed; others are refused."""
        names, found = [name.rstrip("!") for name in known], {}
        for word in filter(None, self.line.words()[1:]):
            key, _, value = word.partition("=")
            matches = [name for name in names if name.startswith(_squeezed(key))]
            if len(matches) != 1:
                raise self.line.error(
                    f"the parameter {key.strip().upper()[:40]} of {self.title} is not supported. "
                    f"It takes {', '.join(names).upper() or 'none'}."
                )
            if value.strip().startswith("<"):
                raise self.line.error(f"values from *PARAMETER are not supported. Write out {word[:40]}.")
            found[matches[0]] = value.strip()
        for name in (name[:-1] for name in known if name.endswith("!")):
            if not found.get(name):
                raise self.line.error(f"{self.title} needs {name.upper()}=.")
        return found

    def has(self, parameter: str) -> bool:
        return any(_squeezed(word.partition("=")[0]) == parameter for word in self.line.words()[1:])


def is_label(word: str) -> bool:
    return len(word) < 19 and word.removeprefix("+").isdecimal()


def read_cards(data: bytes, path: Path) -> list[Card]:
    cards: list[Card] = []
    for item in _Files(path).items(data, (path,)):
        if isinstance(item, Card):
            cards.append(item)
        elif cards:
            cards[-1].rows.append(item)
        elif item.text[0].isdecimal():
            raise item.error("this data line has no keyword above it.")
    return cards


class _Files:
    """Puts each included file in the place of the line that names it, within limits on them all."""

    def __init__(self, main: Path) -> None:
        self._main, self._bytes, self._count = main, 0, 0

    def items(self, data: bytes, chain: tuple[Path, ...]) -> Iterator[Card | Line]:
        """The keyword and data lines of the last file in a chain of inclusions."""
        for line in _lines(decode_leniently(data), chain[-1]):
            if not line.text.startswith("*"):
                yield line
                continue
            card = Card(line, _squeezed(line.text[1:].partition(",")[0]))
            if card.keyword == "include":
                yield from self._included(card.parameters("input!")["input"], line, chain)
                continue
            yield card
            if card.keyword in ("node", "element"):
                for key, _, name in (word.partition("=") for word in line.words()[1:]):
                    if key and "input".startswith(_squeezed(key)):
                        yield from self._included(name.strip(), line, chain)

    def _included(self, name: str, line: Line, chain: tuple[Path, ...]) -> Iterator[Card | Line]:
        try:
            path = self._find(name.replace("\\", "/"), line.file)
            if path.resolve() in [each.resolve() for each in chain]:
                raise InputError(f"{path} includes itself.")
            data = read_bytes(path, MOST_INCLUDED_BYTES)
        except InputError as error:
            raise line.error(str(error)) from None
        self._bytes, self._count = self._bytes + len(data), self._count + 1
        if (
            self._bytes > MOST_INCLUDED_BYTES
            or self._count > MOST_INCLUDED_FILES
            or len(chain) > MOST_NESTED_FILES
        ):
            raise line.error(
                f"the included files exceed the limit of {MOST_INCLUDED_FILES} files, {MOST_NESTED_FILES} "
                f"levels or {MOST_INCLUDED_BYTES / 2**20:g} MiB. Write the mesh into fewer files."
            )
        return self.items(data, (*chain, path))

    def _find(self, name: str, including: Path) -> Path:
        """Abaqus looks where the job runs, which is beside the main file. Other programs look nearer."""
        try:
            return find_file(self._main.parent / name)
        except InputError:
            return find_file(including.parent / name)


def _lines(text: str, file: Path) -> Iterator[Line]:
    """The lines that are neither blank nor comments, with each continued keyword line in one piece."""
    pieces: list[Line] = []
    for number, content in enumerate(map(str.strip, text.split("\n")), start=1):
        if not content or content.startswith("**"):
            continue
        line = Line(file, number, content)
        if pieces and not _has_parameters(content):
            yield _joined(pieces)
            pieces = []
        if not pieces and content[0] != "*":
            yield line
            continue
        pieces.append(line)
        if not content.endswith(","):
            yield _joined(pieces)
            pieces = []
    if pieces:
        yield _joined(pieces)


def _joined(pieces: list[Line]) -> Line:
    return Line(pieces[0].file, pieces[0].number, "".join(piece.text for piece in pieces))


def _has_parameters(text: str) -> bool:
    """Some programs end a keyword line in a comma although data follow, so the next line decides."""
    first = _squeezed(text.partition(",")[0])
    is_flag = len(first) > 2 and any(flag.startswith(first) for flag in _FLAGS)
    return text[0] != "*" and ("=" in first or is_flag)


def _squeezed(word: str) -> str:
    return "".join(word.split()).casefold()
