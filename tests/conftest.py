import gc
import importlib
import os
import subprocess
import sys
from unittest import mock

import pytest
from hypothesis import settings

from biotcg.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")

# Compiling forms makes many small objects, and the default would search the whole heap again and again.
gc.set_threshold(100_000)


def keep_to_own_cores(worker, workers):
    """A rank that shared a core with another worker would lose a whole time slice at every message."""
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[worker::workers] or cores)


def pytest_configure(config):
    """PETSc reads the command line on import. The process that only starts the workers must not start MPI."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        keep_to_own_cores(int(config.workerinput["workerid"][2:]), config.workerinput["workercount"])
    if hasattr(config, "workerinput") or not config.option.numprocesses:
        with mock.patch("sys.argv", ["pytest"]):
            importlib.import_module("firedrake")


@pytest.fixture(scope="session", autouse=True)
def precompiled_headers(tmp_path_factory):
    """GCC spends half of its time on the headers with which PyOP2 begins every kernel.

    It takes this file in place of the first of them, and ignores it if it does not fit. The code that it
    makes and the keys of PyOP2's cache stay the same.
    """
    import petsctools
    from pyop2.compilation import sniff_compiler

    folder, program = tmp_path_factory.mktemp("headers"), petsctools.get_petscvariables()["CC"]
    (folder / "first.h").write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    flags = sniff_compiler(program)(petsctools.get_petsc_dirs(prefix="-I", subdir="include")).cflags
    subprocess.run([program, *flags, "first.h", "-o", "complex.h.gch"], cwd=folder, capture_output=True)
    paths = os.pathsep.join(filter(None, [str(folder), os.environ.get("CPATH")]))
    with mock.patch.dict(os.environ, CPATH=paths):
        yield
    (folder / "complex.h.gch").unlink(missing_ok=True)


@pytest.fixture
def all_cores():
    """Each worker of the tests keeps to its own."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, range(os.cpu_count()))
    yield
    os.sched_setaffinity(0, before)


@pytest.fixture
def biotcg(tmp_path, monkeypatch, capsys):
    """Runs a command in this process and in an empty directory, checks its status and gives its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["biotcg"])

    def run(*words, status=0):
        result, printed = main([str(word) for word in words]), capsys.readouterr()
        assert result == status, printed.err
        return printed

    return run
