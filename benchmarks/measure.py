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
from biotcg.physics.manufactured import ExactData
from biotcg.verification.paper import MATERIAL, paper_problem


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
    nonlinear: bool = False
    """Whether the mobility is 1 + 9 p^2. The result then has the norm of the last pressure."""
    smoother_ksp: str = "gmres"
    options: dict | None = None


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


def nonlinear_problem(mesh):
    def phi(x, t):
        return fd.sin(fd.pi * t**2) * fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1])

    def flow(state, q):
        return 9 * state.pressure**2 * fd.inner(fd.grad(state.pressure), fd.grad(q))

    data = ExactData(mesh, MATERIAL, [phi, phi], phi, None, False)
    return biotcg.Problem(
        mesh,
        MATERIAL,
        [biotcg.Displacement("all", (0, 0)), biotcg.Pressure("all", 0)],
        force_density=data.force_density,
        source=lambda x, t: data.source(x, t) - fd.div(9 * phi(x, t) ** 2 * fd.grad(phi(x, t))),
        initial_displacement=data.displacement,
        initial_velocity=data.velocity,
        initial_pressure=data.pressure,
        terms=[biotcg.NonlinearTerm("pressure", flow)],
    )


def ours(s, mesh, result):
    scheme = biotcg.CG(s.k)
    problem = nonlinear_problem(mesh) if s.nonlinear else paper_problem(mesh)
    simulation = biotcg.Simulation(
        problem,
        scheme,
        s.r,
        start=s.start,
        solver=s.solver,
        petsc_options=s.options,
        damped_steps=0 if s.nonlinear else None,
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
        if s.nonlinear:
            result["pressure"] = fd.norm(step.pressure)
        yield


def theirs(s, mesh, result):
    patches = s.solver in ("star", "vanka")
    options = stock.patch_multigrid(s.solver, s.k, s.smoother_ksp) if patches else stock.LU
    options = options | stock.NEWTON if s.nonlinear else options
    run = stock.paper_run(mesh, stock.lobatto_scheme(s.k), s.r, s.size, options, s.start, s.nonlinear)
    result["unknowns"] = s.k * run.solution.function_space().dim()
    yield
    largest = 0.0
    for _ in range(s.steps):
        yield run.step()
        if s.errors:
            largest = max(largest, run.error())
            result["errors"] = {"nodal": {"grad_u": largest}}
        if s.nonlinear:
            result["pressure"] = fd.norm(run.solution.subfunctions[2])
        yield


def measure(s):
    """Stock Irksome sets its solver up within the first step, so `step` is the median of the later ones."""
    result = {"seconds": [], "iterations": [], "resident": []}
    began = time.perf_counter()
    events = (ours if s.engine == "biotcg" else theirs)(s, make_mesh(s), result)
    next(events)
    result["setup"] = time.perf_counter() - began
    for _ in range(s.steps):
        began = time.perf_counter()
        result["iterations"].append(next(events))
        result["seconds"].append(time.perf_counter() - began)
        result["resident"].append(psutil.Process().memory_info().rss / 2**30)
        next(events)
    seconds, resident, iterations = result.pop("seconds"), result.pop("resident"), result.pop("iterations")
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
