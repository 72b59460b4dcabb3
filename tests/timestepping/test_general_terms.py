"""Nonlinear, unsymmetric, changing and inner-facet terms, against exact solutions and stock Irksome."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import last_step, material, on_ranks, slow, unit_mesh
from scipy.integrate import solve_ivp
from ufl import as_vector, cos, dot, exp, grad, inner, jump, ln, sin

import biotcg
from biotcg import CG, DG, NonlinearTerm, NormalLoad, Pressure, Problem, Roller, Simulation, Term, _internals

MESH, WALLS = unit_mesh(), Roller(["left", "right", "bottom"])
POINT, FLOW = (0.5, 0.5), as_vector([1.0, 0.5])
CUBIC = NonlinearTerm("pressure", lambda state, q: (1 + sin(3 * state.time)) * state.pressure**3 * q)
STORED = NonlinearTerm("pressure", lambda state, q: 0.1 * exp(state.pressure) * q, derivative=1)


def uniform(*terms):
    """The pressure is the same everywhere, so that all error comes from the time scheme."""
    return Problem(
        MESH, material(biot_coefficient=0), [Roller("all")], terms=terms, source=lambda x, t: cos(2 * t)
    )


@pytest.mark.parametrize(
    ("scheme", "orders", "steps"),
    [(CG(1), (2, 2), 32), (CG(2), (3, 4), 32), (CG(3), (4, 6), 24), (DG(1), (2, 3), 64)],
)
def test_the_schemes_keep_their_orders_within_the_steps_and_at_their_ends(scheme, orders, steps):
    def rate(t, p):
        return (np.cos(2 * t) - (1 + np.sin(3 * t)) * p**3) / (0.2 + 0.1 * np.exp(p))

    exact, errors = (
        solve_ivp(rate, (0, 1), [0.0], "DOP853", dense_output=True, rtol=1e-13, atol=1e-15).sol,
        [],
    )
    for count in steps, 2 * steps:
        simulation = Simulation(uniform(CUBIC, STORED), scheme, 1, rtol=1e-13, damped_steps=0)
        states = [(step.at(step.start + 0.15 * step.size), step) for step in simulation.steps(1, 1 / count)]
        misses = [[each.probe(POINT).pressure - exact(each.time)[0] for each in pair] for pair in states]
        errors.append(np.abs(misses).max(axis=0))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(orders, abs=0.2)


def flow(t, p, q):
    return 0.5 * (1 + sin(3 * t)) * p**2 * inner(grad(p), grad(q)) + dot(FLOW, grad(p)) * q


def spring(u, v, w):
    return 40 * inner(u, u) * inner(u, w) + 0.5 * inner(v, v) * inner(v, w)


def stiffening(mesh, conditions=(), solid=None):
    terms = [
        NonlinearTerm("pressure", lambda state, q: flow(state.time, state.pressure, q)),
        NonlinearTerm("displacement", lambda state, w: spring(state.displacement, state.velocity, w)),
    ]
    conditions = [biotcg.Displacement("bottom", (0, 0)), Pressure("top", 0), *conditions]
    loads = dict(force_density=lambda x, t: (8 * sin(3 * t), 0), source=lambda x, t: 5 * t)
    return Problem(mesh, solid or material(), conditions, terms=terms, **loads)


def by_irksome(scheme):
    irksome = _internals.import_irksome()
    import stock

    solution, t = stock.three_fields(MESH, 1), fd.Constant(0.0)
    space, (u, v, p) = solution.function_space(), fd.split(solution)
    _, w, q = tests = fd.TestFunctions(space)
    linear = stock.weak_form((u, v, p), tests, 1.3, 75 / 13, 50 / 13, 0.8, 0.2, 0.7)
    form = (linear + flow(t, p, q) + spring(u, v, w) - 8 * sin(3 * t) * w[0] - 5 * t * q) * fd.dx(degree=5)
    places = zip(space, ("bottom", "bottom", "top"), strict=True)
    held = [
        fd.DirichletBC(space.sub(i), 0, biotcg.boundary_markers(MESH, on)) for i, (_, on) in enumerate(places)
    ]
    method = (
        stock.lobatto_scheme(scheme.degree) if isinstance(scheme, CG) else irksome.RadauIIA(scheme.degree + 1)
    )
    options = stock.LU | {"mat_type": "aij", "snes_rtol": 1e-13, "snes_atol": 1e-14}
    stepper = irksome.TimeStepper(
        form, method, t, fd.Constant(0.1), solution, bcs=held, solver_parameters=options
    )
    for _ in range(5):
        stepper.advance()
        t.assign(float(t) + 0.1)
    return np.concatenate([each.dat.data_ro.ravel() for each in solution.subfunctions])


def by_us(scheme, solver="direct", mesh=MESH):
    simulation = Simulation(stiffening(mesh), scheme, 1, solver=solver, rtol=1e-12, damped_steps=0)
    return last_step(simulation, 0.5, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [CG(1), CG(2), CG(3), DG(1)])
def test_they_agree_with_stock_irksome(scheme):
    ours = np.concatenate([each.dat.data_ro.ravel() for each in by_us(scheme)])
    assert ours == pytest.approx(by_irksome(scheme), abs=1e-9) and np.abs(ours).max() > 0.5


def probed(solver="multigrid"):
    step = by_us(CG(2), solver, unit_mesh(refine=1))
    found = step.probe((0.3, 0.6))
    return [*found.displacement, found.pressure, *step.force("bottom"), step.outflow("top")]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["multigrid", "reference-lu", "reference-vanka", 2])
def test_every_solver_takes_them_and_so_do_two_ranks(solver):
    assert (on_ranks(2, probed) if solver == 2 else probed(solver)) == pytest.approx(
        probed("direct"), rel=1e-9
    )


@pytest.mark.parametrize("scheme", [CG(2), DG(1)])
@pytest.mark.parametrize("density", [1.3, 0])
def test_the_energy_and_the_balances_close(scheme, density):
    problem = stiffening(MESH, [Pressure("left", lambda x, t: t * (1 - x[1]))], material(density=density))
    simulation = Simulation(problem, scheme, 1, rtol=1e-11)
    energy = last_step(simulation, 1, 0.1).energy
    assert energy.total + energy.dissipated == pytest.approx(energy.work, rel=1e-9) and energy.work > 1
    assert abs(simulation.balances["fluid"]["imbalance"]) < 1e-9


@pytest.mark.slow
def test_a_spring_and_a_leak_on_facets_show_in_the_force_and_the_outflow():
    terms = [
        NonlinearTerm(
            "displacement",
            lambda state, w: (state.displacement[1] + state.displacement[1] ** 3) * w[1],
            on="bottom",
        ),
        NonlinearTerm("pressure", lambda state, q: (exp(state.pressure) - 1) * q, on="top"),
    ]
    problem = Problem(
        MESH, material(density=0), [Roller(["left", "right"]), NormalLoad("top", 2)], source=3, terms=terms
    )
    simulation = Simulation(problem, DG(0), 1, rtol=1e-11)
    assert simulation.state.probe((0.5, 0)).displacement[1] == pytest.approx(-1)
    step = last_step(simulation, 3e4, 1e4)
    assert [step.force("bottom")[1], step.outflow("top")] == pytest.approx([2, 3], rel=1e-9)
    assert step.probe((0.5, 1)).pressure == pytest.approx(np.log(4))


def test_a_stored_amount_is_conserved_under_long_steps():
    problem = Problem(MESH, material(biot_coefficient=0), [Roller("all")], terms=[STORED], source=1)
    simulation = Simulation(problem, CG(2), 1, rtol=1e-12)
    pressure = last_step(simulation, 3, 1.5).probe(POINT).pressure
    assert 0.2 * pressure + 0.1 * (np.exp(pressure) - 1) == pytest.approx(3, rel=1e-10)
    assert simulation.balances["fluid"]["stored"] == pytest.approx(3, rel=1e-10)


def well():
    """The permeability is exp(p). Kirchhoff's transform gives exp(p) = 1 + 9 ln(2 / r) / ln(2)."""
    mesh = biotcg.rectangle((1, 0.2), (8, 1), 1, origin=(1, 0))
    term = NonlinearTerm(
        "pressure", lambda state, q: exp(state.pressure) * inner(grad(state.pressure), grad(q))
    )
    conditions = [Roller("all"), Pressure("left", np.log(10)), Pressure("right", 0)]
    solid = material(density=0, mobility=0)
    return Simulation(
        Problem(mesh, solid, conditions, terms=[term], axisymmetric=True, equilibrium=True), CG(2), 3
    )


@pytest.mark.slow
def test_an_equilibrium_meets_a_wells_closed_form_and_stays():
    simulation = well()
    for state in simulation.state, simulation.step(0.1):
        assert state.probe((1.5, 0.1)).pressure == pytest.approx(np.log(1 + 9 * np.log2(2 / 1.5)), rel=1e-6)
        assert state.outflow("right") == pytest.approx(2 * np.pi * 0.2 * 9 / np.log(2), rel=1e-5)
        assert np.abs(state.displacement.dat.data_ro).max() < 1e-10


def test_a_nonlinear_spring_goes_on_from_the_equilibrium():
    bed = NonlinearTerm(
        "displacement",
        lambda state, w: (state.displacement[1] + state.displacement[1] ** 3) * w[1],
        on="bottom",
    )
    conditions = [
        Roller(["left", "right"]),
        NormalLoad("top", 2),
        NormalLoad("top", 8, from_=0),
        Pressure("top", 0),
    ]
    problem = Problem(MESH, material(density=0), conditions, terms=[bed], equilibrium=True)
    assert Simulation(problem, CG(2), 1).step(1).probe((0.5, 0)).displacement[1] == pytest.approx(-2 + 1)


@pytest.mark.parametrize("speed", [3, slow(3000)])
def test_advection_meets_its_steady_profile(speed):
    """At a speed of 3000 no symmetric solver is near, and the true tangent is factorised."""
    mesh = biotcg.rectangle((1, 0.05), (40, 1))
    terms = [Term("pressure", "pressure", lambda p, q: 0.7 * fd.Constant(speed) * p.dx(0) * q)]
    conditions = [Roller("all"), Pressure("left", 0), biotcg.Flux("right", -0.7)]
    problem = Problem(mesh, material(density=0), conditions, terms=terms, source=0.7 * speed)
    assert last_step(Simulation(problem, DG(0), 2), 2e6, 1e6).probe((0.4, 0)).pressure == pytest.approx(0.4)


@pytest.mark.parametrize("start", [{}, {"equilibrium": True, "body_force": (0, -1)}])
def test_biots_coupling_given_as_two_terms_that_do_not_match_is_the_same_coupling(start):
    def run(solid, terms):
        conditions = [WALLS, NormalLoad("top", 1, from_=0 if start else None), Pressure("top", 0.5)]
        simulation = Simulation(Problem(MESH, solid, conditions, terms=terms, **start), CG(2), 1, rtol=1e-11)
        found = [each.probe((0.5, 0.75)) for each in (simulation.state, last_step(simulation, 0.06, 0.01))]
        return [value for each in found for value in (each.pressure, each.displacement[1])]

    # The scalar's equation is doubled, which changes nothing but its symmetry.
    terms = [
        Term("pressure", "displacement", lambda p, w: -0.8 * p * fd.div(w)),
        Term("displacement", "pressure", lambda v, q: 1.6 * fd.div(v) * q, derivative=1),
    ]
    doubled = material(inertia=False, biot_coefficient=0, storage=0.4, mobility=1.4)
    assert run(doubled, terms) == pytest.approx(run(material(inertia=False), []), abs=1e-9)


def test_a_penalty_on_jumps_of_the_gradient_straightens_the_pressure():
    penalty = Term("pressure", "pressure", lambda p, q: 1e7 * inner(jump(grad(p)), jump(grad(q))))
    problem = Problem(
        MESH, material(density=0), [Roller("all"), Pressure("left", 0)], terms=[penalty], source=0.7
    )
    step = last_step(Simulation(problem, DG(0), 1), 2e6, 1e6)
    # The best straight line for -p'' = 1 has the slope 1/2.
    assert [step.probe((x, 0.3)).pressure for x in (0.5, 1)] == pytest.approx([0.25, 0.5], rel=1e-5)


def test_a_term_comes_and_goes_and_resumes(tmp_path):
    leak = Term("pressure", "pressure", lambda p, q: 0.2 * p * q, from_=0.25, until=0.55)
    cubic = NonlinearTerm("pressure", lambda state, q: 0.1 * state.pressure**3 * q, from_=0.55)
    problem = Problem(
        MESH, material(biot_coefficient=0), [Roller("all")], terms=[leak, cubic], initial_pressure=1
    )
    first, second = (Simulation(problem, CG(3), 1) for _ in range(2))
    last_step(first, 0.7, 0.1)
    first.save(tmp_path / "a.h5")
    second.resume(tmp_path / "a.h5")
    assert last_step(second, 1, 0.1).probe(POINT).pressure == pytest.approx(
        (np.exp(0.6) + 0.45) ** -0.5, rel=1e-7
    )


def test_step_control_follows_what_the_loop_assigns():
    rate = fd.Constant(0.0)
    simulation = Simulation(Problem(MESH, material(), [Roller("all")], source=rate), CG(2), 1)
    for step in simulation.steps(1, 0.1, tolerance=1e-6):
        if step.number == 1:
            rate.assign(1)
    assert 0.2 * step.probe(POINT).pressure == pytest.approx(0.9)


@pytest.mark.parametrize("pacing", [{}, {"tolerance": 0.05}])
def test_a_step_that_fails_is_cut_and_reported(pacing):
    problem = Problem(MESH, material(biot_coefficient=0), [Roller("all")], terms=[STORED], source=1)
    simulation = Simulation(problem, DG(0), 1, petsc_options={"snes_max_it": 4})
    with pytest.warns(UserWarning, match="step 1, from t = 0 to .* cut in two") as caught:
        pressure = last_step(simulation, 3, 1.5, **pacing).probe(POINT).pressure
    assert simulation.cuts == len(caught) and simulation.time == 3
    assert 0.2 * pressure + 0.1 * (np.exp(pressure) - 1) == pytest.approx(3, rel=1e-7)


@pytest.mark.slow
def test_a_run_without_a_solution_says_when_where_and_in_what_and_keeps_its_results(tmp_path):
    """The pressure reaches -1 near t = 2 / 3, and then the logarithm has no value."""
    empty = NonlinearTerm("pressure", lambda state, q: 1e-3 * ln(1 + state.pressure) * q)
    problem = Problem(MESH, material(biot_coefficient=0), [Roller("all")], terms=[empty], source=-0.3)
    simulation = Simulation(problem, CG(2), 1)
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(biotcg.SolverError, match=r"from t = 0\.6[67].*in the pressure near \(.*did not help"),
        biotcg.Recorder(simulation, tmp_path, fields_every=0, pictures=False) as recorder,
    ):
        for step in simulation.steps(1, 0.1):
            recorder.record(step)
    other = Simulation(problem, CG(2), 1)
    other.resume(tmp_path / "checkpoint.h5")
    assert other.time == simulation.time == pytest.approx(0.669, abs=2e-3)


def test_snes_options_reach_newtons_method(capfd):
    Simulation(uniform(CUBIC), CG(2), 1, petsc_options={"snes_monitor": None}).step(0.1)
    assert "1 SNES Function norm" in capfd.readouterr().out
