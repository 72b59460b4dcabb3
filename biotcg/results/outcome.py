"""A finished run as its directory has it, from which the pictures and the report are made."""

import csv
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.errors import InputError
from biotcg.results.description import Description
from biotcg.results.display import Display, Unit
from biotcg.results.file_names import ERRORS, RECEIVERS, RESPONSE, TABLES, profile_table
from biotcg.results.maps.frames import Frames, listed_frames
from biotcg.results.quantities import Column


def read_table(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open(encoding="utf-8", newline="") as stream:
            header = next(csv.reader(stream))
            return dict(zip(header, np.loadtxt(stream, delimiter=",", ndmin=2).T, strict=True))
    except (FileNotFoundError, ValueError, StopIteration):
        raise InputError(
            f"{path} is missing, or was changed after the run, perhaps by a spreadsheet. Restore it."
        ) from None


class Outcome:
    """`summary` is the content of `summary.json`, or of `fit.json`."""

    def __init__(self, directory: Path, summary: dict[str, Any]) -> None:
        self.directory, self.summary = directory, summary
        self.is_harmonic = "frequencies" in summary
        if "report" in summary:
            known = {each.name for each in dataclasses.fields(Description)}
            self.about = Description(**{key: each for key, each in summary["report"].items() if key in known})
        else:
            self.about = self._from_case(summary.get("case", {}))
        dimension = len(self.about.box[0]) if self.about.box else 3
        self.display = Display(self.about.units, plane=dimension == 2 and not self.about.axisymmetric)

    def table(self, name: str) -> dict[str, np.ndarray]:
        return read_table(self.directory / name)

    def at_points(self, name: str) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Of a table with many points: its times, their positions, and the other columns as (time, point)."""
        table = self.table(name)
        times = np.unique(table.pop("t"))
        table = {title: values.reshape(len(times), -1) for title, values in self.meaningful(table).items()}
        return times, np.column_stack([table.pop(axis)[0] for axis in "xyz" if axis in table]), table

    @functools.cached_property
    def _history(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        if not self.is_harmonic:
            table = self.table(TABLES[0])
            return table.pop("t"), table
        table = self.table(RESPONSE)
        order = np.argsort(frequencies := table.pop("frequency"))
        titles = [title.removesuffix(".re") for title in table if title.endswith(".re")]
        return frequencies[order], {
            title: (table[f"{title}.re"] + 1j * table[f"{title}.im"])[order] for title in titles
        }

    @property
    def times(self) -> np.ndarray:
        """Those of the probes' rows. A harmonic response has frequencies wherever a run has times."""
        return self._history[0]

    @functools.cached_property
    def probes(self) -> dict[Column, np.ndarray]:
        return {self.column(title): values for title, values in self.meaningful(self._history[1]).items()}

    @functools.cached_property
    def errors(self) -> dict[Column, np.ndarray]:
        """The estimated ones of some probes, at the same times."""
        table = self.table(ERRORS) if "accuracy" in self.summary else {}
        return {
            self.column(title): each
            for title, each in table.items()
            if "." in title and len(each) == len(self.times)
        }

    def column(self, title: str) -> Column:
        column = Column.titled(title)
        return column._replace(name=self.true_name(column.name))

    def true_name(self, name: str) -> str:
        """With heat and no pore fluid, what flows is heat."""
        is_dry = "pressure" not in self.about.scalars and "temperature" in self.about.scalars
        return f"heat_{name}" if is_dry and name in ("flux", "outflow") else name

    def meaningful(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Without those that have no value, and without a p that only repeats the temperature."""
        return {
            title: values
            for title, values in columns.items()
            if np.isfinite(values).any()
            and (title.rpartition(".")[2] != "p" or "pressure" in self.about.scalars)
        }

    @functools.cached_property
    def time_unit(self) -> Unit:
        return self.display.unit("frequency" if self.is_harmonic else "time", self.times)

    @property
    def stage_ends(self) -> list[float]:
        start, end = self.times[[0, -1]].tolist()
        return [time for time, *_ in self.about.changes if start < time < end] + [end]

    @functools.cached_property
    def frames(self) -> Frames | None:
        """None if there are none, as in a directory that was passed on without them."""
        files = [*self.about.stills, *listed_frames(self.directory)]
        files = [(time, name) for time, name in files if (self.directory / name).exists()]
        return Frames(self.directory, files) if files else None

    def _from_case(self, case: dict[str, Any]) -> Description:
        """What can be told of a run whose summary has only its case, or not even that."""
        self.about = about = Description(
            tables=case, axisymmetric=bool(case.get("mesh", {}).get("axisymmetric"))
        )
        if "parameters" in self.summary:
            about.scalars = {"pressure": 0.0}
            return about
        keys = {title.rpartition(".")[2] for title in self._history[1]}
        about.scalars = {"temperature" if "T" in keys else "pressure": 0.0}
        if self.frames:
            about.box = self.frames.box.tolist()
            about.scalars = {
                name: 0.0 for name, each in self.frames.first.arrays.items() if each.shape[2] == 1
            }
        initial = case.get("initial", {})
        at_rest = initial.get("equilibrium") or "stress" in initial
        about.in_place = [name for name in (*about.scalars, "stress") if at_rest or name in initial]
        timed = {f'region "{name}"': table for name, table in case.get("materials", {}).items()}
        for name in ("boundary", "point"):
            timed |= {f"[[{name}]] {index + 1}": table for index, table in enumerate(case.get(name, []))}
        for time in sorted(
            {table[key] for table in timed.values() for key in ("from", "until") if key in table}
        ):
            comes, goes = (
                [name for name in timed if timed[name].get(key) == time] for key in ("from", "until")
            )
            about.changes.append((time, comes, goes))
        about.probes = [(each["name"], each["at"]) for each in case.get("probe", []) if _is_placed(each)]
        about.wells = [
            ("", each["at"]) for each in case.get("point", []) if _is_placed(each) and "source" in each
        ]
        about.lines = [profile_table(each["name"]) for each in case.get("profile", [])]
        about.lines += [profile_table(f"{RECEIVERS}/{each['name']}") for each in case.get("receivers", [])]
        about.has_inertia = self.is_harmonic or bool(self.table(TABLES[1])["kinetic"].any())
        return about


def _is_placed(table: dict[str, Any]) -> bool:
    """Whether it has coordinates, and not the name of a point."""
    return isinstance(table.get("at"), list)
