"""The adjoint with general terms, stages, chosen steps and forces as data.

Each parameter of the tangent's problems becomes a field here, whose gradient must sum to its derivative.
"""

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import VALUES, material, on_ranks, unit_mesh
from test_adjoint import orders
from test_sensitivities import (
    KINDS,
    LAYERS,
    changing,
    consolidation,
    heat,
    layers,
    mesh_for,
    nonlinear,
    nonlinear_stages,
    own_terms,
    sides,
    stages,
    waves,
)

import biotcg
from biotcg import (
    CG,
    DG,
    Adjoint,
    BoundaryProbe,
    Misfit,
    NonlinearTerm,
    Observation,
    PointProbe,
    Problem,
    Simulation,
)
from biotcg.formulas.parameters import parameter
from biotcg.inverse.observations import Readings
from biotcg.inverse.sensitivities import predictions
from biotcg.physics.problem import model_of
from biotcg.timestepping.control import Schedule
from biotcg.timestepping.moves import StepFailed
from biotcg.timestepping.stepper import Stepper

TIMES = [0, 0.03, 0.1, 0.17, 0.33, 0.48, 0.6]
FIELDS, FORCES = ["a.p", "a.u_y", "a.v_x"], ["base.force_y", "base.outflow", "side.force_x", "side.outflow"]


def late_holds(mesh, m):
    """Ground that stores nothing is covered with fill, and then held and tied where it has moved to."""
    low = material(youngs_modulus=m["youngs_modulus"], storage=0, relaxation=[{"fraction": 0.3, "time": 0.2}])
    high = material(storage=m["storage"], from_=0.1)
    conditions = [
        biotcg.Displacement("bottom", (0, 0)),
        biotcg.Pressure("bottom", 0, from_=0.2),
        biotcg.Displacement("top", (0, 0), from_=0.3),
        biotcg.Tied("left", "right", from_=0.4),
    ]
    initial = dict(initial_pressure=lambda x, t: 1 + x[0], body_force=(m["force"], -1))
    return Problem(mesh, {"low": low, "high": high}, conditions, **initial)


def creeping(mesh, m):
    """Without inertia, under a given stress, with a nonlinear dashpot and terms across facets or one way."""

    def dashpot(state, w):
        return m["drag"] * (1 + state.velocity[1] ** 2) * ufl.dot(state.velocity, w)

    terms = [
        NonlinearTerm("displacement", dashpot),
        NonlinearTerm("displacement", lambda state, w: state.displacement[0] ** 3 * w[0], on="left"),
        biotcg.Term("pressure", "displacement", lambda p, w: -m["b"] * p * ufl.div(w)),
        biotcg.Term("pressure", "pressure", lambda p, q: ufl.avg(m["k"]) * kink(p) * kink(q)),
    ]
    conditions = [biotcg.Displacement("bottom", (0, 0)), biotcg.Pressure("left", 0)]
    solid = material(density=0, storage=m["storage"])
    initial = dict(initial_stress={"yy": -1}, initial_pressure=lambda x, t: ufl.exp(x[0] * x[1]) - 1)
    return Problem(mesh, solid, conditions, terms=terms, body_force=(1, 0), **initial)


def kink(p):
    return ufl.jump(p.dx(0))


def propped(mesh, m):
    """With a nonlinear flow, and a wall that comes later."""
    conditions = [
        biotcg.Displacement("bottom", [0] * mesh.geometric_dimension),
        biotcg.Pressure("left", 0.4),
        biotcg.Roller("left", from_=0.3),
        biotcg.NormalLoad("top", 1),
    ]
    return Problem(mesh, material(youngs_modulus=m["youngs_modulus"]), conditions, terms=own_terms(m)[:1])


def advection(mesh, m):
    """So strong that the true tangent is factorised."""
    terms = [biotcg.Term("pressure", "pressure", lambda p, q: 3000 * m["speed"] * p.dx(0) * q)]
    conditions = [biotcg.Roller("all"), biotcg.Pressure("left", 0), biotcg.Flux("right", -0.7)]
    return Problem(mesh, material(density=0), conditions, terms=terms, source=3000 * m["source"])


def filling(mesh, m):
    """A sealed box that stores ever more."""
    stored = NonlinearTerm(
        "pressure", lambda state, q: m["store"] * ufl.exp(state.pressure) * q, derivative=1
    )
    return Problem(mesh, material(biot_coefficient=0), [biotcg.Roller("all")], terms=[stored], source=1)


STARTS = KINDS | {
    late_holds: VALUES | dict(force=0.5),
    filling: dict(store=0.1),
    creeping: KINDS[nonlinear_stages],
    propped: KINDS[nonlinear],
    advection: dict(speed=1, source=1),
}
CONTROLS = {
    nonlinear: ["youngs_modulus", "storage", "force", "b", "store", "spring", "leak", "speed"],
    nonlinear_stages: ["youngs_modulus", "density", "storage", "force", "b", "spring", "drag", "store"],
    stages: ["youngs_modulus", "mobility", "fill", "stiffness"],
    changing: ["k", "b", "youngs_modulus", "storage"],
    layers: ["storage", "other", "density"],
    sides: ["youngs_modulus", "density", "mobility", "force", "stress"],
    consolidation: ["youngs_modulus", "biot_coefficient", "storage", "mobility", "exchange"],
    waves: ["youngs_modulus"],
    heat: ["expansion", "specific_heat", "traction", "heating"],
    late_holds: ["youngs_modulus", "storage", "force"],
    filling: ["store"],
    creeping: ["drag", "b", "k", "storage"],
    propped: ["youngs_modulus", "b"],
    advection: ["speed", "source"],
}


def agreement(build, columns=FIELDS + FORCES, scheme=CG(2), solver="direct", mesh=None, steps=None, **more):  # noqa: B008
    """The largest relative gap between the adjoint and the tangent, and the adjoint's Taylor orders."""
    mesh = mesh or mesh_for(build, solver)
    starts, names, snapshots = STARTS[build], CONTROLS[build], more.pop("snapshots", None)
    point = (0.3, 0.03, 0.4)[: mesh.geometric_dimension]
    probes = [PointProbe("a", point), BoundaryProbe("base", "bottom"), BoundaryProbe("side", "left")]
    observations = [Observation(each, TIMES, np.linspace(0, 0.1, 7), 0.1) for each in columns]
    options = dict(scheme=scheme, space_degree=1, solver=solver, rtol=1e-12, damped_steps=1) | more

    problem = build(mesh, starts | {name: parameter(name, starts[name]) for name in names})
    readings = Readings(observations, probes, model_of(problem).body, 0, 0.6)
    schedule = Schedule(0.6, 0.1, **(steps or {}))
    found = predictions(lambda: Simulation(problem, **options), schedule, readings, names)
    expected = readings.weights**2 * (found[:, 0] - readings.values) @ found[:, 1:]

    fields = {name: fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(starts[name]) for name in names}
    misfit, controls = Misfit(probes, observations), list(fields.values())
    adjoint = Adjoint(
        build(mesh, starts | fields), controls, misfit, 0.6, 0.1, steps=steps, snapshots=snapshots, **options
    )
    sums = [mesh.comm.allreduce(each.dat.data_ro.sum()) for each in adjoint.value_and_gradient()[1]]
    return [float(np.abs(sums / expected - 1).max()), *orders(adjoint, controls)]


def check(found):
    assert found[0] < 1e-7 and found[1:] == pytest.approx([2, 2], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("build", [each for each in CONTROLS if each not in (filling, propped, advection)])
def test_it_agrees_with_the_tangent_and_its_remainders_fall_with_order_two(build):
    check(agreement(build))


@pytest.mark.slow
@pytest.mark.parametrize("snapshots", [None, 3])
def test_with_stages_and_steps_that_a_tolerance_chooses(snapshots):
    check(agreement(stages, FIELDS, steps={"tolerance": 0.02}, snapshots=snapshots))


@pytest.mark.slow
@pytest.mark.parametrize("snapshots", [None, 2])
def test_with_steps_that_are_cut(monkeypatch, snapshots):
    def advance(stepper, position, size, end, *rest, plain=Stepper.advance):
        if size > 0.03 and position.time < 0.22 < end:
            raise StepFailed("too long")
        return plain(stepper, position, size, end, *rest)

    monkeypatch.setattr(Stepper, "advance", advance)
    with pytest.warns(UserWarning, match="cut in two"):
        check(agreement(filling, ["a.p"], snapshots=snapshots))


@pytest.mark.slow
def test_a_fit_finds_a_number_in_a_nonlinear_term():
    mesh, pressures = unit_mesh(regions=LAYERS), np.array([0.4, 0.8, 1.2])
    readings = [Observation("a.p", 0.2 * pressures + 0.1 * (np.exp(pressures) - 1), pressures)]
    parameters, probes = [biotcg.Parameter("store", 0.2, (0.01, 1))], [PointProbe("a", (0.3, 0.3))]
    options = dict(steps={"times": readings[0].times}, space_degree=1, damped_steps=0, rtol=1e-11)
    found = biotcg.fit(lambda m: filling(mesh, m), parameters, probes, readings, 0.5, 0.25, **options)
    assert found.values["store"] == pytest.approx(0.1, rel=1e-7)


@pytest.mark.slow
def test_a_force_at_the_start_is_refused_if_a_stored_amount_changes_there():
    mesh = unit_mesh(regions=LAYERS)
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.1)
    stored = NonlinearTerm("pressure", lambda state, q: field * ufl.exp(state.pressure) * q, derivative=1)
    problem = Problem(mesh, material(), [biotcg.Roller("bottom")], terms=[stored], initial_velocity=(1, 0))
    misfit = Misfit([BoundaryProbe("base", "bottom")], [Observation("base.force_y", [0], [1])])
    with pytest.raises(biotcg.InputError, match="at the very start has no derivative"):
        Adjoint(problem, field, misfit, 0.1, 0.1, space_degree=1).value_and_gradient()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [CG(1), DG(1)])
@pytest.mark.parametrize("build", [late_holds, nonlinear])
def test_with_other_schemes(build, scheme):
    check(agreement(build, scheme=scheme))


@pytest.mark.slow
def test_with_advection_that_no_symmetric_solver_is_near():
    check(agreement(advection, ["a.p", "side.outflow"], DG(1), mesh=biotcg.rectangle((1, 0.05), (40, 1))))


@pytest.mark.slow
def test_in_3d():
    check(agreement(propped, mesh=unit_mesh(3, simplices=True)))


def on_multigrid():
    return [agreement(build, solver="multigrid") for build in (propped, sides)]


@pytest.mark.slow
def test_on_multigrid_and_two_ranks():
    for found in on_ranks(2, on_multigrid):
        check(found)
