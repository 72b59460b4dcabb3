"""Local refinement keeps the body, its names, its data and its curves."""

from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import SHARED, last_step, material, needs_shared
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import CASE

import biotcg
from biotcg.mesh.bisection import as_simplices, bisected
from biotcg.mesh.build import description_of
from biotcg.mesh.finer import tied_vertices
from biotcg.mesh.readers import describe_file
from biotcg.mesh.rows import find_rows
from biotcg.mesh.shapes import describe_shape
from biotcg.mesh.writing import as_gmsh


def sizes(mesh, simplices):
    sides = mesh.points[simplices[:, 1:]] - mesh.points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(sides @ sides.swapaxes(1, 2)))


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), dimension=st.sampled_from([2, 3]))
def test_bisection_keeps_the_body_its_names_its_data_and_its_ties(seed, dimension):
    random = np.random.default_rng(seed)
    shape = describe_shape(
        "box" if dimension == 3 else "rectangle", random.uniform(1, 3, dimension), [2] * dimension, False
    )
    slope = random.normal(size=dimension)
    shape = replace(
        shape, regions={"some": np.array([0, 3])}, fields={"linear": (shape.points @ slope)[shape.cells]}
    )
    first = mesh = as_simplices(shape)
    for _ in range(3):
        times, before = (
            random.integers(4, size=len(mesh.cells)) * (random.random(len(mesh.cells)) < 0.1),
            mesh,
        )
        mesh, origins = bisected(
            mesh, times, ties=tied_vertices(mesh, [("left", "right"), ("bottom", "top")])
        )
        assert (sizes(mesh, mesh.cells) <= 1.001 * (sizes(before, before.cells) / 2.0**times)[origins]).all()
    # A hanging vertex would leave facets inside the body that belong to one cell alone.
    named = np.vstack(list(mesh.boundaries.values()))
    assert len(named) == len(mesh.outer_facets()) and (find_rows(named, mesh.outer_facets()) >= 0).all()
    ours, theirs = (
        [
            sizes(each, own).sum()
            for own in (each.cells, each.cells[each.regions["some"]], *each.boundaries.values())
        ]
        for each in (mesh, first)
    )
    assert ours == pytest.approx(theirs) and mesh.fields["linear"] == pytest.approx(
        (mesh.points @ slope)[mesh.cells]
    )
    left, right = (
        np.sort(mesh.points[mesh.boundaries[name]].mean(axis=1)[:, 1:] @ slope[1:])
        for name in ("left", "right")
    )
    assert left == pytest.approx(right)

    def worst(each):
        return (
            sizes(each, each.cells) / np.ptp(each.points[each.cells], axis=1).max(axis=1) ** dimension
        ).min()

    assert worst(mesh) > 0.1 * worst(first)


@pytest.mark.parametrize("place", [{"region": "Low"}, {"on": "bottom"}, {"where": lambda x: x[1] < 0.01}])
def test_the_cells_of_a_place_are_halved(place):
    mesh = biotcg.refined(
        biotcg.rectangle(cells=(2, 8), size=(1, 4), regions={"low": lambda x: x[1] < 0.5}), 2, **place
    )
    found = description_of(mesh)[0]
    areas, lowest = sizes(found, found.cells), found.points[found.cells][..., 1].min(axis=1)
    assert areas[lowest == 0].max() < 0.26 / 16 and areas[lowest > 2] == pytest.approx(0.25)


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    "name", ["circle_cut.quad9.msh", "3x3x3_cube_hexa27.msh", "pylith_reverse_fault.exo"]
)
def test_a_refined_mesh_keeps_its_measures_and_comes_back_from_its_file(name, tmp_path):
    mesh = biotcg.read_mesh(SHARED / "meshes" / name)
    middle, names = description_of(mesh)[0].points[:, 0].mean(), list(description_of(mesh)[0].boundaries)
    finer = biotcg.refined(mesh, 1, where=lambda x: x[0] <= middle)
    biotcg.write_mesh(finer, tmp_path / "finer.msh")
    first, second, third = (
        [
            fd.assemble(1 * fd.dx(domain=each, degree=6)),
            *(
                fd.assemble(1 * fd.ds(biotcg.boundary_markers(each, on), domain=each, degree=8))
                for on in names
            ),
        ]
        for each in (mesh, finer, biotcg.read_mesh(tmp_path / "finer.msh"))
    )
    assert second == pytest.approx(first, rel=1e-7) and third == pytest.approx(second, rel=1e-12)


def test_the_file_has_overlapping_names_and_data(tmp_path):
    mesh = as_simplices(describe_shape("box", [1, 2, 3], [2, 1, 1], False))
    mesh.regions, mesh.vertices = {"a b": np.arange(5), "2": np.arange(3, 7)}, {"corner": np.array([0])}
    mesh.edges = {"line": np.array([[0, 1]])}
    mesh.fields = {
        "cells": mesh.points[mesh.cells].mean(axis=1)[:, :1],
        "nodes": mesh.points[mesh.cells][..., 2],
    }
    (tmp_path / "a.msh").write_bytes(as_gmsh(mesh := bisected(mesh, np.full(12, 2))[0]))
    read = describe_file(tmp_path / "a.msh")
    rows = find_rows(mesh.cells, read.cells)
    assert all(set(rows[own]) == set(read.regions[name]) for name, own in mesh.regions.items())
    assert all(np.array_equal(read.fields[name][rows], own) for name, own in mesh.fields.items())
    assert [len(read.edges["line"]), list(read.vertices["corner"])] == [len(mesh.edges["line"]), [0]]


@pytest.mark.slow
def test_interfaces_and_tied_sides_follow():
    mesh = biotcg.rectangle(cells=(2, 2), interfaces={"joint": lambda x: x[1] == 0.5})
    mesh = biotcg.refined(
        mesh, 3, where=lambda x: np.hypot(x[0], x[1] - 0.5) < 0.01, tied=[("left", "right")]
    )
    conditions = [
        biotcg.Displacement("bottom", [0, 0]),
        biotcg.Tied("left", "right"),
        biotcg.Traction("top", [1, 0]),
    ]
    problem = biotcg.Problem(
        mesh, material(density=0), [*conditions, biotcg.Interface("joint", shear_stiffness=4)]
    )
    assert last_step(biotcg.Simulation(problem), 1, 1).interface("joint", (0.01, 0.5)).slip == pytest.approx(
        0.25
    )


def test_a_case_asks_for_finer_cells(biotcg):
    Path("a.toml").write_text(CASE)
    assert (
        "triangle cells"
        in biotcg("check", "a.toml", "--set", 'mesh.finer=[{where="y > 190 cm", levels=2}]').out
    )
    for entry, message in (
        ('{where="y > 3"}', "holds at no cell"),
        ('{on="tpo"}', '"top"'),
        ("{levels=2}", "give one of"),
    ):
        assert message in biotcg("check", "a.toml", "--set", f"mesh.finer=[{entry}]", status=2).err
