"""Sparse factors, the factors that many steps share, joined patches, and auto's way out."""

import re
import resource
from pathlib import Path

import firedrake as fd
import numpy as np
import psutil
import pytest
from firedrake.petsc import PETSc
from helpers import difference, last_step, on_ranks
from hypothesis import given, settings
from hypothesis import strategies as st

import biotcg
from biotcg import CG, Material, NormalLoad, Pressure, Problem, Roller, Simulation, SolverError
from biotcg.solvers import choice, costs, options
from biotcg.solvers.convergence import raise_if_diverged
from biotcg.solvers.direct import subspace
from biotcg.solvers.direct.factors import factors_for
from biotcg.solvers.direct.mumps_errors import mumps_error
from biotcg.solvers.direct.sparsity import Pattern, blocks_of

SHARED = {"pc_direct_factors": "shared"}
CLAY = dict(
    density=0, youngs_modulus=2e7, poisson_ratio=0.35, biot_coefficient=1, storage=2e-10, mobility=1e-13
)
ROCK = CLAY | dict(youngs_modulus=2e9, mobility=1e-11)


def ground(size=(8, 8), cells=(4, 4), refine=1, simplices=False, lower=ROCK):
    """Two layers on cells that all differ, under a load that moves."""
    up = len(size) - 1
    regions = {"clay": lambda x: x[up] > size[up] / 2, "rock": lambda x: x[up] < size[up] / 2}
    shape = biotcg.box if up == 2 else biotcg.rectangle
    mesh = shape(size, cells, refine, simplices=simplices, regions=regions, grading=[1.7] * up + [1])
    conditions = [
        Roller(["left", "right", "bottom", "front", "back"][: 2 * up + 1]),
        Pressure("top", 0),
        NormalLoad("top", lambda x, t: 1e5 * fd.sin(3 * x[0] / size[0] + t / 4e4)),
    ]
    return Problem(mesh, {"clay": Material(**CLAY), "rock": Material(**lower)}, conditions)


@settings(max_examples=25)
@given(
    st.integers(0, 10**6), st.sampled_from(["float32", "float64", "complex64", "complex128"]), st.booleans()
)
def test_factors_of_random_cells_solve_as_a_dense_matrix_does(seed, name, through_petsc):
    """Cells leave unknowns out, and hold some twice, as a tie makes them."""
    random, dtype = np.random.default_rng(seed), np.dtype(name)
    rows = random.integers(-1, 40, size=(12, 7))
    rows[rows >= 0] = np.unique(rows[rows >= 0], return_inverse=True)[1]
    marks = np.bincount(rows.ravel() + 1, np.repeat(2.0 ** (3 * np.arange(12)), 7))[1:]
    order, sizes = blocks_of(marks)
    rows = np.append(np.argsort(order), -1)[rows]
    cells = random.normal(size=(12, 7, 7)) * (1 + 0.5j if dtype.kind == "c" else 1)
    cells, scales = cells + cells.swapaxes(1, 2) + 30 * np.eye(7), random.uniform(0.5, 2, (12, 7))
    dense = np.zeros((len(marks) + 1,) * 2, cells.dtype)
    np.add.at(dense, (rows[:, :, None], rows[:, None]), cells * scales[:, :, None] * scales[:, None])

    pattern = Pattern(fd.COMM_SELF, sizes, rows)
    values, right = pattern.zeros(dtype), random.normal(size=(len(marks), 2)).astype(cells.dtype)
    pattern.add(values, pattern.rows, scales, np.arange(12), cells)
    given_options = options.StageOptions(
        "direct", 2, 0.1, {"condensed_pc_type": "lu"} if through_petsc else {}
    )
    with given_options.active():
        factors = factors_for(pattern, dtype, given_options.prefix)
        factors.factorise(values)
    expected = np.linalg.solve(dense[:-1, :-1], right)
    assert factors.solve(right) == pytest.approx(
        expected, abs=300 * np.finfo(dtype).eps * abs(expected).max()
    )
    factors.close()

    places = np.argsort(pattern.dissection.places)
    linked = (dense[:-1, :-1] != 0)[places][:, places]
    filled = np.linalg.cholesky(100 * np.eye(len(marks)) - linked)
    assert pattern.dissection.entries == np.count_nonzero(filled)


def shared_run(problem, **schedule):
    """Its gap to exact factors, its factorisations, and its solves."""
    ours, exact = (
        Simulation(problem, CG(2), 1, solver="direct", petsc_options=each) for each in (SHARED, {})
    )
    gap = difference(last_step(ours, 1e5, **schedule), last_step(exact, 1e5, **schedule))
    shared = ours._run.phases.current.level.shared(None)
    return gap, shared.factorisations, shared.solves


def shared_runs():
    return [
        shared_run(ground(), size=1e4),
        shared_run(ground((8, 8, 8), (2, 2, 2), simplices=True), size=1, growth=1.3),
    ]


@pytest.mark.slow
def test_shared_factors_give_the_exact_ones_results_on_one_and_two_ranks():
    for equal, growing in (shared_runs(), on_ranks(2, shared_runs)):
        assert max(equal[0], growing[0]) < 1e-6
        assert equal[1] == 1 and 20 < equal[2] < 100
        assert 2 < growing[1] < 12


@pytest.mark.parametrize("lower", [ROCK, CLAY | {"youngs_modulus": 2e13, "storage": 0, "mobility": 1e-7}])
def test_single_precision_and_a_small_subspace_change_no_result(monkeypatch, lower):
    monkeypatch.setattr(costs.Factorisation, "prefers_single", True)
    monkeypatch.setattr(subspace, "MOST_VECTORS", 20)
    assert shared_run(ground(lower=lower), size=1e4)[0] < 1e-6


def test_shared_factors_that_do_not_converge_give_way_to_exact_ones(monkeypatch):
    monkeypatch.setattr("biotcg.solvers.direct.shared._MOST_SOLVES", 2)
    assert shared_run(ground(), size=1e4)[0] < 1e-9


def flat_runs():
    rows = []
    for problem in (
        ground((1000, 1), refine=2),
        ground((1000, 1), (8, 8), 0, True),
        ground((1000, 1000, 1), (3, 3, 4), 0),
    ):
        exact = Simulation(problem, solver="direct").step(1e4)
        for inverses in ("own", "shared"):
            step = Simulation(
                problem, solver="multigrid", petsc_options={"mg_levels_pc_vanka_inverses": inverses}
            ).step(1e4)
            rows.append((step.iterations, abs(step.energy.total / exact.energy.total - 1)))
    return rows


@pytest.mark.slow
def test_multigrid_takes_at_most_twelve_iterations_on_cells_of_aspect_1000():
    iterations, gaps = np.array(flat_runs() + on_ranks(2, flat_runs)).T
    assert iterations.max() <= 12 and gaps.max() < 1e-6


def peak_over_estimate():
    conditions = [Roller(["left", "front", "bottom"]), Pressure("top", 0), NormalLoad("top", lambda x, t: t)]
    problem = Problem(biotcg.box((10, 10, 1), (5, 5, 5), 1), Material(**CLAY), conditions)
    simulation = Simulation(problem, solver="multigrid", damped_steps=0)
    last_step(simulation, 1e4, 1e4)
    # The peak that getrusage gives includes that of the parent process.
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return float(peak / choice.estimate("multigrid", simulation._run._extent).memory)


@pytest.mark.slow
def test_the_memory_guard_counts_the_lines_through_flat_cells():
    assert 0.7 < on_ranks(1, peak_over_estimate) < 1.3


def test_auto_goes_on_with_direct_where_multigrid_stalls(monkeypatch):
    monkeypatch.setattr(choice, "choose", lambda *_: "multigrid")
    problem, apart = ground((1000, 1), refine=2), {"mg_levels_pc_vanka_aspect": 1e9}
    simulation = Simulation(problem, petsc_options=apart)
    with pytest.warns(UserWarning, match="after 30 iterations, so auto goes on with the direct"):
        step = last_step(simulation, 6e4, 1e4)
    assert simulation.solver == "direct" and step.iterations == 1
    assert difference(step, last_step(Simulation(problem, solver="reference-lu"), 6e4, 1e4)) < 1e-6
    with pytest.raises(SolverError, match="did not converge"):
        Simulation(problem, solver="multigrid", petsc_options=apart | {"ksp_max_it": 30}).step(1e4)


@pytest.mark.slow
def test_auto_knows_the_steps_and_the_bodys_shape():
    def chosen(cells, **schedule):
        solid = Material(**CLAY | {"density": 2000})
        simulation = Simulation(
            Problem(biotcg.box(cells, cells, 1), solid, [Roller("all")]), initial_values="interpolation"
        )
        simulation.steps(**schedule)
        return simulation.solver

    assert chosen((4, 4, 4), end=4e-4, size=1e-4) == "short-step"
    assert chosen((4, 4, 4), end=0.4, size=0.1) == "multigrid"
    assert chosen((64, 1, 1), end=1e3, size=0.1) == "direct"
    assert chosen((64, 1, 1), end=1e-2, size=1e-4, growth=1.01) == "multigrid"


def test_a_run_beyond_32_bit_indices_is_refused_whatever_the_memory():
    assert choice.choose("multigrid", choice.Extent(3, False, 2, 2, 200**3, 3), 1e16) == "multigrid"
    with pytest.raises(biotcg.InputError, match="64-bit indices"):
        choice.choose("multigrid", choice.Extent(3, False, 2, 2, 240**3, 3), 1e16)


@pytest.mark.parametrize(("kind", "counted"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")])
def test_the_memory_guard_heeds_a_ulimit(kind, counted):
    before, now = resource.getrlimit(kind), psutil.Process().memory_info()
    resource.setrlimit(kind, (getattr(now, counted) + 2**27, before[1]))
    try:
        memory = costs.shared_memory(fd.COMM_SELF)
        with pytest.raises(biotcg.InputError, match="too large for memory.*ulimit"):
            choice.choose("direct", choice.Extent(3, False, 2, 2, 20**3, 1), memory)
    finally:
        resource.setrlimit(kind, before)
    assert memory - now.rss == pytest.approx(2**27, rel=0.05)


@pytest.mark.parametrize("through_petsc", [False, True])
def test_a_singular_matrix_is_called_so(through_petsc):
    pattern = Pattern(fd.COMM_SELF, np.array([2]), np.array([[0, 1]]))
    values = pattern.zeros(np.dtype(float))
    pattern.add(values, pattern.rows, np.ones((1, 2)), np.arange(1), np.ones((1, 2, 2)))
    given = options.StageOptions("direct", 2, 0.1, {"condensed_pc_type": "cholesky"} if through_petsc else {})
    with given.active(), pytest.raises(SolverError, match="code -10: the system is singular") as error:
        factors_for(pattern, values.dtype, given.prefix).factorise(values)
    assert "icntl" not in str(error.value)


def test_a_failure_of_mumps_within_petscs_solver_is_named():
    ksp, matrix = PETSc.KSP().create(fd.COMM_SELF), PETSc.Mat().createAIJ(2, nnz=2, comm=fd.COMM_SELF)
    matrix.setValues([0, 1], [0, 1], np.ones(4))
    matrix.assemble()
    ksp.setOperators(matrix)
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    right, solution = matrix.createVecs()
    right.set(1)
    ksp.solve(right, solution)
    with pytest.raises(SolverError, match="the system is singular"):
        raise_if_diverged(ksp)


def test_more_workspace_is_advised_only_where_it_helps():
    advised = [code for code in range(-90, 0) if "icntl_14 2200" in str(mumps_error(code, 1100))]
    assert advised == [-20, -17, -15, -14, -12, -11, -9, -8]
    assert "memory ran out" in str(mumps_error(-13, 50))
