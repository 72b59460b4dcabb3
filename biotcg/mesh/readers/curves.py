"""The second-order nodes of curved cells."""

import itertools

import numpy as np

from biotcg.mesh.description import MeshDescription
from biotcg.mesh.readers.raw import ElementGroup
from biotcg.mesh.rows import count_vertices, distinct_rows, find_rows

Bends = tuple[np.ndarray, np.ndarray]


def bends_of(mesh: MeshDescription, blocks: list[ElementGroup], split: bool) -> Bends | None:
    """Where the nodes would lie on straight cells and where they do lie; None if no cell is curved.

    `blocks` are the file's cells, and `split` says whether the mesh's were cut from them.
    """
    blocks = [block for block in blocks if block.nodes.shape[1] > block.element.vertices]
    middles = [_middles(block, mesh.points) for block in blocks]
    sizes = [np.ptp(mesh.points[block.vertices], axis=1).max(axis=1) for block in blocks]
    if not any(
        (np.abs(shifts).max(axis=(1, 2)) > 1e-9 * size).any()
        for (_, shifts), size in zip(middles, sizes, strict=True)
    ):
        return None
    if split and mesh.kind.dimension == 3:
        return _on_tetrahedra(mesh, blocks, [straight + shifts for straight, shifts in middles])

    pairs = []
    for block, (straight, shifts) in zip(blocks, middles, strict=True):
        pairs.append((straight, straight + shifts))
        if split and block.element.shape == "quadrilateral":
            # The centre's shift goes to whichever diagonal cuts the cell. A collapsed cell has none.
            whole = count_vertices(block.vertices) == 4
            corners = mesh.points[block.vertices[whole]]
            diagonals = (corners[:, :2] + corners[:, 2:]) / 2
            pairs.append((diagonals, diagonals + shifts[whole, -1:]))
    straight, bent = (
        np.vstack([pair[i].reshape(-1, mesh.kind.dimension) for pair in pairs]) for i in range(2)
    )
    return straight, bent


def _middles(block: ElementGroup, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The straight positions of a full set of second-order nodes, and their shifts: (cell, node, axis)."""
    element, corners = block.element, points[block.vertices]
    straight = np.stack([corners[:, around].mean(axis=1) for around in element.middles], axis=1)
    shifts = np.zeros_like(straight)
    given = block.nodes.shape[1] - element.vertices
    shifts[:, :given] = points[block.nodes[:, element.vertices :]] - straight[:, :given]
    for index, around in list(enumerate(element.middles))[given:]:
        # Cells with nodes on their edges alone imply the inner ones, from the shifts of the edges around.
        edges = [number for number, edge in enumerate(element.edges) if set(edge) <= set(around)]
        shifts[:, index] = shifts[:, edges].sum(axis=1) * 2 / len(around)
    return straight, shifts


def _on_tetrahedra(mesh: MeshDescription, blocks: list[ElementGroup], positions: list[np.ndarray]) -> Bends:
    """Each edge passes through the node of the smallest part of a cell that holds both its ends.

    So a face's diagonal passes through the face's centre, and stays on the curved surface.
    """
    candidates = []
    for block, nodes in zip(blocks, positions, strict=True):
        seen: set[tuple[int, int]] = set()
        for index, around in enumerate(block.element.middles):
            ends = set(itertools.combinations(sorted(around), 2)) - seen
            seen |= ends
            candidates += [(len(around), block.vertices[:, pair], nodes[:, index]) for pair in sorted(ends)]
    # In a collapsed cell a diagonal may be an edge too, and then the edge's node counts.
    candidates.sort(key=lambda candidate: candidate[0])
    edges = distinct_rows(mesh.cells[:, mesh.kind.edges].reshape(-1, 2))
    found = find_rows(edges, np.vstack([pairs for _, pairs, _ in candidates]))
    bent = np.vstack([nodes for _, _, nodes in candidates])
    return mesh.points[edges[found >= 0]].mean(axis=1), bent[found[found >= 0]]
