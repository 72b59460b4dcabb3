"""A mesh as plain arrays, from which the shapes and the readers alike build a Firedrake mesh."""

from dataclasses import dataclass, field

import numpy as np

from biotcg.mesh.rows import row_keys

Corners = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class CellType:
    """A kind of cell, with its vertices numbered as in VTK."""

    dimension: int
    vertices: int
    facets: Corners
    edges: Corners
    mirrored: tuple[int, ...]
    """The order of the vertices that reverses the orientation."""
    frames: Corners
    """Vertices with their neighbours in right-handed order; a valid cell has one sign on all frames."""


_TRIANGLE_EDGES = ((0, 1), (1, 2), (2, 0))
_SQUARE_EDGES = ((0, 1), (1, 2), (2, 3), (3, 0))

CELL_TYPES = {
    "triangle": CellType(2, 3, _TRIANGLE_EDGES, _TRIANGLE_EDGES, (0, 2, 1), ((0, 1, 2),)),
    "quadrilateral": CellType(
        2, 4, _SQUARE_EDGES, _SQUARE_EDGES, (0, 3, 2, 1), ((0, 1, 3), (1, 2, 0), (2, 3, 1), (3, 0, 2))
    ),
    "tetrahedron": CellType(
        3,
        4,
        ((0, 1, 3), (1, 2, 3), (0, 2, 3), (0, 1, 2)),
        (*_TRIANGLE_EDGES, (0, 3), (1, 3), (2, 3)),
        (1, 0, 2, 3),
        ((0, 1, 2, 3),),
    ),
    "hexahedron": CellType(
        3,
        8,
        ((0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7)),
        (*_SQUARE_EDGES, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)),
        (0, 3, 2, 1, 4, 7, 6, 5),
        tuple((i, (i + 1) % 4, (i + 3) % 4, i + 4) for i in range(4))
        + tuple((i + 4, (i + 3) % 4 + 4, (i + 1) % 4 + 4, i) for i in range(4)),
    ),
}


@dataclass
class MeshDescription:
    """Points, cells of one type, and named sets of cells, facets, edges and vertices."""

    points: np.ndarray
    cells: np.ndarray
    cell_type: str
    boundaries: dict[str, np.ndarray] = field(default_factory=dict)
    """For each name, the vertices of its facets, a row each. They may lie inside the body."""
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    """For each name, the numbers of its cells."""
    bends: tuple[np.ndarray, np.ndarray] | None = None
    """For curved cells: where second-order nodes would lie on straight cells, and where they do lie."""
    edges: dict[str, np.ndarray] = field(default_factory=dict)
    """In 3D: for each name, the two vertices of its edges, a row each."""
    vertices: dict[str, np.ndarray] = field(default_factory=dict)
    """For each name, the numbers of its points. A name may have facets, edges and vertices at once."""
    node_sets: frozenset[str] = frozenset()
    """The names that the file gave as sets of nodes, which leave open what surface a load is meant for."""
    axisymmetric: bool = False
    """Whether the file's elements stand for a body of revolution."""
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    """The file's data: (cell, 1) for cell data, and (cell, vertex) for node data."""
    void: dict[tuple[str, str], str] = field(default_factory=dict)
    """By "boundary" or "region" and name: why one that the file declares stands for nothing."""
    interfaces: tuple[str, ...] = ()
    """The boundaries along whose inner facets the mesh is split."""

    @property
    def kind(self) -> CellType:
        return CELL_TYPES[self.cell_type]

    def outer_facets(self) -> np.ndarray:
        """The sorted vertices of the facets that belong to one cell only."""
        return np.sort(self.outline(), axis=1)

    def outline(self, inside: bool = False) -> np.ndarray:
        """The same facets, or all others, with their vertices in their order around them."""
        facets = self.cells[:, self.kind.facets].reshape(-1, len(self.kind.facets[0]))
        _, first, counts = np.unique(row_keys(facets), return_index=True, return_counts=True)
        return facets[first[counts == 1 + inside]]

    def orientations(self) -> np.ndarray:
        """For each cell +1 or -1, or 0 if it is flat or folded. A straight angle at a corner is allowed."""
        corners = self.points[self.cells[:, self.kind.frames]]
        sides = corners[:, :, 1:] - corners[:, :, :1]
        volumes = np.linalg.det(sides)
        floor = 1e-10 * np.linalg.norm(sides, axis=3).prod(axis=2)
        return (volumes > floor).any(axis=1).astype(int) - (volumes < -floor).any(axis=1)
