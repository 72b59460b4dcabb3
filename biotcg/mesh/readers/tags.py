"""Names from whole numbers on the cells, for the formats that have no groups of their own."""

from collections.abc import Mapping, Sequence

import numpy as np

from biotcg.mesh.readers.raw import ElementGroup, groups_by_value

_MOST_GROUPS = 200
_USUAL_ARRAYS = ("materialids", "material", "region", "cellentityids", "gmsh:physical")
"""The first of these that a file has gives the plain names."""


def group_by_tags(blocks: Sequence[ElementGroup], names: Mapping[tuple[int, int], str]) -> None:
    """Give the blocks a group for each value of their integer data. `names` goes by dimension and value."""
    arrays = [
        array
        for array in {name: None for block in blocks for name in block.data}
        if _are_tags([block.data[array] for block in blocks if array in block.data])
    ]
    ranked = (array for usual in _USUAL_ARRAYS for array in arrays if array.casefold() == usual)
    main = arrays[0] if len(arrays) == 1 else next(ranked, None)
    for block in blocks:
        for array in filter(block.data.__contains__, arrays):
            for tag, rows in groups_by_value(block.data[array]).items():
                own = names.get((block.element.dimension, tag), str(tag))
                name = own if array == main else f"{array}={tag}"
                block.groups[name] = np.union1d(block.groups.get(name, rows), rows)


def _are_tags(parts: list[np.ndarray]) -> bool:
    whole = all(part.dtype.kind in "iu" for part in parts)
    return whole and len(np.unique(np.concatenate(parts))) <= _MOST_GROUPS
