"""Safe ways to make directories and to replace files."""

import contextlib
import errno
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from biotcg.errors import InputError


def make_writable_directory(path: Path) -> None:
    """Create the directory, and fail now rather than after the run if files cannot go there."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror}. Choose another with --output.") from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose content replaces the file at once when it is complete, and otherwise not at all."""
    partial = partial_name(path)
    with naming(path):
        try:
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            put_in_place(path)
        finally:
            partial.unlink(missing_ok=True)


def partial_name(path: Path) -> Path:
    """Where a file is written until it is complete."""
    return path.with_name(path.name + ".partial")


def put_in_place(path: Path) -> None:
    """Replace the file with the one under its partial name, which must be on disk by now."""
    partial_name(path).replace(path)
    _sync_directory(path.parent)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Give an OSError this file's name."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _sync_directory(path: Path) -> None:
    """Until then, a power cut could undo a rename."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a directory.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)
