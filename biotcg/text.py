"""Reads text files as people save them. Standard library only."""

import codecs
from pathlib import Path

from biotcg.errors import InputError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def find_file(path: Path) -> Path:
    """The file, or the only one beside it whose name differs in letter case alone."""
    try:
        if path.is_file():
            return path
        if path.exists():
            raise InputError(f"{path} is not a file.")
        alike = [each for each in path.parent.iterdir() if each.suffix.casefold() == path.suffix.casefold()]
    except (OSError, ValueError):
        alike = []
    matches = [each for each in alike if each.name.casefold() == path.name.casefold() and each.is_file()]
    if len(matches) == 1:
        return matches[0]
    hint = (
        suggestion(path.name, [each.name for each in alike][:20]).replace("It has", "Its folder has")
        if alike
        else ""
    )
    raise InputError(f"there is no file {path}. {hint}".strip())


def read_bytes(path: Path, limit: int) -> bytes:
    path = find_file(path)
    try:
        if path.stat().st_size > limit:
            raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB for such a file.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def encoding_of(data: bytes) -> str:
    """UTF-8, unless a byte-order mark or the zero bytes of ASCII letters show a wider encoding."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return {(False, True): "utf-16-le", (True, False): "utf-16-be"}.get(
        (data[:1] == b"\0", data[1:2] == b"\0"), "utf-8-sig"
    )


def decode(data: bytes, path: Path) -> str:
    """The text, with plain line ends."""
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}: line {line} is neither UTF-8 nor UTF-16 text. Save the file as UTF-8."
        ) from None
    return _with_plain_ends(text)


def decode_leniently(data: bytes) -> str:
    """As `decode`, for files that programs write. A line that is no UTF-8 is taken as Western European."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding, "strict" if encoding == "utf-8-sig" else "replace")
    except UnicodeDecodeError:
        text = "".join(map(_decode_line, data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    return _with_plain_ends(text)


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _with_plain_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), path)
