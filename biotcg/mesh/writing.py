"""Writes a mesh of simplices with its names, data and curves, in Gmsh's format 2.2.

meshio cannot put an element into several groups, which overlapping names need.
"""

import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from biotcg.errors import InputError
from biotcg.files import replacing
from biotcg.mesh.bisection import as_elements
from biotcg.mesh.build import description_of
from biotcg.mesh.description import CELL_TYPES, MeshDescription
from biotcg.mesh.names import Mesh
from biotcg.mesh.parallel import on_first_rank
from biotcg.mesh.rows import find_rows

_TYPES = {0: (15, 15), 1: (1, 8), 2: (2, 9), 3: (4, 11)}
"""Gmsh's numbers of the simplices by their dimension, straight and curved."""
_EDGES = {1: ((0, 1),), 2: CELL_TYPES["triangle"].edges, 3: ((0, 1), (1, 2), (2, 0), (0, 3), (2, 3), (1, 3))}


def write_mesh(mesh: Mesh, path: str | Path) -> None:
    """Save a mesh from `refined` or `adapt` as a `.msh` file, for `read_mesh` or a case. Collective.

    The file has its coarsest cells with their names and data. `refine` and `interfaces` are given anew.
    """
    description = description_of(mesh)[0]
    if description.kind.vertices != description.kind.dimension + 1 or Path(path).suffix != ".msh":
        raise InputError("write_mesh takes a mesh of triangles or tetrahedra, and a name that ends in .msh.")

    def write() -> None:
        with replacing(Path(path)) as stream:
            stream.write(as_gmsh(description))

    on_first_rank(mesh.comm, write)


def as_gmsh(mesh: MeshDescription) -> bytes:
    (points, block), dimension, curved = as_elements(mesh), mesh.kind.dimension, mesh.bends is not None
    groups = [(name, np.reshape(own, (-1, 1))) for name, own in mesh.vertices.items()]
    groups += [*mesh.edges.items(), *mesh.boundaries.items()]
    unnamed = np.setdiff1d(np.arange(len(mesh.cells)), np.concatenate([[], *mesh.regions.values()]))
    listed = np.concatenate([*mesh.regions.values(), unnamed])
    before = sum(len(rows) for _, rows in groups)
    groups += [(name, mesh.cells[own]) for name, own in (*mesh.regions.items(), ("", unnamed))]
    edges, tables, count = mesh.cells[:, mesh.kind.edges].reshape(-1, 2), [], 0
    for tag, (name, rows) in enumerate(groups, start=1):
        own = rows.shape[1] - 1
        if curved and own and len(rows):
            middles = block.nodes[:, dimension + 1 :].ravel()[
                find_rows(rows[:, _EDGES[own]].reshape(-1, 2), edges)
            ]
            rows = np.hstack([rows, middles.reshape(len(rows), -1)])
        heads = np.tile([_TYPES[own][curved], 2, tag * bool(name), tag], (len(rows), 1))
        tables.append(_lines(count + np.arange(len(rows)), np.hstack([heads, rows + 1])))
        count += len(rows)
    names = [f'{rows.shape[1] - 1} {tag} "{name}"\n' for tag, (name, rows) in enumerate(groups[:-1], start=1)]
    parts = [
        _section("MeshFormat", ["2.2 0 8\n"]),
        _section("PhysicalNames", [f"{len(names)}\n", *names]),
        _section(
            "Nodes",
            [
                f"{len(points)}\n",
                _lines(np.arange(len(points)), np.pad(points, [(0, 0), (0, 3 - dimension)])),
            ],
        ),
        _section("Elements", [f"{count}\n", *tables]),
    ]
    for name, values in mesh.fields.items():
        kind, numbers, values = "ElementData", before + np.arange(len(listed)), values[listed]
        if values.shape[1] > 1:
            numbers, once = np.unique(mesh.cells[listed], return_index=True)
            kind, values = "NodeData", values.reshape(-1, 1)[once]
        parts.append(
            _section(kind, [f'1\n"{name}"\n1\n0\n3\n0\n1\n{len(numbers)}\n', _lines(numbers, values)])
        )
    return "".join(parts).encode()


def _section(name: str, lines: Iterable[str]) -> str:
    return f"${name}\n{''.join(lines)}$End{name}\n"


def _lines(numbers: np.ndarray, rows: np.ndarray) -> str:
    """Each row after its number, which counts from 1 in the file."""
    np.savetxt(stream := io.StringIO(), np.column_stack([numbers + 1, rows]), "%.17g")
    return stream.getvalue()
