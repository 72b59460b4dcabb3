"""The arrays of a .vtu file, by VTK's own reader."""

import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.readers.apart import apart
from biotcg.text import decode, encoding_of

_GHOSTS = "vtkGhostType"
# The flags of a cell that another piece owns, that finer cells replace, or that is blanked.
_NO_PART_OF_THE_MESH = 1 | 8 | 32
_TYPES_AS_TEXT = re.compile(
    rb"""<DataArray(?=[^<>]*Name=["']types["'])(?=[^<>]*["']ascii["'])[^<>]*>([^<]*)"""
)
_FIELD_DATA = re.compile(rb"<FieldData>.*?</FieldData>", re.DOTALL)
_UNCOUNTED_PAIR = re.compile(rb"<DataArray(?![^<>]*NumberOf)(?=[^<>]*>\s*[-\d.]+\s+[-\d.]+\s*<)")


@dataclass
class Grid:
    points: np.ndarray
    pieces: np.ndarray
    """For each point, the number of its piece."""
    nodes: np.ndarray
    """The nodes of all cells, one after another."""
    starts: np.ndarray
    sizes: np.ndarray
    types: np.ndarray
    """For each cell but the ghosts: where its nodes start, how many they are, and VTK's number for it."""
    cell_integers: dict[str, np.ndarray]
    point_integers: dict[str, np.ndarray]
    global_ids: np.ndarray | None
    """For each point, a number that its copies in other pieces share."""
    names: dict[tuple[int, int], str]
    """By dimension and tag, from field data that are such pairs."""
    cell_data: dict[str, np.ndarray]
    point_data: dict[str, np.ndarray]
    """The arrays of one component."""


def read_grid(data: bytes, path: Path) -> Grid:
    # Imported here, so that the process that reads finds it loaded.
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    def parse() -> Grid:
        reader = _updated(vtkXMLUnstructuredGridReader(), file.name)
        # VTK reads as many cells as a piece announces, and passes over any that were typed in after them.
        listed = sum(len(text.split()) for text in _TYPES_AS_TEXT.findall(data))
        if listed > (announced := reader.GetOutput().GetNumberOfCells()):
            raise InputError(f"it lists {listed} cells, and announces {announced}. Correct NumberOfCells.")
        return _grid(reader, vtk_to_numpy)

    data = _FIELD_DATA.sub(_with_counted_pairs, plain_xml(data, path), count=1)
    with tempfile.NamedTemporaryFile(suffix=".vtu") as file:
        file.write(data)
        file.flush()
        return apart(parse, len(data))


def plain_xml(data: bytes, path: Path) -> bytes:
    """The file in UTF-8, and starting with its first tag. Raw data are left as they are."""
    if encoding_of(data) != "utf-8-sig":
        data = re.sub(r"<\?xml[^>]*>", "", decode(data, path), count=1).encode()
    return data.removeprefix(b"\xef\xbb\xbf").lstrip().rstrip(b"\x1a")


def _with_counted_pairs(field_data: re.Match[bytes]) -> bytes:
    """VTK takes field data without a length as empty, and a name that was typed in would be lost."""
    return _UNCOUNTED_PAIR.sub(b'<DataArray NumberOfTuples="2"', field_data[0])


def _updated(reader: Any, filename: str) -> Any:
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkSMPTools, vtkStringOutputWindow

    # A forked process has none of its parent's threads.
    vtkSMPTools.SetBackend("Sequential")
    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    reader.SetFileName(filename)
    reader.Update()
    if error := re.search(r"ERROR: .*\n(?:\w+ \(\w+\): )?(.*)", log.GetOutput()):
        said = error[1].replace(filename, "").strip(" .")[:200]
        raise InputError(
            f"the file is truncated, damaged or no unstructured grid (VTK: {said}). Export it again."
        )
    return reader


def _grid(reader: Any, to_numpy: Callable[[Any], np.ndarray]) -> Grid:
    def arrays(data: Any) -> dict[str, np.ndarray]:
        # Strings give no array here, and bits none that NumPy can view.
        found = [data.GetArray(index) for index in range(data.GetNumberOfArrays())]
        return {
            each.GetName() or "": to_numpy(each) for each in found if each and not each.IsA("vtkBitArray")
        }

    def integers(data: Any) -> dict[str, np.ndarray]:
        return {
            name: each for name, each in arrays(data).items() if each.dtype.kind in "iu" and each.ndim == 1
        }

    grid = reader.GetOutput()
    listing = reader.GetXMLParser().GetRootElement().FindNestedElementWithName("UnstructuredGrid")
    elements = [listing.GetNestedElement(index) for index in range(listing.GetNumberOfNestedElements())]
    counts = [int(each.GetAttribute("NumberOfPoints")) for each in elements if each.GetName() == "Piece"]
    points = to_numpy(grid.GetPoints().GetData()).astype(float) if grid.GetPoints() else np.empty((0, 3))

    nodes, offsets, types = np.empty(0, dtype=int), np.zeros(1, dtype=int), np.empty(0, dtype=int)
    if grid.GetNumberOfCells():
        nodes = to_numpy(grid.GetCells().GetConnectivityArray()).astype(int)
        offsets = to_numpy(grid.GetCells().GetOffsetsArray()).astype(int)
        types = np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), dtype=int)
    for place in np.flatnonzero((nodes < 0) | (nodes >= len(points)))[:1]:
        raise InputError(
            f"cell {np.searchsorted(offsets, place, 'right') - 1} refers to a point that the file does not "
            f"have, number {nodes[place]}. Export the mesh again."
        )

    cell_integers, point_integers = integers(grid.GetCellData()), integers(grid.GetPointData())
    own = cell_integers.pop(_GHOSTS, 0 * types) & _NO_PART_OF_THE_MESH == 0
    ids = grid.GetPointData().GetGlobalIds()
    pairs = {name: each for name, each in arrays(grid.GetFieldData()).items() if each.shape == (2,)}
    return Grid(
        points,
        np.repeat(np.arange(len(counts)), counts),
        nodes,
        offsets[:-1][own],
        np.diff(offsets)[own],
        types[own],
        {name: values[own] for name, values in cell_integers.items()},
        point_integers,
        to_numpy(ids).astype(int) if ids else None,
        {(int(pair[1]), int(pair[0])): name for name, pair in pairs.items() if (pair % 1 == 0).all()},
        {
            name: each[own]
            for name, each in arrays(grid.GetCellData()).items()
            if each.ndim == 1 and name != _GHOSTS
        },
        {name: each for name, each in arrays(grid.GetPointData()).items() if each.ndim == 1},
    )
