"""PETSc matrices that apply a `Product`."""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from biotcg.solvers.operator.products import Product

Change = Callable[[np.ndarray], np.ndarray]


class Between:
    """A product with a map before it and one after it."""

    def __init__(self, before: Change, product: Product, after: Change) -> None:
        self._before, self._product, self._after, self.shapes = before, product, after, product.shapes

    def __call__(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._after(self._product(self._before(x.reshape(self.shapes[0])))).ravel()


Map = Product | Between


class _Context:
    def __init__(self, name: str, forward: Map, transposed: Map | None) -> None:
        self.event, self.forward, self.transposed = PETSc.Log.Event(name), forward, transposed

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self.event:
            self.forward(x.array_r, y.array_w)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.transposed is None:
            raise NotImplementedError("the stage operator has no transposed product")
        with self.event:
            self.transposed(x.array_r, y.array_w)


def shell_matrix(comm: MPI.Comm, name: str, forward: Map, transposed: Map | None = None) -> PETSc.Mat:
    """A matrix from its product and, for a transfer, the transposed one. `-log_view` times it by `name`."""
    sizes = [(math.prod(shape), None) for shape in reversed(forward.shapes)]
    return PETSc.Mat().createPython(sizes, _Context(name, forward, transposed), comm=comm).setUp()
