"""Functions of other meshes, as values on the problem's."""

from typing import Any

import firedrake as fd
import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.elements import cell_nodes
from biotcg.mesh.names import Cells, Mesh, cell_mask

_SLACK = 0.05
"""In the other mesh's cell widths. Two meshes of one curved body differ by that much at its boundary."""
_LEAST_DEGREE = 3
"""A finer mesh of a lower degree has more detail than that degree could keep on this one."""


def on_this_mesh(name: str, value: Any, mesh: Mesh, cells: Cells) -> Any:
    """The value, with each Function of another mesh interpolated. Those must cover `cells`. Collective."""
    if isinstance(value, list | tuple):
        return [on_this_mesh(name, entry, mesh, cells) for entry in value]
    if not isinstance(value, fd.Function) or (other := value.function_space().mesh()) is mesh:
        return value
    if other.geometric_dimension != mesh.geometric_dimension:
        raise InputError(
            f"{name} is a Function on a {other.geometric_dimension}D mesh, unlike the problem's."
        )
    if other.comm.size != mesh.comm.size:
        raise InputError(f"{name} is a Function on a mesh that other ranks hold than the problem's.")
    degree, shape = max(int(np.max(value.ufl_element().degree())), _LEAST_DEGREE), value.ufl_shape
    space = (
        fd.TensorFunctionSpace(mesh, "CG", degree, shape=shape)
        if shape
        else fd.FunctionSpace(mesh, "CG", degree)
    )
    # A state is NaN where its field does not live, and that must not spread to the rim of where it does.
    finite = np.isfinite(value.dat.data_ro)
    filled, gaps = (fd.Function(value.function_space()) for _ in range(2))
    filled.dat.data_wo[:], gaps.dat.data_wo[:] = np.where(finite, value.dat.data_ro, 0), ~finite
    found, missed = (_interpolated(each, space) for each in (filled, gaps))
    misses = missed.dat.data_ro_with_halos.reshape(-1, space.block_size)
    nodes = np.unique(cell_nodes(space)[cell_mask(mesh, cells)[: mesh.cell_set.size]])
    points = (
        fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree))
        .interpolate(mesh.coordinates)
        .dat.data_ro_with_halos
    )
    for wrong, fault in (
        (np.isnan(misses), "that does not cover"),
        (np.abs(misses) > 1e-8, "and has no finite value at"),
    ):
        own = sorted(points[nodes[wrong[nodes].any(axis=1)]].tolist())[:1]
        for point in sorted(mesh.comm.allreduce(own))[:1]:
            where = ", ".join(f"{x:g}" for x in point)
            raise InputError(f"{name} is a Function on another mesh {fault} the point ({where}).")
    found.dat.data[:] = np.nan_to_num(found.dat.data_ro)
    return found


def _interpolated(function: fd.Function, space: fd.FunctionSpace) -> fd.Function:
    """NaN outside the function's mesh. Firedrake's own tolerance would reach half a cell beyond it."""
    other = function.function_space().mesh()
    tolerance, other.tolerance = other.tolerance, _SLACK
    try:
        return fd.assemble(
            fd.interpolate(function, space, allow_missing_dofs=True, default_missing_val=np.nan)
        )
    finally:
        other.tolerance = tolerance
