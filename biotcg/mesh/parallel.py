"""Work that one rank does for all."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from biotcg.errors import InputError

Result = TypeVar("Result")


def on_first_rank(comm: MPI.Comm, work: Callable[[], Result]) -> Result:
    """Run `work` on rank 0. All ranks get its result, or raise its InputError or OSError."""
    outcome: tuple[Result | None, Exception | None] = None, None
    if comm.rank == 0:
        try:
            outcome = work(), None
        except (InputError, OSError) as caught:
            outcome = None, caught
    result, error = comm.bcast(outcome) if comm.size > 1 else outcome
    if error is not None:
        raise error
    return result  # type: ignore[return-value]
