"""Derivatives by numbers: Taylor remainders must fall with order 2."""

import numpy as np
import pytest
import ufl
from helpers import VALUES, material, on_ranks, unit_mesh
from pyop2 import compilation

import biotcg
from biotcg import (
    CG,
    BoundaryProbe,
    Material,
    NonlinearTerm,
    Observation,
    PointProbe,
    Problem,
    Simulation,
    Term,
)
from biotcg.formulas.parameters import parameter
from biotcg.inverse.observations import Readings
from biotcg.inverse.sensitivities import predictions
from biotcg.physics.problem import model_of
from biotcg.timestepping.control import Schedule

LAYERS = {"low": lambda x: x[-1] < 0.5, "high": lambda x: x[-1] > 0.5}
PROBES = [
    PointProbe("a", (0.3, 0.35), stress=True, acceleration=True),
    PointProbe("b", (0.7, 0.2)),
    BoundaryProbe("base", "bottom"),
]
COLUMNS = ["a.p", "a.u_y", "b.v_x", "a.stress_xx", "base.force_y", "base.outflow"]


def consolidation(mesh, m):
    """Of a body of revolution that creeps, from its undrained state."""
    relaxation = [{"fraction": m["fraction"], "time": m["time"]}]
    own = {
        name: m[name]
        for name in ("youngs_modulus", "poisson_ratio", "biot_coefficient", "storage", "mobility")
    }
    conditions = [
        biotcg.Displacement("bottom", (0, m["lift"])),
        biotcg.Pressure("bottom", m["pressure"]),
        biotcg.Roller("right"),
        biotcg.Exchange("right", m["exchange"], m["ambient"]),
        biotcg.RigidPlate("top", m["force"]),
        biotcg.PointSource((0.6, 0.6), lambda x, t: m["well"] * t),
    ]
    solid = Material(density=0, relaxation=relaxation, **own)
    return Problem(mesh, solid, conditions, axisymmetric=True, initial_pressure=m["initial"])


def stages(mesh, m):
    """Fill is placed on ground in equilibrium, and dug out again."""
    names = ("density", "youngs_modulus", "biot_coefficient", "mobility", "fluid_density")
    low = Material(**VALUES | {name: m[name] for name in names}, inertia=False)
    high = Material(
        density=m["fill"],
        inertia=False,
        youngs_modulus=m["stiffness"],
        poisson_ratio=0.2,
        from_=0.1,
        until=0.35,
    )
    conditions = [
        biotcg.Roller(["left", "bottom"]),
        biotcg.Pressure("bottom", m["pressure"]),
        biotcg.Pressure("right", 0),
    ]
    return Problem(
        mesh,
        {"low": low, "high": high},
        conditions,
        gravity=(0, m["gravity"]),
        equilibrium=True,
        initial_stress={"xx": m["stress"]},
    )


def waves(mesh, m):
    """With every kind of memory, and a side that absorbs both waves."""
    names = (
        "density",
        "youngs_modulus",
        "quality",
        "tortuosity",
        "porosity",
        "fluid_density",
        "permeability",
        "viscous_length",
    )
    own = {name: m[name] for name in names}
    solid = Material(
        **VALUES | own | {"mobility": None}, viscosity=1, quality_band=(1, 2), rayleigh=(m["a"], m["b"])
    )
    conditions = [
        biotcg.Acceleration("bottom", (lambda x, t: m["shaking"] * ufl.sin(5 * t), 0)),
        biotcg.Pressure("bottom", 0),
        biotcg.Absorbing("top"),
        biotcg.MomentTensor((0.6, 0.6), {"xy": lambda x, t: m["moment"] * t}),
    ]
    return Problem(mesh, solid, conditions, gravity=(0, -1), equilibrium=True)


def heat(mesh, m):
    """With a wave that comes in, a record's scale, and loads in the volume."""
    names = ("expansion", "specific_heat", "fluid_expansion", "porosity")
    conductivity, record = [[m["conductivity"], 0], [0, 1]], biotcg.TimeSeries([0, 0.3, 1], [0, 1, -1])
    solid = Material(
        **VALUES, **{name: m[name] for name in names}, conductivity=conductivity, reference_temperature=2
    )
    conditions = [
        biotcg.Absorbing("bottom", incident_acceleration=lambda x, t: (0, m["scale"] * record(t))),
        biotcg.Temperature("bottom", m["temperature"]),
        biotcg.Flux("bottom", m["flux"]),
        biotcg.Traction("top", (m["traction"], 0)),
    ]
    return Problem(mesh, solid, conditions, heat_source=m["heating"], body_force=(0, m["force"]))


def own_terms(m, **period):
    """A flow, a stored amount, a spring and a leak that are nonlinear, and advection."""

    def flow(state, q):
        mobility = m["k"] * (1 + state.time) * ufl.exp(m["b"] * state.pressure)
        return mobility * ufl.inner(ufl.grad(state.pressure), ufl.grad(q))

    def spring(state, w):
        return (
            m["spring"] * (1 + 5 * state.displacement[0] + state.pressure**2) * ufl.dot(state.displacement, w)
        )

    def leak(state, q):
        return m["leak"] * state.pressure**3 * q

    return [
        NonlinearTerm("pressure", flow),
        NonlinearTerm("pressure", lambda state, q: m["store"] * ufl.exp(state.pressure) * q, derivative=1),
        NonlinearTerm("displacement", spring),
        NonlinearTerm("pressure", leak, on="bottom", derivative=1, **period),
        Term("pressure", "pressure", lambda p, q: m["speed"] * p.dx(0) * q),
    ]


def nonlinear(mesh, m):
    """From its undrained state."""
    solid = material(density=0, youngs_modulus=m["youngs_modulus"], storage=m["storage"])
    conditions = [
        biotcg.Displacement("bottom", (0, m["lift"])),
        biotcg.Pressure("left", m["pressure"]),
        biotcg.NormalLoad("top", m["force"]),
    ]
    return Problem(mesh, solid, conditions, terms=own_terms(m), initial_pressure=m["initial"])


def nonlinear_stages(mesh, m):
    """From an equilibrium. Fill and a term come, and an absorbing side takes over from a wall."""
    low = material(youngs_modulus=m["youngs_modulus"], density=m["density"])
    high = material(storage=m["storage"], from_=0.1)
    conditions = [
        biotcg.Roller("bottom"),
        biotcg.Roller("left", until=0.3),
        biotcg.Absorbing("left", from_=0.3),
        biotcg.Pressure("bottom", m["pressure"]),
        biotcg.Pressure("right", 0),
    ]
    drag = NonlinearTerm("displacement", lambda state, w: m["drag"] * state.velocity[1] ** 3 * w[1])
    terms = [*own_terms(m, from_=0.3), drag]
    loads = dict(body_force=(0, m["force"]), equilibrium=True)
    return Problem(mesh, {"low": low, "high": high}, conditions, terms=terms, **loads)


def layers(mesh, m):
    """The initial pressure jumps between two materials, and so does the initial velocity."""
    low, high = material(storage=m["storage"], density=m["density"]), material(storage=m["other"])
    conditions = [biotcg.Displacement("bottom", (0, 0)), biotcg.Pressure("left", 0)]
    jump = ufl.conditional(ufl.SpatialCoordinate(mesh)[1] < 0.5, 1.0, 0.2)
    initial = dict(initial_pressure=jump, initial_velocity=(jump, 0))
    return Problem(mesh, {"low": low, "high": high}, conditions, **initial)


def sides(mesh, m):
    """Under a given stress and in equilibrium. One absorbing side comes, and another one goes."""
    solid = material(youngs_modulus=m["youngs_modulus"], density=m["density"], mobility=0.1 * m["mobility"])
    conditions = [
        biotcg.Roller("bottom"),
        biotcg.Roller("left", until=0.2),
        biotcg.Absorbing("left", from_=0.2),
        biotcg.Absorbing("right", until=0.4),
        biotcg.Pressure(["bottom", "left"], m["pressure"]),
        biotcg.Exchange("top", 1, 0),
        biotcg.NormalLoad("top", m["force"], from_=0),
    ]
    stress = {"xx": -0.3 * m["stress"], "yy": -0.1}
    return Problem(mesh, solid, conditions, body_force=(0, -1), equilibrium=True, initial_stress=stress)


def changing(mesh, m):
    """A mobility that follows the time, the pressure and the stress, and a region that replaces another."""

    def mobility(t, pressure, mean_stress):
        return m["k"] * (1 + t) * ufl.exp(m["b"] * pressure + mean_stress)

    materials = {
        "low": material(density=0, youngs_modulus=m["youngs_modulus"], mobility=mobility),
        "high": material(density=0, until=0.2),
        "wall": material(density=0, storage=m["storage"], from_=0.2),
    }
    conditions = [biotcg.Roller(["left", "bottom"]), biotcg.Pressure(["left", "bottom"], m["pressure"])]
    loads = dict(body_force=(0, -1), source=1, equilibrium=True)
    return Problem(mesh, materials, conditions, **loads)


OWN = VALUES | dict(k=0.3, b=0.8, spring=2, leak=0.2, store=0.1, speed=0.7, pressure=0.4)
KINDS = {
    nonlinear: OWN | dict(lift=0.01, force=1, initial=0.2),
    nonlinear_stages: OWN | dict(drag=3, force=-1),
    changing: OWN,
    layers: VALUES | dict(other=0.05),
    sides: VALUES | dict(pressure=0.4, force=0.5, stress=1),
    heat: dict(expansion=0.02, specific_heat=3, fluid_expansion=0.05, porosity=0.3, conductivity=0.6)
    | dict(scale=1, temperature=2.5, flux=0.1, traction=0.3, heating=1, force=0.5),
    consolidation: VALUES
    | dict(
        fraction=0.3,
        time=0.2,
        lift=0.01,
        pressure=0.4,
        exchange=0.5,
        ambient=0.3,
        force=2,
        well=1,
        initial=0.2,
    ),
    stages: VALUES | dict(fluid_density=0.6, fill=2, stiffness=5, pressure=0.4, gravity=-1, stress=-0.3),
    waves: VALUES
    | dict(quality=8, tortuosity=1.6, porosity=0.4, fluid_density=0.5, permeability=0.1, viscous_length=0.6)
    | dict(a=0.3, b=0.02, shaking=1, moment=0.1),
}


class Recording(dict):
    """Makes a parameter of each value that is asked for."""

    def __missing__(self, name):
        self[name] = parameter(name, self.values_[name])
        return self[name]


def mesh_for(build, solver):
    regions = LAYERS | ({"wall": LAYERS["high"]} if build is changing else {})
    return unit_mesh(refine=int(solver == "multigrid"), regions=regions)


def taylor_orders(build, solver, each_alone=False, columns=COLUMNS):
    """For each column, along a random direction in all parameters, or along each of them."""
    mesh, constants = mesh_for(build, solver), Recording()
    constants.values_ = KINDS[build]
    body = model_of(build(mesh, constants)).body
    times = [0, 0.03, 0.1, 0.17, 0.33, 0.48, 0.7]
    columns = columns + ["a.T", "a.a_y", "base.heat_outflow"] * (build is heat)
    readings = Readings([Observation(each, times, np.zeros(7)) for each in columns], PROBES, body, 0, 0.7)
    names, starts = list(constants), np.array([float(each) for each in constants.values()])

    def run(values, wanted=()):
        for constant, value in zip(constants.values(), values, strict=True):
            constant.assign(value)
        options = {"solver": solver, "rtol": 1e-12, "damped_steps": 1}
        return predictions(
            lambda: Simulation(build(mesh, constants), CG(2), 1, **options),
            Schedule(0.7, 0.1),
            readings,
            wanted,
        )

    found, orders = run(starts, names), []
    random = np.random.default_rng(0).uniform(0.5, 1, (1, len(names))) * (-1) ** np.arange(len(names))
    for direction in starts * (np.eye(len(names)) if each_alone else random):
        remainders = [
            np.linalg.norm(
                (run(starts + h * direction)[:, 0] - found[:, 0] - h * found[:, 1:] @ direction).reshape(
                    -1, 7
                ),
                axis=1,
            )
            for h in (2e-3, 1e-3)
        ]
        # The model is linear in loads, and leaves no remainder then.
        orders += np.log2(np.divide(*remainders))[remainders[1] > 1e-10].tolist()
    return orders


@pytest.mark.slow
def test_remainders_of_the_fields_fall_with_order_two():
    assert taylor_orders(stages, "direct", columns=COLUMNS[:3]) == pytest.approx([2] * 3, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("build", KINDS)
def test_remainders_fall_with_order_two(build):
    orders = taylor_orders(build, "direct")
    assert len(orders) >= 5 and orders == pytest.approx([2] * len(orders), abs=0.05)


ON_RANKS = [heat, consolidation, stages, waves]


def on_both_solvers():
    return [
        order
        for build in ON_RANKS
        for solver in ("direct", "multigrid")
        for order in taylor_orders(build, solver)
    ]


@pytest.mark.slow
def test_also_on_multigrid_and_two_ranks():
    orders = on_ranks(2, on_both_solvers) + [
        order for build in ON_RANKS for order in taylor_orders(build, "multigrid")
    ]
    assert len(orders) >= 72 and orders == pytest.approx([2] * len(orders), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("build", [*ON_RANKS, nonlinear])
def test_and_for_each_parameter_alone(build):
    orders = taylor_orders(build, "direct", True)
    assert len(orders) > 15 and orders == pytest.approx([2] * len(orders), abs=0.1)


@pytest.mark.slow
def test_new_values_need_no_new_kernels(monkeypatch):
    taylor_orders(stages, "direct")
    compiled = []
    monkeypatch.setitem(KINDS, stages, {name: 0.9 * value for name, value in KINDS[stages].items()})
    monkeypatch.setattr(
        compilation, "make_so", lambda *words, **_: compiled.append(words) or pytest.fail("compiled")
    )
    assert taylor_orders(stages, "direct") and not compiled
