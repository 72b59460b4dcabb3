"""Writes expressions as sums of a(t) g(x), so that the work in space is done once and not in each step."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.sorting import sorted_expr

from biotcg.formulas.evaluation import depends_on_time, is_formula

_Terms = dict[tuple[Expr, ...], Expr]
"""For each product of factors in time, its factor in space."""

_MOST_TERMS = 24
_ONE = ufl.as_ufl(1.0)


@dataclass
class Separation:
    """scalars[i] = sum over j of in_time[j] * in_space[j][i], plus remainder[i]."""

    in_time: list[Expr]
    in_space: list[list[Expr]]
    remainder: list[Expr] | None
    """What would not separate, such as a moving load; None if there is none."""


def separate(scalars: Sequence[Expr], time: Expr) -> Separation:
    """Separate scalar expressions, as `formulas.components` gives them, with common factors in time."""
    separator = _Separator(time)
    rows = [separator(scalar) for scalar in scalars]
    zero = ufl.zero()
    remainder = [scalar if row is None else zero for scalar, row in zip(scalars, rows, strict=True)]
    keys = list(dict.fromkeys(key for row in rows for key in row or {}))
    return Separation(
        [_product(key) for key in keys],
        [[(row or {}).get(key, zero) for row in rows] for key in keys],
        remainder if any(row is None for row in rows) else None,
    )


def only_time(node: Expr) -> bool:
    """Whether it is a formula without x."""
    return is_formula(node) and not ufl.domain.extract_domains(node)


class _Separator:
    def __init__(self, time: Expr) -> None:
        self.time = time
        self.known: dict[Expr, _Terms | None] = {}

    def __call__(self, node: Expr) -> _Terms | None:
        if node not in self.known:
            terms = self._split(node)
            if (terms is None or len(terms) > _MOST_TERMS) and only_time(node):
                terms = {(node,): _ONE}
            self.known[node] = terms if terms is not None and len(terms) <= _MOST_TERMS else None
        return self.known[node]

    def _split(self, node: Expr) -> _Terms | None:
        if isinstance(node, classes.Zero):
            return {}
        if not depends_on_time(node, self.time):
            return {(): node}
        operands = node.ufl_operands
        if isinstance(node, classes.Product):
            return _multiply(self(operands[0]), self(operands[1]))
        if isinstance(node, classes.Division) and not depends_on_time(operands[1], self.time):
            return _multiply(self(operands[0]), {(): 1 / operands[1]})
        if only_time(node):
            return None
        if isinstance(node, classes.Sum):
            return _add(self(operands[0]), self(operands[1]))
        if isinstance(node, classes.Division) and only_time(operands[1]):
            return _multiply(self(operands[0]), {(1 / operands[1],): _ONE})
        if isinstance(node, classes.Power) and operands[1] in (2, 3, 4):
            return functools.reduce(_multiply, [self(operands[0])] * int(operands[1]))
        if isinstance(node, classes.Sin | classes.Cos):
            return self._wave(node)
        if isinstance(node, classes.Conditional):
            return self._switch(operands[0], self(operands[1]), self(operands[2]))
        return None

    def _switch(self, test: Expr, true: _Terms | None, false: _Terms | None) -> _Terms | None:
        """One of two values, by tests that are each on t alone or on x alone."""
        if true is None or false is None or len(true) + len(false) > _MOST_TERMS:
            return None
        # The test goes around the factors, since they need have no value where it rules them out.
        if not depends_on_time(test, self.time):
            zero = ufl.zero()
            keys = true | false
            return {key: ufl.conditional(test, true.get(key, zero), false.get(key, zero)) for key in keys}
        if only_time(test):
            return _add(
                {(ufl.conditional(test, _product(key), 0),): factor for key, factor in true.items()},
                {(ufl.conditional(test, 0, _product(key)),): factor for key, factor in false.items()},
            )
        if isinstance(test, classes.AndCondition):
            return self._switch(test.ufl_operands[0], self._switch(test.ufl_operands[1], true, false), false)
        if isinstance(test, classes.OrCondition):
            return self._switch(test.ufl_operands[0], true, self._switch(test.ufl_operands[1], true, false))
        return None

    def _wave(self, node: Expr) -> _Terms | None:
        """The addition theorems, for a phase a(t) + b(x) such as that of a travelling wave."""
        phase = self(node.ufl_operands[0])
        if phase is None or not all(only_time(factor) for key, factor in phase.items() if key):
            return None
        a = sum(functools.reduce(operator.mul, key, factor) for key, factor in phase.items() if key)
        b = phase.get((), ufl.zero())
        if isinstance(node, classes.Sin):
            return {(ufl.sin(a),): ufl.as_ufl(ufl.cos(b)), (ufl.cos(a),): ufl.as_ufl(ufl.sin(b))}
        return {(ufl.cos(a),): ufl.as_ufl(ufl.cos(b)), (ufl.sin(a),): -ufl.as_ufl(ufl.sin(b))}


def _product(factors: tuple[Expr, ...]) -> Expr:
    return functools.reduce(operator.mul, factors, _ONE)


def _add(left: _Terms | None, right: _Terms | None) -> _Terms | None:
    if left is None or right is None:
        return None
    return left | {key: left[key] + factor if key in left else factor for key, factor in right.items()}


def _multiply(left: _Terms | None, right: _Terms | None) -> _Terms | None:
    if left is None or right is None:
        return None
    terms: _Terms = {}
    for first, f in left.items():
        for second, g in right.items():
            if len(key := tuple(sorted_expr(first + second))) > _MOST_TERMS:
                return None
            terms[key] = terms[key] + f * g if key in terms else f * g
    return terms
