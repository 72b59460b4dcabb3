"""Gmsh 2.2 and 4.1, ASCII or binary.

meshio fails on parametric nodes, on data for some of the elements and on entities in no group. It keeps one
group of each entity, and allocates whatever a damaged count asks for. So the sections are read here.
"""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.readers.elements import ELEMENTS, node_count
from biotcg.mesh.readers.gmsh_sections import Numbers, Sections
from biotcg.mesh.readers.raw import ElementGroup, RawMesh, groups_by_value, unknown_cells
from biotcg.text import decode_leniently

_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
# Gmsh's nodes in VTK's order, where they differ. Elements with fewer nodes take the start of the list.
NODE_ORDERS = {
    "tetrahedron": [*range(8), 9, 8],
    "hexahedron": _HEXAHEDRON,
    "prism": [*range(7), 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16],
    "pyramid": [*range(6), 8, 10, 6, 7, 9, 11, 12, 13],
}

Nodes = Iterator[tuple[np.ndarray, np.ndarray]]
"""Runs of nodes: their tags and their positions."""
Elements = Iterator[tuple[str, np.ndarray, dict[int, np.ndarray]]]
"""Blocks of elements: their type, each one's tag and then those of its nodes, and the rows in each group."""


def read(data: bytes, path: Path) -> RawMesh:
    sections = Sections(data)
    if sections.contents("PartitionedEntities"):
        raise InputError("the mesh is partitioned. Export it whole; biotcg distributes it itself.")
    if not sections.contents("Elements"):
        raise InputError("the file is truncated, or holds no mesh: it has no $Elements. Export it again.")
    old = sections.version < 4
    tags, points = zip(
        (np.empty(0, dtype=int), np.empty((0, 3))), *(_nodes_2 if old else _nodes_4)(sections), strict=True
    )
    raw, names = RawMesh(np.vstack(points), []), _physical_names(sections)
    raw.declared = [(name, dimension) for (dimension, _), name in names.items()]
    if old:
        raw.advice = "With Mesh.SaveAll, format 2.2 loses all groups. Export it without that, or as msh41."
    listed, rows = _node_rows(np.concatenate(tags), raw.points)
    raw.point_data = {
        name: _looked_up(np.concatenate(tags), *each) for name, each in _data(sections, "NodeData").items()
    }
    cell_data = _data(sections, "ElementData")
    for kind, table, physicals in (_elements_2 if old else _elements_4)(sections):
        nodes = table[:, 1:]
        if ELEMENTS[kind].shape in NODE_ORDERS:
            nodes = nodes[:, NODE_ORDERS[ELEMENTS[kind].shape][: nodes.shape[1]]]
        places = np.searchsorted(listed[:-1], nodes)
        block = ElementGroup(kind, np.where(listed[places] == nodes, rows[places], -1))
        block.data = {name: _looked_up(table[:, 0], *each) for name, each in cell_data.items()}
        for tag, members in physicals.items():
            name = names.get((block.element.dimension, tag)) or str(tag)
            block.groups[name] = np.union1d(block.groups[name], members) if name in block.groups else members
        raw.blocks.append(block)
    return raw


def _data(sections: Sections, kind: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The tags and values of each view of scalars, at its last step. One that cannot be read is no field."""
    steps: dict[str, int] = {}
    # A step may take several sections, as for the parts of a mesh.
    parts: dict[tuple[str, int], list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for content in sections.contents(kind):
        with contextlib.suppress(ValueError, IndexError):
            header, rest = [], content
            for _ in range(3):  # The strings, the reals and the integers, each after their count.
                count, rest = rest.split(b"\n", 1)
                *lines, rest = rest.split(b"\n", int(count))
                header.append(lines)
            if int(header[2][1]) == 1:
                name = decode_leniently(header[0][0]).strip().strip('"')
                step, part = int(header[2][0]), sections.numbers_in(kind, rest).tagged(int(header[2][2]), 1)
                steps[name] = step
                parts[name, step].insert(0, part)
    found = {name: zip(*parts[name, step], strict=True) for name, step in steps.items()}
    return {name: (np.concatenate(tags), np.concatenate(values)) for name, (tags, values) in found.items()}


def _looked_up(wanted: np.ndarray, tags: np.ndarray, values: np.ndarray) -> np.ndarray:
    order = np.argsort(tags, kind="stable")
    places = np.append(order, -1)[np.searchsorted(tags[order], wanted)]
    return np.where(np.append(tags, -1)[places] == wanted, np.append(values, np.nan)[places], np.nan)


def _node_rows(tags: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted tags and the row of each, with a last entry for tags beyond them."""
    listed, rows, same = np.unique(tags, return_index=True, return_inverse=True)
    again = np.flatnonzero(rows[same] != np.arange(len(tags)))
    if len(moved := again[(points[again] != points[rows[same[again]]]).any(axis=1)]):
        raise InputError(f"node {tags[moved[0]]} is given twice, at different positions. Renumber the nodes.")
    return np.append(listed, 0), np.append(rows, -1)


def _physical_names(sections: Sections) -> dict[tuple[int, int], str]:
    """By dimension and tag."""
    names = {}
    for content in sections.contents("PhysicalNames"):
        _, _, lines = decode_leniently(content).strip().partition("\n")
        for line in filter(None, map(str.strip, lines.split("\n"))):
            if not (match := re.fullmatch(r'(\d)\s+(\d+)\s+(?:"(.*)".*|([^"]+))', line)):
                raise InputError(f'$PhysicalNames has the line {line[:60]!r}. Write it as: 2 1 "name".')
            names[int(match[1]), int(match[2])] = match[3] or match[4]
    return names


def _element_type(number: int) -> str:
    from meshio.gmsh import gmsh_to_meshio_type

    name = gmsh_to_meshio_type.get(number, f"Gmsh element {number}")
    if name not in ELEMENTS:
        raise unknown_cells(name)
    return name


def _nodes_2(sections: Sections) -> Nodes:
    for numbers in sections.numbers("Nodes", counted=True):
        yield numbers.tagged(numbers.count, 3)
    for numbers in sections.numbers("ParametricNodes", counted=True):
        for _ in range(numbers.count):
            yield numbers.tagged(1, 3)
            dimension, _ = numbers.take("int", 2)
            numbers.take("double", dimension if dimension < 3 else 0)


def _elements_2(sections: Sections) -> Elements:
    # By type: the physical tag of each element, its own tag, and its nodes.
    tables = defaultdict(list)
    for numbers in sections.numbers("Elements", counted=True):
        values, count = numbers.rest("int"), 0
        while len(values):
            kind, tag_count, rows, values = _run_of_elements(values, numbers)
            physical = np.abs(rows[:, 1:2]) if tag_count else np.zeros((len(rows), 1), dtype=int)
            tables[kind].append(np.hstack([physical, rows[:, :1], rows[:, 1 + tag_count :]]))
            count += len(rows)
        if count != numbers.count:
            raise numbers.damaged(f"it lists {count} elements, and announces {numbers.count}")
    for kind, parts in tables.items():
        table = np.vstack(parts)
        yield kind, table[:, 1:], {tag: rows for tag, rows in groups_by_value(table[:, 0]).items() if tag}


def _run_of_elements(values: np.ndarray, numbers: Numbers) -> tuple[str, int, np.ndarray, np.ndarray]:
    """The first elements that are alike: their type, their number of tags, (element, entry), the rest.

    The entries are its number, its tags and its nodes.

    In text a record is: number, type, count of tags, tags, nodes. In binary it is: type, count of elements,
    count of tags, and then number, tags and nodes of each.
    """
    if len(values) < 4:
        raise numbers.damaged("it ends within an element")
    alike = slice(0 if numbers.binary else 1, 3)
    kind, tag_count = _element_type(int(values[alike][0])), int(values[2])
    per_record, own_number = (int(values[1]), 1) if numbers.binary else (1, 0)
    width = own_number + tag_count + node_count(kind)
    length = 3 + per_record * width
    if tag_count < 0 or per_record < 0 or length > len(values):
        raise numbers.damaged("it ends within an element")
    records = values[: len(values) // length * length].reshape(-1, length)
    # Looking ahead by doubling keeps the work linear where the types alternate.
    ahead = 2
    while (same := (records[:ahead, alike] == values[alike]).all(axis=1)).all() and ahead < len(records):
        ahead *= 2
    count = len(same) if same.all() else int(same.argmin())
    rows = records[:count, 3:].reshape(-1, width)
    return (
        kind,
        tag_count,
        rows if own_number else np.hstack([records[:count, :1], rows]),
        values[count * length :],
    )


def _nodes_4(sections: Sections) -> Nodes:
    for numbers in sections.numbers("Nodes"):
        for _ in range(numbers.take("size", 4)[0]):
            dimension, _, parametric = numbers.take("int", 3)
            if dimension not in range(4):
                raise numbers.damaged(f"it has an entity of dimension {dimension}")
            tags, width = numbers.counted("size"), 3 + (dimension if parametric else 0)
            yield tags, numbers.take("double", len(tags) * width).reshape(-1, width)[:, :3]


def _elements_4(sections: Sections) -> Elements:
    physicals = _physical_tags(sections)
    for numbers in sections.numbers("Elements"):
        for _ in range(numbers.take("size", 4)[0]):
            dimension, entity, number = numbers.take("int", 3).tolist()
            kind, (count,) = _element_type(number), numbers.take("size", 1).tolist()
            width = 1 + node_count(kind)
            table = numbers.take("size", count * width).reshape(count, width)
            yield kind, table, {tag: np.arange(count) for tag in physicals.get((dimension, entity), [])}


def _physical_tags(sections: Sections) -> dict[tuple[int, int], list[int]]:
    """The groups of each entity, by its dimension and tag. A sign gives only the orientation."""
    tags = {}
    for numbers in sections.numbers("Entities"):
        for dimension, count in enumerate(numbers.take("size", 4)):
            for _ in range(count):
                (entity,) = numbers.take("int", 1).tolist()
                numbers.take("double", 6 if dimension else 3)
                tags[dimension, entity] = np.abs(numbers.counted("int")).tolist()
                if dimension:
                    numbers.counted("int")
    return tags
