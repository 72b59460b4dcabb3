"""*SURFACE: faces of elements, nodes, and combinations of other surfaces."""

import re
import warnings

from biotcg.mesh.readers.abaqus.cards import Card, Line
from biotcg.mesh.readers.abaqus.geometry import Geometry
from biotcg.mesh.readers.abaqus.scopes import Face, Scope, Surface

# Only the first three bear on what a surface holds.
_PARAMETERS = (
    "name!",
    "type",
    "combine",
    "internal",
    "trim",
    "property",
    "maxratio",
    "nooffset",
    "nothick",
    "scalethick",
    "filletradius",
    "regiontype",
)
_ANALYTICAL = ("SEGMENTS", "CYLINDER", "REVOLUTION", "USER")


def read_surfaces(cards: list[Card], scope: Scope, geometry: Geometry) -> None:
    for card in (card for card in cards if card.keyword == "surface"):
        given = card.parameters(*_PARAMETERS)
        name, kind = given["name"], given.get("type", "ELEMENT").upper()
        if kind in _ANALYTICAL:
            message = f'the analytical surface "{name}" is no part of the mesh, and is left out.'
            warnings.warn(card.line.says(message), stacklevel=2)
            continue
        if "combine" in given:
            found = _combined(card, given["combine"].upper() or "UNION", scope)
        elif kind == "ELEMENT":
            found = Surface(dict.fromkeys(face for row in card.rows for face in _faces(row, scope, geometry)))
        elif kind == "NODE":
            # A node's area may follow its label.
            sets = [scope.members("node", word, row) for row in card.rows for word in row.words()[:1]]
            found = Surface(nodes=set().union(*sets))
        else:
            raise card.line.error(f"*SURFACE, TYPE={kind[:40]} is not supported. List the elements' faces.")
        # CalculiX lets a surface of faces and one of nodes have the same name.
        surface = scope.surfaces.setdefault(name, Surface())
        surface.faces |= found.faces
        surface.nodes |= found.nodes


def _faces(row: Line, scope: Scope, geometry: Geometry) -> list[Face]:
    """Those of a line that gives elements, or else means all, and a face, or else means the free ones."""
    words = row.words()
    if len(words) > 2:
        raise row.error("a line of *SURFACE gives one element or set, and at most one face.")
    word, label = (*words, "", "")[:2]
    elements = scope.members("element", word, row) if word else scope.elements
    return [
        (element, face)
        for element in sorted(elements)
        for face in _named(element, label.upper(), geometry, row)
    ]


def _named(element: int, label: str, geometry: Geometry, row: Line) -> list[tuple[int, ...]]:
    """The vertices of the faces that a label means."""
    kind, vertices = geometry.element(element)
    faces = [tuple(vertices[corner] for corner in face) for face in kind.faces]
    is_cell = kind.dimension == geometry.dimension
    if is_cell and (not label or (label == "EDGE" and kind.dimension == 2)):
        return [face for face in faces if geometry.is_free(face)]
    if label in ("", "SPOS", "SNEG") and kind.dimension < 3:
        return [tuple(vertices)]
    # Shells call their edges E1, E2, ...
    match = re.fullmatch(r"[SE](\d)" if kind.dimension == 2 else r"S(\d)", label)
    if match and 1 <= int(match[1]) <= len(faces):
        return [faces[int(match[1]) - 1]]
    choices = f"S1 to S{len(faces)}, or none for the free faces" if faces else "none"
    raise row.error(f"the face {label[:40]} of {kind.name} elements is not supported. Give {choices}.")


def _combined(card: Card, operation: str, scope: Scope) -> Surface:
    parts = [_surface(word, row, scope) for row in card.rows for word in row.words() if word]
    if any(part.faces for part in parts) and any(part.nodes and not part.faces for part in parts):
        raise card.line.error("COMBINE needs surfaces of one kind, either of faces or of nodes.")
    if operation == "UNION":
        faces = {face: None for part in parts for face in part.faces}
        return Surface(faces, set().union(*(part.nodes for part in parts)))
    if operation not in ("INTERSECTION", "DIFFERENCE") or len(parts) != 2:
        raise card.line.error("COMBINE is a UNION of surfaces, or the INTERSECTION or DIFFERENCE of two.")
    (first, second), shared = parts, operation == "INTERSECTION"
    return Surface(
        {face: None for face in first.faces if (face in second.faces) == shared},
        {node for node in first.nodes if (node in second.nodes) == shared},
    )


def _surface(word: str, row: Line, scope: Scope) -> Surface:
    for owner, name in scope.readings(word):
        if name in owner.surfaces:
            return owner.surfaces[name]
    raise row.error(f'no surface "{word[:80]}" is defined above.')
