"""Labels and sets. Each instance has its own, and so has the assembly, which can refer to the instances'."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Generic, Literal, TypeVar

import numpy as np

from biotcg.errors import InputError, suggestion
from biotcg.mesh.readers.abaqus.cards import Card, Line, is_label
from biotcg.mesh.readers.abaqus.geometry import ELEMENT_PARAMETERS, NODE_PARAMETERS, Geometry
from biotcg.mesh.readers.abaqus.systems import Frame, local_frame

Kind = Literal["node", "element"]
Face = tuple[int, tuple[int, ...]]
"""An element's number, and the vertices of one of its faces."""
Content = TypeVar("Content")
SET_PARAMETERS = {
    "nset": ("nset!", "elset", "generate", "instance", "internal", "unsorted"),
    "elset": ("elset!", "generate", "instance", "internal", "unsorted"),
}
_REPEATED = -1
"""The number for a label that several elements have."""


class _Undefined(InputError):
    """A label that nothing has."""


class Named(Generic[Content]):
    """Things by name. Abaqus ignores letter case, and the first spelling is kept."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[str, Content]] = {}

    def __contains__(self, name: str) -> bool:
        return name.casefold() in self._entries

    def __getitem__(self, name: str) -> Content:
        return self._entries[name.casefold()][1]

    def setdefault(self, name: str, content: Content) -> Content:
        return self._entries.setdefault(name.casefold(), (name, content))[1]

    def as_dict(self) -> dict[str, Content]:
        return dict(self._entries.values())


@dataclass
class Surface:
    """Faces in the order of their listing, and nodes."""

    faces: dict[Face, None] = field(default_factory=dict)
    nodes: set[int] = field(default_factory=set)


class Scope:
    def __init__(self, name: str, instances: "Named[Scope] | None" = None) -> None:
        self.name = name
        self.elements = range(0)
        """The numbers of its elements, with those of its instances."""
        self.instances: Named[Scope] = instances or Named()
        self.numbers: dict[Kind, dict[int, int]] = {"node": {}, "element": {}}
        """From labels to the geometry's numbers."""
        self.sets: dict[Kind, Named[set[int]]] = {"node": Named(), "element": Named()}
        self.surfaces: Named[Surface] = Named()
        # With a single instance, files that people write leave its name out.
        scopes = list(self.instances.as_dict().values())
        self._only_instance = scopes[0] if len(scopes) == 1 else None

    def read(self, cards: list[Card], geometry: Geometry, placement: Frame | None = None) -> None:
        """Nodes, then elements, then sets in their order: a label may be used above its definition."""
        defined: dict[int, list[int]] = {}  # by the card's place
        system = None
        for place, card in enumerate(cards):
            if card.keyword == "node":
                defined[place] = geometry.add_nodes(card, [system, placement], self.numbers["node"])
            elif card.keyword in ("system", "endpart"):
                system = local_frame(card)
        first = geometry.element_count if self.name else 0
        for place, card in enumerate(cards):
            if card.keyword == "element":
                added, known = geometry.add_elements(card, self.numbers["node"]), self.numbers["element"]
                for label, number in added:
                    known[label] = _REPEATED if label in known else number
                defined[place] = [number for _, number in added]
        self.elements = range(first, geometry.element_count)
        for place, card in enumerate(cards):
            if card.keyword == "node":
                self._extend("node", card.parameters(*NODE_PARAMETERS).get("nset"), defined[place])
            elif card.keyword == "element":
                self._extend("element", card.parameters(*ELEMENT_PARAMETERS).get("elset"), defined[place])
            elif card.keyword in ("nset", "elset"):
                self._read_set(card, geometry)

    def members(self, kind: Kind, word: str, line: Line) -> set[int]:
        """What a label or the name of a set stands for."""
        for scope, name in self.readings(word):
            if is_label(name) and int(name) in scope.numbers[kind]:
                return _unrepeated({scope.numbers[kind][int(name)]}, line)
            if name in scope.sets[kind]:
                return scope.sets[kind][name]
        if not any(is_label(name) for _, name in self.readings(word)):
            known = suggestion(word[:80], list(self.sets[kind].as_dict())[:20])
            raise line.error(f'no {kind} set "{word[:80]}" is defined above. {known}')
        raise _Undefined(line.says(f"{kind} {word[:80]} is not defined{self._where()}."))

    def readings(self, word: str) -> Iterator[tuple["Scope", str]]:
        """Where a word may be defined and as what, the likeliest first. A name may hold full stops."""
        yield self, word
        pieces = word.split(".", 8)
        for cut in range(1, len(pieces)):
            # The assembly's name may stand before the instance's.
            for owner in (".".join(pieces[:cut]), ".".join(pieces[1:cut])):
                if owner in self.instances:
                    yield self.instances[owner], ".".join(pieces[cut:])
        if self._only_instance:
            yield self._only_instance, word

    def _where(self) -> str:
        return f" in the instance {self.name}" if self.name else ""

    def _extend(self, kind: Kind, name: str | None, members: Iterable[int]) -> None:
        if name:
            self.sets[kind].setdefault(name, set()).update(members)

    def _read_set(self, card: Card, geometry: Geometry) -> None:
        kind: Kind = "node" if card.keyword == "nset" else "element"
        given = card.parameters(*SET_PARAMETERS[card.keyword])
        source = self._instance(given["instance"], card.line) if "instance" in given else self
        members: set[int] = set()
        if kind == "node" and "elset" in given:
            members = _nodes_of(source.members("element", given["elset"], card.line), geometry)
        if "generate" in given:
            members = members.union(*(source.generated(kind, row) for row in card.rows))
        else:
            members |= source.listed(kind, card)
        self._extend(kind, given[card.keyword], members)

    def _instance(self, name: str, line: Line) -> "Scope":
        if name not in self.instances:
            known = suggestion(name, self.instances.as_dict())
            raise line.error(f'the assembly has no instance "{name[:80]}". {known}')
        return self.instances[name]

    def listed(self, kind: Kind, card: Card) -> set[int]:
        members: set[int] = set()
        missing = []
        for row in card.rows:
            for word in filter(None, row.words()):
                try:
                    members |= self.members(kind, word, row)
                except _Undefined as error:
                    # People delete elements and keep their sets, but a node that is missing is a mistake.
                    if kind == "node":
                        raise
                    missing.append(error)
        if missing:
            warnings.warn(f"{missing[0]} The set lacks {len(missing)} such elements.", stacklevel=2)
        return members

    def generated(self, kind: Kind, row: Line) -> set[int]:
        """Those in use among the labels from a first to a last."""
        bounds = [row.label(word) for word in row.words()]
        first, last, step = (*bounds, 1, 1, 1)[:3]
        if len(bounds) not in (2, 3) or last < first or not step:
            raise row.error(
                "GENERATE needs a first label, a last one that is no smaller, and perhaps a step."
            )
        labels, members = range(first, last + 1, step), set[int]()
        for scope in filter(None, (self, self._only_instance)):
            numbers = scope.numbers[kind]
            shorter = labels if len(labels) < len(numbers) else numbers
            members = members or {numbers[each] for each in shorter if each in numbers and each in labels}
        return _unrepeated(members, row)


def _unrepeated(numbers: set[int], line: Line) -> set[int]:
    if _REPEATED in numbers:
        raise line.error("this line refers to a label that several elements have. Renumber the elements.")
    return numbers


def _nodes_of(elements: set[int], geometry: Geometry) -> set[int]:
    numbers = np.array(sorted(elements), dtype=int)
    return {node for block in geometry.blocks for node in block.nodes[block.rows(numbers)].ravel().tolist()}
