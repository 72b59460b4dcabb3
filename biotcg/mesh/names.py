"""Names of regions, facets, edges and points, and the Firedrake markers behind them."""

import functools
import operator
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from biotcg import _internals
from biotcg.errors import InputError, suggestion

Mesh: TypeAlias = Any
"""A Firedrake mesh."""

Place: TypeAlias = str | int | Sequence[str | int]
"""One or more names. On a plain Firedrake mesh the names are its integer markers."""


Markers: TypeAlias = tuple[int, ...]
Cells: TypeAlias = frozenset[int] | None
"""The markers of some cells; None for the whole mesh."""
Found = TypeVar("Found")


class Face(NamedTuple):
    """One side of inner facets along which the mesh is split. To Firedrake it is a part of the boundary."""

    is_upper: bool
    twin: int
    """The marker of the other side."""
    region: int
    beyond: int
    """The markers of its own cells, and of those across."""


@dataclass(frozen=True)
class Names:
    """The markers of each name. One name may stand for outer and inner facets, edges and points at once."""

    boundaries: dict[str, Markers]
    regions: dict[str, Markers]
    whole_boundary: Markers | None
    """The markers that cover the boundary, or None if a part of it has no marker."""
    interior: dict[str, Markers] = field(default_factory=dict)
    edges: dict[str, Markers] = field(default_factory=dict)
    points: dict[str, Markers] = field(default_factory=dict)
    node_sets: frozenset[str] = frozenset()
    """The names that a file gave as sets of nodes."""
    axisymmetric: bool = False
    void: dict[tuple[str, str], str] = field(default_factory=dict)
    """By kind and name: why one that a file declares stands for nothing."""
    faces: dict[int, Face] = field(default_factory=dict)
    """By their markers, which are among the interior ones."""


@dataclass(frozen=True)
class Site:
    """Where a condition acts."""

    outer: Markers = ()
    inner: Markers = ()
    """Facets inside the body."""
    spots: Markers = ()
    """Edges and points, which have no area."""

    @property
    def markers(self) -> Markers:
        return tuple(sorted({*self.outer, *self.inner, *self.spots}))

    def __or__(self, other: "Site") -> "Site":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Site(*(tuple(sorted({*ours, *theirs})) for ours, theirs in pairs))

    def parted(self, mesh: Mesh) -> tuple[Markers, Markers, Markers]:
        """The markers of its outer facets, of its whole inner ones, and of the faces of its split ones."""
        faces = names_of(mesh).faces
        outer, inner = (tuple(each for each in own if each not in faces) for own in (self.outer, self.inner))
        return outer, inner, tuple(each for each in self.markers if each in faces)

    def sides(self, mesh: Mesh) -> "Sides":
        outer, inner, split = self.parted(mesh)
        parts = []
        for markers, beyond in (
            (outer, 0),
            *(((each,), names_of(mesh).faces[each].beyond) for each in split),
        ):
            cells, facets = _internals.exterior_facets(mesh, markers)
            parts.append((cells, facets, np.full(len(cells), -1), np.full(len(cells), beyond)))
        whole = _internals.interior_facets(mesh, inner)
        return Sides(*map(np.concatenate, zip(*parts, (*whole, 0 * whole[0]), strict=True)))


class Sides(NamedTuple):
    """Facets as the owned cells see them. An inner facet has two sides."""

    cells: np.ndarray
    facets: np.ndarray
    """Their numbers within the cells."""
    others: np.ndarray
    """The cells across them, or -1."""
    beyond: np.ndarray
    """Where the mesh is split, the marker of the cell across in its place; else 0."""

    def shares(self, mesh: Mesh, cells: Cells) -> np.ndarray:
        """What part of its facet each side stands for, if only some cells count. Collective."""
        inside = cell_mask(mesh, cells)
        across = self.beyond > 0 if cells is None else np.isin(self.beyond, list(cells))
        return inside[self.cells] / (1 + (across | inside[self.others] & (self.others >= 0)))


def has_marker(marker: int, cells: Cells) -> bool:
    return cells is None or marker in cells


def lower_faces(mesh: Mesh, site: Site | None = None, cells: Cells = None) -> Markers:
    """Those of a site or of the whole mesh, where it is split and has some cells on both sides."""
    return tuple(
        marker
        for marker, face in names_of(mesh).faces.items()
        if not face.is_upper and (site is None or marker in site.markers)
        if has_marker(face.region, cells) and has_marker(face.beyond, cells)
    )


def both_faces(mesh: Mesh, lower: Markers) -> Site:
    return Site((), (*lower, *(names_of(mesh).faces[each].twin for each in lower)))


def attach_names(mesh: Mesh, names: Names) -> None:
    # On the topology, so that a mesh made from moved coordinates keeps its names.
    mesh.topology.biotcg_names = names


def names_of(mesh: Mesh) -> Names:
    """The mesh's names. Collective on the first call for a plain Firedrake mesh."""
    if not hasattr(mesh.topology, "biotcg_names"):
        markers, comm = _label_values(mesh, "Face Sets"), mesh.comm
        outer = tuple(marker for marker in markers if _count_facets(mesh, (marker,)))
        inner = [m for m in markers if comm.allreduce(len(_internals.interior_facets(mesh, (m,))[0]))]
        covered = _count_facets(mesh, outer) == _count_facets(mesh, None)
        boundaries, regions, interior = map(_by_number, (outer, _label_values(mesh, "Cell Sets"), inner))
        attach_names(mesh, Names(boundaries, regions, outer if covered else None, interior))
    return mesh.topology.biotcg_names


def _by_number(markers: Sequence[int]) -> dict[str, Markers]:
    return {str(marker): (marker,) for marker in markers}


def named_sites(mesh: Mesh, on: Place) -> dict[str, Site]:
    """Each name's site, under the mesh's own spelling. The name "all" is the whole outer boundary."""
    names = names_of(mesh)
    known = {
        name: Site(
            names.boundaries.get(name, ()),
            names.interior.get(name, ()),
            names.edges.get(name, ()) + names.points.get(name, ()),
        )
        for name in names.boundaries | names.interior | names.edges | names.points
    }
    whole = {"all": Site(names.whole_boundary)} if names.whole_boundary else {}
    # A file's set of all nodes is often called so, and has always meant its outer facets here.
    known |= {
        name: Site(known[name].outer) for name in names.node_sets & known.keys() if name.casefold() == "all"
    }
    return _look_up(mesh, on, known, "boundary", whole)


def find_site(mesh: Mesh, on: Place) -> Site:
    return functools.reduce(operator.or_, named_sites(mesh, on).values())


def find_surface(mesh: Mesh, on: Place) -> Site:
    """The facets that a load per area acts on. What a name has besides is refused, or named in a warning."""
    surface = Site()
    for name, site in named_sites(mesh, on).items():
        if not (site.outer or site.inner):
            raise InputError(
                f'"{name}" consists of edges or points, which have no area. '
                "Prescribe a value there, or use a point load."
            )
        from_nodes = name in names_of(mesh).node_sets
        facets = Site(site.outer, () if from_nodes and site.outer else site.inner)
        if facets != site and mesh.comm.rank == 0:
            kind = "outer facets" if facets.inner != site.inner else "facets"
            warnings.warn(
                f'a load on "{name}" acts on its {kind} only, not on its other nodes.', stacklevel=2
            )
        surface |= facets
    return surface


def point_marker(mesh: Mesh, name: str) -> Markers:
    """The markers of a name that stands for points alone."""
    names = names_of(mesh)
    others = names.boundaries | names.interior | names.edges
    alone = {known: markers for known, markers in names.points.items() if known not in others}
    return _joined(_look_up(mesh, name, alone, "point", {}))


def boundary_markers(mesh: Mesh, on: Place) -> tuple[int, ...]:
    """The Firedrake markers of named facets, for ``ds(markers)``, or for ``dS(markers)`` inside the body.

    The name "all" is the whole outer boundary. Letter case is ignored where that leaves one match.
    """
    site = find_site(mesh, on)
    if not (site.outer or site.inner):
        raise InputError(f"{on!r} consists of edges or points, and has no facets.")
    return Site(site.outer, site.inner).markers


def region_markers(mesh: Mesh, region: Place) -> tuple[int, ...]:
    """The Firedrake markers of named regions, for ``dx(markers)``."""
    return _joined(_look_up(mesh, region, names_of(mesh).regions, "region", {}))


def find_cells(mesh: Mesh, region: Place | None) -> Cells:
    return None if region is None else frozenset(region_markers(mesh, region))


def common_cells(*parts: Cells) -> Cells:
    limited = [part for part in parts if part is not None]
    return frozenset.intersection(*limited) if limited else None


def cell_mask(mesh: Mesh, cells: Cells) -> np.ndarray:
    """Whether each local cell is among them; the owned cells come first. Collective."""
    inside = np.full(mesh.cell_set.total_size, cells is None)
    for marker in sorted(cells or ()):
        inside[mesh.cell_subset(marker).indices] = True
    return inside


def region_cells(mesh: Mesh, region: Place) -> np.ndarray:
    """Whether each owned cell lies in the region."""
    return cell_mask(mesh, find_cells(mesh, region))[: mesh.cell_set.size]


def _look_up(
    mesh: Mesh, place: Place, known: dict[str, Found], kind: str, implicit: dict[str, Found]
) -> dict[str, Found]:
    wanted = [place] if np.ndim(place) == 0 else list(place)  # type: ignore[arg-type]
    if not wanted:
        raise InputError(f"no {kind} is named: the list is empty.")
    meant = "region" if kind == "region" else "boundary"
    found, void = (
        {},
        {name.casefold(): why for (own, name), why in names_of(mesh).void.items() if own == meant},
    )
    for name in map(str, wanted):
        folded = name.strip().casefold()
        matches = [name] if name in known else [other for other in known if other.casefold() == folded]
        if len(matches) == 1:
            found[matches[0]] = known[matches[0]]
        elif folded in implicit:
            found[folded] = implicit[folded]
        elif folded in void:
            raise InputError(f'the mesh\'s file declares the {kind} "{name}", but {void[folded]}')
        else:
            raise InputError(f'the mesh has no {kind} "{name}". {suggestion(name, known)}')
    return found


def _joined(found: dict[str, Markers]) -> Markers:
    return tuple(sorted(set().union(*found.values())))


def _label_values(mesh: Mesh, label: str) -> list[int]:
    plex = mesh.topology_dm
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set().union(*mesh.comm.allgather(local)))


def _count_facets(mesh: Mesh, markers: tuple[int, ...] | None) -> int:
    return mesh.comm.allreduce(len(_internals.exterior_facets(mesh, markers)[0]))
