"""Runs a case with [harmonic] and records it, frequency by frequency."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.cases.case import CaseInputError, Setup
from biotcg.cases.described import blaming_pictures, describe_case, wishes_of
from biotcg.cases.identity import Identity
from biotcg.errors import InputError
from biotcg.files import replacing
from biotcg.harmonic import Response
from biotcg.install.report import versions
from biotcg.mesh.parallel import on_first_rank
from biotcg.physics.problem import model_of
from biotcg.results.directory import Results
from biotcg.results.fields import FrameWriter
from biotcg.results.file_names import RESPONSE, SWEEP
from biotcg.results.journal import Journal
from biotcg.results.probes import Probes, warn_of_damped_probes, with_own_probes
from biotcg.results.report.writing import finish_directory
from biotcg.results.stills import check_wishes


class FrequencyRun:
    """`sweep.json` says how far it has come. Earlier results stay until it is ready to solve. Collective."""

    def __init__(self, case: Setup, directory: Path, resume: bool, overwrite: bool, began: float) -> None:
        self.case, self._comm, self._results = case, case.mesh.comm, Results(directory, sweeping=True)
        self._identity, self._journal, self._wishes = Identity(case), Journal(), wishes_of(case)
        self._description = describe_case(case, self._wishes, "run", directory)
        with contextlib.ExitStack() as stack:
            stack.callback(self.close)
            saved = on_first_rank(self._comm, lambda: self._inspect(resume, overwrite))
            self.harmonic = case.harmonic()
            with blaming_pictures(case):
                check_wishes(self._wishes, self._arrays(), np.array(self._description.box), 0.0, ())
            stack.pop_all()
        self._progress = saved or {
            "frequencies": [],
            "length": 0,
            "frames": [],
            "iterations": 0,
            "seconds": 0.0,
        }
        self._began = began - self._progress["seconds"]
        on_first_rank(self._comm, self._rewind if saved else self._results.clear)
        on_first_rank(self._comm, self._save)

    def _arrays(self) -> dict[str, int]:
        """Those that its frames will have, with their numbers of components."""
        body = model_of(self.case.problem).body
        vectors = ["displacement", "velocity", *("flux", "heat_flux")[: len(body.material.diffusions)]]
        scalars = dict.fromkeys(self._description.scalars, 1)
        return scalars | dict.fromkeys(vectors, 3) | {"stress": 6, "effective_stress": 6}

    def _inspect(self, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        self._results.claim()
        if not (path := self._results.resumed_from(SWEEP, resume, overwrite)):
            return None
        try:
            saved = json.loads(path.read_bytes())
            done, notes, length = saved["frequencies"], saved["notes"], saved["length"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Start anew with --overwrite.") from None
        self._identity.check(notes, 0.0)
        if done != self.case.frequencies[: len(done)]:
            raise CaseInputError(
                f"{self.case.path}: [harmonic]: cannot resume, since the frequencies do not begin with those "
                "that are done. Restore them, or start anew with --output or --overwrite."
            )
        self._results.check_table(RESPONSE, length, len(done))
        return saved

    def _rewind(self) -> None:
        self._results.rewind({RESPONSE: self._progress["length"]}, self._progress["frames"])

    @property
    def done(self) -> int:
        return len(self._progress["frequencies"])

    def responses(self) -> Iterator[Response]:
        """Solve at each frequency that is still due, and yield its response once it is recorded."""
        probes = Probes(with_own_probes(self.case.probes, model_of(self.case.problem)))
        warn_of_damped_probes(self.case.probes, model_of(self.case.problem))
        frames, every = None, self.case.tables.output.fields_every
        for number, frequency in list(enumerate(self.case.frequencies))[self.done :]:
            with self.case.at():
                response = self.harmonic.solve(frequency)
                real, imag = probes.row(response.real), probes.row(response.imag)
            row = {"frequency": frequency}
            for name in real:
                row |= {f"{name}.re": real[name], f"{name}.im": imag[name]}
            if every and (number % every == 0 or number == len(self.case.frequencies) - 1):
                frames = frames or FrameWriter(response.real, self._results.files)
                self._progress["frames"].append(
                    [frequency, frames.write(response.real, number, response.imag)]
                )
            self._progress["frequencies"].append(frequency)
            self._progress["iterations"] += response.iterations
            on_first_rank(self._comm, lambda row=row: self._append(row))  # type: ignore[misc]
            yield response

    def _append(self, row: dict[str, float]) -> None:
        self._results.append_rows(RESPONSE, [row])
        (self._progress["length"],) = self._results.settle([RESPONSE])
        if self._progress["frames"]:
            self._results.list_frames(self._progress["frames"])
        self._save()

    def _save(self) -> None:
        self._progress |= {"seconds": time.perf_counter() - self._began, "notes": self._identity.until(0.0)}
        self._progress["warnings"] = self._journal.messages(self._progress.get("warnings", ()))
        with replacing(self._results.files.reserve(SWEEP)) as stream:
            stream.write(json.dumps(self._progress).encode())

    def finish(self) -> dict[str, Any]:
        """Write the pictures, the report and `summary.json`, and return the summary."""
        self.harmonic.close()
        summary = {
            "frequencies": self.done,
            "solver": self.harmonic.solver,
            "ranks": self._comm.size,
            "unknowns": self.harmonic.unknowns,
            "iterations_mean": self._progress["iterations"] / self.done,
            "seconds": {"total": time.perf_counter() - self._began},
            "versions": versions(),
            "records": self.case.values.files_read(),
            "case": self.case.tables.model_dump(exclude_none=True),
        }
        warnings = self._journal.messages(self._progress.get("warnings", ()))
        about = dataclasses.replace(self._description, warnings=warnings)
        return on_first_rank(
            self._comm, lambda: finish_directory(self._results, summary, about, self._wishes.drawn)
        )

    def close(self) -> None:
        """Let other runs into the directory."""
        self._results.release()
        self._journal.close()
