"""Writes a mesh with its names, data and curves, in Gmsh's format 2.2.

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
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.names import Mesh
from biotcg.mesh.parallel import on_first_rank
from biotcg.mesh.readers.gmsh import NODE_ORDERS
from biotcg.mesh.readers.raw import ElementGroup
from biotcg.mesh.rows import find_rows

_TYPES = {
    (0, 1): ("vertex", 15, 15),
    (1, 2): ("line", 1, 8),
    (2, 3): ("triangle", 2, 9),
    (2, 4): ("quad", 3, 10),
    (3, 4): ("tetra", 4, 11),
    (3, 8): ("hexahedron", 5, 12),
}
"""By dimension and vertices: an element's name, and Gmsh's numbers for it, straight and curved."""


def write_mesh(mesh: Mesh, path: str | Path) -> None:
    """Save a mesh from `refined` or `adapt` as a `.msh` file, for `read_mesh` or a case. Collective.

    The file has its coarsest cells with their names and data. `refine` and `interfaces` are given anew.
    """
    description = description_of(mesh)[0]
    if Path(path).suffix != ".msh":
        raise InputError("write_mesh takes a name that ends in .msh.")

    def write() -> None:
        with replacing(Path(path)) as stream:
            stream.write(as_gmsh(description))

    on_first_rank(mesh.comm, write)


def as_gmsh(mesh: MeshDescription) -> bytes:
    (points, block), dimension, curved = as_elements(mesh), mesh.kind.dimension, mesh.bends is not None
    groups = [(name, 0, np.reshape(own, (-1, 1))) for name, own in mesh.vertices.items()]
    groups += [(name, 1, own) for name, own in mesh.edges.items()]
    # A cell lists the vertices of a facet in their order around it.
    facets = mesh.cells[:, mesh.kind.facets].reshape(-1, len(mesh.kind.facets[0]))
    groups += [(name, dimension - 1, facets[find_rows(own, facets)]) for name, own in mesh.boundaries.items()]
    unnamed = np.setdiff1d(np.arange(len(mesh.cells)), np.concatenate([[], *mesh.regions.values()]))
    listed = np.concatenate([*mesh.regions.values(), unnamed])
    before = sum(len(rows) for *_, rows in groups)
    groups += [(name, dimension, mesh.cells[own]) for name, own in (*mesh.regions.items(), ("", unnamed))]
    tables, count = [], 0
    for tag, (name, own, rows) in enumerate(groups, start=1):
        kind, *codes = _TYPES[own, rows.shape[1]]
        if curved and own and len(rows):
            rows = _with_middles(ElementGroup(kind, rows), block)
        heads = np.tile([codes[curved], 2, tag * bool(name), tag], (len(rows), 1))
        tables.append(_lines(count + np.arange(len(rows)), np.hstack([heads, rows + 1])))
        count += len(rows)
    names = [f'{own} {tag} "{name}"\n' for tag, (name, own, _) in enumerate(groups[:-1], start=1)]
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


def _with_middles(parts: ElementGroup, cells: ElementGroup) -> np.ndarray:
    """The nodes of some edges, facets or cells of a curved mesh, in Gmsh's order."""
    nodes = [parts.nodes]
    for around in parts.element.middles:
        alike = [n for n, each in enumerate(cells.element.middles) if len(each) == len(around)]
        table = cells.nodes[:, [cells.element.middles[n] for n in alike]].reshape(-1, len(around))
        numbers = cells.nodes[:, cells.element.vertices :][:, alike].reshape(-1, 1)
        nodes.append(numbers[find_rows(parts.nodes[:, around], table)])
    order = NODE_ORDERS.get(parts.element.shape)
    return np.hstack(nodes)[:, np.argsort(order) if order else slice(None)]


def _section(name: str, lines: Iterable[str]) -> str:
    return f"${name}\n{''.join(lines)}$End{name}\n"


def _lines(numbers: np.ndarray, rows: np.ndarray) -> str:
    """Each row after its number, which counts from 1 in the file."""
    np.savetxt(stream := io.StringIO(), np.column_stack([numbers + 1, rows]), "%.17g")
    return stream.getvalue()
