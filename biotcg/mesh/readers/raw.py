"""A mesh as a file holds it."""

import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.readers.elements import ELEMENTS, Element


@dataclass
class Block:
    """Elements of one type, with meshio's name for it and VTK's order of the nodes."""

    type: str
    nodes: np.ndarray
    groups: dict[str, np.ndarray] = field(default_factory=dict)
    """For each name, the rows that belong to it."""

    @property
    def element(self) -> Element:
        return ELEMENTS[self.type]

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : self.element.vertices].astype(int, copy=False)


@dataclass
class RawMesh:
    points: np.ndarray
    blocks: list[Block]
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    """Rows of `points`, with the nodes in the middle of edges and faces."""
    side_sets: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    """Each facet by its vertices, in their order around it; in 3D also edges."""
    axisymmetric: bool = False


def unknown_cells(name: str) -> InputError:
    return InputError(
        f'it has cells of type "{name}". Mesh with triangles, quadrilaterals, tetrahedra, hexahedra, prisms '
        "or pyramids, of first or second order."
    )


def groups_by_value(tags: np.ndarray, name: Callable[[int], str]) -> dict[str, np.ndarray]:
    return {name(int(tag)): np.flatnonzero(tags == tag) for tag in np.unique(tags)}


def through_file(read: Callable[[str], Any], data: bytes) -> Any:
    """What a reader that needs a real file makes of these bytes."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "mesh")
        path.write_bytes(data)
        return read(str(path))
