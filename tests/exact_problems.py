"""Problems with exact solutions, on crude meshes and in crude steps, to test estimates and adaptivity."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import ufl
from faults import grid
from scipy import optimize, special

import biotcg
from biotcg import DG, Displacement, Material, NormalLoad, PointProbe, Pressure, Problem, Roller
from biotcg.mesh.build import build_mesh, description_of
from biotcg.mesh.selections import with_selections


@dataclass
class Exact:
    mesh: Callable
    """Of how often it is refined."""
    problem: Callable
    probe: object
    key: str
    solution: Callable
    """Of one time."""
    end: float = 1.0
    size: float = 1.0
    options: dict = field(default_factory=dict)

    @property
    def column(self):
        return f"{self.probe.name}.{self.key}"

    def true_error(self, accuracy):
        return np.nanmax(np.abs(accuracy.values - [self.solution(time) for time in accuracy.times]))


SOIL = Material(
    density=0, lame_lambda=0.5, shear_modulus=0.75, biot_coefficient=0.6, storage=0.2, mobility=1.5
)
RIGID = {"density": 0, "youngs_modulus": 1, "poisson_ratio": 0.2, "biot_coefficient": 0, "storage": 1}
LAYER = [Roller(["left", "right", "bottom"]), Pressure("top", 0)]


def terzaghi():
    return Exact(
        lambda refine: biotcg.rectangle((0.5, 1), (1, 2), refine),
        lambda mesh: Problem(mesh, SOIL, [*LAYER, NormalLoad("top", 1)]),
        PointProbe("top", (0.2, 1)),
        "u_y",
        lambda t: biotcg.terzaghi_solution(SOIL, 1, 1, 1, t)[0],
        0.4,
        0.1,
    )


def mandel():
    conditions = [Roller(["left", "bottom"]), biotcg.RigidPlate("top", 1), Pressure("right", 0)]
    return Exact(
        lambda refine: biotcg.rectangle((1, 0.5), (2, 1), refine),
        lambda mesh: Problem(mesh, SOIL, conditions),
        PointProbe("inside", (0.4, 0.2)),
        "p",
        # At the start the series converges too slowly.
        lambda t: biotcg.mandel_solution(SOIL, (1, 0.5), 1, 0.4, t)[1] if t else 0.3 / (0.2 * 1.25 + 0.36),
        0.3,
        0.05,
    )


def waves():
    soil = Material(
        density=2000, lame_lambda=8e6, shear_modulus=6e6, biot_coefficient=0.9, storage=1e-8, mobility=1e-6
    )
    load = NormalLoad("top", lambda x, t: 2e4 * (1 - ufl.cos(50 * t)))
    return Exact(
        lambda refine: biotcg.rectangle((2.5, 10), (1, 4), refine),
        lambda mesh: Problem(mesh, soil, [*LAYER, load]),
        PointProbe("middle", (0.5, 4.3)),
        "p",
        lambda t: biotcg.column_solution(soil, 10, 2e4, 50, 4.3, t)[1],
        0.3,
        0.03,
    )


def barry_mercer():
    soil = Material(density=0, lame_lambda=1, shear_modulus=1, biot_coefficient=1, storage=0, mobility=1 / 3)
    conditions = [
        Displacement(["left", "right"], y=0),
        Displacement(["bottom", "top"], x=0),
        Pressure("all", 0),
    ]
    conditions += [biotcg.PointSource((0.3, 0.2), lambda x, t: 2 * ufl.sin(t))]
    return Exact(
        lambda refine: biotcg.rectangle((1, 1), (3, 3), refine),
        lambda mesh: Problem(mesh, soil, conditions),
        PointProbe("near", (0.55, 0.4)),
        "u_x",
        lambda t: biotcg.barry_mercer_solution(soil, (0.3, 0.2), (0.55, 0.4), t)[0][0],
        1.5,
        0.5,
    )


def well(at=(0.8, 0.6)):
    conditions = [Displacement("all", [0, 0]), biotcg.PointSource((0, 0), 0.25)]
    return Exact(
        lambda refine: biotcg.rectangle((10, 10), (4, 4), refine),
        lambda mesh: Problem(mesh, Material(**RIGID, mobility=1), conditions),
        PointProbe("piezometer", at),
        "p",
        lambda t: special.exp1(np.dot(at, at) / (4 * t)) / (4 * np.pi) if t else 0,
        4,
        1,
    )


def _steady(conditions, mobility=1):
    return lambda mesh: Problem(
        mesh,
        Material(**RIGID, mobility=mobility),
        [Displacement("all", [0, 0]), *conditions],
        equilibrium=True,
    )


def corner(at=(-0.3, -0.2)):
    def pressure(x, t=0, of=ufl):
        return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * of.cos(2 / 3 * of.atan2(x[0] - x[1], -x[0] - x[1]))

    return Exact(
        lambda refine: biotcg.l_shape((2, 2), (2, 2), refine, origin=(-1, -1)),
        _steady(
            [
                Pressure(["left", "right", "bottom", "top"], lambda x: pressure(x)),
                Pressure(["inner_top", "inner_right"], 0),
            ]
        ),
        PointProbe("near", at),
        "p",
        lambda t: pressure(at, of=np),
    )


def drain_edge():
    """The pressure is sqrt(r) sin(angle / 2) around the end of a drain."""
    drain, far = {"drain": lambda x: (x[1] == 0) & (x[0] > 0)}, ["left", "right", "top"]
    pressure = Pressure(far, lambda x: ufl.sqrt(abs(ufl.sqrt(x[0] ** 2 + x[1] ** 2) - x[0]) / 2))
    return Exact(
        lambda refine: biotcg.rectangle((2, 1), (2, 1), refine, origin=(-1, 0), boundaries=drain),
        _steady([pressure, Pressure("drain", 0)]),
        biotcg.BoundaryProbe("drain", "drain"),
        "outflow",
        lambda t: 1.0,
    )


def nonlinear_flow(at=(0.2, 0.15)):
    """The exponential of the pressure is harmonic."""

    def pressure(x, of=ufl):
        return (np.log if of is np else ufl.ln)(1 + 5 * of.sin(np.pi * x[0]) * of.exp(-np.pi * x[1]))

    return Exact(
        lambda refine: biotcg.rectangle((1, 1), (2, 2), refine),
        _steady([Pressure("all", lambda x: pressure(x))], lambda x, pressure: ufl.exp(pressure)),
        PointProbe("inside", at),
        "p",
        lambda t: pressure(at, np),
    )


def shaft(key="u_x", at=(1.4, 0.7)):
    """Its core is dug out at t = 1, and its wall is propped from t = 2 on. Each stage is Lame's cylinder."""
    rock = {"density": 0, "youngs_modulus": 10, "poisson_ratio": 0.25}
    names = {"regions": {"core": lambda x: x[0] < 1, "rock": lambda x: x[0] > 1}}
    conditions = [
        Roller(["bottom", "top"]),
        NormalLoad("right", 1),
        biotcg.Traction("wall", [0.4, 0], from_=2),
    ]

    def mesh(refine):
        found = grid([0, 1, 3, 9], [0, 2], **names)
        described = with_selections(description_of(found)[0], None, None, inner={"wall": lambda x: x[0] == 1})
        return build_mesh(described, refine, found.comm)

    def solution(t):
        r, released = at[0], (0 if t <= 1 else 1 if t <= 2 else 0.6) / 80
        return -released * (0.5 * r + 81 / r) / 8 if key == "u_x" else -1 - released * (1 + 81 / r**2)

    materials, stress = (
        {"core": Material(**rock, until=1), "rock": Material(**rock)},
        dict.fromkeys(("xx", "yy", "zz"), -1),
    )
    return Exact(
        mesh,
        lambda mesh: Problem(mesh, materials, conditions, initial_stress=stress, axisymmetric=True),
        PointProbe("near", at, stress=key != "u_x"),
        key,
        solution,
        3,
    )


def hoop_stress():
    return shaft("stress_zz")


def yielding_tube():
    """Tresca's law, as in Hill's book. It yields out to the radius c."""
    clay = Material(density=0, youngs_modulus=100, poisson_ratio=0.4, cohesion=1, friction_angle=0)

    def solution(t):
        if (load := 2.1 * t) < 8 / 9:
            return 0.84 * 2 / 300 * load * 9 / 8
        c = optimize.brentq(lambda c: 2 * np.log(c) + 1 - c**2 / 9 - load, 1, 3)
        return 0.84 * 2 / 300 * c**2

    conditions = [Roller(["bottom", "top"]), NormalLoad("left", lambda x, t: 2.1 * t)]
    return Exact(
        lambda refine: biotcg.rectangle((2, 1), (2, 1), refine, origin=(1, 0)),
        lambda mesh: Problem(mesh, clay, conditions, axisymmetric=True),
        PointProbe("outside", (3, 0.3)),
        "u_x",
        solution,
        size=0.25,
        options={"scheme": DG(0)},
    )


def crack():
    """Sneddon's, with Westergaard's displacement on the boundary."""

    def far(x):
        radii = [ufl.sqrt((x[0] - each) ** 2 + x[1] ** 2) for each in (1, -1)]
        size, angle = ufl.sqrt(radii[0] * radii[1]), sum(ufl.atan2(x[1], x[0] - each) for each in (1, -1)) / 2
        cos, sin = ufl.cos(angle), ufl.sin(angle)
        real, imaginary = (x[0] * cos + x[1] * sin) / size - 1, (x[1] * cos - x[0] * sin) / size
        return [
            (0.5 * (size * cos - x[0]) - x[1] * imaginary) / 0.8,
            (1.5 * (size * sin - x[1]) - x[1] * real) / 0.8,
        ]

    rock, cut = (
        Material(density=0, youngs_modulus=1, poisson_ratio=0.25),
        {"crack": lambda x: (x[1] == 0) & (abs(x[0]) < 1)},
    )
    return Exact(
        lambda refine: biotcg.rectangle((4, 4), (4, 4), refine, origin=(-2, -2), interfaces=cut),
        lambda mesh: Problem(mesh, rock, [Displacement("all", far), biotcg.Interface("crack", pressure=1)]),
        biotcg.InterfaceProbe("middle", "crack", (0.2, 0)),
        "opening",
        lambda t: 3.75 * np.sqrt(0.96),
    )


def cooling_cube():
    steel = biotcg.ThermoelasticMaterial(
        density=1,
        inertia=False,
        youngs_modulus=1,
        poisson_ratio=0.3,
        expansion=0,
        conductivity=1,
        specific_heat=1,
        reference_temperature=300,
    )

    def first(x, of=ufl):
        return 50 * of.sin(np.pi * x[0]) * of.sin(np.pi * x[1]) * of.sin(np.pi * x[2])

    conditions = [Displacement("bottom", [0, 0, 0]), biotcg.Temperature("all", 300)]
    return Exact(
        lambda refine: biotcg.box(refine=refine),
        lambda mesh: Problem(mesh, steel, conditions, initial_temperature=lambda x: 300 + first(x)),
        PointProbe("inside", (0.3, 0.4, 0.6)),
        "T",
        lambda t: 300 + first((0.3, 0.4, 0.6), np) * np.exp(-3 * np.pi**2 * t),
        0.1,
        0.05,
        {"scheme": DG(0)},
    )


PROBLEMS = {
    each.__name__: each
    for each in (
        terzaghi,
        mandel,
        waves,
        barry_mercer,
        well,
        corner,
        drain_edge,
        nonlinear_flow,
        shaft,
        hoop_stress,
        yielding_tube,
        crack,
        cooling_cube,
    )
}
