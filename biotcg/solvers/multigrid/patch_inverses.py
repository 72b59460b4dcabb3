"""The inverses of a level's patches for one mode.

One that many patches share is kept whole, and multiplies them as a batch. The others must each be read from
memory in every sweep, so only a triangle of each is kept, in 16 bits where that is accurate enough.
"""

import math
from typing import Any

import numpy as np

from biotcg.discretisation.factored import chunks
from biotcg.libraries import address, library
from biotcg.solvers.direct.condensation import invert
from biotcg.solvers.multigrid.lines import LineInverse
from biotcg.solvers.multigrid.patches import Patches, PatchGroup
from biotcg.solvers.operator.blocks import Mode
from biotcg.solvers.operator.products import Items, Matrices, Part, Triangles, stacks, terms_of, triangle

PRECISIONS = ("auto", "double", "single", "half")

_BATCH_FROM, _TRIANGLE_FROM = 4, 32
"""The patches that share an inverse, on average; and the unknowns of a patch."""
_MOST_DEFECT = 0.02
"""What rounding may leave of a residual that a patch is to remove."""

_Stored = tuple[Items, list[Matrices], np.ndarray | None]


class PatchInverses:
    """Of S K S. Making them is collective."""

    def __init__(self, patches: Patches, mode: Mode, scale: np.ndarray, precision: str) -> None:
        self.mode, self.scale, self.precision = mode, scale, precision
        self.dtype = "float64" if precision == "double" else "float32"
        """That of the products with them."""
        native = library("solvers/multigrid/inversion.c", (), patches.operator.spaces.comm)
        local, lines = patches.halo.extended(scale), patches.lines
        self._stored: list[_Stored] = []
        for group in patches.groups:
            count, size = group.members.shape
            distinct = len(group.items.inputs) < _BATCH_FROM * count and size >= _TRIANGLE_FROM
            if precision == "half" or (distinct and precision != "double"):
                self._stored += self._triangles(native, patches, group, local[group.members])
            else:
                self._stored.append(self._whole(patches, group, local[group.members]))
        self.lines = lines and LineInverse(lines, patches.operator, mode, scale, precision != "double")

    def parts(self, columns: slice) -> list[Part]:
        """Real inverses act on each of any number of columns."""
        width = columns.stop - columns.start
        return [
            Part(items, terms_of(parts, width), columns.start, gains) for items, parts, gains in self._stored
        ]

    def _whole(self, patches: Patches, group: PatchGroup, scales: np.ndarray) -> _Stored:
        count, size = scales.shape
        inverses = np.empty(
            (count, size, size), np.result_type(self.dtype, 1j if self.mode.width == 2 else 1)
        )
        for chunk in chunks(count, 4 * size**2):
            inverses[chunk] = _exactly(patches.matrices(self.mode, group, chunk), scales[chunk])
        return group.items, stacks(inverses), None

    def _triangles(
        self, native: Any, patches: Patches, group: PatchGroup, scales: np.ndarray
    ) -> list[_Stored]:
        (count, size), width = scales.shape, self.mode.width
        rows, columns, factors = triangle(size)
        room = size // 32 * 32 + 32
        places, factors = (
            (rows * width + np.arange(width)[:, None]) * room + columns,
            factors.astype(np.float32),
        )
        # Pages that are never written take no memory.
        short, long = (np.empty((width, count, len(rows)), dtype) for dtype in (np.int16, np.float32))
        gains, is_short = np.zeros(count), np.zeros(count, dtype=bool)
        # Rounding to 16 bits changes an inverse by about its gain times the root of its size.
        most_gain = {"auto": _MOST_DEFECT / math.sqrt(size), "single": 0, "half": math.inf}[self.precision]
        for chunk in chunks(count, size**2):
            squares = _quickly(native, patches.matrices(self.mode, group, chunk), scales[chunk], room)
            entries = squares.reshape(len(squares), -1).take(places, axis=1)  # (kind, part, entry)
            entries *= factors
            gains[chunk] = np.maximum(entries.max(axis=(1, 2)), -entries.min(axis=(1, 2))) / 32767
            for kind, own in enumerate(entries, chunk.start):
                before, is_short[kind] = np.count_nonzero(is_short), gains[kind] < most_gain
                if is_short[kind]:
                    short[:, before] = np.rint(own * np.float32(1 / gains[kind]))
                else:
                    long[:, kind - before] = own
        return [
            (
                group.items.among(marked),
                [Triangles(part[: marked.sum()], size, np.cumsum(marked) * marked - 1) for part in stored],
                own,
            )
            for marked, stored, own in ((is_short, short, gains), (~is_short, long, None))
            if marked.any()
        ]


def _exactly(matrices: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return invert(matrices * (scales[:, :, None] * scales[:, None, :]))


def _quickly(native: Any, matrices: np.ndarray, scales: np.ndarray, room: int) -> np.ndarray:
    """The inverses' lower triangles, as (kind, row, real or imaginary part, column) with room to spare."""
    (count, size), width = scales.shape, 1 + np.iscomplexobj(matrices)
    results, right = np.zeros((count, room, width, room), np.float32), np.cos(np.arange(size) ** 2.0)
    native.invert(count, size, width, *map(address, (matrices, scales, right)), room, address(results))
    with np.errstate(invalid="ignore", over="ignore"):
        answers = np.array([1, 1j][:width]) @ results[:, size, :, :size]
        defects = scales * (matrices @ (scales * answers)[..., None])[..., 0] - right
        poor = ~(np.linalg.norm(defects, axis=1) < _MOST_DEFECT * np.linalg.norm(right))
    if poor.any():
        inverses, results[poor] = _exactly(matrices[poor], scales[poor]), 0
        results[poor, :size, :, :size] = np.stack([inverses.real, inverses.imag][:width], axis=2)
    return results
