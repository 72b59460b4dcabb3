"""A well, a corner and a footing's edge to an error of 1e-3: adaptively, and on uniform meshes.

Each has an exact solution, and is read near its singularity, in a body that is far larger.
"""

import contextlib
import json
import sys
import time
import warnings

import numpy as np
import ufl

import biotcg
from biotcg import Displacement, Material, Pressure, Problem, Roller

TOLERANCE, _MOST_UNKNOWNS = 1e-3, 6_000_000
SOLID = {"density": 0, "youngs_modulus": 1, "poisson_ratio": 0.25}
AQUIFER = Material(**SOLID, biot_coefficient=0, storage=1, mobility=1)


def well(dimension):
    """Thiem's, and in 3D a short screen. It is read at a distance of 1."""
    size, far = (100, 20)[dimension - 2], ["right", "top", "back"][:dimension]

    def pressure(x, of=ufl):
        distance = of.sqrt(sum(x[axis] ** 2 for axis in range(dimension)))
        return (2 * (np.log if of is np else ufl.ln)(size / distance) if dimension == 2 else 1 / distance) / (
            4 * np.pi
        )

    conditions = [Displacement("all", [0] * dimension), biotcg.PointSource([0] * dimension, 0.5**dimension)]
    at, shape = (
        ((0.8, 0.6), (2 / 3, 2 / 3, 1 / 3))[dimension - 2],
        (biotcg.rectangle, biotcg.box)[dimension - 2],
    )
    return (
        lambda refine: shape([size] * dimension, [2] * dimension, refine),
        lambda mesh: Problem(
            mesh, AQUIFER, [*conditions, Pressure(far, lambda x: pressure(x))], equilibrium=True
        ),
        at,
        "p",
        pressure(at, np),
    )


def _in_section(dimension, x, z):
    return (x, z) if dimension == 2 else (x, 0.1, z)


def corner(dimension):
    """Steady flow around the corner of a drained pit."""

    def pressure(x, of=ufl):
        return (x[0] ** 2 + x[dimension - 1] ** 2) ** (1 / 3) * of.cos(
            2 / 3 * of.atan2(x[0] - x[dimension - 1], -x[0] - x[dimension - 1])
        )

    size, cells, origin = (((2, 2), (2, 2), (-1, -1)), ((2, 0.5, 2), (2, 1, 2), (-1, 0, -1)))[dimension - 2]
    conditions = [Displacement("all", [0] * dimension), Pressure(["inner_top", "inner_right"], 0)]
    conditions += [Pressure(["left", "right", "bottom", "top"], lambda x: pressure(x))]
    at = _in_section(dimension, *np.array([-0.8, -0.6]) * (0.02, 0.2)[dimension - 2])
    return (
        lambda refine: biotcg.l_shape(size, cells, refine, origin=origin),
        lambda mesh: Problem(mesh, AQUIFER, conditions, equilibrium=True),
        at,
        "p",
        pressure(at, np),
    )


def edge(dimension):
    """The field around the edge of a smooth, rigid footing, which covers x > 0."""

    def displacement(x, of=ufl):
        depth = abs(x[dimension - 1])
        angle = of.atan2(depth, x[0])
        size = (x[0] ** 2 + depth**2) ** 0.25 * (2 - of.cos(angle))
        return [-size * of.cos(angle / 2), *[0] * (dimension - 2), size * of.sin(angle / 2)]

    shape, axis = (biotcg.rectangle if dimension == 2 else biotcg.box), "xyz"[dimension - 1]
    size, cells, origin = (((2, 1), (2, 1), (-1, -1)), ((2, 0.25, 1), (2, 1, 1), (-1, 0, -1)))[dimension - 2]
    footing = {"footing": lambda x: (x[-1] == 0) & (x[0] > 0)}
    conditions = [
        Displacement(["left", "right", "bottom"], lambda x: displacement(x)),
        Displacement("footing", **{axis: 0}),
    ]
    conditions += [Roller(["front", "back"])] * (dimension == 3)
    at = _in_section(dimension, -(0.1, 0.5)[dimension - 2], 0)
    return (
        lambda refine: shape(size, cells, refine, origin=origin, boundaries=footing),
        lambda mesh: Problem(mesh, Material(**SOLID), conditions),
        at,
        f"u_{axis}",
        displacement(at, np)[-1],
    )


def main(name, dimension):
    """Seconds, unknowns and true error: of all rounds, and of the fastest uniform run or else the best."""
    warnings.simplefilter("ignore")
    mesh, problem, at, key, exact = {each.__name__: each for each in (well, corner, edge)}[name](dimension)
    keys = {"probes": [biotcg.PointProbe("a", at)], "scheme": biotcg.DG(0), "max_unknowns": 600_000}

    def adaptive():
        began = time.perf_counter()
        try:
            found = biotcg.adapt(problem, mesh(0), [f"a.{key}"], TOLERANCE, 1, 1, **keys, progress=print)
        except biotcg.ToleranceMissed as missed:
            found = missed.best
        error = abs(found.accuracy[f"a.{key}"].value / exact - 1)
        return [time.perf_counter() - began, found.rounds[-1].unknowns, error]

    def uniform(refine, degree):
        began = time.perf_counter()
        probe = (
            (simulation := biotcg.Simulation(problem(mesh(refine)), keys["scheme"], degree)).step(1).probe(at)
        )
        error = abs((probe.pressure if key == "p" else probe.displacement[-1]) / exact - 1)
        return [time.perf_counter() - began, int(simulation.unknowns_per_step), error]

    ends = []
    for degree in (2, 6 - dimension):
        runs = [uniform(0, degree), uniform(1, degree)]
        # An error that only passes through 0 does not count, so it must hold on the next mesh too.
        while max(each[2] for each in runs[-2:]) > TOLERANCE and runs[-1][1] * 2**dimension < _MOST_UNKNOWNS:
            try:
                runs.append(uniform(len(runs), degree))
            except biotcg.InputError as error:
                assert "too large for memory" in str(error)
                break
        last = runs[-2] if max(each[2] for each in runs[-2:]) <= TOLERANCE else runs[-1]
        ends.append([degree, *last])
    with contextlib.suppress(biotcg.ToleranceMissed):  # Fills the compilers' caches.
        biotcg.adapt(problem, mesh(0), [f"a.{key}"], TOLERANCE, 1, 1, **keys | {"max_unknowns": 20_000})
    print(json.dumps([adaptive(), min(ends, key=lambda each: (max(each[3], TOLERANCE), each[1]))]))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
