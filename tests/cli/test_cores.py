"""`--cores`."""

import json
import os
from pathlib import Path

import pytest
from helpers import cli
from runs import CASE, assert_same_run

needs_two = pytest.mark.skipif(os.cpu_count() < 2, reason="this machine has one core")


@pytest.mark.slow
@needs_two
def test_two_cores_give_what_one_does(biotcg, all_cores):
    Path("a.toml").write_text(CASE)
    biotcg("run", "a.toml", "--cores", 1, "--output", "one", "--set", "time.end=0.1", "--solver", "direct")
    cli("run", "a.toml", "--cores", 2, "--output", "two", "--set", "time.end=0.1", "--solver", "direct")
    assert json.loads(Path("two/summary.json").read_text())["ranks"] == 2
    assert_same_run("two", "one")


@needs_two
@pytest.mark.slow
def test_bad_input_keeps_its_status(biotcg, all_cores):
    assert cli("safety", "absent.toml", "--cores", 2, status=2).stderr.count("absent.toml") == 1


@pytest.mark.parametrize("count", [0, 10**6])
def test_cores_that_are_not_there_are_refused(biotcg, count):
    assert "--cores must lie between" in biotcg("run", "a.toml", "--cores", count, status=2).err


def test_it_is_refused_under_mpiexec(biotcg, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert "Leave out one" in biotcg("fit", "a.toml", "--cores", 2, status=2).err
