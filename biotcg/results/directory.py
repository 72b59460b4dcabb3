"""A run's directory: its tables row by row, and the care that nothing in it is lost or doubled."""

import contextlib
import csv
import fcntl
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from biotcg.checkpoints.archive import is_hdf5, open_archive
from biotcg.errors import InputError
from biotcg.files import make_writable_directory, naming, replacing
from biotcg.results.fields import collection
from biotcg.results.file_names import (
    CHECKPOINT,
    FRAME_NAME,
    FRAMES,
    OLD_CHECKPOINT,
    PROFILES,
    RECEIVERS,
    RESPONSE,
    SWEEP,
    TABLES,
    profile_table,
)

_FINAL = ("summary.json", "fields.png", "probes.png", "energy.png")
_OWN_FILES = (OLD_CHECKPOINT, CHECKPOINT, *TABLES, "fields.pvd", *_FINAL)


class Results:
    """The files of one run. Only the first rank uses it."""

    def __init__(self, directory: Path, sweeping: bool = False) -> None:
        self.directory, self._sweeping = directory, sweeping
        self._lock: int | None = None

    def earlier(self) -> list[Path]:
        """The files of an earlier run. Anything else in the directory is never touched."""
        names = [*_OWN_FILES, *self._spectrum()]
        if self._sweeping or self._first_line(SWEEP).startswith(b'{"frequencies": ['):
            names += [RESPONSE, SWEEP, "response.png"]
        return (
            [path for path in (self.directory / name for name in names) if os.path.lexists(path)]
            + self._frames()
            + self._profiles()
        )

    def _first_line(self, name: str) -> bytes:
        with contextlib.suppress(OSError), (self.directory / name).open("rb") as stream:
            return stream.readline()
        return b""

    def _spectrum(self) -> list[str]:
        """The run's own only if it has accelerations. Otherwise a file of that name is the user's."""
        return ["spectrum.png"] if b".a_x" in self._first_line(TABLES[0]) else []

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
        if not self.earlier() or overwrite:
            return None
        if not resume:
            raise InputError(
                f"{directory} holds an earlier run's results. Go on with --resume, "
                "replace them with --overwrite, or choose another directory with --output."
            )
        if not (directory / name).exists():
            raise InputError(
                f"{directory} has results but no {name} to resume from. Start anew with --overwrite."
            )
        return directory / name

    def saved_run(self, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """The checkpoint's description, if the run is to go on from one."""
        if not (path := self.resumed_from(self.checkpoint().name, resume, overwrite)):
            return None
        with open_archive(path) as stored:
            saved = stored.meta
        if not isinstance(saved["notes"], dict) or "tally" not in saved["notes"]:
            raise InputError(f"{path} was saved apart from the results beside it.")
        return saved

    def checkpoint(self) -> Path:
        """The one to go on from. A NumPy archive is the last until `link_checkpoint` replaces it."""
        new, old = self.directory / CHECKPOINT, self.directory / OLD_CHECKPOINT
        return old if old.is_file() and not (new.exists() and (old.is_symlink() or is_hdf5(old))) else new

    def link_checkpoint(self) -> None:
        old = self.directory / OLD_CHECKPOINT
        if not (old.is_symlink() and old.readlink() == Path(CHECKPOINT)):
            old.unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # Some file systems have no links.
                old.symlink_to(CHECKPOINT)

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def clear(self) -> None:
        for path in self.earlier():
            path.unlink()

    def check_tables(self, lengths: Sequence[int], rows: int) -> None:
        """Refuse tables that would lose rows if they were cut to these lengths in bytes."""
        for name, length in zip(TABLES, lengths, strict=True):
            self.check_table(name, length, rows)

    def check_table(self, name: str, length: int, rows: int) -> None:
        path = self.directory / name
        kept = path.read_bytes()[:length] if path.exists() else b""
        if length and (len(kept), kept.count(b"\n"), kept[-1:]) != (length, rows + 1, b"\n"):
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

    def rewind(self, lengths: Sequence[int], frames: list[Any]) -> None:
        """Drop what was written after the checkpoint, since the run will write it again."""
        for name, length in zip(TABLES, lengths, strict=True):
            with (self.directory / name).open("ab") as stream:
                stream.truncate(length)
        self.rewind_frames(frames)

    def rewind_frames(self, frames: list[Any]) -> None:
        if frames or (self.directory / "fields.pvd").exists():
            self.list_frames(frames)
        kept = {name.partition(".")[0] for _, name in frames}
        stale = [path for path in self._frames() if path.name.partition(".")[0].partition("-")[0] not in kept]
        final = [*_FINAL, *self._spectrum(), *(["response.png"] if self._sweeping else [])]
        for path in [*stale, *(self.directory / name for name in final)]:
            path.unlink(missing_ok=True)

    def append(self, rows: Sequence[Sequence[object]]) -> None:
        """Add one row to each table."""
        for name, row in zip(TABLES, rows, strict=True):
            self._add(self.directory / name, [row])

    def append_profile(self, name: str, rows: Sequence[Mapping[str, float]]) -> int:
        """Add rows, and return the file's length."""
        return self.append_rows(self.profile(name), rows)

    def append_rows(self, path: Path, rows: Sequence[Mapping[str, float]]) -> int:
        path.parent.mkdir(exist_ok=True)
        header = [] if path.exists() and path.stat().st_size else [list(rows[0])]
        self._add(path, [*header, *(list(map(float, row.values())) for row in rows)])
        return path.stat().st_size

    def rewind_profiles(self, lengths: Mapping[str, int]) -> None:
        for name, length in lengths.items():
            if (path := self.profile(name)).exists():
                os.truncate(path, length)

    def check_profiles(self, lengths: Mapping[str, int]) -> None:
        for name, length in lengths.items():
            path = self.profile(name)
            kept = path.read_bytes()[:length] if path.exists() else b""
            if length and (len(kept), kept[-1:], kept.count(b"\r")) != (length, b"\n", 0):
                raise InputError(
                    f"{path} was changed after the checkpoint. Restore it, or start anew with --overwrite."
                )

    def profile(self, name: str) -> Path:
        return self.directory / profile_table(name)

    def _profiles(self) -> list[Path]:
        """The tables and pictures of an earlier run's profiles, which their first columns give away."""
        found = []
        for path in (
            each for folder in (PROFILES, RECEIVERS) for each in (self.directory / folder).glob("*.csv")
        ):
            with contextlib.suppress(OSError), path.open("rb") as stream:
                if stream.read(17).startswith(b"t,distance,x,y,"):
                    found += [each for each in (path, path.with_suffix(".png")) if each.exists()]
        return found

    @staticmethod
    def _add(path: Path, rows: Sequence[Sequence[object]]) -> None:
        lines = io.StringIO()
        csv.writer(lines, lineterminator="\n").writerows(rows)
        with naming(path), path.open("ab") as stream:
            stream.write(lines.getvalue().encode())

    def settle(self, profiles: Iterable[str]) -> list[int]:
        """Force these profiles and the tables to disk, and return the tables' lengths in bytes."""
        for path in filter(Path.exists, map(self.profile, profiles)):
            settled(path)
        return [settled(self.directory / name) for name in TABLES]

    def list_frames(self, frames: list[Any]) -> None:
        with replacing(self.directory / "fields.pvd") as stream:
            stream.write(collection(frames, FRAMES))

    def list_last_frame(self, frames: list[Any]) -> None:
        """In place, if the list ends with the frame before. A resume writes it anew in any case."""
        last_two = collection(frames[-2:], FRAMES).partition(b"<Collection>\n")[2]
        before = collection(frames[-2:-1], FRAMES).partition(b"<Collection>\n")[2]
        with contextlib.suppress(OSError), (self.directory / "fields.pvd").open("r+b", buffering=0) as stream:
            start = stream.seek(-len(before), os.SEEK_END)
            if stream.read() == before and os.pwrite(stream.fileno(), last_two, start) == len(last_two):
                return
        self.list_frames(frames)

    def write_summary(self, summary: dict[str, Any]) -> None:
        with replacing(self.directory / "summary.json") as stream:
            stream.write(json.dumps(summary, indent=2).encode() + b"\n")

    def _frames(self) -> list[Path]:
        return [path for path in (self.directory / FRAMES).glob("step*") if FRAME_NAME.fullmatch(path.name)]


def settled(path: Path) -> int:
    with path.open("ab") as stream:
        os.fsync(stream.fileno())
        return stream.tell()
