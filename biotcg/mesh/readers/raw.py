"""A mesh as a file holds it."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.readers.checks import position
from biotcg.mesh.readers.elements import ELEMENTS, Element

MOST_BYTES = 2**30


@dataclass
class ElementGroup:
    """Elements of one type, with meshio's name for it and VTK's order of the nodes."""

    type: str
    nodes: np.ndarray
    groups: dict[str, np.ndarray] = field(default_factory=dict)
    """For each name, the rows that belong to it."""
    data: dict[str, np.ndarray] = field(default_factory=dict)
    """For each of the file's cell data, a value for each row; NaN where it gives none."""

    @property
    def element(self) -> Element:
        return ELEMENTS[self.type]

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : self.element.vertices].astype(int, copy=False)


@dataclass
class RawMesh:
    points: np.ndarray
    blocks: list[ElementGroup]
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    """Rows of `points`, with the nodes in the middle of edges and faces."""
    side_sets: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    """Each facet by its vertices, in their order around it; in 3D also edges."""
    axisymmetric: bool = False
    beside: dict[str, list[ElementGroup]] = field(default_factory=dict)
    """Facets, edges and points that other files name. The file's own names come first."""
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    declared: list[tuple[str, int | None]] = field(default_factory=list)
    """Names that may have no elements, with the dimension that they are meant for, if the file tells it."""
    left_out: list[str] = field(default_factory=list)
    """Boundaries that the reader could not use, and has warned of."""
    advice: str = "Give it some, and export the mesh again."
    """For a name without elements."""


def unknown_cells(name: str, corners: np.ndarray | None = None) -> InputError:
    """`corners` are those of the first such cell, if the reader gets that far."""
    where = f", the first near {position(corners)}" if corners is not None and len(corners) else ""
    return InputError(
        f'it has cells of type "{name}"{where}. Mesh with triangles, quadrilaterals, tetrahedra, hexahedra, '
        "prisms or pyramids, of first or second order."
    )


def groups_by_value(tags: np.ndarray) -> dict[int, np.ndarray]:
    """The rows that have each value."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts)[1:], strict=True))
