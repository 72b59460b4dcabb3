"""Random formulas: NumPy's values against UFL's own, and the separation against the whole."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st

from biotcg.formulas.evaluation import Formulas, components
from biotcg.formulas.separation import separate

X, T = ufl.SpatialCoordinate(fd.UnitSquareMesh(1, 1)), fd.Constant(0.37)
POINT = np.array([0.3, 0.8])


def grow(inner):
    unary = [ufl.sin, ufl.cos, lambda a: abs(a - 0.4), lambda a: a**2, lambda a: ufl.exp(ufl.tanh(a))]
    binary = [
        lambda a, b: a + b,
        lambda a, b: a * b,
        lambda a, b: a - b,
        lambda a, b: a / (2 + ufl.sin(b)),
        ufl.max_value,
        lambda a, b: ufl.conditional(ufl.Or(T > 0.5, X[0] < 0.2), a, b),
        lambda a, b: ufl.conditional(ufl.And(T < 0.5, X[1] > 0.2), a, b),
    ]
    return st.builds(lambda f, a: ufl.as_ufl(f(a)), st.sampled_from(unary), inner) | st.builds(
        lambda f, a, b: ufl.as_ufl(f(a, b)), st.sampled_from(binary), inner, inner
    )


@given(st.recursive(st.sampled_from([X[0], X[1], T, ufl.as_ufl(1.5)]), grow, max_leaves=10))
def test_the_parts_add_up_to_ufls_value(expression):
    scalars = components(expression)
    parts = separate(scalars, T)
    total = Formulas(parts.in_time, T)(t=0.37) @ Formulas([term[0] for term in parts.in_space], None)(POINT)
    total += Formulas(parts.remainder, T)(POINT, 0.37)[0] if parts.remainder else 0
    assert total == pytest.approx(float(expression(tuple(POINT))), rel=1e-9, abs=1e-12)


def test_products_and_travelling_waves_need_no_assembly_in_a_step():
    parts = separate(components(ufl.as_vector([ufl.sin(X[0] - 2 * T), (X[1] + T) ** 2 / (1 + T)])), T)
    assert parts.remainder is None
    assert separate(components(ufl.exp(-((X[0] * T) ** 2))), T).remainder is not None
