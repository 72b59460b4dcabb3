"""PETSc matrices that apply a function of arrays."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from biotcg.solvers.products import Product


class ScaledProduct:
    """x -> left * product(right * x) on flat arrays, timed as an event of `-log_view`."""

    def __init__(self, name: str, left: np.ndarray, product: Product, right: np.ndarray | None) -> None:
        self.left, self.product, self.right = left, product, right
        self._event = PETSc.Log.Event(name)
        self._work = None if right is None else np.empty(len(right))

    def __call__(self, x: np.ndarray, y: np.ndarray) -> None:
        with self._event:
            self.product(x if self.right is None else np.multiply(x, self.right, out=self._work), y)
            y *= self.left


class _Context:
    def __init__(self, forward: ScaledProduct, transposed: ScaledProduct | None) -> None:
        self.forward, self.transposed = forward, transposed

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.forward(x.array_r, y.array_w)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.transposed is None:
            raise NotImplementedError("the stage operator has no transposed product")
        self.transposed(x.array_r, y.array_w)


def shell_matrix(
    comm: MPI.Comm, forward: ScaledProduct, transposed: ScaledProduct | None = None
) -> PETSc.Mat:
    """A matrix from its product and, for a transfer between levels, its transposed product."""
    context = _Context(forward, transposed)
    sizes = ((len(forward.left), None), (len((transposed or forward).left), None))
    return PETSc.Mat().createPython(sizes, context, comm=comm).setUp()
