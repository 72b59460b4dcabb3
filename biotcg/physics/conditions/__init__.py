"""Boundary conditions and point loads. Each module holds one, with its terms and its keys in a case file.

A value is a number, a UFL expression, a `TimeSeries`, a function of (x, t) that builds a UFL expression,
or a sequence of these for a vector. A boundary without conditions is traction-free, sealed and insulated.
"""

import functools
import importlib
import pkgutil

from biotcg.physics.conditions.base import Condition


@functools.cache
def all_kinds() -> list[type[Condition]]:
    """The conditions of this folder that have keys in a case file."""
    modules = [importlib.import_module(f"{__name__}.{each.name}") for each in pkgutil.iter_modules(__path__)]
    return [
        kind
        for module in modules
        for kind in vars(module).values()
        if isinstance(kind, type)
        and issubclass(kind, Condition)
        and kind.__module__ == module.__name__
        and kind.case_keys
    ]
