"""A prescribed slip, as the values of the unknowns that follow others across its interface.

At the rim of a buried fault the two sides share their nodes, and cannot slip. The nodes next to the rim make
up for that, so that each facet has its whole moment and the ground farther off does not notice.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from biotcg.discretisation.basis import Basis
from biotcg.discretisation.equations import VECTOR, Equations, Seam
from biotcg.discretisation.faces import FacePoints
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.names import lower_faces
from biotcg.mesh.pieces import components


class SlipValues:
    """Of all slips in a phase. Every method is collective."""

    def __init__(self, equations: Equations, spaces: Spaces, basis: Basis, since: float | None) -> None:
        """With `since`, those that hold at the start count from that time."""
        self._slips, self._since = equations.slips, since
        faces = [lower_faces(spaces.mesh, each.site) for each in self._slips]
        self._points = [FacePoints(equations, spaces, VECTOR, each) for each in faces]
        ends = np.vstack([each.ends for each in self._points])
        closed = np.empty((0, 2), dtype=int)
        seam = next(each for each in equations.all_of(Seam) if each.field == VECTOR)
        if still := tuple(sorted(set(seam.faces).difference(*faces))):
            closed = FacePoints(equations, spaces, VECTOR, still).ends

        # Nodes that a seam holds together count as one. The slips then fix all others' places.
        nodes, pairs = np.unique(np.vstack([ends, closed]), return_inverse=True)
        pairs = pairs.reshape(-1, 2)
        count, classes = components(len(nodes), pairs[len(ends) :])
        sides = classes[pairs[: len(ends)]]
        at_rim = np.split(sides[:, 0] == sides[:, 1], np.cumsum([each.count for each in self._points])[:-1])
        making_up = sparse.block_diag(list(map(_making_up, self._points, at_rim)))
        present = np.concatenate([each.areas > 0 for each in self._points])
        entries, places = np.outer(present, [-1.0, 1.0]), (np.repeat(np.arange(len(sides)), 2), sides.ravel())
        jumps = sparse.csr_array((entries.ravel(), places), shape=(len(sides), count))
        together = sparse.csr_array(
            (np.ones(count), (components(count, sides[present])[1], np.arange(count)))
        )
        self._factors = splu(sparse.csc_array(jumps.T @ jumps + together.T @ together))
        self._right = jumps.T @ making_up

        links, width = basis.links, spaces.dimension
        firsts = (
            np.array([spaces.ranges[spaces.comm.rank] + links.followers, links.leaders])
            - links.followers % width
        )
        own = (links.followers < spaces.vector_size) & np.isin(firsts, nodes).all(axis=0)
        own[own] = np.isin(
            classes[np.searchsorted(nodes, firsts[0, own])], sides[present & ~np.concatenate(at_rim)]
        )
        self.unknowns = links.followers[own]
        self._classes, self._directions = (
            classes[np.searchsorted(nodes, firsts[:, own])],
            basis.directions()[self.unknowns],
        )

    def at(self, times: np.ndarray) -> np.ndarray:
        """(1, unknown, time), as `NodalValues` gives them."""
        values = np.empty((1, len(self.unknowns), len(times)))
        for column, time in enumerate(times):
            follower, leader = self._factors.solve(self._right @ self._given(time))[self._classes]
            values[0, :, column] = ((follower - leader) * self._directions).sum(axis=1)
        return values

    def _given(self, time: float) -> np.ndarray:
        """(point, axis)."""
        parts = []
        for slip, points in zip(self._slips, self._points, strict=True):
            values = points.values(slip.value, time)
            if self._since is not None and slip.from_start:
                values -= points.values(slip.value, self._since)
            parts.append(values if slip.value.ufl_shape else values[:, None] * points.frames[:, 1])
        return np.vstack(parts)


def _making_up(points: FacePoints, at_rim: np.ndarray) -> sparse.csr_array:
    """From the slip that is asked for to that which the points take."""
    nearness = np.einsum("fnv,fv->fn", points.hats, at_rim[points.vertices]) ** 2 * ~at_rim[points.of_nodes]
    totals = (nearness * points.node_areas).sum(axis=1)[:, None]
    areas = np.maximum(points.summed(points.node_areas), np.finfo(float).tiny)[points.of_nodes]
    gains = np.divide(
        nearness * points.node_areas, totals * areas, 0 * nearness, where=totals * areas > 1e-200
    )
    entries = gains[:, :, None] * (points.node_areas * at_rim[points.of_nodes])[:, None]
    rows, columns = np.broadcast_arrays(points.of_nodes[..., None], points.of_nodes[:, None])
    added = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=(points.count,) * 2)
    return sparse.eye_array(points.count) + added
