"""Installs the stack into an environment, from wheels that are compiled once and cached.

Every step looks for its own result first, so an interrupted installation resumes where it stopped.
"""

import contextlib
import fcntl
import os
import shutil
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from biotcg.install import pins, system
from biotcg.install.beside import add_libraries
from biotcg.install.log import InstallError, Job, say

# The bindings only forward calls, so optimising them would cost minutes and gain nothing.
_QUICK = {"CFLAGS": "-O0 -g0"}


def cache_directory() -> Path:
    """Where this machine's wheels, logs and shared environment are."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "biotcg")
    return Path(os.environ.get("BIOTCG_CACHE") or default).absolute() / pins.stack_key()


def install_cached() -> Path:
    """The environment that all checkouts share, built if need be. It holds no biotcg of its own."""
    environment = cache_directory() / "environment"
    wanted = (pins.IRKSOME, *pins.LIBRARIES, *pins.DEVELOPMENT)
    ready = environment / f"ready-{pins.digest(wanted, pins.CONSTRAINTS.read_text())}"
    python = environment / "bin" / "python"
    if not (ready.exists() and python.exists() and not system.missing_packages()):
        with _locked_cache() as cache:
            system.install_packages(cache / "system.log")
            if not (python.exists() and (environment / "bin" / "pip").exists()):
                command = [sys.executable, "-m", "venv", "--clear", str(environment)]
                Job("creating the environment", command, cache / "install.log", {}).wait()
            if not ready.exists():
                _Installer(python, cache).install_stack(wanted)
                ready.touch()
    return environment


def install_here(development: bool) -> None:
    """Complete the running interpreter's environment. A Firedrake that it already has stays as it is."""
    wanted = (pins.IRKSOME, *pins.LIBRARIES, *(pins.DEVELOPMENT if development else ()))
    unfinished = Path(sys.prefix, "biotcg-setup-unfinished")
    has_firedrake = system.has_module("firedrake") and not unfinished.exists()
    if not has_firedrake and sys.prefix == sys.base_prefix and not Path(sys.prefix, "conda-meta").exists():
        raise InstallError(
            "this Python is not in a virtual environment. Make one with `python3 -m venv NAME`, "
            "activate it, install biotcg there and run `biotcg setup` again."
        )
    with _locked_cache() as cache:
        if has_firedrake:
            add_libraries(wanted, cache)
            return
        system.install_packages(cache / "system.log")
        unfinished.touch()
        _Installer(Path(sys.executable), cache).install_stack(wanted)
        unfinished.unlink()
    say(f"the stack in {sys.prefix} is ready")


@contextlib.contextmanager
def _locked_cache() -> Iterator[Path]:
    cache = cache_directory()
    cache.mkdir(parents=True, exist_ok=True)
    # An exception, unlike the default action, lets the running jobs be cancelled.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (cache / "lock").open("w") as lock:
        with contextlib.suppress(OSError):  # A cluster's file system may have no locks.
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                say("waiting for another installation that uses the same cache")
                fcntl.flock(lock, fcntl.LOCK_EX)
        yield cache


class _Installer:
    def __init__(self, python: Path, cache: Path) -> None:
        self.python, self.cache = python, cache
        self.wheels = cache / "wheels"
        self.wheels.mkdir(exist_ok=True)
        self.variables = {
            # Debian's compilers come before any others, such as conda's, that would not match its libraries.
            "PATH": os.pathsep.join([str(python.parent), "/usr/bin", os.environ["PATH"]]),
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        }

    def install_stack(self, others: Sequence[str]) -> None:
        self.install("installing the build tools", pins.BUILD_TOOLS)
        # Configuring PETSc and compiling its bindings each leave a core idle, which other steps can use.
        with self._building("petsc", {"PETSC_CONFIGURE_OPTIONS": system.petsc_configure_options()}):
            self.install("installing the Python libraries", [*pins.LINKED, *others])
        self._install_wheels("petsc")
        with self._building("petsc4py", _QUICK):
            self._build(
                "h5py", _QUICK | {"CC": "mpicc", "HDF5_MPI": "ON", "HDF5_PKGCONFIG_NAME": "hdf5-openmpi"}
            )
        self._install_wheels("petsc4py", "h5py")
        self._point_bindings_at_petsc()
        self._build("firedrake", self._firedrake_variables())
        self.install("installing Firedrake", [*self._found("firedrake"), *pins.LINKED])
        check = [str(self.python), "-c", "import firedrake, irksome, h5py; assert h5py.get_config().mpi"]
        Job("checking the stack", check, self.cache / "install.log", self.variables).wait()

    def install(self, title: str, requirements: Sequence[str]) -> None:
        command = [
            str(self.python),
            "-m",
            "pip",
            "install",
            *requirements,
            "--constraint",
            str(pins.CONSTRAINTS),
        ]
        Job(title, command, self.cache / "install.log", self.variables).wait()

    def _point_bindings_at_petsc(self) -> None:
        """The wheel of petsc4py records where PETSc was in the environment that built it."""
        (packages,) = self.python.parent.parent.glob(f"lib/python3.{sys.version_info.minor}/site-packages")
        (packages / "petsc4py/lib/petsc.cfg").write_text(
            f"PETSC_DIR  = {packages / 'petsc'}\nPETSC_ARCH = \n"
        )

    def _firedrake_variables(self) -> dict[str, str]:
        settings = self.cache / "parallel.cfg"
        settings.write_text(f"[build_ext]\nparallel = {len(os.sched_getaffinity(0))}\n")
        # Paths relative to the extension modules let one wheel serve environments in any place.
        folders = ("petsc/lib", "libsupermesh/lib", "firedrake_rtree/firedrake_rtree", "rtree.libs")
        paths = " ".join(f"-Wl,-rpath,$ORIGIN/{up}{folder}" for up in ("../", "../../") for folder in folders)
        # The C++ part is the TinyASM smoother, which does real arithmetic.
        flags = {"CFLAGS": "-O1 -g0", "CXXFLAGS": "-O3 -g0 -DNDEBUG", "LDFLAGS": paths}
        return flags | {"DIST_EXTRA_CONFIG": str(settings)}

    def _install_wheels(self, *names: str) -> None:
        # Forced, so that a serial h5py of the same version does not stay.
        files = [file for name in names for file in self._found(name)]
        self.install(f"installing {' and '.join(names)}", ["--no-deps", "--force-reinstall", *files])

    def _found(self, name: str) -> list[str]:
        return [str(path) for path in self.wheels.glob(f"{name}-{pins.COMPILED[name]}-*.whl")]

    def _build(self, name: str, variables: dict[str, str]) -> None:
        with self._building(name, variables):
            pass

    @contextlib.contextmanager
    def _building(self, name: str, variables: dict[str, str]) -> Iterator[None]:
        """Compile a wheel while the body runs. It enters the cache only when it is whole."""
        if self._found(name):
            yield
            return
        staging = self.cache / f"building-{name}"
        shutil.rmtree(staging, ignore_errors=True)
        command = [str(self.python), "-m", "pip", "wheel", "--verbose", "--no-deps", "--no-build-isolation"]
        command += ["--no-cache-dir", "--no-binary", name, "--wheel-dir", str(staging)]
        job = Job(
            f"compiling {name} {pins.COMPILED[name]}",
            [*command, f"{name}=={pins.COMPILED[name]}"],
            self.cache / f"{name}.log",
            self.variables | variables,
        )
        try:
            yield
            job.wait()
        finally:
            job.cancel()
            if job.process.returncode == 0:
                for wheel in staging.glob("*.whl"):
                    wheel.rename(self.wheels / wheel.name)
            shutil.rmtree(staging, ignore_errors=True)
