"""The sections of a Gmsh file, and the numbers in them, whether as text or in binary."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from biotcg.errors import InputError
from biotcg.text import decode_leniently, encoding_of

_FORMAT = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+([48])[ \t\r]*\n(.{4})", re.DOTALL)
_START = re.compile(rb"^(?:\xef\xbb\xbf)?[ \t]*\$(\w+)[^\n]*\n?", re.MULTILINE)


class Sections:
    """A section of an unknown name is a comment, as the format says."""

    def __init__(self, data: bytes) -> None:
        header = _FORMAT.search(data) if encoding_of(data) == "utf-8-sig" else None
        if header is None or header[2] == b"0":
            data = decode_leniently(data).encode()
            header = _FORMAT.search(data)
        if header is None or not (header[1].startswith(b"2") or header[1] == b"4.1"):
            raise InputError(
                "this is no Gmsh mesh of version 2.2 or 4.1. Export it with `gmsh -format msh41`."
            )
        self.version = float(header[1])
        self._types = None
        if header[2] == b"1":
            order = ">" if header[4] == b"\0\0\0\1" else "<"
            self._types = {"int": f"{order}i4", "size": f"{order}i{int(header[3])}", "double": f"{order}f8"}
        self._contents: dict[str, list[bytes]] = defaultdict(list)
        offset = 0
        while start := _START.search(data, offset):
            name, end = start[1].decode(), data.find(b"$End" + start[1], start.end())
            if end < 0:
                raise InputError(f"the file is truncated or damaged at ${name[:40]}. Export it again.")
            self._contents[name].append(data[start.end() : end])
            offset = end + 1

    def contents(self, name: str) -> list[bytes]:
        return self._contents[name]

    def numbers_in(self, name: str, content: bytes) -> "Numbers":
        return Numbers(name, content, self._types, False)

    def numbers(self, name: str, counted: bool = False) -> Iterator["Numbers"]:
        """Each section of this name, which must be read to its end. `counted` ones start with a text line."""
        for content in self.contents(name):
            numbers = Numbers(name, content, self._types, counted)
            yield numbers
            if not numbers.finished():
                raise numbers.damaged("it holds more than it announces")


class Numbers:
    """Hands out a section's numbers in turn. No count in it is trusted beyond the section's length."""

    def __init__(self, name: str, content: bytes, types: dict[str, str] | None, counted: bool) -> None:
        self.binary, self.count = types is not None, 0
        self._name, self._types, self._offset = name, types or {}, 0
        if counted:
            line, _, content = content.lstrip().partition(b"\n")
            if not line.strip().isdigit():
                raise self.damaged("it does not start with a count")
            self.count = int(line)
        self._values = np.frombuffer(content, dtype=np.uint8) if self.binary else self._parse(content)

    def damaged(self, fault: str) -> InputError:
        return InputError(f"${self._name} is truncated or damaged: {fault}. Export the mesh again.")

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next numbers of the kind "int", "size" or "double"."""
        values = self._next(np.dtype(self._types.get(kind, float)), int(count))
        return values.astype(float) if kind == "double" else self._whole(values)

    def counted(self, kind: str) -> np.ndarray:
        """A list that follows its length."""
        return self.take(kind, self.take("size", 1)[0])

    def rest(self, kind: str) -> np.ndarray:
        size = np.dtype(self._types[kind]).itemsize if self.binary else 1
        return self.take(kind, (len(self._values) - self._offset) // size)

    def tagged(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Records of a tag and some reals, such as coordinates."""
        fields = [("tag", self._types.get("int", float)), ("x", self._types.get("double", float), (width,))]
        records = self._next(np.dtype(fields), count)
        return self._whole(records["tag"]), records["x"].astype(float)

    def finished(self) -> bool:
        left = self._values[self._offset :]
        return not (left.tobytes().strip() if self.binary else len(left))

    def _parse(self, text: bytes) -> np.ndarray:
        try:
            # Older versions of NumPy only warn, and stop at the first word that is no number.
            with warnings.catch_warnings(action="error"):
                return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
        except (ValueError, DeprecationWarning):
            word = re.search(rb"(?<!\S)(?![-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\S))\S{1,30}", text)
            raise self.damaged(f"{word[0].decode(errors='replace') if word else ''!r} is no number") from None

    def _next(self, record: np.dtype, count: int) -> np.ndarray:
        start, end = self._offset, self._offset + count * record.itemsize // self._values.itemsize
        if not start <= end <= len(self._values):
            raise self.damaged("it holds less than it announces")
        self._offset = end
        return self._values[start:end].view(record)

    def _whole(self, values: np.ndarray) -> np.ndarray:
        if not self.binary and not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
            raise self.damaged("a count or a tag is no whole number")
        return values.astype(int)
