"""VTK's unstructured grids, whole or in pieces. Integer cell data name the groups, and so do files beside."""

import mmap
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.readers.checks import position
from biotcg.mesh.readers.elements import node_count
from biotcg.mesh.readers.raw import MOST_BYTES, ElementGroup, RawMesh, groups_by_value, unknown_cells
from biotcg.mesh.readers.tags import group_by_tags
from biotcg.mesh.readers.vtk_grids import Grid, plain_xml, read_grid
from biotcg.text import find_file, read_bytes

_BULK_NODES = "bulk_node_ids"
_EMPTY, _PIXEL, _VOXEL = 0, 8, 11
# By VTK's number: its name, and the elements that it is with the right count of nodes.
_TYPES = {
    1: ("vertex", "vertex"),
    2: ("poly-vertex", "vertex"),
    3: ("line", "line"),
    4: ("polyline", "line"),
    5: ("triangle", "triangle"),
    6: ("triangle strip", "triangle"),
    7: ("polygon", "triangle quad"),
    _PIXEL: ("pixel", "quad"),
    9: ("quadrilateral", "quad"),
    10: ("tetrahedron", "tetra"),
    _VOXEL: ("voxel", "hexahedron"),
    12: ("hexahedron", "hexahedron"),
    13: ("wedge", "wedge"),
    14: ("pyramid", "pyramid"),
    15: ("pentagonal prism", ""),
    16: ("hexagonal prism", ""),
    21: ("quadratic edge", "line3"),
    22: ("quadratic triangle", "triangle6"),
    23: ("quadratic quadrilateral", "quad8"),
    24: ("quadratic tetrahedron", "tetra10"),
    25: ("quadratic hexahedron", "hexahedron20"),
    26: ("quadratic wedge", "wedge15"),
    27: ("quadratic pyramid", "pyramid13"),
    28: ("biquadratic quadrilateral", "quad9"),
    29: ("triquadratic hexahedron", "hexahedron27"),
    32: ("biquadratic wedge", "wedge18"),
    34: ("biquadratic triangle", ""),
    42: ("polyhedron", ""),
    68: ("Lagrange curve", "line line3"),
    69: ("Lagrange triangle", "triangle triangle6"),
    70: ("Lagrange quadrilateral", "quad quad9"),
    71: ("Lagrange tetrahedron", "tetra tetra10"),
    72: ("Lagrange hexahedron", "hexahedron hexahedron27"),
    73: ("Lagrange wedge", "wedge wedge18"),
    **dict.fromkeys(range(75, 82), ("Bezier cell", "")),
}


def read(data: bytes, path: Path) -> RawMesh:
    grid = _listed_pieces(data, path) if path.suffix.casefold() == ".pvtu" else read_grid(data, path)
    numbers = _joined_points(grid)
    raw = RawMesh(grid.points, [], point_data=grid.point_data)
    for cells, block in _blocks(replace(grid, nodes=numbers[grid.nodes])):
        block.data = {name: values[cells] for name, values in grid.cell_data.items()}
        raw.blocks.append(block)
    group_by_tags(raw.blocks, grid.names)
    raw.declared = [(name, dimension) for (dimension, _), name in grid.names.items() if 0 <= dimension <= 3]
    if raw.blocks:
        raw.beside = _boundaries_beside(find_file(path), raw, numbers)
    return raw


def _blocks(grid: Grid) -> Iterator[tuple[np.ndarray, ElementGroup]]:
    """The cells of each type, and their block."""
    for cells in sorted(groups_by_value(grid.sizes * 256 + grid.types).values(), key=lambda cells: cells[0]):
        number, size = int(grid.types[cells[0]]), int(grid.sizes[cells[0]])
        if number == _EMPTY and size == 0:
            continue
        name, kinds = _TYPES.get(number, (f"VTK cell {number}", ""))
        kind = next((kind for kind in kinds.split() if node_count(kind) == size), None)
        if kind is None:
            raise unknown_cells(
                f"{name} of {size} points", grid.points[grid.nodes[grid.starts[cells[0]] :][:size]]
            )
        # Pixels and voxels list their corners row by row.
        order = [0, 1, 3, 2, 4, 5, 7, 6][:size] if number in (_PIXEL, _VOXEL) else np.arange(size)
        yield cells, ElementGroup(kind, grid.nodes[grid.starts[cells, None] + order])


def _listed_pieces(data: bytes, path: Path) -> Grid:
    """The files that a .pvtu lists, as the pieces of one grid."""
    grids = []
    for piece in ElementTree.fromstring(plain_xml(data, path)).iterfind("PUnstructuredGrid/Piece"):
        source = path.parent / piece.attrib["Source"].replace("\\", "/")
        try:
            grids.append(read_grid(read_bytes(source, MOST_BYTES), source))
        except InputError as error:
            raise InputError(f"its piece {source.name}: {error}") from None
    grids = [grid for grid in grids if len(grid.points)]
    if not grids:
        raise InputError("it lists no piece of an unstructured grid that has points.")

    def joined(field: str, lengths: list[int] | None = None) -> np.ndarray:
        shifts = np.cumsum([0, *(lengths or [0] * len(grids))])
        return np.concatenate([getattr(grid, field) + by for grid, by in zip(grids, shifts, strict=False)])

    arrays = [grid.cell_integers for grid in grids if len(grid.types)]
    for name in {name for each in arrays for name in each if not all(name in other for other in arrays)}:
        raise InputError(f'only some of its pieces have the cell data "{name}". Export the mesh again.')
    return Grid(
        joined("points"),
        joined("pieces", [grid.pieces.max() + 1 for grid in grids]),
        joined("nodes", [len(grid.points) for grid in grids]),
        joined("starts", [len(grid.nodes) for grid in grids]),
        joined("sizes"),
        joined("types"),
        {name: np.concatenate([each[name] for each in arrays]) for name in (arrays[0] if arrays else ())},
        {},
        joined("global_ids") if all(grid.global_ids is not None for grid in grids) else None,
        {key: name for grid in grids for key, name in grid.names.items()},
        _common([grid.cell_data for grid in grids if len(grid.types)]),
        _common([grid.point_data for grid in grids]),
    )


def _common(pieces: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The arrays that all pieces have, joined."""
    names = [name for first in pieces[:1] for name in first if all(name in each for each in pieces)]
    return {name: np.concatenate([each[name] for each in pieces]) for name in names}


def _joined_points(grid: Grid) -> np.ndarray:
    """For each point, its first copy in any piece. Points of one piece stay apart, as at a crack."""
    numbers = np.arange(len(grid.points))
    if not len(numbers) or grid.pieces[0] == grid.pieces[-1]:
        return numbers
    ends = np.cumsum(grid.sizes)
    used = np.unique(
        grid.nodes[np.repeat(grid.starts + grid.sizes - ends, grid.sizes) + np.arange(grid.sizes.sum())]
    )
    keys = (
        grid.points[used]
        if grid.global_ids is None
        else np.column_stack([grid.points, grid.global_ids])[used]
    )
    _, first, same, copies = np.unique(
        keys, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    same = same.ravel()
    pieces = np.bincount(np.unique(same * (grid.pieces[-1] + 1) + grid.pieces[used]) // (grid.pieces[-1] + 1))
    if len(unclear := first[(pieces > 1) & (copies > pieces)]):
        raise InputError(
            f"its pieces meet at {position(grid.points[used[unclear[0]]])}, where one of them has several "
            "points, so it is unclear which belong together. Save it as one piece, or with global point ids."
        )
    numbers[used] = np.where(pieces[same] > 1, used[first[same]], used)
    return numbers


def _boundaries_beside(path: Path, bulk: RawMesh, numbers: np.ndarray) -> dict[str, list[ElementGroup]]:
    """The files of lower dimension that list this mesh's nodes, by their stems with and without its own."""
    prefix = re.compile(rf"{re.escape(path.stem)}[-_. ]+(?=.)", re.IGNORECASE)
    found = {}
    for other in sorted(path.parent.iterdir()):
        if other.suffix.casefold() != ".vtu" or other == path or not _mentions_bulk_nodes(other):
            continue
        try:
            grid = read_grid(read_bytes(other, MOST_BYTES), other)
            blocks = _boundary_blocks(grid, bulk, numbers)
        except InputError as error:
            warnings.warn(f"{other} is not taken as a boundary of {path.name}: {error}", stacklevel=2)
            continue
        if blocks:
            found[other.stem] = blocks
        elif blocks is None and prefix.match(other.stem):
            warnings.warn(
                f"{other} is not taken as a boundary of {path.name}: its nodes are those of another mesh.",
                stacklevel=2,
            )
    short = {stem[match.end() :]: blocks for stem, blocks in found.items() if (match := prefix.match(stem))}
    return short | found


def _mentions_bulk_nodes(path: Path) -> bool:
    """Spares parsing the results that may fill the same folder."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return any(content.find(_BULK_NODES.encode(form)) >= 0 for form in ("ascii", "utf-16-le"))
    except (OSError, ValueError):
        return False


def _boundary_blocks(grid: Grid, bulk: RawMesh, numbers: np.ndarray) -> list[ElementGroup] | None:
    """The grid's cells on the bulk's nodes: none if it is no boundary, and None if it is another mesh's."""
    blocks = [block for _, block in _blocks(grid)]
    dimension = max(block.element.dimension for block in bulk.blocks)
    if _BULK_NODES not in grid.point_integers or any(b.element.dimension >= dimension for b in blocks):
        return []
    ids = grid.point_integers[_BULK_NODES].astype(int)
    if ((ids < 0) | (ids >= len(bulk.points))).any():
        return None
    # Either file may hold single precision.
    margin = 1e-9 * np.ptp(bulk.points, axis=0).max()
    if not np.allclose(grid.points, bulk.points[ids], rtol=2e-7, atol=margin):
        return None
    blocks = blocks or [ElementGroup("vertex", np.arange(len(ids))[:, None])]
    return [ElementGroup(block.type, numbers[ids[block.nodes]]) for block in blocks]
