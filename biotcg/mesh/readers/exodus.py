"""Exodus II, from its netCDF variables. meshio would drop the side sets."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from biotcg.errors import InputError
from biotcg.mesh.description import CELL_TYPES
from biotcg.mesh.readers.raw import Block, RawMesh

# Exodus lists a hexahedron's upright edges before its top ones, and the centre before the faces.
_HEXAHEDRON = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
_HEXAHEDRON_SIDES = ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7))
# By the first letters of an element's name: meshio's type, the vertices, and the sides in Exodus's order.
_FAMILIES = {
    "TRI": ("triangle", 3, CELL_TYPES["triangle"].facets),
    "QUA": ("quad", 4, CELL_TYPES["quadrilateral"].facets),
    "SHE": ("quad", 4, CELL_TYPES["quadrilateral"].facets),
    "TET": ("tetra", 4, CELL_TYPES["tetrahedron"].facets),
    "HEX": ("hexahedron", 8, _HEXAHEDRON_SIDES),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), ("line", 2, ((0,), (1,)))),
}


def read(data: bytes, path: Path) -> RawMesh:
    arrays, element_types = _variables(data)
    points = (
        arrays["coord"].T
        if "coord" in arrays
        else np.column_stack([arrays[f"coord{a}"] for a in "xyz" if f"coord{a}" in arrays])
    )
    raw, sides = RawMesh(points, []), []
    for number, name in _names(arrays, "eb", "connect"):
        nodes, element = arrays[f"connect{number}"].astype(int) - 1, element_types[f"connect{number}"].upper()
        if element[:3] not in _FAMILIES:
            raise InputError(
                f"{element} elements are not supported. Mesh with triangles, quadrilaterals, "
                "tetrahedra or hexahedra."
            )
        family, vertices, facets = _FAMILIES[element[:3]]
        nodes = nodes[:, _HEXAHEDRON[: nodes.shape[1]]] if family == "hexahedron" else nodes
        suffix = "" if nodes.shape[1] == vertices else str(nodes.shape[1])
        raw.blocks.append(Block(family + suffix, nodes, {name: np.arange(len(nodes))}))
        # A surface element in space has two faces, which are numbered before its edges.
        sides.append((facets, 2 * (family in ("triangle", "quad") and points.shape[1] == 3)))
    starts = np.cumsum([0] + [len(block.nodes) for block in raw.blocks])
    for number, name in _names(arrays, "ss", "elem_ss"):
        for element, side in zip(arrays[f"elem_ss{number}"] - 1, arrays[f"side_ss{number}"] - 1, strict=True):
            index = int(np.searchsorted(starts, element, side="right")) - 1
            facets, faces = sides[index]
            if side >= faces:
                raw.side_sets[name].append(
                    raw.blocks[index].nodes[element - starts[index], list(facets[side - faces])]
                )
    raw.node_sets = {
        name: arrays[f"node_ns{number}"].astype(int) - 1 for number, name in _names(arrays, "ns", "node_ns")
    }
    return raw


def _variables(data: bytes) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The file's arrays, and the element type of each that has one."""
    found: dict[str, tuple[np.ndarray, Any]]
    if data.startswith(b"\x89HDF"):
        import h5py

        with h5py.File(io.BytesIO(data)) as file:
            found = {
                name: (each[()], each.attrs.get("elem_type", ""))
                for name, each in file.items()
                if not name.startswith("vals_")
            }
    elif data.startswith((b"CDF\x01", b"CDF\x02")):
        with netcdf_file(io.BytesIO(data)) as file:
            found = {
                name: (np.array(each.data), getattr(each, "elem_type", ""))
                for name, each in file.variables.items()
            }
    else:
        raise InputError("this is no Exodus II file in netCDF's classic, 64-bit offset or netCDF-4 format.")
    types = {
        name: kind.decode() if isinstance(kind, bytes) else str(kind) for name, (_, kind) in found.items()
    }
    return {name: array for name, (array, _) in found.items()}, types


def _names(arrays: dict[str, np.ndarray], kind: str, content: str) -> list[tuple[int, str]]:
    """The number and the name of each block or set that is not empty. One without a name goes by its id."""
    ids = arrays.get(f"{kind}_prop1", np.empty(0))
    texts = [
        row.tobytes().partition(b"\0")[0].decode(errors="replace").strip()
        for row in arrays.get(f"{kind}_names", [])
    ]
    names = [text or str(own) for own, text in zip(ids, texts or [""] * len(ids), strict=True)]
    return [(number, name) for number, name in enumerate(names, start=1) if f"{content}{number}" in arrays]
