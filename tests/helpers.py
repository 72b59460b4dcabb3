"""Problems and tools that several test files share."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ufl import cos, exp, sin

import biotcg

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public test files are absent")

VALUES = dict(
    density=1.3, youngs_modulus=10, poisson_ratio=0.3, biot_coefficient=0.8, storage=0.2, mobility=0.7
)
ROCK = dict(
    density=2500, youngs_modulus=3e10, poisson_ratio=0.25, biot_coefficient=0.8, storage=1e-10, mobility=1e-15
)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_but(quick, values):
    return [value if value in quick else slow(value) for value in values]


def material(**changes):
    return biotcg.Material(**{key: value for key, value in (VALUES | changes).items() if value is not None})


def unit_mesh(dimension=2, cells=2, refine=0, **options):
    shape = biotcg.rectangle if dimension == 2 else biotcg.box
    return shape(cells=(cells,) * dimension, refine=refine, **options)


def exact_in_space(mesh, solid=None, conditions=None):
    """A solution that Q2/Q1 and P2/P1 hold exactly, so that all error comes from the time scheme."""

    def displacement(x, t):
        return [
            sin(2 * t + 1 + i) * (x[i] * x[i - 1 if i else 1] + x[0]) + cos(t) * x[1] ** 2
            for i in range(len(x))
        ]

    def pressure(x, t):
        return exp(-t) * (1 + x[0]) + sin(3 * t) * x[1]

    return biotcg.manufactured(mesh, solid or material(), displacement, pressure, conditions=conditions)


def loaded_block(mesh, solid=None, load=1.0, rate=3.0):
    """A block on rollers and a fixed base, drained at the top, under a growing and uneven load there."""
    walls = ["left", "right"] + ["front", "back"] * (mesh.geometric_dimension == 3)
    conditions = [
        biotcg.Displacement("bottom", [0] * mesh.geometric_dimension),
        biotcg.Roller(walls),
        biotcg.NormalLoad("top", lambda x, t: load * (1 - cos(rate * t)) * (1 + x[0])),
        biotcg.Pressure("top", 0),
    ]
    return biotcg.Problem(mesh, solid or material(), conditions)


def errors_of(simulation, end, size, **options):
    norms = biotcg.ErrorNorms()
    for step in simulation.steps(end, size, **options):
        norms.add(step)
    return norms.values


def last_step(simulation, end, size, **options):
    *_, step = simulation.steps(end, size, **options)
    return step


def difference(state, other):
    """The largest relative difference among u, v and p."""
    gaps = []
    for ours, theirs in zip(state, other, strict=True):
        sizes = [
            np.abs(each).max(initial=0)
            for each in (ours.dat.data_ro - theirs.dat.data_ro, theirs.dat.data_ro)
        ]
        gap, size = np.max(ours.comm.allgather(sizes), axis=0)
        gaps.append(gap / size)
    return max(gaps)


def table(path):
    """A CSV file's columns by name."""
    header, *rows = csv.reader(Path(path).read_text(encoding="utf-8").splitlines())
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def command(*words, ranks=1):
    return (["mpiexec", "--oversubscribe", "-n", str(ranks)] if ranks > 1 else []) + [
        sys.executable,
        *map(str, words),
    ]


def environment(**extra):
    """This process's variables without those of its own MPI, which would confuse a new one."""
    kept = {
        name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMIX_", "ORTE_"))
    }
    allowed = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    # Other tests run meanwhile, so a rank that waits must give up its core.
    allowed |= {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}
    folders = [
        ROOT,
        ROOT / "tests",
        ROOT / "benchmarks",
        *{path.parent for path in ROOT.glob("tests/*/test_*.py")},
    ]
    return kept | allowed | {"PYTHONPATH": os.pathsep.join(map(str, folders))} | extra


def python(*words, ranks=1, cwd=None, status=0, **variables):
    done = subprocess.run(
        command(*words, ranks=ranks),
        cwd=cwd,
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def cli(*words, **options):
    return python("-m", "biotcg", *words, **options)


def on_ranks(ranks, function):
    """The result of a function of a test module, run in new processes.

    They collect garbage as the `biotcg` command does, which saves each of them three seconds.
    """
    code = (
        "import gc, json; from mpi4py import MPI; gc.set_threshold(100_000); "
        f"from {function.__module__} import {function.__name__} as f; gc.freeze(); "
        "result = f(); MPI.COMM_WORLD.rank or print(json.dumps(result))"
    )
    return json.loads(python("-c", code, ranks=ranks).stdout.splitlines()[-1])
