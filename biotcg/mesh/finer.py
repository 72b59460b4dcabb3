"""Smaller cells where a user asks for them."""

from collections.abc import Sequence

import numpy as np

from biotcg.errors import InputError, require_integer, suggestion
from biotcg.mesh.bisection import Ties, as_simplices, bisected
from biotcg.mesh.build import build_mesh, description_of
from biotcg.mesh.cuts import Test
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.names import Mesh, Place

MOST_CELLS = 2 * 10**7
TiedNames = Sequence[tuple[Place, Place]]


def refined(
    mesh: Mesh,
    levels: int = 1,
    *,
    region: Place | None = None,
    on: Place | None = None,
    where: Test | None = None,
    tied: TiedNames = (),
) -> Mesh:
    """A mesh with the same names and data, whose cells are halved `levels` times in one place. Collective.

    The place is a `region`; or the cells that touch `on`, a boundary or a named point; or those at whose
    centre or vertices the test `where` holds, such as ``lambda x: x[0] < 1``. Quadrilaterals and hexahedra
    are split into triangles and tetrahedra first. `tied` lists pairs of sides that must keep the same cells.
    """
    description, refine = description_of(mesh)
    return build_mesh(with_finer_cells(description, levels, region, on, where, tied), refine, mesh.comm)


def with_finer_cells(
    mesh: MeshDescription,
    levels: int,
    region: Place | None,
    on: Place | None,
    where: Test | None,
    tied: TiedNames,
) -> MeshDescription:
    if sum(each is not None for each in (region, on, where)) != 1:
        raise InputError("give one of region, on and where, to say which cells are to be finer.")
    mesh = as_simplices(mesh)
    for _ in range(require_integer("levels", levels, 1)):
        if region is not None:
            own = np.concatenate(
                [mesh.regions[name] for name in _spelled(region, list(mesh.regions), "region")]
            )
            chosen = np.isin(np.arange(len(mesh.cells)), own)
        elif on is not None:
            chosen = np.any(np.isin(mesh.cells, vertices_on(mesh, on)), axis=1)
        else:
            assert where is not None
            corners = mesh.points[mesh.cells]
            samples = np.vstack([corners.mean(axis=1), *corners.swapaxes(0, 1)])
            chosen = np.any(np.broadcast_to(where(samples.T), len(samples)).reshape(-1, len(corners)), axis=0)
        if not chosen.any():
            raise InputError(
                "the test holds at no cell's centre or vertex. Widen it, or refine a wider place first."
            )
        if len(chosen) + 2**mesh.kind.dimension * chosen.sum() > MOST_CELLS:
            raise InputError(f"{levels} levels would give more than {MOST_CELLS:,} cells. Ask for fewer.")
        mesh = bisected(mesh, mesh.kind.dimension * chosen, ties=tied_vertices(mesh, tied))[0]
    return mesh


def tied_vertices(mesh: MeshDescription, tied: TiedNames) -> Ties:
    return [(vertices_on(mesh, one), vertices_on(mesh, other)) for one, other in tied]


def vertices_on(mesh: MeshDescription, on: Place) -> np.ndarray:
    groups = [{"all": mesh.outer_facets()} | mesh.boundaries, mesh.edges, mesh.vertices]
    names = _spelled(on, [name for group in groups for name in group], "boundary")
    return np.unique(
        np.concatenate([np.ravel(group[name]) for group in groups for name in names if name in group])
    )


def _spelled(place: Place, known: list[str], kind: str) -> list[str]:
    """As the mesh has them."""
    found = []
    for given in map(str, [place] if isinstance(place, str | int) else place):
        if not (alike := [name for name in known if name.casefold() == given.strip().casefold()]):
            raise InputError(f'the mesh has no {kind} "{given}". {suggestion(given, known)}')
        found.append(given if given in known else alike[0])
    return found
