"""Terminal output, once for all ranks."""

import sys
import time

from mpi4py import MPI
from tqdm import tqdm

# A communicator of its own keeps the failure's handshake apart from whatever the other ranks are in.
_FAILURES = MPI.COMM_WORLD.Dup() if MPI.COMM_WORLD.size > 1 else None
_PATIENCE_SECONDS = 5.0


def show(text: str = "") -> None:
    if MPI.COMM_WORLD.rank == 0:
        tqdm.write(text)
        sys.stdout.flush()


def progress_bar(total: float, title: str, initial: float = 0.0) -> tqdm:
    """A bar with the time left, on a terminal only."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"
    quiet = MPI.COMM_WORLD.rank > 0 or not sys.stderr.isatty()
    return tqdm(total=total, initial=initial, desc=title, bar_format=layout, disable=quiet, leave=False)


def fail_on_all_ranks(message: str, status: int) -> None:
    """Print the message once if all ranks come here; otherwise print it and abort the ones that do not."""
    if _FAILURES is not None:
        everyone, deadline = _FAILURES.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
        while not everyone.Test():
            if time.monotonic() > deadline:
                print(f"{message} (on rank {_FAILURES.rank})", file=sys.stderr, flush=True)
                MPI.COMM_WORLD.Abort(status)
            time.sleep(0.01)
    if MPI.COMM_WORLD.rank == 0:
        print(message, file=sys.stderr, flush=True)
    if _FAILURES is not None:
        # The first rank to exit makes mpiexec end the others, so none may leave before the message is out.
        _FAILURES.Barrier()
