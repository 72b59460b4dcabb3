"""The paper's experiment, and the comparison with its published errors."""

import enum
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import resources

import numpy as np
from ufl import pi, sin
from ufl.core.expr import Expr

from biotcg.diagnostics.norms import FIELDS, ErrorNorms
from biotcg.mesh.names import Mesh
from biotcg.mesh.shapes import rectangle
from biotcg.physics.manufactured import manufactured
from biotcg.physics.materials import Material
from biotcg.physics.problem import Problem
from biotcg.simulation import Simulation
from biotcg.timestepping.schemes import CG

MATERIAL = Material(
    density=1, youngs_modulus=100, poisson_ratio=0.35, biot_coefficient=0.9, storage=0.01, mobility=1
)
START, END = 1.0, 2.0
RELATIVE_TOLERANCE = 5e-4
"""Four significant digits, of which the last may be off by a few units."""
ROUND_OFF_TOLERANCE = 1e-10
"""Absolute, for the nodal errors of Table 3 on level 3, which lie at the round-off of the matrices."""

# The smallest errors are 1e-11 of the solution, so an iterative solver must go below that.
_RTOL = 1e-12


def paper_problem(mesh: Mesh) -> Problem:
    """Every component of u, and p, is sin(pi t^2) times the product of sin(pi x_i)."""

    def phi(x: Expr, t: Expr) -> Expr:
        return sin(pi * t**2) * np.prod([sin(pi * coordinate) for coordinate in x])

    return manufactured(mesh, MATERIAL, [phi] * mesh.geometric_dimension, phi)


def step_count(level: int) -> int:
    return 20 * 2**level


class Verdict(enum.Enum):
    """How a computed value compares with the published one, and its mark in a table."""

    AGREES = ""
    ROUND_OFF = "  (at round-off)"
    MISS = "  MISS"


@dataclass(frozen=True)
class PaperTable:
    """One of the paper's tables."""

    number: int
    time_degree: int
    space_degree: int
    errors: dict[str, list[list[float]]]
    """For each norm: (level, field)."""


@dataclass(frozen=True)
class Row:
    """The errors of grad u, v and p in one norm on one level."""

    table: PaperTable
    level: int
    norm: str
    computed: list[float]
    dense: list[float] | None
    """For Linf: the same with the 100 samples per step of the paper's text; its tables match 20."""

    @property
    def published(self) -> list[float]:
        return self.table.errors[self.norm][self.level]

    @property
    def verdicts(self) -> list[Verdict]:
        """For each field."""
        near_round_off = (self.table.number, self.level, self.norm) == (3, 3, "nodal")

        def verdict(ours: float, theirs: float) -> Verdict:
            if abs(ours - theirs) <= RELATIVE_TOLERANCE * theirs:
                return Verdict.AGREES
            return (
                Verdict.ROUND_OFF
                if near_round_off and abs(ours - theirs) <= ROUND_OFF_TOLERANCE
                else Verdict.MISS
            )

        return list(map(verdict, self.computed, self.published))

    @property
    def deviations(self) -> list[float]:
        """For each field, relative to the published value."""
        return [ours / theirs - 1 for ours, theirs in zip(self.computed, self.published, strict=True)]


def published_tables() -> dict[int, PaperTable]:
    text = resources.files(__package__).joinpath("data/published.toml").read_text(encoding="utf-8")
    return {
        int(number): PaperTable(int(number), **entries) for number, entries in tomllib.loads(text).items()
    }


def recompute(
    table: PaperTable, level: int, solver: str, on_step: Callable[[Simulation], None]
) -> Iterator[Row]:
    """Run one level of a table and yield its rows."""
    problem = paper_problem(rectangle(cells=(4, 4), refine=level))
    simulation = Simulation(
        problem, CG(table.time_degree), table.space_degree, start=START, solver=solver, rtol=_RTOL
    )
    norms = [
        ErrorNorms(table.space_degree + 2, samples)
        for samples in ((20, 100) if "Linf" in table.errors else (20,))
    ]
    for step in simulation.steps(END, (END - START) / step_count(level)):
        for each in norms:
            each.add(step)
        on_step(simulation)
    simulation.close()
    for norm in table.errors:
        values = [[each.values[norm][field] for field in FIELDS] for each in norms]
        yield Row(table, level, norm, values[0], values[1] if norm == "Linf" else None)
