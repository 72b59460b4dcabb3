"""What factors cost on one core, fitted to the runs of `benchmarks/sites.py`. Only the ratios matter."""

import math
import os
import resource
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil
from mpi4py import MPI

LARGE_ENTRIES = 1e6
"""Factors smaller than this cost so little that they are always exact."""
FIRST_SOLVES = 20
"""What a new subspace takes before it pays."""


@dataclass(frozen=True)
class Factorisation:
    """Methods take the modes' widths: 1 for a real one, and 2 for a complex one."""

    entries: float
    operations: float
    cell_entries: float
    """Those of all distinct cell matrices."""
    unknowns: float

    def seconds(self, widths: Sequence[int], single: bool = False) -> float:
        return sum(
            (0.55 if single else 1) * (4.5e-11 * self.operations * width**1.7 + 3.5e-8 * self.entries * width)
            + 3e-8 * self.cell_entries * width
            for width in widths
        )

    def memory(self, widths: Sequence[int], single: bool = False) -> float:
        return (4 if single else 8) * (sum(widths) + 0.5 * max(widths)) * self.entries

    def solve_seconds(self, widths: Sequence[int]) -> float:
        return (2.5e-9 * self.entries + 1.5e-9 * self.cell_entries) * sum(widths)

    @property
    def prefers_single(self) -> bool:
        """Shared factors in single precision take half as many solves again, which pays only in 3D."""
        return self.operations > 600 * self.entries

    @property
    def vector_seconds(self) -> float:
        """For one more vector of the subspace, with shared factors."""
        return 2e-9 * self.entries + 4e-9 * self.cell_entries + 5e-7 * self.unknowns


def shared_memory(comm: MPI.Comm) -> float:
    """The bytes that the ranks' machines can give, within their control groups and ulimits. Collective."""
    available = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    own = float(min([available, *group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]))
    ranks = comm.allgather((MPI.Get_processor_name(), own, process_limit()))
    machines = {name: shared for name, shared, _ in ranks}
    # The ranks take equal shares, so the tightest limit holds for all.
    return min(sum(machines.values()), comm.size * min(limit for *_, limit in ranks))


def process_limit() -> float:
    """The bytes that this process may hold under `ulimit -v` and `-d`; infinite without them.

    Those limits also count what is mapped but not held, such as the libraries and the threads' stacks.
    """
    now = psutil.Process().memory_info()
    counted = {resource.RLIMIT_AS: now.vms, resource.RLIMIT_DATA: now.data}
    limits = [(resource.getrlimit(kind)[0], used) for kind, used in counted.items()]
    rooms = [max(limit - used, 0) + now.rss for limit, used in limits if limit != resource.RLIM_INFINITY]
    return min(rooms, default=math.inf)


def group_limits(membership: Path, root: Path) -> list[int]:
    """Those of this process's control groups and of their parents, where a batch system sets a job's."""
    files = []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, path = line.split(":", 2)
        groups = [Path(path.lstrip("/")), *Path(path.lstrip("/")).parents]
        if not controllers:
            files += [root / group / "memory.max" for group in groups]
        elif "memory" in controllers.split(","):
            files += [root / "memory" / group / "memory.limit_in_bytes" for group in groups]
    texts = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]
