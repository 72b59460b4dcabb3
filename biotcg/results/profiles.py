"""Values along lines, in `profiles/NAME.csv` and `receivers/NAME.csv`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from biotcg.diagnostics.state import State, solution_of
from biotcg.errors import InputError, require_integer
from biotcg.mesh.names import Mesh
from biotcg.mesh.points import Point, as_key, is_inside, position
from biotcg.results.file_names import RECEIVERS
from biotcg.results.probes import PointProbe, field_table, keys_of, stress_table
from biotcg.results.sections import Section
from biotcg.units.measures import METRES
from biotcg.units.quantities import UnitsMet


@dataclass(frozen=True)
class Profile:
    """For a `Recorder`: the fields and the total stress at `points` equally spaced points of a line.

    Both ends lie in the mesh. Where the line crosses a hole, the values are NaN.
    """

    name: str
    start: Point
    end: Point
    points: int = 101

    def __post_init__(self) -> None:
        UnitsMet().convert_fields(self, {"start": METRES, "end": METRES})


@dataclass(frozen=True)
class Receivers(Profile):
    """A `Profile` that is recorded at every step, without the stress, and drawn as a gather."""


def check_profiles(mesh: Mesh, profiles: Sequence[Profile | Section], taken: Sequence[str] = ()) -> None:
    """Collective."""
    names = [name.casefold() for name in taken]
    for profile in profiles:
        if not isinstance(profile, Profile | Section):
            raise InputError("profiles must hold biotcg.Profile objects, or Receivers or Sections.")
        if not re.fullmatch(r"\w[\w .+-]{0,79}", str(profile.name)):
            raise InputError(
                f"the name {profile.name!r} becomes a file's, so use letters, digits, spaces and _ . + -"
            )
        if profile.name.casefold() in names:
            raise InputError(f'the name "{profile.name}" is used twice. Rename one.')
        names.append(profile.name.casefold())
        require_integer("points", profile.points, 2)
        if isinstance(profile, Profile) and np.array_equal(
            position(mesh, profile.start), position(mesh, profile.end)
        ):
            raise InputError("a profile's start and end must differ.")


class Line:
    """A profile's points in a mesh. Collective."""

    def __init__(self, mesh: Mesh, profile: Profile) -> None:
        self.every_step = isinstance(profile, Receivers)
        self.name = f"{RECEIVERS}/{profile.name}" if self.every_step else profile.name
        self._points = np.linspace(position(mesh, profile.start), position(mesh, profile.end), profile.points)
        self._inside = np.array([is_inside(mesh, point) for point in self._points])

    def rows(self, state: State) -> list[dict[str, float]]:
        inside = as_key(self._points[self._inside])
        tables = [field_table(state, inside), *([] if self.every_step else [stress_table(state, inside)])]
        fields = keys_of(
            PointProbe("", (), stress=not self.every_step), solution_of(state).context.model.body
        )
        found = np.full((len(self._points), len(fields)), np.nan)
        found[self._inside] = np.hstack(tables)
        distances = np.linalg.norm(self._points - self._points[0], axis=1)
        names = ["distance", *"xyz"[: self._points.shape[1]], *fields]
        rows = np.column_stack([distances, self._points, found]).tolist()
        return [{"t": state.time} | dict(zip(names, row, strict=True)) for row in rows]
