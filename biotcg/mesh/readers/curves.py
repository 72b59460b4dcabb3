"""The second-order nodes of curved cells."""

import numpy as np

from biotcg.mesh.description import CELL_TYPES


def bends_of(
    points: np.ndarray, blocks: list[tuple[str, np.ndarray]], split: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Where the nodes would lie on straight cells and where they do lie; None if no cell is curved.

    With `split`, a quadrilateral's centre becomes the middle of whichever diagonal cuts it.
    """
    pairs, curved = [], False
    for cell_type, nodes in blocks:
        kind = CELL_TYPES[cell_type]
        if nodes.shape[1] == kind.vertices:
            continue
        entities = list(kind.edges)
        entities += list(kind.facets) if cell_type == "hexahedron" else []
        entities += [tuple(range(kind.vertices))] if kind.vertices > kind.dimension + 1 else []
        corners = points[nodes[:, : kind.vertices]]
        straight = np.stack([corners[:, entity].mean(axis=1) for entity in entities], axis=1)
        shifts = np.zeros_like(straight)
        given = nodes.shape[1] - kind.vertices
        shifts[:, :given] = points[nodes[:, kind.vertices :]] - straight[:, :given]
        for index, entity in list(enumerate(entities))[given:]:
            # Eight- and twenty-node cells imply their inner nodes, from the shifts of the edges around.
            edges = [number for number, edge in enumerate(kind.edges) if set(edge) <= set(entity)]
            shifts[:, index] = shifts[:, edges].sum(axis=1) * 2 / len(entity)
        curved |= bool((np.abs(shifts).max(axis=(1, 2)) > 1e-9 * np.ptp(corners, axis=1).max(axis=1)).any())
        pairs.append((straight, straight + shifts))
        if split and cell_type == "quadrilateral":
            middles = (corners[:, :2] + corners[:, 2:]) / 2
            pairs.append((middles, middles + shifts[:, -1:]))
    if not curved:
        return None
    straight, bent = (np.vstack([pair[i].reshape(-1, points.shape[1]) for pair in pairs]) for i in range(2))
    return straight, bent
