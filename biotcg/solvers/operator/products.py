"""Sums of small dense products over cells or patches; `products.c` does the work."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from biotcg.libraries import address, library
from biotcg.mesh.halo import Halo

if TYPE_CHECKING:
    from biotcg.solvers.operator.factored import FactoredPart

_TYPES = {"float64": "-DREAL=double", "float32": "-DREAL=float"}
# The kernel is vectorised by hand. Left to itself, the compiler turns its gathers into slower instructions.
_FLAGS = ("-fno-tree-vectorize",)
_OVERREAD_BYTES = 64

Scales = tuple[np.ndarray | None, np.ndarray | None]
"""A factor for each owned row of a product's source, and of its target."""


class CSummand(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in ("row", "rows", "column", "columns")] + [
        (name, ctypes.c_void_p) for name in ("matrices", "mix")
    ]


class CSide(ctypes.Structure):
    _fields_ = [("numbers", ctypes.c_void_p), ("scale", ctypes.c_void_p)] + [
        (name, ctypes.c_int) for name in ("count", "owned", "ghosts", "stride", "first", "width")
    ]


class _CPlan(ctypes.Structure):
    _fields_ = [("source", CSide), ("target", CSide), ("runs", ctypes.c_int), ("terms", ctypes.c_int)] + [
        (name, ctypes.c_void_p) for name in ("starts", "kinds", "term", "gains")
    ]


class Matrices:
    """A matrix for each kind of item, given as (kind, column, row), with the table of their addresses."""

    def __init__(self, array: np.ndarray, places: np.ndarray | None = None) -> None:
        """With `places`, kinds find their matrices there, and have none at -1."""
        self.array = array = np.ascontiguousarray(array)
        count, self.columns, self.rows = array.shape
        size = self.columns * self.rows * array.itemsize
        self.addresses = array.ctypes.data + size * np.arange(count, dtype=np.uint64)
        # The kernel reads a little past a matrix, so the last ones are taken from a padded copy.
        last = min(count, _OVERREAD_BYTES // size + 1)
        self._padded = np.concatenate([array[count - last :].ravel(), np.zeros(_OVERREAD_BYTES, array.dtype)])
        self.addresses[count - last :] = self._padded.ctypes.data + size * np.arange(last, dtype=np.uint64)
        self.addresses[~array.any(axis=(1, 2))] = 0
        if places is not None:
            self.addresses = np.append(self.addresses, np.uint64(0))[places]


class Triangles(Matrices):
    """Symmetric matrices in single precision or as 16-bit integers, each as the entries of `triangle`."""

    def __init__(self, entries: np.ndarray, size: int, places: np.ndarray) -> None:
        super().__init__(entries[:, None], places)
        self.columns = self.rows = size


def triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What `triangles.c` stores of a symmetric matrix: the entries' rows and lesser columns, and factors."""
    lines = np.arange(-(-size // 4) * 4)
    rows, columns = np.nonzero(lines // 4 <= lines[:, None] // 4)
    rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    return rows, columns, np.where(rows // 4 == columns // 4, 0.5, 1) * (rows < size)


@dataclass(frozen=True)
class Summand:
    """Matrices that act from an item's inputs at `column` to its outputs at `row`, and mix the stages."""

    matrices: Matrices
    mix: np.ndarray
    row: int = 0
    column: int = 0

    def as_c(self) -> CSummand:
        """The C structure, which is valid as long as this term lives."""
        object.__setattr__(self, "mix", np.ascontiguousarray(self.mix, dtype=float))
        shape = (self.row, self.matrices.rows, self.column, self.matrices.columns)
        return CSummand(*shape, self.matrices.addresses.ctypes.data, self.mix.ctypes.data)


class Items:
    """Cells or patches of one size: their kinds and the local numbers that each reads and writes."""

    def __init__(self, kinds: np.ndarray, inputs: np.ndarray, outputs: np.ndarray | None = None) -> None:
        order = np.argsort(kinds, kind="stable")
        present, starts = np.unique(kinds[order], return_index=True)
        self.kinds, self.starts = present.astype(np.int32), np.append(starts, len(kinds)).astype(np.int32)
        self.inputs = np.ascontiguousarray(inputs[order], dtype=np.int32)
        self.outputs = (
            self.inputs if outputs is None else np.ascontiguousarray(outputs[order], dtype=np.int32)
        )

    def among(self, marked: np.ndarray) -> "Items":
        """Those of the marked kinds."""
        kinds = np.repeat(self.kinds, np.diff(self.starts))
        return Items(*(each[marked[kinds]] for each in (kinds, self.inputs, self.outputs)))


@dataclass(frozen=True)
class Part:
    """Terms on items. They read and write the columns from `first` on, as many as their mixes have."""

    items: Items
    terms: Sequence[Summand]
    first: int = 0
    gains: np.ndarray | None = None
    """For each kind, the factor on triangles of integers."""


def stacks(matrices: np.ndarray) -> list[Matrices]:
    """The real parts, and the imaginary ones if there are any."""
    return [
        Matrices(each)
        for each in ((matrices.real, matrices.imag) if np.iscomplexobj(matrices) else (matrices,))
    ]


def terms_of(parts: Sequence[Matrices], width: int) -> list[Summand]:
    """Of a complex matrix on a real and an imaginary column; or of a real one on each of some columns."""
    return [
        Summand(each, mix)
        for each, mix in zip(parts, (np.eye(width), np.array([[0.0, -1.0], [1.0, 0.0]])), strict=False)
    ]


class Product:
    """A linear map between arrays of shape (owned unknown, column). Making and calling it are collective."""

    def __init__(
        self,
        comm: MPI.Comm,
        halos: tuple[Halo, Halo],
        widths: tuple[int, int],
        parts: Sequence[Part],
        dtype: str = "float64",
        scales: Scales = (None, None),
        further: Callable[[np.ndarray, np.ndarray], None] | None = None,
        factored: "FactoredPart | None" = None,
    ) -> None:
        """`halos`, `widths` and `scales` describe the source and then the target.

        `further` adds to the image of a source what no item holds. All ranks or none give `factored`.
        """
        self._further = further
        files = ["products", *["factored"] * bool(factored), *["triangles"] * (dtype == "float32")]
        kernels = library([f"solvers/operator/{name}.c" for name in files], (_TYPES[dtype], *_FLAGS), comm)
        self._halos, self._parts, self._factored = halos, parts, factored
        self._scales = [s if s is None else halo.extended(s) for halo, s in zip(halos, scales, strict=True)]
        self.shapes = [(halo.owned, width) for halo, width in zip(halos, widths, strict=True)]
        self._ghosts = [
            np.zeros((len(halo.ghosts), width)) for halo, width in zip(halos, widths, strict=True)
        ]
        self._ghost_addresses = [ghosts.ctypes.data for ghosts in self._ghosts]
        self._plans = [
            (
                kernels.apply_triangles if isinstance(part.terms[0].matrices, Triangles) else kernels.apply,
                *self._plan(part),
            )
            for part in parts
            if part.terms
        ]
        if factored and factored.terms:
            plan = factored.plan(*self._sides(factored.items, 0, widths))
            self._plans.append((kernels.apply_factored, ctypes.addressof(plan), plan))
        for kernel, _, _ in self._plans:
            kernel.argtypes = [ctypes.c_void_p] * 5

    def _sides(self, items: Items, first: int, used: Sequence[int]) -> list[CSide]:
        return [
            CSide(address(rows), address(scale), rows.shape[1], shape[0], *ghosts.shape, first, width)
            for rows, scale, shape, ghosts, width in zip(
                (items.inputs, items.outputs), self._scales, self.shapes, self._ghosts, used, strict=True
            )
        ]

    def _plan(self, part: Part) -> tuple[int, object]:
        items, terms = part.items, (CSummand * len(part.terms))(*(term.as_c() for term in part.terms))
        sides = self._sides(items, part.first, part.terms[0].mix.shape[::-1])
        tables = (
            items.starts.ctypes.data,
            items.kinds.ctypes.data,
            ctypes.addressof(terms),
            address(part.gains),
        )
        plan = _CPlan(*sides, len(items.kinds), len(terms), *tables)
        return ctypes.addressof(plan), (plan, terms)

    def __call__(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The image of x; in `out` if that is given, which must be contiguous."""
        x = np.ascontiguousarray(x, dtype=float).reshape(self.shapes[0])
        if out is None:
            out = np.zeros(self.shapes[1])
        else:
            out = out.reshape(self.shapes[1])
            out.view(np.uint8).fill(0)
        self._halos[0].fetch(x, self._ghosts[0])
        self._ghosts[1].fill(0.0)
        arrays = (x.ctypes.data, self._ghost_addresses[0], out.ctypes.data, self._ghost_addresses[1])
        for kernel, plan, _ in self._plans:
            if kernel(plan, *arrays):
                raise MemoryError("no memory for a batch of cell products")
        self._halos[1].send_sums(self._ghosts[1], out)
        if self._further:
            self._further(x, out)
        return out

    def cost(self) -> tuple[int, int]:
        """For one call on this rank: the operations in dense products, and the least traffic in bytes."""
        operations, traffic = 0, 8 * sum(rows * width for rows, width in self.shapes)
        for part in self._parts:
            lengths = np.diff(part.items.starts)
            traffic += part.items.inputs.nbytes
            for term in part.terms:
                present = term.matrices.addresses[part.items.kinds] != 0
                entries = term.matrices.rows * term.matrices.columns
                operations += 2 * entries * term.mix.shape[1] * int(lengths[present].sum())
                traffic += term.matrices.array[:1].nbytes * int(present.sum())
        return operations, traffic
