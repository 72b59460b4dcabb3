"""The small matrices in time, against the classical Runge-Kutta methods."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from biotcg import CG, DG
from biotcg.discretisation.equations import Block
from biotcg.solvers.operator.blocks import Mode
from biotcg.timestepping.schemes import tableau

schemes = st.builds(CG, st.integers(1, 7)) | st.builds(DG, st.integers(0, 6))


def pade(z, top, bottom):
    def series(m, n, x):
        return sum(math.comb(m, j) * math.factorial(m + n - j) * x**j for j in range(m + 1))

    return series(top, bottom, z) / series(bottom, top, -z)


@given(schemes, st.floats(-30, 0), st.floats(-30, 30))
def test_a_step_is_the_pade_approximant_of_gauss_or_radau(scheme, real, imaginary):
    z, table = complex(real, imaginary), tableau(scheme)
    stages = len(table.stages)
    increments = np.linalg.solve(table.rates - z * np.eye(stages), z * (1 + table.carry))
    assert 1 + increments[-1] == pytest.approx(pade(z, scheme.degree, stages), abs=1e-11)


@given(schemes)
def test_the_modes_rebuild_the_stage_matrix(scheme):
    table = tableau(scheme)
    eigenvalues, basis = table.diagonalised
    columns, key = [1 + bool(z.imag) for z in eigenvalues], Block(0, 0, 1)
    for z, block in zip(eigenvalues, np.split(basis, np.cumsum(columns)[:-1], axis=1), strict=True):
        assert z.real > 0
        assert table.rates @ block == pytest.approx(
            block @ Mode({key: z}, 0, block.shape[1]).mix(key), abs=1e-10
        )
    assert np.linalg.matrix_rank(basis) == len(table.stages)
