"""The kinds of element that a file may hold, with their nodes numbered as in VTK."""

from dataclasses import dataclass

from biotcg.mesh.description import CELL_TYPES, Corners


@dataclass(frozen=True)
class Element:
    shape: str
    dimension: int
    vertices: int
    edges: Corners = ()
    facets: Corners = ()
    """Their vertices all run the same way round, as seen from outside."""
    centres: Corners = ()
    """The faces and the cell itself, where second order gives them a node."""

    @property
    def middles(self) -> Corners:
        """For each node after the vertices, the vertices in whose middle it lies."""
        return self.edges + self.centres

    def nodes_on(self, part: tuple[int, ...], count: int) -> list[int]:
        """The nodes of an edge or a facet, vertices first, where the element has `count` nodes."""
        middles = enumerate(self.middles[: count - self.vertices], start=self.vertices)
        return [*part, *(node for node, around in middles if set(around) <= set(part))]


_EDGES = {shape: kind.edges for shape, kind in CELL_TYPES.items()}
_PRISM_SIDES = ((0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))

_TRIANGLE = Element("triangle", 2, 3, _EDGES["triangle"], _EDGES["triangle"])
_QUADRILATERAL = Element(
    "quadrilateral", 2, 4, _EDGES["quadrilateral"], _EDGES["quadrilateral"], ((0, 1, 2, 3),)
)
_TETRAHEDRON = Element(
    "tetrahedron", 3, 4, _EDGES["tetrahedron"], ((0, 1, 3), (1, 2, 3), (2, 0, 3), (0, 2, 1))
)
_HEXAHEDRON = Element(
    "hexahedron",
    3,
    8,
    _EDGES["hexahedron"],
    ((0, 4, 7, 3), (1, 2, 6, 5), (0, 1, 5, 4), (3, 7, 6, 2), (0, 3, 2, 1), (4, 5, 6, 7)),
    (*CELL_TYPES["hexahedron"].facets, tuple(range(8))),
)
_PRISM = Element(
    "prism",
    3,
    6,
    (*_EDGES["triangle"], (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)),
    (*_PRISM_SIDES, (0, 2, 1), (3, 4, 5)),
    _PRISM_SIDES,
)
_PYRAMID = Element(
    "pyramid",
    3,
    5,
    (*_EDGES["quadrilateral"], (0, 4), (1, 4), (2, 4), (3, 4)),
    ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    ((0, 1, 2, 3),),
)

ELEMENTS = {
    "vertex": Element("point", 0, 1),
    **dict.fromkeys(("line", "line3"), Element("line", 1, 2, ((0, 1),))),
    **dict.fromkeys(("triangle", "triangle6"), _TRIANGLE),
    **dict.fromkeys(("quad", "quad8", "quad9"), _QUADRILATERAL),
    **dict.fromkeys(("tetra", "tetra10"), _TETRAHEDRON),
    **dict.fromkeys(("hexahedron", "hexahedron20", "hexahedron27"), _HEXAHEDRON),
    **dict.fromkeys(("wedge", "wedge15", "wedge18"), _PRISM),
    **dict.fromkeys(("pyramid", "pyramid13", "pyramid14"), _PYRAMID),
}
"""By meshio's name, which ends in the number of nodes unless they are just the vertices."""


def node_count(name: str) -> int:
    digits = "".join(filter(str.isdigit, name))
    return int(digits) if digits else ELEMENTS[name].vertices
