"""Ranks that own no cell, no free unknown or no coarse row; and the memory that ranks may use."""

import numpy as np
import pytest
from helpers import last_step, material, on_ranks

import biotcg
from biotcg import DG, Displacement, Pressure, Problem, Simulation
from biotcg.solvers.costs import group_limits

SOLVERS = ("direct", "multigrid", "reference-lu", "reference-vanka")


def strained(mesh, solver):
    """Held all round, so that the strain is uniform and few unknowns are free."""
    dimension = mesh.geometric_dimension
    conditions = [
        Displacement("all", lambda x: [0] * (dimension - 1) + [-x[dimension - 1]]),
        Pressure("all", 0),
    ]
    simulation = Simulation(Problem(mesh, material(density=0), conditions), DG(0), 1, solver=solver)
    step = last_step(simulation, 2e6, 1e6)
    return [step.probe([0.3] * dimension).displacement[-1], step.force("right")[0], step.energy.elastic]


def tiny_squares():
    shapes = [((1, 1), 0), ((1, 1), 1), ((2, 1), 0), ((2, 1), 2)]
    meshes = [biotcg.rectangle(cells=cells, refine=refine) for cells, refine in shapes]
    return [strained(mesh, solver) for mesh in meshes for solver in SOLVERS]


def tiny_cubes():
    meshes = [biotcg.box(cells=cells, refine=1) for cells in [(1, 1, 1), (3, 1, 1)]]
    return [strained(mesh, solver) for mesh in meshes for solver in SOLVERS]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "results"), [(2, tiny_squares), (3, tiny_squares), (4, tiny_squares), (4, tiny_cubes)]
)
def test_tiny_meshes_give_the_exact_solution_with_every_solver(ranks, results):
    lame, modulus = 10 * 0.3 / (1.3 * 0.4), 10 * 0.7 / (1.3 * 0.4)
    rows = np.array(on_ranks(ranks, results))
    assert rows == pytest.approx(np.tile([-0.3, -lame, modulus / 2], (len(rows), 1)), rel=1e-6)


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/job/step/task", "{}/memory.max"),
        ("4:cpu,memory:/job/step/task", "memory/{}/memory.limit_in_bytes"),
    ],
)
def test_a_batch_systems_limit_on_a_jobs_memory_is_found(tmp_path, membership, file):
    for group, limit in (("job", 5000), ("job/step", "max"), ("other", 7)):
        (path := tmp_path / file.format(group)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    (tmp_path / "own").write_text(f"1:pids:/other\n{membership}\n")
    assert group_limits(tmp_path / "own", tmp_path) == [5000]
