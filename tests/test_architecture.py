"""The layers, the public names, and the place of the libraries' private names."""

import ast
import inspect
import re
import sys

import pytest
from helpers import ROOT

import biotcg

# A module may import from its own layer and from those after it.
LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "_api",
    "verification",
    "cases",
    "records",
    "accuracy",
    "inverse",
    "results",
    "harmonic",
    "simulation",
    "run",
    "checkpoints",
    "checks",
    "diagnostics",
    "physics",
    "timestepping",
    "solvers",
    "discretisation",
    "formulas",
    "mesh",
    "install",
    "libraries",
    "_internals",
    "arguments",
    "units",
    "files",
    "text",
    "errors",
]
SOURCES = sorted((ROOT / "biotcg").rglob("*.py"))


def layer_of(path):
    return path.relative_to(ROOT / "biotcg").parts[0].removesuffix(".py")


def imports(path):
    """The dotted name of each thing that a file imports."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down_the_layers():
    upwards = [
        f"{path} imports {'.'.join(name)}"
        for path in SOURCES
        for name in imports(path)
        if name[0] == "biotcg" and name[1] != "__version__"
        if LAYERS.index(name[1]) < LAYERS.index(layer_of(path))
    ]
    assert not upwards


@pytest.mark.parametrize(("part", "others"), [("install", {"biotcg"}), ("schemes.py", {"biotcg", "numpy"})])
def test_parts_that_need_little_import_nothing_else(part, others):
    roots = {name[0] for path in SOURCES if part in path.relative_to(ROOT).parts for name in imports(path)}
    assert roots - sys.stdlib_module_names == others


def test_only_one_module_reaches_into_the_libraries():
    inner = [("pyop2",), ("tsfc",), ("finat",), ("firedrake", "mg"), ("firedrake", "mesh"), ("irksome",)]
    users = {
        layer_of(path)
        for path in SOURCES
        for name in imports(path)
        if any(tuple(name[: len(start)]) == start for start in inner)
        or (name[0] != "biotcg" and any(word.startswith("_") for word in name))
    }
    assert users == {"_internals"}


def test_all_is_the_whole_public_interface_and_is_documented():
    from biotcg import _api

    gathered = {name for name in vars(_api) if not name.startswith("_")}
    assert set(biotcg.__all__) == gathered | {"InputError", "SolverError", "parse_arguments"}
    manual = (ROOT / "docs/python-api.md").read_text(encoding="utf-8")
    for name in biotcg.__all__:
        thing = getattr(biotcg, name)
        # A dataclass without a docstring gets its signature as one.
        assert thing.__doc__ and not thing.__doc__.startswith(f"{name}("), name
        assert f"`{name}" in manual, name
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if not member.startswith("_") and inspect.isroutine(value) or isinstance(value, property):
                assert inspect.getdoc(getattr(thing, member)), f"{name}.{member}"


def identifiers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        yield from (
            name for key in ("id", "attr", "name", "arg") if isinstance(name := getattr(node, key, 0), str)
        )


def test_the_solvers_and_the_time_stepping_treat_no_physical_field_apart():
    """Their code knows one vector field and any scalars. Their comments may say what these stand for."""
    words = re.compile(r"pressure|temperature|displacement|velocit|storage|stiffness", re.IGNORECASE)
    files = [path for path in SOURCES if layer_of(path) in ("solvers", "timestepping", "discretisation")]
    assert len(files) > 20
    assert not [(path.name, name) for path in files for name in identifiers(path) if words.search(name)]
