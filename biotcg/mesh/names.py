"""Names of boundaries and regions, and the Firedrake markers behind them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from biotcg import _internals
from biotcg.errors import InputError, suggestion

Mesh: TypeAlias = Any
"""A Firedrake mesh."""

Place: TypeAlias = str | int | Sequence[str | int]
"""One or more names. On a plain Firedrake mesh the names are its integer markers."""


@dataclass(frozen=True)
class Names:
    boundaries: dict[str, tuple[int, ...]]
    regions: dict[str, tuple[int, ...]]
    whole_boundary: tuple[int, ...] | None
    """The markers that cover the boundary, or None if a part of it has no marker."""
    interior: tuple[str, ...] = ()
    """Named facets that all lie inside the body."""


def attach_names(mesh: Mesh, names: Names) -> None:
    # On the topology, so that a mesh made from moved coordinates keeps its names.
    mesh.topology.biotcg_names = names


def names_of(mesh: Mesh) -> Names:
    """The mesh's names. Collective on the first call for a plain Firedrake mesh."""
    if not hasattr(mesh.topology, "biotcg_names"):
        counts = {marker: _count_facets(mesh, (marker,)) for marker in _label_values(mesh, "Face Sets")}
        outer = tuple(marker for marker, count in counts.items() if count)
        covered = _count_facets(mesh, outer) == _count_facets(mesh, None)
        regions: dict[str, tuple[int, ...]] = {str(m): (m,) for m in _label_values(mesh, "Cell Sets")}
        attach_names(mesh, Names({str(m): (m,) for m in outer}, regions, outer if covered else None))
    return mesh.topology.biotcg_names


def boundary_markers(mesh: Mesh, on: Place) -> tuple[int, ...]:
    """The Firedrake markers of named boundaries, for ``ds(markers)``. The name "all" is the whole boundary.

    Letter case is ignored where that leaves one match.
    """
    names = names_of(mesh)
    for name in set(map(str, np.ravel(on))) & set(names.interior):
        raise InputError(f'"{name}" lies inside the body, and conditions act on the outer boundary only.')
    whole = {"all": names.whole_boundary} if names.whole_boundary else {}
    return _look_up(on, names.boundaries, "boundary", whole)


def region_markers(mesh: Mesh, region: Place) -> tuple[int, ...]:
    """The Firedrake markers of named regions, for ``dx(markers)``."""
    return _look_up(region, names_of(mesh).regions, "region", {})


def region_cells(mesh: Mesh, region: Place) -> np.ndarray:
    """Whether each owned cell lies in the region."""
    inside = np.zeros(mesh.cell_set.total_size, dtype=bool)
    for marker in region_markers(mesh, region):
        inside[mesh.cell_subset(marker).indices] = True
    return inside[: mesh.cell_set.size]


def _look_up(
    place: Place, known: dict[str, tuple[int, ...]], kind: str, implicit: dict[str, tuple[int, ...]]
) -> tuple[int, ...]:
    wanted = [place] if np.ndim(place) == 0 else list(place)  # type: ignore[arg-type]
    if not wanted:
        raise InputError(f"no {kind} is named: the list is empty.")
    markers: set[int] = set()
    for name in map(str, wanted):
        folded = name.strip().casefold()
        matches = [name] if name in known else [other for other in known if other.casefold() == folded]
        if len(matches) == 1:
            markers.update(known[matches[0]])
        elif folded in implicit:
            markers.update(implicit[folded])
        else:
            raise InputError(f'the mesh has no {kind} "{name}". {suggestion(name, known)}')
    return tuple(sorted(markers))


def _label_values(mesh: Mesh, label: str) -> list[int]:
    plex = mesh.topology_dm
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set().union(*mesh.comm.allgather(local)))


def _count_facets(mesh: Mesh, markers: tuple[int, ...] | None) -> int:
    return mesh.comm.allreduce(len(_internals.exterior_facets(mesh, markers)[0]))
