"""Runs a library's parser in a process of its own, since a damaged file may crash it or fill the memory."""

import faulthandler
import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable
from typing import NoReturn, TypeVar

import psutil

from biotcg.errors import InputError

Result = TypeVar("Result")


def apart(parse: Callable[[], Result], file_size: int) -> Result:
    """What `parse` returns or raises. It prints nothing, and has memory and time in step with the file."""
    reading, writing = os.pipe()
    # Python warns of forks beside threads, such as MPI's. The child uses none of their locks.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child == 0:
        _serve(parse, file_size, writing)
    os.close(writing)
    try:
        with open(reading, "rb") as stream:
            failed, outcome = pickle.load(stream)
    except (EOFError, pickle.UnpicklingError):
        raise InputError(
            "the file is damaged: its reader could not get through it. Export it again."
        ) from None
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    if failed:
        raise outcome
    return outcome


def _serve(parse: Callable[[], object], file_size: int, pipe: int) -> NoReturn:
    try:
        # PETSc's handlers would abort all ranks.
        faulthandler.disable()
        for name in ("SEGV", "BUS", "ABRT", "FPE", "ILL", "TRAP", "PIPE", "TERM", "XCPU"):
            signal.signal(signal.Signals[f"SIG{name}"], signal.SIG_DFL)
        for console in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), console)
        _limit(resource.RLIMIT_CORE, 0)
        _limit(resource.RLIMIT_CPU, 30 + file_size // 500_000)
        # A thousand to one is the best that deflate can do.
        _limit(resource.RLIMIT_AS, psutil.Process().memory_info().vms + 2**29 + 1000 * file_size)
        try:
            message = False, parse()
        except Exception as error:
            message = True, error
        with open(pipe, "wb") as stream:
            pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)
    finally:
        # The parent's exit handlers would finalise its MPI.
        os._exit(0)


def _limit(kind: int, value: int) -> None:
    soft, hard = resource.getrlimit(kind)
    resource.setrlimit(kind, (value if soft == resource.RLIM_INFINITY else min(value, soft), hard))
