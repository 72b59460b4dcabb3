"""The four solvers against each other, and their options."""

import gc

import firedrake as fd
import iterations
import numpy as np
import psutil
import pytest
from helpers import (
    ROCK,
    cli,
    difference,
    last_step,
    loaded_block,
    material,
    on_ranks,
    python,
    slow,
    unit_mesh,
)
from measure import distort

import biotcg
from biotcg import CG, DG, InputError, Simulation, SolverError
from biotcg.solvers import choice
from biotcg.verification.paper import paper_problem

# The reference solver compiles a kernel for each pair of stages and fields, which takes two minutes at k = 2.
MULTIGRIDS = [("multigrid", 2), slow("reference-vanka", 1), slow("reference-vanka", 2)]


def two_steps(problem, solver, scheme=None, r=1, **options):
    """The second step has another size, so every level has to be refreshed."""
    simulation = Simulation(problem, scheme or CG(2), r, solver=solver, **options)
    simulation.step(0.1)
    return simulation.step(0.003)


def solver_gaps(dimension=2, k=1):
    problem, scheme = loaded_block(unit_mesh(dimension, refine=1)), CG(k)
    direct = two_steps(problem, "direct", scheme)
    steps = [two_steps(problem, solver, scheme) for solver in ("multigrid", "reference-vanka")]
    options = {"mg_levels_pc_vanka_patch": "vanka"}
    steps.append(two_steps(problem, "multigrid", scheme, petsc_options=options))
    probe = direct.probe([0.5] * dimension)
    return {
        "gaps": [difference(step, direct) for step in steps],
        "iterations": [step.iterations for step in steps],
        "numbers": [probe.pressure, *probe.displacement, direct.energy.total, direct.energy.work],
    }


def solver_gaps_3d():
    return solver_gaps(3)


def solver_gaps_of_two_stages():
    return solver_gaps(k=2)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [solver_gaps, solver_gaps_of_two_stages, solver_gaps_3d])
def test_both_multigrids_agree_with_direct_on_one_and_two_ranks(gaps):
    serial, parallel = gaps(), on_ranks(2, gaps)
    assert max(serial["gaps"] + parallel["gaps"]) < 1e-6
    assert parallel["numbers"] == pytest.approx(serial["numbers"], rel=1e-10)
    assert parallel["iterations"] == pytest.approx(serial["iterations"], abs=1)
    assert max(serial["iterations"]) <= 12


def paper_errors_on_an_uneven_partition():
    results = []
    for solver, mesh in [
        ("direct", unit_mesh(cells=3)),
        ("reference-lu", unit_mesh(cells=3)),
        ("multigrid", unit_mesh(cells=1, refine=2)),
    ]:
        norms = biotcg.ErrorNorms()
        norms.add(Simulation(paper_problem(mesh), CG(2), 1, start=1.2, solver=solver, rtol=1e-12).step(0.1))
        results += norms.values["L2"].values()
    return results


@pytest.mark.slow
def test_two_ranks_give_the_same_errors_even_if_one_has_no_cells():
    assert on_ranks(2, paper_errors_on_an_uneven_partition) == pytest.approx(
        paper_errors_on_an_uneven_partition(), rel=1e-9
    )


@pytest.mark.parametrize(
    ("scheme", "r", "options"),
    [
        (CG(1), 1, {}),
        (CG(3), 2, {"precision": "double"}),
        (CG(4), 2, {"precision": "half"}),
        (DG(2), 2, {"patch": "vanka", "damping": 0.7}),
    ],
)
def test_multigrid_on_a_distorted_mesh_with_a_varying_material(scheme, r, options):
    mesh = unit_mesh(refine=2)
    distort(mesh, 0.25, 8)
    problem = loaded_block(mesh, material(youngs_modulus=lambda x: 10 + 30 * x[0] * x[1]))
    step = two_steps(problem, "multigrid", scheme, r, petsc_options={"mg_levels_pc_vanka": options})
    assert difference(step, two_steps(problem, "direct", scheme, r)) < 1e-6
    assert step.iterations <= 12


@pytest.mark.parametrize("r", [1, 2, 3])
def test_an_unrefined_mesh_coarsens_in_degree(r, capfd):
    problem = loaded_block(unit_mesh(cells=12))
    step = Simulation(problem, CG(2), r, solver="multigrid", petsc_options={"ksp_view": None}).step(0.1)
    assert "levels=2" in capfd.readouterr().out
    assert 1 < step.iterations <= 12
    assert difference(step, Simulation(problem, CG(2), r, solver="direct").step(0.1)) < 1e-6


@pytest.mark.parametrize(
    ("label", "most"),
    [("k = r = 3", 12), ("step 10", 12), ("nu = 0.49, k = r = 1", 12), ("rock, step 1e-05", 12)],
)
def test_iterations_stay_bounded_under_refinement(label, most):
    row = next(row[1:] for row in iterations.ROWS if row[0] == label)
    coarse, fine = (iterations.mean_iterations(*row, refine) for refine in (2, 3))
    assert 2 <= fine <= min(most, coarse + 2)


def test_iterations_in_the_incompressible_limit():
    coarse, fine = (iterations.mean_iterations(*iterations.ROWS[-1][1:], refine, 2) for refine in (3, 4))
    assert 2 <= fine <= min(12, coarse + 1)


@pytest.mark.parametrize("solver", ["multigrid", slow("reference-vanka")])
def test_each_field_of_rock_in_si_units_meets_the_tolerance(solver):
    problem = loaded_block(unit_mesh(refine=1), material(**ROCK), load=1e8)
    direct = two_steps(problem, "direct")
    assert np.abs(direct.pressure.dat.data_ro).max() > 1e9 * np.abs(direct.displacement.dat.data_ro).max()
    assert difference(two_steps(problem, solver), direct) < 1e-6


def test_a_weakly_coupled_field_gets_its_own_digits():
    problem = loaded_block(unit_mesh(refine=2), material(biot_coefficient=1e-4))
    assert difference(two_steps(problem, "multigrid", r=2), two_steps(problem, "direct", r=2)) < 1e-6


def test_the_last_steps_give_a_useful_first_guess():
    def count(**options):
        simulation = Simulation(
            paper_problem(unit_mesh(refine=2)), start=1, solver="multigrid", petsc_options=options
        )
        return last_step(simulation, 1.04, 0.005).iterations

    assert count() < count(ksp_initial_guess_nonzero=False)


@pytest.mark.parametrize(("solver", "k"), MULTIGRIDS)
def test_divergence_names_the_step_the_reason_and_a_way_out(solver, k):
    simulation = Simulation(
        loaded_block(unit_mesh(refine=1)), CG(k), 1, solver=solver, petsc_options={"ksp_max_it": 1}
    )
    with pytest.raises(SolverError, match=r"step 1, from t = 0 to 0.1: .*DIVERGED_(MAX_)?IT.*-ksp_max_it"):
        simulation.step(0.1)
    assert simulation.time == 0


@pytest.mark.parametrize(("solver", "k"), MULTIGRIDS)
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "ksp_initial_guess_nonzero": False},
        {"ksp_type": "richardson", "ksp_max_it": 1, "ksp_norm_type": "none"},
        {"ksp_convergence_test": "skip", "ksp_max_it": 1},
        {"ksp_atol": 1e9},
    ],
)
def test_a_solve_that_petsc_accepts_far_from_the_solution_raises(solver, k, options):
    problem, weak = loaded_block(unit_mesh(refine=1)), {"mg_levels_ksp_max_it": 1}
    with pytest.raises(SolverError, match="true residual is"):
        Simulation(problem, CG(k), 1, solver=solver, petsc_options=options | weak).step(0.1)


@pytest.mark.parametrize(
    ("solver", "k", "options"),
    [
        ("direct", 2, {"ksp_type": "preonly"}),
        ("multigrid", 2, {"ksp_atol": 1e-4}),
        ("multigrid", 2, {"ksp_type": "gmres", "mg_levels_ksp_type": "richardson"}),
        slow("reference-vanka", 1, {"ksp_type": "gmres"}),
        slow("reference-vanka", 2, {"ksp_type": "gmres"}),
    ],
)
def test_other_stopping_rules_still_meet_the_tolerance(solver, k, options):
    problem = loaded_block(unit_mesh(refine=1))
    step = two_steps(problem, solver, CG(k), petsc_options=options)
    assert difference(step, two_steps(problem, "direct", CG(k))) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mg_levels_pc_vanka_patch": "stra"}, 'Did you mean "star"'),
        ({"mg_levels_pc_vanka_damping": -1}, "damping must lie between"),
        ({"ksp_type": "nonsense"}, "-ksp_type nonsense"),
        ({"pc_type": "lu"}, "reference-lu"),
    ],
)
def test_unusable_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Simulation(
            loaded_block(unit_mesh(refine=1)), CG(2), 1, solver="multigrid", petsc_options=options
        ).step(0.1)


def test_an_option_that_nothing_read_is_reported():
    options = {"ksp_rtoll": 1e-3, "mat_mumps_icntl_7": 2}
    with pytest.warns(UserWarning, match="options: -ksp_rtoll$"):
        Simulation(loaded_block(unit_mesh()), CG(1), 1, solver="direct", petsc_options=options).step(0.1)


def test_options_come_from_the_command_line_a_file_and_the_environment(tmp_path):
    (tmp_path / "options").write_text("# mine\r\n-mg_levels_pc_vanka_damping 0.75", encoding="utf-16")
    words = [
        "paper",
        "--tables",
        1,
        "-ksp_view",
        "--levels",
        0,
        "--solver",
        "multigrid",
        "-options_file",
        "options",
    ]
    done = cli(
        *words,
        "-ksp_converged_reason",
        "-ksp_tpye",
        "cg",
        cwd=tmp_path,
        PETSC_OPTIONS="-mg_levels_ksp_max_it 3",
    )
    assert "damping 0.75" in done.stdout and "maximum iterations=3," in done.stdout
    # The projections of the initial values are solves too, and must not be reached.
    assert (
        done.stdout.count("converged due to") == done.stdout.count("Linear biotcg_0_ solve converged") >= 20
    )
    assert "did not read these PETSc options: -ksp_tpye\n" in done.stderr
    assert "Option left" not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("name", "message"), [("none", "there is no file"), ("options", "line 2 must begin")]
)
def test_a_faulty_options_file_is_named(tmp_path, name, message):
    (tmp_path / "options").write_text("-ksp_monitor\nksp_rtol 1e-3\n")
    assert message in cli("paper", "-options_file", name, cwd=tmp_path, status=2).stderr


def test_a_script_gets_options_without_parsing_them():
    code = "from helpers import *; biotcg.Simulation(loaded_block(unit_mesh()), biotcg.CG(1), 1).step(0.1)"
    assert "Residual norm" in python("-c", code, "-ksp_monitor").stdout


def test_auto_takes_the_faster_solver_that_fits():
    small, large = (choice.Extent(3, False, 2, 2, cells**3, 3) for cells in (2, 32))
    assert choice.choose("auto", small, 20 * 2**30) == "direct"
    assert choice.choose("auto", large, 20 * 2**30) == "multigrid"
    with pytest.raises(InputError, match="too large for memory.*try the multigrid"):
        choice.choose("direct", large, 20 * 2**30)
    assert Simulation(loaded_block(unit_mesh()), CG(1), 1).solver == "direct"


@pytest.mark.parametrize(("times", "steps", "sizes"), [((0.1, 0.2, 0.3), 4, 1), ((0.15, 0.25), 5, 2)])
def test_auto_expects_new_factors_only_for_times_between_steps(times, steps, sizes):
    simulation = Simulation(loaded_block(unit_mesh()), CG(1), 1)
    assert len(list(simulation.steps(0.4, 0.1, times=times))) == steps
    assert (simulation._run._extent.steps, simulation._run._extent.sizes) == (steps, sizes)


@pytest.mark.slow
def test_equal_cells_and_patches_share_their_matrices():
    level = Simulation(
        paper_problem(unit_mesh(3, 3, 1)), CG(1), 1, solver="multigrid"
    )._run.phases.current.level
    assert level.operator.kind_count == 1
    assert sum(len(group.examples) for group in level.patches("star").groups) == 8


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_memory_does_not_grow_with_changes_of_the_step_size(solver):
    simulation = Simulation(loaded_block(unit_mesh(refine=3)), solver=solver)
    resident = []
    for step in simulation.steps(1, 0.01, growth=1.03):
        if step.number % 20 == 0:
            gc.collect()
            resident.append(psutil.Process().memory_info().rss / 2**20)
    assert resident[1] - resident[0] < 10


def test_a_plain_mesh_that_was_stretched_after_refinement_keeps_multigrid():
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2, quadrilateral=True), 2)[-1]
    mesh.coordinates.dat.data[:] = 1000 * mesh.coordinates.dat.data_ro + 5e5
    problem = biotcg.Problem(mesh, material(**ROCK), [biotcg.Roller([1, 3]), biotcg.NormalLoad(4, 1e6)])
    step = Simulation(problem, solver="multigrid").step(1)
    assert step.iterations <= 12
    assert difference(step, Simulation(problem, solver="direct").step(1)) < 1e-6
