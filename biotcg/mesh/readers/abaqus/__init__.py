"""Abaqus input files: the nodes, elements, sets and surfaces of one part.

meshio knows neither surfaces nor the plane-strain and pore-pressure elements, so the cards are read here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.description import CELL_TYPES
from biotcg.mesh.readers.raw import Block, RawMesh
from biotcg.text import decode

_PLANE = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_SOLID = {4: "tetra", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"}
_FACES = {
    "tri": CELL_TYPES["triangle"].facets,
    "qua": CELL_TYPES["quadrilateral"].facets,
    "tet": ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    "hex": ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
}
_UNSUPPORTED = ("include", "ngen", "nfill", "ncopy", "elgen", "elcopy", "nmap")
_MOST_GENERATED = 10**8

Rows = list[list[str]]


class _Sets(defaultdict[str, list[int]]):
    """Labels by name. Abaqus ignores letter case, and the first spelling is kept."""

    def named(self, name: str) -> list[int]:
        return self[next((known for known in self if known.casefold() == name.casefold()), name)]

    def labels(self, word: str) -> list[int]:
        """What a word stands for: a label or another set, perhaps after the name of an instance."""
        word = word.rpartition(".")[2]
        return [int(word)] if word.isdigit() else list(self.named(word))

    def add(self, name: str, rows: Rows, generate: bool) -> None:
        for row in rows:
            if generate:
                first, last, step = (*map(int, row), 1)[:3]
                self.named(name).extend(range(first, last + 1, step)[:_MOST_GENERATED])
            else:
                self.named(name).extend([label for word in row for label in self.labels(word)])


def read(data: bytes, path: Path) -> RawMesh:
    points: dict[int, list[float]] = {}
    cards = list(_cards(decode(data, path)))
    _refuse_unsupported(cards)
    node_sets, element_sets = _Sets(list), _Sets(list)
    elements: list[tuple[str, np.ndarray]] = []
    for keyword, options, rows in cards:
        if keyword == "node":
            points |= {int(row[0]): [*map(float, row[1:4]), 0.0, 0.0][:3] for row in rows}
            if "nset" in options:
                node_sets.named(options["nset"]).extend(int(row[0]) for row in rows)
        elif keyword == "element":
            kind, count = _element_type(options["type"].upper())
            elements.append(
                (kind, np.array([word for row in rows for word in row], dtype=int).reshape(-1, count + 1))
            )
            if "elset" in options:
                element_sets.named(options["elset"]).extend(elements[-1][1][:, 0].tolist())
        elif keyword in ("nset", "elset"):
            (node_sets if keyword == "nset" else element_sets).add(
                options[keyword], rows, "generate" in options
            )

    index = np.vectorize({label: i for i, label in enumerate(points)}.__getitem__, otypes=[int])
    raw = RawMesh(np.array(list(points.values())).reshape(-1, 3), [])
    for kind, table in elements:
        # Names with a leading underscore are sets that Abaqus/CAE makes for its own use.
        groups = {
            name: np.flatnonzero(np.isin(table[:, 0], labels))
            for name, labels in element_sets.items()
            if name[:1] != "_"
        }
        raw.blocks.append(Block(kind, index(table[:, 1:]), groups))
    by_label = {row[0]: (kind, row[1:]) for kind, table in elements for row in table}
    for options, rows in ((options, rows) for keyword, options, rows in cards if keyword == "surface"):
        for row in rows:
            if options.get("type", "").casefold() == "node":
                node_sets.named(options["name"]).extend(node_sets.labels(row[0]))
            elif face := re.fullmatch(r"[SE](\d)", row[-1].upper()):
                for kind, nodes in map(by_label.__getitem__, element_sets.labels(row[0])):
                    raw.side_sets[options["name"]].append(
                        index(nodes[list(_FACES[kind[:3]][int(face[1]) - 1])])
                    )
    raw.node_sets = {name: index(labels) for name, labels in node_sets.items() if name[:1] != "_"}
    return raw


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], Rows]]:
    """Each keyword with its options and its rows of data."""
    text = re.sub(r"^[ \t]*\*\*.*$", "", text, flags=re.MULTILINE)
    for card in re.split(r"^[ \t]*\*", text, flags=re.MULTILINE)[1:]:
        head, *lines = card.split("\n")
        keyword, *settings = head.split(",")
        options = {
            key.strip().casefold(): value.strip().strip('"')
            for key, _, value in (each.partition("=") for each in settings)
        }
        rows = [[word.strip().strip('"') for word in line.split(",") if word.strip()] for line in lines]
        yield keyword.strip().casefold(), options, [row for row in rows if row]


def _refuse_unsupported(cards: list[tuple[str, dict[str, str], Rows]]) -> None:
    keywords = [keyword for keyword, _, _ in cards]
    moved = any(
        float(word) for keyword, _, rows in cards if keyword == "instance" for row in rows for word in row
    )
    if keywords.count("part") > 1 or keywords.count("instance") > 1 or moved:
        raise InputError(
            "assemblies of several or moved parts are not supported. Write the input file without parts."
        )
    for keyword in set(keywords) & set(_UNSUPPORTED):
        raise InputError(
            f"*{keyword.upper()} is not supported. List all nodes and elements in the file itself."
        )


def _element_type(name: str) -> tuple[str, int]:
    """meshio's name for an Abaqus element type, and its number of nodes."""
    for pattern, kinds in [
        (r"(?:CPE|CPS|DC2D|AC2D|M3D|R3D|S|STRI)(\d)[A-Z]*\d?", _PLANE),
        (r"[DA]?C3D(\d+)[A-Z]*", _SOLID),
        (r"T[23]D(\d)[A-Z]*", {2: "line", 3: "line3"}),
    ]:
        if (match := re.fullmatch(pattern, name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    raise InputError(
        f"{name} elements are not supported. Use plane or solid continuum elements without wedges."
    )
