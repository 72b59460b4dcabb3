"""The list of the files that a run has written. Nothing else in its directory is replaced or deleted."""

import contextlib
import functools
import itertools
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from biotcg.files import naming, partial_name, replacing
from biotcg.results.file_names import (
    FILE_LIST,
    FRAMES,
    INTERFACES,
    PICTURES,
    PROFILES,
    RECEIVERS,
    SECTIONS,
    STILLS,
)
from biotcg.results.unlisted import files_of_unlisted_run

_TITLE = "# The files that biotcg wrote here, perhaps with .partial at the end. It deletes no others."
# An edited list cannot lead out of the directory.
_FOLDERS = "|".join((FRAMES, PROFILES, RECEIVERS, SECTIONS, INTERFACES, PICTURES, STILLS))
_NAME = re.compile(rf"(?:(?:{_FOLDERS})/)?\w[^/\0]*")


class FileList:
    """Names count from the directory. Only the first rank uses it.

    A name is on disk before its file, and leaves after it, so that a run that is killed leaves no strays.
    """

    def __init__(self, directory: Path) -> None:
        self.directory, self._is_stored = directory, False

    @functools.cached_property
    def _names(self) -> dict[str, None]:
        listed = self._read()
        return dict.fromkeys(files_of_unlisted_run(self.directory) if listed is None else listed)

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def present(self) -> list[str]:
        return [name for name in self._names if os.path.lexists(self.directory / name)]

    def reserve(self, name: str) -> Path:
        """The path to write to. A file that stands there and is not the run's gets another name."""
        return self.reserve_all([name])[0]

    def reserve_all(self, names: Sequence[str]) -> list[Path]:
        if new := [name for name in names if name not in self]:
            for path in (self.directory / name for name in new):
                path.parent.mkdir(exist_ok=True)
                for each in (path, partial_name(path)):
                    set_aside(each, "is not on the list of the run's files, and stands where it writes")
            self.adopt(new)
        return [self.directory / name for name in names]

    def adopt(self, names: Iterable[str]) -> None:
        """List files that are known to be the run's."""
        new = dict.fromkeys(name for name in names if name not in self)
        if not self._is_stored:
            self._store()
        with naming(path := self.directory / FILE_LIST), path.open("ab") as stream:
            stream.write(_as_lines(new))
            stream.flush()
            os.fsync(stream.fileno())
        self._names.update(new)

    def delete_all_but(self, kept: Iterable[str]) -> None:
        """In the order in which they were listed."""
        self._store()
        staying = set(kept)
        for name in list(self._names):
            partial_name(self.directory / name).unlink(missing_ok=True)
            if name not in staying:
                (self.directory / name).unlink(missing_ok=True)
                del self._names[name]
        self._store()

    def _read(self) -> list[str] | None:
        """None if the directory has no list."""
        with contextlib.suppress(FileNotFoundError, IsADirectoryError):
            # What follows the last line's end was cut short, and so its file was never begun.
            lines = (self.directory / FILE_LIST).read_text("utf-8-sig", "replace").split("\n")[:-1]
            if lines[:1] == [_TITLE]:
                return list(filter(_NAME.fullmatch, lines))
        return None

    def _store(self) -> None:
        content = _as_lines([_TITLE, *self._names])
        if not self._is_stored and self._read() is None:
            set_aside(self.directory / FILE_LIST, "stands where the run keeps the list of its files")
        with replacing(self.directory / FILE_LIST) as stream:
            stream.write(content)
        self._is_stored = True


def set_aside(path: Path, reason: str) -> None:
    """Give a user's file, if there is one, a name that no run writes to."""
    if os.path.lexists(path):
        names = (path.with_stem(f"{path.stem} (kept {number})") for number in itertools.count(1))
        free = next(name for name in names if not os.path.lexists(name))
        warnings.warn(f'{path} {reason}. It is kept as "{free.name}".', stacklevel=2)
        path.rename(free)


def _as_lines(names: Iterable[str]) -> bytes:
    return "".join(f"{name}\n" for name in names).encode()
