"""The fluid's inertia, dynamic permeability, relaxation and damping."""

import itertools

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import VALUES, difference, last_step, loaded_block, material, on_ranks, unit_mesh
from hypothesis import given
from hypothesis import strategies as st
from transfer import SANDSTONE, biot_column, in_time
from ufl import cos, exp, sin

import biotcg
from biotcg import CG, DG, InputError, Material, Problem, Simulation
from biotcg.physics import poles

INERTIA = dict(fluid_density=0.5, porosity=0.4, tortuosity=1.6)
CREEP = dict(relaxation=[{"fraction": 0.3, "time": 0.5}])


def pulse(t):
    return 1e5 * np.sin(np.pi * np.minimum(t / 50e-6, 1)) ** 4


def sandstone_column(values, height=0.2, base=None):
    load = biotcg.NormalLoad("top", lambda x, t: 1e5 * sin(np.pi * ufl.min_value(t / 50e-6, 1)) ** 4)
    conditions = [
        biotcg.Roller(["left", "right"]),
        base or biotcg.Roller("bottom"),
        load,
        biotcg.Pressure("top", 0),
    ]
    mesh = biotcg.rectangle((1e-3, height), (1, round(height / 1e-3)))
    return Simulation(Problem(mesh, Material(**values), conditions), CG(3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "trough", "when", "bound"),
    [({}, -32.5e3, 176e-6, 1e-3), ({"viscous_length": 3.65e-5}, -21.5e3, 183e-6, 3e-3)],
)
def test_a_sandstone_column_shows_both_waves(more, trough, when, bound):
    found, energies = [], []
    for step in sandstone_column(SANDSTONE | more).steps(250e-6, 1e-6):
        probe = step.probe((0, 0.1))
        found.append([step.time, probe.displacement[1], probe.pressure])
        energies.append(step.energy)
    times, *found = np.transpose(found)
    for index, values in enumerate(found):
        exact = in_time(
            lambda z, i=index: biot_column(z, 0.2, 0.1, SANDSTONE | more)[i], pulse, 250e-6, times
        )
        assert np.abs(values - exact).max() < bound * np.abs(exact).max()
    lowest = found[1][times < 200e-6].argmin()
    assert (found[1][lowest], times[lowest]) == pytest.approx((trough, when), rel=6e-3)
    assert max(abs(each.total + each.dissipated - each.work) for each in energies) < 1e-10 * energies[-1].work
    assert (np.diff([each.dissipated for each in energies]) > -1e-12 * energies[-1].work).all()

    exact = [
        in_time(lambda z, y=y: biot_column(z, 0.2, y, SANDSTONE | more)[2], pulse, 250e-6, 250e-6)
        for y in (0.05, 0.1)
    ]
    field = fd.Function(step.displacement.function_space()).interpolate(step.flux)
    ours = fd.PointEvaluator(field.function_space().mesh(), [(0, 0.05), (0, 0.1)]).evaluate(field)[:, 1]
    assert ours == pytest.approx(exact, abs=2e-2 * np.abs(exact).max())


@pytest.mark.parametrize(("permeability", "most"), [(2e-9, 1e-4), (2e-11, 2e-3), (2e-15, 1e-4)])
def test_an_absorbing_side_takes_both_waves(permeability, most):
    values = SANDSTONE | {"permeability": permeability}
    steps = sandstone_column(values, 0.06, biotcg.Absorbing("bottom")).steps(250e-6, 2e-6)
    times, found, work, balance = np.transpose(
        [
            [
                step.time,
                step.probe((0, 0.02)).velocity[1],
                (e := step.energy).work,
                e.total + e.dissipated - e.work,
            ]
            for step in steps
        ]
    )
    exact = in_time(lambda z: z * biot_column(z, None, -0.04, values)[0], pulse, 250e-6, times)
    assert np.abs(found - exact).max() < most * np.abs(exact).max()
    assert np.abs(balance).max() < 1e-9 * work[-1]


def by_hand(mesh):
    """A problem with relaxation, Rayleigh's damping and the fluid's inertia, and its solution, which the
    spaces hold exactly."""
    x, normal, m = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), VALUES
    shape, level = ufl.as_vector([x[0] * x[1] + x[0], x[0] ** 2 - x[1] ** 2]), 1 + x[0] - 2 * x[1]
    theta, rho_f, alpha = m["mobility"] * 1.6 * 0.5 / 0.4, 0.5, m["biot_coefficient"]

    def filtered(cosine, sine, omega, time, t):
        """y with time y' + y = cosine cos(omega t) + sine sin(omega t), and y(0) = 0."""
        a, b = ((cosine - omega * time * sine), (sine + omega * time * cosine))
        return (a * (cos(omega * t) - exp(-t / time)) + b * sin(omega * t)) / (1 + (omega * time) ** 2)

    def stress(t):
        # The convolution of C(t) with the strain's rate, and b C eps(v).
        size = 0.7 * (1 - cos(2 * t)) + 0.3 * 0.5 * filtered(0, 2, 2, 0.5, t) + 0.01 * 2 * sin(2 * t)
        strain, one = ufl.sym(ufl.grad(shape)), ufl.Identity(2)
        return size * (10 / 1.3 * strain + 3 / 0.52 * ufl.tr(strain) * one) - alpha * sin(3 * t) * level * one

    def flux(t):
        return -m["mobility"] * (
            filtered(0, 1, 3, theta, t) * ufl.grad(level) + rho_f * filtered(4, 0, 2, theta, t) * shape
        )

    def force(_, t):
        darcy = -m["mobility"] * (sin(3 * t) * ufl.grad(level) + rho_f * 4 * cos(2 * t) * shape)
        solid = m["density"] * (4 * cos(2 * t) + 0.2 * 2 * sin(2 * t)) * shape
        return solid + rho_f * (darcy - flux(t)) / theta - ufl.div(stress(t))

    def source(_, t):
        return (
            m["storage"] * 3 * cos(3 * t) * level + alpha * 2 * sin(2 * t) * ufl.div(shape) + ufl.div(flux(t))
        )

    conditions = [
        biotcg.Traction("all", lambda _, t: stress(t) * normal),
        biotcg.Flux("all", lambda _, t: ufl.dot(flux(t), normal)),
    ]
    problem = Problem(
        mesh,
        material(**INERTIA, **CREEP, rayleigh=(0.2, 0.01)),
        conditions,
        force_density=force,
        source=source,
    )

    def error(state):
        found, t, at = state.probe((0.3, 0.9)), state.time, np.array([0.57, -0.72])
        gaps = found.displacement - (1 - np.cos(2 * t)) * at, found.velocity - 2 * np.sin(2 * t) * at
        return np.linalg.norm([*gaps[0], *gaps[1], found.pressure + 0.5 * np.sin(3 * t)])

    return problem, error


@pytest.mark.parametrize(("scheme", "at_nodes"), [(CG(1), 2), (CG(2), 4), (CG(3), 6), (DG(1), 3)])
def test_orders_with_memory(scheme, at_nodes):
    (problem, error), errors = by_hand(unit_mesh(cells=1)), []
    for size in (1 / 40, 1 / 80):
        steps = list(Simulation(problem, scheme, solver="direct", damped_steps=0).steps(0.5, size))
        errors.append([max(error(each.at(each.time - part * size)) for each in steps) for part in (0.37, 0)])
    orders = np.log2(np.divide(*errors))
    assert orders == pytest.approx([scheme.degree + 1, at_nodes], abs=0.1)


def layered(dimension=2, **options):
    """Each region has its own memories, under gravity, with an absorbing side."""
    mesh = unit_mesh(
        dimension, 2, 3 - dimension, regions={"low": lambda x: x[-1] < 0.5, "high": lambda x: x[-1] > 0.5}
    )
    low = material(**INERTIA, **CREEP)
    own = [{"weight": 0.7, "time": 1.0}, {"weight": 0.3, "time": 0.2}]
    high = material(fluid_density=0.5, permeability_poles=own, quality=10, quality_band=(0.5, 1), **options)
    conditions = [
        biotcg.Displacement("bottom", [lambda x, t: 0.01 * t**2] * dimension),
        biotcg.Absorbing("right"),
        biotcg.Pressure("left", lambda x, t: 0.5 * (1 - x[dimension - 1]) + 0.1 * sin(3 * t)),
        biotcg.NormalLoad("top", lambda x, t: sin(3 * t) * (1 + x[0]), from_=0.0),
    ]
    gravity = [0] * (dimension - 1) + [-1]
    return Problem(mesh, {"low": low, "high": high}, conditions, gravity=gravity, equilibrium=True)


def gaps_between(solvers, dimension=2):
    """Of the fields and of the energy balance, through damped steps and those of cG."""
    problem, r = layered(dimension), 4 - dimension
    runs = [Simulation(problem, CG(1), r, solver=solver, rtol=1e-10, damped_steps=1) for solver in solvers]
    first, steps = runs[0].energy.total, [last_step(run, 0.4, 0.1) for run in runs]
    balances = [abs((e := step.energy).total + e.dissipated - e.work - first) / e.total for step in steps]
    return [difference(step, steps[0]) for step in steps[1:]] + balances


def tuned_gaps():
    return gaps_between(["direct", "multigrid"])


@pytest.mark.slow
def test_the_tuned_solvers_agree_and_the_energy_balance_closes():
    assert max(tuned_gaps()) < 1e-8


@pytest.mark.slow
def test_they_do_so_on_two_ranks():
    assert max(on_ranks(2, tuned_gaps)) < 1e-8


@pytest.mark.slow
def test_the_reference_solvers_agree():
    problem = loaded_block(unit_mesh(refine=1, simplices=True), material(**INERTIA, **CREEP))
    direct, *others = (
        last_step(Simulation(problem, CG(2), 1, solver=each, rtol=1e-11), 0.3, 0.1)
        for each in ("direct", "reference-lu", "reference-vanka")
    )
    assert max(difference(each, direct) for each in others) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "dimension"), [("multigrid", 3), ("reference-lu", 2)])
def test_solvers_agree_in_3d_and_by_regions(solver, dimension):
    assert max(gaps_between(["direct", solver], dimension)) < 1e-8


@pytest.mark.slow
def test_the_dissipation_is_that_of_the_flux():
    conditions = [biotcg.Displacement("bottom", (0, 0)), biotcg.Pressure("top", lambda x, t: t**2 * x[0])]
    problem = Problem(unit_mesh(), material(**INERTIA), conditions, gravity=(0, -1))
    lost, dx = 0, fd.dx(degree=7)
    for step in Simulation(problem, CG(1), damped_steps=0).steps(0.3, 0.1):
        middle = step.at(step.time - 0.05)
        lost += 0.1 * fd.assemble(middle.flux**2 / VALUES["mobility"] * dx)
    v, w = step.velocity, step.flux
    kinetic = fd.assemble((1.3 * v**2 + 2 * 0.5 * ufl.inner(v, w) + 1.6 * 0.5 / 0.4 * w**2) / 2 * dx)
    assert (step.energy.dissipated, step.energy.kinetic) == pytest.approx((lost, kinetic), rel=1e-9)


@pytest.mark.slow
def test_ground_with_memory_stays_at_rest():
    conditions = [biotcg.Roller(["left", "right"]), biotcg.Absorbing("bottom"), biotcg.Pressure("top", 0)]
    rock = Material(**SANDSTONE, quality=20, quality_band=(1, 10))
    problem = Problem(biotcg.rectangle((1, 10), (1, 4)), rock, conditions, gravity=(0, -10), equilibrium=True)
    step = last_step(Simulation(problem), 0.1, 0.01)
    found = step.probe((0.5, 0), stress=True)
    assert (found.pressure, found.stress[1, 1], step.force("bottom")[1]) == pytest.approx(
        (1e5, -2.15e5, 2.15e5)
    )
    assert np.abs(found.displacement).max() < 1e-12 and abs(step.outflow("bottom")) < 1e-12


@pytest.mark.slow
def test_a_resumed_run_goes_on_as_it_would_have_also_where_a_region_comes(tmp_path):
    problem = layered(from_=0.2)
    whole, first, second = (Simulation(problem, CG(1), damped_steps=1) for _ in range(3))
    before = last_step(first, 0.5, 0.1)
    first.save(tmp_path / "saved.npz")
    second.resume(tmp_path / "saved.npz")
    assert second.state.force("bottom") == pytest.approx(before.force("bottom"), rel=1e-10)
    ours, theirs = last_step(second, 0.8, 0.1), last_step(whole, 0.8, 0.1)
    assert difference(ours, theirs) < 1e-11 and vars(ours.energy) == pytest.approx(vars(theirs.energy))


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_creep_meets_its_closed_form(solver):
    solid = Material(
        density=0, lame_lambda=2e7, shear_modulus=1e7, relaxation=[{"fraction": 0.6, "time": 1e5}]
    )
    conditions = [biotcg.Roller(["left", "right", "bottom"]), biotcg.NormalLoad("top", 1e5)]
    simulation = Simulation(Problem(biotcg.rectangle((1, 10), (1, 2), 1), solid, conditions), solver=solver)
    for state in itertools.chain([simulation.state], simulation.steps(3e6, 1e4, growth=1.1)):
        exact = -1e5 * 10 / 4e7 * (1 - 0.6 * np.exp(-0.4 * state.time / 1e5)) / 0.4
        found = state.probe((0.5, 10), stress=True)
        assert found.displacement[1] == pytest.approx(exact, rel=1e-5)
        assert (found.stress[1, 1], state.force("bottom")[1]) == pytest.approx((-1e5, 1e5), rel=1e-4)


def test_the_measured_quality_is_constant_over_two_decades():
    solid = Material(density=0, lame_lambda=2e7, shear_modulus=1e7, quality=20, quality_band=(0.1, 10))
    walls, mesh = biotcg.Roller(["left", "right", "bottom"]), biotcg.rectangle((1, 10), (1, 2))
    harmonic = biotcg.Harmonic(Problem(mesh, solid, [walls, biotcg.NormalLoad("top", 1)]))
    moduli = np.array(
        [-10 / harmonic.solve(f).probe((0, 10)).displacement[1] for f in np.geomspace(0.1, 10, 21)]
    )
    assert moduli.real / moduli.imag == pytest.approx(20, rel=0.03) and moduli[10].real == pytest.approx(4e7)

    # In time, the work of a cycle is pi Im(modulus) strain^2.
    squeeze = biotcg.Displacement("top", y=lambda x, t: 1e-3 * sin(2 * np.pi * t))
    simulation = Simulation(Problem(mesh, solid, [walls, squeeze]))
    first, second = (last_step(simulation, end, 0.05).energy.work for end in (9, 10))
    assert np.pi * 4e7 * 1e-8 * 10 / (second - first) == pytest.approx(20, rel=0.03)


@pytest.mark.slow
def test_a_manufactured_solution_knows_rayleighs_damping():
    solid = material(rayleigh=(0.5, 0.1))
    problem = biotcg.manufactured(
        unit_mesh(), solid, lambda x, t: (t**2 * x[0] * x[1], t * x[0] ** 2), lambda x, t: t * x[1]
    )
    assert last_step(Simulation(problem), 1, 0.5).probe((0.3, 0.6)).displacement == pytest.approx(
        [0.18, 0.09]
    )


@given(st.floats(-8, -2), st.floats(-1, 1), st.floats(-3, 4))
def test_the_dynamic_permeability_has_positive_poles_and_its_stated_error(inertial, shape, reach):
    inertial, viscous = 10**inertial, 10 ** (inertial + shape) / 2
    fit = poles.permeability_poles(inertial, viscous, 10**reach / viscous)
    z = 1j * np.geomspace(1e-4, 1, 50) * 10**reach / viscous
    assert (
        (fit.times > 0).all() and (fit.weights > 0).all() and fit(np.zeros(1)) == pytest.approx(1, abs=1e-15)
    )
    assert (
        np.abs(fit(z) * (inertial * z + np.sqrt(1 + viscous * z)) - 1).max()
        <= 1.05 * fit.error + 1e-12
        < 1.1e-3
    )


@given(st.floats(3, 1e4), st.floats(-3, 3), st.floats(0.1, 4))
def test_a_constant_quality_has_positive_poles(quality, low, decades):
    fit, z = (
        poles.quality_poles(quality, 10**low, 10 ** (low + decades)),
        2j * np.pi * np.logspace(low, low + decades),
    )
    moduli = fit.rest + z * fit(z)
    assert (
        (fit.weights > 0).all()
        and fit.rest > 0
        and moduli.real / moduli.imag == pytest.approx(quality, rel=0.03)
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rayleigh": (-1, 0)}, "first entry of rayleigh must not be negative"),
        ({"rayleigh": 0.1}, "two values"),
        ({"relaxation": [{"fraction": 0.6, "time": 1}] * 2}, "would create energy"),
        ({"relaxation": [{"fraction": -0.1, "time": 1}]}, "fraction of relaxation must be positive"),
        ({"relaxation": [(0.1, 1)]}, 'have a "fraction" and a "time"'),
        ({"quality": 10}, "missing quality_band"),
        ({"quality": -10, "quality_band": (1, 2)}, "quality must be positive"),
        ({"quality": 10, "quality_band": (2, 1)}, "the lower one first"),
        ({"quality": 0.5, "quality_band": (1, 1e4)}, "cannot be kept constant"),
        (CREEP | {"quality": 10, "quality_band": (1, 2)}, "not both"),
        ({"tortuosity": 2}, "missing fluid_density and porosity"),
        (INERTIA | {"tortuosity": 0.5}, "at least 1"),
        (INERTIA | {"density": 0.1}, "would create energy"),
        (INERTIA | {"inertia": False}, "with inertia"),
        (INERTIA | {"viscous_length": 1e-5}, "missing permeability and viscosity"),
        (INERTIA | {"mobility": lambda x: 1 + x[0]}, "one number for mobility"),
        ({"fluid_density": 1, "permeability_poles": [{"weight": 0.5, "time": 1}]}, "add up to 1"),
        ({"fluid_density": 1, "permeability_poles": [{"weight": 1, "time": 0.1}]}, "would create energy"),
    ],
)
def test_what_is_impossible_is_refused_by_name(changes, words):
    with pytest.raises(InputError, match=words):
        loaded_block(unit_mesh(), material(**changes))


def test_an_exact_solution_is_refused_with_memory():
    with pytest.raises(InputError, match="exact solution cannot"):
        biotcg.manufactured(unit_mesh(), material(**CREEP), (0, 0), 0)
