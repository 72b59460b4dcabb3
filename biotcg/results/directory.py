"""A run's directory: its tables row by row, and the care that nothing in it is lost or doubled."""

import contextlib
import csv
import fcntl
import io
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from biotcg.checkpoints.archive import is_hdf5, open_archive
from biotcg.errors import InputError
from biotcg.files import make_writable_directory, naming, replacing
from biotcg.results.fields import collection
from biotcg.results.file_list import FileList, set_aside
from biotcg.results.file_names import (
    CHECKPOINT,
    COLLECTION,
    FRAME_NAME,
    FRAMES,
    INTERFACE_COLLECTION,
    INTERFACES,
    OLD_CHECKPOINT,
    RESPONSE,
    SUMMARY,
    SWEEP,
    TABLES,
)

_CHECKPOINTS = (OLD_CHECKPOINT, CHECKPOINT)
_NUMBER = rb"-?+(?:\d++\.\d++(?:e[-+]\d++)?+|\de[-+]\d++|nan|inf)"
# A spreadsheet writes 0 for 0.0, if it changes nothing else.
_AS_WRITTEN = re.compile(rb"(?:(?:t|frequency)(?:,[^\r\n]*+)?\n(?:%b(?:,%b)*+\n)*+)?" % (_NUMBER, _NUMBER))


class Results:
    """The files of one run. Only the first rank uses it. Names count from the directory."""

    def __init__(self, directory: Path, sweeping: bool = False) -> None:
        self.directory, self.files = directory, FileList(directory)
        self._main_files = (SWEEP, RESPONSE) if sweeping else (*_CHECKPOINTS, *TABLES)
        self._lock: int | None = None
        self._lengths: dict[str, int] = {}
        """Of each table, in bytes, as the run left it."""

    def claim(self) -> None:
        """Make the directory, and keep other runs out of it until `release`."""
        make_writable_directory(self.directory)
        self._lock = os.open(self.directory, os.O_RDONLY)
        # Some network file systems cannot lock; a run there goes ahead unprotected.
        with contextlib.suppress(OSError):
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"another run is writing to {self.directory}. Wait, or choose another with --output."
                ) from None

    def resumed_from(self, name: str, resume: bool, overwrite: bool) -> Path | None:
        """The file of this name, if the run is to go on from it."""
        directory = self.directory
        if overwrite:
            return None
        if resume and (directory / name).exists():
            return directory / name
        if self.files.present():
            raise InputError(
                f"{directory} has results but no {name} to resume from. Start anew with --overwrite."
                if resume
                else f"{directory} holds an earlier run's results. Go on with --resume, "
                "replace them with --overwrite, or choose another directory with --output."
            )
        for path in filter(os.path.lexists, (directory / each for each in (*self._main_files, SUMMARY))):
            raise InputError(
                f"{path} stands where the run would write. Move it, choose another directory with --output, "
                "or give --overwrite, which keeps it under another name."
            )
        return None

    def saved_run(self, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """The checkpoint's description, if the run is to go on from one."""
        anew = overwrite or resume and self._never_started()
        if not (path := self.resumed_from(self.checkpoint().name, resume, anew)):
            return None
        with open_archive(path) as stored:
            saved = stored.meta
        if not isinstance(saved["notes"], dict) or "tally" not in saved["notes"]:
            raise InputError(f"{path} was saved apart from the results beside it.")
        return saved

    def _never_started(self) -> bool:
        """Whether all that it holds is a collapse before the first state."""
        with contextlib.suppress(OSError, ValueError, TypeError):
            summary = json.loads((self.directory / SUMMARY).read_bytes())
            return SUMMARY in self.files and "collapse" in summary and "steps" not in summary
        return False

    def checkpoint(self) -> Path:
        """The one to go on from. A NumPy archive is the last until `link_checkpoint` replaces it."""
        new, old = self.directory / CHECKPOINT, self.directory / OLD_CHECKPOINT
        return old if old.is_file() and not (new.exists() and (old.is_symlink() or is_hdf5(old))) else new

    def link_checkpoint(self) -> None:
        old = self.files.reserve(OLD_CHECKPOINT)
        if not (old.is_symlink() and old.readlink() == Path(CHECKPOINT)):
            old.unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # Some file systems have no links.
                old.symlink_to(CHECKPOINT)

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def clear(self) -> None:
        """Delete an earlier run's files. A table that the user has saved anew may hold their work."""
        for path in (self.directory / name for name in self.files.present() if name.endswith(".csv")):
            content = path.read_bytes() if path.exists() else b""
            # A run that was killed may have left a part of a row.
            if not _AS_WRITTEN.fullmatch(content, 0, content.rfind(b"\n") + 1 or len(content)):
                set_aside(path, "was changed after the run wrote it")
        self.files.delete_all_but(())

    def check_table(self, name: str, length: int, rows: int | None = None) -> None:
        """Refuse a table whose first `length` bytes are not the run's own header and rows."""
        path = self.directory / name
        kept = path.read_bytes()[:length] if path.exists() else b""
        complete = len(kept) == length and (rows is None or kept.count(b"\n") == rows + 1)
        if length and not (complete and _AS_WRITTEN.fullmatch(kept)):
            raise InputError(
                f"{path} was changed after the checkpoint, perhaps by a spreadsheet. "
                "Restore it, or start anew with --overwrite."
            )

    def check_columns(self, columns: Sequence[str]) -> None:
        with (self.directory / TABLES[0]).open(encoding="utf-8", newline="") as stream:
            if next(csv.reader(stream)) != list(columns):
                raise InputError(
                    f"cannot resume, since the probes are not those in {self.directory / TABLES[0]}."
                )

    def rewind(self, lengths: Mapping[str, int], frames: list[Any], stills: Sequence[Any] = ()) -> None:
        """Drop what was written after the checkpoint, since the run will write it again.

        `lengths` has those of the tables at that time, in bytes.
        """
        self._lengths = {name: length for name, length in lengths.items() if length}
        self.files.adopt(self._lengths)
        for name, length in self._lengths.items():
            os.truncate(self.directory / name, length)
        if frames:
            self.list_frames(frames)
        steps = {_step_of(f"{folder}/{name}") for _, name in frames for folder in (FRAMES, INTERFACES)}
        steps |= {_step_of(name) for _, name in stills}
        pieces = [name for name in self.files.present() if _step_of(name) in steps]
        self.files.delete_all_but(
            [*_CHECKPOINTS, SWEEP, *self._lengths, *pieces, *([COLLECTION] if frames else [])]
        )
        self._list_interfaces(frames)

    def write_interfaces(self, frames: list[Any], content: bytes) -> None:
        """Their frame, which goes with the last of these."""
        with replacing(self.files.reserve(f"{INTERFACES}/{Path(frames[-1][1]).stem}.vtu")) as stream:
            stream.write(content)
        self._list_interfaces(frames)

    def _list_interfaces(self, frames: list[Any]) -> None:
        own = [(time, f"{Path(name).stem}.vtu") for time, name in frames]
        if own := [(time, name) for time, name in own if f"{INTERFACES}/{name}" in self.files]:
            with replacing(self.files.reserve(INTERFACE_COLLECTION)) as stream:
                stream.write(collection(own, INTERFACES))

    def append(self, rows: Sequence[Sequence[object]]) -> None:
        """Add one row to each table."""
        for name, row in zip(TABLES, rows, strict=True):
            self._add(name, [row])

    def append_rows(self, name: str, rows: Sequence[Mapping[str, float]]) -> int:
        """Add rows, under a header if they are the first, and return the table's length."""
        header = [] if name in self._lengths else [list(rows[0])]
        self._add(name, [*header, *(list(map(float, row.values())) for row in rows)])
        return self._lengths[name]

    def _add(self, name: str, rows: Sequence[Sequence[object]]) -> None:
        path, lines = self.files.reserve(name), io.StringIO()
        csv.writer(lines, lineterminator="\n").writerows(rows)
        with naming(path), path.open("ab") as stream:
            if stream.tell() != self._lengths.get(name, 0):
                raise InputError(
                    f"{path} was changed during the run, perhaps by a spreadsheet, and takes no more rows. "
                    "Restore it and go on with --resume, or start anew with --overwrite."
                )
            self._lengths[name] = stream.tell() + stream.write(lines.getvalue().encode())

    def settle(self, names: Iterable[str]) -> list[int]:
        """Force all tables to disk, and return the lengths of these in bytes."""
        for path in (self.directory / name for name in self._lengths):
            with naming(path), path.open("ab") as stream:
                os.fsync(stream.fileno())
        return [self._lengths.get(name, 0) for name in names]

    def list_frames(self, frames: list[Any]) -> None:
        with replacing(self.files.reserve(COLLECTION)) as stream:
            stream.write(collection(frames, FRAMES))

    def list_last_frame(self, frames: list[Any]) -> None:
        """In place, if the list ends with the frame before. A resume writes it anew in any case."""
        last_two = collection(frames[-2:], FRAMES).partition(b"<Collection>\n")[2]
        before = collection(frames[-2:-1], FRAMES).partition(b"<Collection>\n")[2]
        path = self.files.reserve(COLLECTION)
        with contextlib.suppress(OSError), path.open("r+b", buffering=0) as stream:
            start = stream.seek(-len(before), os.SEEK_END)
            if stream.read() == before and os.pwrite(stream.fileno(), last_two, start) == len(last_two):
                return
        self.list_frames(frames)

    def write_summary(self, summary: dict[str, Any]) -> None:
        with replacing(self.files.reserve(SUMMARY)) as stream:
            stream.write(json.dumps(summary, indent=2).encode() + b"\n")


def _step_of(name: str) -> tuple[str, str] | None:
    """The folder and the number of a frame, or of a piece of one."""
    folder, _, file = name.rpartition("/")
    match = FRAME_NAME.fullmatch(file)
    return (folder, match[1]) if match else None
