"""Estimates of each solver's memory and time, from which `auto` chooses.

The factors are fitted to runs of `benchmarks/`, with k and r up to 3.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from biotcg.errors import InputError
from biotcg.solvers.costs import FIRST_SOLVES, LARGE_ENTRIES, Factorisation, process_limit
from biotcg.solvers.direct.subspace import MOST_VECTORS
from biotcg.solvers.kinds import FOR_ANY_STEP, SOLVERS, TUNED

_BASE_BYTES = 0.32 * 2**30
_MOST_UNKNOWNS = 0.9 * 2**31
"""With room for the boundary's nodes, which an extent leaves out."""
_YIELDING_FACTORS, _YIELDING_SOLVES, _YIELDING_CYCLES = 1.5, 30, 40
"""What a step takes where soil yields; for multigrid, in linear steps."""


@dataclass(frozen=True)
class Extent:
    """What the cost of a run depends on."""

    dimension: int
    simplices: bool
    degree: int
    stages: int
    cells: float
    refinements: int
    distinct: float = 0.0
    """The share of the cells that have matrices of their own."""
    scalars: int = 1
    vertex_factors: tuple[float, float] | None = None
    """The entries and operations in factorising the vertices' graph, which know the body's shape."""
    waves: bool = True
    steps: float = 100
    sizes: float = 1
    """How many different sizes the steps have."""
    yielding: bool = False
    """Whether a region has a law, so that each step takes many solves with changing tangents."""
    heaviness: float = 0.0
    """The lightest cell's inertia over its stiffness, in a step. Above 1, waves cross under a cell in it."""
    flat: float = 0.0
    """The share of the cells that are so flat that multigrid factorises lines through them."""

    def nodes(self, degree: int) -> float:
        """The nodes of a scalar space, without the boundary's surplus."""
        return self.cells * degree**self.dimension / (math.factorial(self.dimension) if self.simplices else 1)

    @property
    def unknowns(self) -> float:
        """Those of all fields at one stage."""
        return self.dimension * self.nodes(self.degree + 1) + self.scalars * self.nodes(self.degree)

    @property
    def cell_entries(self) -> float:
        """Those of all cells' matrices."""
        d = self.dimension
        return (
            self.cells
            * self.per_field(lambda n: math.comb(n + d, d) if self.simplices else (n + 1) ** d) ** 2
        )

    @property
    def patch(self) -> int:
        """The unknowns around a vertex."""
        d = self.dimension
        return self.per_field(
            lambda n: n ** (d + 1) - (n - 1) ** (d + 1) if self.simplices else (2 * n - 1) ** d
        )

    @property
    def interior(self) -> int:
        """The unknowns inside a cell."""
        d = self.dimension
        return self.per_field(lambda n: math.comb(n - 1, d) if self.simplices else (n - 1) ** d)

    @property
    def widths(self) -> list[int]:
        return [2] * (self.stages // 2) + [1] * (self.stages % 2)

    @property
    def passes(self) -> float:
        """The seconds that tuned steps take beside their solves."""
        return self.steps * 3e-7 * self.unknowns * self.stages

    def per_field(self, nodes: Callable[[int], int]) -> int:
        """The unknowns at as many nodes as a space of each field's degree has."""
        return self.dimension * nodes(self.degree + 1) + self.scalars * nodes(self.degree)

    def factorisation(self, share: float = 1.0) -> Factorisation:
        """Of a real system with this share of the unknowns, by nested dissection."""
        n, d = share * self.unknowns, self.dimension
        entries, operations = (
            (6.0 * n * math.log2(max(n, 2)), 100 * n**1.5) if d == 2 else (17 * n ** (4 / 3), 60 * n**2)
        )
        if self.vertex_factors:
            across = self.per_field(lambda degree: degree ** (d - 1)) * share ** (1 - 1 / d)
            entries, operations = self.vertex_factors[0] * across**2, self.vertex_factors[1] * across**3
        return Factorisation(entries, operations, share * self.distinct * self.cell_entries, n)


@dataclass(frozen=True)
class Cost:
    memory: float
    """Bytes on all ranks together."""
    seconds: float
    """On one core."""


def estimate(solver: str, extent: Extent) -> Cost:
    n, stages = extent.unknowns, extent.stages
    own = _ESTIMATES[solver](extent)
    common = _BASE_BYTES + n * (250 + 110 * stages) + 10 * extent.distinct * extent.cell_entries
    return Cost(common + own.memory, own.seconds)


def _direct(extent: Extent) -> Cost:
    factors, widths = extent.factorisation(), extent.widths
    if extent.yielding and not extent.waves:
        # Each stage has unsymmetric factors of its own.
        work = _YIELDING_FACTORS * factors.seconds([1]) + _YIELDING_SOLVES * factors.solve_seconds([1])
        memory = 2 * factors.memory([1]) + 30 * extent.cell_entries
        return Cost(extent.stages * memory, 2 * extent.stages * extent.steps * work)
    if extent.waves or factors.entries < LARGE_ENTRIES:
        solves = extent.steps * (factors.solve_seconds(widths) + 2e-3)
        memory = factors.memory(widths) + 4 * extent.stages * extent.cell_entries
        return Cost(memory, extent.sizes * factors.seconds(widths) + solves + extent.passes)
    single, vectors = factors.prefers_single, FIRST_SOLVES + 2 * extent.steps + 3 * extent.sizes
    seconds = (1 + extent.sizes / 15) * factors.seconds([1], single) + vectors * factors.vector_seconds
    memory = factors.memory([1], single) + 4 * extent.cell_entries + 8 * MOST_VECTORS * extent.unknowns
    return Cost(memory, seconds + extent.passes)


def _multigrid(extent: Extent) -> Cost:
    n, stages, r, d = extent.unknowns, extent.stages, extent.degree, extent.dimension
    vertices, patch, distinct, widths = extent.nodes(1), extent.patch, extent.distinct, extent.widths
    copies, set_ups = (stages, extent.sizes) if extent.waves else (1, 1 + extent.sizes / 4)
    inverses = copies * patch**2 * min(4 * vertices, 240 + 2 * distinct * vertices)
    seconds = set_ups * 2.5e-11 * inverses * patch
    # Lines share nothing, even among equal cells.
    lines = copies * extent.flat * extent.cell_entries
    smoothers = inverses + 5 * (r + 1) * lines
    seconds += set_ups * 1e-7 * lines
    smoothing = vertices * patch**2 * (stages + 5 * copies * max(distinct, extent.flat))
    work = smoothing + stages * extent.cell_entries * (1 + (9 if extent.simplices else 18) * distinct)
    # The matrices of triangles are small, and distinct ones spend more on gathering than on multiplying.
    work *= 1 + 1.8 * distinct * (d == 2 and extent.simplices)
    seconds += (3 if r == 1 else 1.2) * (extent.passes + extent.steps * (1.2e-9 * work + 4e-3))
    coarse = extent.factorisation((max(r // 2 + (r > 1), 1) / (r + 1)) ** d / 2 ** (d * extent.refinements))
    seconds += extent.sizes * coarse.seconds(widths, True) + 6 * extent.steps * coarse.solve_seconds(widths)
    # A coarsest level that would cost more than the cells is coarsened further.
    below = min(coarse.memory(widths, True), 20 * stages * distinct * extent.cell_entries + 100 * n)
    if extent.yielding:
        return Cost(
            smoothers + 1200 * n * stages + below, seconds * (2 if extent.waves else _YIELDING_CYCLES)
        )
    return Cost(smoothers + 400 * n * stages + below, seconds)


def _short_step(extent: Extent) -> Cost:
    size = math.sqrt(extent.cell_entries / extent.cells)
    rims, stages, distinct = extent.cells * (size - extent.interior) ** 2, extent.stages, extent.distinct
    interiors = 2 * extent.cells * size * extent.interior
    # Equal cells are multiplied as a batch, and distinct ones wait for memory.
    iterations = (8 + 12 / math.sqrt(max(extent.heaviness, 0.1))) * (2 if extent.simplices else 1)
    work = stages * (iterations * (rims + 4e4) + interiors) * (1 + 6 * distinct)
    set_up = 0.05 + stages * distinct * extent.cell_entries * (3e-8 + 1e-10 * size)
    seconds = extent.sizes * set_up + extent.steps * (1.5e-10 * work + 4e-3) + extent.passes
    memory = stages * (distinct * (12 * rims + 8 * interiors) + 300 * extent.unknowns)
    return Cost(memory, seconds)


def _reference_lu(extent: Extent) -> Cost:
    fields = extent.stages * (2 - 0.15 * (extent.dimension - 1))
    return Cost(fields**2 * (30 * extent.cell_entries + 36 * extent.factorisation().entries), math.inf)


def _reference_vanka(extent: Extent) -> Cost:
    entries = 8 * extent.nodes(1) * extent.patch**2 + 14 * extent.cell_entries
    return Cost((2 * extent.stages) ** 2 * entries, math.inf)


_ESTIMATES = dict(
    zip(SOLVERS, (_direct, _multigrid, _short_step, _reference_lu, _reference_vanka), strict=True)
)


def for_long_steps(extent: Extent, memory: float) -> str:
    """What takes over from short-step. If neither fits, the smaller one."""
    costs = {name: estimate(name, extent) for name in FOR_ANY_STEP}
    return min(costs, key=lambda name: (max(costs[name].memory, memory), costs[name].seconds))


def choose(solver: str, extent: Extent, memory: float, has_options: bool = False) -> str:
    """The solver itself, or for "auto" the fastest tuned one that fits. Raises if none does.

    Users' PETSc options are meant for the other solvers, so with those it is never short-step.
    """
    candidates = TUNED if extent.heaviness > 1 and not (extent.yielding or has_options) else FOR_ANY_STEP
    costs = {name: estimate(name, extent) for name in (candidates if solver == "auto" else [solver])}
    fitting = [name for name, cost in costs.items() if cost.memory <= memory]
    if not fitting:
        needs = " and ".join(f"{cost.memory / 2**30:.3g} GiB with {name}" for name, cost in costs.items())
        other = "" if "multigrid" in costs else ", or try the multigrid solver"
        limit = " That heeds this process's ulimit -v or -d." if process_limit() < math.inf else ""
        raise InputError(
            f"the problem is too large for memory: it needs about {needs}, and {memory / 2**30:.3g} GiB are "
            f"available.{limit} Use fewer cells or refinements, or lower degrees{other}."
        )
    if (unknowns := extent.stages * extent.unknowns) > _MOST_UNKNOWNS:
        raise InputError(
            f"the problem has about {unknowns:.2g} unknowns in a solve, and would need 64-bit indices. "
            f"biotcg has 32-bit ones, which reach {_MOST_UNKNOWNS:.2g}. Use fewer cells, or lower degrees."
        )
    return min(fitting, key=lambda name: costs[name].seconds)
