"""Gmsh 2.2 and 4.1, ASCII or binary, through meshio."""

import re
import struct
from collections.abc import Callable
from pathlib import Path

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.readers.raw import Block, RawMesh, groups_by_value, through_file
from biotcg.text import decode, encoding_of


def read(data: bytes, path: Path) -> RawMesh:
    import meshio

    binary = (
        encoding_of(data) == "utf-8-sig" and re.search(rb"\$MeshFormat\s+\S+\s+1\s", data[:1000]) is not None
    )
    data = data if binary else decode(data, path).lstrip().encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+[01]\s+(\d+)", data[:1000])
    if header is None or not header[1].startswith((b"2", b"4.1")):
        raise InputError("this is no Gmsh mesh of version 2.2 or 4.1. Export it with `gmsh -format msh41`.")
    if b"$EndElements" not in data:
        raise InputError("the file is truncated: its list of elements does not end. Export it again.")
    if b"$PartitionedEntities" in data:
        raise InputError("the mesh is partitioned. Export it whole; biotcg distributes it itself.")

    # meshio keeps only an entity's first group, and fails if some have none. So the groups are read here.
    data, listed = _take_section(data, b"PhysicalNames")
    data, entities = _take_section(data, b"Entities")
    lines = re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', listed.decode(errors="replace"), re.MULTILINE)
    names = {(int(dimension), int(tag)): name for dimension, tag, name in lines}
    physicals = _physical_tags(entities, binary, int(header[2])) if entities else {}
    mesh = through_file(meshio.gmsh.read, data)

    blocks = []
    for index, cells in enumerate(mesh.cells):
        name = _namer(names, cells.dim)
        if "gmsh:physical" in mesh.cell_data:
            groups = groups_by_value(mesh.cell_data["gmsh:physical"][index], name)
            groups.pop("0", None)
        else:
            tags = (
                physicals.get((cells.dim, mesh.cell_data["gmsh:geometrical"][index][0]), [])
                if physicals
                else []
            )
            groups = {name(abs(tag)): np.arange(len(cells)) for tag in tags}
        blocks.append(Block(cells.type, cells.data, groups))
    return RawMesh(mesh.points, blocks)


def _namer(names: dict[tuple[int, int], str], dimension: int) -> Callable[[int], str]:
    return lambda tag: names.get((dimension, tag), str(tag))


def _take_section(data: bytes, name: bytes) -> tuple[bytes, bytes]:
    """The file without a section, and the section's content."""
    before, found, rest = data.partition(b"$" + name)
    content, _, after = rest.partition(b"$End" + name)
    return (before + after.lstrip(), content.partition(b"\n")[2]) if found else (data, b"")


def _physical_tags(content: bytes, binary: bool, size_bytes: int) -> dict[tuple[int, int], list[int]]:
    """The groups of each entity, by its dimension and tag."""
    words, offset, size = content.split(), 0, {4: "I", 8: "Q"}[size_bytes]

    def take(code: str, count: int = 1) -> list[int]:
        nonlocal offset
        layout, first = f"={count}{code}", offset
        offset += struct.calcsize(layout) if binary else count
        values = struct.unpack_from(layout, content, first) if binary else map(float, words[first:offset])
        return [] if code == "d" else [int(value) for value in values]

    tags = {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            (tag,) = take("i")
            take("d", 6 if dimension else 3)
            tags[dimension, tag] = take("i", *take(size))
            if dimension:
                take("i", *take(size))
    return tags
