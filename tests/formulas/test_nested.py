"""Expressions that use an operand several times. Each would take hours if that multiplied with nesting."""

import firedrake as fd
import numpy as np
import pytest
import ufl

from biotcg.cases.expressions import Expression
from biotcg.formulas.evaluation import Formulas, components
from biotcg.formulas.separation import separate


@pytest.mark.parametrize(
    ("pattern", "step", "depth"),
    [
        ("sign({} - 0.3)", lambda a: np.sign(a - 0.3), 30),
        ("(0 < {} + 0.1 < 0.9)", lambda a: 1.0 * (a + 0.1 > 0) * (a + 0.1 < 0.9), 30),
        ("ricker({}, 0.1, 0)", lambda a: (1 - 2 * (np.pi * a / 10) ** 2) / np.exp((np.pi * a / 10) ** 2), 24),
        ("({})^2", np.square, 60),
    ],
)
def test_deep_nesting_is_separated_and_evaluated(pattern, step, depth):
    x, t = ufl.SpatialCoordinate(ufl.Mesh(fd.VectorElement("P", ufl.triangle, 1))), fd.Constant(0.0)
    points = np.array([[0.25, 1.0], [0.0, 0.0]])
    text, expected = "x * t", points[0]
    for _ in range(depth):
        text, expected = pattern.format(text), step(expected)
    parts = separate(components(Expression(text)(x, t)), t)
    terms = [a * g for a, (g,) in zip(parts.in_time, parts.in_space, strict=True)] + (parts.remainder or [])
    assert Formulas(terms, t)(points, 1.0).sum(axis=0) == pytest.approx(expected)
