"""PETSc matrices that apply a `Product`."""

import math

from firedrake.petsc import PETSc
from mpi4py import MPI

from biotcg.solvers.products import Product


class _Context:
    def __init__(self, name: str, forward: Product, transposed: Product | None) -> None:
        self.event, self.forward, self.transposed = PETSc.Log.Event(name), forward, transposed

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self.event:
            self.forward(x.array_r, y.array_w)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.transposed is None:
            raise NotImplementedError("the stage operator has no transposed product")
        with self.event:
            self.transposed(x.array_r, y.array_w)


def shell_matrix(comm: MPI.Comm, name: str, forward: Product, transposed: Product | None = None) -> PETSc.Mat:
    """A matrix from its product and, for a transfer, the transposed one. `-log_view` times it by `name`."""
    sizes = [(math.prod(shape), None) for shape in reversed(forward.shapes)]
    return PETSc.Mat().createPython(sizes, _Context(name, forward, transposed), comm=comm).setUp()
