"""Each rank's memory in a whole run on many ranks, with frames, checkpoints, pictures and a resume."""

import csv
import json
import statistics
import tempfile
from pathlib import Path

import numpy as np
import tomlkit
from launch import HERE, python
from page import table
from sites import site_mesh

_RUN = """
import resource, sys
from biotcg.cli import main
status = main()
from mpi4py import MPI
peaks = MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
peaks and print(peaks)
sys.exit(status)
"""
_BOX = {
    "shape": "box",
    "origin": [0, 0, -24],
    "size": [28, 24, 24],
    "cells": [7, 6, 6],
    "regions": {"soft": "z > -8", "stiff": "z < -8"},
    "boundaries": {
        "base": "z < -23.9",
        "sides": "-23.9 < z < -0.1",
        "loaded": "z > -0.1 and x < 4 and y < 4",
        "surface": "z > -0.1 and (x > 4 or y > 4)",
    },
}


def _run(folder, output, ranks, steps, mesh):
    """Each rank's peak in GiB."""
    case = tomlkit.parse((HERE / "site.toml").read_text()).unwrap() | {
        "mesh": mesh,
        "time": {"end": 8640 * steps, "step": 8640, "damped_steps": 0},
        "output": {"fields_every": 2},
        "probe": [{"name": "a", "at": [1, 1, -1]}, {"name": "b", "at": [9, 5, -6]}],
    }
    Path(folder, "site.toml").write_text(tomlkit.dumps(case))
    words = ["run", "site.toml", "--output", output, "--resume", "--solver", "multigrid"]
    printed, seconds = python("-c", _RUN, *words, ranks=ranks, cwd=folder, OMPI_MCA_mpi_yield_when_idle="1")
    print(f"{ranks} rank(s), {seconds:.0f} s: {printed}", flush=True)
    return json.loads(printed.splitlines()[-1])


def _probes(path):
    """The pressures, and then the displacements."""
    rows = list(csv.DictReader(path.read_text().splitlines()))
    return [
        np.array([float(row[key]) for row in rows for key in row if part in key]) for part in (".p", ".u_")
    ]


def _row(label, small, large):
    with tempfile.TemporaryDirectory() as folder:
        _run(folder, "warm", 2, 1, small)  # The first rank alone runs the compilers.
        eight, three = _run(folder, "many", 8, 2, large), _run(folder, "many", 3, 3, large)
        (one,) = _run(folder, "one", 1, 3, large)
        unknowns = json.loads(Path(folder, "one/summary.json").read_text())["unknowns_per_step"]
        pairs = zip(*(_probes(Path(folder, each, "probes.csv")) for each in ("many", "one")), strict=True)
        gap = max(np.abs(ours - theirs).max() / np.abs(theirs).max() for ours, theirs in pairs)
    ratios = [f"**{peaks[0] / statistics.median(peaks):.2f}**" for peaks in (eight, three)]
    return [label, unknowns, one, statistics.median(eight), *ratios, f"{gap:.0e}"]


def many_ranks():
    header = ["mesh", "unknowns", "one rank, GiB", "median of eight, GiB", "rank 0 over it"]
    small, large = ({"file": str(site_mesh("footing-tet", fineness))} for fineness in (0.3, 1))
    rows = [
        _row("a box, refined twice", _BOX, _BOX | {"refine": 2}),
        _row("footing-tet, refined once", small | {"refine": 1}, large | {"refine": 1}),
        _row("footing-tet, unrefined", small, large),
    ]
    return table([*header, "the same in a resume on three", "gap at the probes"], rows)
