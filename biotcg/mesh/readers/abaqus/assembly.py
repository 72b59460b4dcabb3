"""Parts, their instances and the assembly."""

from dataclasses import dataclass, field

from biotcg.errors import suggestion
from biotcg.mesh.readers.abaqus.cards import Card
from biotcg.mesh.readers.abaqus.geometry import Geometry
from biotcg.mesh.readers.abaqus.scopes import SET_PARAMETERS, Named, Scope
from biotcg.mesh.readers.abaqus.surfaces import read_surfaces
from biotcg.mesh.readers.abaqus.systems import instance_frame

MOST_LINES = 5 * 10**7
"""Of all instances together, since a short file can repeat a part very often."""


@dataclass
class _Section:
    """A part or an instance: the card that opens it, and the others up to the one that ends it."""

    head: Card
    cards: list[Card] = field(default_factory=list)


def assemble(cards: list[Card], geometry: Geometry) -> Scope:
    """Fills the geometry, and gives the outermost scope."""
    parts, instances, outside = _sections(cards)
    if not instances:
        return _without_instances(cards, parts, geometry)
    scopes: Named[Scope] = Named()
    placed = _with_parts(instances, parts)
    for head, name, own in placed:
        if name in scopes:
            raise head.line.error(f'there are two instances "{name}". Rename one.')
        scopes.setdefault(name, Scope(name)).read(own, geometry, instance_frame(head))
    assembly = Scope("", scopes)
    assembly.read(outside, geometry)
    # Free faces are known only once all elements are.
    for _, name, own in placed:
        read_surfaces(own, scopes[name], geometry)
    read_surfaces(outside, assembly, geometry)
    return assembly


def _sections(cards: list[Card]) -> tuple[list[_Section], list[_Section], list[Card]]:
    """The parts, the instances, and the cards outside of both."""
    sections: dict[str, list[_Section]] = {"part": [], "instance": []}
    outside: list[Card] = []
    current = system = None
    for card in cards:
        if card.keyword in ("part", "assembly", "endassembly", "endpart", "endinstance") and card.rows:
            raise card.rows[0].error(f"{card.title} takes no data lines.")
        if card.keyword in sections:
            if current:
                raise card.line.error(f"{card.title} comes before the end of the {current.head.keyword}.")
            if system:
                raise system.line.error(f"*SYSTEM above {card.title} is not supported. Move it inside.")
            current = _Section(card)
            sections[card.keyword].append(current)
            continue
        (current.cards if current else outside).append(card)
        if card.keyword == "system" and not current:
            system = card if card.rows else None
        elif card.keyword in ("endpart", "endinstance"):
            if not current or card.keyword != f"end{current.head.keyword}":
                raise card.line.error(f"{card.title} ends nothing.")
            current = None
    if current:
        raise current.head.line.error(f"this {current.head.keyword} has no end. Is the file truncated?")
    return sections["part"], sections["instance"], outside


def _with_parts(instances: list[_Section], parts: list[_Section]) -> list[tuple[Card, str, list[Card]]]:
    """Each instance's first card, its name, and its part's cards followed by its own."""
    by_name: Named[_Section] = Named()
    for part in parts:
        if by_name.setdefault(name := part.head.parameters("name!")["name"], part) is not part:
            raise part.head.line.error(f'there are two parts "{name}". Rename one.')
    found, lines = [], 0
    for instance in instances:
        given = instance.head.parameters("name!", "part!")
        if given["part"] not in by_name:
            known = suggestion(given["part"], by_name.as_dict())
            raise instance.head.line.error(f'the file has no part "{given["part"]}". {known}')
        cards = by_name[given["part"]].cards + instance.cards
        lines += sum(1 + len(card.rows) for card in cards)
        if lines > MOST_LINES:
            raise instance.head.line.error(f"the instances exceed the limit of {MOST_LINES:,} lines in all.")
        found.append((instance.head, given["name"], cards))
    return found


def _without_instances(cards: list[Card], parts: list[_Section], geometry: Geometry) -> Scope:
    """A file without parts, or a part on its own, which then stands for whatever instance a set names."""
    if len(parts) > 1:
        raise parts[1].head.line.error("there are several parts, and no *INSTANCE places them. Add those.")
    scope = Scope("")
    if parts:
        name = parts[0].head.parameters("name").get("name", "")
        sets = [card for card in cards if card.keyword in SET_PARAMETERS]
        named = [card.parameters(*SET_PARAMETERS[card.keyword]).get("instance") for card in sets]
        for alias in filter(None, (name, f"{name}-1", *named)):
            scope.instances.setdefault(alias, scope)
        _refuse_shared_labels(cards, parts[0])
    scope.read(cards, geometry)
    read_surfaces(cards, scope, geometry)
    return scope


def _refuse_shared_labels(cards: list[Card], part: _Section) -> None:
    """A node outside the part must not move the part's node of the same label."""
    inside = {id(card) for card in part.cards}
    labels: dict[bool, set[int]] = {True: set(), False: set()}
    for card in (card for card in cards if card.keyword == "node"):
        for row in card.rows:
            label = row.label(row.text.partition(",")[0].strip())
            labels[id(card) in inside].add(label)
            if label in labels[True] and label in labels[False]:
                raise row.error(f"node {label} is both inside and outside of the part. Add an *INSTANCE.")
