"""One measurement, in a process of its own so that its peak memory is its own.

Usage: measure.py '{"engine": "biotcg", "solver": "multigrid", ...}'. The fields are those of `Setting`.
The last line printed is the result as JSON.
"""

import json
import resource
import sys
import time
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import psutil
import stock

import biotcg
from biotcg.verification.paper import paper_problem

EVENTS = ("BiotOperator", "BiotSmoother", "BiotTransfer", "BiotDirectSolve", "BiotEnergy", "KSPSolve")


@dataclass
class Setting:
    engine: str = "biotcg"
    solver: str = "multigrid"
    """For stock: lu, star or vanka."""
    dimension: int = 2
    cells: int = 4
    refine: int = 3
    k: int = 2
    r: int = 2
    size: float = 0.00625
    steps: int = 10
    start: float = 1.0
    distortion: float = 0.0
    errors: bool = False
    smoother_ksp: str = "gmres"
    options: dict | None = None
    events: bool = False
    """Whether to count and time biotcg's PETSc events."""


def distort(mesh, amount, cells):
    """Move each inner vertex by up to `amount` cell widths along each axis, by a hash of its position."""
    x = mesh.coordinates.dat.data
    noise = np.sin(x @ np.random.default_rng(1).uniform(1e3, 1e4, (x.shape[1], x.shape[1])))
    x += amount / cells * noise * ((x > 1e-9) & (x < 1 - 1e-9)).all(axis=1, keepdims=True)


def make_mesh(s):
    if s.engine == "biotcg":
        mesh = (biotcg.rectangle if s.dimension == 2 else biotcg.box)(
            cells=(s.cells,) * s.dimension, refine=s.refine
        )
    else:
        n = s.cells
        coarse = (
            fd.UnitSquareMesh(n, n, quadrilateral=True)
            if s.dimension == 2
            else fd.UnitCubeMesh(n, n, n, hexahedral=True)
        )
        mesh = fd.MeshHierarchy(coarse, s.refine)[-1]
    distort(mesh, s.distortion, s.cells * 2**s.refine)
    return mesh


def ours(s, mesh, result):
    scheme = biotcg.CG(s.k)
    simulation = biotcg.Simulation(
        paper_problem(mesh), scheme, s.r, start=s.start, solver=s.solver, petsc_options=s.options
    )
    simulation.prepare(s.size)
    result["unknowns"] = simulation.unknowns_per_step
    yield
    norms = biotcg.ErrorNorms()
    for step in simulation.steps(s.start + s.steps * s.size, s.size):
        yield step.iterations
        if s.errors:
            norms.add(step)
            result["errors"] = norms.values
        yield


def theirs(s, mesh, result):
    patches = s.solver in ("star", "vanka")
    options = stock.patch_multigrid(s.solver, s.k, s.smoother_ksp) if patches else stock.LU
    run = stock.paper_run(mesh, stock.lobatto_scheme(s.k), s.r, s.size, options, s.start)
    result["unknowns"] = s.k * run.solution.function_space().dim()
    yield
    largest = 0.0
    for _ in range(s.steps):
        yield run.step()
        if s.errors:
            largest = max(largest, run.error())
            result["errors"] = {"nodal": {"grad_u": largest}}
        yield


def measure(s):
    """Stock Irksome sets its solver up within the first step, so `step` is the median of the later ones."""
    result = {"seconds": [], "iterations": [], "resident": []}
    began = time.perf_counter()
    events = (ours if s.engine == "biotcg" else theirs)(s, make_mesh(s), result)
    next(events)
    result["setup"] = time.perf_counter() - began
    if s.events:
        fd.PETSc.Log.begin()
    for _ in range(s.steps):
        began = time.perf_counter()
        result["iterations"].append(next(events))
        result["seconds"].append(time.perf_counter() - began)
        result["resident"].append(psutil.Process().memory_info().rss / 2**30)
        next(events)
    seconds, resident, iterations = result.pop("seconds"), result.pop("resident"), result.pop("iterations")
    if s.events:
        result["events"] = {name: fd.PETSc.Log.Event(name).getPerfInfo() for name in EVENTS}
    return result | {
        "total": result["setup"] + sum(seconds),
        "step": float(np.median(seconds[1:] or seconds)),
        "iterations": float(np.mean(iterations)),
        "most_iterations": max(iterations),
        "memory": fd.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20,
        "memory_growth": resident[-1] - resident[len(resident) // 2],
    }


if __name__ == "__main__":
    outcome = measure(Setting(**json.loads(sys.argv[1])))
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(outcome))
