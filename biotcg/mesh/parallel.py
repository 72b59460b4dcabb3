"""Work whose failure on one rank must reach all."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from biotcg.errors import InputError

Result = TypeVar("Result")


def on_all_ranks(comm: MPI.Comm, work: Callable[[], Result]) -> Result:
    """Run `work`, which must not communicate. If any rank meets an InputError or OSError, all raise it."""
    failure = None
    try:
        result = work()
    except (InputError, OSError) as error:
        failure = error
    for found in filter(None, comm.allgather(failure)):
        raise found
    return result


def on_first_rank(comm: MPI.Comm, work: Callable[[], Result]) -> Result:
    """Run `work` on rank 0. All ranks get its result, or raise its InputError or OSError."""
    result = on_all_ranks(comm, lambda: work() if comm.rank == 0 else None)
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]
