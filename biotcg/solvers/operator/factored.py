"""Products with the factored matrices of straight simplices; `factored.c` does the work."""

import ctypes
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from biotcg.discretisation.equations import Block
from biotcg.discretisation.factored import Factored
from biotcg.discretisation.spaces import Spaces
from biotcg.solvers.operator.products import CSide, Items

_ROWS = 8
_Channel = tuple[int, int, int]
"""A field, its component, and the direction: 0 for the value, and then the derivatives."""


def _fields(ints: str, pointers: str) -> list[tuple[str, Any]]:
    return [(name, ctypes.c_int) for name in ints.split()] + [
        (name, ctypes.c_void_p) for name in pointers.split()
    ]


class _CTable(ctypes.Structure):
    _fields_ = _fields("rows columns to source", "entries")


class _CJoining(ctypes.Structure):
    _fields_ = _fields("links stride first last", "link factors mix")


class _CPlan(ctypes.Structure):
    _fields_ = [
        ("source", CSide),
        ("target", CSide),
        *_fields("cells forwards backwards joinings modes", "kinds forward backward joining"),
    ]


@dataclass(frozen=True)
class FactoredTerm:
    key: Block
    block: Factored
    transposed: bool
    mix: np.ndarray

    def links(self, dimension: int) -> list[tuple[int, _Channel, _Channel]]:
        """For each factor in use: its place among a kind's, and the channels that it writes and reads."""
        found, key, used = [], self.key, self.block.used
        for place, (row, column, i, j) in zip(np.flatnonzero(used), np.argwhere(used).tolist(), strict=True):
            for shift in range(dimension if key.componentwise else 1):
                ends = (key.rows, row + shift, i), (key.columns, column + shift, j)
                found.append((int(place), ends[self.transposed], ends[not self.transposed]))
        return found


class FactoredPart:
    """Some terms on some cells, as a part of a `Product`."""

    def __init__(self, spaces: Spaces, items: Items, terms: Sequence[FactoredTerm]) -> None:
        self._spaces, self.items, self.terms = spaces, items, terms
        self._kept: list[Any] = []

    def _address(self, values: Any, dtype: type) -> int:
        self._kept.append(np.ascontiguousarray(values, dtype=dtype))
        return self._kept[-1].ctypes.data

    def _list(self, kind: Any, entries: Sequence[Any]) -> int:
        self._kept.append(array := (kind * len(entries))(*entries))
        return ctypes.addressof(array)

    def plan(self, source: CSide, target: CSide) -> ctypes.Structure:
        """The C structure, which is valid as long as this part lives."""
        links = [term.links(self._spaces.dimension) for term in self.terms]
        written, read = {a for own in links for _, a, _ in own}, {b for own in links for *_, b in own}
        (to, backward), (sources, forward) = self._tables(written, False), self._tables(read, True)
        joinings = []
        for term, own in zip(self.terms, links, strict=True):
            rows = [
                (place, to[a].start, sources[b].start, min(len(to[a]), len(sources[b])))
                for place, a, b in own
            ]
            span = min((row[2] for row in rows), default=0), max((row[2] + row[3] for row in rows), default=0)
            arrays = (rows, np.int32), (term.block.factors, float), (term.mix, float)
            joinings.append(
                _CJoining(len(rows), term.block.used.size, *span, *itertools.starmap(self._address, arrays))
            )
        kinds = np.repeat(self.items.kinds, np.diff(self.items.starts))
        return _CPlan(
            source,
            target,
            len(kinds),
            len(forward),
            len(backward),
            len(joinings),
            max((each.stop for each in (*to.values(), *sources.values())), default=0),
            self._address(kinds, np.int32),
            self._list(_CTable, forward),
            self._list(_CTable, backward),
            self._list(_CJoining, joinings),
        )

    def _tables(self, channels: set[_Channel], forward: bool) -> tuple[dict[_Channel, range], list[_CTable]]:
        """The places of the channels' modes; and each component's table from nodes to those, or back."""
        places, tables, end = {}, [], 0
        for (field, component), own in itertools.groupby(sorted(channels), lambda channel: channel[:2]):
            first, parts = end, []
            for channel in own:
                parts.append(self._spaces.modes[field][channel[2]])
                places[channel], end = range(end, end + len(parts[-1])), end + len(parts[-1])
            table = np.vstack(parts)
            slot = self._spaces.cell_slices[field].start + component * table.shape[1]
            table, ends = (table, (first, slot)) if forward else (table.T, (slot, first))
            padded = np.pad(table, ((0, -len(table) % _ROWS), (0, 0))).reshape(-1, _ROWS, table.shape[1])
            tables.append(_CTable(*table.shape, *ends, self._address(padded.swapaxes(1, 2), float)))
        return places, tables
