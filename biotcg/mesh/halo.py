"""Exchange of the values that a rank uses but does not own."""

import functools
from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI


def ownership(comm: MPI.Comm, owned: int) -> np.ndarray:
    """The first global number of each rank, and the total at the end."""
    return np.concatenate([[0], np.cumsum(comm.allgather(owned))])


def owners(ranges: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The rank that owns each global number."""
    return np.searchsorted(ranges, numbers, side="right") - 1


class Halo:
    """A local numbering, owned entries first and then ghosts, with a PETSc star forest between them."""

    def __init__(self, comm: MPI.Comm, ranges: np.ndarray, used: Sequence[np.ndarray]) -> None:
        """`used` holds the global numbers that this rank will refer to."""
        self.first, end = int(ranges[comm.rank]), int(ranges[comm.rank + 1])
        self.owned = end - self.first
        foreign = [numbers[(numbers < self.first) | (numbers >= end)] for numbers in used]
        self.ghosts = np.unique(np.concatenate([np.empty(0, dtype=int), *foreign]))
        self._forest = None
        if comm.size > 1:
            ranks = owners(ranges, self.ghosts)
            remote = np.column_stack([ranks, self.ghosts - ranges[ranks]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setOptionsPrefix("halo_")
            self._forest.setFromOptions()
            self._forest.setGraph(self.owned, None, remote)

    def local(self, numbers: np.ndarray) -> np.ndarray:
        """The local numbers of global ones."""
        local = (numbers - self.first).astype(np.int32, order="C")
        foreign = (local < 0) | (local >= self.owned)
        local[foreign] = self.owned + np.searchsorted(self.ghosts, numbers[foreign])
        return local

    def fetch(self, owned: np.ndarray, ghosts: np.ndarray) -> None:
        """Fill the ghosts' rows from their owners. Both arrays are contiguous doubles."""
        if self._forest is not None:
            unit = _row_type(owned.shape[1:])
            self._forest.bcastBegin(unit, owned, ghosts, MPI.REPLACE)
            self._forest.bcastEnd(unit, owned, ghosts, MPI.REPLACE)

    def send_sums(self, ghosts: np.ndarray, owned: np.ndarray) -> None:
        """Add the ghosts' rows to their owners' rows."""
        if self._forest is not None:
            unit = _row_type(owned.shape[1:])
            self._forest.reduceBegin(unit, ghosts, owned, MPI.SUM)
            self._forest.reduceEnd(unit, ghosts, owned, MPI.SUM)

    def extended(self, owned: np.ndarray) -> np.ndarray:
        """Owned rows followed by the ghosts' rows."""
        values = np.empty((self.owned + len(self.ghosts), *owned.shape[1:]))
        values[: self.owned] = owned
        self.fetch(values[: self.owned], values[self.owned :])
        return values

    def accumulate(self, local: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """For each owned entry, the sum over all ranks of the values (or ones) at its local numbers."""
        weights = None if values is None else values.ravel()
        sums = np.bincount(local.ravel(), weights, self.owned + len(self.ghosts)).astype(float)
        self.send_sums(sums[self.owned :], sums[: self.owned])
        return sums[: self.owned]


@functools.cache
def _row_type(shape: tuple[int, ...]) -> MPI.Datatype:
    width = int(np.prod(shape))
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()
