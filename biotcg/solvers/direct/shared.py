"""One real factorisation for the complex modes of both schemes and of many step sizes.

Where inertia is slight, the systems for all z are one pencil. The inverse for a real z nearby turns a
residual into the next vector of a rational Krylov space, and some tens of such vectors hold the solutions of
many steps.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from biotcg.discretisation.equations import VECTOR
from biotcg.solvers.costs import Factorisation
from biotcg.solvers.direct.condensation import Skeleton
from biotcg.solvers.direct.inverse import Inverse
from biotcg.solvers.direct.subspace import Subspace
from biotcg.solvers.operator.blocks import Mode, Operator, central_size, real_mode, reciprocal
from biotcg.solvers.operator.products import Product

_NEAR, _FAR = 2.5, 300.0
"""Ratios between the modes' z and the factors', beyond which new factors are weighed, and made."""
_MOST_SOLVES = 80
_MINOR = 0.03
"""A direction with less than this share of the residual is left for later."""


class SharedFactors:
    """Every method is collective."""

    def __init__(self, operator: Operator, skeleton: Skeleton, prefix: str, cost: Factorisation) -> None:
        self._operator, self._skeleton, self._prefix = operator, skeleton, prefix
        self._single = cost.prefers_single
        self._worth = cost.seconds([1], self._single) / cost.vector_seconds
        """The cost of factorising, in solves."""
        self._inverse: Inverse | None = None
        self._subspace: Subspace | None = None
        self._shift, self._spent, self.solves, self.factorisations = 0.0, 0, 0, 0

    def adapt(self, modes: Sequence[Mode]) -> float:
        """Factorise if that is due, and return the ratio between the modes' z and the factors'."""
        wanted = central_size(modes)
        ratio = wanted / self._shift if self._inverse else 1.0
        distance = max(ratio, 1 / ratio)
        if self._inverse and distance < _FAR and (distance < _NEAR or self._spent < self._worth):
            return distance
        # Sizes that have moved one way are likely to go on.
        self._shift, self._spent = wanted * min(max(ratio, 1 / _NEAR), _NEAR), 0
        mode = real_mode(modes[0], self._shift)
        self._scale = self._operator.scale([mode], self._skeleton.free)
        operator, skeleton = self._operator, self._skeleton
        inverse = self._inverse or Inverse(operator, skeleton, [mode], self._prefix, self._single)
        self._inverse = inverse.factorised([mode], self._scale)
        present = operator.spaces.comm.allreduce(
            [key for key in operator.keys if operator.cells_of([key]).any()]
        )
        keys = [key for key in operator.keys if mode.weight(key) and key in present]
        self._subspace = self._subspace or Subspace(self._operator, keys, self._scale)
        self.factorisations += 1
        return 1.0

    def solve(
        self, modes: Sequence[Mode], scale: np.ndarray, product: Product, right: np.ndarray, reduction: float
    ) -> np.ndarray | None:
        """For the scaled operator `product`, as (unknown, column); None if the residual does not fall."""
        comm, distance = self._operator.spaces.comm, self.adapt(modes)
        assert self._subspace is not None and self._inverse is not None
        subspace, unscale = self._subspace, reciprocal(scale)
        to_basis = (subspace.scale * unscale)[:, None]
        solution, residual = np.zeros_like(right), right
        goal = reduction**2 * comm.allreduce(np.vdot(right, right))
        subspace.begin(right.shape[1])
        square, afresh = goal / reduction**2, True
        for _ in range(_MOST_SOLVES):
            if subspace.size:
                solution += to_basis * subspace.correction(modes, to_basis * residual, afresh)
                residual = right - product(solution)
                before, square = square, comm.allreduce(np.vdot(residual, residual))
                afresh = square > before / 4
            if square <= goal:
                return solution
            directions = self._main_directions(modes, (self._scale * unscale)[:, None] * residual)
            vectors = np.empty_like(directions)
            self._inverse(directions.ravel(), vectors.reshape(-1), vectors.shape[1])
            subspace.add(vectors * (self._scale * reciprocal(subspace.scale))[:, None])
            self.solves += 1
            if distance > _NEAR:
                self._spent += 1
                distance = self.adapt(modes)
        return None

    def _main_directions(self, modes: Sequence[Mode], residual: np.ndarray) -> np.ndarray:
        """The real vectors that hold most of all columns, with the scalars' rows as they are at the shift."""
        scalars = residual[self._operator.spaces.slices[VECTOR].stop :]
        for mode in modes:
            factor, columns = self._shift / mode.z, scalars[:, mode.first : mode.first + mode.width]
            turn = np.array([[factor.real, factor.imag], [-factor.imag, factor.real]])
            columns[:] = columns @ turn[: mode.width, : mode.width]
        comm = self._operator.spaces.comm
        squares, directions = comm.bcast(np.linalg.eigh(np.nan_to_num(comm.allreduce(residual.T @ residual))))
        kept = squares >= _MINOR**2 * squares[-1]
        return residual @ (directions[:, kept] * reciprocal(np.sqrt(squares[kept])))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._inverse is not None:
            viewer.printfASCII(
                f"  shared factors: {self.factorisations} factorisations, {self.solves} solves\n"
            )
            self._inverse.view(viewer)

    def destroy(self, pc: PETSc.PC | None = None) -> None:
        if self._inverse is not None:
            self._inverse.close()
        self._inverse = self._subspace = None
