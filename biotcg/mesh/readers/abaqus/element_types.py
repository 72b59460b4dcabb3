"""Abaqus's element types, with the order of their nodes and the numbers of their faces."""

import re
from dataclasses import dataclass

from biotcg.mesh.description import CELL_TYPES, Corners
from biotcg.mesh.readers.abaqus.cards import Line

# For each shape: its dimension, its vertices, and its faces S1, S2, ...
_SHAPES: dict[str, tuple[int, int, Corners]] = {
    "line": (1, 2, ()),
    "triangle": (2, 3, CELL_TYPES["triangle"].facets),
    "quad": (2, 4, CELL_TYPES["quadrilateral"].facets),
    "tetra": (3, 4, ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0))),
    "pyramid": (3, 5, ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0))),
    "wedge": (3, 6, ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0))),
    "hexahedron": (
        3,
        8,
        ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
    ),
}
# Shapes by the number of nodes.
_PLANE = {3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"}
_SOLID = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"} | dict.fromkeys(
    (8, 20, 27), "hexahedron"
)
# The letters after the number of nodes choose fields and integration. Only V changes the nodes.
_AXISYMMETRIC = r"(?:CAX|CGAX|DCAX|DCCAX|ACAX)(\d)[A-Z]*"
_FAMILIES = {
    r"(?:CPE|CPEG|CPS|DC2D|DCC2D|AC2D|M3D|SFM3D|R3D|S|DS|STRI)(\d)[A-Z]*\d?": _PLANE,
    _AXISYMMETRIC: _PLANE,
    r"(?:C|DC|DCC|AC|Q)3D(\d\d?)[A-UW-Z]*": _SOLID,
    r"T[23]D(\d)[A-Z]*": {2: "line", 3: "line"},
}
# Where VTK's order differs: Abaqus has a line's middle second, and a brick's centre before its faces.
_ORDERS = {"line3": (0, 2, 1), "hexahedron27": (*range(20), 26, 24, 23, 25, 21, 22, 20)}


@dataclass(frozen=True)
class ElementType:
    name: str
    cell: str
    """meshio's name."""
    order: tuple[int, ...]
    """For each node in VTK's order, its place on the data line."""
    dimension: int
    vertices: int
    faces: Corners
    axisymmetric: bool


def element_type(name: str, line: Line) -> ElementType:
    name = "".join(name.upper().split())
    for pattern, shapes in _FAMILIES.items():
        if (match := re.fullmatch(pattern, name)) and (count := int(match[1])) in shapes:
            dimension, vertices, faces = _SHAPES[shapes[count]]
            cell = shapes[count] + (str(count) if count > vertices else "")
            order = _ORDERS.get(cell, tuple(range(count)))
            return ElementType(name, cell, order, dimension, vertices, faces, pattern == _AXISYMMETRIC)
    raise line.error(
        f"{name[:40]} elements are not supported. Keep only plane, axisymmetric or solid continuum elements."
    )
