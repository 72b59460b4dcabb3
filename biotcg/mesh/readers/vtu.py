"""VTK's unstructured grids, through meshio. Integer cell data name the groups."""

from pathlib import Path

import numpy as np

from biotcg.mesh.readers.raw import Block, RawMesh, groups_by_value, through_file
from biotcg.text import decode, encoding_of

_MOST_GROUPS = 200
_USUAL_ARRAYS = ("gmsh:physical", "cellentityids", "region", "material", "materialids")


def read(data: bytes, path: Path) -> RawMesh:
    import meshio

    if encoding_of(data) != "utf-8-sig":
        data = decode(data, path).encode()
    mesh = through_file(meshio.vtu.read, data)
    names = {
        (int(pair[1]), int(pair[0])): name for name, pair in mesh.field_data.items() if np.shape(pair) == (2,)
    }
    arrays = {
        name: [np.ravel(part) for part in parts]
        for name, parts in mesh.cell_data.items()
        if _holds_tags(parts)
    }
    main = next((name for name in arrays if name.casefold() in _USUAL_ARRAYS or len(arrays) == 1), None)
    blocks = [Block(cells.type, cells.data) for cells in mesh.cells]
    for array, parts in arrays.items():
        for block, cells, tags in zip(blocks, mesh.cells, parts, strict=True):
            for tag, rows in groups_by_value(tags, str).items():
                block.groups[names.get((cells.dim, int(tag)), tag) if array == main else f"{array}={tag}"] = (
                    rows
                )
    return RawMesh(mesh.points, blocks)


def _holds_tags(parts: list[np.ndarray]) -> bool:
    values = np.concatenate([np.ravel(part) for part in parts])
    return (
        values.dtype.kind in "iu"
        and len(values) == sum(map(len, parts))
        and len(np.unique(values)) <= _MOST_GROUPS
    )
