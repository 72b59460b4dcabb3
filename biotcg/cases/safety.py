"""Runs a case, and finds its factor of safety at some times."""

import contextlib
import dataclasses
import functools
import json
import shlex
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from biotcg.accuracy.rounds import Round
from biotcg.cases.adapting import Adaptation, adapted
from biotcg.cases.case import Setup
from biotcg.cases.described import describe_case
from biotcg.cases.estimating import estimated
from biotcg.cases.expression_units import number_and_unit
from biotcg.cases.running import CaseRun
from biotcg.cases.strengthening import Reruns
from biotcg.diagnostics.safety import NEEDS_STRENGTH, Safety
from biotcg.diagnostics.yielding import has_strength
from biotcg.discretisation.spaces import spaces_for
from biotcg.errors import InputError, SolverError, require_finite
from biotcg.files import replacing
from biotcg.mesh.parallel import on_first_rank
from biotcg.physics.problem import model_of
from biotcg.results.description import Description
from biotcg.results.directory import Results
from biotcg.results.display import Display
from biotcg.results.file_names import MECHANISM, SAFETY
from biotcg.results.journal import Journal
from biotcg.results.mechanism import MechanismWriter
from biotcg.results.probes import AnyProbe
from biotcg.results.report.writing import finish_directory, read_summary
from biotcg.results.wishes import is_same_time
from biotcg.timestepping.collapse import Collapse
from biotcg.timestepping.control import Schedule
from biotcg.units.conversion import conversion, converted

Entry = dict[str, Any]
"""The factor at one time, as `safety.json` has it."""


class SafetyAnalysis:
    """Making it checks all that needs no work. The case runs until the last of the times. Collective."""

    def __init__(
        self, case: Setup, times: Iterable[object], say: Callable[[str], None] = lambda _: None
    ) -> None:
        """`times` are in seconds, or texts with a unit. `say` is given a line for each trial."""
        self.case, self._say = case, say
        with case.at():
            if case.frequencies:
                raise InputError("it has [harmonic] in place of [time], and so no factor of safety.")
            self.named = sorted({self._checked(_in_seconds(each)) for each in times})
            self.times = self.named or [self._checked(case.span.end)]
        self.when = functools.partial(Display(case.tables.output.units).text, "time")
        self._entries: list[Entry] = []
        self._last: Safety | None = None
        self._warnings: list[str] = []
        """Those that come after the run."""

    @property
    def schedule(self) -> Schedule:
        return self.case.until(self.times)

    def _checked(self, time: float) -> float:
        """As the case has it, if only the conversion of units tells them apart."""
        span, model = self.case.span, model_of(self.case.problem)
        own = (span.start, span.end, *model.changes, *span.times)
        time = next((each for each in own if is_same_time(each, time)), time)
        if not span.start <= time <= span.end:
            raise InputError(f"the time {time:g} lies outside the run, from {span.start:g} to {span.end:g}.")
        began = max([span.start, *(each for each in model.changes if each < time)])
        phase = model.at_start(time) if time == span.start else model.after(began)
        if not (has_strength(phase.body) or any(each.make for each in phase.equations.joints)):
            raise InputError(NEEDS_STRENGTH.format(time))
        return time

    def default_directory(self) -> Path:
        return Path(f"{self.case.path.stem}-safety")

    def run(
        self,
        directory: Path,
        resume: bool,
        overwrite: bool,
        began: float,
        stepped: Callable[[float], None] = lambda _: None,
    ) -> dict[str, Any]:
        """Returns the content of `safety.json`. `stepped` is told the time after each step."""
        collapse, results, comm = None, Results(directory), self.case.mesh.comm
        self._entries, self._last = [], None

        def tell(taken: Round) -> bool:
            self._say(str(taken))
            return True

        adaptation = adapted(self.case, directory, resume, overwrite, tell, self.times)
        assert adaptation
        self.case = adaptation.case
        try:
            with contextlib.closing(_Recording(self, adaptation, directory, began)) as recording:
                self._follow(recording, stepped)
        except Collapse as error:
            collapse = error.with_traceback(None)
        with contextlib.ExitStack() as stack:
            stack.callback(results.release)
            on_first_rank(comm, results.claim)
            try:
                if collapse:
                    self._strengthen(collapse)
            except SolverError as error:
                self._publish(results, {})
                raise SolverError(f"{collapse} With stronger soil, {error}") from None
            return self._conclude(adaptation, results, collapse is not None)

    def _follow(self, recording: "_Recording", stepped: Callable[[float], None]) -> None:
        simulation, known = recording.simulation, recording.factors

        def look() -> None:
            time = simulation.time
            # The last one is found anew in any case, for its mechanism.
            if time == self.times[-1] or time in self.times and time not in [each["time"] for each in known]:
                recording.checkpoint()
                with self.case.at(), recording.saved_on_failure():
                    self._last = simulation.safety(functools.partial(self._tell, time))
                known[:] = [*(each for each in known if each["time"] != time), self._entry(self._last, False)]
            self._entries = [each for each in known if each["time"] in self.times]

        look()
        for step in recording.steps(self.schedule):
            stepped(step.time)
            look()
        recording.finish()

    def _strengthen(self, collapse: Collapse) -> None:
        """For the times that the run has not reached."""
        self._say(
            f"{str(collapse).partition('. ')[0].capitalize()}. The case is run again with stronger soil."
        )
        reruns, done = Reruns(self.case, self.schedule, collapse), [each["time"] for each in self._entries]
        for time in (time for time in reversed(self.times) if time not in done):
            found = reruns.safety(time, functools.partial(self._tell, time))
            self._entries.append(self._entry(found, True))
            self._last = found if time == self.times[-1] else self._last

    def _tell(self, time: float, factor: float, outcome: str) -> None:
        self._say(f"t = {self.when(time)}, strength divided by {factor:.4f}: {outcome}")

    def _entry(self, found: Safety, collapsed: bool) -> Entry:
        return {
            "time": found.time,
            "factor": found.factor,
            "bracket": list(found.bracket),
            "collapsed": collapsed,
        }

    def _conclude(self, adaptation: Adaptation, results: Results, collapsed: bool) -> dict[str, Any]:
        assert self._last is not None
        entries, model = sorted(self._entries, key=lambda each: each["time"]), model_of(self.case.problem)
        spaces = spaces_for(model.phases[0].equations, self.case.tables.space.degree)
        frame = MechanismWriter(model, spaces, results.files).write(self._last.collapse)
        content = entries[-1] | {"times": entries}

        def save() -> None:
            with replacing(results.files.reserve(SAFETY)) as stream:
                stream.write(json.dumps(content, indent=2).encode() + b"\n")

        on_first_rank(spaces.comm, save)
        found = {"safety": content, MECHANISM: frame}
        try:
            if self.case.tables.accuracy and collapsed:
                raise SolverError(
                    "the error is not estimated for ground that collapses by itself. The factors are kept."
                )
            if self.case.tables.accuracy:
                journal = Journal()
                found |= estimated(adaptation, results, {each["time"]: each["factor"] for each in entries})
                self._warnings = journal.messages()
        finally:
            self._publish(results, found)
        adaptation.require_met(found, results.directory)
        return content | {key: found[key] for key in ("accuracy",) if key in found}

    def _publish(self, results: Results, findings: dict[str, Any]) -> None:
        def write() -> None:
            summary = read_summary(results.directory) | findings
            about = Description(**summary["report"])
            about.warnings = [*(about.warnings or ()), *self._warnings]
            finish_directory(results, summary, about, self.case.tables.output.pictures)

        on_first_rank(self.case.mesh.comm, write)


class _Recording(CaseRun):
    """It leaves the pictures and the report until the factors are known."""

    def __init__(
        self, analysis: SafetyAnalysis, adaptation: Adaptation, directory: Path, began: float
    ) -> None:
        self._analysis = analysis
        super().__init__(adaptation, directory, began)

    @property
    def factors(self) -> list[Entry]:
        """Checkpoints keep this list."""
        return self._tally.factors

    def _check_saved(self, saved: dict[str, Any]) -> None:
        super()._check_saved(saved)
        times, known = (
            self._analysis.times,
            [each["time"] for each in saved["notes"]["tally"].get("factors", [])],
        )
        for time in times:
            if time < saved["time"] and (time not in known or time == times[-1]):
                raise InputError(
                    f"cannot resume, since the run in {self._results.directory} is at t = {saved['time']:g}, "
                    f"and so past the time {time:g}. Start anew with --output or --overwrite."
                )

    def _describe(self, probes: Sequence[AnyProbe]) -> Description:
        about = describe_case(self.case, self._wishes, "safety", self._results.directory)
        times = [f"--time={time!r}" for time in self._analysis.named]
        return dataclasses.replace(about, command=f"{about.command} {shlex.join(times)}".strip())

    def _findings(self) -> dict[str, Any]:
        return {}

    def _publish(self, summary: dict[str, Any], about: Description) -> dict[str, Any]:
        return on_first_rank(self._comm, lambda: finish_directory(self._results, summary, about, False))


def _in_seconds(time: object) -> float:
    if not isinstance(time, str):
        return require_finite("a time", time)
    try:
        if found := number_and_unit(time):
            return converted(found[0], *conversion(found[1], "s"))
        return require_finite("it", float(time))
    except ValueError as error:
        reason = str(error) if isinstance(error, InputError) else 'give seconds, or a unit as in "30 d".'
        raise InputError(f'the time "{time}": {reason}') from None
