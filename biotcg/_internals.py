"""Every use of a private or undocumented name of a library. `tests/test_internals.py` watches them."""

import ctypes
import functools
import math
import platform
import re
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import petsctools
from FIAT.quadrature import GaussLobattoLegendreQuadratureLineRule
from firedrake import COMM_SELF, COMM_WORLD, Cofunction, HierarchyBase, interpolate, op2, tsfc_interface
from firedrake.assemble import get_assembler
from firedrake.mesh import make_mesh_from_mesh_topology
from firedrake.mg.utils import get_level
from firedrake.preconditioners import asm
from firedrake.tsfc_interface import compile_form
from pyop2 import compilation
from pyop2.exceptions import CompilationError
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import LegacyParloop
from tsfc.kernel_args import ExteriorFacetKernelArg, OrientationsExteriorFacetKernelArg
from tsfc.ufl_utils import extract_firedrake_constants
from ufl import Form
from ufl.algorithms import expand_derivatives
from ufl.corealg.multifunction import MultiFunction

_CHUNK_ENTRIES = 2**21
_failed_to_compile: set[tuple[str, tuple[str, ...]]] = set()
# From glibc's fenv.h: room for any processor's floating-point mode, and the name of the default one.
_FENV_BYTES, _FE_DFL_ENV = 256, ctypes.c_void_p(-1)

# Compiling a facet integral on hexahedra negates an unsigned index bound, to no effect on the kernel.
warnings.filterwarnings("ignore", "overflow encountered in scalar negative", module="loopy.isl_helpers")


def _keep_subnormal_numbers() -> None:
    """Let no kernel change the process's arithmetic, and undo what earlier ones did to it.

    PyOP2 links with -ffast-math, for which GCC before version 13 adds start-up code that has the processor
    flush subnormal numbers to zero. Other libraries rely on them: SciPy's KDTree crashes without. Other
    flags would not reach the kernels that are cached, so the mode is put back after each is loaded.
    """
    libm = ctypes.CDLL("libm.so.6")

    def load_kernel(*arguments: Any, **options: Any) -> ctypes.CDLL:
        mode = ctypes.create_string_buffer(_FENV_BYTES)
        libm.fegetenv(mode)
        try:
            return ctypes.CDLL(*arguments, **options)
        finally:
            libm.fesetenv(mode)

    compilation.ctypes = types.SimpleNamespace(**vars(ctypes) | {"CDLL": load_kernel})
    if sys.float_info.min / 2 == 0:
        libm.fesetenv(_FE_DFL_ENV)


if platform.libc_ver()[0] == "glibc":
    _keep_subnormal_numbers()


def _touch_patch_spaces() -> None:
    """Let Firedrake's patch smoothers work where a rank has no patch.

    The first look at a subspace's DM drops a star forest that all ranks must then build anew. Building
    patches takes that look, so a rank without any would take it later, and wait for the others for ever.
    """
    local_indices = asm.get_local_ises_indices

    def on_all_ranks(space: Any) -> Any:
        for part in space:
            part.dm  # noqa: B018
        return local_indices(space)

    asm.get_local_ises_indices = on_all_ranks


_touch_patch_spaces()


def _share_kernels_between_blocks() -> None:
    """Let equal blocks of a mixed form share one compiled kernel.

    Firedrake names a kernel after its block's row and column, and the name is part of its key in the caches.
    A stage system repeats a few blocks for each pair of stages, and would compile each for a second or more.
    """
    compile_block = tsfc_interface.tsfc_compile_form

    def under_one_name(form: Form, prefix: str, **options: Any) -> Any:
        return compile_block(form, prefix=re.sub(r"^form\d+$", "form", prefix), **options)

    tsfc_interface.tsfc_compile_form = under_one_name


_share_kernels_between_blocks()


def _orient_lobatto_rules() -> None:
    """Let Lobatto's points serve the facets of hexahedra, for which FIAT must know their mirror image."""
    make = GaussLobattoLegendreQuadratureLineRule.__init__

    def oriented(rule: Any, cell: Any, count: int) -> None:
        make(rule, cell, count)
        rule._intrinsic_orientation_permutation_map_tuple = (np.array([range(count), range(count)[::-1]]),)

    GaussLobattoLegendreQuadratureLineRule.__init__ = oriented


_orient_lobatto_rules()


def import_irksome() -> Any:
    """Irksome, also after a first form was compiled.

    Irksome adds a UFL type and refuses to load once UFL has cached its handler tables. Those are
    rebuilt on demand, and Irksome itself empties the cache in the same way.
    """
    MultiFunction._handlers_cache = {}
    import irksome

    return irksome


def constants_in(expression: Any) -> list[Any]:
    """The Firedrake Constants of an expression or form."""
    return list(extract_firedrake_constants(expression))


def coarser_mesh(mesh: Any) -> tuple[Any, np.ndarray] | None:
    """The mesh that this one was uniformly refined from, and the parent of each owned cell."""
    hierarchy, level = get_level(mesh)
    if not isinstance(hierarchy, HierarchyBase) or not level or not hierarchy.nested:
        return None
    children = hierarchy.coarse_to_fine_cells[level - 1]
    uniform = children.shape[1] == 2**mesh.topological_dimension and bool((children >= 0).all())
    if hierarchy.refinements_per_level != 1 or not all(mesh.comm.allgather(uniform)):
        return None
    return hierarchy[level - 1], hierarchy.fine_to_coarse_cells[level][: mesh.cell_set.size, 0]


def unmoved_mesh(mesh: Any) -> Any:
    """The mesh with the straight-sided coordinates that it was refined with, whatever came after."""
    return make_mesh_from_mesh_topology(mesh.topology, "unmoved")


def vertex_overlap(mesh: Any) -> int:
    """How many layers of cells around each vertex the ranks share."""
    kind, depth = mesh._distribution_parameters["overlap_type"]
    return int(depth) if kind.name == "VERTEX" else 0


def exterior_facets(mesh: Any, markers: tuple[int, ...] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The owned cell and the local facet number of each marked boundary facet, or of every one."""
    return _sides(mesh, mesh.exterior_facets, markers)[:2]


def interior_facets(mesh: Any, markers: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for marked facets inside the body, from each side that this rank owns; and the cell across."""
    if not markers:
        return np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0, dtype=int)
    return _sides(mesh, mesh.interior_facets, markers)


def _sides(
    mesh: Any, facets: Any, markers: tuple[int, ...] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    chosen = np.ones(len(facets.facets), dtype=bool)
    if markers is not None:
        plex = mesh.topology_dm
        present = [marker for marker in markers if plex.getStratumSize("Face Sets", marker)]
        points = [plex.getStratumIS("Face Sets", marker).indices for marker in present]
        chosen = np.isin(facets.facets, np.concatenate([[], *points]))
    cells, others = (facets.facet_cell[chosen, ::way].reshape(-1) for way in (1, -1))
    numbers = facets.local_facet_dat.data_ro_with_halos[chosen].reshape(-1)
    owned = (cells >= 0) & (cells < mesh.cell_set.size)
    return cells[owned], numbers[owned].astype(int), others[owned]


def facet_nodes(space: Any) -> np.ndarray:
    """For each facet of the reference cell, the local numbers of the scalar nodes on it."""
    closure = _scalar_element(space).entity_closure_dofs()[space.mesh().topological_dimension - 1]
    return np.array([closure[facet] for facet in sorted(closure)])


def fiat_factors(space: Any) -> list[Any]:
    """The FIAT elements whose tensor product is the space's scalar element; one for a simplex."""

    def factors(element: Any) -> list[Any]:
        parts = getattr(getattr(element, "product", element), "factors", None)
        return [element.fiat_equivalent] if parts is None else [f for part in parts for f in factors(part)]

    return factors(_scalar_element(space))


def _scalar_element(space: Any) -> Any:
    return getattr(space.finat_element, "base_element", space.finat_element)


def _ask_compiler_once() -> None:
    """PyOP2 starts the compiler twice to learn its version, for each kernel that it takes from its cache."""
    sniff = compilation.sniff_compiler
    alone = functools.cache(lambda program: sniff(program, COMM_SELF))
    compilation.sniff_compiler = lambda exe, comm=COMM_WORLD: (
        alone(exe) if comm.size == 1 else sniff(exe, comm)
    )


_ask_compiler_once()


def _bare(parloop: Any) -> Callable[[], None]:
    """A loop on one rank without PyOP2's bookkeeping, which takes longer than a few hundred cells do."""
    compiled = compile_global_kernel(parloop.global_kernel, parloop.comm)
    return functools.partial(compiled, 0, parloop.iterset.size, *parloop.arglist)


class LocalTensors:
    """Runs the compiled kernel of a linear or bilinear form on chosen cells, or on one facet of each.

    Each pass yields chunks of the cells' vectors or matrices, unassembled, for the values that the form's
    coefficients have then. Making it is collective, since the form is compiled here, and so is a pass.
    """

    def __init__(self, form: Form, cells: np.ndarray, facets: np.ndarray | None = None) -> None:
        self._cells, self._facets, self._info = cells, facets, None
        self._loops: dict[int, tuple[list[Any], Callable[[], None]]] = {}
        """By the length of a chunk: the result and the inputs, and what runs the kernel on them."""
        if not (kernels := compile_form(form, "cell_matrix")):
            return
        (split,) = kernels
        self._info = info = split.kinfo
        spaces = [argument.function_space() for argument in form.arguments()]
        self._shape = tuple(space.cell_node_map().arity * space.block_size for space in spaces)
        # A coefficient that the compiler has found no use for is listed without parts.
        used = [form.coefficients()[i] for i, parts in info.coefficient_numbers if parts]
        self._fields, constants = [form.ufl_domain().coordinates, *used], constants_in(form)
        self._constants = [constants[i] for i in info.constant_numbers]

    def __iter__(self) -> Iterator[tuple[slice, np.ndarray]]:
        if self._info is None:
            return
        arrays = [field.dat.data_ro_with_halos for field in self._fields]
        length = max(1, _CHUNK_ENTRIES // math.prod(self._shape))
        for first in range(0, len(self._cells), length):
            cells = self._cells[chunk := slice(first, first + length)]
            data = [_cell_values(*pair, cells) for pair in zip(self._fields, arrays, strict=True)]
            data += [constant.values()[None] for constant in self._constants]
            for argument in self._info.arguments[len(data) + 1 :]:
                if isinstance(argument, ExteriorFacetKernelArg) and self._facets is not None:
                    data.append(self._facets[chunk].astype(np.uintc).reshape(-1, 1))
                elif isinstance(argument, OrientationsExteriorFacetKernelArg):
                    # A hexahedron's facet has an orientation, which only reorders a symmetric rule's points.
                    data.append(np.zeros((1, 1), dtype=np.uintc))
                else:
                    raise NotImplementedError(f"a form's kernel needs a {type(argument).__name__}")
            yield chunk, self._run(len(cells), data)

    def _run(self, count: int, data: list[np.ndarray]) -> np.ndarray:
        assert self._info is not None
        if count not in self._loops:
            items = op2.Set(count, comm=COMM_SELF)
            result = op2.Dat(items ** math.prod(self._shape), dtype=float)
            inputs = [op2.Dat(items ** values.shape[1], dtype=values.dtype) for values in data]
            loop = LegacyParloop(
                self._info.kernel, items, result(op2.INC), *(dat(op2.READ) for dat in inputs)
            )
            self._loops[count] = [dat.data.reshape(count, -1) for dat in (result, *inputs)], _bare(loop)
        buffers, run = self._loops[count]
        for buffer, values in zip(buffers, [0, *data], strict=True):
            buffer[:] = values
        run()
        return buffers[0].reshape(count, *self._shape).copy()


def _cell_values(field: Any, array: np.ndarray, cells: np.ndarray) -> np.ndarray:
    if field.ufl_element().family() == "Real":
        return np.tile(array.reshape(-1), (len(cells), 1))
    return array[field.function_space().cell_node_list[cells]].reshape(len(cells), -1)


def data_version(function: Any) -> int:
    """A number that grows whenever the function's values are written."""
    return int(function.dat.dat_version)


def compile_library(source: str, flags: tuple[str, ...], comm: Any) -> Any:
    """A shared library from C source, through PyOP2's compiler and its disk cache."""
    return compilation.load(source, "c", cppargs=flags, comm=comm)


def compile_against(package: str, source: str, flags: tuple[str, ...], comm: Any) -> Any:
    """The same, linked with a package as PETSc is. None if that fails, as with a leaner build of PETSc."""
    include, libraries = (
        petsctools.get_petscvariables().get(f"{package}_{key}", "") for key in ("INCLUDE", "LIB")
    )
    if not libraries or (source, flags) in _failed_to_compile:
        return None
    try:
        return compilation.load(
            source, "c", cppargs=(*flags, *include.split()), ldargs=tuple(libraries.split()), comm=comm
        )
    except (CompilationError, OSError):
        _failed_to_compile.add((source, flags))
        return None


def interpolation_into(target: Any, expression: Any) -> Callable[[], Any]:
    """What `target.interpolate(expression)` does, without its symbolic work on each call."""
    return interpolate(expression, target.function_space())._interpolator._get_callable(tensor=target)


def repeated_assembly(form: Form) -> Callable[[], np.ndarray]:
    """The owned entries of `assemble(form)` for a linear form, without its symbolic work on each call."""
    assembler, target = get_assembler(form), Cofunction(form.arguments()[0].function_space().dual())
    if target.comm.size > 1:
        return lambda: assembler.assemble(tensor=target).dat.data_ro
    loops = [_bare(each) for each in assembler.parloops(target)]

    def assemble() -> np.ndarray:
        # The assembler owns the arrays that the loops point to, so this function must keep it alive.
        values = assembler.result(target).dat.data
        values[:] = 0
        for loop in loops:
            loop()
        return values

    return assemble


def repeated_matrix(form: Form) -> Callable[[], Any]:
    """The same for the PETSc matrix of a bilinear form, which each call fills anew."""
    assembler = get_assembler(expand_derivatives(form), is_base_form_preprocessed=True, mat_type="aij")
    target = assembler.allocate()
    return lambda: assembler.assemble(tensor=target).petscmat


def block_assembly(form: Form) -> Callable[[], Any]:
    """What `assemble(form, mat_type="aij")` does, for a form on a mixed space.

    `assemble` expands the gradients first. After that the zeros in a block are hidden, and the kernel of each
    block is compiled with the terms of all.
    """
    return get_assembler(form, is_base_form_preprocessed=True, mat_type="aij").assemble


def some_cells(mesh: Any, cells: np.ndarray) -> Any:
    """Owned cells, as an interpolation takes them for its `subset`."""
    return op2.Subset(mesh.cell_set, cells.astype(np.int32))
