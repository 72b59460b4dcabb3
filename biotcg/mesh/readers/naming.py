"""The facets, edges and vertices that a file's names stand for."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from biotcg.mesh.description import MeshDescription
from biotcg.mesh.readers.checks import position
from biotcg.mesh.readers.raw import ElementGroup, RawMesh
from biotcg.mesh.readers.splitting import split_faces
from biotcg.mesh.rows import count_vertices, distinct_rows, find_rows
from biotcg.mesh.selections import side_planes

Parts = dict[str, np.ndarray]
"""For each name, the vertices of its parts of one dimension, a row each."""

_NUMBER = re.compile(r"(.*=)?-?\d+")
_WORDS = ("point", "edge", "face")


def with_names(mesh: MeshDescription, raw: RawMesh, solid: list[ElementGroup]) -> MeshDescription:
    """The mesh with the file's names. `solid` holds its cells as they were before any splitting."""
    outer, top = mesh.outer_facets(), mesh.kind.dimension - 1
    named = _listed_parts(mesh, raw)
    node_sets = _distinct_node_sets(raw.node_sets, named[top], solid)
    for name, nodes in node_sets.items():
        for parts, found in zip(named, _parts_of_node_set(mesh, solid, outer, name, nodes), strict=True):
            if len(found):
                parts[name] = np.vstack([parts[name], found]) if name in parts else found

    taken = {name for parts in named for name in parts}
    names_no_side = (find_rows(np.vstack([outer[:0], *named[top].values()]), outer) < 0).all()
    others = _named_beside(mesh, raw.beside, taken, named)
    void = _void_names(mesh, raw, taken | others)
    # A side of the bounding box must not pass for what the file meant by that name.
    meant = {name.casefold() for kind, name in void if kind == "boundary"} | taken | others
    sides = side_planes(mesh) if names_no_side else {}
    boundaries = {name: rows for name, rows in sides.items() if name not in meant} | named[top]
    return replace(
        mesh,
        boundaries=boundaries,
        edges={name: distinct_rows(rows) for name, rows in named[1].items()} if top == 2 else {},
        vertices={name: np.unique(rows) for name, rows in named[0].items()},
        node_sets=frozenset(taken & set(node_sets)),
        void=void,
    )


def _void_names(mesh: MeshDescription, raw: RawMesh, boundaries: set[str]) -> dict[tuple[str, str], str]:
    """The file's names that stand for nothing. Those without any elements get their warning here."""
    top, beside = mesh.kind.dimension, [name for name, own in raw.beside.items() if len(own[0].nodes)]
    sets = [name for name, own in raw.side_sets.items() if own]
    sets += [name for name, own in raw.node_sets.items() if len(own)]
    groups = [
        name
        for block in raw.blocks
        for name, rows in block.groups.items()
        if len(rows) and block.element.dimension < top
    ]
    listed = {*sets, *groups, *beside, *raw.left_out}
    filled = {"boundary": listed, "region": mesh.regions}
    empty = []
    for name, dimension in (*raw.declared, *((name, 0) for name in raw.beside)):
        kinds = list(filled) if dimension is None else ["boundary" if dimension < top else "region"]
        if not any(name in filled[kind] for kind in kinds):
            empty += [(kind, name) for kind in kinds]
    if names := list(dict.fromkeys(f'"{name}"' for _, name in empty)):
        shown = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
        warnings.warn(
            f"the mesh declares {shown}, but with no elements. Such a name cannot be used. {raw.advice}",
            stacklevel=2,
        )
    lost = [("boundary", name) for name in sorted(listed - boundaries)]
    return dict.fromkeys(lost, "it has no elements that are facets, edges or vertices of the cells.") | (
        dict.fromkeys(empty, f"it has no elements. {raw.advice}")
    )


def _listed_parts(mesh: MeshDescription, raw: RawMesh) -> list[Parts]:
    """What side sets and groups of elements name, by dimension."""
    top = mesh.kind.dimension - 1
    listed: list[dict[str, list[np.ndarray]]] = [defaultdict(list) for _ in range(top + 1)]
    for name, sides in raw.side_sets.items():
        for size in sorted(set(map(len, sides))):
            rows = np.array([side for side in sides if len(side) == size], dtype=int)
            listed[min(size - 1, top)][name].append(rows)
    for block in raw.blocks:
        if len(block.nodes) and block.element.dimension <= top:
            for name, rows in block.groups.items():
                listed[block.element.dimension][name].append(block.vertices[rows])

    named: list[Parts] = [{} for _ in listed]
    for dimension, groups in enumerate(listed):
        for name, lists in groups.items():
            # Numbers count anew in each dimension: point 1 has nothing to do with boundary 1.
            if _NUMBER.fullmatch(name) and any(name in higher for higher in listed[dimension + 1 :]):
                name = f"{_WORDS[dimension]} {name}"
            if len(found := _those_of_the_mesh(mesh, name, dimension, lists)):
                named[dimension][name] = found
    return named


def _named_beside(
    mesh: MeshDescription, beside: dict[str, list[ElementGroup]], taken: set[str], named: list[Parts]
) -> set[str]:
    """Adds to `named` what other files name, and gives those names."""
    for name in sorted(taken & set(beside)):
        warnings.warn(f'the mesh names "{name}" itself, so a file beside it does not.', stacklevel=2)
    for name in (name for name in beside if name not in taken):
        for dimension, parts in enumerate(named):
            lists = [block.vertices for block in beside[name] if block.element.dimension == dimension]
            if lists and len(found := _those_of_the_mesh(mesh, name, dimension, lists)):
                parts[name] = found
    return {name for parts in named for name in parts} - taken


def _those_of_the_mesh(
    mesh: MeshDescription, name: str, dimension: int, lists: list[np.ndarray]
) -> np.ndarray:
    """The listed parts as the mesh's cells have them, with a warning about those that they lack."""
    corners = [((vertex,) for vertex in range(mesh.kind.vertices)), mesh.kind.edges, mesh.kind.facets]
    local = np.array(list(corners[dimension]))
    inside = _mask(len(mesh.points), *lists)
    near = mesh.cells[inside[mesh.cells].any(axis=1)][:, local].reshape(-1, local.shape[1])
    known = near[inside[near].all(axis=1)]

    pieces = [_pieces(mesh, rows, dimension) for rows in lists]
    fitting = np.vstack([known[:0], *(rows for rows in pieces if rows.shape[1] == known.shape[1])])
    found = find_rows(fitting, known) >= 0
    strays = [*fitting[~found], *(row for rows in pieces if rows.shape[1] != known.shape[1] for row in rows)]
    if strays:
        word = _WORDS[dimension]
        warnings.warn(
            f'the mesh\'s "{name}" has {len(strays)} {word}(s) that are no {word if dimension else "vertex"} '
            f"of any cell, the first at {position(mesh.points[strays[0]])}. The name leaves them out. To use "
            "them, embed them in the body and mesh it again.",
            stacklevel=2,
        )
    return fitting[found]


def _pieces(mesh: MeshDescription, rows: np.ndarray, dimension: int) -> np.ndarray:
    """Parts of the file's cells as parts of the mesh's: split as they are, and without the collapsed ones."""
    if dimension == 2 and mesh.cell_type == "tetrahedron":
        rows = split_faces(rows, mesh.points).reshape(-1, 3)
    return rows[count_vertices(rows) > dimension]


def _distinct_node_sets(node_sets: Parts, boundaries: Parts, solid: list[ElementGroup]) -> Parts:
    """A name that facets have already stays theirs. A node set that reaches beyond them gets another."""
    distinct = {}
    for name, nodes in node_sets.items():
        if name not in boundaries:
            distinct[name] = nodes
            continue
        beyond = np.setdiff1d(nodes, boundaries[name])
        if any(np.isin(beyond, block.vertices).any() for block in solid):
            distinct[f"node set {name}"] = nodes
            if not _NUMBER.fullmatch(name):
                warnings.warn(
                    f'the mesh has a surface and a different node set that are both called "{name}". '
                    f'The name means the surface; the other is "node set {name}".',
                    stacklevel=2,
                )
    return distinct


def _parts_of_node_set(
    mesh: MeshDescription, solid: list[ElementGroup], outer: np.ndarray, name: str, nodes: np.ndarray
) -> list[np.ndarray]:
    """By dimension: outer facets, then inner facets, edges and vertices for the nodes that are left."""
    top, inside = mesh.kind.dimension - 1, _mask(len(mesh.points), nodes)
    near = [ElementGroup(block.type, block.nodes[inside[block.nodes].any(axis=1)]) for block in solid]
    outer = outer[inside[outer].all(axis=1)]
    left = inside.copy()

    def take(dimension: int, only_outer: bool = False) -> np.ndarray:
        taken = []
        for size, rows in _parts_within(near, dimension, inside):
            rows = rows[left[rows].any(axis=1) & (count_vertices(rows[:, :size]) > dimension)]
            if only_outer:
                rows = rows[_lie_on(mesh, rows[:, :size], outer)]
            taken.append((size, rows))
        for _, rows in taken:
            left[rows] = False
        return distinct_rows(np.vstack([_pieces(mesh, rows[:, :size], dimension) for size, rows in taken]))

    facets = np.vstack([take(top, only_outer=True), take(top)])
    edges = [take(1)] if top == 2 else []
    vertices = np.flatnonzero(left & _mask(len(left), *(block.vertices for block in near)))
    left[vertices] = False
    for block in near:
        left[block.nodes[inside[block.nodes].all(axis=1)]] = False
    if left.any():
        warnings.warn(
            f'the mesh\'s node set "{name}" has {left.sum()} node(s) that are no vertex of any cell and lie '
            f"on no edge of the set, the first at {position(mesh.points[left.argmax()])}. The name leaves "
            "them out.",
            stacklevel=2,
        )
    return [vertices[:, None], *edges, facets]


def _parts_within(
    blocks: list[ElementGroup], dimension: int, inside: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """The edges or faces whose nodes are all inside: how many vertices they have, and (part, node)."""
    for block in blocks:
        for part in block.element.edges if dimension == 1 else block.element.facets:
            rows = block.nodes[:, block.element.nodes_on(part, block.nodes.shape[1])]
            yield len(part), rows[inside[rows].all(axis=1)]


def _lie_on(mesh: MeshDescription, faces: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Whether each facet of the file's cells is one of these facets of the mesh, or was split into them."""
    pieces = split_faces(faces, mesh.points) if mesh.cell_type == "tetrahedron" else faces[:, None]
    found = find_rows(pieces.reshape(-1, facets.shape[1]), facets).reshape(pieces.shape[:2])
    return found.max(axis=1) >= 0


def _mask(size: int, *lists: np.ndarray) -> np.ndarray:
    inside = np.zeros(size, dtype=bool)
    for nodes in lists:
        inside[np.asarray(nodes, dtype=int)] = True
    return inside
