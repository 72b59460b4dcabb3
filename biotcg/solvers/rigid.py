"""Finds a piece of the body that can move as a rigid body at no cost."""

import itertools

import numpy as np
from mpi4py import MPI

from biotcg.discretisation.constraints import Constraints
from biotcg.discretisation.equations import RATE, VECTOR
from biotcg.mesh.elements import reference_nodes, vertex_space
from biotcg.mesh.geometry import map_points
from biotcg.mesh.pieces import components, facet_keys, find_pieces, meetings, vertex_numbers
from biotcg.solvers.operator import Operator, chunks

_MOST_HINGED = 400
"""More pieces than this that are hinged to each other are left to the solver's own check."""


def loose_piece(operator: Operator, constraints: Constraints) -> tuple[str, np.ndarray | None] | None:
    """How some piece can move, and a point in it unless it is the only one; None if all are held.

    Pieces that share only vertices or edges are hinged there. Collective.
    """
    spaces, heavy = operator.spaces, operator.acts(VECTOR, RATE)
    mesh, comm = spaces.mesh, spaces.comm
    if all(comm.allgather(heavy.all())):
        return None
    vertices = vertex_numbers(mesh)
    pieces, count = find_pieces(comm, facet_keys(mesh, vertices))
    corners = map_points(mesh, reference_nodes(vertex_space(spaces.scalar)))  # (cell, vertex, axis)
    frames = _Frames(comm, pieces, count, corners)
    local = spaces.local_unknowns()[:, spaces.cell_slices[VECTOR]]
    axes = np.repeat(np.arange(spaces.dimension), local.shape[1] // spaces.dimension)
    positions = np.zeros((spaces.size, spaces.dimension))
    positions[: spaces.vector_size] = np.repeat(constraints.points[VECTOR], spaces.dimension, axis=0)
    positions = spaces.halo.extended(positions)

    def moves(cells: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """What each rigid motion of its piece does to a cell's unknown, (..., motion)."""
        cells, slots = np.broadcast_arrays(cells, slots)
        motions = frames.motions(pieces[cells.ravel()], positions[local[cells, slots].ravel()])
        return motions[np.arange(cells.size), axes[slots.ravel()]].reshape(*cells.shape, motions.shape[2])

    # Each support adds the square of what each rigid motion of its piece would move it by.
    cells, slots = np.nonzero(spaces.halo.extended(constraints.held).astype(bool)[local])
    supports = moves(cells, slots)
    grams = np.zeros((count, supports.shape[1], supports.shape[1]))
    np.add.at(grams, pieces[cells], supports[:, :, None] * supports[:, None, :])
    if not _first_loose(comm.allreduce(grams), np.empty((0, 2, 1 + spaces.dimension)), frames):
        return None

    # So do inertia, springs and dashpots, through the motions that they resist.
    for chunk in chunks(len(pieces), local.shape[1] ** 2):
        cells = np.arange(len(pieces))[chunk]
        np.add.at(
            grams, pieces[cells], _resisted(operator, cells, moves(cells[:, None], np.arange(len(axes))))
        )
    return _first_loose(comm.allreduce(grams), _hinges(comm, vertices, pieces, corners), frames)


def _resisted(operator: Operator, cells: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """The projectors on the motions, given as (cell, unknown, motion), that the cells' matrices resist."""
    projectors = np.zeros((len(cells), motions.shape[2], motions.shape[2]))
    for key, block in operator.cells.blocks.items():
        if key.rows == VECTOR:
            matrices = block[operator.cells.kinds[cells]]
            sizes = np.abs(matrices).max(axis=(1, 2))[:, None]
            if key.componentwise:
                projectors += (sizes[:, None] > 0) * np.eye(motions.shape[2])
                continue
            values, vectors = np.linalg.eigh(motions.swapaxes(1, 2) @ matrices @ motions)
            projectors += vectors * (np.abs(values) > 1e-11 * sizes)[:, None] @ vectors.swapaxes(1, 2)
    return projectors


def _first_loose(
    grams: np.ndarray, hinges: np.ndarray, frames: "_Frames"
) -> tuple[str, np.ndarray | None] | None:
    count, dimension = frames.centres.shape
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
