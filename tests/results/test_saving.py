"""When checkpoints are written, and what SIGTERM leaves."""

import ctypes
import itertools
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import command, environment
from runs import CASE, assert_same_run, read_checkpoint

from biotcg.cli import main
from biotcg.results import saving
from biotcg.timestepping.stepper import Stepper
from biotcg.timestepping.tuned import TunedStages


@pytest.mark.parametrize(
    ("steps", "save", "every", "expected"),
    [
        ([0.01] * 6, 0.001, None, []),
        ([0.01] * 6, 0.001, 3, [3, 6]),
        ([0.3] * 402, 0.001, None, [401]),
        ([2] * 4, 0.1, 0, [1, 2, 3, 4]),
        # Under step control every second step comes at once.
        ([2, 0, 2, 0, 0, 0], 0.1, None, [1, 2, 3, 4]),
        ([1] * 8, 0.45, None, [1, 2, 4, 6, 8]),
    ],
)
def test_slow_steps_are_saved_at_a_bounded_cost(monkeypatch, steps, save, every, expected):
    assert saved_steps(monkeypatch, steps, save, every, 2) == expected


def test_a_lone_process_has_longer(monkeypatch):
    assert saved_steps(monkeypatch, [2, 2, 5, 2, 2], 0.1, None, 1) == [3, 4]


def saved_steps(monkeypatch, steps, save, every, ranks):
    now = [0.0]
    monkeypatch.setattr(saving, "time", SimpleNamespace(perf_counter=lambda: sum(now)))
    clock, saved = saving.SavingClock(every, 0.0, ranks), []
    for number, seconds in enumerate(steps, start=1):
        now.append(seconds)
        if clock.due_after(number):
            with clock.saving():
                now.append(save)
            saved.append(number)
    return saved


@pytest.mark.parametrize("pacing", ["time.growth=1", "time.tolerance=1e-1"])
def test_the_last_step_is_saved_before_a_slow_set_up(biotcg, monkeypatch, pacing):
    """On this clock only set-ups take time. The run dies in the first after its fourth step."""
    Path("a.toml").write_text(CASE)
    words = ["run", "a.toml", "--set", pacing, "--set", "time.damped_steps=6", "--set", "time.end=0.3"]
    words += ["--set", "output.checkpoint_every=0"]
    now, rows = [time.perf_counter()], Path("a-results/probes.csv")

    def set_up(*arguments):
        if rows.exists() and rows.read_text().count("\n") >= 2 + 4:
            raise KeyboardInterrupt
        now.append(100)
        return TunedStages(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(saving, "time", SimpleNamespace(perf_counter=lambda: sum(now)))
        patch.setattr("biotcg.timestepping.stepper.TunedStages", set_up)
        biotcg(*words, status=130)
    assert read_checkpoint("a-results/checkpoint.h5")[0]["steps"] == rows.read_text().count("\n") - 2
    biotcg(*words, "--resume")
    biotcg(*words, "--output", "whole")
    assert_same_run("a-results", "whole")


def run_until_stuck():
    """Two slow steps, and then a call into C that holds the interpreter's lock and never returns."""
    advance, calls, saving.MOST_SHARE = Stepper.advance, itertools.count(1), 1.0

    def slowly(*arguments, **options):
        if next(calls) == 3:
            print("stuck", flush=True)
            mutex = ctypes.create_string_buffer(64)
            for _ in range(2):
                ctypes.PyDLL(None).pthread_mutex_lock(mutex)
        time.sleep(saving.SLOW_SECONDS)
        return advance(*arguments, **options)

    Stepper.advance = slowly
    sys.exit(main(["run", "a.toml", "--set", "time.end=0.1"]))


@pytest.mark.slow
def test_sigterm_to_mpiexec_during_a_long_call_leaves_the_last_finished_step(biotcg):
    Path("a.toml").write_text(CASE)
    words = command("-c", "import test_saving; test_saving.run_until_stuck()", ranks=2)
    with subprocess.Popen(words, env=environment(), stdout=subprocess.PIPE, text=True) as process:
        assert any("stuck" in line for line in process.stdout)
        process.terminate()
    assert read_checkpoint("a-results/checkpoint.h5")[0]["steps"] == 2
    biotcg("run", "a.toml", "--set", "time.end=0.1", "--resume")
    biotcg("run", "a.toml", "--set", "time.end=0.1", "--output", "whole")
    assert_same_run("a-results", "whole")
