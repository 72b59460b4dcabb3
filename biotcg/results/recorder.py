"""Records a simulation in a directory, from the start or from a checkpoint."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from biotcg.diagnostics.balances import warn_of_imbalance
from biotcg.diagnostics.energy import Energy
from biotcg.diagnostics.state import State, Step, solution_of
from biotcg.diagnostics.yielding import has_strength
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError, SolverError, require_integer
from biotcg.install.report import versions
from biotcg.mesh.parallel import on_first_rank
from biotcg.physics.labels import require_plain_name
from biotcg.physics.model import Model
from biotcg.results import journal
from biotcg.results.collapse import account_of, reached_in_words
from biotcg.results.description import Description, describe_run
from biotcg.results.directory import Results
from biotcg.results.display import Display
from biotcg.results.fields import FrameWriter
from biotcg.results.file_names import CHECKPOINT, MECHANISM, STILLS, TABLES, profile_table
from biotcg.results.interfaces import interface_frame, interface_tables
from biotcg.results.mechanism import MechanismWriter
from biotcg.results.probes import AnyProbe, PointProbe, Probes, warn_of_damped_probes, with_own_probes
from biotcg.results.profiles import Line, Profile, check_profiles
from biotcg.results.report.writing import finish_directory
from biotcg.results.saving import SavingClock
from biotcg.results.sections import Section, SectionTable
from biotcg.results.stills import check_wishes, pictured_states
from biotcg.results.wishes import Picture, Wishes, is_same_time
from biotcg.simulation import Simulation, run_of
from biotcg.timestepping.collapse import Collapse

_SMOOTHED_STEPS, _SMOOTHED_PROBES = 100, 12
"""With more steps than this the picture has no room for their insides, nor with more probes for these."""


@dataclasses.dataclass
class _Tally:
    """What a checkpoint keeps beside the simulation."""

    seconds: dict[str, float] = dataclasses.field(
        default_factory=lambda: dict.fromkeys(("setup", "stepping", "diagnostics"), 0.0)
    )
    iterations: int = 0
    cuts: int = 0
    frames: list[Any] = dataclasses.field(default_factory=list)
    table_lengths: list[int] = dataclasses.field(default_factory=lambda: [0, 0])
    rows: int = 0
    profile_lengths: dict[str, int] = dataclasses.field(default_factory=dict)
    profiled_at: float | None = None
    inside_steps: list[dict[str, float]] = dataclasses.field(default_factory=list)
    """Rows of the probes between the steps' ends, for their picture."""
    error_squares: list[Any] | None = None
    stills: list[Any] = dataclasses.field(default_factory=list)
    """The times and files of the frames that only pictures need."""
    warnings: list[str] = dataclasses.field(default_factory=list)
    factors: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    """Those of safety, at the times that have passed."""

    def lengths(self) -> dict[str, int]:
        """Of all tables, in bytes, by their files' names."""
        profiles = {profile_table(name): length for name, length in self.profile_lengths.items()}
        return dict(zip(TABLES, self.table_lengths, strict=True)) | profiles


class Recorder:
    """Writes what `biotcg run` writes, from your own loop. Every method is collective.

        probes = [biotcg.PointProbe("middle", (0.5, 5))]
        with biotcg.Recorder(simulation, "results", probes=probes) as recorder:
            for step in simulation.steps(end=10, size=0.1):
                recorder.record(step)

    probes: `PointProbe`s, `BoundaryProbe`s and `InterfaceProbe`s. Wells and anchors need none.
    profiles: `Profile`s, `Receivers` and `Section`s.
    fields_every, checkpoint_every, units, formats: as under [output] in a case file.
    pictures: whether the pictures and `report.html` are made; or a list of `Picture`s to add to them.
    resume: move the simulation to the directory's checkpoint, if it has one, and go on from there.
    overwrite: replace an earlier run's results. With neither of the two, such results are refused.

    Leaving the block without an error calls `finish`. If a step fails, the last one is saved. After a
    `Collapse` it finishes with the mechanism, and adds the load reached to the error's message.
    """

    def __init__(
        self,
        simulation: Simulation,
        directory: str | Path,
        *,
        probes: Sequence[AnyProbe] = (),
        profiles: Sequence[Profile | Section] = (),
        fields_every: int = 10,
        checkpoint_every: int | None = None,
        pictures: bool | Sequence[Picture] = True,
        units: Mapping[str, str] | bool = True,
        formats: Sequence[str] = (),
        resume: bool = False,
        overwrite: bool = False,
    ) -> None:
        if not all(isinstance(probe, AnyProbe) for probe in probes):
            raise InputError("probes must hold biotcg.PointProbe and biotcg.BoundaryProbe objects.")
        if len({require_plain_name(probe.name) for probe in probes}) < len(probes):
            raise InputError("two probes have the same name. Rename one.")
        check_profiles(simulation.problem.mesh, profiles)
        require_integer("fields_every", fields_every, 0)
        require_integer("checkpoint_every", checkpoint_every or 0, 0)
        own = (
            [pictures]
            if isinstance(pictures, Picture)
            else pictures
            if isinstance(pictures, Sequence)
            else ()
        )
        wishes = Wishes(isinstance(pictures, Sequence) or bool(pictures), own, units, formats)
        self._open(simulation.problem.mesh.comm, Path(directory), resume, overwrite, time.perf_counter())
        with self._released_on_error():
            self._attach(simulation, probes, profiles, fields_every, checkpoint_every, wishes)
            self._begin()

    def _open(self, comm: MPI.Comm, directory: Path, resume: bool, overwrite: bool, began: float) -> None:
        """Claim the directory and look at what it holds. `began` is a value of `time.perf_counter`."""
        self._comm, self._results, self._began = comm, Results(directory), began
        self._summary: dict[str, Any] | None = None
        self._journal = journal.Journal()

        def inspect() -> tuple[dict[str, Any] | None, _Tally]:
            self._results.claim()
            if not (saved := self._results.saved_run(resume, overwrite)):
                return None, _Tally()
            self._check_saved(saved)
            tally = _Tally(**{"rows": saved["steps"] + 1} | saved["notes"]["tally"])
            for name, length in tally.lengths().items():
                self._results.check_table(name, length, tally.rows if name in TABLES else None)
            return saved, tally

        with self._released_on_error():
            self._saved, self._tally = on_first_rank(comm, inspect)

    def _check_saved(self, saved: dict[str, Any]) -> None:
        """Refuse a checkpoint by its description, on the first rank."""

    def _attach(
        self,
        simulation: Simulation,
        probes: Sequence[AnyProbe],
        profiles: Sequence[Profile | Section],
        fields_every: int,
        checkpoint_every: int | None,
        wishes: Wishes,
    ) -> None:
        """Take the simulation, and do all that can fail before a file is touched."""
        self._simulation, self._probes = simulation, Probes(with_own_probes(probes, run_of(simulation).model))
        warn_of_damped_probes(probes, run_of(simulation).model)
        points = [
            dataclasses.replace(probe, stress=False) for probe in probes if isinstance(probe, PointProbe)
        ]
        self._smoothed = Probes(points[:_SMOOTHED_PROBES]) if points and wishes.drawn else None
        self._fields_every, self._wishes, self._cuts = fields_every, wishes, simulation.cuts
        self._clock = SavingClock(checkpoint_every, self._began, simulation.problem.mesh.comm.size)
        self._frames: FrameWriter | None = None
        mesh, self._interfaces = simulation.problem.mesh, interface_tables(run_of(simulation).model)
        self._lines = [
            *(
                SectionTable(mesh, each) if isinstance(each, Section) else Line(mesh, each)
                for each in profiles
            ),
            *self._interfaces,
        ]
        if self._saved and self._tally.profile_lengths.keys() != {line.name for line in self._lines}:
            raise InputError("cannot resume, since the profiles are not those of the checkpoint.")
        self._tally.profile_lengths = {line.name: 0 for line in self._lines} | self._tally.profile_lengths
        if self._saved:
            simulation.resume(on_first_rank(self._comm, self._results.checkpoint))
        self._first_rows = self._rows(simulation.state, simulation.energy)
        if any(self._tally.table_lengths):
            on_first_rank(self._comm, lambda: self._results.check_columns(list(self._first_rows[0])))
        self._description = self._describe(probes)
        if wishes.pictures:
            widths, box = (
                self._writer(simulation.state).widths(simulation.state),
                np.array(self._description.box),
            )
            check_wishes(wishes, widths, box, simulation.time, self._framed_times())

    def _describe(self, probes: Sequence[AnyProbe]) -> Description:
        return describe_run(self._simulation.problem, probes, self._wishes)

    def _begin(self) -> None:
        tally, simulation = self._tally, self._simulation
        self._lap, self._saved_at, self._recorded_at = self._began, simulation.time, simulation.time
        self._stop_clock("setup")
        if self._saved:
            on_first_rank(
                self._comm, lambda: self._results.rewind(tally.lengths(), tally.frames, tally.stills)
            )
        else:
            on_first_rank(self._comm, self._results.clear)
            # The first file is a checkpoint, so that whatever follows can be resumed.
            self._save()
        if not any(tally.table_lengths):
            on_first_rank(self._comm, lambda: self._results.append([list(row) for row in self._first_rows]))
            tally.rows = 0
            self._write(simulation.state, self._first_rows, simulation.steps_taken, True)
            self._write_stills(simulation.state, always=True)
        else:
            self._write_stills(simulation.state, always=False)
        run_of(simulation).phases.before_set_up = self._save_before_set_up
        self._stop_clock("diagnostics")

    def record(self, step: Step, frame: bool = False) -> None:
        """Add the step to the tables; write its fields and a checkpoint when due.

        With `frame`, and at the end of a stage, its profiles are written in any case, and its fields unless
        `fields_every` is 0.
        """
        if self._summary is not None or step.time <= self._recorded_at or step.time != self._simulation.time:
            raise InputError("a recorder takes each step once, as the loop yields it, until it has finished.")
        self._stop_clock("stepping")
        self._tally.iterations += step.iterations
        self._tally.cuts, self._cuts = (
            self._tally.cuts + self._simulation.cuts - self._cuts,
            self._simulation.cuts,
        )
        ends_stage = any(is_same_time(step.time, time) for time, *_ in self._description.changes)
        self._write(step, self._rows(step, step.energy), step.number, frame or ends_stage)
        self._write_stills(step, always=ends_stage)
        self._sample_inside(step)
        if step.number in (8, 64, 512, 4096):
            run_of(self._simulation).watch.look_for_advection(solution_of(step))
        if self._comm.bcast(self._clock.due_after(step.number)):
            self.checkpoint()
        self._stop_clock("diagnostics")

    def checkpoint(self) -> None:
        """Write a checkpoint now."""
        with self._clock.saving():
            self._tally.table_lengths = on_first_rank(self._comm, lambda: self._results.settle(TABLES))
            self._save()

    def finish(self) -> dict[str, Any]:
        """Write the last frame and checkpoint, the pictures, the report and the summary, and return that."""
        return self._finish(None)

    def _finish(self, collapse: Collapse | None) -> dict[str, Any]:
        if self._summary is not None:
            return self._summary
        simulation, tally = self._simulation, self._tally
        try:
            self._stop_clock("stepping")
            simulation.close()
            if self._fields_every and [frame[0] for frame in tally.frames[-1:]] != [simulation.time]:
                self._write_frame(simulation.state, simulation.steps_taken)
            self._write_profiles(simulation.state)
            self._write_stills(simulation.state, always=True)
            self.checkpoint()
            self._stop_clock("diagnostics")
            summary, run = self._summarise(), run_of(simulation)
            run.watch.look_for_advection(solution_of(simulation.state))
            if collapse:
                summary |= self._of_collapse(
                    collapse, run.model, run.phases.spaces, run.phases.start, simulation.time
                )
            else:
                summary |= self._findings()
            if self._comm.rank == 0:
                warn_of_imbalance(summary["balances"])
            about = dataclasses.replace(
                self._description,
                warnings=self._journal.messages(tally.warnings),
                has_inertia=not run.phases.quasi_static,
                lines=list(map(profile_table, tally.profile_lengths)),
                stills=tally.stills,
            )
            summary = self._publish(summary, about)
        finally:
            self._release()
        self._summary = summary
        return summary

    def _findings(self) -> dict[str, Any]:
        """Further entries of the summary, which are found once the run is on disk."""
        return {}

    def _publish(self, summary: dict[str, Any], about: Description) -> dict[str, Any]:
        drawn = self._wishes.drawn
        return on_first_rank(self._comm, lambda: finish_directory(self._results, summary, about, drawn))

    def _of_collapse(
        self, error: Collapse, model: Model, spaces: Spaces, start: float, reached: float | None
    ) -> dict[str, Any]:
        """Write its mechanism, complete its message, and return its entries of the summary."""
        account = account_of(error, model, spaces, start, reached)
        frame = MechanismWriter(model, spaces, self._results.files).write(error)
        plane = spaces.dimension == 2 and model.body.material.radius is None
        kept = "A report is" if self._wishes.drawn else "A summary is"
        kept = kept if reached is None else "The results until then and a checkpoint are"
        error.args = (
            f"{error} {reached_in_words(account, Display(self._wishes.units, plane))} "
            f"{kept} in {self._results.directory}, with the mechanism in {MECHANISM}.png.",
        )
        return {"collapse": account, MECHANISM: frame}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if error is None:
                self.finish()
            elif isinstance(error, Collapse):
                self._finish(error)
            elif isinstance(error, SolverError):
                self._save_last_step()
        finally:
            self._release()

    def _save_last_step(self) -> None:
        """After a step has failed, on all ranks alike."""
        if self._saved_at != self._simulation.time == self._recorded_at:
            self.checkpoint()

    def _summarise(self) -> dict[str, Any]:
        simulation = self._simulation
        return {
            "steps": simulation.steps_taken,
            "time": simulation.time,
            "solver": simulation.solver,
            "ranks": self._comm.size,
            "unknowns_per_step": simulation.unknowns_per_step,
            "iterations_mean": self._tally.iterations / max(self._tally.rows - 1, 1),
            "cuts": self._tally.cuts,
            "seconds": self._tally.seconds,
            "balances": simulation.balances,
            "versions": versions(),
        }

    def _notes(self) -> dict[str, Any]:
        self._tally.warnings = self._comm.bcast(self._journal.messages(self._tally.warnings))
        return {"tally": dataclasses.asdict(self._tally)}

    def _save(self) -> None:
        path = on_first_rank(self._comm, lambda: self._results.files.reserve(CHECKPOINT))
        self._simulation.save(path, self._notes())
        on_first_rank(self._comm, self._results.link_checkpoint)
        self._saved_at = self._simulation.time

    def _save_before_set_up(self) -> None:
        due = self._comm.bcast(self._clock.due_before_set_up())
        if due and self._saved_at != self._simulation.time == self._recorded_at:
            self.checkpoint()

    def _rows(self, state: State, energy: Energy) -> list[dict[str, float]]:
        energies = dataclasses.asdict(energy)
        model = run_of(self._simulation).model
        if not (has_strength(model.body) or model.has_yielding_joints):
            del energies["plastic"]
        return [{"t": state.time} | values for values in (self._probes.row(state), energies)]

    def _write(self, state: State, rows: list[dict[str, float]], number: int, frame: bool) -> None:
        on_first_rank(
            self._comm, lambda: self._results.append([list(map(float, row.values())) for row in rows])
        )
        self._tally.rows, self._recorded_at = self._tally.rows + 1, state.time
        if self._fields_every and (frame or number % self._fields_every == 0):
            self._write_frame(state, number)
        if frame or (self._fields_every and number % self._fields_every == 0):
            self._write_profiles(state)
        self._write_lines(state, every_step=True)

    def _write_profiles(self, state: State) -> None:
        if self._tally.profiled_at != state.time:
            self._write_lines(state, every_step=False)
        self._tally.profiled_at = state.time

    def _write_lines(self, state: State, every_step: bool) -> None:
        for line in (line for line in self._lines if line.every_step == every_step):
            append = functools.partial(self._results.append_rows, profile_table(line.name), line.rows(state))
            self._tally.profile_lengths[line.name] = on_first_rank(self._comm, append)

    def _sample_inside(self, step: Step) -> None:
        if self._smoothed and step.number <= _SMOOTHED_STEPS:
            for sixths in range(1, 6):
                state = step.at(step.start + sixths / 6 * step.size)
                self._tally.inside_steps.append({"t": state.time} | self._smoothed.row(state))

    def _writer(self, state: State) -> FrameWriter:
        self._frames = self._frames or FrameWriter(state, self._results.files)
        return self._frames

    def _framed_times(self) -> list[float]:
        return [time for time, _ in (*self._tally.frames, *self._tally.stills)]

    def _write_stills(self, state: State, always: bool) -> None:
        """Keep what the user's pictures need of this step. With `always`, the standard ones need its end."""
        stills = self._tally.stills
        for each in [*pictured_states(self._wishes, state), *[state] * (always and self._wishes.drawn)]:
            if each.time not in self._framed_times():
                stills.append(
                    [each.time, f"{STILLS}/{self._writer(state).write(each, len(stills), folder=STILLS)}"]
                )

    def _write_frame(self, state: State, number: int) -> None:
        self._tally.frames.append([state.time, self._writer(state).write(state, number)])
        on_first_rank(self._comm, lambda: self._results.list_last_frame(self._tally.frames))
        if self._interfaces:
            content = interface_frame(state)
            on_first_rank(self._comm, lambda: self._results.write_interfaces(self._tally.frames, content))

    def _stop_clock(self, part: str) -> None:
        """Book the time since the last call."""
        now = time.perf_counter()
        self._tally.seconds[part] += now - self._lap
        self._lap = now

    @contextlib.contextmanager
    def _released_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._release()
            raise

    def _release(self) -> None:
        self._results.release()
        self._journal.close()
        if hasattr(self, "_simulation"):
            run_of(self._simulation).phases.before_set_up = None
