"""What a case adds to the description of its run: its tables as typed, its wishes, and its command."""

import contextlib
import json
import shlex
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomlkit

from biotcg.arguments import split_arguments
from biotcg.cases.case import Setup
from biotcg.cases.case_file import Setting
from biotcg.errors import ArgumentInputError, InputError, Location
from biotcg.results.description import Description, describe_run
from biotcg.results.display import Unit
from biotcg.results.wishes import Picture, Wishes
from biotcg.units.conversion import PURE, scale_of


def wishes_of(case: Setup) -> Wishes:
    """With the checks that need only the case's tables."""
    output, pictures, span = case.tables.output, [], case.span
    for index, table in enumerate(case.tables.picture):
        with case.at("picture", index):
            pictures.append(Picture(**table.model_dump(exclude_none=True)))
            if case.frequencies and (table.time is not None or table.change):
                raise InputError("a harmonic response has neither a time nor a change. Remove that key.")
            if case.frequencies and not output.fields_every:
                raise InputError(
                    "in a harmonic response it needs frames. Let [output] fields_every be above 0."
                )
            if table.time is not None and not span.start <= table.time <= span.end:
                raise InputError(
                    f"time: {table.time:g} lies outside the run, from {span.start:g} to {span.end:g}."
                )
    if (pictures or output.formats) and not output.pictures and case.mesh.comm.rank == 0:
        warnings.warn(
            f"{case.path}: [output]: with pictures = false, [[picture]] and formats have no effect "
            "until you call `biotcg report`.",
            stacklevel=1,
        )
    with case.at():
        return Wishes(output.pictures, pictures, output.units, output.formats)


@contextlib.contextmanager
def blaming_pictures(case: Setup) -> Iterator[None]:
    """As `case.at()`, but the refusal of a picture names its table."""
    with case.at():
        try:
            yield
        except ArgumentInputError as error:
            if error.location[0] != "picture":
                raise
            with case.at(*error.location):
                raise InputError(error.reason) from None


def describe_case(case: Setup, wishes: Wishes, command: str, directory: Path) -> Description:
    """`command` is "run", "fit" or "safety". Collective."""
    ranks = case.mesh.comm.size
    words = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + ["biotcg", command, str(case.path)]
    words += [word for setting in case.as_typed.settings for word in ("--set", _typed(setting))]
    # By now `sys.argv` names a temporary copy of any file of options.
    words += ["--output", str(directory), *(split_arguments(sys.orig_argv[2:])[1] if sys.argv[1:] else [])]
    return replace(
        describe_run(case.problem, case.probes, wishes),
        title=case.path.stem,
        command=shlex.join(words),
        tables=json.loads(json.dumps(case.tables.as_written(), default=str)),
    )


def typed_unit(case: Setup, place: Location) -> Unit:
    """The unit in which the case gives the number at this place."""
    value: Any = case.tables.as_written()
    for slot in place:
        if isinstance(value, dict) and slot not in value:
            value = {key.strip().casefold(): each for key, each in value.items()}
        value = value.get(slot) if isinstance(value, dict) else value[slot]
    taken = case.tables.units.taken_at(place)
    if not isinstance(value, str) or not taken or taken[0] == PURE:
        return Unit()
    name = value.strip().partition(" ")[2].strip()
    if name != taken[0]:
        # A file's scale, or an expression, has no one unit that could stand for it.
        with contextlib.suppress(InputError):
            return Unit(name, *scale_of(name, taken[0]))
    return Unit(taken[0])


def _typed(setting: Setting) -> str:
    if isinstance(setting, str):
        return setting
    holder = tomlkit.array()
    holder.append(setting[1])
    return f"{setting[0]}={holder.as_string()[1:-1]}"
