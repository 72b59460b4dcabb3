"""Runs a case and records it, from the start or from a checkpoint."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.cases.case import Case
from biotcg.cases.identity import PACING_KEYS, Identity
from biotcg.checkpoints.archive import Checkpoints, read_archive
from biotcg.diagnostics.norms import ErrorNorms
from biotcg.diagnostics.state import State, Step
from biotcg.errors import InputError
from biotcg.install.report import versions
from biotcg.mesh.parallel import on_first_rank
from biotcg.results.directory import CHECKPOINT, FRAMES, Results
from biotcg.results.fields import FrameWriter
from biotcg.results.pictures import write_pictures
from biotcg.results.probes import boundary_columns, point_columns
from biotcg.results.saving import SavingClock
from biotcg.timestepping.control import Pace


@dataclasses.dataclass
class _Tally:
    """What a checkpoint keeps beside the simulation."""

    seconds: dict[str, float] = dataclasses.field(
        default_factory=lambda: dict.fromkeys(("setup", "stepping", "diagnostics"), 0.0)
    )
    iterations: int = 0
    frames: list[Any] = dataclasses.field(default_factory=list)
    table_lengths: list[int] = dataclasses.field(default_factory=lambda: [0, 0])
    error_squares: list[Any] | None = None


class Recording:
    """Every method is collective. Earlier results stay untouched until the new run is ready to step."""

    def __init__(self, case: Case, directory: Path, resume: bool, overwrite: bool, began: float) -> None:
        """`began` is the value of `time.perf_counter` before the case was read."""
        self.case, self._comm, self._results = case, case.mesh.comm, Results(directory)
        self._identity = Identity(case)
        try:
            saved = on_first_rank(self._comm, lambda: self._inspect(resume, overwrite))
            self._tally = _Tally(**saved["tally"]) if saved else _Tally()
            self.simulation = case.simulation()
            self._checkpoints = Checkpoints(self.simulation, directory / CHECKPOINT)
            self._pace = Pace(case.schedule.size)
            if saved:
                self._restore(saved)
            if self.simulation.time < case.schedule.end:
                self.simulation.prepare(self._pace.approved or self._pace.size)
        except BaseException:
            self.close()
            raise
        self._tally.seconds["setup"] += time.perf_counter() - began
        self._norms = ErrorNorms() if case.tables.exact else None
        if self._norms and self._tally.error_squares:
            self._norms._squares[:] = self._tally.error_squares
        self._frames: FrameWriter | None = None
        self._resumed, self._saved_at = bool(saved), self.simulation.time
        self._clock = SavingClock(case.tables.output.checkpoint_every, began)

    def close(self) -> None:
        self._results.release()

    def _restore(self, saved: dict[str, Any]) -> None:
        with self.case.at():
            self._checkpoints.restore()
        if self._identity.mesh_is_in_doubt(saved) and self._comm.rank == 0:
            warnings.warn(
                "an earlier biotcg wrote this checkpoint. The mesh has the same nodes and cells, but its "
                "boundaries and regions cannot be compared, and are taken to be the same.",
                stacklevel=1,
            )
        same = saved["pacing"] == self._pacing()
        self._pace = (same and self.simulation._pace) or self._pace

    def _inspect(self, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """The checkpoint's description, if the run goes on from one."""
        results, directory = self._results, self._results.directory
        results.claim()
        if not results.earlier() or overwrite:
            return None
        if not resume:
            raise InputError(
                f"{directory} holds an earlier run's results. Go on with --resume, "
                "replace them with --overwrite, or choose another directory with --output."
            )
        if not (directory / CHECKPOINT).exists():
            raise InputError(
                f"{directory} has results but no {CHECKPOINT} to resume from. Start anew with --overwrite."
            )
        saved = read_archive(directory / CHECKPOINT)["meta"]
        self._identity.check(saved)
        if saved["time"] > self.case.schedule.end:
            raise InputError(
                f"{self.case.path}: [time]: end lies before the checkpoint's time, {saved['time']:g}."
            )
        results.check_tables(saved["tally"]["table_lengths"], saved["steps"])
        return saved

    def steps(self) -> Iterator[Step]:
        """Run to the end, and yield each step once it is recorded."""
        tally = self._tally
        with self._timed("diagnostics"):
            if self._resumed:
                on_first_rank(self._comm, lambda: self._results.rewind(tally.table_lengths, tally.frames))
            else:
                on_first_rank(self._comm, self._results.clear)
                # The first file is a checkpoint, so that whatever follows can be resumed.
                self.checkpoint()
            if not any(tally.table_lengths):
                self._record(self.simulation.state, 0, with_header=True)
        self.simulation._stepper.before_set_up = self._save_before_set_up
        try:
            yield from self._recorded_steps()
        finally:
            self.simulation._stepper.before_set_up = None

    def _recorded_steps(self) -> Iterator[Step]:
        steps = self.simulation._follow(self.case.schedule, self._pace)
        while True:
            with self._timed("stepping"), self.case.at():
                step = next(steps, None)
            if step is None:
                return
            with self._timed("diagnostics"):
                self._tally.iterations += step.iterations
                if self._norms:
                    self._norms.add(step)
                self._record(step, step.number)
                if self._comm.bcast(self._clock.due_after(step.number)):
                    self.checkpoint()
            yield step

    def _save_before_set_up(self) -> None:
        if self._comm.bcast(self._clock.due_before_set_up()) and self._saved_at != self.simulation.time:
            self.checkpoint()

    def checkpoint(self) -> None:
        self._saved_at = self.simulation.time
        with self._clock.saving():
            if self.simulation._position.number:
                self._tally.table_lengths = on_first_rank(self._comm, self._results.settle)
            self._tally.error_squares = self._norms._squares.tolist() if self._norms else None
            own = {"pacing": self._pacing(), "tally": dataclasses.asdict(self._tally)}
            self._checkpoints.save(self._identity.until(self.simulation.time) | own)

    def finish(self) -> dict[str, Any]:
        """Write the last checkpoint, the pictures and the summary, and return the summary."""
        simulation, tables = self.simulation, self.case.tables
        simulation.close()
        with self._timed("diagnostics"):
            self.checkpoint()
            if tables.output.pictures:
                write_pictures(simulation.state, self._results.directory)
        steps = simulation._position.number
        summary = {
            "steps": steps,
            "time": simulation.time,
            "solver": simulation.solver,
            "ranks": self._comm.size,
            "unknowns_per_step": simulation.unknowns_per_step,
            "iterations_mean": self._tally.iterations / steps,
            "seconds": self._tally.seconds,
            **({"errors": self._norms.values} if self._norms else {}),
            "versions": versions(),
            "case": tables.model_dump(exclude_none=True),
        }
        on_first_rank(self._comm, lambda: self._results.write_summary(summary))
        return summary

    def _record(self, state: State, number: int, with_header: bool = False) -> None:
        probes: dict[str, float] = {"t": state.time}
        for probe in self.case.tables.probe:
            values = boundary_columns(state, probe.on) if probe.on else point_columns(state, probe.at)
            probes |= {f"{probe.name}.{quantity}": value for quantity, value in values.items()}
        rows = [probes, {"t": state.time} | dataclasses.asdict(self.simulation.energy)]
        if with_header:
            on_first_rank(self._comm, lambda: self._results.append([list(row) for row in rows]))
        on_first_rank(
            self._comm, lambda: self._results.append([np.array(list(row.values())).tolist() for row in rows])
        )

        every = self.case.tables.output.fields_every
        if every and (
            number % every == 0
            or state.time == self.case.schedule.end
            or state.time in self.case.schedule.times
        ):
            self._frames = self._frames or FrameWriter(state, self._results.directory / FRAMES)
            self._tally.frames.append([state.time, self._frames.write(state, number)])
            on_first_rank(self._comm, lambda: self._results.list_frames(self._tally.frames))

    def _pacing(self) -> list[Any]:
        return [getattr(self.case.tables.time, key) for key in PACING_KEYS]

    @contextlib.contextmanager
    def _timed(self, part: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._tally.seconds[part] += time.perf_counter() - began
