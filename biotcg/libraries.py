"""This package's C files, compiled for the processor at hand on first use."""

import ctypes
from importlib import resources
from typing import Any

import numpy as np
from mpi4py import MPI

from biotcg import _internals


def library(names: str | list[str], flags: tuple[str, ...], comm: MPI.Comm) -> Any:
    """Of one file, or of several as one text. Collective."""
    source = "".join(map(_source, [names] if isinstance(names, str) else names))
    return _internals.compile_library(source, flags, comm)


def library_using(name: str, flags: tuple[str, ...], package: str, comm: MPI.Comm) -> Any:
    """One that calls a package of PETSc's; None if PETSc has no such build of it. Collective."""
    return _internals.compile_against(package, _source(name), flags, comm)


def address(array: np.ndarray | None) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if array is None else array.ctypes.data)


def _source(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text()
