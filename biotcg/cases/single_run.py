"""One whole run of a case, whether it steps in time or goes through frequencies."""

import contextlib
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from biotcg.cases.adapting import adapted
from biotcg.cases.case import Setup
from biotcg.cases.described import wishes_of
from biotcg.cases.frequencies import FrequencyRun
from biotcg.cases.identity import Identity
from biotcg.cases.running import CaseRun
from biotcg.errors import InputError, SolverError
from biotcg.physics.problem import model_of
from biotcg.results.directory import Results
from biotcg.results.file_names import RESPONSE, SWEEP, TABLES
from biotcg.results.probes import Probes, with_own_probes

Watcher = Callable[[float], bool]
"""Is told which share of a run is done, and answers alike on all ranks whether to stop."""


def run_case(
    case: Setup,
    directory: Path,
    resume: bool,
    overwrite: bool,
    began: float,
    stops: Watcher = lambda _: False,
) -> dict[str, Any]:
    """Its summary. That is empty if the run was stopped, and can be resumed."""
    if case.frequencies:
        with contextlib.closing(FrequencyRun(case, directory, resume, overwrite, began)) as sweep:
            for _ in sweep.responses():
                if stops(sweep.done / len(case.frequencies)) and sweep.done < len(case.frequencies):
                    return {}
            return sweep.finish()
    start, end = case.span.start, case.span.end
    if not (adaptation := adapted(case, directory, resume, overwrite, lambda _: not stops(0.0))):
        return {}
    began = time.perf_counter() if adaptation.rounds else began
    with contextlib.closing(CaseRun(adaptation, directory, began)) as run:
        for step in run.steps():
            if stops((step.time - start) / (end - start)) and step.time < end:
                run.checkpoint()
                return {}
        return run.conclude()


def check_start(case: Setup) -> None:
    """Raise the InputError that a run would meet before its first step. Collective."""
    wishes_of(case)
    if case.frequencies:
        case.harmonic().close()
        return
    with contextlib.suppress(SolverError), contextlib.closing(case.simulation()) as simulation, case.at():
        Probes(with_own_probes(case.probes, model_of(case.problem))).row(simulation.state)


def check_earlier_run(case: Setup, directory: Path) -> None:
    """Refuse the results there if they are of another case, or their table was changed. On one rank."""
    results = Results(directory, sweeping=bool(case.frequencies))
    if case.tables.accuracy and case.tables.accuracy.tolerance:
        return  # Its rounds know the case that they were of.
    if not case.frequencies:
        if saved := results.saved_run(resume=True, overwrite=False):
            Identity(case).check(saved["notes"], saved["time"])
            results.check_table(TABLES[0], saved["notes"]["tally"]["table_lengths"][0])
    elif path := results.resumed_from(SWEEP, resume=True, overwrite=False):
        try:
            saved = json.loads(path.read_bytes())
            notes, length = saved["notes"], saved["length"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged.") from None
        Identity(case).check(notes, 0.0)
        results.check_table(RESPONSE, length)
