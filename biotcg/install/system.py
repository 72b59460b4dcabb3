"""The system's share of the stack: compilers, MPI and the libraries that PETSc links to."""

import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from biotcg.install import pins
from biotcg.install.log import InstallError, Job


def has_module(name: str) -> bool:
    """Whether it is installed. Python would also import any folder of that name, as an empty package."""
    spec = importlib.util.find_spec(name)
    return spec is not None and spec.origin is not None


def missing_packages() -> list[str]:
    """The Debian packages that the build needs and the system lacks."""
    wanted = list(pins.DEBIAN)
    # Debian splits its Python into packages; one built elsewhere brings these parts along.
    if sys.base_prefix == "/usr":
        if not Path(sysconfig.get_path("include"), "Python.h").exists():
            wanted.append("python3-dev")
        if not has_module("ensurepip"):
            wanted.append("python3-venv")
    if shutil.which("dpkg-query") is None:
        return wanted
    query = ["dpkg-query", "--show", "--showformat=${Package} ${db:Status-Status}\n", *wanted]
    lines = subprocess.run(query, capture_output=True, text=True).stdout.splitlines()
    return [name for name in wanted if f"{name} installed" not in lines]


def install_packages(log: Path) -> None:
    """Install what is missing with apt, through sudo unless run as root."""
    missing = missing_packages()
    if not missing:
        return
    if shutil.which("apt-get") is None:
        raise InstallError(
            "this system has no apt-get. Install Firedrake by its own guide, activate its environment and "
            f"run `biotcg setup` there. On Debian the build needs: {' '.join(missing)}"
        )
    prefix = [] if os.geteuid() == 0 else ["sudo"]
    if prefix and not _may_use_sudo():
        raise InstallError(
            "system packages are missing, and sudo is not available. Ask an administrator to run\n"
            f"    apt-get install {' '.join(missing)}\nand then run this command again."
        )
    apt = [*prefix, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-q", "-o", "DPkg::Lock::Timeout=300"]
    Job("reading Debian's package lists", [*apt, "update"], log, {}).wait()
    install = [*apt, "install", "-y", "--no-install-recommends", *missing]
    Job(f"installing {len(missing)} Debian packages", install, log, {}).wait()


def _may_use_sudo() -> bool:
    if shutil.which("sudo") is None:
        return False
    ask = [] if sys.stdin.isatty() else ["--non-interactive"]
    return subprocess.run(["sudo", *ask, "true"]).returncode == 0


def petsc_configure_options() -> str:
    """PETSc's options. Every external library is Debian's, so the build downloads nothing of its own."""
    triplet = subprocess.run(["gcc", "-print-multiarch"], capture_output=True, text=True).stdout.strip()

    def libraries(*names: str, folder: str = "") -> str:
        return "[" + ",".join(str(Path("/usr/lib", triplet, folder, f"lib{name}.so")) for name in names) + "]"

    options = {
        "with-fortran-bindings": 0,
        "with-x": 0,
        "with-cuda": 0,
        "with-cudac": 0,
        # The value passes through two shells on its way to configure.
        "COPTFLAGS": f"'\"{pins.PETSC_OPTIMISATION}\"'",
        "CXXOPTFLAGS": "-O1",
        "FOPTFLAGS": "-O1",
        "with-make-np": len(os.sched_getaffinity(0)),
        "with-make-load": 999,
        "with-blaslapack-lib": "-lopenblas",
        "with-zlib": 1,
        "with-scalapack-lib": "-lscalapack-openmpi",
        "with-hdf5-include": "/usr/include/hdf5/openmpi",
        "with-hdf5-lib": libraries("hdf5_hl", "hdf5", folder="hdf5/openmpi"),
        "with-metis-include": "/usr/include",
        "with-metis-lib": libraries("metis"),
        "with-ptscotch-include": "/usr/include/scotch",
        "with-ptscotch-lib": libraries("ptesmumps", "ptscotch", "ptscotcherr", "scotch"),
        "with-mumps-include": "/usr/include",
        "with-mumps-lib": libraries("dmumps", "zmumps", "smumps", "cmumps", "mumps_common", "pord"),
    }
    return " ".join(f"--{name}={value}" for name, value in options.items())
