"""`biotcg run`."""

import argparse
import contextlib
import math
import time
from pathlib import Path
from typing import Any

import psutil

from biotcg.accuracy.rounds import Round
from biotcg.cases.adapting import adapted
from biotcg.cases.case import Setup
from biotcg.cases.frequencies import FrequencyRun
from biotcg.cases.running import CaseRun
from biotcg.cli.console import progress_bar, show
from biotcg.cli.signals import deferred_signals
from biotcg.physics.problem import model_of
from biotcg.results import journal
from biotcg.results.display import Display
from biotcg.results.file_names import REPORT
from biotcg.results.report.accuracy import in_a_line

_OUT_OF_TIME = 75
"""The exit status that asks to try again, by the convention of sysexits.h."""


class _Deadline:
    """Counts from the start of the process."""

    def __init__(self, seconds: float | None) -> None:
        self._end = psutil.Process().create_time() + (math.inf if seconds is None else seconds)
        self._last, self._longest = time.time(), 0.0

    def is_near(self) -> bool:
        """Call it after each step. It keeps three of the longest in hand: one to take, and two to save."""
        now = time.time()
        self._longest, self._last = max(self._longest, now - self._last), now
        return now + 3 * self._longest > self._end


def run(arguments: argparse.Namespace) -> int:
    began = time.perf_counter()
    journal.begin_run()
    case = Setup(arguments.case, arguments.set)
    directory = arguments.output or case.default_directory()
    show_files(case)
    if case.frequencies:
        with contextlib.closing(
            FrequencyRun(case, directory, arguments.resume, arguments.overwrite, began)
        ) as sweep:
            return _sweep(sweep, directory, _Deadline(arguments.time_limit))
    deadline = _Deadline(arguments.time_limit)

    def goes_on(taken: Round) -> bool:
        show(str(taken))
        return not any(case.mesh.comm.allgather(deadline.is_near()))

    if not (adaptation := adapted(case, directory, arguments.resume, arguments.overwrite, goes_on)):
        show(f"Stopped between two rounds, which are kept in {directory}. Go on with --resume.")
        return _OUT_OF_TIME
    began = time.perf_counter() if adaptation.rounds else began
    with contextlib.closing(CaseRun(adaptation, directory, began)) as recording:
        simulation, span = recording.simulation, case.span
        unit = Display(case.tables.output.units).unit("time", span.end)
        readable = f" ({unit.text(span.end)})" if unit.size > 1 else ""
        chosen = " (chosen by auto)" if case.tables.solver.preset == "auto" else ""
        show(
            f"{case.path}: {simulation.unknowns_per_step:,} unknowns a step, "
            f"solver {simulation.solver}{chosen}, t = {simulation.time:g} to {span.end:g}{readable}"
        )
        if status := _step(recording, _Deadline(arguments.time_limit)):
            recording.checkpoint()
            show(
                f"Stopped at t = {simulation.time:g}, with a checkpoint in {directory}. Go on with --resume."
            )
            return status
        summary = recording.conclude()
    seconds = ", ".join(f"{part} {value:.1f} s" for part, value in summary["seconds"].items())
    show(f"{summary['steps']} steps, {summary['iterations_mean']:.1f} iterations each; {seconds}")
    for norm, errors in summary.get("errors", {}).items():
        show(f"{norm} errors: " + ", ".join(f"{field} {value:.4e}" for field, value in errors.items()))
    show_accuracy(case, summary)
    show(whereabouts(case, directory))
    return 0


def show_accuracy(case: Setup, summary: dict[str, Any]) -> None:
    plane = model_of(case.problem).body.strain_axes == 2
    for title, found in summary.get("accuracy", {}).items():
        show(in_a_line(Display(case.tables.output.units, plane), title, found))


def whereabouts(case: Setup, directory: Path) -> str:
    report = f" Open {directory / REPORT} in a browser." if case.tables.output.pictures else ""
    return f"Results are in {directory}.{report}"


def show_files(case: Setup) -> None:
    """Say which columns were taken of each file of data."""
    for taken in case.values.files_read():
        key, file = taken.pop("key"), taken.pop("file")
        columns = ", ".join(f"{use} from {column}" for use, column in taken.items())
        show(f"{'file':12}{file} for {key}: {columns}")


def _sweep(sweep: FrequencyRun, directory: Path, deadline: _Deadline) -> int:
    case, harmonic = sweep.case, sweep.harmonic
    show(f"{case.path}: {harmonic.unknowns:,} unknowns, solver {harmonic.solver}")
    with progress_bar(len(case.frequencies), "sweeping", sweep.done) as bar:
        for response in sweep.responses():
            bar.set_postfix_str(f"{response.frequency:.4g} Hz", refresh=False)
            bar.update()
            if sweep.done < len(case.frequencies) and any(case.mesh.comm.allgather(deadline.is_near())):
                show(f"Stopped after {response.frequency:g} Hz. Go on with --resume.")
                return _OUT_OF_TIME
    sweep.finish()
    show(whereabouts(case, directory))
    return 0


def _step(recording: CaseRun, deadline: _Deadline) -> int:
    """Run until the end and return 0, or until a signal or the deadline and return the exit status."""
    span, comm = recording.case.span, recording.case.mesh.comm
    bar = progress_bar(span.end - span.start, "stepping", recording.simulation.time - span.start)
    with bar, deferred_signals() as received:
        for step in recording.steps():
            bar.set_postfix_str(f"t = {step.time:.4g}, {step.iterations} iterations", refresh=False)
            bar.update(min(step.size, bar.total - bar.n))
            late = deadline.is_near() and step.time < span.end
            if status := max(comm.allgather(128 + max(received) if received else _OUT_OF_TIME * late)):
                return status
    return 0
