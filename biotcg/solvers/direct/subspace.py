"""A real basis that grows, with the blocks projected on it. It serves every mode and every step size."""

import functools
from collections import deque
from collections.abc import Sequence

import numpy as np

from biotcg.discretisation.equations import Block
from biotcg.solvers.operator.blocks import Mode, Operator, reciprocal

MOST_VECTORS = 80
_SOLUTIONS_KEPT = 12
_DEPENDENT = 1e-9
"""A vector adds nothing if less of it than this lies outside the basis."""


class Subspace:
    """Each field has a basis of its own, so a projected system has the signs of the whole, and a solution.

    Vectors are those of the operator S K S for the given scale S. Every method is collective.
    """

    def __init__(self, operator: Operator, keys: Sequence[Block], scale: np.ndarray) -> None:
        self.scale, self._keys = scale, list(keys)
        self._comm, self._slices = operator.spaces.comm, operator.spaces.slices
        self._images = functools.cache(
            lambda count: operator.product(
                {
                    key: np.kron(unit[:, None], np.eye(count))
                    for key, unit in zip(keys, np.eye(len(keys)), strict=True)
                },
                scale=scale,
            )
        )
        self._vectors = [np.empty((MOST_VECTORS, part.stop - part.start)) for part in self._slices]
        self._counts, self._used = [0] * len(self._slices), [0] * len(self._slices)
        self._blocks = np.zeros((len(keys), MOST_VECTORS, MOST_VECTORS))
        self._solutions: deque[list[np.ndarray]] = deque(maxlen=_SOLUTIONS_KEPT)
        """The latest ones, as each field's coefficients, (vector, column)."""

    @property
    def size(self) -> int:
        return max(self._counts)

    def _basis(self, field: int) -> np.ndarray:
        return self._vectors[field][: self._counts[field]]

    def begin(self, width: int) -> None:
        """Start a new solution, which the following corrections add up to."""
        self._solutions.append([np.zeros((MOST_VECTORS, width)) for _ in self._slices])

    def add(self, vectors: np.ndarray) -> None:
        """They are (unknown, vector), and are overwritten."""
        count = vectors.shape[1]
        if self.size + count > MOST_VECTORS:
            self._shrink()
        added = [self._extend(field, vectors[part]) for field, part in enumerate(self._slices)]
        images = self._images(count)(vectors)
        projected = [
            self._comm.allreduce(self._basis(field) @ images[part]).reshape(-1, len(self._keys), count)
            for field, part in enumerate(self._slices)
        ]
        for index, (key, block) in enumerate(zip(self._keys, self._blocks, strict=True)):
            rows, columns = self._counts[key.rows], self._counts[key.columns]
            block[:rows, columns - added[key.columns] : columns] = projected[key.rows][
                :, index, : added[key.columns]
            ]
            block[rows - added[key.rows] : rows, :columns] = projected[key.columns][
                :, index, : added[key.rows]
            ].T

    def _extend(self, field: int, parts: np.ndarray) -> int:
        """Replace a field's parts by what they add to its basis, orthonormal and then zeros; count those."""
        basis, new = self._basis(field), parts.T.copy()
        new *= reciprocal(np.sqrt(self._comm.allreduce(np.einsum("ij,ij->i", new, new))))[:, None]
        for _ in range(2):
            new -= self._comm.allreduce(new @ basis.T) @ basis
            squares, directions = self._comm.bcast(
                np.linalg.eigh(np.nan_to_num(self._comm.allreduce(new @ new.T)))
            )
            kept = squares > max(_DEPENDENT**2, 1e-12 * squares.max(initial=0))
            new = (directions[:, kept] / np.sqrt(squares[kept])).T @ new
            if squares[kept].min(initial=1) > 1e-8:
                break
        self._vectors[field][len(basis) : len(basis) + len(new)] = new
        self._counts[field] += len(new)
        parts[:, : len(new)], parts[:, len(new) :] = new.T, 0
        return len(new)

    def correction(self, modes: Sequence[Mode], residual: np.ndarray, afresh: bool) -> np.ndarray:
        """Galerkin's solution for a right side of (unknown, column).

        Unless `afresh`, that is the last correction's residual, which only newer vectors can see.
        """
        right = np.zeros((sum(self._counts), residual.shape[1]))
        for field, (part, end) in enumerate(zip(self._slices, np.cumsum(self._counts), strict=True)):
            newer = self._basis(field)[0 if afresh else self._used[field] :]
            right[end - len(newer) : end] = newer @ residual[part]
        right, self._used = self._comm.allreduce(right), list(self._counts)
        ends = np.cumsum(self._counts)
        places = [slice(end - count, end) for end, count in zip(ends, self._counts, strict=True)]
        for mode in modes:
            matrix = np.zeros((len(right), len(right)), dtype=complex)
            for key, block in zip(self._keys, self._blocks, strict=True):
                term = mode.weight(key) * block[: self._counts[key.rows], : self._counts[key.columns]]
                matrix[places[key.rows], places[key.columns]] += term
                if key.rows != key.columns:
                    matrix[places[key.columns], places[key.rows]] += term.T
            columns = right[:, mode.first : mode.first + mode.width]
            # One rank solves, since all must take the same coefficients to the last digit.
            found = self._comm.bcast(
                _solved(matrix, columns @ [1, 1j][: mode.width]) if self._comm.rank == 0 else None
            )
            columns[:] = np.column_stack([found.real, found.imag])[:, : mode.width]
        result = np.empty_like(residual)
        for field, (part, place) in enumerate(zip(self._slices, places, strict=True)):
            result[part] = (right[place].T @ self._basis(field)).T
            self._solutions[-1][field][: self._counts[field]] += right[place]
        return result

    def _shrink(self) -> None:
        """Keep what spans the latest solutions."""
        turns = []
        for field, count in enumerate(self._counts):
            latest = np.hstack([solution[field][:count] for solution in self._solutions])
            latest /= np.linalg.norm(latest, axis=0) + np.finfo(float).tiny
            turn = self._comm.bcast(np.linalg.svd(latest, full_matrices=False)[0][:, : MOST_VECTORS // 2])
            kept = turn.shape[1]
            self._vectors[field][:kept] = turn.T @ self._basis(field)
            for solution in self._solutions:
                solution[field][:kept], solution[field][kept:] = turn.T @ solution[field][:count], 0
            turns.append(turn)
        for key, block in zip(self._keys, self._blocks, strict=True):
            left, right = turns[key.rows], turns[key.columns]
            block[: left.shape[1], : right.shape[1]] = left.T @ block[: len(left), : len(right)] @ right
        self._counts, self._used = [turn.shape[1] for turn in turns], [0] * len(turns)


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """0 if there is no solution, which leaves the residual as it is."""
    sizes = np.abs(matrix).max(axis=1, initial=0) + np.finfo(float).tiny
    try:
        return np.nan_to_num(np.linalg.solve(matrix / sizes[:, None], right / sizes), posinf=0, neginf=0)
    except np.linalg.LinAlgError:
        return 0 * right
