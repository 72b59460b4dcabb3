"""Derivatives by numbers: Taylor remainders must fall with order 2."""

import numpy as np
import pytest
import ufl
from helpers import VALUES, on_ranks, unit_mesh
from pyop2 import compilation

import biotcg
from biotcg import CG, BoundaryProbe, Material, Observation, PointProbe, Problem, Simulation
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


KINDS = {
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


def taylor_orders(build, solver, each_alone=False, columns=COLUMNS):
    """For each column, along a random direction in all parameters, or along each of them."""
    mesh, constants = unit_mesh(refine=int(solver == "multigrid"), regions=LAYERS), Recording()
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


def test_remainders_of_the_fields_fall_with_order_two():
    assert taylor_orders(stages, "direct", columns=COLUMNS[:3]) == pytest.approx([2] * 3, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("build", KINDS)
def test_remainders_fall_with_order_two(build):
    orders = taylor_orders(build, "direct")
    assert len(orders) >= 5 and orders == pytest.approx([2] * len(orders), abs=0.05)


def on_both_solvers():
    return [
        order
        for build in KINDS
        for solver in ("direct", "multigrid")
        for order in taylor_orders(build, solver)
    ]


@pytest.mark.slow
def test_also_on_multigrid_and_two_ranks():
    orders = on_ranks(2, on_both_solvers) + [
        order for build in KINDS for order in taylor_orders(build, "multigrid")
    ]
    assert len(orders) >= 72 and orders == pytest.approx([2] * len(orders), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("build", KINDS)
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
