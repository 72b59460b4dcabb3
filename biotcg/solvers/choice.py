"""Estimates of each solver's memory and time, from which `auto` chooses.

The factors are fitted to runs of `benchmarks/measure.py` on squares and cubes, with k and r up to 3.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import psutil

from biotcg.errors import InputError

TUNED = ("direct", "multigrid")
SOLVERS = ("auto", *TUNED, "reference-lu", "reference-vanka")

_BASE_BYTES = 0.32 * 2**30
_TYPICAL_STEPS = 100


@dataclass(frozen=True)
class Extent:
    """What the cost of a problem depends on."""

    dimension: int
    simplices: bool
    degree: int
    stages: int
    cells: float
    refinements: int
    distinct: float = 0.0
    """The share of the cells that have matrices of their own."""
    scalars: int = 1

    def nodes(self, degree: int) -> float:
        """The nodes of a scalar space, without the boundary's surplus."""
        return self.cells * degree**self.dimension / (math.factorial(self.dimension) if self.simplices else 1)

    @property
    def unknowns(self) -> float:
        """Those of all fields at one stage."""
        return self.dimension * self.nodes(self.degree + 1) + self.scalars * self.nodes(self.degree)


@dataclass(frozen=True)
class Cost:
    memory: float
    """Bytes on all ranks together."""
    seconds: float
    """For a typical run, on one core."""


def estimate(solver: str, extent: Extent) -> Cost:
    d, r, n, stages = extent.dimension, extent.degree, extent.unknowns, extent.stages
    per_cell = sum(
        components * (math.comb(degree + d, d) if extent.simplices else (degree + 1) ** d)
        for components, degree in ((d, r + 1), (extent.scalars, r))
    )
    cell_bytes = 8 * extent.distinct * extent.cells * per_cell**2
    common = _BASE_BYTES + n * (250 + 110 * stages) + 1.2 * cell_bytes
    # What every tuned step costs beside its solve.
    passes = _TYPICAL_STEPS * 3e-7 * n * stages
    if solver == "direct":
        entries, operations = 2 * stages - stages % 2, 4 * stages - 3 * (stages % 2)
        cost = _factorised(extent, n, common + stages * cell_bytes, entries, operations)
        return Cost(cost.memory, cost.seconds + 1.6 * passes + _TYPICAL_STEPS * 5e-10 * stages * cell_bytes)
    if solver == "reference-lu":
        fields = stages * (2 - 0.15 * (d - 1))
        return _factorised(
            extent, n, common + 30 * extent.cells * (per_cell * fields) ** 2, 2 * fields**2, 2 * fields**3
        )
    patch = d * (2 * r + 1) ** d + extent.scalars * (2 * r - 1) ** d
    vertices = extent.nodes(1)
    if solver == "reference-vanka":
        memory = common + (2 * stages) ** 2 * (8 * vertices * patch**2 + 14 * extent.cells * per_cell**2)
        return Cost(memory, math.inf)
    inverses = 4 * stages * patch**2 * min(vertices, 60 + 1.2 * extent.distinct * vertices)
    if inverses > 2**31:
        inverses /= 2
    work = stages * (
        vertices * patch**2 * (1 + 5 * extent.distinct)
        + extent.cells * per_cell**2 * (1 + 3 * extent.distinct)
    )
    smoothing = 3 if r == 1 else 1.2
    seconds = 2e-10 * inverses * patch / 8 + smoothing * (passes + _TYPICAL_STEPS * (1.2e-9 * work + 4e-3))
    coarsest = n / 2 ** (d * extent.refinements) * (max(r // 2 + (r > 1), 1) / (r + 1)) ** d
    coarse = _factorised(extent, coarsest, 0.0, 2 * stages, 4 * stages)
    return Cost(common + inverses + 400 * n * stages + coarse.memory, seconds + 4 * coarse.seconds)


def _factorised(extent: Extent, n: float, other_memory: float, entries: float, operations: float) -> Cost:
    """Nested dissection of n unknowns, with factors on the entries and operations of one real system."""
    if extent.dimension == 2:
        fill, work = 6.0 * n * math.log2(max(n, 2)), 40 * n**1.5
    else:
        fill, work = 17 * n ** (4 / 3), 60 * n**2
    fill, work = fill * entries, work * operations
    seconds = 3e-11 * work + 3e-8 * fill + _TYPICAL_STEPS * (1.0e-9 * fill + 2e-3)
    return Cost(other_memory + 18 * fill, seconds)


def available_memory() -> float:
    """The bytes that this machine can still give, within the limit of its control group."""
    available = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else "max"
    return float(min(available, int(text)) if text.isdigit() else available)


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
