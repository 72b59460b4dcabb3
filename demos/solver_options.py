"""Option sets for the stage solver, compared by iterations, time and memory.

Each set runs in a process of its own, so that the peak memory is its own. PETSc options on the command
line apply on top of every set. Start it on one rank.
"""

import json
import os
import resource
import subprocess
import sys
import time

import numpy as np
from lesson import new_figure, run, say
from ufl import cos

import biotcg

SETS = {
    "direct": ("direct", {}),
    "multigrid": ("multigrid", {}),
    "one smoothing step": ("multigrid", {"mg_levels_ksp_max_it": 1}),
    "GMRES smoothing": ("multigrid", {"mg_levels_ksp_type": "gmres"}),
    "Vanka patches": ("multigrid", {"mg_levels_pc_vanka_patch": "vanka"}),
    "double precision": ("multigrid", {"mg_levels_pc_vanka_precision": "double"}),
    "W-cycle": ("multigrid", {"pc_mg_cycle_type": "w"}),
}


def measure(name, refine):
    solid = biotcg.Material(
        density=1, youngs_modulus=100, poisson_ratio=0.35, biot_coefficient=0.9, storage=0.01, mobility=1
    )
    conditions = [
        biotcg.Displacement("bottom", (0, 0)),
        biotcg.NormalLoad("top", lambda x, t: 1 - cos(20 * t)),
        biotcg.Pressure("top", 0),
    ]
    solver, options = SETS[name]
    problem = biotcg.Problem(biotcg.rectangle(refine=refine), solid, conditions)
    simulation = biotcg.Simulation(problem, solver=solver, petsc_options=options)
    simulation.step(0.01)
    began = time.perf_counter()
    iterations = [step.iterations for step in simulation.steps(end=0.11, size=0.01)]
    seconds = (time.perf_counter() - began) / len(iterations)
    return np.mean(iterations), seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def lesson(refine=4, solver=None, names=tuple(SETS)):
    # The children start their own MPI, and must not take this process's for theirs.
    variables = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("OMPI_MCA", "PMIX_", "ORTE_"))
    }
    variables["PYTHONPATH"] = os.pathsep.join([os.path.dirname(__file__), *sys.path])
    rows = {}
    say(f"{'option set':20}{'iterations':>11}{'s per step':>12}{'peak MiB':>10}")
    for name in (name for name in names if solver in (None, "auto", SETS[name][0])):
        code = f"import json, solver_options as s; print('row', json.dumps(s.measure({name!r}, {refine})))"
        child = subprocess.run(
            [sys.executable, "-c", code, *sys.argv[1:]], env=variables, stdout=subprocess.PIPE, text=True
        )
        if child.returncode:
            raise biotcg.SolverError(f'the option set "{name}" failed.')
        for line in child.stdout.splitlines():
            if line.startswith("row "):
                rows[name] = json.loads(line.removeprefix("row "))
                line = "{:20}{:11.1f}{:12.4f}{:10.0f}".format(name, *rows[name])
            say(line)
    figure, panels = new_figure(3, width=3.6, height=3.2, sharey=True)
    for i, (axes, label) in enumerate(
        zip(panels, ("iterations", "seconds per step", "peak MiB"), strict=True)
    ):
        axes.barh(list(rows)[::-1], [row[i] for row in rows.values()][::-1])
        axes.set(xlabel=label)
    return rows, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
