"""Exodus II, from its netCDF variables. meshio would drop the side sets."""

import io
import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from biotcg.errors import InputError
from biotcg.mesh.description import CELL_TYPES, Corners
from biotcg.mesh.readers.raw import ElementGroup, RawMesh
from biotcg.mesh.rows import row_keys
from biotcg.text import decode_leniently

MOST_UNPACKED_BYTES = 2**32

# By the first letters of an element's name: meshio's type, and the node counts, of which the first is linear.
_FAMILIES = {
    "TRI": ("triangle", (3, 6)),
    **dict.fromkeys(("QUA", "SHE"), ("quad", (4, 8, 9))),
    "TET": ("tetra", (4, 10)),
    "PYR": ("pyramid", (5, 13, 14)),
    "WED": ("wedge", (6, 15, 18)),
    "HEX": ("hexahedron", (8, 20, 27)),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), ("line", (2, 3))),
    **dict.fromkeys(("SPH", "CIR"), ("vertex", (1,))),
}
_SIDES: dict[str, Corners] = {
    "vertex": (),
    "line": ((0, 1), (1, 0)),
    "triangle": CELL_TYPES["triangle"].facets,
    "quad": CELL_TYPES["quadrilateral"].facets,
    "tetra": CELL_TYPES["tetrahedron"].facets,
    "pyramid": ((0, 1, 4), (1, 2, 4), (2, 3, 4), (0, 4, 3), (0, 3, 2, 1)),
    "wedge": ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    "hexahedron": ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
}
# Exodus lists the upright edges before the top ones, and a hexahedron's centre before its faces.
_ORDERS = {
    "wedge": (*range(9), 12, 13, 14, 9, 10, 11, 15, 16, 17),
    "hexahedron": (*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20),
}
# What names things: its prefix, that of its members, and 0 if it can only be a boundary.
_SETS = (("eb", "connect", None), ("els", "elem_els", None), ("ss", "elem_ss", 0), ("ns", "node_ns", 0))
_DATA_VARIABLE = re.compile(r"name_(nod|elem)_var|vals_nod_var\d+|vals_elem_var\d+eb\d+|attrib(_name)?\d+")
_MESH_VARIABLE = re.compile(
    r"coord[xyz]?|(connect|node_ns|elem_ss|side_ss|elem_els)\d+|(eb|ns|ss|els|es|fs)_(prop1|names|status)"
)

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class _Elements:
    """A block, with the file's name for its type, and the vertices of its sides 1, 2, ..."""

    block: ElementGroup
    type: str
    sides: Corners
    is_solid: bool


def read(data: bytes, path: Path) -> RawMesh:
    arrays, element_types = _variables(data)
    points = _points(arrays)
    blocks = [
        _elements(name, element_types[f"connect{number}"], arrays[f"connect{number}"], points.shape[1])
        for number, name in _names(arrays, "eb", "connect")
    ]
    raw = RawMesh(points, [each.block for each in blocks])
    _add_element_sets(arrays, blocks, path)
    for index, name in enumerate(_texts(arrays, "name_nod_var"), start=1):
        if len(steps := arrays.get(f"vals_nod_var{index}", np.empty(0))) and len(steps[-1]) == len(points):
            raw.point_data[name] = steps[-1]
    for (number, _), block in zip(_names(arrays, "eb", "connect"), raw.blocks, strict=True):
        block.data = _block_data(arrays, number, len(block.nodes))
    raw.side_sets.update(_side_sets(arrays, _with_numbering_in_use(arrays, blocks, path), path))
    _part_from_side_sets(raw)
    raw.left_out = [name for _, name in _names(arrays, "ss", "elem_ss") if name not in raw.side_sets]
    for kind, content, dimension in _SETS:
        filled = dict(_names(arrays, kind, content))
        names = enumerate(_all_names(arrays, kind), start=1)
        raw.declared += [(name, dimension) for number, name in names if number not in filled]
    for number, name in _names(arrays, "ns", "node_ns"):
        nodes = _from_zero(arrays[f"node_ns{number}"], len(points), f'node set "{name}" has the node')
        raw.node_sets[name] = np.concatenate([raw.node_sets.get(name, nodes[:0]), nodes])
    if "es_prop1" in arrays or "fs_prop1" in arrays:
        raw.left_out += _all_names(arrays, "es") + _all_names(arrays, "fs")
        warnings.warn(f"{path}: edge sets and face sets are left out. Use side sets.", stacklevel=2)
    return raw


def _points(arrays: Arrays) -> np.ndarray:
    if "coord" in arrays:
        return arrays["coord"].T
    if "coordx" not in arrays or "coordy" not in arrays:
        raise InputError("it has no coordinates x and y. Export a mesh of two or three dimensions.")
    return np.column_stack([arrays[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in arrays])


def _elements(name: str, element: str, connect: np.ndarray, coordinates: int) -> _Elements:
    count = connect.shape[-1]
    # A shell in the plane may be a line.
    family, counts = _FAMILIES.get("BAR" if element[:3] == "SHE" and count == 2 else element[:3], ("", ()))
    if count not in counts:
        raise InputError(
            f'block "{name}": {element} elements of {count} nodes are not supported. Mesh with triangles, '
            "quadrilaterals, tetrahedra, pyramids, wedges or hexahedra, of first or second order."
        )
    nodes = connect[:, list(_ORDERS.get(family, range(count))[:count])].astype(int) - 1
    # A truss's sides are its ends, which bound nothing.
    sides = () if element[:3] == "TRU" else _SIDES[family]
    if (family == "quad" and element[:3] == "SHE") or (family == "triangle" and coordinates == 3):
        sides = _of_shell(family)
    block = ElementGroup(
        family + (str(count) if count > counts[0] else ""), nodes, {name: np.arange(len(nodes))}
    )
    return _Elements(block, element, sides, family in ("tetra", "pyramid", "wedge", "hexahedron"))


def _of_shell(family: str) -> Corners:
    """Shells number their two faces before their edges."""
    return (tuple(range(len(_SIDES[family]))),) * 2 + _SIDES[family]


def _with_numbering_in_use(arrays: Arrays, blocks: list[_Elements], path: Path) -> list[_Elements]:
    """Programs number the edges of a plane TRISHELL 1 to 3, or 3 to 5. The side sets tell which."""
    open_to_both = [
        each.block.element.shape == "triangle" and ("SHELL" in each.type or len(each.sides) == 5)
        for each in blocks
    ]
    used = [
        (blocks[owner], row, side)
        for number, name in (_names(arrays, "ss", "elem_ss") if any(open_to_both) else ())
        for owner, row, side in zip(
            *_locate(arrays[f"elem_ss{number}"], blocks, f'side set "{name}"'),
            arrays[f"side_ss{number}"].tolist(),
            strict=True,
        )
        if open_to_both[owner]
    ]
    numbers, plain, shell = {side for *_, side in used}, _SIDES["triangle"], _of_shell("triangle")
    fitting = [shell] if numbers & {4, 5} else []
    if numbers == {3} and not any(each.is_solid for each in blocks):
        triangles = np.array([each.block.vertices[row] for each, row, _ in used])
        fitting = [sides for sides in (plain, shell) if _are_outer(triangles[:, sides[2]], blocks)]
        if len(fitting) != 1:
            which = "third" if used[0][0].sides == plain else "first"
            warnings.warn(
                f"{path}: the side sets use only side 3 of its triangles, which is taken as their {which} "
                "edge, though some programs mean another. Export them as TRI, with two coordinates.",
                stacklevel=2,
            )
    return [
        replace(each, sides=fitting[0]) if is_open and len(fitting) == 1 else each
        for each, is_open in zip(blocks, open_to_both, strict=True)
    ]


def _are_outer(edges: np.ndarray, blocks: list[_Elements]) -> bool:
    """Whether each of these edges of a plane mesh belongs to one cell only."""
    cells = [each.block for each in blocks if each.block.element.dimension == 2]
    keys = row_keys(np.vstack([edges, *(b.vertices[:, b.element.edges].reshape(-1, 2) for b in cells)]))
    known, counts = np.unique(keys[len(edges) :], return_counts=True)
    return bool(np.isin(keys[: len(edges)], known[counts == 1]).all())


def _add_element_sets(arrays: Arrays, blocks: list[_Elements], path: Path) -> None:
    """Sets and blocks count their ids apart. A name that a block has stays the block's."""
    taken = {name for each in blocks for name in each.block.groups}
    for number, given in _names(arrays, "els", "elem_els"):
        owners, rows = _locate(arrays[f"elem_els{number}"], blocks, f'element set "{given}"')
        name = f"element set {given}" if given in taken else given
        if name != given and not given.isdecimal():
            warnings.warn(
                f'{path}: a block and an element set are both called "{given}". The name means the block; '
                f'the other is "{name}".',
                stacklevel=2,
            )
        for owner, groups in enumerate(each.block.groups for each in blocks):
            groups[name] = np.union1d(groups.get(name, rows[:0]), rows[owners == owner])


def _part_from_side_sets(raw: RawMesh) -> None:
    """Shells on a solid, and bars, name facets too, but have nothing to do with the side set of their id."""
    top = max((block.element.dimension for block in raw.blocks), default=0)
    for block in (block for block in raw.blocks if block.element.dimension == top - 1):
        for name in [name for name in raw.side_sets if name.isdecimal() and name in block.groups]:
            block.groups[f"elements {name}"] = block.groups.pop(name)


def _side_sets(arrays: Arrays, blocks: list[_Elements], path: Path) -> dict[str, list[np.ndarray]]:
    sets: dict[str, list[np.ndarray]] = defaultdict(list)
    shell_edges = set()  # for each that is used, whether only a shell can have its number
    for number, name in _names(arrays, "ss", "elem_ss"):
        owners, rows = _locate(arrays[f"elem_ss{number}"], blocks, f'side set "{name}"')
        for owner, row, side in zip(owners, rows, arrays[f"side_ss{number}"].tolist(), strict=True):
            sides = blocks[owner].sides
            if not 1 <= side <= len(sides):
                known = f"1 to {len(sides)}" if sides else "none"
                raise InputError(
                    f'side set "{name}" has side {side} of a {blocks[owner].type} element, whose sides are '
                    f"{known}. Export the mesh with the element type that its sides are numbered for."
                )
            sets[name].append(blocks[owner].block.nodes[row, list(sides[side - 1])])
            if len(sides[0]) > len(sides[side - 1]):
                shell_edges.add(side > len(sides) - 2)
    if any(each.is_solid for each in blocks):
        return sets
    return _without_faces(sets, shell_edges == {False}, path)


def _without_faces(
    sets: dict[str, list[np.ndarray]], in_doubt: bool, path: Path
) -> dict[str, list[np.ndarray]]:
    """A shell's face bounds nothing in a plane mesh, and may show that the writer counted edges from 1."""
    edges = {name: sides for name, sides in sets.items() if all(len(side) == 2 for side in sides)}
    for name in (name for name in sets if name not in edges):
        if in_doubt or any(len(side) == 2 for side in sets[name]):
            raise InputError(
                f'side set "{name}" has side 1 or 2 of a shell, which are its faces and not edges. If edges '
                "are meant, export the mesh with two coordinates and the element type QUAD or TRI."
            )
        warnings.warn(
            f'{path}: side set "{name}" covers cells of a plane mesh, and is left out.', stacklevel=2
        )
    return edges


def _locate(elements: np.ndarray, blocks: list[_Elements], owner: str) -> tuple[np.ndarray, np.ndarray]:
    """For each element its block, and its row there. Sets count through the blocks, whatever the ids are."""
    starts = np.cumsum([0] + [len(each.block.nodes) for each in blocks])
    numbers = _from_zero(elements, starts[-1], f"{owner} has the element")
    owners = np.searchsorted(starts, numbers, side="right") - 1
    return owners, numbers - starts[owners]


def _from_zero(numbers: np.ndarray, count: int, opening: str) -> np.ndarray:
    if len(wrong := numbers[(numbers < 1) | (numbers > count)]):
        raise InputError(f"{opening} {wrong[0]}, but the file has 1 to {count}. Export it again.")
    return numbers.astype(int) - 1


def _block_data(arrays: Arrays, number: int, count: int) -> dict[str, np.ndarray]:
    """A block's named attributes, and its variables at the last step."""
    attributes = np.atleast_2d(arrays.get(f"attrib{number}", ())).T
    found = dict(zip(_texts(arrays, f"attrib_name{number}"), attributes, strict=False))
    for index, name in enumerate(_texts(arrays, "name_elem_var"), start=1):
        if len(steps := arrays.get(f"vals_elem_var{index}eb{number}", np.empty(0))):
            found[name] = steps[-1]
    return {name: values for name, values in found.items() if name and np.shape(values) == (count,)}


def _texts(arrays: Arrays, variable: str) -> list[str]:
    return [decode_leniently(row.tobytes().partition(b"\0")[0]).strip() for row in arrays.get(variable, [])]


def _all_names(arrays: Arrays, kind: str) -> list[str]:
    """A block or set without a name goes by its id."""
    ids, texts = arrays.get(f"{kind}_prop1", np.empty(0)), _texts(arrays, f"{kind}_names")
    return [text or str(own) for own, text in zip(ids, texts or [""] * len(ids), strict=True)]


def _names(arrays: Arrays, kind: str, content: str) -> list[tuple[int, str]]:
    """The number and the name of each block or set that is not empty."""
    names = _all_names(arrays, kind)
    stored = {int(name.removeprefix(content)) for name in arrays if name.startswith(content)}
    announced = set((np.flatnonzero(arrays.get(f"{kind}_status", np.empty(0)) == 1) + 1).tolist())
    for number in sorted(announced - stored):
        raise InputError(
            f"the variable {content}{number} is missing, so its cells or its set cannot be read."
        )
    for number in sorted(stored - set(range(1, len(names) + 1))):
        raise InputError(f"the variable {content}{number} has no id in {kind}_prop1. Export the mesh again.")
    return [(number, names[number - 1]) for number in sorted(stored) if arrays[f"{content}{number}"].size]


def _variables(data: bytes) -> tuple[Arrays, dict[str, str]]:
    """The arrays that describe the mesh, and the element type of each that has one."""
    if data.startswith(b"\x89HDF"):
        found = _hdf5_variables(data)
    elif data.startswith((b"CDF\x01", b"CDF\x02")):
        with scipy.io.netcdf_file(io.BytesIO(data)) as file:
            found = {
                name: (np.array(each.data[_kept(name)]), getattr(each, "elem_type", ""))
                for name, each in file.variables.items()
                if _MESH_VARIABLE.fullmatch(name) or _DATA_VARIABLE.fullmatch(name)
            }
    elif data.startswith(b"CDF\x05"):
        raise InputError("netCDF's 64-bit data format (CDF-5) is not supported. Convert it by nccopy -k nc4.")
    else:
        raise InputError("this is no Exodus II file in netCDF's classic, 64-bit offset or netCDF-4 format.")
    arrays = {name: array for name, (array, _) in found.items()}
    return arrays, {name: _text(kind).upper() for name, (_, kind) in found.items()}


def _kept(name: str) -> Any:
    """Of results, only the last step."""
    return slice(-1, None) if name.startswith("vals_") else ()


def _hdf5_variables(data: bytes) -> dict[str, tuple[np.ndarray, Any]]:
    import h5py

    with h5py.File(io.BytesIO(data)) as file:
        names = [name for name in file if _MESH_VARIABLE.fullmatch(name) or _DATA_VARIABLE.fullmatch(name)]
        for name in names:
            linked = not isinstance(file.get(name, getlink=True), h5py.HardLink)
            if linked or file[name].external or file[name].is_virtual:
                raise InputError(f"the variable {name} is kept elsewhere. Export the mesh as one file.")
        if (
            sum(file[name].nbytes // (len(file[name]) or 1 if _kept(name) != () else 1) for name in names)
            > MOST_UNPACKED_BYTES
        ):
            raise InputError(
                f"its mesh unpacks to more than the limit of {MOST_UNPACKED_BYTES / 2**30:g} GiB."
            )
        return {name: (file[name][_kept(name)], file[name].attrs.get("elem_type", "")) for name in names}


def _text(attribute: Any) -> str:
    """netCDF-4 keeps a text as bytes, as a string, or as an array of one string."""
    (value,) = np.ravel(attribute).tolist()
    return (value.decode() if isinstance(value, bytes) else str(value)).partition("\0")[0].strip()
