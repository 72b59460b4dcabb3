"""The patch smoother."""

from collections.abc import Callable, Sequence

import numpy as np
from firedrake.petsc import PETSc

from biotcg.errors import InputError, require_choice
from biotcg.solvers.condensation import invert
from biotcg.solvers.operator import Mode, chunks, total_width
from biotcg.solvers.patches import KINDS, Patches, PatchGroup
from biotcg.solvers.products import Matrices, Part, Product, complex_terms

_PRECISIONS = {"double": "float64", "single": "float32", "half": "int16"}
_SINGLE_UP_TO_BYTES = 2**31


class PatchSmoother:
    """A PETSc preconditioner: additive patch solves over all stages and fields, weighted by 1 / multiplicity.

    The stages are in the basis that diagonalises them, so a patch's inverse is one small inverse per mode.
    Options under the preconditioner's prefix:

        pc_vanka_patch      star or vanka
        pc_vanka_damping    the factor on the correction
        pc_vanka_precision  of the stored inverses: double, single, half (16-bit fixed point), or auto,
                            which is single unless that needs more than 2 GiB on all ranks together
    """

    def __init__(self, patches: Callable[[str], Patches], modes: Sequence[Mode], scale: np.ndarray) -> None:
        self._patches_of_kind, self._modes, self._scale = patches, modes, scale
        self.sweep: Product | None = None
        self._event = PETSc.Log.Event("BiotSmoother")

    def setUp(self, pc: PETSc.PC) -> None:
        if self.sweep is not None:
            return
        options = PETSc.Options((pc.getOptionsPrefix() or "") + "pc_vanka_")
        kind = require_choice("pc_vanka_patch", options.getString("patch", "star"), KINDS)
        precision = require_choice(
            "pc_vanka_precision", options.getString("precision", "auto"), [*_PRECISIONS, "auto"]
        )
        damping = options.getReal("damping", 0.8)
        if not 0 < damping < 2:
            raise InputError(f"pc_vanka_damping must lie between 0 and 2, not at {damping:g}.")
        comm, width = pc.comm.tompi4py(), total_width(self._modes)
        with PETSc.Log.Event("BiotPatchSetUp"):
            patches = self._patches_of_kind(kind)
            if precision == "auto":
                precision = (
                    "single"
                    if 4 * width * comm.allreduce(patches.stored_entries()) <= _SINGLE_UP_TO_BYTES
                    else "half"
                )
            dtype, scale = _PRECISIONS[precision], patches.halo.extended(self._scale)
            parts = [
                _inverses(patches, group, mode, scale, dtype)
                for mode in self._modes
                for group in patches.groups
            ]
            scales = (None, damping / np.maximum(patches.multiplicity, 1))
            self.sweep = Product(comm, (patches.halo, patches.halo), (width, width), parts, dtype, scales)
        counts = np.sum(
            [(len(group.items.inputs), len(group.examples)) for group in patches.groups] + [(0, 0)], axis=0
        )
        total, distinct = comm.allreduce(counts)
        self._summary = (
            f"{total} {kind} patches, {distinct} distinct, in {precision} precision, damping {damping:g}"
        )

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.sweep is not None
        with self._event:
            self.sweep(x.array_r, y.array_w)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self.sweep is not None:
            viewer.printfASCII(f"  {self._summary}\n")

    def destroy(self, pc: PETSc.PC) -> None:
        self.sweep = None


def _inverses(patches: Patches, group: PatchGroup, mode: Mode, scale: np.ndarray, dtype: str) -> Part:
    count, size = group.members.shape
    # A kind's real and imaginary part are stored apart, each as one stack.
    stored = np.empty((mode.width, count, size, size), dtype=dtype)
    gains = np.ones(count)
    for chunk in chunks(count, size**2):
        factors = scale[group.members[chunk]]
        matrices = patches.matrices(mode, group, chunk)
        matrices *= factors[:, :, None] * factors[:, None, :]
        inverses = invert(matrices)
        parts = np.stack([inverses.real, inverses.imag][: mode.width])
        if dtype == "int16":
            gains[chunk] = np.abs(parts).max(axis=(0, 2, 3)) / 32767
            parts = np.rint(parts / gains[chunk, None, None])
        stored[:, chunk] = parts
    terms = complex_terms(Matrices(stored[0]), Matrices(stored[1]) if mode.width == 2 else None)
    return Part(group.items, terms, mode.first, gains)
