"""Sections, anchors and earth pressures, against beam theory and Rankine."""

import numpy as np
import pytest
from faults import grid
from helpers import last_step, slow
from mpi4py import MPI

import biotcg
from biotcg import Anchor, Displacement, Interface, Material, NormalLoad, Problem, Roller, Simulation
from biotcg.mesh.build import named_mesh
from biotcg.mesh.description import MeshDescription

YOUNG = 3e10
CONCRETE = Material(density=0, youngs_modulus=YOUNG, poisson_ratio=0)
EVERYWHERE = {"wall": lambda x: x[0] == x[0]}


@pytest.mark.parametrize(
    ("simplices", "solver"), [(False, "direct"), slow(True, "direct"), slow(False, "multigrid")]
)
def test_a_propped_cantilever(simplices, solver):
    length, thickness, load, spring = 10.0, 0.25, 1e4, 1e6
    mesh = grid(np.linspace(0, length, 41), [0, thickness], simplices=simplices, regions=EVERYWHERE)
    prop = Anchor("prop", (length, thickness / 2), (length, -3), spring)
    step = last_step(
        Simulation(
            Problem(mesh, CONCRETE, [Displacement("left", [0, 0]), NormalLoad("top", load), prop]),
            solver=solver,
        ),
        1,
        1,
    )
    bending = YOUNG * thickness**3 / 12
    reaction = load * length**4 / (8 * bending) / (length**3 / (3 * bending) + 1 / spring)
    section = step.section("wall", (0, 0.1), (length, 0.1), 24)
    arm = length - section.distance
    moment, shear = reaction * arm - load * arm**2 / 2, load * arm - reaction
    assert step.anchor("prop") == pytest.approx(-reaction, rel=1e-3)
    assert section.moment == pytest.approx(moment, abs=5e-3 * abs(moment).max())
    # Triangles at a support show its local stress.
    inner = slice(1, -1) if simplices else slice(None)
    assert section.shear_force[inner] == pytest.approx(shear[inner], abs=5e-3 * shear.max())
    assert section.normal_force[inner] == pytest.approx(0 * arm[inner], abs=5e-3 * shear.max())
    assert abs(section.normal_force).max() * thickness < 0.01 * abs(moment).max()
    assert section.thickness == pytest.approx(thickness + 0 * arm) and section.x[:, 1] == pytest.approx(
        0.125 + 0 * arm
    )


def ring(radii, count, span=2 * np.pi, **names):
    """Of curved quadrilaterals."""
    closed = span == 2 * np.pi

    def place(radius, step):
        return np.stack([radius * np.cos(span * step / count), radius * np.sin(span * step / count)], axis=-1)

    columns = count + (not closed)
    points = place(*np.meshgrid(radii, np.arange(columns), indexing="ij")).reshape(-1, 2)
    i, j = np.indices((len(radii) - 1, count)).reshape(2, -1)
    cells = np.column_stack(
        [(i + a) * columns + (j + b) % columns for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
    )
    middles, steps = np.meshgrid([*radii, *np.convolve(radii, [0.5, 0.5], "valid")], np.arange(count))
    bends = [
        each.reshape(-1, 2)
        for each in ((place(middles, steps) + place(middles, steps + 1)) / 2, place(middles, steps + 0.5))
    ]
    mesh = MeshDescription(points, cells, "quadrilateral", bends=tuple(bends))
    return named_mesh(mesh, 0, *map(names.get, ("regions", "boundaries", "interfaces")), MPI.COMM_WORLD)


@pytest.mark.slow
@pytest.mark.parametrize("span", [2 * np.pi, np.pi / 2])
def test_a_ring_lining(span):
    radius, thickness, mean, oval = 3.0, 0.1, 2e5, 2e4
    sides = {"outside": lambda x: np.hypot(*x) > radius + 0.02}
    if span < 6:
        sides |= {"springline": lambda x: abs(x[1]) < 1e-9, "crown": lambda x: abs(x[0]) < 1e-9}
    mesh = ring(
        [radius - thickness / 2, radius + thickness / 2],
        round(160 * span / np.pi),
        span,
        regions=EVERYWHERE,
        boundaries=sides,
    )
    # So much of the pressure on the outer face reaches the middle line.
    load = NormalLoad(
        "outside",
        lambda x, t: (
            (mean + oval * (x[0] ** 2 - x[1] ** 2) / (x[0] ** 2 + x[1] ** 2))
            * radius
            / (radius + thickness / 2)
        ),
    )
    held = (
        [Roller(["springline", "crown"])]
        if span < 6
        else [
            Anchor(str(i), at, np.add(at, way), 1e6)
            for i, (at, way) in enumerate([((3, 0), (0, 9)), ((-3, 0), (0, 9)), ((0, 3), (9, 0))])
        ]
    )
    state = Simulation(Problem(mesh, CONCRETE, [load, *held])).state
    section = state.section("wall", (radius, 0), (radius, 0) if span > 6 else (0, radius), 37)
    angles = np.linspace(0, span, 37)
    assert section.x == pytest.approx(radius * np.column_stack([np.cos(angles), np.sin(angles)]), abs=2e-3)
    moment, shear = -oval * radius**2 / 3 * np.cos(2 * angles), 2 * oval * radius / 3 * np.sin(2 * angles)
    normal = -mean * radius + oval * radius / 3 * np.cos(2 * angles)
    assert section.normal_force == pytest.approx(normal, rel=5e-3)
    assert section.moment == pytest.approx(moment, abs=5e-3 * moment.max())
    assert section.shear_force == pytest.approx(shear, abs=5e-3 * shear.max())


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.4, 3.0])
def test_a_pile_is_cut_whole_and_a_slab_by_the_metre(width):
    mesh = grid(np.linspace(0, 8, 17), [0, width], [0, 0.3], regions=EVERYWHERE)
    conditions = [Displacement("left", [0, 0, 0]), biotcg.Traction("right", [5e4, 0, -1e4])]
    section = Simulation(Problem(mesh, CONCRETE, conditions)).state.section(
        "wall", (1, 0, 0.2), (7, 0, 0.2), 7
    )
    area, arm = 0.3 * (width if width < 1 else 1), 7 - section.distance
    assert section.normal_force == pytest.approx(5e4 * area + 0 * arm, rel=3e-3)
    assert section.shear_force == pytest.approx(1e4 * area + 0 * arm, rel=5e-3)
    assert section.moment == pytest.approx((1e4 if width < 1 else -1e4) * area * arm, rel=5e-3)
    assert (section.thickness is None) == (width < 1)


@pytest.mark.slow
@pytest.mark.parametrize(("movement", "dilation"), [(-0.02, 30), (0.25, 30), (-0.02, 0), (0.25, 0)])
def test_the_earth_pressure_on_a_smooth_wall(movement, dilation):
    height, weight = 4.0, 2e4
    mesh = grid(
        [-0.5, *np.linspace(0, 12, 13)],
        np.linspace(0, height, 5),
        regions={"wall": lambda x: x[0] < 0, "sand": lambda x: x[0] > 0},
        interfaces={"face": lambda x: x[0] == 0},
    )
    sand = Material(
        density=weight / 10,
        inertia=False,
        youngs_modulus=5e7,
        poisson_ratio=0.3,
        cohesion=0,
        friction_angle=30,
        dilation_angle=dilation,
        k0=0.5,
    )
    conditions = [
        Roller(["bottom", "right"]),
        Displacement("left", x=lambda x, t: movement * t),
        Interface("face", friction_angle=0),
    ]
    simulation = Simulation(
        Problem(mesh, {"wall": CONCRETE, "sand": sand}, conditions, gravity=(0, -10), equilibrium=True),
        biotcg.DG(0),
    )
    step = last_step(simulation, 1, 0.05)
    ratio = 3.0 if movement > 0 else 1 / 3
    found = [-step.interface("face", (0, y)).normal_stress / (weight * (height - y)) for y in (0.5, 1.5, 2.5)]
    assert step.force("face")[0] == pytest.approx(-ratio * weight * height**2 / 2, rel=0.01)
    # Sand that does not dilate slips in bands, and its pressure scatters about the mean.
    assert not dilation or found == pytest.approx([ratio] * 3, rel=0.02)
