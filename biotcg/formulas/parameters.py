"""Derivatives by named parameters.

A Constant or Function that depends on parameters carries its slopes, and UFL's chain rule does the rest.
Values and slopes are data, so new ones need no new kernels.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas, time_derivative
from biotcg.formulas.signals import series_behind

Terminal = TypeVar("Terminal")
_NUDGE = 1e-5


def parameter(name: str, value: float) -> Expr:
    return with_slopes(fd.Constant(value), {name: fd.Constant(1.0)})


def with_slopes(terminal: Terminal, slopes: Mapping[str, Expr]) -> Terminal:
    terminal.biotcg_slopes = dict(slopes)  # type: ignore[attr-defined]
    return terminal


def dependent(value: float, slopes: Mapping[str, float]) -> Expr:
    return with_slopes(fd.Constant(value), {name: fd.Constant(slope) for name, slope in slopes.items()})


def as_constant(formula: Expr) -> Expr:
    """The value of a scalar that depends on neither x nor t."""
    names = parameters_in(formula)
    value, *slopes = Formulas([formula, *(derivative(formula, name) for name in names)], None)()
    return dependent(value, dict(zip(names, slopes, strict=True)))


def _carriers(expressions: Iterable[Any]) -> list[Any]:
    terminals = (
        each for value in expressions if isinstance(value, Expr) for each in traverse_unique_terminals(value)
    )
    return list(dict.fromkeys(each for each in terminals if getattr(each, "biotcg_slopes", None)))


def parameters_in(*expressions: Any) -> list[str]:
    return sorted({name for each in _carriers(expressions) for name in each.biotcg_slopes})


def derivative(expression: Expr, name: str) -> Expr:
    expression = ufl.as_ufl(expression)
    for behind in filter(None, map(series_behind, traverse_unique_terminals(expression))):
        if name in parameters_in(behind[1]):
            raise InputError(f'"{name}" stands in the time of a time series, and cannot be fitted there.')
    carriers = [each for each in _carriers([expression]) if name in each.biotcg_slopes]
    step = fd.Constant(0.0)
    if not carriers:
        return ufl.zero(*expression.ufl_shape)
    moved = ufl.replace(expression, {each: each + step * each.biotcg_slopes[name] for each in carriers})
    return ufl.replace(time_derivative(moved, step), {step: ufl.zero()})


def numeric_slopes(compute: Callable[[], np.ndarray], inputs: Iterable[Any]) -> dict[str, np.ndarray]:
    """Of a few numbers that UFL cannot state, such as roots, by central differences: right to about 1e-10."""
    slopes = {}
    for constant in _carriers(inputs):
        value, (name,) = float(constant), constant.biotcg_slopes
        sides, step = [], _NUDGE * (abs(value) or 1)
        try:
            for side in (value + step, value - step):
                constant.assign(side)
                sides.append(compute())
        finally:
            constant.assign(value)
        if sides[0].shape != sides[1].shape:
            raise InputError(
                f'the number of poles changes just where "{name}" is {value:g}. Move it a little.'
            )
        slopes[name] = (sides[0] - sides[1]) / (2 * step)
    return slopes
