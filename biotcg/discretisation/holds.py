"""From walls, plates, ties and seams to the change of variables in `basis.py`, on any level."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree

from biotcg import _internals
from biotcg.discretisation.basis import Basis, Frames, Links
from biotcg.discretisation.equations import VECTOR, Plate, Seam, Tie
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.mesh.elements import Space, cell_nodes
from biotcg.mesh.geometry import facet_points, node_coordinates
from biotcg.mesh.halo import owners, ownership
from biotcg.mesh.names import Markers, Site, lower_faces
from biotcg.mesh.nodes import NodesOn, owned, summed_at_nodes
from biotcg.mesh.pieces import components
from biotcg.mesh.twins import twins_of

_ALONG_AN_AXIS = 1e-10
_BESIDE_AN_AXIS, _BESIDE_A_WALL = np.sin(np.radians([20.0, 1.0]))
"""A normal adds nothing to prescribed components, or to other walls, if it is as near to them as this."""


@dataclass(frozen=True)
class Normals:
    """Directions in which owned nodes of the vector field are held. A node may have several."""

    nodes: np.ndarray
    directions: np.ndarray


class Holds:
    """Which unknowns are free, and in which basis. Collective."""

    def __init__(
        self,
        spaces: Spaces,
        alive: np.ndarray,
        prescribed: np.ndarray,
        normals: Normals | None = None,
        links: Sequence[Plate | Tie | Seam] = (),
    ) -> None:
        """`alive` and `prescribed` mark unknowns along the axes."""
        self._spaces, self.alive, self.linked = spaces, alive, links
        self.along_axes = prescribed & alive
        normals = normals or Normals(np.empty(0, dtype=int), np.empty((0, spaces.dimension)))
        self.normals = self._oblique(normals)
        """Those that lie along an axis have gone into `along_axes`."""
        self.held = self.along_axes.copy()
        ties = [each for each in links if isinstance(each, Tie)]
        sewn = {each.field: each.faces for each in links if isinstance(each, Seam)}
        tied = functools.cache(lambda space, faces: _tied_nodes(space, ties, faces))
        self._groups = groups = [
            tied(each, sewn.get(field, ())) for field, each in enumerate(spaces.of_fields)
        ]
        self._facing = tied(spaces.vector, lower_faces(spaces.mesh))
        frames, on_plates = self._frames(groups[VECTOR], [each for each in links if isinstance(each, Plate)])
        self.basis = Basis(spaces, frames, self._links(groups, on_plates))
        self.held[self.basis.links.followers] = True
        self.free = alive & ~self.held
        """Like `held`, in the new basis."""
        self.bound = self.held | self.basis.involved()
        """The unknowns along the axes on which constraints may exert a force."""

    def within(self, alive: np.ndarray, prescribed: np.ndarray | None = None) -> "Holds":
        """The same constraints on fewer unknowns, perhaps with others prescribed."""
        held = self.along_axes if prescribed is None else prescribed
        return Holds(self._spaces, self.alive & alive, held, self.normals, self.linked)

    def over_ties(self, values: np.ndarray, facing: bool = False) -> np.ndarray:
        """For each unknown along the axes, the sum of the values at all nodes that are tied to its own.

        With `facing`, the vector field's nodes count as tied across every interface.
        """
        spaces, sums = self._spaces, values.copy()
        for field, space in enumerate(spaces.of_fields):
            if (tied := self._facing if facing and field == VECTOR else self._groups[field]).count:
                unknowns = spaces.unknowns_at(field, tied.nodes[:, None], np.arange(space.block_size))
                totals = np.zeros((tied.count, space.block_size))
                np.add.at(totals, tied.labels, values[unknowns])
                sums[unknowns] = spaces.comm.allreduce(totals)[tied.labels]
        return sums

    def _oblique(self, normals: Normals) -> Normals:
        there = self.alive[self._spaces.unknowns_at(VECTOR, normals.nodes)]
        nodes, directions = normals.nodes[there], normals.directions[there]
        straight = np.sort(np.abs(directions), axis=1)[:, -2] < _ALONG_AN_AXIS
        axes = np.abs(directions[straight]).argmax(axis=1)
        self.along_axes[self._spaces.unknowns_at(VECTOR, nodes[straight], axes)] = True
        return Normals(nodes[~straight], directions[~straight])

    def _frames(self, groups: "_Groups", plates: Sequence[Plate]) -> tuple[Frames, list[np.ndarray]]:
        """Also marks the normals as held, and gives each plate's owned unknowns."""
        spaces, dimension = self._spaces, self._spaces.dimension
        walls: dict[int, list[np.ndarray]] = {}
        for node, direction in zip(self.normals.nodes.tolist(), self.normals.directions, strict=True):
            walls.setdefault(node, []).append(direction)
        axes = self.along_axes[: spaces.vector_size].reshape(-1, dimension)
        walls |= groups.common_walls(walls, axes)
        pushed: dict[int, list[int]] = {}
        for index, plate in enumerate(plates):
            nodes = owned(NodesOn(plate.site), spaces.vector)
            for node in nodes[self.alive[spaces.unknowns_at(VECTOR, nodes)]].tolist():
                pushed.setdefault(node, []).append(index)

        turned, rows, stuck = [], [], set()
        on_plates: list[list[int]] = [[] for _ in plates]
        for node in sorted(walls.keys() | pushed.keys()):
            frame = _Frame(axes[node])
            for direction in walls.get(node, ()):
                if (slot := frame.add(direction)) is not None:
                    self.held[node * dimension + slot] = True
            for index in pushed.get(node, ()):
                if (slot := frame.add(np.array(plates[index].direction), _BESIDE_A_WALL)) is None:
                    stuck.add(index)
                else:
                    on_plates[index].append(node * dimension + slot)
            if (matrix := frame.completed()) is not None:
                turned.append(node)
                rows.append(matrix)
        for index in sorted(set().union(*spaces.comm.allgather(stuck))):
            raise InputError(
                f"the {plates[index].label} cannot move: another condition holds a part of its rim."
            )
        frames = Frames(np.array(turned, dtype=int), np.reshape(rows, (-1, dimension, dimension)))
        return frames, [np.array(each, dtype=int) for each in on_plates]

    def _links(self, groups: Sequence["_Groups"], on_plates: Sequence[np.ndarray]) -> Links:
        spaces, comm = self._spaces, self._spaces.comm
        first = spaces.ranges[comm.rank]
        names = first + spaces.dimension * np.arange(spaces.vector.node_set.size)
        none = np.empty(0, dtype=int)
        if not self.linked:
            return Links(none, none, names, none)

        # Each row: an unknown's place, and a label that all which must equal it share.
        rows = [np.column_stack([each, np.full(len(each), -1 - i)]) for i, each in enumerate(on_plates)]
        labels = 0
        for field, space in enumerate(spaces.of_fields):
            tied = groups[field]
            for component in range(space.block_size):
                rows.append(
                    np.column_stack([spaces.unknowns_at(field, tied.nodes, component), labels + tied.labels])
                )
                labels += tied.count
        places, tags = np.vstack(rows).T
        places, tags = places[self.alive[places]], tags[self.alive[places]]
        numbers, tags, held = np.hstack(comm.allgather(np.array([first + places, tags, self.held[places]])))
        distinct, members = np.unique(numbers, return_inverse=True)
        kinds = np.unique(tags, return_inverse=True)[1]
        sets = components(len(distinct) + len(tags), np.column_stack([members, len(distinct) + kinds]))[1][
            members
        ]

        # A prescribed unknown leads its set if there is one, and never follows.
        order = np.lexsort((numbers, -held, sets))
        leaders = np.zeros(sets.max(initial=0) + 1, dtype=int)
        leaders[sets[order[::-1]]] = numbers[order[::-1]]
        mine = owners(spaces.ranges, numbers) == comm.rank
        follows = mine & (held == 0) & (numbers != leaders[sets])
        followers, once = np.unique(numbers[follows] - first, return_index=True)
        shared = np.unique(leaders[sets[tags < 0]])
        names[self._facing.nodes] = self._facing.least(names[self._facing.nodes])
        return Links(
            followers,
            leaders[sets[follows]][once],
            names,
            shared[owners(spaces.ranges, shared) == comm.rank] - first,
        )


class _Frame:
    """The directions of a node's components. A prescribed one keeps its axis, and so its value."""

    def __init__(self, prescribed: np.ndarray) -> None:
        self._rows, self._axes, self._used = np.eye(len(prescribed)), prescribed, prescribed.copy()

    def add(self, direction: np.ndarray, beside_axes: float = _BESIDE_AN_AXIS) -> int | None:
        """The component that now lies along the direction; None if the earlier ones fix it already."""
        rest = null_space(self._rows[self._used]) if self._used.any() else self._rows
        new = rest @ (rest.T @ direction)
        if np.linalg.norm(direction[~self._axes]) < beside_axes or np.linalg.norm(new) < _BESIDE_A_WALL:
            return None
        slot = int(np.where(self._used, -1, np.abs(new)).argmax())
        self._rows[slot], self._used[slot] = direction, True
        return slot

    def completed(self) -> np.ndarray | None:
        """With the free components across the others; None if all lie along the axes."""
        if np.abs(self._rows - np.eye(len(self._rows))).max() < _ALONG_AN_AXIS:
            return None
        self._rows[~self._used] = null_space(self._rows[self._used]).T
        return self._rows


@dataclass(frozen=True)
class _Groups:
    """The owned nodes of a space that are tied to others, with a label that each group shares."""

    space: Space
    nodes: np.ndarray
    labels: np.ndarray
    count: int

    def least(self, values: np.ndarray) -> np.ndarray:
        """For each node, the least value in its group."""
        least = np.full(self.count, np.iinfo(int).max)
        np.minimum.at(least, self.labels, values)
        return np.min(self.space.mesh().comm.allgather(least), axis=0)[self.labels]

    def common_walls(
        self, walls: dict[int, list[np.ndarray]], axes: np.ndarray
    ) -> dict[int, list[np.ndarray]]:
        """The same normals for all nodes of a group, so that they get the same frame."""
        if not self.count:
            return {}
        comm = self.space.mesh().comm
        pairs = list(zip(self.nodes.tolist(), self.labels.tolist(), strict=True))
        found = comm.allreduce([(label, walls[node]) for node, label in pairs if node in walls])
        common = dict(sorted(found, key=lambda each: len(each[1])))
        patterns = set(
            comm.allreduce([(label, *axes[node].tolist()) for node, label in pairs if label in common])
        )
        if len(patterns) > len(common):
            raise InputError(
                "where tied sides meet an inclined wall, both must have the same prescribed components."
            )
        return {node: common[label] for node, label in pairs if label in common}


def _among_facets(space: Space, site: Site) -> np.ndarray:
    """For each node on a site, the mean of the centres of its facets there. Collective."""
    sides, centres = site.sides(space.mesh()), facet_points(space.mesh(), site)[1].mean(axis=1)
    nodes = cell_nodes(space)[sides.cells[:, None], _internals.facet_nodes(space)[sides.facets]]
    rows = np.repeat(np.column_stack([np.ones(len(centres)), centres]), nodes.shape[1], axis=0)
    sums = summed_at_nodes(space, nodes, rows)
    return sums[:, 1:] / np.maximum(sums[:, :1], 1)


def _tied_nodes(space: Space, ties: Sequence[Tie], sewn: Markers) -> _Groups:
    if not ties and not sewn:
        return _Groups(space, np.empty(0, dtype=int), np.empty(0, dtype=int), 0)
    comm, points = space.mesh().comm, node_coordinates(space)
    ranges = ownership(comm, len(points))

    def gathered(site: Site) -> tuple[np.ndarray, ...]:
        nodes = owned(NodesOn(site), space)
        places = points[nodes]
        if lower_faces(space.mesh()):
            # Where an interface meets the side, twins are told apart by the facets that they belong to.
            places = 0.9 * places + 0.1 * _among_facets(space, site)[nodes]
        return tuple(
            map(np.concatenate, zip(*comm.allgather((ranges[comm.rank] + nodes, places)), strict=True))
        )

    pairs = [twins_of(space).pairs(sewn)] if sewn else []
    for tie in ties:
        (ours, here), (theirs, there) = gathered(tie.site), gathered(tie.other)
        tree = KDTree(there - there.mean(axis=0))
        gaps, nearest = tree.query(here - here.mean(axis=0))
        spacing = tree.query(tree.data, 2)[0][nearest, 1]
        if len(ours) != len(theirs) or (gaps > 1e-3 * spacing).any() or np.array_equal(ours, theirs[nearest]):
            raise InputError(
                f"the sides of the {tie.label} do not match: one must be the other, shifted, with the same "
                "cells on it. In Gmsh, make them periodic."
            )
        pairs.append(np.column_stack([ours, theirs[nearest]]))
    numbers, links = np.unique(np.vstack(pairs), return_inverse=True)
    count, labels = components(len(numbers), links.reshape(-1, 2))
    mine = owners(ranges, numbers) == comm.rank
    return _Groups(space, numbers[mine] - ranges[comm.rank], labels[mine], count)
