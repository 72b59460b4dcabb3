"""Small meshes of every kind of cell, as arrays, and measures of what becomes of them."""

import itertools

import numpy as np
from hypothesis import strategies as st

from biotcg.mesh.readers.elements import ELEMENTS, node_count
from biotcg.mesh.readers.raw import ElementGroup, RawMesh

CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
_FACES = ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7))
# Ways to fill a square or a cube. Vertex 8 is the cube's centre.
FILLS = {
    "quad": [("quad", (0, 1, 2, 3))],
    "triangles": [("triangle", (0, 1, 2)), ("triangle", (0, 3, 2))],
    "collapsed quads": [("quad", (0, 1, 3, 3)), ("quad", (1, 1, 2, 3))],
    "hexahedron": [("hexahedron", tuple(range(8)))],
    "pyramids": [("pyramid", (*face, 8)) for face in _FACES],
    "collapsed to pyramids": [("hexahedron", (*face, 8, 8, 8, 8)) for face in _FACES],
    "prisms": [("wedge", (0, 1, 2, 4, 5, 6)), ("wedge", (0, 3, 2, 4, 7, 6))],
    "collapsed to prisms": [
        ("hexahedron", (0, 1, 2, 2, 4, 5, 6, 6)),
        ("hexahedron", (0, 0, 2, 3, 4, 4, 6, 7)),
    ],
    "tetrahedra": [("tetra", (0, *path, 6)) for path in ((1, 2), (1, 5), (3, 2), (3, 7), (4, 5), (4, 7))],
}
# The fills that may lie on each other in a column, and beside those of the other lists.
PLANE = [["quad", "triangles", "collapsed quads"]]
SOLID = [["hexahedron", "pyramids", "collapsed to pyramids"], ["prisms", "collapsed to prisms"]]
COMPLETE = {"line": "line3", "triangle": "triangle6", "quad": "quad9", "tetra": "tetra10"}
COMPLETE |= {"hexahedron": "hexahedron27", "wedge": "wedge18", "pyramid": "pyramid14"}
EDGES_ONLY = COMPLETE | {
    "quad": "quad8",
    "hexahedron": "hexahedron20",
    "wedge": "wedge15",
    "pyramid": "pyramid13",
}


def lattice(fills, order=None):
    """Unit squares or cubes, filled as `fills` says by their lowest corners, in regions named as the fills.

    "left" is the side x = 0. `order` gives the second-order types.
    """
    numbers, blocks = {}, []

    def add(kind, corners, name):
        kind = (order or {}).get(kind, kind)
        middles = [corners[list(around)].mean(axis=0) for around in ELEMENTS[kind].middles]
        nodes = [*corners, *middles][: node_count(kind)]
        row = [numbers.setdefault(tuple(node.round(12)), len(numbers)) for node in nodes]
        blocks.append(ElementGroup(kind, np.array([row]), {name: np.array([0])}))

    for origin, fill in fills.items():
        corners = np.vstack([CUBE, [0.5] * 3]) + (*origin, 0)[:3]
        for kind, vertices in FILLS[fill]:
            add(kind, corners[list(vertices)], fill)
        if origin[0] == 0:
            kind, vertices = ("line", [0, 3]) if len(origin) == 2 else ("quad", [0, 3, 7, 4])
            add(kind, corners[vertices], "left")
    return RawMesh(np.array(list(numbers)), blocks)


@st.composite
def random_fills(draw):
    dimension = draw(st.sampled_from([2, 3]))
    counts, fills = [draw(st.integers(1, 2)) for _ in range(dimension)], {}
    for column in itertools.product(*map(range, counts[:-1])):
        choices = draw(st.sampled_from(PLANE if dimension == 2 else SOLID))
        fills |= {(*column, level): draw(st.sampled_from(choices)) for level in range(counts[-1])}
    return fills


def measure(mesh, rows):
    """The length, area or volume of simplices, or of parallelograms and parallelepipeds in VTK's order."""
    corners = mesh.points[rows]
    boxes = mesh.cell_type in ("quadrilateral", "hexahedron") and rows.shape[1] > 2
    if boxes and rows.shape[1] == 8:
        corners = corners[:, [0, 1, 3, 4]]
    elif boxes:
        corners = corners[:, :3]
    sides = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(np.linalg.det(sides @ sides.swapaxes(1, 2)))
    return sizes.sum() / (1 if boxes else [1, 1, 2, 6][sides.shape[1]])


def outline(mesh):
    """The cells, the names and the curves by position alone, so that any numbering gives the same."""

    def shapes(rows):
        return sorted(sorted(map(tuple, corners)) for corners in mesh.points[rows].round(9).tolist())

    return {
        "cells": shapes(mesh.cells),
        "regions": {name: shapes(mesh.cells[rows]) for name, rows in mesh.regions.items()},
        "boundaries": {name: shapes(rows) for name, rows in mesh.boundaries.items()},
        "bends": mesh.bends and set(map(tuple, np.hstack(mesh.bends).round(9).tolist())),
    }


def bent(raw):
    """The mesh under a quadratic map, which second-order cells follow exactly."""
    x, y, z = raw.points.T
    raw.points = np.column_stack([x + y * y / 32, y + x * x / 64, z + x * z / 16])
    return raw


def mutations(content):
    """The content cut short, or with a few bytes replaced, put in or left out."""
    words = [
        b"",
        b"0",
        b"-1",
        b"7",
        b"99999999999",
        b"1e308",
        b"nan",
        b" ",
        b"\n",
        b"\xff\xff\xff\x7f",
        b"\0",
    ]
    changes = st.tuples(
        st.randoms(use_true_random=True), st.sampled_from(words), st.sampled_from([0, 1, 4, 10**6])
    )

    def apply(drawn):
        result = content
        for random, word, length in drawn:
            start = random.randrange(len(result) + 1)
            result = result[:start] + word + result[start + length :]
        return result

    return st.lists(changes, min_size=1, max_size=2).map(apply)
