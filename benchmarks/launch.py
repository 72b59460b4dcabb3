"""Starts each measurement as a new process."""

import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

HERE = Path(__file__).parent


def python(*words, ranks=1, cwd=None, **variables):
    """The output and the wall-clock seconds of a Python process.

    OpenBLAS picks its own best kernels, and Python keeps its byte code, as after an installation.
    """
    dropped = ("OPENBLAS_", "PYTHONDONTWRITEBYTECODE")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    launcher = ["mpiexec", "--oversubscribe", "-n", str(ranks)] if ranks > 1 else []
    began = time.perf_counter()
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, words)],
        cwd=cwd,
        env=inherited | {"OMP_NUM_THREADS": "1"} | variables,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return done.stdout, time.perf_counter() - began


def result_of(script, argument, ranks=1):
    """What a script of this folder prints as JSON on its last line."""
    output, seconds = python(HERE / script, json.dumps(argument), ranks=ranks)
    line = output.splitlines()[-1]
    print(f"{script} {argument} on {ranks} rank(s), {seconds:.0f} s:\n    {line}", flush=True)
    return json.loads(line)


def measure(ranks=1, **setting):
    """The result of `measure.py`, after the same on a tiny mesh has filled the compilers' caches."""
    tiny = {name: value for name, value in setting.items() if name not in ("size", "distortion")}
    _warm(json.dumps(tiny | {"cells": 2, "refine": 1, "steps": 1}, sort_keys=True))
    return result_of("measure.py", setting, ranks)


@functools.cache
def _warm(setting):
    python(HERE / "measure.py", setting)


def machine():
    """The processor and memory, in words."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), "")
    vectors = " with AVX-512" if any("avx512f" in line for line in lines) else ""
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{len(os.sched_getaffinity(0))} cores of an {model or os.uname().machine}{vectors}, {memory:.0f} GiB"
    )
