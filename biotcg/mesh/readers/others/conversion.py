"""From meshio's mesh to a `RawMesh`."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from biotcg.mesh.readers.elements import ELEMENTS
from biotcg.mesh.readers.raw import ElementGroup, RawMesh, unknown_cells
from biotcg.mesh.readers.tags import group_by_tags


def untagged(mesh: Any) -> RawMesh:
    """Its points, cells and scalar data, without names."""
    raw = RawMesh(np.asarray(mesh.points, dtype=float), [], point_data=_scalars(mesh.point_data))
    for index, cells in enumerate(mesh.cells):
        if cells.type not in ELEMENTS:
            raise unknown_cells(
                cells.type, raw.points[cells.data[0]] if np.ndim(cells.data[0]) == 1 else None
            )
        data = _scalars({name: parts[index] for name, parts in mesh.cell_data.items()})
        raw.blocks.append(ElementGroup(cells.type, cells.data.astype(int), data=data))
    return raw


def tagged(raw: RawMesh, names: Mapping[tuple[int, int], str]) -> RawMesh:
    """With groups from its integer data. `names` goes by dimension and value."""
    for dimension in {block.element.dimension for block in raw.blocks}:
        group_by_tags([block for block in raw.blocks if block.element.dimension == dimension], names)
    raw.declared += [(name, dimension) for (dimension, _), name in names.items()]
    return raw


def names_in(mesh: Any) -> dict[tuple[int, int], str]:
    """From the field data that are pairs of a value and a dimension."""
    pairs = {name: np.ravel(each) for name, each in mesh.field_data.items() if np.size(each) == 2}
    return {(int(pair[1]), int(pair[0])): name for name, pair in pairs.items() if pair[1] in range(4)}


def remark(message: str) -> None:
    """Warn as meshio does, which is how a warning leaves the process that reads."""
    print(f"Warning: {message}", file=sys.stderr)


def _scalars(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name: values.ravel()
        for name, values in arrays.items()
        if values.size == len(values) and values.dtype.kind in "iuf"
    }
