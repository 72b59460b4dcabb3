"""The patch smoother."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from biotcg.errors import InputError, require_choice
from biotcg.solvers.levels import Level
from biotcg.solvers.multigrid.patch_inverses import PRECISIONS, PatchInverses
from biotcg.solvers.multigrid.patches import FLAT, KINDS, Patches
from biotcg.solvers.operator.blocks import Mode, central_size, real_mode, reciprocal, total_width
from biotcg.solvers.operator.products import Product

_SHARED_FROM_ENTRIES = 2e6
_SHARED_WITHIN = 2.0
"""The ratio of step sizes that one set of real inverses serves."""


class PatchSmoother:
    """A PETSc preconditioner: additive patch solves over all stages and fields, weighted by 1 / multiplicity.

    The stages are in the basis that diagonalises them, so a patch's inverse is one small inverse per mode.
    Without waves, a mode's matrix is nearly D K D, for a real K and a complex diagonal D. Where patches are
    many and distinct, one set of real inverses then serves all modes, both schemes and similar step sizes.
    Options under the preconditioner's prefix:

        pc_vanka_patch      star or vanka
        pc_vanka_damping    the factor on the correction
        pc_vanka_aspect     the flatness of cells from which their patches are joined
        pc_vanka_inverses   own, for each mode; shared, for the real ones; or auto
        pc_vanka_precision  of the stored inverses: double, single, half (16-bit fixed point), or auto,
                            which is half for each distinct patch that bears it, and else single
    """

    def __init__(self, level: Level, modes: Sequence[Mode], scale: np.ndarray) -> None:
        self._level, self._modes, self._scale = level, modes, scale
        self.sweep: Product | None = None
        self._turn: _Turn | None = None
        self._event = PETSc.Log.Event("BiotSmoother")

    def setUp(self, pc: PETSc.PC) -> None:
        if self.sweep is not None:
            return
        options = PETSc.Options((pc.getOptionsPrefix() or "") + "pc_vanka_")
        kind = require_choice("pc_vanka_patch", options.getString("patch", "star"), KINDS)
        precision = require_choice("pc_vanka_precision", options.getString("precision", "auto"), PRECISIONS)
        sharing = require_choice(
            "pc_vanka_inverses", options.getString("inverses", "auto"), ("auto", "own", "shared")
        )
        damping, aspect = options.getReal("damping", 0.8), options.getReal("aspect", FLAT)
        if not 0 < damping < 2:
            raise InputError(f"pc_vanka_damping must lie between 0 and 2, not at {damping:g}.")
        if not aspect >= 2:
            raise InputError(f"pc_vanka_aspect must be at least 2, not {aspect:g}.")
        operator, width = self._level.constrained, total_width(self._modes)
        comm = operator.spaces.comm
        with PETSc.Log.Event("BiotPatchSetUp"):
            patches = self._level.patches(kind, aspect)
            entries, total, distinct = patches.census()
            shared = sharing == "shared" or (
                sharing == "auto" and entries > _SHARED_FROM_ENTRIES and not operator.has_waves(self._modes)
            )
            if shared:
                self._uses = [(self._shared(patches, precision), slice(0, width))]
            else:
                self._uses = [
                    (
                        PatchInverses(patches, mode, self._scale, precision),
                        slice(mode.first, mode.first + mode.width),
                    )
                    for mode in self._modes
                ]
            parts = [part for inverses, columns in self._uses for part in inverses.parts(columns)]
            self._weights = damping / np.maximum(patches.multiplicity, 1)
            halos, scales = (patches.halo, patches.halo), (None, self._weights)
            self.sweep = Product(comm, halos, (width, width), parts, self._uses[0][0].dtype, scales)
        self._summary = (
            f"{total} {kind} patches, {distinct} distinct, in {precision} precision, damping {damping:g}"
        )
        self._summary += f"; {patches.lines.count} lines of joined patches" if patches.lines else ""
        self._summary += "; shared real inverses" if shared else ""

    def _shared(self, patches: Patches, precision: str) -> PatchInverses:
        operator = self._level.constrained
        wanted = central_size(self._modes)
        kept = self._level.smoothing.pop(patches, None)
        if (
            not kept
            or kept.precision != precision
            or not 1 / _SHARED_WITHIN < abs(kept.mode.z) / wanted < _SHARED_WITHIN
        ):
            kept, mode = None, real_mode(self._modes[0], wanted)
            kept = PatchInverses(patches, mode, operator.scale([mode], self._level.holds.free), precision)
        self._level.smoothing[patches] = kept
        theirs, ratio = operator.diagonal(kept.mode), kept.scale * reciprocal(self._scale)
        self._turn = _Turn(
            self._modes,
            [ratio * np.sqrt(theirs * reciprocal(operator.diagonal(mode))) for mode in self._modes],
        )
        return kept

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.sweep is not None
        with self._event:
            right = x.array_r.reshape(self.sweep.shapes[0])
            right = self._turn(right) if self._turn else right
            corrections = self.sweep(right, y.array_w)
            for inverses, columns in self._uses:
                if inverses.lines:
                    corrections[:, columns] += self._weights[:, None] * inverses.lines(right[:, columns])
            if self._turn:
                self._turn(corrections, corrections)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self.sweep is not None:
            viewer.printfASCII(f"  {self._summary}\n")

    def destroy(self, pc: PETSc.PC) -> None:
        self.sweep, self._uses = None, []


class _Turn:
    """Multiplies each mode's columns by a complex factor for each unknown."""

    def __init__(self, modes: Sequence[Mode], factors: Sequence[np.ndarray]) -> None:
        self._parts = [
            (mode, each if mode.width == 2 else each.real) for mode, each in zip(modes, factors, strict=True)
        ]

    def __call__(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty_like(x) if out is None else out
        for mode, factors in self._parts:
            source, target = (
                each[:, mode.first : mode.first + mode.width].view(factors.dtype)[:, 0] for each in (x, out)
            )
            np.multiply(source, factors, out=target)
        return out
