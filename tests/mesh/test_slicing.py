"""Slicing layers of cells keeps the body, its names, its data, its curves and its ties."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import SHARED, needs_shared
from hypothesis import given, settings
from hypothesis import strategies as st

import biotcg
from biotcg.mesh.build import build_mesh, description_of
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.finer import tied_vertices
from biotcg.mesh.rows import find_rows
from biotcg.mesh.shapes import describe_shape
from biotcg.mesh.slicing import parallel_edges, sliced


def extents(mesh, parts):
    return np.ptp(mesh.points[parts], axis=1)


def measure(mesh, parts):
    """Of boxes of any dimension that lie along the axes."""
    return np.where(extents(mesh, parts) > 0, extents(mesh, parts), 1).prod(axis=1).sum()


def at_random(mesh, random, ties=()):
    shape = (len(mesh.cells), mesh.kind.dimension)
    halvings, at_ends = (
        random.integers(1, most, size=size) * (random.random(size) < 1 / len(mesh.cells))
        for most, size in ((3, shape), (5, (*shape, 2)))
    )
    halvings[0, 0] = 1
    return sliced(mesh, halvings, at_ends, ties)


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), dimension=st.sampled_from([2, 3]))
def test_slicing_keeps_the_body_its_names_and_its_data(seed, dimension):
    random = np.random.default_rng(seed)
    first = describe_shape(
        "box" if dimension == 3 else "rectangle", random.uniform(1, 3, dimension), [2] * dimension, False
    )
    # Neighbours number their axes differently.
    turns = [np.roll(np.reshape(cell, (-1, 4)), random.integers(4), axis=1).ravel() for cell in first.cells]
    slope, cells = random.normal(size=dimension), np.array(turns)
    first = replace(
        first,
        cells=cells,
        regions={"some": np.array([0, 3])},
        fields={"linear": (first.points @ slope)[cells]},
    )
    first.edges = {"line": np.sort(cells[:1, :2])} if dimension == 3 else {}
    mesh = at_random(at_random(first, random), random)
    named = np.vstack(list(mesh.boundaries.values()))
    assert len(named) == len(mesh.outer_facets()) and (find_rows(named, mesh.outer_facets()) >= 0).all()
    ours, theirs = (
        [
            measure(each, own)
            for own in (
                each.cells,
                each.cells[each.regions["some"]],
                *(each.boundaries | each.edges).values(),
            )
        ]
        for each in (mesh, first)
    )
    assert ours == pytest.approx(theirs) and len(set(mesh.orientations())) == 1
    assert mesh.fields["linear"] == pytest.approx((mesh.points @ slope)[mesh.cells])


def test_a_layer_is_graded_towards_the_side_that_is_asked_for():
    mesh = describe_shape("rectangle", [2, 1], [2, 1], False)
    at_ends = np.zeros((2, 2, 2))
    at_ends[:1] = 4 * (mesh.points[parallel_edges(mesh)[0], 0] == 1).all(axis=1) * [[1], [0]]
    found = sliced(mesh, 0, at_ends)
    assert (
        list(np.unique(found.points[:, 0])) == [0, 0.5, 0.75, 0.875, 0.9375, 1, 2] and len(found.cells) == 6
    )


def test_tied_sides_are_sliced_alike_though_no_layer_joins_them():
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [3, 0], [3, 1], [2, 1]], dtype=float)
    sides = {"left": np.array([[0, 3]]), "right": np.array([[5, 6]])}
    mesh = MeshDescription(points, np.array([[0, 1, 2, 3], [6, 7, 4, 5]]), "quadrilateral", sides)
    at_ends = np.zeros((2, 2, 2))
    at_ends[0, 1, 0] = 2
    found = sliced(mesh, 0, at_ends, tied_vertices(mesh, [("left", "right")]))
    for own in found.boundaries.values():
        assert list(np.unique(found.points[own, 1])) == [0, 0.25, 0.5, 1]


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", ["circle_cut.quad9.msh", "3x3x3_cube_hexa27.msh"])
def test_a_sliced_mesh_keeps_its_curves_and_comes_back_from_its_file(name, tmp_path):
    mesh = biotcg.read_mesh(SHARED / "meshes" / name)
    described = description_of(mesh)[0]
    finer = build_mesh(at_random(described, np.random.default_rng(1)), 0, mesh.comm)
    biotcg.write_mesh(finer, tmp_path / "finer.msh")
    first, second, third = (
        [
            fd.assemble(1 * fd.dx(domain=each, degree=6)),
            *(
                fd.assemble(1 * fd.ds(biotcg.boundary_markers(each, on), domain=each, degree=8))
                for on in described.boundaries
            ),
        ]
        for each in (mesh, finer, biotcg.read_mesh(tmp_path / "finer.msh"))
    )
    assert second == pytest.approx(first, rel=1e-7) and third == pytest.approx(second, rel=1e-12)
