"""From a mesh as a file holds it to one that Firedrake can take: one cell type, checked, with its names."""

import warnings
from collections import defaultdict

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.readers.checks import check_cells, position
from biotcg.mesh.readers.curves import bends_of
from biotcg.mesh.readers.elements import ELEMENTS, node_count
from biotcg.mesh.readers.joints import check_joints
from biotcg.mesh.readers.naming import with_names
from biotcg.mesh.readers.raw import ElementGroup, RawMesh, unknown_cells
from biotcg.mesh.readers.splitting import needs_splitting, split_cells
from biotcg.mesh.rows import row_keys


def clean(raw: RawMesh) -> MeshDescription:
    solid = _solid_blocks(raw)
    dimension = solid[0].element.dimension
    points = _points(raw.points, solid, dimension)
    if split := needs_splitting(solid):
        cell_type = "triangle" if dimension == 2 else "tetrahedron"
        points, cells, origins = split_cells(solid, points)
    else:
        cell_type, cells = solid[0].element.shape, np.vstack([block.vertices for block in solid])
        origins = np.arange(len(cells))
    # Gmsh 2.2 repeats a cell for each of its groups.
    _, first, merged = np.unique(row_keys(cells), return_index=True, return_inverse=True)
    mesh = MeshDescription(points, cells[first], cell_type, axisymmetric=raw.axisymmetric)
    mesh.regions = _regions(solid, origins, merged)
    mesh.fields = _node_data(raw, solid, origins[first], mesh) | _cell_data(solid, origins, merged, mesh)
    mesh.bends = bends_of(mesh, solid, split)
    check_cells(mesh)
    check_joints(mesh)
    return with_names(mesh, raw, solid)


def _node_data(
    raw: RawMesh, blocks: list[ElementGroup], origins: np.ndarray, mesh: MeshDescription
) -> dict[str, np.ndarray]:
    """`origins` has the file's cell of each of the mesh's."""
    fields = {}
    for name, values in raw.point_data.items():
        fields[name] = np.append(values, np.zeros(len(mesh.points) - len(values)))[mesh.cells]
        # A vertex that splitting added at a centre takes the mean of its cell's.
        means = np.concatenate([values[block.vertices].mean(axis=1) for block in blocks])[origins]
        fields[name] = np.where(mesh.cells < len(values), fields[name], means[:, None])
    return fields


def _cell_data(
    blocks: list[ElementGroup], origins: np.ndarray, numbers: np.ndarray, mesh: MeshDescription
) -> dict[str, np.ndarray]:
    """A repeated cell takes the first value that any copy has. The arguments are those of `_regions`."""
    fields = {}
    for name in {name: None for block in blocks for name in block.data}:
        parts = [block.data.get(name, np.full(len(block.nodes), np.nan)) for block in blocks]
        values = np.concatenate(parts)[origins]
        given = np.flatnonzero(~np.isnan(values))
        cells, first = np.unique(numbers[given], return_index=True)
        fields[name] = np.full((len(mesh.cells), 1), np.nan)
        fields[name][cells, 0] = values[given[first]]
        others = given[fields[name][numbers[given], 0] != values[given]]
        # Whole numbers tell the groups for which the cell is repeated.
        if len(others) and any(block.data[name].dtype.kind == "f" for block in blocks if name in block.data):
            where = position(mesh.points[mesh.cells[numbers[others[0]]]])
            warnings.warn(
                f'the mesh lists the cell at {where} several times, with different values of "{name}". '
                "Such cells take their first value. Export the data with one value for each cell.",
                stacklevel=2,
            )
    return fields


def _solid_blocks(raw: RawMesh) -> list[ElementGroup]:
    """The blocks of the highest dimension."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    for block in blocks:
        known = (block.nodes >= 0) & (block.nodes < len(raw.points))
        for row in np.flatnonzero(~known.all(axis=1))[:1]:
            others = raw.points[block.nodes[row, known[row]]]
            where = f" near {position(others)}" if len(others) else ""
            raise _missing_node(f"{block.type} element {row + 1}{where}")
        if block.type not in ELEMENTS or block.nodes.shape[1] != node_count(block.type):
            raise unknown_cells(block.type, raw.points[block.nodes[0]])
    sides = {name: np.concatenate(each) for name, each in raw.side_sets.items() if len(each)}
    for name, nodes in (*raw.node_sets.items(), *sides.items()):
        if len(nodes) and (np.min(nodes) < 0 or np.max(nodes) >= len(raw.points)):
            raise _missing_node(f'the set "{name}"')
    dimension = max((block.element.dimension for block in blocks), default=0)
    if dimension < 2:
        raise InputError("it has no surface or volume cells. In Gmsh, put them in a physical group too.")
    return [block for block in blocks if block.element.dimension == dimension]


def _missing_node(owner: str) -> InputError:
    return InputError(f"{owner} refers to a node that the file does not have. Export the mesh again.")


def _points(points: np.ndarray, blocks: list[ElementGroup], dimension: int) -> np.ndarray:
    points = np.array(points, dtype=float)
    used = points[np.flatnonzero(np.bincount(np.concatenate([b.nodes.ravel() for b in blocks]).astype(int)))]
    # Beyond this size, products of coordinates overflow.
    for node in used[~(np.abs(used) < 1e50).all(axis=1)][:1]:
        raise InputError(
            f"the node at {position(node)} has a coordinate that is not finite, or absurdly large."
        )
    if points.shape[1] < dimension:
        raise InputError(f"its cells are {dimension}D, but its nodes have {points.shape[1]} coordinate(s).")
    if np.ptp(used[:, dimension:], axis=0).max(initial=0) > 1e-9 * np.ptp(used, axis=0).max():
        low, high = (position(used[pick(used[:, dimension])]) for pick in (np.argmin, np.argmax))
        raise InputError(
            f"it has only surface cells, and they do not lie in a plane of constant z: it has nodes at {low} "
            f"and at {high}. Rotate a plane mesh into the x-y plane; for a solid, export its volume cells."
        )
    return points[:, :dimension].copy()


def _regions(blocks: list[ElementGroup], origins: np.ndarray, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """The cells of each group. Piece i of the file's cell `origins[i]` is the mesh's cell `numbers[i]`."""
    members, count = defaultdict(list), 0
    for block in blocks:
        for name, rows in block.groups.items():
            members[name].append(count + rows)
        count += len(block.nodes)
    regions = {
        name: np.unique(numbers[np.isin(origins, np.concatenate(rows))]) for name, rows in members.items()
    }
    return {name: cells for name, cells in regions.items() if len(cells)}
