"""The forces across walls, linings, slabs and piles, in `sections/NAME.csv`."""

from dataclasses import dataclass

import numpy as np

from biotcg.diagnostics.sections import Member
from biotcg.diagnostics.state import State, solution_of
from biotcg.mesh.names import Mesh, Place
from biotcg.mesh.points import Point
from biotcg.results.file_names import SECTIONS
from biotcg.units.measures import METRES
from biotcg.units.quantities import UnitsMet


@dataclass(frozen=True)
class Section:
    """For a `Recorder`'s `profiles`: the `SectionForces` of a thin region, at `points` cuts across it.

    start, end: two points in the region. If the line between them leaves it, the cuts follow the region the
        shorter way. If they are the same, the cuts go once round it, anticlockwise.
    whole: in 3D, whether each cut takes the whole cross-section, and not a metre of its width. By default it
        does if that is less than three times as wide as it is thick.
    """

    name: str
    region: Place
    start: Point
    end: Point
    points: int = 101
    whole: bool | None = None

    def __post_init__(self) -> None:
        UnitsMet().convert_fields(self, {"start": METRES, "end": METRES})


class SectionTable:
    """Collective."""

    every_step = False

    def __init__(self, mesh: Mesh, section: Section) -> None:
        self.name = f"{SECTIONS}/{section.name}"
        self._member = Member(mesh, section.region, section.start, section.end, section.points, section.whole)

    def rows(self, state: State) -> list[dict[str, float]]:
        columns = {}
        for name, values in vars(self._member.forces(solution_of(state))).items():
            if values is not None and values.ndim == 1:
                columns[name] = values
            elif values is not None:
                stem = {"x": "", "shear_vector": "shear_force_", "moment_vector": "moment_"}[name]
                columns |= {stem + axis: each for axis, each in zip("xyz", values.T, strict=False)}
        rows = np.column_stack(list(columns.values())).tolist()
        return [{"t": state.time} | dict(zip(columns, row, strict=True)) for row in rows]
