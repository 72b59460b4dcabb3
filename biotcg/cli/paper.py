"""`biotcg paper`."""

import argparse
import functools
from pathlib import Path

from mpi4py import MPI

from biotcg.cli.console import progress_bar, show
from biotcg.files import make_writable_directory
from biotcg.mesh.parallel import on_first_rank
from biotcg.simulation import Simulation
from biotcg.verification import paper, report


def run(arguments: argparse.Namespace) -> int:
    on_first_rank(MPI.COMM_WORLD, lambda: make_writable_directory(arguments.output))
    tables = [paper.published_tables()[number] for number in sorted(set(arguments.tables))]
    levels = sorted(set(arguments.levels))
    rows: list[paper.Row] = []
    solvers: set[str] = set()
    bar = progress_bar(
        sum(_step_work(t, level) * paper.step_count(level) for t in tables for level in levels), ""
    )

    def count_step(work: int, simulation: Simulation) -> None:
        solvers.add(simulation.solver)
        bar.update(work)

    with bar:
        for table in tables:
            own: list[paper.Row] = []
            for level in levels:
                bar.set_description_str(f"Table {table.number}, level {level}")
                own += paper.recompute(
                    table, level, arguments.solver, functools.partial(count_step, _step_work(table, level))
                )
            rows += own
            show(report.as_text(own) + "\n")
            on_first_rank(MPI.COMM_WORLD, functools.partial(_write, rows, own, arguments.output))
    show(f"{report.count(rows)}. Solver: {', '.join(sorted(solvers))}.")
    show(f"Tables and plots are in {arguments.output}.")
    return 1 if any(paper.Verdict.MISS in row.verdicts for row in rows) else 0


def _step_work(table: paper.PaperTable, level: int) -> int:
    return 4**level * table.time_degree * (table.space_degree + 1) ** 2


def _write(rows: list[paper.Row], of_table: list[paper.Row], directory: Path) -> None:
    name = f"table{of_table[0].table.number}"
    report.write_csv(rows, directory / "errors.csv")
    report.write_latex(of_table, directory / f"{name}.tex")
    report.write_plot(of_table, directory / f"{name}.png")
