"""`biotcg safety`."""

import argparse
import time

from biotcg.cases.case import Setup
from biotcg.cases.safety import SafetyAnalysis
from biotcg.cli.console import progress_bar, show
from biotcg.cli.run import show_accuracy, show_files, whereabouts
from biotcg.results import journal


def run(arguments: argparse.Namespace) -> int:
    began = time.perf_counter()
    journal.begin_run()
    case = Setup(arguments.case, arguments.set)
    analysis, start = SafetyAnalysis(case, arguments.time, show), case.span.start
    directory = arguments.output or analysis.default_directory()
    show_files(case)
    show(f"{case.path}: the factor of safety at t = {', '.join(map(analysis.when, analysis.times))}")
    with progress_bar(analysis.times[-1] - start, "stepping") as bar:

        def stepped(now: float) -> None:
            bar.update(min(now - start, bar.total) - bar.n)

        found = analysis.run(directory, arguments.resume, arguments.overwrite, began, stepped)
    for each in found["times"]:
        show(
            f"Factor of safety at t = {analysis.when(each['time'])}: {each['factor']:.3f}. It gives way at "
            f"{each['bracket'][1]:.3f}.{' The ground collapses by itself.' * each['collapsed']}"
        )
    show_accuracy(case, found)
    show(whereabouts(case, directory))
    return 0
