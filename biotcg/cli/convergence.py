"""`biotcg convergence`."""

import argparse
from typing import Any

import numpy as np

from biotcg.cases.case import Setup
from biotcg.cli.console import progress_bar, show
from biotcg.diagnostics.norms import NORMS, ErrorNorms, observed_orders
from biotcg.errors import InputError, require_integer
from biotcg.results.probes import PointProbe, Probes


def run(arguments: argparse.Namespace) -> int:
    levels = sorted({require_integer("a level", level, 0) for level in arguments.levels})
    if levels[-1] > 30:
        raise InputError("a level counts refinements, and may be 30 at most.")
    # The finest comes first, so that one that is too large is refused before any work.
    cases = {level: Setup(arguments.case, arguments.set, level) for level in reversed(levels)}
    exact = cases[levels[0]].tables.exact is not None
    measured = [_measure(cases.pop(level), level) for level in levels]
    if exact:
        for norm in NORMS:
            _show_table(
                f"{norm} errors",
                levels,
                {
                    field: [each[norm, field] for each in measured]
                    for own, field in measured[0]
                    if own == norm
                },
            )
        return 0
    show("The case has no [exact], so the values at the end time are compared between the levels.\n")
    columns = {name: [each[name] for each in measured] for name in measured[0]}
    _show_table("values", levels, columns, with_orders=False)
    if len(levels) > 1:
        _show_table(
            "changes from the level before",
            levels[1:],
            {name: np.abs(np.diff(values)).tolist() for name, values in columns.items()},
        )
    return 0


def _measure(case: Setup, level: int) -> dict[Any, float]:
    simulation, schedule = case.simulation(), case.schedule
    norms = ErrorNorms() if case.tables.exact else None
    with progress_bar(schedule.end - simulation.time, f"level {level}") as bar, case.at():
        for step in simulation.steps(**vars(schedule)):
            if norms:
                norms.add(step)
            bar.update(min(step.size, bar.total - bar.n))
    simulation.close()
    show(
        f"level {level}: {simulation.unknowns_per_step:,} unknowns a step, {step.number} steps, "
        f"solver {simulation.solver}"
    )
    if norms:
        return {
            (norm, field): value for norm, errors in norms.values.items() for field, value in errors.items()
        }
    values = {"energy": step.energy.total}
    for probe in case.probes:
        columns = Probes([probe]).row(step)
        vectors = {
            kind: [columns.pop(f"{probe.name}.{kind}_{axis}", 0.0) for axis in "xyz"]
            for kind in ("u", "v", "force")
        }
        kind = "u" if isinstance(probe, PointProbe) else "force"
        values |= {name: value for name, value in columns.items() if np.isfinite(value)}
        values[f"{probe.name}.|{kind}|"] = float(np.linalg.norm(vectors[kind]))
    return values


def _show_table(
    title: str, levels: list[int], columns: dict[str, list[float]], with_orders: bool = True
) -> None:
    show(f"\n{title}\nlevel" + "".join(f"{name:>18}{'order' if with_orders else '':>7}" for name in columns))
    for row, level in enumerate(levels):
        line = f"{level:5}"
        for values in columns.values():
            known = row and with_orders
            order = (
                f"{observed_orders(values[row - 1 : row + 1], 2 ** (level - levels[row - 1]))[0]:.2f}"
                if known
                else ""
            )
            line += f"{values[row]:18.8e}{order:>7}"
        show(line)
