"""The derivatives of a form by Functions."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl

from biotcg import _internals

Slope = Callable[[], np.ndarray] | None
"""Assembles a derivative for the present values; None if the form lacks the Function."""


def slopes_of(form: ufl.Form, functions: Sequence[fd.Function]) -> list[Slope]:
    """Collective."""
    held = form.coefficients()
    derivatives = [
        ufl.algorithms.expand_derivatives(fd.derivative(form, each)) if each in held else None
        for each in functions
    ]
    return [
        None if each is None or each.empty() else _internals.repeated_assembly(each) for each in derivatives
    ]
