"""The inverse of a stage operator: cell interiors are condensed, and the rest is factorised, mode by mode."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from biotcg.errors import SolverError
from biotcg.solvers.direct.condensation import Condensed, Skeleton, condense
from biotcg.solvers.direct.factors import Factors, arithmetic, factors_for
from biotcg.solvers.operator.blocks import Mode, Operator, reciprocal, total_width
from biotcg.solvers.operator.products import Items, Matrices, Part, Product, stacks, terms_of

_MOST_CONTRACTION = 0.02


@dataclass(frozen=True)
class _Pass:
    """What a solve of some width needs. The lists are by mode."""

    eliminate: Product
    recover: Product
    places: list[np.ndarray]
    scales: list[np.ndarray]
    unscale: np.ndarray


class Inverse:
    """Of the scaled operator S K S. Every method is collective."""

    factorisations = 0
    """How many matrices this process has factorised."""

    def __init__(
        self,
        operator: Operator,
        skeleton: Skeleton,
        modes: Sequence[Mode],
        prefix: str,
        single: bool = False,
        symmetric: bool = True,
    ) -> None:
        """The modes give the shape alone, and `factorised` the values."""
        self._prefix, self._symmetric = prefix, symmetric
        self._skeleton, self.single, self._modes = skeleton, single, modes
        self._take(operator)
        self._factors = [self._new_factors(mode) for mode in modes]

    def _new_factors(self, mode: Mode) -> Factors:
        dtype = arithmetic(mode.width, self.single)
        return factors_for(self._skeleton.pattern, dtype, self._prefix, self._symmetric)

    def _condense(self, mode: Mode, scale: np.ndarray) -> Condensed:
        Inverse.factorisations += 1
        dtype = arithmetic(mode.width, self.single)
        return condense(self._operator, self._skeleton, mode, scale, dtype, self._symmetric)

    def _take(self, operator: Operator) -> None:
        self._operator, skeleton = operator, self._skeleton
        own = ~skeleton.whole
        self._items = (
            Items(operator.cells.kinds[own], skeleton.interior[own], skeleton.rim[own]),
            Items(operator.cells.kinds[own], skeleton.cell_unknowns[own], skeleton.interior[own]),
        )

    def factorised(
        self, modes: Sequence[Mode], scale: np.ndarray, operator: Operator | None = None
    ) -> "Inverse":
        """Itself with these values; or one in double precision, if single reduces some error too little.

        `operator` takes the place of the present one, on the same cells and unknowns.
        """
        if operator is not None:
            self._take(operator)
        if not self.single:
            self._factorise(modes, scale)
            return self
        with contextlib.suppress(SolverError):
            self._factorise(modes, scale)
            if _contraction(self, self._operator, modes, scale) < _MOST_CONTRACTION:
                return self
        self.close()
        return Inverse(self._operator, self._skeleton, modes, self._prefix).factorised(modes, scale)

    def _factorise(self, modes: Sequence[Mode], scale: np.ndarray) -> None:
        self._interiors: list[tuple[list[Matrices], list[Matrices]]] = []
        self._passes: dict[int, _Pass] = {}
        self._scale, self._unscale = scale[self._skeleton.unknowns, None], reciprocal(scale)[:, None]
        with PETSc.Log.Event("BiotFactorise"):
            for mode, factors in zip(modes, self._factors, strict=True):
                condensed = self._condense(mode, scale)
                factors.factorise(condensed.schur)
                if self._skeleton.interior.shape[1]:
                    self._interiors.append((stacks(condensed.elimination), stacks(condensed.recovery)))

    def _pass(self, width: int) -> "_Pass":
        if width not in self._passes:
            spaces, unknowns = self._operator.spaces, self._skeleton.unknowns
            spans = [range(mode.first, mode.first + mode.width) for mode in self._modes]
            spans = [range(width)] if width > total_width(self._modes) else spans
            eliminate, recover = (
                Product(
                    spaces.comm,
                    (spaces.halo, spaces.halo),
                    (width, width),
                    [
                        Part(items, terms_of(each[way], len(span)), span.start)
                        for each, span in zip(self._interiors, spans, strict=False)
                    ],
                )
                for way, items in enumerate(self._items)
            )
            self._passes[width] = _Pass(
                eliminate,
                recover,
                [(unknowns[:, None] * width + span).ravel() for span in spans],
                [np.repeat(self._scale, len(span)) for span in spans],
                np.repeat(self._unscale, width),
            )
        return self._passes[width]

    def __call__(self, right: np.ndarray, out: np.ndarray, width: int | None = None) -> None:
        """All arrays here are (unknown, column), flat. A lone real mode takes any `width`."""
        with PETSc.Log.Event("BiotDirectSolve"):
            way, solutions = self._pass(width or total_width(self._modes)), []
            loads = right * way.unscale
            on_rims = way.eliminate(loads).ravel()
            on_rims += loads
            for mode, factors, places, scale in zip(
                self._modes, self._factors, way.places, way.scales, strict=True
            ):
                sides = (on_rims[places] * scale).view(arithmetic(mode.width, False)).reshape(-1, width or 1)
                solutions.append(factors.solve(sides).view(float).ravel())
                # The recovery reads the interiors' loads and the skeleton's solution from one array.
                loads[places] = solutions[-1] * scale
            way.recover(loads, out)
            out *= way.unscale
            for places, scaled in zip(way.places, solutions, strict=True):
                out[places] = scaled

    def view(self, viewer: PETSc.Viewer) -> None:
        for factors in self._factors:
            factors.view(viewer)

    def close(self) -> None:
        for factors in self._factors:
            factors.close()


def _contraction(inverse: Inverse, operator: Operator, modes: Sequence[Mode], scale: np.ndarray) -> float:
    """The factor by which a refinement shrinks what a first one leaves of a random error."""
    comm, product = operator.spaces.comm, operator.modal_product(modes, scale=scale)
    error = (
        np.random.default_rng(comm.rank).standard_normal(product.shapes[0]) * (scale != 0)[:, None]
    ).ravel()
    found = np.empty_like(error)
    for _ in range(2):
        error /= np.sqrt(comm.allreduce(error @ error)) or 1
        inverse(product(error).ravel(), found)
        error -= found
    return float(np.sqrt(comm.allreduce(error @ error)))
