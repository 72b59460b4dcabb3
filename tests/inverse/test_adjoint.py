"""Gradients by fields."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    taylor_test,
)
from helpers import loaded_block, material, on_ranks, slow, unit_mesh
from scipy import optimize

import biotcg
from biotcg import CG, DG, Adjoint, Functional, InputError, Misfit, Observation, PointProbe, Problem
from biotcg.timestepping.stepper import Stepper


def control(mesh, family="DG", degree=0):
    field = fd.Function(fd.FunctionSpace(mesh, family, degree), name="factor")
    return field.interpolate(1 + 0.3 * fd.SpatialCoordinate(mesh)[0])


def misfit(dimension=2):
    times, point = [0, 0.03, 0.2, 0.2, 0.41, 0.6], (0.3, 0.6, 0.5)[:dimension]
    observations = [
        Observation(f"a.{key}", times, np.linspace(0, 0.1, 6), 0.1) for key in ("p", "u_y", "v_x")
    ]
    return Misfit([PointProbe("a", point)], observations)


def waves(mesh, m):
    inertia = dict(fluid_density=0.5, porosity=0.4, tortuosity=1.6, quality=8, quality_band=(1, 2))
    conditions = [
        biotcg.Velocity("bottom", (lambda x, t: ufl.sin(5 * t), 0)),
        biotcg.Absorbing("right"),
        biotcg.Pressure("top", 0),
    ]
    solid = material(youngs_modulus=10 * m, density=1.3 / m, **inertia)
    return Problem(mesh, solid, conditions, gravity=(0, -1), equilibrium=True)


def consolidation(mesh, m):
    solid = material(
        density=0,
        youngs_modulus=10 * m,
        mobility=0.1 * m**2,
        storage=0.2 / m,
        relaxation=[{"fraction": 0.3, "time": 0.2}],
    )
    walls = ["left", "right", "bottom"] + ["front", "back"] * (mesh.geometric_dimension == 3)
    conditions = [biotcg.Roller(walls), biotcg.RigidPlate("top", 2), biotcg.Pressure("top", 0.1)]
    return Problem(mesh, solid, conditions, initial_stress={"xx": -1}, initial_pressure=0.3, source=m)


def seepage(mesh, m):
    conditions = [
        biotcg.Roller("left"),
        biotcg.Absorbing("bottom"),
        biotcg.Pressure("left", 1),
        biotcg.Pressure("right", lambda x, t: t),
    ]
    solid = material(youngs_modulus=10 * m, mobility=0.1 * m**2, biot_coefficient=0.7 * m, fluid_density=0.5)
    return Problem(mesh, solid, conditions, gravity=(0, -1), equilibrium=True)


def orders(adjoint, field):
    x = adjoint.flat()
    value, gradient = adjoint.for_scipy(x)
    direction = np.random.default_rng(1).uniform(0, 1, len(x))
    remainders = [
        abs(adjoint.for_scipy(x + h * direction)[0] - value - h * gradient @ direction)
        for h in (4e-4, 2e-4, 1e-4)
    ]
    return (-np.diff(np.log2(remainders))).tolist()


def taylor_orders(build, scheme, solver="direct", dimension=2):
    mesh = unit_mesh(dimension, refine=int(solver == "multigrid"), simplices=True)
    field, options = (
        control(mesh),
        {"scheme": scheme, "space_degree": 1, "solver": solver, "rtol": 1e-12, "damped_steps": 1},
    )
    return orders(
        Adjoint(build(mesh, field), field, misfit(dimension), 0.6, 0.1, steps={"growth": 1.2}, **options),
        field,
    )


@pytest.mark.parametrize(
    ("build", "scheme"),
    [(consolidation, CG(1)), (consolidation, DG(1))]
    + [slow(waves, CG(2)), slow(waves, DG(0)), slow(seepage, CG(3))],
)
def test_remainders_fall_with_order_two(build, scheme):
    assert taylor_orders(build, scheme) == pytest.approx([2, 2], abs=0.02)


def on_multigrid():
    return taylor_orders(waves, CG(2), "multigrid") + taylor_orders(consolidation, CG(2), "multigrid")


@pytest.mark.slow
def test_also_on_multigrid_and_two_ranks():
    assert on_ranks(2, on_multigrid) == pytest.approx([2] * 4, abs=0.02)


@pytest.mark.slow
def test_and_in_3d():
    assert taylor_orders(consolidation, CG(2), dimension=3) == pytest.approx([2, 2], abs=0.02)


def block_adjoint(objective=None, **options):
    mesh = unit_mesh(simplices=True)
    field = control(mesh)
    problem = loaded_block(mesh, material(youngs_modulus=10 * field))
    return Adjoint(problem, field, objective or misfit(), 2, 0.1, space_degree=1, **options), field


def test_recomputation_gives_the_same_gradient_from_few_states(monkeypatch):
    expected = block_adjoint()[0].value_and_gradient()
    advance, taken = Stepper.advance, []
    monkeypatch.setattr(Stepper, "advance", lambda *words, **more: taken.append(1) or advance(*words, **more))
    value, gradient = block_adjoint(snapshots=3)[0].value_and_gradient()
    assert value == pytest.approx(expected[0]) and gradient.dat.data_ro == pytest.approx(
        expected[1].dat.data_ro
    )
    # Griewank's bound for twenty steps and three states is 45 steps again, beside the twenty.
    assert len(taken) == 65


@pytest.mark.slow
@pytest.mark.parametrize("times", [None, [0, 0.55, 2]])
def test_a_functional_in_ufl_passes_pyadjoints_taylor_test(times):
    def form(state):
        return (
            (state.time * state.pressure**2 + ufl.inner(state.displacement, state.velocity)) * field * fd.dx
        )

    adjoint, field = block_adjoint(Functional(form, times))
    with set_working_tape():
        continue_annotation()
        try:
            total = 3 * adjoint.annotated() + fd.assemble(1e-3 * (field - 1) ** 2 * fd.dx)
            reduced = ReducedFunctional(total, Control(field))
        finally:
            pause_annotation()
        direction = fd.Function(field.function_space()).assign(0.1)
        assert taylor_test(reduced, field.copy(deepcopy=True), direction) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_scipy_recovers_a_field():
    adjoint, field = block_adjoint()
    truth, probes = (
        adjoint.flat(),
        [PointProbe(str(n), point) for n, point in enumerate(np.random.default_rng(0).random((8, 2)))],
    )
    problem = loaded_block(field.function_space().mesh(), material(youngs_modulus=10 * field))
    step = biotcg.Simulation(problem, space_degree=1).step(0.5)
    observations = [
        Observation(f"{probe.name}.u_{axis}", [0.5], [value], 1e-3)
        for probe in probes
        for axis, value in zip("xy", step.probe(probe.at).displacement, strict=True)
    ]
    adjoint = Adjoint(problem, field, Misfit(probes, observations), 0.5, 0.5, space_degree=1)
    found = optimize.minimize(
        adjoint.for_scipy, np.ones(8), jac=True, bounds=[(0.5, 2)] * 8, options={"maxiter": 40}
    )
    assert found.x == pytest.approx(truth, rel=1e-2)


def test_what_it_cannot_do_is_refused():
    adjoint, field = block_adjoint()
    mesh = field.function_space().mesh()
    held = Problem(mesh, material(), [biotcg.Pressure("top", field)])
    stresses = Misfit([PointProbe("a", (0.3, 0.6), stress=True)], [Observation("a.stress_xx", [1], [0])])
    for words, attempt in {
        "not in prescribed": lambda: Adjoint(
            held, field, misfit(), 2, 1, space_degree=1
        ).value_and_gradient(),
        "no reference solver": lambda: block_adjoint(solver="reference-lu"),
        "fields at points, forces and outflows": lambda: block_adjoint(stresses)[0].value(),
        "stands nowhere": lambda: Adjoint(
            loaded_block(mesh), field, misfit(), 0.6, 0.3, space_degree=1
        ).value_and_gradient(),
        "must be positive": lambda: adjoint.for_scipy(-np.ones(8)),
    }.items():
        with pytest.raises(InputError, match=words):
            attempt()
