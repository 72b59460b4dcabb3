"""The cell and node data of a mesh's file, on the finest mesh."""

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from biotcg import _internals
from biotcg.errors import InputError, suggestion
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.elements import basis, cell_nodes, cellwise, reference_nodes
from biotcg.mesh.geometry import map_points
from biotcg.mesh.names import Mesh
from biotcg.mesh.nesting import child_vertices
from biotcg.mesh.nodes import summed_at_nodes


def attach_fields(mesh: Mesh, description: MeshDescription) -> None:
    if description.fields:
        mesh.topology.biotcg_fields = description.fields, description.points[description.cells]


def field_names(mesh: Mesh) -> list[str]:
    return list(getattr(mesh.topology, "biotcg_fields", [{}])[0])


def file_field(mesh: Mesh, name: str) -> fd.Function:
    """Constant on the file's cells, or linear between its vertices. Collective."""
    known = field_names(mesh)
    matches = [name] if name in known else [other for other in known if other.casefold() == name.casefold()]
    if len(matches) != 1:
        raise InputError(f'the mesh\'s file has no field of scalars "{name}". {suggestion(name, known)}')
    fields, listed = mesh.topology.biotcg_fields  # `listed` is (cell, vertex, axis), as in the file.
    linear = fd.FunctionSpace(mesh, "CG", 1)
    corners, level, cells = reference_nodes(linear), mesh, np.arange(mesh.cell_set.size)
    hats = np.broadcast_to(
        np.eye(len(corners)), (len(cells), len(corners), len(corners))
    )  # (cell, own, ancestor's)
    while coarser := _internals.coarser_mesh(level):
        placed = child_vertices(level, *coarser)[cells]
        if len(cells):
            hats = hats @ basis(linear, placed.reshape(-1, corners.shape[1])).reshape(hats.shape)
        level, cells = coarser[0], coarser[1][cells]
    vertices = map_points(_internals.unmoved_mesh(level), corners)[cells]
    origins = KDTree(listed.mean(axis=1)).query(vertices.mean(axis=1))[1]
    values = fields[matches[0]][origins]
    if values.shape[1] == 1:
        return cellwise(mesh, values[:, 0])
    order = np.linalg.norm(vertices[:, :, None] - listed[origins, None], axis=3).argmin(axis=2)
    nodal = np.einsum(
        "cmn,cn->cm", np.where(hats > 1e-12, hats, 0), np.take_along_axis(values, order, axis=1)
    ).ravel()
    sums = summed_at_nodes(linear, cell_nodes(linear), np.column_stack([nodal, np.ones(len(nodal))]))
    return fd.Function(linear, val=sums[:, 0] / np.maximum(sums[:, 1], 1))
