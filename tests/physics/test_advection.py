"""Heat that the flow carries, against closed forms."""

import tomllib
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import last_step, on_ranks, table
from scipy.integrate import quad
from scipy.special import erfc, erfcx, gamma

import biotcg
from biotcg import DG, Flux, InputError, Material, Pressure, Problem, Roller, Simulation, Temperature

T0 = 300.0
GROUND = dict(
    density=2,
    inertia=False,
    youngs_modulus=1,
    poisson_ratio=0.25,
    biot_coefficient=0,
    storage=0,
    mobility=1,
    porosity=0.3,
    fluid_density=1,
    fluid_expansion=0,
    fluid_specific_heat=4,
    expansion=0,
    conductivity=1,
    specific_heat=2,
    reference_temperature=T0,
)
"""Mixture and fluid have the heat capacity 4, so a front moves with Darcy's flux."""


def ground(**changes):
    return Material(**{key: value for key, value in (GROUND | changes).items() if value is not None})


def channel(cells, peclet, *conditions, mesh=None, changes=(), **options):
    """Of length 1, with a flux of 1 along x."""
    mesh = mesh or biotcg.rectangle(size=(1, 1 / cells), cells=(cells, 1))
    flow = [Roller("all"), Flux("left", -1), Pressure("right", 0)]
    return Problem(mesh, ground(conductivity=4 / peclet, **dict(changes)), [*flow, *conditions], **options)


def along(state, places, *across):
    return np.array([state.probe((x, *(across or [0]))).temperature - T0 for x in places])


def ogata_banks(x, t, peclet):
    ahead, behind = ((x + sign * t) / (2 * np.sqrt(t / peclet)) for sign in (-1, 1))
    return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2


@pytest.mark.slow
def test_ogata_and_banks_front_and_its_heat():
    simulation = Simulation(channel(40, 100, Temperature("left", T0 + 50)))
    step, x = last_step(simulation, 0.5, 0.02), np.linspace(0, 0.9, 61)
    error = np.abs(along(step, x) / 50 - ogata_banks(x, 0.5, 100)).max()
    assert error < 2e-3
    assert step.outflow("left", "temperature") == pytest.approx(-4 * 50 / 40, rel=1e-4)
    heat = simulation.balances["heat"]
    assert abs(heat["imbalance"]) < 1e-7 * heat["stored"]


@pytest.mark.slow
@pytest.mark.parametrize("simplices", [False, True])
def test_a_front_at_a_cell_peclet_number_of_100(simplices):
    mesh = biotcg.rectangle(size=(1, 2 / 30), cells=(30, 2), simplices=simplices)
    simulation = Simulation(channel(30, 3000, Temperature("left", T0 + 50), mesh=mesh))
    overshoots = []
    for step in simulation.steps(0.5, 1 / 60):
        rise = (step.temperature.dat.data_ro - T0) / 50
        overshoots.append(max(rise.max() - 1, -rise.min()))
    # Until the front has left the first three cells, they still show the jump at the boundary.
    assert max(overshoots[5:]) < 0.03
    behind, middle, ahead = along(step, [0.5 - 2 / 30, 0.5, 0.5 + 2 / 30]) / 50
    assert behind > 0.97 and ahead < 0.03 and middle == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("peclet", [10, 1e5])
def test_a_smooth_temperature_keeps_its_order(peclet):
    def wave(x, t):
        return T0 + 50 * ufl.exp(-25 * t / peclet) * ufl.sin(5 * (x[0] - t))

    errors = []
    for cells in (16, 32, 64):
        ends = [
            Temperature("left", wave),
            biotcg.HeatFlux(
                "right", lambda x, t: -1000 / peclet * ufl.exp(-25 * t / peclet) * ufl.cos(5 * (1 - t))
            ),
        ]
        problem = channel(cells, peclet, *ends, initial_temperature=lambda x: wave(x, 0))
        step = last_step(Simulation(problem), 0.25, 0.5 / cells)
        gap = step.temperature - wave(ufl.SpatialCoordinate(problem.mesh), fd.Constant(0.25))
        errors.append(np.sqrt(cells * fd.assemble(gap**2 * fd.dx(degree=8))))
    orders = -np.diff(np.log2(errors))
    assert orders == pytest.approx(3, abs=0.1)


def avdonin(r, t, order, diffusivity, loss):
    """A well heats an aquifer, which loses heat to the rock above it."""

    def arriving(age):
        s = r**2 / (4 * diffusivity * age)
        return s**order * np.exp(-s) / (gamma(order) * age) * erfc(loss * age / (2 * np.sqrt(t - age)))

    return quad(arriving, 0, t, points=[min(r**2 / (4 * diffusivity * order), t / 2)])[0]


@pytest.mark.slow
def test_avdonins_radial_front_under_dry_rock():
    """His aquifer has one temperature over its thickness, and his rock conducts only upwards."""
    regions = {"aquifer": lambda x: x[1] < 0.02, "rock": lambda x: x[1] > 0.02}
    mesh = biotcg.rectangle((1.5, 0.2), (30, 10), origin=(0.01, 0), grading=(4, 1), regions=regions)
    solid = {key: GROUND[key] for key in ("density", "inertia", "youngs_modulus", "poisson_ratio")}
    rock = biotcg.ThermoelasticMaterial(
        **solid, expansion=0, conductivity=[[0, 0], [0, 0.002]], specific_heat=1, reference_temperature=T0
    )
    materials = {"aquifer": ground(conductivity=[[0.1, 0], [0, 100]]), "rock": rock}
    conditions = [Roller("all"), Flux("left", -25), Pressure("right", 0), Temperature("left", T0 - 50)]
    problem = Problem(mesh, materials, conditions, axisymmetric=True)
    step = last_step(simulation := Simulation(problem), 1, 0.002, growth=1.3, max_size=0.04)
    radii = np.linspace(0.1, 1.2, 23)
    exact = [avdonin(r, 1, 4 * 0.25 / (2 * 0.1), 0.1 / 4, np.sqrt(0.002 * 2) / (0.02 * 4)) for r in radii]
    error = np.abs(along(step, radii) / -50 - exact).max()
    assert error < 2e-3
    assert abs(simulation.balances["heat"]["imbalance"]) < 1e-6 * abs(simulation.balances["heat"]["stored"])


@pytest.mark.slow
@pytest.mark.parametrize("mobility", [1, lambda t: 1 + 1e-12 * t], ids=["constant", "changing"])
def test_convection_starts_at_the_rayleigh_number_4_pi_squared(mobility):
    def growth(rayleigh):
        water = ground(fluid_expansion=0.01, porosity=0, storage=1e-9, conductivity=4, mobility=mobility)
        problem = Problem(
            biotcg.rectangle(cells=(6, 6)),
            water,
            [Roller("all"), Temperature("bottom", T0 + 10), Temperature("top", T0)],
            gravity=(0, -10 * rayleigh),
            initial_temperature=lambda x: (
                T0 + 10 * (1 - x[1]) + 0.01 * ufl.cos(np.pi * x[0]) * ufl.sin(np.pi * x[1])
            ),
        )
        steps = Simulation(problem, DG(1)).steps(0.6, 0.1)
        tilts = [-np.diff(along(step, [0, 1], 0.5))[0] for step in steps]
        return np.log(tilts[-1] / tilts[-3]) / 0.2

    below, above = growth(0.98 * 4 * np.pi**2), growth(1.02 * 4 * np.pi**2)
    assert below < 0 < above
    assert above - below == pytest.approx(0.04 * 2 * np.pi**2, rel=0.02)


@pytest.mark.slow
def test_the_heat_through_the_boundaries_is_what_the_ground_stores():
    problem = channel(20, 20, Temperature("left", T0 + 50))
    step = last_step(Simulation(problem, DG(1)), 1, 0.1)
    now = fd.assemble(4 * step.temperature * fd.dx)
    leaving = step.outflow("right", "temperature")
    assert leaving == pytest.approx(4 * along(step, [1])[0] / 20, rel=1e-6)
    assert leaving == pytest.approx(fd.assemble(step.heat_flux[0] * fd.ds(2)), rel=1e-2)
    # Within a step of dG the rate counts the jump at its start, so the balance holds at the Radau points.
    entering = [-each.outflow(["left", "right"], "temperature") for each in (step.at(0.9 + 0.1 / 3), step)]
    old = last_step(Simulation(problem, DG(1)), 0.9, 0.1)
    before = fd.assemble(4 * old.temperature * fd.dx)
    assert (now - before) / 0.1 == pytest.approx(np.dot([0.75, 0.25], entering), rel=1e-6)


@pytest.mark.slow
def test_water_that_enters_without_a_temperature_brings_the_grounds():
    problem = channel(10, 1e5, initial_temperature=lambda x: T0 + 50 * x[0] ** 2 + 20 * x[0])
    rise = along(last_step(Simulation(problem), 10, 0.1), np.linspace(0, 1, 11))
    assert np.abs(rise).max() < 2 and np.ptp(rise) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ([Temperature("left", T0), Temperature("right", T0 + 50)], 'water leaves through .*"right"'),
        ([biotcg.HeatFlux("left", -1)], 'water enters through "left"'),
    ],
)
def test_a_condition_that_the_cells_cannot_follow_is_named(conditions, message):
    with pytest.warns(UserWarning, match=message) as caught:
        last_step(Simulation(channel(10, 1000, *conditions)), 0.2, 0.05)
    assert len([each for each in caught if "overshoots by" not in str(each.message)]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("peclet", [5, 50, 1000])
def test_an_equilibrium_with_a_heat_source(peclet):
    problem = channel(40, peclet, Temperature("left", T0 + 50), heat_source=40, equilibrium=True)
    simulation, x = Simulation(problem), np.linspace(0, 0.9, 10)
    exact = 50 + 10 * (x - (np.exp(peclet * (x - 1)) - np.exp(-peclet)) / peclet)
    assert along(simulation.state, x) == pytest.approx(exact, abs=1e-2)
    assert along(last_step(simulation, 1, 0.5), x) == pytest.approx(exact, abs=1e-2)


@pytest.mark.slow
def test_an_equilibrium_in_two_dimensions_under_strong_flow_and_gravity():
    """Warm water is thinner and lighter. All heat that enters must leave."""
    water = ground(
        conductivity=4e-3,
        mobility=lambda temperature: ufl.exp((temperature - T0) / 100),
        fluid_expansion=1e-3,
        heat_of_compression=False,
    )
    conditions = [
        Roller("all"),
        Pressure("left", lambda x: 1 + 10 * (1 - x[1])),
        Pressure("right", lambda x: 10 * (1 - x[1])),
        Temperature("left", lambda x: T0 + 50 * x[1]),
    ]
    mesh = biotcg.rectangle(cells=(16, 16))
    state = Simulation(Problem(mesh, water, conditions, gravity=(0, -10), equilibrium=True)).state
    entering, leaving = (state.outflow(side, "temperature") for side in ("left", "right"))
    assert leaving == pytest.approx(-entering, rel=1e-7)
    assert leaving == pytest.approx(fd.assemble(state.heat_flux[0] * fd.ds(2)), rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["multigrid", "yielding", "3D", "long steps"])
def test_the_front_is_the_same(way):
    hot = Temperature("left", T0 + 50)
    mesh = {
        "multigrid": lambda: biotcg.rectangle((1, 0.1), (5, 1), refine=1),
        "3D": lambda: biotcg.box((1, 0.1, 0.1), (10, 1, 1)),
    }.get(way, lambda: None)()
    soil = dict(porosity=0, cohesion=0.01, friction_angle=20, expansion=1e-3, heat_of_compression=False)
    if way == "long steps":
        mesh = biotcg.rectangle(cells=(24, 8))
        problem = channel(24, 1e4, Temperature("left", lambda x: T0 + 50 * x[1]), mesh=mesh)
        step = last_step(Simulation(problem, DG(0)), 300, 100)
        assert along(step, [0.3, 0.9], 0.4) == pytest.approx(20, abs=1e-2)
        return
    problem = channel(10, 20, hot, mesh=mesh, changes=soil if way == "yielding" else ())
    simulation = Simulation(problem, solver="multigrid" if way == "multigrid" else "direct")
    step, x = last_step(simulation, 0.3, 0.03), np.linspace(0, 0.7, 8)
    assert along(step, x, *[0] * (1 + (way == "3D"))) / 50 == pytest.approx(ogata_banks(x, 0.3, 20), abs=2e-3)
    assert way != "yielding" or step.plastic_strain.dat.data_ro.max() > 1e-3


@pytest.mark.slow
def test_a_front_in_ground_that_is_placed_later_beside_ground_without_heat():
    regions = {"sand": lambda x: x[1] < 0.1, "cover": lambda x: x[1] > 0.1}
    mesh = biotcg.rectangle((1, 0.2), (10, 2), regions=regions)
    cover = Material(density=0, youngs_modulus=1, poisson_ratio=0.25, from_=0.12)
    conditions = [
        Roller("all"),
        Flux("left", -1),
        Pressure("right", 0),
        Temperature("left", T0 + 50, from_=0.06),
    ]
    simulation = Simulation(Problem(mesh, {"sand": ground(conductivity=0.2), "cover": cover}, conditions))
    step, x = last_step(simulation, 0.36, 0.03), np.linspace(0, 0.7, 8)
    assert along(step, x) / 50 == pytest.approx(ogata_banks(x, 0.3, 20), abs=2e-3)
    assert step.outflow("left", "temperature") == pytest.approx(-20, rel=0.02)


AQUIFER = """
mesh = { shape = "rectangle", size = [100, 10], cells = [10, 1] }
time = { end = 2e8, step = 2e7 }
output = { fields_every = 0, pictures = false }
probe = [{ name = "a", at = [30, 5] }, { name = "b", on = "left" }]
boundary = [
  { on = "all", roller = true },
  { on = "left", flux = -1e-7, temperature = 300 },
  { on = "right", pressure = 0 },
]
[material]
density = 2500
inertia = false
youngs_modulus = 1e10
poisson_ratio = 0.25
biot_coefficient = 1
storage = 1e-10
mobility = 1e-10
porosity = 0.2
fluid_density = 1000
fluid_expansion = 2e-4
expansion = 1e-5
conductivity = 2.5
specific_heat = 1000
reference_temperature = 350
"""


@pytest.mark.slow
def test_a_case_across_a_resume(biotcg):
    Path("a.toml").write_text(AQUIFER + "fluid_specific_heat = 4180")
    biotcg("run", "a.toml", "--output", "whole")
    biotcg("run", "a.toml", "--output", "parts", "--set", "time.end=1e8")
    biotcg("run", "a.toml", "--output", "parts", "--resume")
    whole, parts = table("whole/probes.csv"), table("parts/probes.csv")
    for column in ("a.T", "b.heat_outflow"):
        assert parts[column] == pytest.approx(whole[column], rel=1e-6)
    assert (350 - whole["a.T"][-1]) / 50 == pytest.approx(ogata_banks(0.3, 0.3344, 16.72), abs=2e-3)
    assert whole["b.heat_outflow"][-1] == pytest.approx(4.18e6 * 1e-6 * 50, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("flux", "count"), [("-1e-7", 1), ("-5e-9", 0)])
def test_a_run_that_leaves_out_fast_flow_says_so_once(tmp_path, flux, count):
    (tmp_path / "a.toml").write_text(AQUIFER.replace("-1e-7", flux))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        biotcg.Case(tmp_path / "a.toml").run(tmp_path / "out")
    assert sum("fluid_specific_heat" in str(each.message) for each in caught) == count


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(fluid_density=None), "missing fluid_density, which fluid_specific_heat needs"),
        (dict(fluid_specific_heat=0), "fluid_specific_heat must be positive"),
        (dict(inertia=True, tortuosity=2), "a fluid with inertia cannot carry heat"),
        (
            dict.fromkeys(["biot_coefficient", "storage", "mobility", "fluid_expansion"]),
            "fluid_specific_heat needs a material with both",
        ),
    ],
)
def test_a_material_that_cannot_carry_heat_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        ground(**changes)


def test_what_cannot_follow_carried_heat_refuses_it():
    with pytest.raises(InputError, match="takes no fluid_specific_heat"):
        biotcg.Harmonic(channel(2, 1))
    with pytest.raises(InputError, match="exact solution .* fluid_specific_heat"):
        biotcg.manufactured(biotcg.rectangle(), ground(), [0, 0], 0, temperature=T0)


def from_a_steady_flow():
    """A front from the lower half of an inlet, after an equilibrium."""
    mesh = biotcg.rectangle(cells=(8, 8))
    inlet = Temperature("left", lambda x, t: T0 + 20 * x[1] + 300 * t * (1 - x[1]) ** 2)
    problem = channel(8, 400, inlet, mesh=mesh, equilibrium=True)
    step = last_step(Simulation(problem), 0.2, 0.05)
    outflows = [step.outflow(side, "temperature") for side in ("left", "right")]
    return [*along(step, [0.05, 0.1, 0.2, 0.8], 0.3).tolist(), *outflows]


@pytest.mark.slow
def test_two_ranks_give_the_same():
    assert on_ranks(2, from_a_steady_flow) == pytest.approx(from_a_steady_flow(), rel=1e-6)


@pytest.mark.slow
def test_a_fit_finds_the_fluids_specific_heat_from_a_front():
    mesh, times = biotcg.rectangle((1, 0.1), (10, 1)), np.array([0.18, 0.24, 0.3])

    def problem(values):
        return channel(10, 20, Temperature("left", T0 + 50), mesh=mesh, changes=values)

    unknown = [biotcg.Parameter("fluid_specific_heat", start=3, bounds=(1, 10))]
    probes = [biotcg.PointProbe("a", (0.3, 0)), biotcg.BoundaryProbe("b", "left")]
    seen = [biotcg.Observation("a.T", times, T0 + 50 * ogata_banks(0.3, times, 20))]
    found = biotcg.fit(problem, unknown, probes, seen, 0.3, 0.03)
    assert found.values["fluid_specific_heat"] == pytest.approx(4, rel=5e-3)
    with pytest.raises(InputError, match="heat_outflow cannot be observed"):
        biotcg.fit(problem, unknown, probes, [biotcg.Observation("b.heat_outflow", [0.3], [1])], 0.3, 0.03)


@pytest.mark.slow
def test_water_that_leaves_at_a_point_takes_its_heat(tmp_path):
    (path := tmp_path / "one.inp").write_text(
        "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,2,0\n6,2,1\n*ELEMENT,TYPE=CPE4\n1,1,2,3,4\n2,2,5,6,3\n"
        "*SURFACE,NAME=left\n1,S4\n*NSET,NSET=drain\n6\n"
    )
    mesh = biotcg.read_mesh(path)
    conditions = [Roller("all"), Flux("left", -1), Pressure("drain", 0), Temperature("left", T0 + 50)]
    with pytest.warns(UserWarning, match="without area"):
        problem = Problem(mesh, ground(), conditions, equilibrium=True)
    assert Simulation(problem).state.outflow("drain", "temperature") == pytest.approx(4 * 50, rel=1e-6)


@pytest.mark.slow
def test_a_cold_well_starts_without_cutting_a_step():
    """In the first step the water crosses the first cell dozens of times, and doubles its viscosity."""
    keys = tomllib.loads(AQUIFER)["material"] | dict(
        mobility=None, permeability=1e-12, fluid_specific_heat=4180
    )
    rock = Material(**keys, viscosity=lambda temperature: 2.4e-5 * 10 ** (248 / (temperature - 140)))
    mesh = biotcg.rectangle((500, 50), (24, 1), origin=(0.1, 0), grading=(60, 1))
    conditions = [Roller("all"), Flux("left", -2.6e-4), Temperature("left", 300), Pressure("right", 0)]
    simulation = Simulation(Problem(mesh, rock, conditions, axisymmetric=True))
    step = last_step(simulation, 4.5e6, 1.5e6)
    assert simulation.cuts == 0
    front = np.sqrt(2 * 0.1 * 2.6e-4 * 4.5e6 * 4.18 / 2.5)
    assert along(step, [0.5 * front, 1.5 * front]) == pytest.approx([0, 50], abs=1)
