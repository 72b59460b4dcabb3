"""Names for parts of a mesh that are picked by position."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.description import MeshDescription

Selections = Mapping[str, Callable[[np.ndarray], np.ndarray]]
"""For each name, a test on an array of points, x[axis]."""

_SIDES = {
    2: (("left", "right"), ("bottom", "top")),
    3: (("left", "right"), ("front", "back"), ("bottom", "top")),
}


def with_selections(
    mesh: MeshDescription, regions: Selections | None, boundaries: Selections | None
) -> MeshDescription:
    """The mesh with more names, for the cells and the boundary facets whose centres pass a test."""

    def select(
        kind: str, name: str, test: Callable[[np.ndarray], np.ndarray], vertices: np.ndarray
    ) -> np.ndarray:
        rows = np.flatnonzero(np.broadcast_to(test(mesh.points[vertices].mean(axis=1).T), len(vertices)))
        if not len(rows):
            raise InputError(
                f'"{name}" selects no {kind} of the unrefined mesh. The test is made at their centres.'
            )
        return rows

    outer = mesh.outer_facets() if boundaries else np.empty(0)
    cells = {name: select("cell", name, test, mesh.cells) for name, test in (regions or {}).items()}
    facets = {
        name: outer[select("boundary facet", name, test, outer)] for name, test in (boundaries or {}).items()
    }
    return replace(mesh, regions=mesh.regions | cells, boundaries=mesh.boundaries | facets)


def side_planes(mesh: MeshDescription) -> dict[str, np.ndarray]:
    """The facets on each side of the bounding box, under the built-in names."""
    outer = mesh.outer_facets()
    corners = mesh.points[outer]
    ends = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    sides = {}
    for axis, names in enumerate(_SIDES[mesh.kind.dimension]):
        for name, end in zip(names, ends, strict=True):
            sides[name] = outer[
                (np.abs(corners[..., axis] - end[axis]) <= 1e-9 * (ends[1] - ends[0])[axis]).all(axis=1)
            ]
    return {name: facets for name, facets in sides.items() if len(facets)}
