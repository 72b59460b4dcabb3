"""The rounds of a case that has a tolerance. They leave the adapted case in a folder of the results."""

import contextlib
import dataclasses
import json
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from biotcg.accuracy.api import ToleranceMissed
from biotcg.accuracy.designs import Design
from biotcg.accuracy.estimates import Accuracy, Task
from biotcg.accuracy.goals import SAFETY
from biotcg.accuracy.rounds import MOST_UNKNOWNS, Round, check_wishes, take_round
from biotcg.cases.case import Setup
from biotcg.cases.case_file import MOST_BYTES
from biotcg.cases.copies import copy_of
from biotcg.cases.identity import Identity
from biotcg.errors import InputError, SolverError
from biotcg.files import replacing
from biotcg.mesh.parallel import on_first_rank
from biotcg.mesh.writing import as_gmsh
from biotcg.results.directory import Results
from biotcg.results.file_list import FileList
from biotcg.results.file_names import ADAPTED
from biotcg.text import read_text

_ROUNDS, _MESH, _CASE = "rounds.json", "mesh.msh", "case.toml"
_OF_OTHER_MESHES = [
    "shape",
    "size",
    "cells",
    "simplices",
    "origin",
    "grading",
    "refine",
    "regions",
    "boundaries",
    "interfaces",
    "finer",
]
_OF_STEPS = {"step": "size", "growth": "growth", "max_step": "max_size", "tolerance": "tolerance"}
Changes = dict[str, Any]
"""Of a case's keys. The name of the mesh's file counts from the folder."""


@dataclass(frozen=True)
class Adaptation:
    """The case that is to be run and recorded, with the arguments for that."""

    case: Setup
    resume: bool
    overwrite: bool
    rounds: Sequence[Round] = ()
    accuracy: dict[str, Accuracy] | None = None
    """That of its run, if a round has just found it."""
    missed: str = ""

    def require_met(self, summary: dict[str, Any], directory: Path) -> None:
        if self.missed:
            assert self.case.tables.accuracy and self.case.tables.accuracy.tolerance
            errors = {name: each["relative"] for name, each in summary["accuracy"].items()}
            reason = f"{self.missed} The best result is in {directory}."
            raise ToleranceMissed(self.case.tables.accuracy.tolerance, errors, reason)


@dataclass
class _Progress:
    """What `rounds.json` holds."""

    notes: dict[str, Any]
    wish: list[Any]
    rounds: list[Round] = field(default_factory=list)
    best: Changes = field(default_factory=dict)
    next: Changes | None = field(default_factory=dict)
    missed: str = ""


def adapted(
    case: Setup,
    directory: Path,
    resume: bool,
    overwrite: bool,
    goes_on: Callable[[Round], bool] = lambda _: True,
    safety_times: Sequence[float] = (),
) -> Adaptation | None:
    """Without a tolerance, the case as it is. None if `goes_on` says no after a round. Collective."""
    wish = case.tables.accuracy
    with case.at("accuracy", "of"):
        if wish and SAFETY in wish.of and not safety_times:
            raise InputError(
                f'only `biotcg safety` finds "{SAFETY}". Use that command, or take it off the list.'
            )
    if not (wish and wish.tolerance):
        return Adaptation(case, resume, overwrite)
    with case.at("accuracy"):
        check_wishes(case.task(safety_times), wish.tolerance, wish.max_unknowns or MOST_UNKNOWNS)
    with contextlib.ExitStack() as stack:
        stack.callback((results := Results(directory)).release)
        on_first_rank(case.mesh.comm, results.claim)
        return _Rounds(case, results, safety_times).run(resume, overwrite, goes_on)


class _Rounds:
    def __init__(self, case: Setup, results: Results, safety_times: Sequence[float]) -> None:
        self._case, self._results, self._times, self._comm = case, results, safety_times, case.mesh.comm
        self._folder = results.directory / ADAPTED
        self._files = FileList(self._folder)

    def run(self, resume: bool, overwrite: bool, goes_on: Callable[[Round], bool]) -> Adaptation | None:
        wish, accuracy = self._case.tables.accuracy, None
        assert wish and wish.tolerance
        state = on_first_rank(self._comm, lambda: self._begun(resume, overwrite))
        while (changes := state.next) is not None:
            try:
                with warnings.catch_warnings(action="ignore"):
                    task = self._changed(changes).task(self._times)
                with self._case.at():
                    verdict = take_round(
                        task, wish.tolerance, wish.max_unknowns or MOST_UNKNOWNS, state.rounds
                    )
            except (InputError, SolverError) as error:
                if not state.rounds:
                    raise
                state.next, state.missed = None, f"Round {len(state.rounds) + 1} failed: {error}"
                on_first_rank(self._comm, lambda: self._save(state, None))
                break
            state.rounds.append(verdict.round)
            if verdict.is_best:
                state.best, accuracy = changes, verdict.accuracy
            state.next = (
                changes | _changes_of(verdict.next, task, len(state.rounds) + 1) if verdict.next else None
            )
            state.missed = verdict.missed
            on_first_rank(self._comm, lambda: self._save(state, verdict.next))  # noqa: B023
            if not goes_on(verdict.round) and verdict.next:
                return None
        on_first_rank(self._comm, lambda: self._conclude(state))
        final = self._changed(_with_mesh(state.best, _MESH))
        return Adaptation(final, True, False, state.rounds, accuracy, state.missed)

    def _changed(self, changes: Changes) -> Setup:
        if not changes:
            return self._case
        changes = _with_mesh(changes, str((self._folder / changes.get("mesh.file", "")).resolve()))
        other = Setup(self._case.path, [*self._case.settings, *changes.items()])
        other.as_typed = self._case
        return other

    def _begun(self, resume: bool, overwrite: bool) -> _Progress:
        """On the first rank, as is all below."""
        case, path, identity = self._case, self._folder / _ROUNDS, Identity(self._case)
        assert case.tables.accuracy and case.tables.time
        wish = [case.tables.accuracy.model_dump(), case.tables.time.model_dump(), list(self._times)]
        fresh = _Progress(identity.until(case.span.end), json.loads(json.dumps(wish, default=str)))
        if overwrite or not path.exists():
            if self._results.saved_run(resume, overwrite):
                raise InputError(
                    f"the run in {self._results.directory} had no tolerance. Start anew with --overwrite."
                )
            self._folder.mkdir(exist_ok=True)
            self._files.delete_all_but(())
            return fresh
        if not resume:
            raise InputError(
                f"{self._results.directory} holds an earlier run's rounds. Go on with --resume, replace them "
                "with --overwrite, or choose another directory with --output."
            )
        try:
            state = _Progress(**json.loads(path.read_bytes()))
            state.rounds = [Round(**each) for each in json.loads(path.read_bytes())["rounds"]]
            identity.check(state.notes, case.span.end)
            if state.wish == fresh.wish:
                return state
            # The last mesh is a good start for another tolerance or end. The steps begin as given.
            kept = {key: value for key, value in state.best.items() if not key.startswith("time.")}
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged. Start anew with --overwrite.") from None
        return dataclasses.replace(fresh, best=kept, next=kept)

    def _write(self, name: str, content: bytes) -> None:
        with replacing(self._files.reserve(name)) as stream:
            stream.write(content)

    def _save(self, state: _Progress, design: Design | None) -> None:
        if design and design.mesh and state.next:
            if state.next["mesh.file"] == state.best.get("mesh.file"):
                state.next["mesh.file"] = f"new-{state.next['mesh.file']}"
            self._write(state.next["mesh.file"], as_gmsh(design.mesh))
        if state.next is None:
            # Any results from before these rounds are those of another mesh.
            self._results.clear()
        self._write(_ROUNDS, json.dumps(dataclasses.asdict(state), indent=2).encode() + b"\n")
        meshes = [each["mesh.file"] for each in (state.best, state.next) if each and "mesh.file" in each]
        self._files.delete_all_but([_ROUNDS, *meshes])

    def _conclude(self, state: _Progress) -> None:
        if name := state.best.get("mesh.file"):
            self._write(_MESH, (self._folder / name).read_bytes())
        beside = str((self._folder / _MESH).resolve())
        changes = _with_mesh(state.best, os.path.relpath(beside, self._case.path.resolve().parent))
        changes |= dict.fromkeys(
            ["accuracy.tolerance", "accuracy.max_unknowns"]
            + ["output.directory"] * bool(self._case.tables.output.directory)
        )
        text = copy_of(self._case, read_text(self._case.path, MOST_BYTES), changes.items(), self._folder)
        self._write(_CASE, text.encode())


def _with_mesh(changes: Changes, name: str) -> Changes:
    """With this name for the mesh's file, if they have one."""
    return changes | ({"mesh.file": name} if "mesh.file" in changes else {})


def _changes_of(design: Design, task: Task, number: int) -> Changes:
    """From the task of the round before."""
    new, old = (
        {"space.degree": each.degree, "time.degree": each.scheme.degree}
        | {f"time.{key}": getattr(each.schedule, name) for key, name in _OF_STEPS.items()}
        for each in (design, task)
    )
    changes = {key: value for key, value in new.items() if value != old[key]}
    if design.mesh:
        changes |= {f"mesh.{key}": None for key in _OF_OTHER_MESHES} | {"mesh.file": f"round-{number}.msh"}
        changes |= {"mesh.axisymmetric": True} if design.mesh.axisymmetric else {}
    return changes
