"""Writes `case-keys.md` from the schema."""

import ast
import inspect
import itertools
import json
import types
from pathlib import Path
from typing import Annotated, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from biotcg.cases import keys, output_tables, schema
from biotcg.cases.keys import Data, Series, Table
from biotcg.cases.schema import CamClayTable, CaseFile, RelaxationTable, RetentionTable
from biotcg.cases.units import measure_of

DOCS = Path(__file__).parent
INTRODUCTION = """# Case keys

Every key of a [case file](case-files.md). `docs/generate.py` writes this page from `biotcg/cases/schema.py`.
A plain number counts in its key's unit. Any number may [name another](case-files.md#units), as in `"20 MPa"`.

| kind of value | is |
| --- | --- |
| expression | a number, or an [expression](case-files.md#values) in quotes |
| field | an expression in space, or [data](#data) |
| load | an expression in space and time, or a [series](#series) |
| matrix | a list of rows of fields |
| names | a name in the mesh, or a list of names |
| point | a list of coordinates, or the name of a point in the mesh |
"""
INLINE = {
    schema.FinerTable: "Finer",
    Series: "Series",
    Data: "Data",
    RelaxationTable: "Relaxation",
    CamClayTable: "Clay",
    RetentionTable: "Retention",
}
PLAIN = {bool: "true or false", int: "integer", float: "number", str: "text"}
BOUNDS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}


def takes(annotation, notes=()):
    """A type in words."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    notes = [each for note in notes for each in (note.metadata if isinstance(note, FieldInfo) else [note])]
    limits = {key: getattr(note, key) for note in notes for key in dir(note) if not key.startswith("_")}
    if named := [note for note in notes if isinstance(note, str)]:
        return named[0]
    if origin is Annotated:
        return takes(arguments[0], arguments[1:])
    if origin in (Union, types.UnionType):
        return takes(arguments[0], notes)
    if origin is Literal:
        return ", ".join(f"`{json.dumps(choice)}`" for choice in arguments)
    if origin is list:
        counts = " or ".join(
            dict.fromkeys(str(limits[key]) for key in ("min_length", "max_length") if key in limits)
        )
        counts = counts if "min_length" in limits else counts and f"up to {counts}"
        return f"list{counts and ' of ' + counts}: {takes(arguments[0])}"
    if origin is dict:
        return f"table: {takes(arguments[1])}"
    if annotation in INLINE:
        return f"[{INLINE[annotation].lower()}](#{INLINE[annotation].lower()})"
    bounds = ", ".join(f"{sign} {limits[key]:,}" for key, sign in BOUNDS.items() if key in limits)
    return f"{PLAIN[annotation]} {bounds}".strip()


def docstrings():
    """By table and key. Pydantic could collect them too, but would add a second to every start."""
    found = {}
    for module in (keys, output_tables, schema):
        for table in ast.parse(inspect.getsource(module)).body:
            for key, text in itertools.pairwise(table.body if isinstance(table, ast.ClassDef) else []):
                if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr):
                    found[table.name, key.target.id] = text.value.value
    return found


MEANINGS = docstrings()


def describe(table, key):
    field = table.model_fields[key]
    meanings = [field.description, *(MEANINGS.get((base.__name__, key)) for base in table.__mro__)]
    if not any(meanings):
        raise ValueError(f"{table.__name__}.{key} needs a docstring")
    default = (
        ""
        if field.default in (None, [], {})
        else "required"
        if field.is_required()
        else f"`{json.dumps(field.default)}`"
    )
    return (
        takes(field.annotation, field.metadata),
        str(measure_of(field) or ""),
        default,
        " ".join(next(filter(None, meanings)).split()),
    )


def section(title, table):
    """Inherited keys come last. Neighbours that read alike share a row."""
    inherited = table.__base__.model_fields
    names = sorted(table.model_fields, key=lambda key: key in inherited)
    rows = [
        " | ".join([", ".join(f"`{key}`" for key in group), *cells])
        for cells, group in itertools.groupby(names, lambda key: describe(table, key))
    ]
    lines = ["key | takes | unit | default | meaning", "--- | --- | --- | --- | ---", *rows]
    parts = [f"## {title}", inspect.cleandoc(table.__doc__ or ""), "\n".join(f"| {line} |" for line in lines)]
    return "\n" + "\n\n".join(filter(None, parts)) + "\n"


def case_keys():
    titles = {}
    for name, field in CaseFile.model_fields.items():
        origin, parts = get_origin(field.annotation), (field.annotation, *get_args(field.annotation))
        (table,) = [part for part in parts if isinstance(part, type) and issubclass(part, Table)]
        title = {list: f"[[{name}]]", dict: f"[{name}.REGION]"}.get(origin, f"[{name}]")
        titles.setdefault(table, []).append(f"`{title}`")
    titles = {table: ", ".join(names) for table, names in titles.items()} | INLINE
    return INTRODUCTION + "".join(section(title, table) for table, title in titles.items())


if __name__ == "__main__":
    (DOCS / "case-keys.md").write_text(case_keys())
