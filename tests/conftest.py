import gc
import importlib
import os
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
