"""Finds a piece of the body that can move as a rigid body at no cost."""

import itertools

import numpy as np
from mpi4py import MPI

from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import reference_nodes, vertex_space
from biotcg.mesh.geometry import map_points
from biotcg.mesh.pieces import components, facet_keys, find_pieces, meetings, vertex_numbers

_MOST_HINGED = 400
"""More pieces than this that are hinged to each other are left to the solver's own check."""


def loose_piece(
    spaces: Spaces, points: np.ndarray, held: np.ndarray, heavy: np.ndarray
) -> tuple[str, np.ndarray | None] | None:
    """How some piece can move, and a point in it unless it is the only one; None if all are held.

    `points` are the owned nodes of the vector field, `held` marks the prescribed unknowns, and `heavy`
    the cells with inertia. Pieces that share only vertices or edges are hinged there. Collective.
    """
    mesh, comm, dimension = spaces.mesh, spaces.comm, spaces.dimension
    vertices = vertex_numbers(mesh)
    pieces, count = find_pieces(comm, facet_keys(mesh, vertices))
    corners = map_points(mesh, reference_nodes(vertex_space(spaces.scalar)))  # (cell, vertex, axis)
    frames = _Frames(comm, pieces, count, corners)

    # Each support adds the square of what each rigid motion of its piece would move it by.
    local = spaces.halo.local(spaces.layout.unknowns)
    cells, slots = np.nonzero(spaces.halo.extended(held).astype(bool)[local])
    nodes = len(spaces.layout.orders[0].T)
    cells, slots = cells[slots < dimension * nodes], slots[slots < dimension * nodes]
    positions = np.zeros((spaces.size, dimension))
    positions[: spaces.vector_size] = np.repeat(points, dimension, axis=0)
    moves = frames.motions(pieces[cells], spaces.halo.extended(positions)[local[cells, slots]])
    moves = moves[np.arange(len(moves)), slots // nodes]  # (support, motion)
    grams = np.zeros((count, moves.shape[1], moves.shape[1]))
    np.add.at(grams, pieces[cells], moves[:, :, None] * moves[:, None, :])
    grams[np.unique(pieces[heavy])] += np.eye(moves.shape[1])
    grams = comm.allreduce(grams)

    hinges = _hinges(comm, vertices, pieces, corners) if count > 1 else np.empty((0, 2, 1 + dimension))
    pairs = hinges[..., 0].astype(int)
    clusters = components(count, pairs)[1]
    unsupported = np.flatnonzero(np.linalg.eigvalsh(grams)[:, 0] <= 1e-13 * grams.max(axis=(1, 2)))
    for cluster in np.unique(clusters[unsupported]):
        members = np.flatnonzero(clusters == cluster)
        if len(members) <= _MOST_HINGED:
            gram = _joined(grams, members, hinges[clusters[pairs[:, 0]] == cluster], frames)
            if found := _free_motion(gram, len(members), dimension):
                return found[1], frames.centres[members[found[0]]] if count > 1 else None
    return None


class _Frames:
    """The centre and the size of each piece, which make its rigid motions of comparable size."""

    def __init__(self, comm: MPI.Comm, pieces: np.ndarray, count: int, corners: np.ndarray) -> None:
        ends = np.full((count, 2, corners.shape[2]), np.inf)  # The least, and minus the greatest.
        np.minimum.at(ends, pieces, np.stack([corners.min(axis=1), -corners.max(axis=1)], axis=1))
        comm.Allreduce(MPI.IN_PLACE, ends, MPI.MIN)
        self.centres, self._sizes = (ends[:, 0] - ends[:, 1]) / 2, -ends.sum(axis=1).min(axis=1)

    def motions(self, pieces: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The slides and then the turns of the pieces, at a point of each: (point, axis, motion)."""
        x, dimension = (points - self.centres[pieces]) / self._sizes[pieces, None], points.shape[1]
        planes = list(itertools.combinations(range(dimension), 2))
        motions = np.zeros((len(x), dimension, dimension + len(planes)))
        motions[:, :, :dimension] = np.eye(dimension)
        for turn, (i, j) in enumerate(planes, start=dimension):
            motions[:, i, turn], motions[:, j, turn] = x[:, j], -x[:, i]
        return motions


def _hinges(comm: MPI.Comm, vertices: np.ndarray, pieces: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The vertices that pieces share, (hinge, 2, the piece and then the position), on all ranks."""
    pairs = np.column_stack([vertices.ravel(), np.repeat(pieces, vertices.shape[1])])
    pairs, first = np.unique(pairs, axis=0, return_index=True)
    rows = np.column_stack([pairs[:, 1], corners.reshape(-1, corners.shape[2])[first]])
    met = meetings(comm, pairs[:, 0], rows)
    return np.concatenate(comm.allgather(met[met[:, 0, 0] != met[:, 1, 0]]))


def _joined(grams: np.ndarray, members: np.ndarray, hinges: np.ndarray, frames: _Frames) -> np.ndarray:
    """The Gram matrix of some pieces' motions, where each hinge adds the square of its opening."""
    size, pieces = grams.shape[1], hinges[..., 0].astype(int)
    gram = np.zeros((len(members), len(members), size, size))
    gram[np.diag_indices(len(members))] = grams[members]
    places = np.searchsorted(members, pieces)
    moves = [sign * frames.motions(pieces[:, side], hinges[:, side, 1:]) for side, sign in enumerate((1, -1))]
    for a, b in itertools.product(range(2), repeat=2):
        np.add.at(gram, (places[:, a], places[:, b]), moves[a].swapaxes(1, 2) @ moves[b])
    return gram.swapaxes(1, 2).reshape(len(members) * size, -1)


def _free_motion(gram: np.ndarray, count: int, dimension: int) -> tuple[int, str] | None:
    """The piece that moves most in a motion that costs nothing, and that motion in words."""
    values, vectors = np.linalg.eigh(gram)
    free = vectors[:, values <= 1e-13 * gram.max()].reshape(count, len(gram) // count, -1)
    if not free.size:
        return None
    piece = int((free**2).sum(axis=(1, 2)).argmax())
    # A slide is free if it lies in the span of what the free motions do to this piece.
    reach = np.diag(free[piece] @ np.linalg.pinv(free[piece], 1e-6))
    axes = [name for name, share in zip("xyz"[:dimension], reach, strict=False) if share > 1 - 1e-6]
    return piece, f"slide along {' and '.join(axes)}" if axes else "rotate"
