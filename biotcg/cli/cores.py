"""`--cores N` starts the command again, on that many ranks."""

import os
import shutil
import sys
from collections.abc import Sequence

from biotcg.errors import InputError
from biotcg.install.log import InstallError

_STARTED = "BIOTCG_STARTED_RANKS"
_OF_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_FOR_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # It counts no hardware threads as cores, and would pin every run to the first ones. Versions 4 and 5:
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def spread_over(cores: int, words: Sequence[str]) -> None:
    """It returns only in a process that is to do the work. Call it before MPI starts."""
    if _STARTED in os.environ:
        return
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if any(int(os.environ.get(name, 1)) > 1 for name in _OF_LAUNCHERS):
        raise InputError("--cores starts mpiexec by itself. Leave out one of the two.")
    if not 1 <= cores <= available:
        raise InputError(
            f"--cores must lie between 1 and {available}, which this machine has, not at {cores}."
        )
    if cores == 1:
        return
    if (launcher := shutil.which("mpiexec")) is None:
        raise InstallError("--cores needs mpiexec on the path. `biotcg doctor` says which MPI it must be of.")
    command = [launcher, "-n", str(cores), sys.executable, "-P", "-m", "biotcg", *words]
    os.execve(launcher, command, _FOR_OPEN_MPI | dict(os.environ) | {_STARTED: str(cores)})


def require_all_ranks(count: int) -> None:
    """Another MPI's launcher starts copies that know nothing of each other."""
    if int(os.environ.get(_STARTED, count)) != count:
        raise InstallError("the mpiexec on the path does not belong to Firedrake's MPI. Run `biotcg doctor`.")
