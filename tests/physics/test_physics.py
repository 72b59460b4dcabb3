"""Conditions, materials and limits, against exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    ROCK,
    difference,
    errors_of,
    last_step,
    loaded_block,
    material,
    on_ranks,
    slow,
    slow_but,
    unit_mesh,
)
from ufl import conditional, cos, exp, sin

import biotcg
from biotcg import CG, DG, Displacement, NormalLoad, Pressure, Problem, Roller, Simulation
from biotcg.diagnostics.state import solution_of

SOLVERS = ["direct", "multigrid", "reference-lu", "reference-vanka"]
STEEL = dict(
    density=7850,
    youngs_modulus=2e11,
    poisson_ratio=0.3,
    expansion=1.2e-5,
    conductivity=45,
    specific_heat=470,
    reference_temperature=293,
)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_dynamic_column(solver):
    soil = biotcg.Material(
        density=2000, lame_lambda=8e6, shear_modulus=6e6, biot_coefficient=0.9, storage=1e-8, mobility=1e-6
    )
    conditions = [
        Displacement(["left", "right"], x=0),
        Displacement("bottom", (0, 0)),
        biotcg.Traction("top", lambda x, t: (0, -2e4 * (1 - cos(50 * t)))),
        Pressure("top", 0),
    ]
    problem = Problem(biotcg.rectangle((1, 10), (1, 12), 2), soil, conditions)
    middle = last_step(Simulation(problem, solver=solver), 0.2, 0.002).probe((0.5, 5))
    exact = (1.41966058e-3, -11417.71942)
    assert (middle.displacement[1], middle.pressure) == pytest.approx(exact, rel=1e-4)
    assert biotcg.column_solution(soil, 10, 2e4, 50, 5, 0.2) == pytest.approx(exact, rel=1e-7)


CLAY = dict(density=0, lame_lambda=2, shear_modulus=3, biot_coefficient=0.6, storage=0.0625, mobility=1.5)
# Each: the material, the load, and the time that consolidation takes.
LAYERS = {"unit": (CLAY, 1, 10), "rock": (ROCK | {"density": 0}, 1e7, 1e7), "heavy rock": (ROCK, 1e7, 1e7)}


def terzaghi(values, load, refine=2):
    conditions = [Roller(["left", "right", "bottom"]), NormalLoad("top", load), Pressure("top", 0)]
    return Problem(biotcg.rectangle((1, 10), (1, 10), refine), biotcg.Material(**values), conditions)


def test_the_series_meet_the_published_values_of_moose():
    clay = biotcg.Material(**CLAY)
    assert biotcg.terzaghi_solution(clay, 10, 1, 0, 0)[1] == pytest.approx(0.69767442, abs=1e-8)
    assert biotcg.terzaghi_solution(clay, 10, 1, 0, 1.02168)[1] == pytest.approx(0.61242, abs=1e-5)
    rock = biotcg.Material(**CLAY | {"lame_lambda": 0.5, "shear_modulus": 0.75, "storage": 0.2125})
    plate = biotcg.mandel_solution(rock, (1, 0.1), 1, 0, [0.002, 0.03, 0.11, 0.302])[0]
    assert plate == pytest.approx([-0.042730269, -0.045509181, -0.0491467, -0.052379865], rel=1e-4)


@pytest.mark.parametrize("scheme", [CG(1), CG(2), CG(3), DG(1), DG(2)])
@pytest.mark.parametrize("layer", LAYERS)
def test_terzaghi_at_every_step_and_without_ringing(layer, scheme):
    values, load, duration = LAYERS[layer]
    solid = biotcg.Material(**values)
    undrained = biotcg.terzaghi_solution(solid, 10, load, 5, 0)[1]
    simulation = Simulation(terzaghi(values, load), scheme)
    if not values["density"]:
        assert simulation.state.probe((0.5, 9.9)).pressure == pytest.approx(undrained, rel=1e-9)
    near_the_top = []
    for step in simulation.steps(duration / 2, duration / 100):
        exact = biotcg.terzaghi_solution(solid, 10, load, 5, step.time)[1]
        assert abs(step.probe((0.5, 5)).pressure - exact) < 0.005 * undrained
        probe = step.probe((0.5, 9.75))
        near_the_top.append((probe.pressure, -probe.velocity[1]))
    decays = np.diff(near_the_top[1:], axis=0) < 0
    assert decays[:, 0].all()
    assert decays[4:, 1].all() or values["density"]


@pytest.mark.parametrize(
    "load",
    [lambda x, t: conditional(t > 0.52, 1, 0), biotcg.TimeSeries([0, 0.5, 0.5001], [0, 0, 1])],
    ids=["switch", "series"],
)
def test_a_later_sudden_load_does_not_ring_either(load):
    pressures = [step.probe((0.5, 9.9)).pressure for step in Simulation(terzaghi(CLAY, load)).steps(3, 0.1)]
    assert max(map(abs, pressures[:5])) == 0
    assert (np.diff(pressures[6:]) < 0).all() and pressures[-1] > 0


def energy_norm_error(simulation, schedule, reference):
    """The largest error within the steps and at their ends, in the energy norm, against far finer steps."""
    norms = []
    for step in simulation.steps(**schedule):
        for t in step.start + step.size * np.array([0.25, 0.5, 1]):
            fine = next(fine for fine in reference if fine.time >= t - 1e-12)
            ours, exact = (solution_of(each.at(t)).values for each in (step, fine))
            norms.append(simulation._run.meter.norms(np.column_stack([ours - exact, exact])))
    gap, size = np.max(norms, axis=0)
    return gap / size


@pytest.mark.parametrize("scheme", [slow(CG(1)), CG(2), slow(DG(1))])
@pytest.mark.parametrize("kind", ["consolidation", "waves"])
def test_step_control_meets_its_tolerance(kind, scheme):
    problem = terzaghi(CLAY, 1, 0) if kind == "consolidation" else loaded_block(unit_mesh())
    grading = {"growth": 1.2, "max_size": 0.02, "size": 1e-6} if kind == "consolidation" else {"size": 0.01}
    reference = list(Simulation(problem, DG(4), 1).steps(4, **grading))
    for tolerance in (1e-2, 1e-4):
        simulation = Simulation(problem, scheme, 1)
        error = energy_norm_error(simulation, dict(end=4, size=0.1, tolerance=tolerance), reference)
        assert tolerance / 10 < error < 10 * tolerance
        assert simulation._run.phases.current.systems_built < 40


def test_step_control_needs_a_fifth_of_the_uniform_steps_and_lands_on_requested_times():
    problem, clay = terzaghi(CLAY, 1), biotcg.Material(**CLAY)
    heights, times = np.linspace(0, 10, 21), [0.02, 0.1, 1.0, 10.0]

    def run(**schedule):
        errors, count = [], 0
        for step in Simulation(problem).steps(10, times=times, **schedule):
            count += 1
            if step.time in times:
                exact = biotcg.terzaghi_solution(clay, 10, 1, heights, step.time)[1]
                errors.append(np.abs([step.probe((0.5, z)).pressure for z in heights] - exact).max())
        assert len(errors) == len(times)
        return max(errors), count

    controlled, count = run(size=0.01, tolerance=1e-3)
    assert controlled < run(size=10 / (5 * count))[0]


def layered_block(refine, metre=1.0, pascal=1.0):
    """Soft and permeable over stiff and tight, in units in which a metre and a pascal have these sizes."""
    layers = {"low": lambda x: x[1] < 5 * metre, "high": lambda x: x[1] > 5 * metre}
    mesh = biotcg.rectangle((10 * metre, 10 * metre), (4, 4), refine, regions=layers)

    def rock(young, mobility):
        return material(
            density=2500 * pascal / metre**2,
            youngs_modulus=young * pascal,
            storage=1e-10 / pascal,
            mobility=mobility * metre**2 / pascal,
        )

    load = NormalLoad("top", lambda x, t: 1e5 * pascal * (1 - cos(t)) * x[0] / metre)
    return Problem(
        mesh,
        {"low": rock(3e10, 1e-15), "high": rock(3e6, 1e-9)},
        [Roller(["left", "right", "bottom"]), load, Pressure("top", 0)],
    )


@pytest.mark.parametrize("solver", slow_but(SOLVERS[:2], SOLVERS))
def test_millimetres_and_megapascals_give_the_same_answer_and_iterations(solver):
    si, other = (
        list(Simulation(layered_block(1, *units), CG(2), 1, solver=solver).steps(1, 0.25))
        for units in [(1, 1), (1e3, 1e-6)]
    )
    assert [step.iterations for step in other] == pytest.approx([step.iterations for step in si], abs=1)
    ours, theirs = si[-1].probe((3, 7)), other[-1].probe((3e3, 7e3))
    assert (theirs.pressure * 1e6, *theirs.displacement / 1e3) == pytest.approx(
        (ours.pressure, *ours.displacement), rel=1e-7
    )


def test_iterations_stay_bounded_across_strong_contrasts():
    counts = [
        Simulation(layered_block(refine), solver="multigrid").step(1).iterations for refine in (1, 2, 3, 4)
    ]
    assert max(counts) <= 12 and counts[-1] <= counts[1] + 2


@pytest.mark.parametrize("size", [(2, 3), slow((2, 3, 0.5))])
def test_a_sealed_rigid_box_stores_what_the_source_gives(size):
    mesh = (biotcg.rectangle if len(size) == 2 else biotcg.box)(size, [2] * len(size))
    step = last_step(Simulation(Problem(mesh, material(), [Roller("all")], source=3), CG(1), 1), 0.7, 0.1)
    assert step.pressure.dat.data_ro == pytest.approx(3 * 0.7 / 0.2, rel=1e-11)


@pytest.mark.parametrize("simplices", [slow(False), True])
@pytest.mark.parametrize("storage", [0.2, 0])
def test_undrained_compression_gives_skemptons_pressure(storage, simplices):
    conditions = [Roller(["left", "front", "bottom"]), NormalLoad(["right", "back", "top"], 5)]
    simulation = Simulation(
        Problem(unit_mesh(3, simplices=simplices), material(density=0, storage=storage), conditions), CG(1), 1
    )
    bulk = 10 / (3 * (1 - 2 * 0.3))
    for state in (simulation.state, simulation.step(0.1)):
        assert state.pressure.dat.data_ro == pytest.approx(5 * 0.8 / (0.8**2 + storage * bulk), rel=1e-10)
    assert state.force("top") == pytest.approx([0, 0, -5], abs=1e-10)


def test_an_unloaded_body_at_its_reference_temperature_stays_still():
    conditions = [biotcg.Temperature("left", 293), biotcg.Exchange("right", 20, 293)]
    problem = Problem(unit_mesh(), biotcg.ThermoelasticMaterial(**STEEL), conditions, initial_temperature=293)
    step = last_step(Simulation(problem, CG(1), 1), 1, 0.5)
    assert not step.displacement.dat.data_ro.any()
    assert (step.temperature.dat.data_ro == 293).all()


def test_steady_heat_flow_through_a_flux_and_an_exchange():
    steel = biotcg.ThermoelasticMaterial(**STEEL, inertia=False)
    conditions = [Roller(["left", "bottom"]), biotcg.Flux("left", -900), biotcg.Exchange("right", 30, 300)]
    step = last_step(Simulation(Problem(unit_mesh(), steel, conditions), DG(0), 1), 1e13, 2e12)
    assert step.probe((0.2, 0.5)).temperature == pytest.approx(300 + 900 / 30 + 900 * 0.8 / 45, rel=1e-9)
    assert step.outflow("right") == pytest.approx(900, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("anisotropic", [False, True])
def test_heating_expands_a_free_body_without_stress(anisotropic):
    values = STEEL | {"inertia": False}
    if anisotropic:
        values |= {
            "youngs_modulus": None,
            "poisson_ratio": None,
            "stiffness": 1e10 * (np.diag([9, 7, 5, 2, 3, 4]) + 0.5),
        }
    conditions = [Roller(["left", "front", "bottom"]), biotcg.Temperature("all", 343)]
    problem = Problem(unit_mesh(3, 1), biotcg.ThermoelasticMaterial(**values), conditions)
    step = last_step(Simulation(problem, DG(0), 1), 3e12, 1e12)
    assert step.probe((1, 1, 1)).displacement == pytest.approx(50 * 1.2e-5, rel=1e-9)


@pytest.mark.parametrize(
    ("direction", "alpha", "modulus"), [(0, 0, 3), (1, 0, 1), (0, 1, 4)], ids=["P", "S", "undrained P"]
)
def test_an_absorbing_end_reflects_under_a_hundredth_of_a_pulse(direction, alpha, modulus):
    solid = biotcg.Material(
        density=2, lame_lambda=1, shear_modulus=1, biot_coefficient=alpha, storage=1, mobility=0
    )
    sides = Displacement(["bottom", "top"], **{"yx"[direction]: 0})
    push = biotcg.Traction(
        "left", lambda x, t: [biotcg.ricker(t, 1) * (axis == direction) for axis in (0, 1)]
    )
    problem = Problem(biotcg.rectangle((3, 0.1), (30, 1)), solid, [sides, push, biotcg.Absorbing("right")])
    energy = last_step(Simulation(problem), 3 + 3 / np.sqrt(modulus / 2), 0.04).energy
    assert energy.total < 1e-5 * energy.work


def mixed_problem(dimension=2):
    """Nearly every feature at once."""
    regions = {"low": lambda x: x[-1] < 0.5, "high": lambda x: x[-1] > 0.5}
    mesh, size = unit_mesh(dimension, refine=int(dimension == 2), regions=regions), 3 * dimension - 3
    layered = material(
        youngs_modulus=None,
        poisson_ratio=None,
        stiffness=np.diag(np.arange(4.0, 4 + size)) + 1,
        mobility=np.eye(dimension) + 0.2,
    )
    conditions = [
        Displacement("bottom", lambda x, t: [0.01 * sin(t) ** 2 * x[0]] * dimension),
        Roller("left"),
        biotcg.Absorbing("right"),
        NormalLoad("top", biotcg.TimeSeries([0, 1], [0, 3])),
        biotcg.Exchange("top", lambda x: 1 + x[0], lambda x, t: t),
        Pressure("left", lambda x, t: t * x[1]),
        biotcg.Flux("right", lambda x, t: sin(t * x[1])),
        biotcg.PointForce([0.3] * dimension, lambda x, t: [t] * dimension),
        biotcg.PointSource([0.5] * dimension, lambda x, t: t),
    ]
    return Problem(
        mesh,
        {"low": layered, "high": material(density=2)},
        conditions,
        body_force=lambda x, t: [-t] * dimension,
    )


def mixed_results(dimension=2, solvers=SOLVERS):
    problem, rows = mixed_problem(dimension), []
    for solver in solvers:
        step = last_step(Simulation(problem, CG(1), 1, solver=solver, rtol=1e-11), 0.2, 0.1)
        probe, energy = step.probe([0.6] * dimension), step.energy
        rows.append(
            [
                probe.pressure,
                *probe.displacement,
                *probe.velocity,
                energy.total + energy.dissipated,
                energy.work,
            ]
        )
    return rows


@pytest.mark.slow
def test_all_features_work_with_every_solver_on_one_and_two_ranks():
    rows = mixed_results() + on_ranks(2, mixed_results)
    assert np.array(rows) == pytest.approx(np.tile(rows[0], (len(rows), 1)), rel=1e-8)
    assert rows[0][-2] == pytest.approx(rows[0][-1], rel=1e-11)


def mixed_results_3d():
    return mixed_results(3, SOLVERS[:3])


@pytest.mark.slow
def test_all_features_work_in_3d():
    rows = mixed_results_3d() + on_ranks(2, mixed_results_3d)
    assert np.array(rows) == pytest.approx(np.tile(rows[0], (len(rows), 1)), rel=1e-8)


def injected_volume():
    problem = Problem(
        unit_mesh(cells=4), material(), [Displacement("all", (0, 0)), biotcg.PointSource((0.5, 0.5), 3)]
    )
    return fd.assemble(0.2 * Simulation(problem, CG(1), 1).step(0.5).pressure * fd.dx)


@pytest.mark.slow
def test_a_well_on_a_shared_vertex_counts_once():
    assert (injected_volume(), on_ranks(2, injected_volume)) == pytest.approx((1.5, 1.5), rel=1e-11)


@pytest.mark.slow
def test_anisotropy_and_fields_against_a_solution_with_loads_by_hand():
    """u = t (x^2, x y) and p = t (x + 2 y), with C in Voigt's form and a mobility that grows along x."""
    stiffness = [[6, 2, 1], [2, 5, 0.5], [1, 0.5, 3]]
    mesh = unit_mesh()
    growth = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + fd.SpatialCoordinate(mesh)[0])
    solid = material(
        youngs_modulus=None,
        poisson_ratio=None,
        stiffness=stiffness,
        mobility=growth * fd.as_matrix([[2, 1], [1, 3]]),
    )
    conditions = [
        Displacement("all", lambda x, t: (t * x[0] ** 2, t * x[0] * x[1])),
        Pressure("all", lambda x, t: t * (x[0] + 2 * x[1])),
    ]
    # The strain is t (2 x, x, y), so div(C eps) = t (2 * 6 + 2 + 3, 2 * 1 + 0.5 + 0.5).
    problem = Problem(
        mesh,
        solid,
        conditions,
        force_density=lambda x, t: (t * (0.8 - 17), t * (1.6 - 3)),
        source=lambda x, t: 0.2 * (x[0] + 2 * x[1]) + 0.8 * 3 * x[0] - 4 * t,
        initial_velocity=lambda x: (x[0] ** 2, x[0] * x[1]),
    )
    probe = Simulation(problem, CG(1), 1).step(2).probe((0.3, 0.6))
    assert (*probe.displacement, probe.pressure) == pytest.approx((0.18, 0.36, 3), rel=1e-10)


@pytest.mark.slow
def test_two_layers_in_series_share_the_stress_and_the_flux():
    mesh = unit_mesh(regions={"low": lambda x: x[1] < 0.5, "high": lambda x: x[1] > 0.5})
    values = dict(density=2, inertia=False, poisson_ratio=0, biot_coefficient=0)
    layers = {
        "low": material(**values, youngs_modulus=4, mobility=1),
        "high": material(**values, youngs_modulus=1, mobility=3),
    }
    conditions = [Roller(["left", "bottom"]), NormalLoad("top", 2), Pressure("top", 0), Pressure("bottom", 8)]
    step = last_step(Simulation(Problem(mesh, layers, conditions, body_force=(0, -1)), DG(0), 1), 3e9, 1e9)
    assert step.probe((0.5, 1)).displacement[1] == pytest.approx(-(3.5 / 4 + 2.5) / 2, rel=1e-10)
    assert (step.outflow("top"), step.force("bottom")[1]) == pytest.approx((12, 4), rel=1e-10)


def test_a_constant_or_function_that_the_loop_changes_is_seen():
    mesh = unit_mesh()
    rate, field = fd.Constant(1.0), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    simulation = Simulation(Problem(mesh, material(), [Roller("all")], source=rate + field), CG(1), 1)
    simulation.step(1)
    rate.assign(2)
    simulation.step(1)
    field.assign(4)
    assert simulation.step(1).probe((0.1, 0.1)).pressure == pytest.approx((1 + 2 + 6) / 0.2)


def test_boundary_data_from_a_function_and_a_time_series():
    mesh = unit_mesh()
    shape = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh)[0])
    ramp = biotcg.TimeSeries([0, 0.25, 1], [0, 1, 1])

    def final(profile):
        conditions = [
            Displacement("bottom", (0, 0)),
            Displacement("top", y=lambda x, t: ramp(t) * profile(x)),
        ]
        return last_step(Simulation(Problem(mesh, material(), conditions), CG(2), 1), 0.4, 0.1)

    step = final(lambda x: shape)
    assert difference(step, final(lambda x: x[0])) < 1e-12
    assert step.probe((0.7, 1)).displacement[1] == pytest.approx(0.7, abs=1e-13)


def test_a_manufactured_solution_for_heat_that_is_partly_uniform():
    steel = biotcg.ThermoelasticMaterial(**STEEL)
    problem = biotcg.manufactured(
        unit_mesh(), steel, lambda x, t: (1e-4 * t**2, 0), temperature=lambda x, t: 293 + exp(t) * x[0]
    )
    assert max(errors_of(Simulation(problem, CG(4), 1), 0.2, 0.05)["nodal"].values()) < 1e-8
