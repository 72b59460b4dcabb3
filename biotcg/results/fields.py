"""Fields for ParaView, on VTK's Lagrange cells of the solution's own degree."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from biotcg import _internals
from biotcg.diagnostics.solution import Context, Solution
from biotcg.diagnostics.state import State, solution_of
from biotcg.diagnostics.yielding import measures_of
from biotcg.discretisation.spaces import Spaces
from biotcg.files import replacing
from biotcg.mesh.elements import basis, cell_values, discontinuous_family, reference_nodes, vertex_space
from biotcg.mesh.geometry import jacobians, map_points
from biotcg.mesh.names import region_cells
from biotcg.mesh.parallel import on_all_ranks, on_first_rank
from biotcg.physics.coefficients import PRESSURE
from biotcg.results.file_list import FileList
from biotcg.results.file_names import FRAMES, REGION
from biotcg.results.lagrange_cells import LagrangeCell

# ParaView's order for a symmetric tensor.
_TENSOR_ORDER = ((0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (0, 2))


class GridWriter:
    """Writes a file for each rank. Cells share no points, since stress and flux jump."""

    def __init__(self, spaces: Spaces, files: FileList) -> None:
        self._mesh, self._files = spaces.mesh, files
        self._degree = degree = max(spaces.vector_degree, self._mesh.coordinates.ufl_element().degree())
        cell = LagrangeCell(self._mesh.ufl_cell().cellname, degree)
        self._cell_type, self._points = cell.vtk_type, cell.nodes
        # Firedrake's cells may be left-handed. Swapping two axes makes them right-handed, as VTK wants.
        centre = reference_nodes(vertex_space(spaces.scalar)).mean(axis=0, keepdims=True)
        left = np.linalg.det(jacobians(self._mesh, cell_values(self._mesh.coordinates), centre))[:, 0] < 0
        swapped = self._points[:, [1, 0, 2][: spaces.dimension]]
        mirror = np.abs(self._points[:, None] - swapped).sum(axis=2).argmin(axis=0)
        numbers = np.arange(len(left) * len(self._points)).reshape(-1, len(self._points))
        self._connectivity = np.where(left[:, None], numbers[:, mirror], numbers)
        self._positions = _in_space(map_points(self._mesh, self._points))

    def save(self, folder: str, stem: str, arrays: dict[str, np.ndarray], regions: np.ndarray) -> str:
        """From arrays as (point, component) and each cell's region. Returns the file's name. Collective."""
        comm, grid = self._mesh.comm, _grid(self._positions, self._connectivity, self._cell_type, arrays)
        numbers = numpy_to_vtk(regions, deep=True)
        numbers.SetName(REGION)
        grid.GetCellData().AddArray(numbers)
        pieces = [f"{stem}.vtu"] if comm.size == 1 else [f"{stem}-{rank}.vtu" for rank in range(comm.size)]
        whole = pieces[0] if comm.size == 1 else f"{stem}.pvtu"
        names = [f"{folder}/{name}" for name in (*pieces, whole)]
        *paths, index = on_first_rank(comm, lambda: self._files.reserve_all(names))

        def save() -> None:
            with replacing(paths[comm.rank]) as stream:
                stream.write(_as_xml(grid))
            if comm.rank == 0 and comm.size > 1:
                with replacing(index) as stream:
                    stream.write(_index(arrays, pieces).encode())

        on_all_ranks(comm, save)
        return whole


def _grid(points: np.ndarray, connectivity: np.ndarray, cell_type: int, arrays: dict[str, np.ndarray]) -> Any:
    grid, nodes, cells = model.vtkUnstructuredGrid(), vtkPoints(), model.vtkCellArray()
    nodes.SetData(numpy_to_vtk(points))
    offsets = np.arange(len(connectivity) + 1) * connectivity.shape[1]
    cells.SetData(*(numpy_to_vtkIdTypeArray(each, deep=True) for each in (offsets, connectivity.ravel())))
    grid.SetPoints(nodes)
    grid.SetCells(cell_type, cells)
    for name, values in arrays.items():
        array = numpy_to_vtk(np.ascontiguousarray(values))
        array.SetName(name)
        grid.GetPointData().AddArray(array)
    return grid


def simplices_as_xml(points: np.ndarray, cells: np.ndarray, arrays: dict[str, np.ndarray]) -> bytes:
    """A VTU file of segments or triangles."""
    arrays = {name: _in_space(each) if each.shape[1] > 1 else each for name, each in arrays.items()}
    kind = model.VTK_LINE if cells.shape[1] == 2 else model.VTK_TRIANGLE
    return _as_xml(_grid(_in_space(points), cells.astype(np.int64), kind, arrays))


class FrameWriter(GridWriter):
    """Writes the solution's frames."""

    def __init__(self, first: State, files: FileList) -> None:
        super().__init__(solution_of(first).context.spaces, files)
        count = _derived_values(solution_of(first).context, solution_of(first).functions).ufl_shape[0]
        self._derived = fd.Function(
            fd.VectorFunctionSpace(self._mesh, discontinuous_family(self._mesh), self._degree, dim=count)
        )
        self._bases = functools.cache(lambda space: basis(space, self._points))
        self._cells_of = functools.cache(lambda region: region_cells(self._mesh, region))
        self._fields: dict[str, fd.Function] = {}
        self._interpolation: tuple[Context, Callable[[], None]] | None = None

    def write(self, state: State, number: int, imaginary: State | None = None, folder: str = FRAMES) -> str:
        """Write a frame, perhaps of complex amplitudes, and return its file's name. Collective."""
        arrays = self._arrays(state)
        if imaginary is not None:
            parts = {"re": arrays, "im": self._arrays(imaginary)}
            linear = [name for name in arrays if not name.startswith("principal")]
            arrays = {f"{name}_{part}": each[name] for name in linear for part, each in parts.items()}
        return self.save(folder, f"step{number:06}", arrays, self._regions(solution_of(state).context))

    def widths(self, state: State) -> dict[str, int]:
        """The names of a frame's arrays, with their numbers of components. Collective."""
        return {name: values.shape[1] for name, values in self._arrays(state).items()}

    def _regions(self, context: Context) -> np.ndarray:
        """For each cell, its region's place among the materials. Of two, the one that is present counts."""
        regions, numbers = list(context.model.regions), np.zeros(len(self._connectivity), dtype=np.int32)
        present = context.model.phase_of(context.equations).parts
        for region in sorted(regions, key=lambda each: ("region", each) in present) if regions[1:] else ():
            numbers[self._cells_of(region)[: len(numbers)]] = regions.index(region)
        return numbers

    def _arrays(self, state: State) -> dict[str, np.ndarray]:
        def sampled(field: fd.Function) -> np.ndarray:
            space, nodal = field.function_space(), cell_values(field)
            return (self._bases(space) @ nodal.reshape(*nodal.shape[:2], space.block_size)).reshape(
                -1, space.block_size
            )

        context = solution_of(state).context
        material, equations = context.body.material, context.equations
        spaces = context.spaces
        arrays = {
            name: _in_space(sampled(spaces.function(spaces.vector, values)))
            for name, values in zip(
                ("displacement", "velocity"), spaces.split(solution_of(state).values), strict=False
            )
        }
        arrays |= {
            field.name: sampled(solution_of(state).functions[field.name]) + field.offset
            for field in equations.fields[1:]
        }
        derived = sampled(self._derive(solution_of(state))).astype(np.float32)
        if not context.stresses.known_across:
            derived[:, [2, 8]] = np.nan
        fluxes = dict(zip(material.diffusions, ("flux", "heat_flux"), strict=False))
        if material.retention:
            derived, arrays["saturation"] = derived[:, :-1], derived[:, -1:]
        parts = np.split(derived, [6, 12, 15][: 1 + len(fluxes)], axis=1)
        arrays |= dict(zip(("stress", "effective_stress", *fluxes.values()), parts, strict=True))
        arrays["principal_effective_stress"] = _principal(arrays["effective_stress"])
        for name in measures_of(context.model.body):
            in_cells = solution_of(state).yielding[name].in_all_cells(self._points)
            arrays[name] = in_cells.reshape(-1, 1).astype(np.float32)
        for field, living in zip(equations.fields[1:], context.stepper.constraints.living[1:], strict=True):
            of_pores = ["saturation"] if material.retention and field.name == PRESSURE else []
            for name in {field.name, fluxes.get(field.name, field.name), *of_pores}:
                arrays[name][np.repeat(~living, len(self._points))] = np.nan
        for values in arrays.values():
            values[np.repeat(~context.stepper.constraints.living[0], len(self._points))] = np.nan
        return arrays

    def _derive(self, solution: Solution) -> fd.Function:
        if self._interpolation is None or self._interpolation[0] is not solution.context:
            self._fields = solution.context.stresses.functions()
            values = _derived_values(solution.context, self._fields)
            self._interpolation = solution.context, _internals.interpolation_into(self._derived, values)
        for name, field in solution.functions.items():
            self._fields[name].dat.data_wo[:] = field.dat.data_ro
        self._interpolation[1]()
        return self._derived


def collection(frames: Sequence[tuple[float, str]], folder: str) -> bytes:
    """The content of `fields.pvd`."""
    rows = "".join(f'<DataSet timestep="{time!r}" file="{folder}/{name}"/>\n' for time, name in frames)
    return (
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
        f"<Collection>\n{rows}</Collection>\n</VTKFile>\n"
    ).encode()


def _derived_values(context: Context, fields: Mapping[str, fd.Function]) -> ufl.core.expr.Expr:
    """Total and effective stress, the fluxes in 3D and any saturation, in one vector for one kernel."""
    body, own = context.body, context.stresses
    stresses = [stress(fields, in_space=True) for stress in (own.total, own.effective)]
    fluxes = [body.scalar(name).unit * own.flux(name, fields) for name in body.material.diffusions]
    return ufl.as_vector(
        [stress[index] for stress in stresses for index in _TENSOR_ORDER]
        + [entry for each in fluxes for entry in (*each, 0)[:3]]
        + [own.saturation(fields)] * bool(body.material.retention)
    )


def _principal(stresses: np.ndarray) -> np.ndarray:
    """In increasing order, so the strongest compression comes first; NaN where an entry is unknown."""
    xx, yy, zz, xy, yz, xz = np.array(stresses.T, dtype=float, order="C")
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    # The roots of the deviator's cubic in closed form, which is ten times as fast as LAPACK.
    radius = np.sqrt((xx * xx + yy * yy + zz * zz) / 6 + (xy * xy + yz * yz + xz * xz) / 3)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(np.clip(determinant / (2 * radius * radius * radius + np.finfo(float).tiny), -1, 1)) / 3
    along, across = radius * np.cos(angle), np.sqrt(3) * radius * np.sin(angle)
    return np.column_stack([mean - along - across, mean - along + across, mean + 2 * along]).astype(
        stresses.dtype
    )


def _in_space(values: np.ndarray) -> np.ndarray:
    values = values.reshape(-1, values.shape[-1])
    return np.pad(values, [(0, 0), (0, 3 - values.shape[1])])


def _as_xml(grid: Any) -> bytes:
    # Through memory, since VTK's own file output reports a full disk to the console only.
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetCompressorTypeToLZ4()
    writer.SetCompressionLevel(1)
    writer.SetHeaderTypeToUInt64()
    writer.WriteToOutputStringOn()
    writer.Write()
    return writer.GetOutputString().encode()


def _index(arrays: dict[str, np.ndarray], pieces: list[str]) -> str:
    described = "".join(
        f'<PDataArray type="Float{8 * values.itemsize}" Name="{name}" '
        f'NumberOfComponents="{values.shape[1]}"/>\n'
        for name, values in arrays.items()
    )
    sources = "".join(f'<Piece Source="{piece}"/>\n' for piece in pieces)
    return (
        '<?xml version="1.0"?>\n<VTKFile type="PUnstructuredGrid" version="2.2">\n'
        '<PUnstructuredGrid GhostLevel="0">\n'
        f"<PPointData>\n{described}</PPointData>\n"
        f'<PCellData><PDataArray type="Int32" Name="{REGION}"/></PCellData>\n'
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
        f"{sources}</PUnstructuredGrid>\n</VTKFile>\n"
    )
