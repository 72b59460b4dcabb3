"""Finds a piece of the body that can move as a rigid body at no cost."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from biotcg.discretisation.constraints import Constraints
from biotcg.discretisation.equations import RATE, VECTOR, Block
from biotcg.discretisation.factored import chunks
from biotcg.discretisation.joints import SPRINGS
from biotcg.mesh.elements import reference_nodes, vertex_space
from biotcg.mesh.geometry import map_points
from biotcg.mesh.pieces import components, facet_keys, find_pieces, meetings, vertex_numbers
from biotcg.solvers.operator.blocks import Operator
from biotcg.solvers.operator.floating import piece_of_unknowns

_MOST_HINGED = 400
"""More pieces than this that are hinged to each other are left to the solver's own check."""


Loose = tuple[str, np.ndarray | None]
"""How a piece can move, and a point in it unless it is the only one."""


def loose_piece(operator: Operator, constraints: Constraints, keys: Sequence[Block]) -> Loose | None:
    """A piece that neither the constraints nor the blocks `keys` hold. Collective.

    Pieces that share only vertices or edges are hinged there.
    """
    spaces, cells = operator.spaces, np.flatnonzero(constraints.living[VECTOR])
    mesh, comm, dimension = spaces.mesh, spaces.comm, spaces.dimension
    if any(key.power == RATE for key in keys) and all(
        comm.allgather(operator.acts(VECTOR, RATE)[cells].all())
    ):
        return None
    vertices = vertex_numbers(mesh)[cells]
    pieces, count = find_pieces(comm, facet_keys(mesh, vertices))
    corners = map_points(mesh, reference_nodes(vertex_space(spaces.scalar)))[cells]  # (cell, vertex, axis)
    frames = _Frames(comm, pieces, count, corners)
    local = spaces.local_unknowns()[cells, spaces.cell_slices[VECTOR]]
    positions = np.zeros((spaces.size, dimension))
    positions[: spaces.vector_size] = np.repeat(constraints.points[VECTOR], dimension, axis=0)

    # Each support adds the square of what each rigid motion of its piece would move it by.
    holds, followers = constraints.holds, constraints.holds.basis.links.followers
    supported = holds.held.copy()
    supported[followers] = False
    directions = holds.basis.directions()
    table = spaces.halo.extended(np.column_stack([supported, positions, directions]))
    rows, slots = np.nonzero(table[local, 0])
    points, along = np.split(table[local[rows, slots], 1:], 2, axis=1)
    moves = np.einsum("sa,sam->sm", along, frames.motions(pieces[rows], points))  # (support, motion)
    grams = np.zeros((count, moves.shape[1], moves.shape[1]))
    np.add.at(grams, pieces[rows], moves[:, :, None] * moves[:, None, :])
    joints = [_Joints(np.empty((0, 2, 1 + dimension)), np.empty((0, dimension)))]
    if not _first_loose(comm.allreduce(grams), joints[0], frames):
        return None

    # So do inertia, springs and dashpots, through the motions that they resist.
    axes = np.repeat(np.arange(dimension), local.shape[1] // dimension)
    for chunk in chunks(len(cells), local.shape[1] ** 2):
        own = np.repeat(pieces[chunk], len(axes))
        motions = frames.motions(own, table[local[chunk].ravel(), 1 : 1 + dimension])
        motions = motions[np.arange(len(own)), np.resize(axes, len(own))].reshape(
            -1, len(axes), moves.shape[1]
        )
        np.add.at(grams, pieces[chunk], _resisted(operator, keys, cells[chunk], motions))

    # Hinges, plates and ties let two points move alike.
    hinges = _hinges(comm, vertices, pieces, corners)
    joints += [_Joints(hinges, np.tile(axis, (len(hinges), 1))) for axis in np.eye(dimension)]
    ends = np.column_stack([piece_of_unknowns(spaces, local, pieces), positions])
    linked = np.stack([ends[followers], holds.basis.of_leaders(ends)], axis=1)
    joints += comm.allgather(
        _Joints(linked[followers < spaces.vector_size], directions[followers[followers < spaces.vector_size]])
    )
    all_joints = _Joints(*map(np.concatenate, zip(*joints, strict=True)))
    return _first_loose(comm.allreduce(grams), all_joints, frames, _bridged(operator, ends, frames))


def _bridged(operator: Operator, ends: np.ndarray, frames: "_Frames") -> sparse.csr_array | None:
    """The Gram matrix of all pieces' motions in which springs between cells add the squares of their strain.

    `ends` has each owned unknown's piece and position.
    """
    spaces, bridges = operator.spaces, operator.cells.bridges
    if not bridges or SPRINGS not in bridges.blocks:
        return None
    table = bridges.reading(np.column_stack([ends, spaces.unknown_components]))
    rows = np.flatnonzero(table[:, 0] >= 0)
    pieces, axes = table[rows, 0].astype(int), table[rows, -1].astype(int)
    motions = frames.motions(pieces, table[rows, 1:-1])[np.arange(len(rows)), axes]  # (unknown, motion)
    places = (
        np.repeat(rows, motions.shape[1]),
        (motions.shape[1] * pieces[:, None] + np.arange(motions.shape[1])).ravel(),
    )
    moved = sparse.csr_array(
        (motions.ravel(), places), shape=(len(table), len(frames.centres) * motions.shape[1])
    )
    strains = []
    for span in (each for each in bridges.spans if each.key == SPRINGS):
        strains.append(span.right[np.flatnonzero(span.middle.diagonal())][:, bridges.numbers] @ moved)
    return sparse.csr_array(sum(each.T @ each for each in strains))


class _Joints(NamedTuple):
    ends: np.ndarray
    """(joint, 2, the piece and then the position)."""
    directions: np.ndarray
    """Along which the two ends move alike."""


def _resisted(
    operator: Operator, keys: Sequence[Block], cells: np.ndarray, motions: np.ndarray
) -> np.ndarray:
    """The projectors on the motions, given as (cell, unknown, motion), that the cells' matrices resist."""
    projectors = np.zeros((len(cells), motions.shape[2], motions.shape[2]))
    for key, block in operator.cells.blocks.items():
        if key in keys and key.rows == VECTOR:
            matrices = block[operator.cells.kinds[cells]]
            sizes = np.abs(matrices).max(axis=(1, 2))[:, None]
            if key.componentwise:
                projectors += (sizes[:, None] > 0) * np.eye(motions.shape[2])
                continue
            values, vectors = np.linalg.eigh(motions.swapaxes(1, 2) @ matrices @ motions)
            projectors += vectors * (np.abs(values) > 1e-11 * sizes)[:, None] @ vectors.swapaxes(1, 2)
    return projectors


def _first_loose(
    grams: np.ndarray, joints: _Joints, frames: "_Frames", bridged: sparse.csr_array | None = None
) -> Loose | None:
    (count, dimension), size = frames.centres.shape, grams.shape[1]
    bridged = sparse.csr_array((count * size,) * 2) if bridged is None else bridged
    pairs = joints.ends[..., 0].astype(int)
    clusters = components(count, np.vstack([pairs, np.column_stack(bridged.nonzero()) // size]))[1]
    unsupported = np.flatnonzero(np.linalg.eigvalsh(grams)[:, 0] <= 1e-13 * grams.max(axis=(1, 2)))
    for cluster in np.unique(clusters[unsupported]):
        members = np.flatnonzero(clusters == cluster)
        if len(members) <= _MOST_HINGED:
            own = _Joints(*(each[clusters[pairs[:, 0]] == cluster] for each in joints))
            rows = (size * members[:, None] + np.arange(size)).ravel()
            gram = _joined(grams, members, own, frames) + bridged[rows][:, rows].toarray()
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


def _joined(grams: np.ndarray, members: np.ndarray, joints: _Joints, frames: _Frames) -> np.ndarray:
    """The Gram matrix of some pieces' motions, where each joint adds the square of its opening."""
    size, pieces = grams.shape[1], joints.ends[..., 0].astype(int)
    gram = np.zeros((len(members), len(members), size, size))
    gram[np.diag_indices(len(members))] = grams[members]
    places = np.searchsorted(members, pieces)
    moves = [
        sign * joints.directions[:, None] @ frames.motions(pieces[:, end], joints.ends[:, end, 1:])
        for end, sign in enumerate((1, -1))
    ]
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
