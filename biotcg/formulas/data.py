"""Values that come from data: samples at points, and the fields of a mesh's file."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy
from scipy.spatial import KDTree, QhullError

from biotcg.errors import InputError
from biotcg.mesh.elements import cell_nodes, cell_values, reference_nodes
from biotcg.mesh.file_fields import file_field
from biotcg.mesh.geometry import map_points, node_coordinates
from biotcg.mesh.names import Cells, Mesh, cell_mask
from biotcg.units.conversion import unit_named
from biotcg.units.quantities import WithUnit, in_units, own_conversion, split_unit

_SLACK = 1e-6
"""Of the samples' extent: a point that near to their range counts as inside it."""


class Samples(WithUnit):
    """Values at points, and linear between them. Give it wherever a material's or an initial value goes.

    The coordinates may be any of x, y and z: with one the samples are a profile, which is constant along the
    other axes. They must cover the cells that they are used in. In a material they are taken at the vertices.
    """

    @in_units(x="m", y="m", z="m")
    def __init__(
        self,
        values: Sequence[float] | np.ndarray,
        *,
        x: Sequence[float] | np.ndarray | None = None,
        y: Sequence[float] | np.ndarray | None = None,
        z: Sequence[float] | np.ndarray | None = None,
    ) -> None:
        values, self.unit = split_unit(values)
        self.values = np.array(values, dtype=float)
        self.coordinates = {
            name: np.array(each, dtype=float)
            for name, each in zip("xyz", (x, y, z), strict=True)
            if each is not None
        }
        arrays = [self.values, *self.coordinates.values()]
        if any(each.shape != (self.values.size,) or not np.isfinite(each).all() for each in arrays):
            raise InputError("samples need finite numbers, and one of each coordinate for each value.")
        if not any(np.ptp(each) for each in self.coordinates.values() if len(each)):
            raise InputError("samples need at least two points, with coordinates x, y or z.")


@dataclass(frozen=True)
class MeshField(WithUnit):
    """Cell or node data of the mesh's file, by name, for a material's or an initial value.

    `unit` is that of the data, such as "MPa", if it is not SI's.
    """

    name: str
    unit: str | None = None


def as_function(data: Samples | MeshField, mesh: Mesh, cells: Cells, degree: int) -> fd.Function:
    """On the whole mesh, once the data are known to cover some cells. Collective."""
    if isinstance(data, MeshField):
        function = file_field(mesh, data.name)
        if data.unit is not None:
            size, zero = own_conversion(unit_named(data.unit))
            function.dat.data[:] = size * function.dat.data_ro + zero
        fault = f'the mesh\'s field "{data.name}" has no finite value at'
        elsewhere: np.ndarray | float = 1.0
    else:
        function = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
        function.dat.data_wo[:], elsewhere = _interpolate(data, node_coordinates(function.function_space()))
        spans = ", ".join(
            f"{name} from {each.min():g} to {each.max():g}" for name, each in data.coordinates.items()
        )
        fault = f"the samples, with {spans}, do not cover the point"
    space = function.function_space()
    missing = ~np.isfinite(cell_values(function)) & cell_mask(mesh, cells)[: len(cell_nodes(space)), None]
    nodes = reference_nodes(space if space.ufl_element().degree() else fd.FunctionSpace(mesh, "CG", 1))
    points = map_points(mesh, nodes if space.ufl_element().degree() else nodes.mean(axis=0, keepdims=True))[
        missing
    ]
    for point in sorted(mesh.comm.allreduce(sorted(points.tolist())[:1]))[:1]:
        raise InputError(f"{fault} ({', '.join(f'{value:g}' for value in point)}).")
    function.dat.data[:] = np.where(np.isfinite(function.dat.data_ro), function.dat.data_ro, elsewhere)
    return function


def _interpolate(samples: Samples, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at (point, axis), with NaN outside the samples' range; and those of the nearest samples."""
    varying = {"xyz".index(name): each for name, each in samples.coordinates.items() if np.ptp(each)}
    if max(varying) >= points.shape[1]:
        raise InputError("the samples vary along z, and a 2D mesh has x and y only. Rename the column.")
    known = np.column_stack(list(varying.values()))
    low, extent = known.min(axis=0), np.ptp(known, axis=0)
    known, first, same = np.unique((known - low) / extent, axis=0, return_index=True, return_inverse=True)
    for index in np.flatnonzero(samples.values != samples.values[first][same.ravel()])[:1]:
        where = ", ".join(f"{name} = {each[index]:g}" for name, each in samples.coordinates.items())
        raise InputError(f"the samples have two different values at {where}. Move one a little, for a jump.")
    values, wanted = samples.values[first], (points[:, list(varying)] - low) / extent
    interpolant = _interpolant(known, values)
    found = interpolant(wanted)
    found = np.where(np.isnan(found), interpolant(wanted + 2 * _SLACK * (known.mean(axis=0) - wanted)), found)
    return found, values[KDTree(known).query(wanted)[1]]


def _interpolant(known: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """`known` is sorted, so a full grid has its values in order."""
    axes = [np.unique(column) for column in known.T]
    if math.prod(map(len, axes)) == len(known):
        return scipy.interpolate.RegularGridInterpolator(
            axes, values.reshape([len(axis) for axis in axes]), bounds_error=False
        )
    try:
        return scipy.interpolate.LinearNDInterpolator(known, values)
    except QhullError:
        raise InputError(
            "the samples lie on one slanted line or plane. Give only the coordinate that they vary along."
        ) from None
