"""Triangles of inverses, against LAPACK and whole matrices; and the iterations of three degrees."""

import firedrake as fd
import numpy as np
import pytest
from helpers import on_ranks
from hypothesis import given
from hypothesis import strategies as st

import biotcg
from biotcg import CG, Displacement, Material, NormalLoad, Pressure, Problem, Simulation
from biotcg.libraries import library
from biotcg.mesh.halo import Halo
from biotcg.solvers import levels
from biotcg.solvers.multigrid.patch_inverses import _quickly
from biotcg.solvers.operator.products import Items, Part, Product, Triangles, terms_of, triangle

SIZES, SEEDS = st.integers(1, 100), st.integers(0, 2**31)


def symmetric(generator, size):
    matrix = generator.standard_normal((2, size, size))
    return matrix + matrix.swapaxes(1, 2)


@given(SIZES, SEEDS, st.sampled_from([1, 1 + 2j]), st.booleans())
def test_a_quick_inverse_is_lapacks(size, seed, weight, needs_pivoting):
    generator = np.random.default_rng(seed)
    scaled = symmetric(generator, size) + weight * 10 * size**0.5 * np.eye(size)
    if needs_pivoting and size > 1:
        scaled[1, :2, :2] = scaled[1, 0, 0] * np.array([[0, 1], [1, 0]])
    scales = 10 ** generator.uniform(-25, 25, (2, size))
    native = library("solvers/multigrid/inversion.c", (), fd.COMM_SELF)
    found = _quickly(native, scaled / scales[:, :, None] / scales[:, None], scales, size // 32 * 32 + 32)
    found = np.array([1, 1j][: found.shape[2]]) @ found[:, :size, :, :size]
    exact = np.linalg.inv(scaled)
    assert np.tril(found) == pytest.approx(np.tril(exact), abs=1e-5 * abs(exact).max())


@given(SIZES, SEEDS, st.integers(1, 5), st.sampled_from([np.float32, np.int16]))
def test_a_triangle_multiplies_as_the_whole_matrix(size, seed, width, dtype):
    generator = np.random.default_rng(seed)
    matrices, gains = 2 * np.rint(100 * symmetric(generator, size)), np.array([2.0, 3.0])
    rows, columns, factors = triangle(size)
    entries = (np.pad(matrices, ((0, 0), (0, 3), (0, 3)))[:, rows, columns] * factors).astype(dtype)
    kinds, members = np.array([1, 0, 1]), np.array([generator.permutation(200)[:size] for _ in range(3)])
    terms = terms_of([Triangles(entries, size, np.arange(2))], width)
    part = Part(Items(kinds, members), terms, gains=gains if dtype == np.int16 else None)
    halo, x = Halo(fd.COMM_SELF, np.array([0, 200]), [members]), generator.standard_normal((200, width))
    exact = np.zeros_like(x)
    for kind, own in zip(kinds, members, strict=True):
        exact[own] += (gains[kind] if dtype == np.int16 else 1) * matrices[kind] @ x[own]
    found = Product(fd.COMM_SELF, (halo, halo), (width, width), [part], "float32")(x)
    assert found == pytest.approx(exact, abs=1e-5 * abs(exact).max())


def iterations(poisson_ratio=0.35, precision="auto", deep=False):
    """Of undrained clay in distorted tetrahedra."""
    mesh = biotcg.box(cells=(7, 7, 7), simplices=True)
    x = mesh.coordinates.dat.data
    x += 0.03 * np.sin(1e3 * x.sum(axis=1, keepdims=True) + [0, 1, 2]) * (x > 0.01) * (x < 0.99)
    elastic = {"density": 0, "youngs_modulus": 2e7, "poisson_ratio": poisson_ratio}
    clay = Material(**elastic, biot_coefficient=1, storage=2e-10, mobility=1e-15)
    conditions = [Displacement("bottom", [0] * 3), Pressure("top", 0)]
    conditions += [NormalLoad("top", lambda x, t: x[0] * t)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(levels, "_COARSE_SHARE", 0 if deep else 100)
        options = {"mg_levels_pc_vanka_precision": precision}
        options |= {"mg_levels_ksp_type": "gmres", "mg_levels_ksp_max_it": 4} if poisson_ratio > 0.49 else {}
        simulation = Simulation(
            Problem(mesh, clay, conditions), CG(2), solver="multigrid", petsc_options=options
        )
        return simulation.step(1e3).iterations


@pytest.mark.slow
@pytest.mark.parametrize("poisson_ratio", [0.35, 0.499])
def test_rounded_inverses_cost_no_iterations(poisson_ratio):
    assert iterations(poisson_ratio) == pytest.approx(iterations(poisson_ratio, "double"), rel=0.05, abs=1)


def deep_iterations():
    return iterations(deep=True)


@pytest.mark.slow
def test_a_third_degree_costs_hardly_any_iterations():
    shallow = iterations()
    assert shallow - 1 <= deep_iterations() <= shallow + 3
    assert on_ranks(2, deep_iterations) <= shallow + 3
