"""Eliminates the unknowns inside the cells, which leaves a system on their rims: the skeleton."""

from dataclasses import dataclass

import numpy as np

from biotcg.mesh.halo import ownership
from biotcg.solvers.operator import Mode, Operator, chunks, reciprocal


@dataclass(frozen=True)
class Condensed:
    """One mode's matrices for each kind of cell, with S for the rim and I for the interior."""

    schur: np.ndarray
    """K_SS - K_SI K_II^-1 K_IS, (kind, rim, rim)."""
    recovery: np.ndarray
    """(x_S, b_I) -> x_I = K_II^-1 (b_I - K_IS x_S), as (kind, unknown of the cell, interior)."""
    elimination: np.ndarray
    """b_I -> -K_SI K_II^-1 b_I, as (kind, interior, rim)."""


class Skeleton:
    """The free unknowns on the cells' rims, numbered through the ranks in turn."""

    def __init__(self, operator: Operator, free: np.ndarray) -> None:
        spaces, inside = operator.spaces, operator.spaces.layout.interior
        self.cell_unknowns = spaces.local_unknowns()
        self.interior, self.rim = self.cell_unknowns[:, inside], self.cell_unknowns[:, ~inside]
        """Local numbers, (cell, unknown)."""
        on_rims = free.copy()
        on_rims[self.interior] = False
        self.unknowns = np.flatnonzero(on_rims)
        """The owned ones' places in an array of unknowns."""
        self.ranges = ownership(spaces.comm, len(self.unknowns))
        numbers = np.full(spaces.size, -1.0)
        numbers[self.unknowns] = self.ranges[spaces.comm.rank] + np.arange(len(self.unknowns))
        self.rows = spaces.halo.extended(numbers)[self.rim].astype(np.int32, order="C")
        """The skeleton's numbers, in the shape of `rim`; -1 where an unknown is not free."""


def condense(operator: Operator, mode: Mode) -> Condensed:
    inside = operator.spaces.layout.interior
    inner, outer = np.flatnonzero(inside), np.flatnonzero(~inside)
    dtype = complex if mode.width == 2 else float
    schur = np.empty((operator.kind_count, len(outer), len(outer)), dtype=dtype)
    recovery = np.empty((operator.kind_count, len(inside), len(inner)), dtype=dtype)
    # Scaling keeps the pivoting free of units. It is 0 where a field does not live.
    scale = np.sqrt(reciprocal(operator.cell_magnitudes([mode])[:, inner]))  # (kind, interior)
    for chunk in chunks(operator.kind_count, len(inside) ** 2):
        matrix = operator.combined(mode, chunk)  # (kind, unknown, unknown)
        both = scale[chunk, :, None] * scale[chunk, None, :]
        absent = (scale[chunk, :, None] == 0) * np.eye(len(inner))
        recovery[chunk, inner] = inverse = invert(matrix[:, inner[:, None], inner] * both + absent) * both
        recovery[chunk, outer] = response = -matrix[:, outer[:, None], inner] @ inverse
        schur[chunk] = matrix[:, outer[:, None], outer] + response @ matrix[:, inner[:, None], outer]
    return Condensed(schur, recovery, recovery[:, outer].swapaxes(1, 2))


def invert(matrices: np.ndarray) -> np.ndarray:
    """The inverses of a stack of matrices; NaN if one is singular, which ends the solve on all ranks."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
