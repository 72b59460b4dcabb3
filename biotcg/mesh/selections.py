"""Names for parts of a mesh that are picked by position."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from biotcg.errors import InputError, suggestion
from biotcg.mesh.cuts import Cut, Test, find_cut
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.names import Place
from biotcg.mesh.rows import find_rows

Selections = Mapping[str, Test]
"""For each name, a test on an array of points, x[axis]."""
Interfaces = Selections | Place
"""Such tests for inner facets, or the names that a file has given to some."""

_SIDES = {
    2: (("left", "right"), ("bottom", "top")),
    3: (("left", "right"), ("front", "back"), ("bottom", "top")),
}


def with_selections(
    mesh: MeshDescription,
    regions: Selections | None,
    boundaries: Selections | None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    inner: Selections | None = None,
) -> MeshDescription:
    """The mesh with more names, for the cells, outer facets and inner facets whose centres pass a test.

    The first rank warns of a test that cuts through them.
    """

    def select(kind: str, name: str, test: Test, parts: np.ndarray) -> np.ndarray:
        dimension = mesh.kind.dimension - (kind != "cell")
        centres = mesh.points[parts if kind == "cell" else np.sort(parts, axis=1)].mean(axis=1)
        chosen = np.broadcast_to(test(centres.T), len(parts)).astype(bool)
        if not chosen.any():
            raise InputError(
                f'"{name}" selects no {kind} of the unrefined mesh. The test is made at their centres.'
            )
        if _is_pointwise(test, centres, chosen):
            cut = find_cut(mesh, parts, dimension, test, chosen)
            if cut and comm.rank == 0:
                warnings.warn(_described(cut, kind, name, dimension), stacklevel=5)
        return np.flatnonzero(chosen)

    outer = mesh.outline() if boundaries else np.empty(0)
    cells = {name: select("cell", name, test, mesh.cells) for name, test in (regions or {}).items()}
    facets = {
        name: np.sort(outer[select("boundary facet", name, test, outer)], axis=1)
        for name, test in (boundaries or {}).items()
    }
    inside = mesh.outline(inside=True) if inner else np.empty(0)
    for name, test in (inner or {}).items():
        if name in facets:
            raise InputError(f'"{name}" names both a boundary and an interface. Rename one.')
        facets[name] = np.sort(inside[select("inner facet", name, test, inside)], axis=1)
    return replace(mesh, regions=mesh.regions | cells, boundaries=mesh.boundaries | facets)


def with_interfaces(mesh: MeshDescription, interfaces: Interfaces | None, comm: MPI.Comm) -> MeshDescription:
    """The mesh, to be split along these."""
    if isinstance(interfaces, Mapping):
        mesh = with_selections(mesh, None, None, comm, interfaces)
    names, outer = [], mesh.outer_facets() if interfaces else np.empty(0)
    for given in map(str, [interfaces] if isinstance(interfaces, str | int) else interfaces or ()):
        alike = [name for name in mesh.boundaries if name.casefold() == given.strip().casefold()]
        if given not in mesh.boundaries and len(alike) != 1:
            raise InputError(f'the mesh has no facets "{given}". {suggestion(given, mesh.boundaries)}')
        names.append(given if given in mesh.boundaries else alike[0])
        if (find_rows(mesh.boundaries[names[-1]], outer) >= 0).all():
            raise InputError(
                f'"{given}" has no facet with cells on both sides, so it can be no interface. If its sides '
                "have nodes of their own, merge those: the mesh is split here."
            )
    return replace(mesh, interfaces=tuple(dict.fromkeys(names)))


def _is_pointwise(test: Test, centres: np.ndarray, chosen: np.ndarray) -> bool:
    """False if it is meant for these centres alone, as a mask is, or a comparison with their median."""
    more = np.vstack([centres, centres[chosen]])
    try:
        return np.array_equal(np.broadcast_to(test(more.T), len(more))[: len(centres)] != 0, chosen)
    except (ValueError, LookupError):
        return False


def _described(cut: Cut, kind: str, name: str, dimension: int) -> str:
    unit, near = ("m", "m^2", "m^3")[dimension - 1], ", ".join(f"{value:.9g}" for value in cut.near)
    # Enough digits to tell the two apart, and no more than the samples can know.
    digits = 3 if f"{cut.taken:.3g}" != f"{cut.meant:.3g}" else 5
    taken, meant = (f"{float(f'{value:.{digits}g}'):g} {unit}" for value in (cut.taken, cut.meant))
    return (
        f'the coarsest cells cannot follow the test of "{name}": it takes {taken}, where the test means '
        f"about {meant}. It cuts through {cut.parts} {kind}(s), as near ({near}). Each goes by its centre, "
        "whatever refine is. Give the coarsest mesh a line there, or move the test onto one."
    )


def side_planes(mesh: MeshDescription) -> dict[str, np.ndarray]:
    """The facets on each side of the bounding box, under the built-in names."""
    outer = mesh.outer_facets()
    corners = mesh.points[outer]
    ends = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    sides = {}
    for axis, names in enumerate(_SIDES[mesh.kind.dimension]):
        for name, end in zip(names, ends, strict=True):
            sides[name] = outer[
                (np.abs(corners[..., axis] - end[axis]) <= 1e-9 * (ends[1] - ends[0])[axis]).all(axis=1)
            ]
    return {name: facets for name, facets in sides.items() if len(facets)}
