"""From a mesh as a file holds it to one that Firedrake can take: one cell type, checked, with its names."""

from collections import defaultdict

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.description import CELL_TYPES, MeshDescription
from biotcg.mesh.readers.curves import bends_of
from biotcg.mesh.readers.raw import Block, RawMesh
from biotcg.mesh.selections import side_planes

_FAMILIES = {
    **dict.fromkeys(("triangle", "triangle6"), "triangle"),
    **dict.fromkeys(("quad", "quad8", "quad9"), "quadrilateral"),
    **dict.fromkeys(("tetra", "tetra10"), "tetrahedron"),
    **dict.fromkeys(("hexahedron", "hexahedron20", "hexahedron27"), "hexahedron"),
}


def clean(raw: RawMesh) -> MeshDescription:
    blocks = [block for block in raw.blocks if len(block.nodes) and block.type != "vertex"]
    for block in blocks:
        if block.type not in _FAMILIES and not block.type.startswith("line"):
            raise InputError(
                f'it has cells of type "{block.type}". Mesh with triangles, quadrilaterals, tetrahedra or '
                "hexahedra, of first or second order."
            )
        if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
            raise InputError(
                "an element refers to a node that the file does not have. Export the mesh again."
            )
    dimension = max(map(_dimension, blocks), default=0)
    if dimension < 2:
        raise InputError("it has no surface or volume cells. In Gmsh, put them in a physical group too.")
    solid = [block for block in blocks if _dimension(block) == dimension]
    points = _points(raw.points, solid, dimension)
    families = {_FAMILIES[block.type] for block in solid}
    if len(families) > 1 and dimension == 3:
        raise InputError("it mixes tetrahedra and hexahedra. Mesh with one kind.")

    split = len(families) > 1
    cell_type = "triangle" if split else families.pop()
    cells, regions = _cells(solid, points, split)
    description = MeshDescription(points, cells, cell_type, regions=regions)
    description.bends = bends_of(points, [(_FAMILIES[block.type], block.nodes) for block in solid], split)
    _check_cells(description)
    description.boundaries = _boundaries(
        raw, [block for block in blocks if _dimension(block) == dimension - 1], description
    )
    return description


def _dimension(block: Block) -> int:
    return CELL_TYPES[_FAMILIES[block.type]].dimension if block.type in _FAMILIES else 1


def _points(points: np.ndarray, blocks: list[Block], dimension: int) -> np.ndarray:
    points = np.array(points, dtype=float)
    used = points[np.concatenate([block.nodes.ravel() for block in blocks])]
    if not np.isfinite(used).all():
        raise InputError("a node has a coordinate that is not finite.")
    if np.ptp(used[:, dimension:], axis=0).max(initial=0) > 1e-9 * np.ptp(used, axis=0).max():
        raise InputError(
            "it has only surface cells, and they do not lie in a plane of constant z. Rotate a plane mesh "
            "into the x-y plane; for a solid, export the volume cells too."
        )
    return points[:, :dimension].copy()


def _cells(blocks: list[Block], points: np.ndarray, split: bool) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The cells' vertices and the regions. With `split`, each quadrilateral becomes two triangles."""
    parts, members, count = [], defaultdict(list), 0
    for block in blocks:
        vertices = block.nodes[:, : CELL_TYPES[_FAMILIES[block.type]].vertices].astype(int)
        for piece in _halves(vertices, points) if split and vertices.shape[1] == 4 else [vertices]:
            for name, rows in block.groups.items():
                members[name].append(count + rows)
            parts.append(piece)
            count += len(piece)
    # Gmsh 2.2 repeats a cell for each of its groups.
    cells = np.vstack(parts)
    _, first, merged = np.unique(np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True)
    regions = {name: np.unique(merged.ravel()[np.concatenate(rows)]) for name, rows in members.items()}
    return cells[first], {name: rows for name, rows in regions.items() if len(rows)}


def _halves(quadrilaterals: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """The triangles on either side of the shorter diagonal."""
    lengths = np.linalg.norm(points[quadrilaterals[:, :2]] - points[quadrilaterals[:, 2:]], axis=2)
    turned = np.where(lengths[:, :1] <= lengths[:, 1:], quadrilaterals, np.roll(quadrilaterals, 1, axis=1))
    return [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]


def _check_cells(mesh: MeshDescription) -> None:
    def refuse(count: int, fault: str, vertices: np.ndarray) -> None:
        where = ", ".join(f"{value:g}" for value in mesh.points[vertices].mean(axis=0))
        raise InputError(
            f"the mesh is tangled: {count} {fault}, the first near ({where}). Mend or remesh it there."
        )

    if len(folded := np.flatnonzero(mesh.orientations() == 0)):
        refuse(len(folded), "cells are flat, folded or not convex", mesh.cells[folded[0]])
    # The two cells at a facet must lie on its two sides.
    facets = mesh.cells[:, mesh.kind.facets].reshape(-1, len(mesh.kind.facets[0]))
    _, first, same, counts = np.unique(
        np.sort(facets, axis=1), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    corners = mesh.points[facets[first][same.ravel()]]
    spans = corners[:, 2:] - corners[:, :2] if corners.shape[1] == 4 else corners[:, 1:] - corners[:, :1]
    inward = np.repeat(mesh.points[mesh.cells].mean(axis=1), len(mesh.kind.facets), axis=0) - corners.mean(
        axis=1
    )
    sides = np.bincount(
        same.ravel(), np.sign(np.linalg.det(np.concatenate([spans, inward[:, None]], axis=1)))
    )
    if len(overlaps := np.flatnonzero((counts > 2) | (np.abs(sides) > 1))):
        refuse(len(overlaps), "facets have cells that overlap", facets[first[overlaps[0]]])


def _boundaries(raw: RawMesh, blocks: list[Block], mesh: MeshDescription) -> dict[str, np.ndarray]:
    """The named facets. A file that names none gets the names of its bounding box's sides."""
    size, outer = len(mesh.kind.facets[0]), mesh.outer_facets()
    named = {
        name: [facet for facet in facets if len(facet) == size] for name, facets in raw.side_sets.items()
    }
    for block in blocks:
        for name, rows in block.groups.items():
            named.setdefault(name, []).extend(block.nodes[rows, :size])
    for name, nodes in raw.node_sets.items():
        if not named.get(name):
            named[name] = list(outer[np.isin(outer, nodes).all(axis=1)])
    boundaries = {name: np.array(facets, dtype=int) for name, facets in named.items() if facets}
    return boundaries or side_planes(mesh)
