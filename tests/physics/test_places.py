"""Conditions and probes on inner facets, edges and points, and bodies in several pieces."""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
from helpers import last_step, material, on_ranks, slow

import biotcg
from biotcg import DG, Displacement, InputError, NormalLoad, Pressure, Problem, Roller, Simulation
from biotcg.mesh.build import build_mesh
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.selections import side_planes
from biotcg.mesh.shapes import describe_shape

SOLID = material(density=0, poisson_ratio=0, biot_coefficient=0, mobility=2)
SOLVERS = ["direct", "multigrid", "reference-lu", "reference-vanka"]


def column(dimension=2, refine=1, simplices=False, **changes):
    """Of height 2, with names for the level of 1, that level and the top, and two corners."""
    size, cells = [1] * (dimension - 1) + [2], [1] * (dimension - 1) + [2]
    mesh = describe_shape("rectangle" if dimension == 2 else "box", size, cells, simplices)
    facets = mesh.cells[:, mesh.kind.facets].reshape(-1, len(mesh.kind.facets[0]))
    mesh.boundaries["middle"] = facets[(mesh.points[facets, -1] == 1).all(axis=1)]
    mesh.boundaries["drains"] = np.vstack([mesh.boundaries["middle"], mesh.boundaries["top"]])
    mesh.vertices = {"origin": np.array([0]), "tip": np.array([len(mesh.points) - 1])}
    if dimension == 3:
        mesh.edges = {"axis": np.array([[0, 1], [1, 2]])}
    return build_mesh(dataclasses.replace(mesh, **changes), refine, fd.COMM_WORLD)


def steady(mesh, conditions, solver="direct", **loads):
    return last_step(Simulation(Problem(mesh, SOLID, conditions, **loads), DG(0), 1, solver=solver), 2e9, 1e9)


def inner_conditions(dimension=2, solvers=SOLVERS, simplices=False):
    mesh, rows, across = column(dimension, simplices=simplices), [], [0.3] * (dimension - 1)
    conditions = [
        Roller(["left", "bottom"] + ["front"] * (dimension == 3)),
        biotcg.Traction("middle", [0] * (dimension - 1) + [-5]),
        biotcg.Exchange("middle", 6, 1),
        Pressure("bottom", 9),
    ]
    for solver in solvers:
        step = steady(mesh, conditions, solver)
        top = step.probe("tip")
        rows.append([top.displacement[-1], step.probe([*across, 0.5]).pressure, step.outflow("middle")])
        rows[-1] += [step.force("middle")[-1], step.force("bottom")[-1]]
    return rows


# The exchange takes 6 (p - 1) = 2 (9 - p), so p = 3 at the middle.
INNER = [-0.5, 6, 12, -5, 5]


@pytest.mark.slow
def test_loads_and_exchange_on_inner_facets_in_every_solver_and_on_two_ranks():
    rows = inner_conditions() + on_ranks(2, inner_conditions)
    assert np.array(rows) == pytest.approx(np.tile(INNER, (8, 1)), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("simplices", [False, True])
def test_loads_and_exchange_on_inner_facets_in_3d(simplices):
    assert inner_conditions(3, ["multigrid"], simplices)[0] == pytest.approx(INNER, rel=1e-7)


def test_a_name_with_inner_and_outer_facets_holds_on_both():
    step = steady(
        column(), [Roller(["left", "bottom", "middle"]), Pressure("bottom", 8), Pressure("drains", 0)]
    )
    assert [step.probe((0.5, y)).pressure for y in (0.5, 1.5)] == pytest.approx([4, 0], abs=1e-8)
    assert (step.outflow("middle"), step.outflow("top")) == pytest.approx((16, 0), abs=1e-7)


def pinned():
    conditions = [Displacement("origin", (0, 0)), Displacement("tip", x=0), Pressure("tip", 7)]
    steps = [steady(column(), conditions, solver, force_density=(0, -3), source=1) for solver in SOLVERS]
    return [[*s.force("origin"), *s.force("tip"), s.outflow("tip"), s.probe("TIP").pressure] for s in steps]


@pytest.mark.slow
def test_points_hold_a_body_and_carry_its_weight():
    """The weight of 6 at x = 1/2 has a moment that the tip, at height 2, must balance."""
    rows = pinned() + on_ranks(2, pinned)
    assert np.array(rows) == pytest.approx(np.tile([1.5, 6, -1.5, 0, 2, 7], (8, 1)), abs=1e-6)


def test_an_edge_holds_all_its_nodes_after_refinement():
    step = steady(column(3), [Displacement("bottom", (0, 0, 0)), Pressure("axis", 3)], "multigrid", source=1)
    assert [step.probe((0, 0, z)).pressure for z in (0.2, 0.75, 1.9)] == pytest.approx([3] * 3)
    assert step.outflow("axis") == pytest.approx(2, rel=1e-6)


def test_a_point_load_may_name_its_point():
    step = steady(column(), [Displacement("bottom", (0, 0)), biotcg.PointForce("tip", lambda x: (x[1], 0))])
    assert step.force("bottom") == pytest.approx([-2, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (NormalLoad("drains", 1), "inside the body"),
        (biotcg.Absorbing("middle"), "inside the body"),
        (biotcg.Flux("tip", 1), "no area"),
        (Roller("origin"), "no area"),
        (biotcg.PointSource("top", 1), 'no point "top".*origin, tip'),
    ],
)
def test_a_condition_that_does_not_suit_its_place_is_refused(condition, message):
    with pytest.raises(InputError, match=message):
        Problem(column(refine=0), SOLID, [condition])


def test_nothing_is_reported_for_inner_facets_without_a_condition():
    with pytest.raises(InputError, match="no condition"):
        steady(column(), [Roller(["left", "bottom"])]).force("middle")


def test_a_load_on_a_node_set_says_that_it_keeps_to_the_outer_facets():
    mesh = column(node_sets=frozenset({"drains"}))
    with pytest.warns(UserWarning, match="outer facets only"):
        step = steady(mesh, [Roller(["left", "bottom"]), NormalLoad("drains", 5)])
    assert step.probe("tip").displacement[1] == pytest.approx(-1)


def squares(*corners, merged=True):
    """Unit squares at these lower left corners, refined once."""
    points = (np.array(corners)[:, None] + [(0, 0), (1, 0), (1, 1), (0, 1)]).reshape(-1, 2).astype(float)
    cells = np.arange(len(points))
    if merged:
        points, cells = np.unique(points, axis=0, return_inverse=True)
    mesh = MeshDescription(points, cells.reshape(-1, 4), "quadrilateral")
    mesh.boundaries, mesh.regions = side_planes(mesh), {str(i): np.array([i]) for i in range(len(corners))}
    return build_mesh(mesh, 1, fd.COMM_WORLD)


def refusals():
    clamp, heavy = Displacement("bottom", (0, 0)), material()
    problems = [
        (squares((0, 0), (0, 1), merged=False), SOLID, [clamp, Roller("left")]),
        (squares((0, 0), (1, 1)), SOLID, [clamp]),
        (squares((0, 0), (3, 0)), {0: heavy, 1: SOLID}, []),
        (squares((0, 0), (3, 0)), material(storage=0), [Roller("all"), Pressure("left", 0)]),
        # A three-hinged arch, two bodies that are each held, and a massless part of a heavy body.
        (squares((0, 0), (1, 1), (2, 0)), SOLID, [clamp]),
        (squares((0, 0), (3, 0)), SOLID, [clamp]),
        (squares((0, 0), (1, 0)), {0: heavy, 1: SOLID}, []),
    ]
    messages = []
    for problem in problems:
        try:
            Simulation(Problem(*problem), DG(0), 1).step(1)
            messages.append("")
        except InputError as error:
            messages.append(str(error))
    return messages


@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_each_piece_must_be_held_and_have_a_level_of_pressure(ranks):
    slides, turns, floats, sealed, *fine = refusals() if ranks == 1 else on_ranks(ranks, refusals)
    assert "around (0.5, 1.5)" in slides and "slide along y." in slides and "merge" in slides
    assert "around (1.5, 1.5)" in turns and "rotate" in turns
    assert "around (3.5, 0.5)" in floats and "slide along x and y" in floats
    assert "around (3." in sealed and "sealed" in sealed
    assert fine == [""] * 3
