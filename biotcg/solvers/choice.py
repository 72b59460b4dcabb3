"""Estimates of each solver's memory and time, from which `auto` chooses.

The factors are fitted to runs of `benchmarks/`, with k and r up to 3.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from biotcg.errors import InputError
from biotcg.solvers.costs import FIRST_SOLVES, LARGE_ENTRIES, Factorisation
from biotcg.solvers.subspace import MOST_VECTORS

TUNED = ("direct", "multigrid")
SOLVERS = ("auto", *TUNED, "reference-lu", "reference-vanka")

_BASE_BYTES = 0.32 * 2**30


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
        return Factorisation(entries, operations, share * self.distinct * self.cell_entries)


@dataclass(frozen=True)
class Cost:
    memory: float
    """Bytes on all ranks together."""
    seconds: float
    """On one core."""


def estimate(solver: str, extent: Extent) -> Cost:
    n, stages, factors = extent.unknowns, extent.stages, extent.factorisation()
    widths = [2] * (stages // 2) + [1] * (stages % 2)
    common = _BASE_BYTES + n * (250 + 110 * stages) + 10 * factors.cell_entries
    # What every tuned step costs beside its solve.
    passes = extent.steps * 3e-7 * n * stages
    if solver == "direct":
        if extent.waves or factors.entries < LARGE_ENTRIES:
            seconds = extent.sizes * factors.seconds(widths) + extent.steps * (
                factors.solve_seconds(widths) + 2e-3
            )
            return Cost(common + factors.memory(widths) + 4 * stages * extent.cell_entries, seconds + passes)
        vectors = FIRST_SOLVES + 2 * extent.steps + 3 * extent.sizes
        seconds = (1 + extent.sizes / 15) * factors.seconds([1], factors.prefers_single) + vectors * (
            factors.vector_seconds + 4e-7 * n
        )
        return Cost(
            common
            + factors.memory([1], factors.prefers_single)
            + 4 * extent.cell_entries
            + 8 * MOST_VECTORS * n,
            seconds + passes,
        )
    if solver == "reference-lu":
        fields = stages * (2 - 0.15 * (extent.dimension - 1))
        return Cost(common + fields**2 * (30 * extent.cell_entries + 36 * factors.entries), math.inf)
    d, vertices = extent.dimension, extent.nodes(1)
    patch = extent.per_field(
        lambda n: n ** (d + 1) - (n - 1) ** (d + 1) if extent.simplices else (2 * n - 1) ** d
    )
    if solver == "reference-vanka":
        return Cost(
            common + (2 * stages) ** 2 * (8 * vertices * patch**2 + 14 * extent.cell_entries), math.inf
        )
    copies, set_ups = (stages, extent.sizes) if extent.waves else (1, 1 + extent.sizes / 4)
    inverses = 4 * copies * patch**2 * min(vertices, 60 + 1.2 * extent.distinct * vertices)
    seconds = set_ups * 2.5e-11 * inverses * patch
    if inverses > 2**31:
        inverses /= 2
    work = vertices * patch**2 * (stages + 12 * copies * extent.distinct) + stages * extent.cell_entries * (
        1 + 18 * extent.distinct
    )
    r = extent.degree
    seconds += (3 if r == 1 else 1.2) * (passes + extent.steps * (1.2e-9 * work + 4e-3))
    coarse = extent.factorisation((max(r // 2 + (r > 1), 1) / (r + 1)) ** d / 2 ** (d * extent.refinements))
    seconds += extent.sizes * coarse.seconds(widths, True) + 6 * extent.steps * coarse.solve_seconds(widths)
    # A coarsest level that would cost more than the cells is coarsened further.
    below = min(coarse.memory(widths, True), 20 * stages * factors.cell_entries + 100 * n)
    return Cost(common + inverses + 400 * n * stages + below, seconds)


def choose(solver: str, extent: Extent, memory: float) -> str:
    """The solver itself, or for "auto" the faster tuned one that fits. Raises if none does."""
    costs = {name: estimate(name, extent) for name in (TUNED if solver == "auto" else [solver])}
    fitting = [name for name, cost in costs.items() if cost.memory <= memory]
    if not fitting:
        needs = " and ".join(f"{cost.memory / 2**30:.3g} GiB with {name}" for name, cost in costs.items())
        other = "" if "multigrid" in costs else ", or try the multigrid solver"
        raise InputError(
            f"the problem is too large for memory: it needs about {needs}, and {memory / 2**30:.3g} GiB are "
            f"available. Use fewer cells or refinements, or lower degrees{other}."
        )
    return min(fitting, key=lambda name: costs[name].seconds)
