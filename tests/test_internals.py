"""The private names in `biotcg/_internals.py`. A failure here means that a library has changed one."""

import ctypes
import sys

import firedrake as fd
import numpy as np
import pytest
from helpers import python, unit_mesh

from biotcg import _internals, boundary_markers
from biotcg.mesh.elements import cell_values


def test_biotcg_loads_after_a_form_was_compiled():
    """Irksome must load then too, and the kernel must not leave subnormal numbers flushed to zero."""
    code = (
        "import sys, firedrake as fd; fd.assemble(1 * fd.dx(domain=fd.UnitSquareMesh(1, 1))); "
        "import biotcg; print(sys.float_info.min / 2 > 0); "
        "from biotcg import _internals; print(_internals.import_irksome().Dt.__name__)"
    )
    assert python("-c", code).stdout.split()[-2:] == ["True", "Dt"]


def test_a_kernel_leaves_the_arithmetic_as_it_was():
    """It changes the rounding when it is loaded, so that this holds with any compiler's start-up code."""
    source = "#include <fenv.h>\n__attribute__((constructor)) void start(void) { fesetround(FE_UPWARD); }"
    _internals.compile_library(source, (), fd.COMM_WORLD)
    least = sys.float_info.min
    assert least / 2 > 0 and 1 + least == 1


def test_equal_blocks_of_a_mixed_form_share_a_kernel():
    space = fd.FunctionSpace(unit_mesh(), "CG", 1)
    pairs = zip(fd.TrialFunctions(space * space), fd.TestFunctions(space * space), strict=True)
    form = sum(fd.Constant(1.0) * fd.inner(fd.grad(u), fd.grad(w)) * fd.dx for u, w in pairs)
    assembly = _internals.block_assembly(form)
    first, second = (kernel.kinfo.kernel for kernel, _ in assembly.__self__.local_kernels)
    assert first.cache_key == second.cache_key
    assert assembly().petscmat.getDiagonal().sum() == pytest.approx(2 * 4 * 4 * 2 / 3)


def test_the_constants_of_an_expression_are_found():
    constant = fd.Constant(2.0)
    assert _internals.constants_in(fd.sin(constant) + 1)[0] is constant


def test_the_hierarchy_gives_each_cells_parent():
    fine = unit_mesh(refine=1)
    coarse, parents = _internals.coarser_mesh(fine)
    centres = [cell_values(mesh.coordinates).mean(axis=1) for mesh in (fine, coarse)]
    assert np.abs(centres[0] - centres[1][parents]) == pytest.approx(1 / 8)
    assert _internals.coarser_mesh(coarse) is None


def test_a_moved_mesh_remembers_its_first_coordinates():
    mesh = fd.UnitSquareMesh(1, 1, quadrilateral=True)
    mesh.coordinates.dat.data[:] *= 3
    assert _internals.unmoved_mesh(mesh).coordinates.dat.data_ro.max() == 1


def test_the_overlap_can_be_read():
    assert [_internals.vertex_overlap(mesh) for mesh in (unit_mesh(), fd.UnitSquareMesh(1, 1))] == [2, 0]


@pytest.mark.parametrize("dimension", [2, 3])
def test_boundary_facets_lead_to_their_nodes(dimension):
    mesh = unit_mesh(dimension)
    cells, numbers = _internals.exterior_facets(mesh, boundary_markers(mesh, "top"))
    nodes = _internals.facet_nodes(mesh.coordinates.function_space())[numbers]
    assert len(cells) == 2 ** (dimension - 1)
    assert cell_values(mesh.coordinates)[cells[:, None], nodes, -1] == pytest.approx(1)


@pytest.mark.parametrize(("simplices", "sizes"), [(False, [3, 3, 3]), (True, [10])])
def test_elements_fall_into_their_factors(simplices, sizes):
    space = fd.VectorFunctionSpace(unit_mesh(3, 1, simplices=simplices), "CG", 2)
    assert [factor.space_dimension() for factor in _internals.fiat_factors(space)] == sizes


def test_a_forms_kernel_gives_the_assembled_matrix():
    space = fd.FunctionSpace(unit_mesh(cells=1), "CG", 1)
    weight = fd.Constant(3) * fd.Function(space).assign(2)
    form = weight * fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx
    ((_, (matrix,)),) = _internals.LocalTensors(form, np.array([0]))
    nodes = space.cell_node_list[0]
    assert matrix == pytest.approx(fd.assemble(form).petscmat[:, :][np.ix_(nodes, nodes)])


@pytest.mark.parametrize(("dimension", "simplices"), [(2, False), (2, True), (3, False), (3, True)])
def test_a_facet_kernel_gives_the_assembled_matrix(dimension, simplices):
    mesh = unit_mesh(dimension, simplices=simplices)
    space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    weight = (1 + x[0] + 2 * x[1] * x[dimension - 1]) * (2 + fd.FacetNormal(mesh)[0])
    form = weight * fd.TrialFunction(space) * fd.TestFunction(space) * fd.ds(degree=5)
    cells, facets = _internals.exterior_facets(mesh)
    ((_, matrices),) = _internals.LocalTensors(form, cells, facets)
    nodes, whole = space.cell_node_list[cells], np.zeros((space.dim(), space.dim()))
    np.add.at(whole, (nodes[:, :, None], nodes[:, None, :]), matrices)
    assert whole == pytest.approx(fd.assemble(form).petscmat[:, :], abs=1e-13)


def test_writing_a_function_raises_its_version():
    function = fd.Function(fd.FunctionSpace(unit_mesh(), "CG", 1))
    before = _internals.data_version(function)
    function.assign(1)
    assert _internals.data_version(function) > before


def test_c_source_is_compiled_with_its_flags():
    library = _internals.compile_library("int times(int n) { return N * n; }", ("-DN=6",), fd.COMM_WORLD)
    assert library.times(ctypes.c_int(7)) == 42


def test_a_prepared_interpolation_follows_its_inputs():
    source, target = (fd.Function(fd.FunctionSpace(mesh, "CG", 1)) for mesh in [unit_mesh()] * 2)
    again = _internals.interpolation_into(target, source**2)
    for value in (2, 3):
        source.assign(value)
        again()
        assert target.dat.data_ro == pytest.approx(value**2)


def test_petscs_packages_can_be_linked_and_a_missing_one_is_no_error():
    source = "#include <zmumps_c.h>\nint size(void) { return sizeof(ZMUMPS_COMPLEX); }"
    assert _internals.compile_against("MUMPS", source, (), fd.COMM_WORLD).size() == 16
    assert _internals.compile_against("MUMPS", "#include <absent.h>", (), fd.COMM_WORLD) is None
    assert _internals.compile_against("ABSENT", source, (), fd.COMM_WORLD) is None


def test_a_prepared_assembly_and_a_prepared_matrix_follow_their_inputs():
    space = fd.FunctionSpace(fd.UnitSquareMesh(2, 2, quadrilateral=True), "CG", 1)
    weight, size = fd.Function(space), fd.Constant(1.0)
    form = size * weight * fd.TestFunction(space) * (fd.dx + fd.ds)
    vector = _internals.repeated_assembly(form)
    matrix = _internals.repeated_matrix(fd.derivative(form, weight))
    for value in (2.0, 3.0):
        weight.assign(value), size.assign(value)
        assert vector().sum() == pytest.approx(5 * value**2)
        assert matrix().getRowSum().sum() == pytest.approx(5 * value)


@pytest.mark.slow
def test_lobattos_points_on_the_facets_of_hexahedra_are_the_nodes():
    space = fd.FunctionSpace(fd.UnitCubeMesh(2, 1, 1, hexahedral=True), "CG", 2)
    mass = fd.assemble(
        fd.TrialFunction(space) * fd.TestFunction(space) * fd.ds(degree=2, scheme="KMV")
    ).M.values
    assert np.trace(mass) == pytest.approx(6) == np.abs(mass).sum()
