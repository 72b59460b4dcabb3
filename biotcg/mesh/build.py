"""From arrays to a distributed, refined and named Firedrake mesh."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py.MPI import Comm
from scipy.spatial import KDTree

from biotcg.errors import InputError, require_integer
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.geometry import flat_axes, least_jacobian_ratio, node_coordinates
from biotcg.mesh.names import Mesh, Names, attach_names

# Firedrake's star patches need one layer of cells around each vertex, and its Vanka patches two.
_DISTRIBUTION = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 2)}
# PETSc lists a polyhedron's first face as seen from outside, and VTK as seen from inside.
_PETSC_ORDER = {"tetrahedron": [1, 0, 2, 3], "hexahedron": [0, 3, 2, 1, 4, 5, 6, 7]}


def build_mesh(description: MeshDescription, refine: int, comm: Comm) -> Mesh:
    """The finest mesh of a hierarchy. Every rank passes the same description."""
    require_integer("refine", refine, 0)
    plex, names = _labelled_plex(description, comm)
    coarsest = fd.Mesh(plex, distribution_parameters=_DISTRIBUTION, comm=comm)
    levels = fd.MeshHierarchy(coarsest, refine) if refine else [coarsest]
    if description.bends is not None:
        levels = _curved(levels, *description.bends)
    for mesh in levels:
        attach_names(mesh, names)
    return levels[-1]


def _labelled_plex(description: MeshDescription, comm: Comm) -> tuple[PETSc.DMPlex, Names]:
    kind = description.kind
    cells = description.cells.copy()
    mirror = description.orientations() == -1
    cells[mirror] = cells[mirror][:, kind.mirrored]
    cells = cells[:, _PETSC_ORDER.get(description.cell_type, slice(None))]
    used, vertices = np.unique(cells, return_inverse=True)

    outer = description.outer_facets()
    position = {facet: index for index, facet in enumerate(map(tuple, outer.tolist()))}
    members = {}
    for name, facets in description.boundaries.items():
        found = [position.get(facet) for facet in map(tuple, np.sort(facets, axis=1).tolist())]
        members[name] = np.array([index for index in found if index is not None], dtype=int)
    # Each marker lies on walls of one direction, so that a roller can hold a name that turns corners.
    facet_markers, boundaries = _markers(members, flat_axes(description.points[outer]))
    cell_markers, regions = _markers(description.regions, np.zeros(len(cells), dtype=int))

    mine = slice(None) if comm.rank == 0 else slice(0)
    plex = PETSc.DMPlex().createFromCellList(
        kind.dimension,
        vertices.reshape(cells.shape)[mine].astype(np.int32),
        description.points[used][mine],
        comm=comm,
    )
    for label in ("Face Sets", "Cell Sets"):
        plex.createLabel(label)
    for facet, marker in zip(
        (np.searchsorted(used, outer) + len(cells))[mine], facet_markers[mine], strict=True
    ):
        plex.setLabelValue("Face Sets", plex.getFullJoin(facet.astype(PETSc.IntType))[0], marker)
    if regions:
        for marker in np.unique(cell_markers[mine]):
            points = np.flatnonzero(cell_markers == marker).astype(PETSc.IntType)
            plex.getLabel("Cell Sets").setStratumIS(marker, PETSc.IS().createGeneral(points, PETSc.COMM_SELF))
    interior = tuple(name for name in members if name not in boundaries)
    return plex, Names(boundaries, regions, tuple(np.unique(facet_markers).tolist()), interior)


def _markers(
    members: dict[str, np.ndarray], classes: np.ndarray
) -> tuple[np.ndarray, dict[str, tuple[int, ...]]]:
    """A marker for each entity and the markers of each name. Names may overlap; markers cannot."""
    outside = np.ones((len(classes), len(members)), dtype=int)
    for column, indices in enumerate(members.values()):
        outside[indices, column] = 0
    markers = np.unique(np.column_stack([outside, classes]), axis=0, return_inverse=True)[1].ravel() + 1
    named = {name: tuple(np.unique(markers[indices]).tolist()) for name, indices in members.items()}
    return markers, {name: found for name, found in named.items() if found}


def _curved(levels: list[Mesh] | fd.HierarchyBase, straight: np.ndarray, bent: np.ndarray) -> list[Mesh]:
    """The same hierarchy with second-order coordinates; finer levels follow the coarsest one's curves."""
    fields = [fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)) for mesh in levels]
    nodes = node_coordinates(fields[0].function_space())
    distance, nearest = KDTree(straight).query(nodes)
    listed = distance <= 1e-11 * np.abs(straight).max()
    fields[0].dat.data_wo[:] = np.where(listed[:, None], bent[nearest], nodes)
    for coarse, fine in zip(fields, fields[1:], strict=False):
        fd.prolong(coarse, fine)
    meshes = [fd.Mesh(field) for field in fields]
    if least_jacobian_ratio(meshes[0]) < -1e-9:
        raise InputError("a curved cell folds over itself. Mesh more finely where the boundary bends.")
    if isinstance(levels, fd.HierarchyBase):
        fd.HierarchyBase(meshes, levels.coarse_to_fine_cells, levels.fine_to_coarse_cells, nested=True)
    return meshes
