"""From a file's cells to the mesh: splitting, names and joints."""

import itertools
from collections import Counter

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_samples import COMPLETE, CUBE, EDGES_ONLY, bent, lattice, measure, random_fills

from biotcg import InputError
from biotcg.mesh.build import build_mesh
from biotcg.mesh.readers.cleaning import clean
from biotcg.mesh.readers.raw import ElementGroup, RawMesh
from biotcg.mesh.rows import find_rows, row_keys

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def filled(fill, *counts, order=None):
    """A lattice without names."""
    raw = lattice(dict.fromkeys(itertools.product(*map(range, counts)), fill), order)
    raw.blocks = [block for block in raw.blocks if "left" not in block.groups]
    return raw


def nodes_at(raw, *positions):
    return np.array([np.flatnonzero((raw.points == (*each, 0)[:3]).all(axis=1))[0] for each in positions])


def test_rows_are_compared_as_sets_even_where_their_keys_would_overflow():
    rows = np.random.default_rng(0).integers(0, 3, (200, 8)) * 10**8
    expected = np.unique(np.sort(rows, axis=1), axis=0, return_inverse=True)[1].ravel()
    assert (np.unique(row_keys(rows), return_inverse=True)[1] == expected).all()
    assert find_rows(np.array([[2, 1], [1, 3]]), np.array([[0, 1], [1, 2]])).tolist() == [1, -1]


@settings(max_examples=30)
@given(random_fills(), st.sampled_from([None, COMPLETE, EDGES_ONLY]), st.integers(0, 1000))
def test_splitting_keeps_volumes_conformity_and_named_areas(fills, order, seed):
    raw, counts = lattice(fills, order), np.max(list(fills), axis=0) + 1
    raw.node_sets["top"] = np.flatnonzero(raw.points[:, len(counts) - 1] == counts[-1])
    # Turning the mesh changes which vertices come first, and so the diagonals.
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(counts),) * 2))[0]
    raw.points = raw.points[:, : len(counts)] @ turn
    mesh = clean(raw)
    volumes = {name: measure(mesh, mesh.cells[rows]) for name, rows in mesh.regions.items()}
    assert volumes == pytest.approx(Counter(fills.values()))
    areas = {name: measure(mesh, rows) for name, rows in mesh.boundaries.items()}
    assert areas == pytest.approx({"left": counts[1:].prod(), "top": counts[:-1].prod()})
    assert measure(mesh, mesh.outer_facets()) == pytest.approx(2 * (counts.prod() / counts).sum())
    assert (mesh.edges, mesh.vertices, mesh.bends) == ({}, {}, None)


@pytest.mark.parametrize("order", [COMPLETE, EDGES_ONLY])
def test_split_cells_stay_curved(order):
    fills = ["prisms", "collapsed to prisms", "hexahedron", "pyramids"]
    mesh = clean(bent(lattice({(x, 0, 0): fill for x, fill in enumerate(fills)}, order)))
    # The integral of the map's determinant, (1 - x y / 512) (1 + x / 16), over 4 x 1 x 1.
    exact = 4 + 8 / 16 - (8 + 64 / 3 / 16) / 2 / 512
    assert fd.assemble(1 * fd.dx(build_mesh(mesh, 0, fd.COMM_WORLD), degree=6)) == pytest.approx(exact, 1e-12)


def test_a_collapsed_quadrilateral_keeps_its_curved_edge():
    raw = filled("collapsed quads", 1, 1, order=EDGES_ONLY)
    raw.points[nodes_at(raw, (0.5, 0)), 1] = -0.15
    area = fd.assemble(1 * fd.dx(build_mesh(clean(raw), 0, fd.COMM_WORLD), degree=6))
    assert area == pytest.approx(1 + 2 / 3 * 0.15, 1e-12)


def test_thin_warped_layers_are_cut_alike_above_and_below():
    raw = lattice({(x, 0, z): ["hexahedron", "prisms"][x] for x in range(2) for z in range(3)})
    x, y, z = raw.points.T
    raw.points[:, 2] = 1e-3 * z + 0.3 * x * y
    mesh = clean(raw)
    assert measure(mesh, mesh.cells) == pytest.approx(6e-3) and len(mesh.points) == len(raw.points)


def test_a_cell_that_hides_a_face_from_its_first_vertex_is_filled_from_its_centre():
    raw = lattice({(0, 0, 0): "hexahedron", (1, 0, 0): "prisms"})
    # The first vertex moves out until it lies above the plane of a steep triangle of the top.
    raw.points[nodes_at(raw, (0, 0, 0), (1, 1, 1))] = (0, -0.6, 0), (1, 1, 3)
    raw.blocks.append(raw.blocks[0])
    mesh = clean(raw)
    assert len(mesh.points) == len(raw.points) + 1 and len(mesh.regions["hexahedron"]) == 12


@pytest.mark.parametrize(
    ("kind", "nodes", "message"),
    [
        ("quad", [0, 0, 1, 1], "flat"),
        ("hexahedron", [0, 1, 2, 3, 0, 1, 2, 3], "flat"),
        ("hexahedron", [0, 1, 0, 3, 4, 5, 6, 7], "opposite corners"),
        ("wedge", [0, 1, 2, 5, 4, 6], "tangled"),
        ("triangle7", range(7), 'type "triangle7"'),
    ],
)
def test_cells_without_a_proper_shape_are_refused(kind, nodes, message):
    with pytest.raises(InputError, match=message):
        clean(RawMesh(CUBE, [ElementGroup(kind, np.array([nodes]))]))


def test_a_node_set_takes_a_facet_only_with_its_middle_node():
    raw = filled("quad", 1, 2, order=EDGES_ONLY)
    raw.node_sets["walls"] = np.flatnonzero(raw.points[:, 0] != 0.5)
    mesh = clean(raw)
    assert np.ptp(mesh.points[mesh.boundaries["walls"]], axis=1).tolist() == [[0, 1]] * 4
    assert (mesh.node_sets, mesh.vertices) == ({"walls"}, {})


def test_a_node_set_takes_no_chord_but_inner_facets_and_lone_vertices():
    raw = filled("triangles", 3, 2)
    raw.node_sets["corner"] = nodes_at(raw, (2, 0), (3, 0), (3, 1))
    raw.node_sets["mixed"] = nodes_at(raw, (0, 2), (1, 2), (1, 1), (3, 0))
    mesh = clean(raw)
    assert measure(mesh, mesh.boundaries["corner"]) == measure(mesh, mesh.boundaries["mixed"]) == 2
    assert {name: mesh.points[rows].tolist() for name, rows in mesh.vertices.items()} == {"mixed": [[3, 0]]}


@pytest.mark.parametrize("fill", ["hexahedron", "prisms"])
def test_a_node_set_takes_edges_and_no_half_of_a_face(fill):
    raw = filled(fill, 1, 1, 1)
    raw.node_sets["rim"] = nodes_at(raw, (0, 0, 0), (1, 0, 0), (1, 0, 1))
    raw.axisymmetric = True
    mesh = clean(raw)
    assert measure(mesh, mesh.edges["rim"]) == 2 and mesh.axisymmetric
    assert set(mesh.boundaries) == {"left", "right", "front", "back", "bottom", "top"}


def test_inner_facets_alone_leave_the_sides_their_names():
    raw = filled("quad", 2, 1)
    raw.side_sets["drain"].append(nodes_at(raw, (1, 0), (1, 1)))
    assert list(clean(raw).boundaries) == ["left", "right", "bottom", "top", "drain"]


def test_equal_numbers_and_names_of_different_things_stay_apart():
    raw = filled("quad", 2, 1)
    base, tip = nodes_at(raw, (0, 0), (1, 0)), nodes_at(raw, (2, 1))
    raw.blocks.append(ElementGroup("vertex", tip[None], {"1": np.array([0]), "held": np.array([0])}))
    raw.side_sets |= {"1": [base], "held": [base], "same": [base], "other": [base]}
    raw.node_sets = {"same": base, "other": tip}
    with pytest.warns(UserWarning, match='both called "other"'):
        mesh = clean(raw)
    assert set(mesh.vertices) == {"point 1", "held", "node set other"}
    assert mesh.node_sets == {"node set other"}


def test_what_no_cell_has_is_warned_of_by_name():
    raw = filled("quad", 2, 1, order=COMPLETE)
    raw.side_sets["pile"] = [nodes_at(raw, (0, 0), (2, 1)), nodes_at(raw, (1, 0), (1, 1))]
    raw.blocks.append(ElementGroup("vertex", nodes_at(raw, (0.5, 0))[None], {"well": np.array([0])}))
    raw.node_sets = {"gauge": nodes_at(raw, (1.5, 1)), "everything": np.arange(len(raw.points))}
    with pytest.warns(UserWarning) as caught:
        mesh = clean(raw)
    said = [str(each.message) for each in caught]
    for name, place in [("pile", "(1, 0.5)"), ("well", "(0.5, 0)"), ("gauge", "(1.5, 1)")]:
        assert any(f'"{name}"' in text and place in text for text in said)
    assert (len(said), len(mesh.boundaries["pile"]), mesh.vertices) == (3, 1, {})


def together(*meshes, merge):
    points = np.vstack([raw.points for raw in meshes])
    numbers = np.arange(len(points))
    if merge:
        _, first, same = np.unique(points.round(9), axis=0, return_index=True, return_inverse=True)
        numbers = first[same.ravel()]
    starts = np.cumsum([0] + [len(raw.points) for raw in meshes])
    pairs = zip(meshes, starts, strict=False)
    return RawMesh(
        points, [ElementGroup(b.type, numbers[b.nodes + start]) for raw, start in pairs for b in raw.blocks]
    )


def fine_beside_coarse(fill, dimension, merge, order=None):
    fine = filled(fill, *[2] * dimension, order=order)
    fine.points = fine.points / 2 + (1, 0, 0)
    return together(filled(fill, *[1] * dimension, order=order), fine, merge=merge)


@pytest.mark.parametrize("order", [None, COMPLETE])
@pytest.mark.parametrize(
    ("fill", "dimension"),
    [("quad", 2), ("triangles", 2), ("hexahedron", 3), ("prisms", 3), ("tetrahedra", 3)],
)
def test_hanging_nodes_are_refused_within_a_body_and_warned_of_between_two(fill, dimension, order):
    raw = fine_beside_coarse(fill, dimension, True, order)
    if order:
        bent(raw)
    else:
        raw.points = (raw.points * 0.7 + 10).astype(np.float32)
    with pytest.raises(InputError, match=r"hanging node.* at \(1"):
        clean(raw)
    with pytest.warns(UserWarning, match="separate bodies.*hanging"), pytest.warns(match="coincide"):
        clean(fine_beside_coarse(fill, dimension, False, order))


def test_a_node_that_hangs_within_a_face_is_refused():
    points = np.vstack([CUBE, [(0.3, 0.6, 1), (0.5, 0.5, 2)]])
    fan = np.array([(4 + i, 4 + (i + 1) % 4, 8, 9) for i in range(4)])
    with pytest.raises(InputError, match=r"1 hanging node.* at \(0.3, 0.6, 1\)"):
        clean(RawMesh(points, [ElementGroup("hexahedron", np.arange(8)[None]), ElementGroup("tetra", fan)]))


@pytest.mark.parametrize("warp", [0, 0.1, -0.1])
def test_a_face_cut_along_both_diagonals_is_refused(warp):
    points = np.vstack([CUBE[:4], [(0.5, 0.5, 1), (0.5, 0.5, -1)]])
    points[0, 2] = warp
    cells = np.array([(0, 1, 2, 4), (0, 2, 3, 4), (1, 2, 3, 5), (1, 3, 0, 5)])
    with pytest.raises(InputError, match=r"different diagonals.* near \(0.5, 0.5, "):
        clean(RawMesh(points, [ElementGroup("tetra", cells)]))


def test_a_crack_stays_open_with_a_warning():
    raw = filled("quad", 2, 2)
    (mouth,) = nodes_at(raw, (0, 1))
    raw.points = np.vstack([raw.points, raw.points[mouth]])
    raw.blocks[0].nodes[raw.blocks[0].nodes == mouth] = len(raw.points) - 1
    with pytest.warns(UserWarning, match=r"2 nodes .* coincide .* at \(0, 1\)"):
        mesh = clean(raw)
    assert measure(mesh, mesh.outer_facets()) == 10


@pytest.mark.parametrize("fill", ["hexahedron", "tetrahedra"])
def test_thin_layers_and_a_lone_flat_cell_are_no_faulty_joints(fill):
    raw = filled(fill, 2, 1, 2)
    raw.points = raw.points * (100, 100, 1e-4) + (5e5, 5e6, 0)
    assert len(clean(raw).boundaries) == 6
    sliver = np.array([(0, 0, 0), (1, 0, 0.01), (1, 1, 0), (0, 1, 0.01)])
    assert len(clean(RawMesh(sliver, [ElementGroup("tetra", np.arange(4)[None])])).cells) == 1
