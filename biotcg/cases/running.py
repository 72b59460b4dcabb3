"""Runs a case and records it, from the start or from a checkpoint."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.cases.adapting import Adaptation
from biotcg.cases.case import CaseInputError
from biotcg.cases.described import blaming_pictures, describe_case, wishes_of
from biotcg.cases.estimating import estimated
from biotcg.cases.identity import Identity
from biotcg.diagnostics.norms import ErrorNorms, named_errors
from biotcg.diagnostics.state import Step
from biotcg.discretisation.spaces import spaces_for
from biotcg.errors import InputError, SolverError
from biotcg.install.report import versions
from biotcg.mesh.parallel import on_first_rank
from biotcg.physics.problem import model_of
from biotcg.results.description import Description
from biotcg.results.probes import AnyProbe
from biotcg.results.recorder import Recorder
from biotcg.timestepping.collapse import Collapse
from biotcg.timestepping.control import Schedule


class CaseRun(Recorder):
    """Earlier results stay untouched until the new run is ready to step."""

    def __init__(self, adaptation: Adaptation, directory: Path, began: float) -> None:
        """`began` is the value of `time.perf_counter` before the case was read."""
        case, self._adaptation = adaptation.case, adaptation
        self._failure: Exception | None = None
        self.case, self._identity = case, Identity(case)
        self._norms = ErrorNorms() if case.tables.exact else None
        self._open(case.mesh.comm, directory, adaptation.resume, adaptation.overwrite, began)
        self._earlier_squares, output = self._tally.error_squares, case.tables.output
        with self._released_on_error(), blaming_pictures(case):
            self._wishes = wishes = wishes_of(case)
            try:
                self.simulation = case.simulation()
            except Collapse as error:
                if not self._saved:
                    self._record_failed_start(error)
                raise
            self._attach(
                self.simulation,
                case.probes,
                case.profiles,
                output.fields_every,
                output.checkpoint_every,
                wishes,
            )
            if self._saved and self._identity.mesh_is_in_doubt(self._saved["notes"]) and self._comm.rank == 0:
                warnings.warn(
                    "an earlier biotcg wrote this checkpoint. The mesh has the same nodes and cells, but its "
                    "boundaries and regions cannot be compared, and are taken to be the same.",
                    stacklevel=1,
                )
            if self.simulation.time < case.schedule.end:
                self.simulation.prepare(case.schedule.size)
            self._begin()

    def _record_failed_start(self, error: Collapse) -> None:
        """There is no state then, but there is a mechanism."""
        case, start = self.case, self.case.span.start
        model = model_of(case.problem).starting(start)
        spaces = spaces_for(model.at_start(start).equations, case.tables.space.degree)
        about = dataclasses.replace(self._describe(case.probes), warnings=self._journal.messages())
        on_first_rank(self._comm, self._results.clear)
        summary = self._of_collapse(error, model, spaces, start, None) | {
            "seconds": {"total": time.perf_counter() - self._began},
            "versions": versions(),
            "case": case.tables.model_dump(exclude_none=True),
        }
        self._publish(summary, about)

    def steps(self, schedule: Schedule | None = None) -> Iterator[Step]:
        """Run to the end, by default the case's, and yield each step once it is recorded."""
        schedule = schedule or self.case.schedule
        with self.case.at(), self.saved_on_failure():
            for step in self.simulation.steps(**vars(schedule)):
                if self._norms:
                    self._stop_clock("stepping")
                    self._norms.add(step)
                    self._tally.error_squares = self._error_squares(self._norms).tolist()
                    self._stop_clock("diagnostics")
                self.record(step, frame=step.time == schedule.end or step.time in schedule.times)
                yield step

    @contextlib.contextmanager
    def saved_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Collapse as error:
            self._finish(error)
            raise
        except SolverError as error:
            self._save_last_step()
            raise SolverError(
                f"{error} The results until t = {self.simulation.time:g} and a checkpoint are in "
                f"{self._results.directory}."
            ) from None

    def _findings(self) -> dict[str, Any]:
        try:
            return estimated(self._adaptation, self._results, {}) if self.case.tables.accuracy else {}
        except (InputError, SolverError) as error:
            self._failure = error
            return {}

    def conclude(self) -> dict[str, Any]:
        """As `finish`. Once all is written, it raises if the accuracy is not as it was asked for."""
        summary = self.finish()
        if self._failure:
            raise SolverError(f"{self._failure} The run itself is in {self._results.directory}.")
        self._adaptation.require_met(summary, self._results.directory)
        return summary

    def close(self) -> None:
        """Let other runs into the directory."""
        self._release()

    def _describe(self, probes: Sequence[AnyProbe]) -> Description:
        return describe_case(self.case, self._wishes, "run", self._results.directory)

    def _check_saved(self, saved: dict[str, Any]) -> None:
        self._identity.check(saved["notes"], saved["time"])
        if saved["time"] > self.case.schedule.end:
            raise CaseInputError(
                f"{self.case.path}: [time]: end lies before the checkpoint's time, {saved['time']:g}."
            )

    def _error_squares(self, norms: ErrorNorms) -> np.ndarray:
        """(norm, field), with the steps before a resume. The first norm is a sum, the others maxima."""
        squares = np.array([list(errors.values()) for errors in norms.values.values()]) ** 2
        if not self._earlier_squares:
            return squares
        earlier = np.array(self._earlier_squares)
        return np.vstack([squares[:1] + earlier[:1], np.maximum(squares[1:], earlier[1:])])

    def _notes(self) -> dict[str, Any]:
        return self._identity.until(self.simulation.time) | super()._notes()

    def _summarise(self) -> dict[str, Any]:
        summary = super()._summarise()
        if self._tally.error_squares:
            summary["errors"] = named_errors(np.array(self._tally.error_squares))
        summary["records"] = self.case.values.files_read()
        return summary | {"case": self.case.tables.model_dump(exclude_none=True)}
