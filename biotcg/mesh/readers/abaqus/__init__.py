"""Abaqus input files: the nodes, elements, sets and surfaces of a model, with or without parts.

meshio knows neither assemblies, surfaces nor the pore-pressure elements, so the cards are read here.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.readers.abaqus.assembly import assemble
from biotcg.mesh.readers.abaqus.cards import read_cards
from biotcg.mesh.readers.abaqus.geometry import Geometry
from biotcg.mesh.readers.abaqus.keywords import mesh_cards
from biotcg.mesh.readers.abaqus.scopes import Kind, Scope, Surface
from biotcg.mesh.readers.raw import ElementGroup, RawMesh

Content = TypeVar("Content")


def read(data: bytes, path: Path) -> RawMesh:
    geometry = Geometry()
    assembly = assemble(mesh_cards(read_cards(data, path)), geometry)
    if not geometry.blocks:
        raise InputError("it has no *ELEMENT with data. Mesh the parts before you write the file.")
    _warn_of_loose_elements(geometry)
    raw = RawMesh(np.array(geometry.points), [], axisymmetric=_is_axisymmetric(geometry))

    regions = {name: _sorted(members) for name, members in _published(assembly, _element_sets)}
    raw.declared = [(name, None) for name in regions]
    for block in geometry.blocks:
        groups = {name: block.rows(numbers) for name, numbers in regions.items()}
        raw.blocks.append(ElementGroup(block.type.cell, block.nodes, groups))
    for name, surface in _published(assembly, _boundaries):
        raw.declared.append((name, 0))
        if geometry.dimension == 2 and any(len(vertices) > 2 for _, vertices in surface.faces):
            raw.left_out.append(name)
            warnings.warn(
                f'{path}: the surface "{name}" covers cells of a plane mesh, and is left out.', stacklevel=2
            )
        elif surface.faces:
            raw.side_sets[name] = [np.array(vertices) for _, vertices in surface.faces]
        if surface.nodes:
            raw.node_sets[name] = _sorted(surface.nodes)
    return raw


def _published(assembly: Scope, named: Callable[[Scope], dict[str, Content]]) -> list[tuple[str, Content]]:
    """The names for the user. An instance's are `Instance.Name`, and `Name` where no other scope has that."""
    instances = [scope for scope in assembly.instances.as_dict().values() if scope is not assembly]
    inner = [(scope.name, named(scope)) for scope in instances]
    outer = named(assembly)
    scopes_with = Counter(
        folded for names in (outer, *dict(inner).values()) for folded in set(map(str.casefold, names))
    )
    bare = [item for _, names in inner for item in names.items() if scopes_with[item[0].casefold()] == 1]
    full = [(f"{owner}.{name}", content) for owner, names in inner for name, content in names.items()]
    return [*bare, *outer.items(), *(item for item in full if item[0].casefold() not in scopes_with)]


def _element_sets(scope: Scope) -> dict[str, set[int]]:
    return _visible_sets(scope, "element")


def _boundaries(scope: Scope) -> dict[str, Surface]:
    """The surfaces and the node sets. Of two with one name, the surface keeps it."""
    surfaces = scope.surfaces.as_dict()
    found = {name: surface for name, surface in surfaces.items() if surface.faces}
    for name, nodes in _visible_sets(scope, "node").items():
        if name in found:
            found[name] = Surface(found[name].faces, found[name].nodes | nodes)
        else:
            differs = name in surfaces and surfaces[name].nodes != nodes
            found[f"node set {name}" if differs else name] = Surface(nodes=nodes)
    return found | {name: surface for name, surface in surfaces.items() if not surface.faces}


def _visible_sets(scope: Scope, kind: Kind) -> dict[str, set[int]]:
    """Names with a leading underscore are sets that Abaqus/CAE makes for its own use."""
    return {name: members for name, members in scope.sets[kind].as_dict().items() if name[0] != "_"}


def _sorted(numbers: set[int]) -> np.ndarray:
    return np.array(sorted(numbers), dtype=int)


def _is_axisymmetric(geometry: Geometry) -> bool:
    cells = [block for block in geometry.blocks if block.type.dimension > 1]
    for block in cells:
        if block.type.axisymmetric != cells[0].type.axisymmetric:
            raise block.line.error(
                f"{block.type.name} and {cells[0].type.name} elements are mixed, and only one of the two is "
                "axisymmetric. Use one kind."
            )
    return any(block.type.axisymmetric for block in cells)


def _warn_of_loose_elements(geometry: Geometry) -> None:
    """Trusses and shells serve only to name the edges and faces of cells, so others would vanish unseen."""
    on_cells = np.zeros(len(geometry.points), dtype=bool)
    for block in geometry.blocks:
        on_cells[block.nodes] |= block.type.dimension == geometry.dimension
    for block in geometry.blocks:
        if not on_cells[block.nodes[:, : block.type.vertices]].all():
            message = f"{block.type.name} elements lie off the cells, and are no part of the body."
            warnings.warn(block.line.says(message), stacklevel=2)
            return
