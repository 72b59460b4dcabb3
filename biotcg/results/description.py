"""What pictures and the report need to know of a run beyond its tables. `summary.json` keeps it."""

import dataclasses
import numbers
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from biotcg.mesh.geometry import bounding_box
from biotcg.mesh.points import position
from biotcg.physics.conditions.anchor import Anchor
from biotcg.physics.conditions.base import describe
from biotcg.physics.conditions.interface import Interface
from biotcg.physics.conditions.point_source import PointSource
from biotcg.physics.conditions.well import Well
from biotcg.physics.problem import Problem, model_of
from biotcg.results.probes import AnyProbe, PointProbe
from biotcg.results.wishes import Wishes


@dataclass
class Description:
    """All values are such as JSON holds. The defaults serve for runs of versions that kept none."""

    title: str = ""
    command: str = ""
    warnings: list[str] | None = None
    tables: dict[str, Any] = field(default_factory=dict)
    """The model as the user gave it, in the tables of a case file."""
    box: list[list[float]] = field(default_factory=list)
    """The lowest and the highest corner."""
    cells: str = ""
    axisymmetric: bool = False
    regions: list[str] = field(default_factory=list)
    scalars: dict[str, float] = field(default_factory=dict)
    """The scalar fields, each with its value in a region that is placed later."""
    in_place: list[str] = field(default_factory=list)
    """The fields that have a state at the start, from which their change is shown."""
    has_inertia: bool = True
    changes: list[tuple[float, list[str], list[str]]] = field(default_factory=list)
    """Each time at which a stage ends, with what comes and what goes."""
    probes: list[tuple[str, list[float]]] = field(default_factory=list)
    wells: list[tuple[str, list[float]]] = field(default_factory=list)
    anchors: list[list[list[float]]] = field(default_factory=list)
    """The two ends of each."""
    lines: list[str] = field(default_factory=list)
    """The tables of profiles, receivers, sections and interfaces."""
    stills: list[tuple[float, str]] = field(default_factory=list)
    """The times and files of the frames that were written for pictures alone."""
    units: dict[str, str] | bool = True
    formats: list[str] = field(default_factory=list)
    pictures: list[dict[str, Any]] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    """The pictures and the report that the run wrote."""


def describe_run(problem: Problem, probes: Sequence[AnyProbe], wishes: Wishes) -> Description:
    """As a script has set it up. Collective."""
    model, mesh = model_of(problem), problem.mesh
    equations, scalars = model.phases[0].equations, model.body.fields[1:]
    at_rest = equations.equilibrium or equations.prestressed
    given = [each.name for each in scalars if not isinstance(each.initial[0], ufl.classes.Zero)]
    given = [
        name for name in given if model.body.scalar(name).given or name not in model.body.material.diffusions
    ]
    stresses = ["stress", "effective_stress", "principal_effective_stress"]
    launcher = ["mpiexec", "-n", str(mesh.comm.size)] * (mesh.comm.size > 1)
    changes, wells = [], [each for each in model.conditions if isinstance(each, Well)]
    for time, before, after in zip(model.changes, model.phases, model.phases[1:], strict=False):
        comes, goes = (
            [words for key, words in one.parts.items() if key not in other.parts]
            for one, other in ((after, before), (before, after))
        )
        changes.append((float(time), comes, goes))
    return Description(
        title=Path(sys.argv[0]).stem if sys.argv[0].endswith(".py") else "",
        command=shlex.join([*launcher, "python", *sys.orig_argv[1:]]),
        tables=_tables(problem),
        box=np.array(bounding_box(mesh)).tolist(),
        cells=f"{mesh.comm.allreduce(mesh.cell_set.size):,} {_plural(mesh.ufl_cell().cellname)}",
        axisymmetric=equations.axisymmetric,
        regions=[str(region) for region in model.regions] if isinstance(problem.material, Mapping) else [],
        scalars={each.name: float(each.offset) for each in scalars},
        in_place=[] if equations.exact else [each.name for each in scalars] + stresses if at_rest else given,
        changes=changes,
        probes=[
            (each.name, position(mesh, each.at).tolist()) for each in probes if isinstance(each, PointProbe)
        ],
        wells=[
            ("", position(mesh, each.at).tolist())
            for each in model.conditions
            if isinstance(each, PointSource)
        ]
        + list({each.name: (each.name, position(mesh, each.top).tolist()) for each in wells}.values()),
        anchors=[
            [
                position(mesh, end).tolist() if isinstance(end, str) else np.array(end, float).tolist()
                for end in (each.start, each.end)
            ]
            for each in model.conditions
            if isinstance(each, Anchor)
        ],
        units=wishes.units if isinstance(wishes.units, bool) else dict(wishes.units),
        formats=list(wishes.formats),
        pictures=[dataclasses.asdict(each) for each in wishes.pictures],
    )


def _plural(cell: str) -> str:
    return cell.replace("hedron", "hedra") if cell.endswith("hedron") else f"{cell}s"


def _tables(problem: Problem) -> dict[str, Any]:
    materials = (
        problem.material if isinstance(problem.material, Mapping) else {"whole body": problem.material}
    )
    conditions = model_of(problem).conditions
    kinds = {"well": Well, "interface": Interface, "anchor": Anchor}
    own = {
        name: [_arguments(each) for each in conditions if isinstance(each, kind)]
        for name, kind in kinds.items()
    }
    return {
        "materials": {str(region): _arguments(material) for region, material in materials.items()},
        "boundary": [
            {"on": describe(each)} | _arguments(each, "on", "at")
            for each in conditions
            if not isinstance(each, tuple(kinds.values()))
        ],
        **{name: entries for name, entries in own.items() if entries},
    }


def _arguments(thing: Any, *left_out: str) -> dict[str, Any]:
    """Those of a material or a condition that differ from their defaults."""
    return {
        each.name.rstrip("_"): _as_json(getattr(thing, each.name))
        for each in dataclasses.fields(thing)
        if each.name not in left_out and getattr(thing, each.name) is not each.default
    }


def _as_json(value: Any) -> Any:
    if isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, Mapping):
        return {str(key): _as_json(each) for key, each in value.items()}
    if (
        isinstance(value, list | tuple)
        or isinstance(value, np.ndarray)
        and value.ndim > 0
        and value.size <= 36
    ):
        return [_as_json(each) for each in value]
    if isinstance(value, ufl.core.expr.Expr):
        return _as_json(value.values().tolist()) if hasattr(value, "values") else "an expression"
    return "a function" if type(value).__name__ == "function" else f"given as {type(value).__name__}"
