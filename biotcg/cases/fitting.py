"""Fits a case's parameters to its observations."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from biotcg.cases import schema
from biotcg.cases.case import Setup
from biotcg.cases.fit_files import FitFiles
from biotcg.cases.keys import Table
from biotcg.errors import ArgumentInputError, InputError, Location, SolverError, suggestion
from biotcg.inverse.fitting import Fit, Parameter, check_parameters, fit
from biotcg.inverse.observations import Observation, Readings
from biotcg.mesh.parallel import on_first_rank
from biotcg.physics.problem import model_of
from biotcg.results.probes import with_own_probes

_TABLES = ("material", "materials", "load", "boundary", "point", "interface", "anchor", "initial")
_FIXED = (
    "from",
    "until",
    "at",
    "on",
    "start",
    "end",
    "column",
    "time_column",
    "reference_temperature",
    "quality_band",
    "absorbing_layer",
    "matched_layer",
)


class Fitting:
    """Making it checks the tables [[parameter]] and [[observation]]. Every method is collective."""

    def __init__(self, case: Setup) -> None:
        self._case, self._comm, tables = case, case.mesh.comm, case.tables
        with case.at():
            for name in (name for name in ("harmonic", "exact") if getattr(tables, name)):
                raise InputError(f"a case with [{name}] cannot be fitted.")
            if not tables.parameter or not tables.observation:
                raise InputError("a fit needs at least one [[parameter]] and one [[observation]].")
        if tables.picture and self._comm.rank == 0:
            warnings.warn(
                f"{case.path}: [[picture]] has no effect on a fit. Run its fitted.toml for those pictures.",
                stacklevel=1,
            )
        if tables.accuracy and self._comm.rank == 0:
            warnings.warn(
                f"{case.path}: [accuracy] has no effect on a fit. Run its fitted.toml for that.", stacklevel=1
            )
        self._places: dict[str, Location] = {}
        self._parameters = [self._parameter(index, table) for index, table in enumerate(tables.parameter)]
        self._observations = [
            self._observation(index, table) for index, table in enumerate(tables.observation)
        ]
        with self._placed():
            check_parameters(self._parameters)
            model = model_of(case.problem)
            probes = with_own_probes(case.probes, model)
            self.readings = len(
                Readings(self._observations, probes, model.body, case.span.start, case.span.end).times
            )

    @contextlib.contextmanager
    def _placed(self) -> Iterator[None]:
        with self._case.at():
            try:
                yield
            except ArgumentInputError as error:
                if error.location[0] not in ("parameters", "observations"):
                    raise
                with self._case.at(error.location[0][:-1], error.location[1]):
                    raise InputError(error.reason) from None

    def _parameter(self, index: int, table: schema.ParameterTable) -> Parameter:
        with self._case.at("parameter", index, "key"):
            place, value = _look_up(self._case.tables, table.key)
            if place in self._places.values():
                raise InputError(f'"{table.key}" is given twice.')
        self._places[table.key] = place
        return Parameter(table.key, value, table.bounds)

    def _observation(self, index: int, table: schema.ObservationTable) -> Observation:
        data = table.data
        with self._case.at("observation", index, "data"):
            if not isinstance(data.scale, float) or not data.scale:
                raise InputError("scale must be a number here, and not 0.")
            use = table.of.rpartition(".")[2]
            record = self._case.values.record(("observation", index, "data"), data, use, measured=True)
        return Observation(table.of, record.times, data.scale * record.values, table.uncertainty)

    def default_directory(self) -> Path:
        return Path(f"{self._case.path.stem}-fit")

    def run(
        self, directory: Path, resume: bool, overwrite: bool, show: Callable[[Fit], None]
    ) -> dict[str, Any]:
        """Returns the content of `fit.json`. With `resume` it starts from the values there."""
        case, files = self._case, FitFiles(self._case, directory, self._places)

        best: list[Fit] = []

        def record(result: Fit) -> None:
            best[:] = [result]
            on_first_rank(self._comm, lambda: files.write(result))
            show(result)

        try:
            starts = on_first_rank(self._comm, lambda: files.claim(resume, overwrite))
            parameters = [
                Parameter(each.name, starts.get(each.name, each.start), each.bounds)
                for each in self._parameters
            ]
            steps = {key: value for key, value in vars(case.schedule).items() if key not in ("end", "size")}
            with self._placed():
                result = fit(
                    lambda values: case.problem_with(
                        {self._places[key]: each for key, each in values.items()}
                    ),
                    parameters,
                    case.probes,
                    self._observations,
                    case.schedule.end,
                    case.schedule.size,
                    steps=steps,
                    progress=record,
                    **case.options,
                )
            return on_first_rank(self._comm, lambda: files.write(result, is_last=True))
        except SolverError:
            if best:
                on_first_rank(self._comm, lambda: files.write(best[0], is_last=True))
            raise
        finally:
            files.release()


def _look_up(tables: schema.CaseFile, key: str) -> tuple[Location, float]:
    """The place of a key that is spelled as for --set, and its number."""
    holder: Any = tables
    place: list[str | int] = []
    for word in key.strip().split("."):
        slots: dict[str, Any] = {}
        if isinstance(holder, list):
            slots = {str(index + 1): index for index in range(len(holder))}
        elif isinstance(holder, dict):
            slots = {name.casefold(): name for name in holder}
        elif isinstance(holder, Table):
            slots = {name: name for name in type(holder).model_fields if getattr(holder, name) is not None}
        if word.casefold() not in slots:
            raise InputError(
                f'"{key}" is not in the case, which has no "{word}" there. {suggestion(word, slots)}'
            )
        place.append(slot := slots[word.casefold()])
        holder = getattr(holder, slot) if isinstance(holder, Table) else holder[slot]
    within = place[2:] if place[0] == "materials" else place
    if place[0] not in _TABLES or set(within) & set(_FIXED):
        raise InputError(f'"{key}" cannot be fitted; the values of materials, loads and conditions can.')
    if not isinstance(holder, float):
        part = (
            "an entry of it, counted from 1"
            if isinstance(holder, list)
            else "a key whose value is a plain number"
        )
        raise InputError(f'"{key}" is no number. Name {part}.')
    return tuple(place), holder
