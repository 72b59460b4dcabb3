"""The nodes and elements of all instances, in one numbering."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from biotcg.mesh.readers.abaqus.cards import Card, Line
from biotcg.mesh.readers.abaqus.element_types import ElementType, element_type
from biotcg.mesh.readers.abaqus.systems import Frame, rectangular

NODE_PARAMETERS = ("nset", "system", "input")
ELEMENT_PARAMETERS = ("type!", "elset", "input")


@dataclass(frozen=True)
class Elements:
    """Those of one *ELEMENT card."""

    line: Line
    type: ElementType
    first: int
    """The number of the first among all elements."""
    nodes: np.ndarray
    """(element, node in VTK's order)"""

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """Where those of these sorted elements stand that belong here."""
        start, stop = np.searchsorted(numbers, [self.first, self.first + len(self.nodes)])
        return numbers[start:stop] - self.first


class Geometry:
    def __init__(self) -> None:
        self.points: list[list[float]] = []
        self.blocks: list[Elements] = []
        self.element_count = 0

    def add_nodes(self, card: Card, frames: list[Frame | None], numbers: dict[int, int]) -> list[int]:
        """Enters the nodes in `numbers`, by label, and gives their numbers. The last definition counts."""
        labels, given = [], np.zeros((len(card.rows), 3))
        for row, point in zip(card.rows, given, strict=True):
            label, *words = row.words() or [""]
            labels.append(row.label(label))
            # After the coordinates a shell's normal may follow.
            if len(words) > 6:
                raise row.error("a node has a label, three coordinates and at most a normal.")
            point[: len(words)] = [row.real(word) for word in words][:3]
        points = rectangular(given, card.parameters(*NODE_PARAMETERS).get("system", "R"), card.line)
        for frame in filter(None, frames):
            points = frame.place(points)
        for key, position in zip(labels, points.tolist(), strict=True):
            if numbers.setdefault(key, len(self.points)) == len(self.points):
                self.points.append(position)
            else:
                self.points[numbers[key]] = position
        return [numbers[key] for key in labels]

    def add_elements(self, card: Card, node_numbers: dict[int, int]) -> list[tuple[int, int]]:
        """Gives the label and the number of each."""
        kind = element_type(card.parameters(*ELEMENT_PARAMETERS)["type"], card.line)
        labels, nodes = [], []
        for row, (label, *corners) in _records(card, kind):
            labels.append(label)
            try:
                nodes.append([node_numbers[corners[place]] for place in kind.order])
            except KeyError as error:
                raise row.error(f"element {label} has the node {error}, which is not defined.") from None
        first = self.element_count
        if nodes:
            self.blocks.append(Elements(card.line, kind, first, np.array(nodes)))
            self.element_count += len(nodes)
        return list(zip(labels, range(first, self.element_count), strict=True))

    def element(self, number: int) -> tuple[ElementType, list[int]]:
        """Its type and its vertices."""
        block = self.blocks[bisect_right(self.blocks, number, key=lambda block: block.first) - 1]
        return block.type, block.nodes[number - block.first, : block.type.vertices].tolist()

    @cached_property
    def dimension(self) -> int:
        return max((block.type.dimension for block in self.blocks), default=0)

    def is_free(self, face: tuple[int, ...]) -> bool:
        """Whether one cell alone has this face, and it has not collapsed."""
        return len(set(face)) >= self.dimension and self._face_counts[frozenset(face)] == 1

    @cached_property
    def _face_counts(self) -> Counter[frozenset[int]]:
        return Counter(
            frozenset(vertices)
            for block in self.blocks
            if block.type.dimension == self.dimension
            for face in block.type.faces
            for vertices in block.nodes[:, face].tolist()
        )


def _records(card: Card, kind: ElementType) -> Iterator[tuple[Line, list[int]]]:
    """Each element's label and those of its nodes, which may go on over several lines."""
    count = len(kind.order)
    record: list[int] = []
    for row in card.rows:
        record += [row.label(word) for word in row.words() if word]
        if len(record) == count + 1:
            yield row, record
            record = []
        elif len(record) > count or (record and row is card.rows[-1]):
            raise row.error(f"element {record[0]} does not have the {count} nodes of a {kind.name}.")
