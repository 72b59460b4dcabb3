"""The report's account of the model: its mesh, materials, conditions and stages, as the user gave them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from biotcg.results.display import number
from biotcg.results.outcome import Outcome
from biotcg.results.report.page import Html, block, note, table

_HEADINGS = {
    "boundary": "Conditions",
    "point": "Point loads",
    "well": "Wells",
    "interface": "Interfaces",
    "anchor": "Anchors",
    "section": "Sections",
    "load": "Loads on the body",
    "initial": "State at the start",
    "exact": "Exact solution",
    "probe": "Probes",
    "profile": "Profiles",
    "parameter": "Parameters",
    "observation": "Observations",
}
_TOLD_ELSEWHERE = (
    "accuracy",
    "mesh",
    "material",
    "materials",
    "output",
    "picture",
    "solver",
    "space",
    "time",
)
_NAMES = {"youngs": "Young's", "poisson": "Poisson's", "biot": "Biot's", "lame": "Lam\u00e9's"}
_MATERIALS_ABREAST = 4


def in_words(value: Any) -> str:
    """A value of a case file."""
    if isinstance(value, Mapping):
        return "; ".join(
            _key(key) if each is True else f"{_key(key)} = {_nested(each)}" for key, each in value.items()
        )
    if isinstance(value, list):
        return ", ".join(map(_nested, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value, 6) if isinstance(value, float) else str(value)


def _nested(value: Any) -> str:
    return f"({in_words(value)})" if isinstance(value, Mapping | list) else in_words(value)


def _key(key: str) -> str:
    return " ".join(_NAMES.get(word, word) for word in key.split("_"))


def settings(given: Mapping[str, Any]) -> list[list[str]]:
    return [[_key(key), in_words(value)] for key, value in given.items()]


def model_tables(outcome: Outcome) -> Iterator[Html]:
    """Any table that a case may gain is listed under its own name."""
    about = outcome.about
    tables = {name.casefold(): each for name, each in about.tables.items() if each}
    if rows := [*_extent(outcome), *settings(tables.get("mesh", {}))]:
        yield block("Mesh", table([], rows))
    materials = list((tables.get("materials") or {"whole body": tables.get("material")}).items())
    for first in range(0, len(materials) if materials[0][1] else 0, _MATERIALS_ABREAST):
        names, own = zip(*materials[first : first + _MATERIALS_ABREAST], strict=True)
        keys = dict.fromkeys(key for each in own for key in each)
        rows = [[_key(key), *(in_words(each.get(key, "\u2013")) for each in own)] for key in keys]
        yield block("Materials", table(["", *names], rows))
    for name, given in tables.items():
        if name not in _TOLD_ELSEWHERE:
            rows = settings(given) if isinstance(given, Mapping) else list(map(_entry, given))
            yield block(_HEADINGS.get(name, name.capitalize()), table([], rows))
    if tables and outcome.display.in_si:
        yield note("Numbers without a unit, and expressions, are in SI.")


def _entry(given: Mapping[str, Any]) -> list[str]:
    """One of a list of tables: what it is called or where it acts, and all else."""
    folded = {key.casefold(): key for key in given}
    first = next((folded[key] for key in ("name", "on", "at", "key", "of") if key in folded), "")
    return [in_words(given.get(first, "")), in_words({key: given[key] for key in given if key != first})]


def _extent(outcome: Outcome) -> Iterator[list[str]]:
    about = outcome.about
    if about.box:
        box, unit = np.array(about.box), outcome.display.unit("coordinates", about.box)
        box[np.abs(box) < 1e-9 * np.ptp(box, axis=0)] = 0.0
        kind = "3D" if box.shape[1] == 3 else "body of revolution" if about.axisymmetric else "plane strain"
        spans = (
            f"{axis} from {unit.text(low)} to {unit.text(high)}"
            for axis, (low, high) in zip("xyz", box.T, strict=False)
        )
        yield ["body", f"{kind}; {', '.join(spans)}"]
    if about.cells:
        yield ["elements", about.cells]


def stage_table(outcome: Outcome) -> Iterator[Html]:
    starts, text = [float(outcome.times[0]), *outcome.stage_ends[:-1]], outcome.time_unit.text
    changes = {time: (", ".join(comes), ", ".join(goes)) for time, comes, goes in outcome.about.changes}
    if changes.keys() & set(starts):
        rows = [
            [index, text(start), text(end), *changes.get(start, ("", ""))]
            for index, (start, end) in enumerate(zip(starts, outcome.stage_ends, strict=True), start=1)
        ]
        yield block("Stages", table(["stage", "from", "until", "added", "removed"], rows))
