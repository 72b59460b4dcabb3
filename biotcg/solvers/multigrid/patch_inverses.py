"""The inverses of a level's patches for one mode."""

import numpy as np

from biotcg.discretisation.factored import chunks
from biotcg.solvers.direct.condensation import invert
from biotcg.solvers.multigrid.lines import LineInverse
from biotcg.solvers.multigrid.patches import Patches, PatchGroup
from biotcg.solvers.operator.blocks import Mode
from biotcg.solvers.operator.products import Matrices, Part, terms_of

PRECISIONS = {"double": "float64", "single": "float32", "half": "int16"}


class PatchInverses:
    """Of S K S. Making them is collective."""

    def __init__(self, patches: Patches, mode: Mode, scale: np.ndarray, precision: str) -> None:
        self.mode, self.scale, self.precision = mode, scale, precision
        local, lines = patches.halo.extended(scale), patches.lines
        self._groups = [
            (group.items, *_inverses(patches, group, mode, local, PRECISIONS[precision]))
            for group in patches.groups
        ]
        self.lines = lines and LineInverse(lines, patches.operator, mode, scale, precision != "double")

    def parts(self, columns: slice) -> list[Part]:
        """Real inverses act on each of any number of columns."""
        width = columns.stop - columns.start
        return [
            Part(items, terms_of(parts, width), columns.start, gains) for items, parts, gains in self._groups
        ]


def _inverses(
    patches: Patches, group: PatchGroup, mode: Mode, scale: np.ndarray, dtype: str
) -> tuple[list[Matrices], np.ndarray]:
    count, size = group.members.shape
    # A kind's real and imaginary part are stored apart, each as one stack.
    stored = np.empty((mode.width, count, size, size), dtype=dtype)
    gains = np.ones(count)
    for chunk in chunks(count, 4 * size**2):
        factors = scale[group.members[chunk]]
        matrices = patches.matrices(mode, group, chunk) * (factors[:, :, None] * factors[:, None, :])
        inverses = invert(matrices)
        parts = np.stack([inverses.real, inverses.imag]) if mode.width == 2 else inverses[None]
        if dtype == "int16":
            gains[chunk] = np.abs(parts).max(axis=(0, 2, 3)) / 32767
            parts = np.rint(parts / gains[chunk, None, None])
        stored[:, chunk] = parts
    return [Matrices(stack) for stack in stored], gains
