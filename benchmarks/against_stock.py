"""biotcg beside stock Irksome, in the same run. Each public function gives a table."""

import csv
import math
import tempfile
from pathlib import Path

import matplotlib
from launch import HERE, measure, python
from page import table

NO_GUESS = {"ksp_initial_guess_nonzero": False}


def stock():
    times = {
        "`direct`, k = r = 3: set-up and 160 steps": _direct(),
        "`direct`, a nonlinear step": _nonlinear(),
        "`multigrid`, a step": _multigrid([("star", "chebyshev"), ("star", "gmres"), ("vanka", "gmres")]),
        "the same on distorted cells": _multigrid([("star", "chebyshev")], distortion=0.2),
        "the same on 8^3 cubes": _multigrid([("star", "chebyshev")], dimension=3, cells=2, refine=2),
        "the example `column`, with compiling": _first_run(),
    }
    rows = [[label, theirs, ours, f"**{theirs / ours:.3g}**"] for label, (theirs, ours) in times.items()]
    return table(["", "stock, s", "biotcg, s", "ratio"], rows)


def _direct():
    case = dict(k=3, r=3, steps=160)
    return measure(engine="stock", solver="lu", **case)["total"], measure(solver="direct", **case)["total"]


def _nonlinear():
    case = dict(nonlinear=True, start=1.2, steps=4)
    theirs, ours = measure(engine="stock", solver="lu", **case), measure(solver="direct", **case)
    assert math.isclose(ours["pressure"], theirs["pressure"], rel_tol=1e-6)
    return theirs["step"], ours["step"]


def _multigrid(peers, **case):
    """The best of stock's smoothers. A first guess would flatter biotcg on so smooth a problem."""
    theirs = [
        measure(engine="stock", solver=patch, smoother_ksp=ksp, steps=3, **case) for patch, ksp in peers
    ]
    return min(run["step"] for run in theirs), measure(steps=20, options=NO_GUESS, **case)["step"]


def _first_run():
    def cold(folder, *words):
        caches = tempfile.mkdtemp(dir=folder)
        names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
        variables = {name: f"{caches}/{name}" for name in names}
        return python(*words, cwd=folder, MPLCONFIGDIR=matplotlib.get_cachedir(), **variables)

    with tempfile.TemporaryDirectory() as folder:
        printed, theirs = cold(folder, HERE / "stock.py")
        python("-m", "biotcg", "example", "column", cwd=folder)
        plain = ["--set", "output.fields_every=0", "--set", "output.pictures=false"]
        ours = cold(folder, "-m", "biotcg", "run", "column.toml", *plain)[1]
        *_, last = csv.DictReader(Path(folder, "column-results/probes.csv").read_text().splitlines())
    assert math.isclose(float(last["middle.p"]), float(printed.split()[-1]), rel_tol=1e-5)
    return theirs, ours


def time_to_error():
    def curve(levels, **case):
        runs = [
            measure(refine=level, size=0.05 / 2**level, steps=20 * 2**level, errors=True, **case)
            for level in levels
        ]
        return [(run["errors"]["nodal"]["grad_u"], run["total"]) for run in runs]

    curves = {"stock, k = r = 1, LU": curve(range(5), engine="stock", solver="lu", k=1, r=1)}
    for n, levels in {1: 5, 2: 4, 3: 4, 4: 3}.items():
        curves[f"biotcg, k = r = {n}"] = curve(range(levels), solver="auto", k=n, r=n)
    targets = (1e-2, 1e-3, 1e-5, 1e-7)
    rows = [[name, *(_cheapest(points, target) for target in targets)] for name, points in curves.items()]
    header = ["seconds to an error of", *(f"1e{round(math.log10(target))}" for target in targets)]
    return table(header, rows)


def _cheapest(points, target):
    return min((seconds for error, seconds in points if error <= target), default="not reached")
