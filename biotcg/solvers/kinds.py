"""The solvers by name: what each can do, and the PETSc options that it starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

Options = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Solver:
    name: str
    options: Options
    tuned: bool
    """Whether it works on the stored blocks, one mode at a time. Only those give derivatives and static
    states. The others hand the whole step, with the general terms' derivatives, to Firedrake."""
    iterative: bool = False
    """Whether a first guess from the last steps saves it work."""
    takes_turned_axes: bool = True
    """Those of inclined rollers, and the shared unknowns of rigid plates and tied sides."""
    at_lowest_degree: Options = field(default_factory=dict)


_KRYLOV = {"ksp_type": "fgmres", "ksp_atol": 0.0, "ksp_max_it": 200}
_V_CYCLE = {"pc_type": "mg", "mg_levels_ksp_max_it": 2, "mg_coarse_ksp_type": "preonly"}
_ASSEMBLED = {"mat_type": "aij"}
_LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
_STAR_PATCHES = {
    "ksp_type": "gmres",
    "pc_type": "python",
    "pc_python_type": "firedrake.ASMStarPC",
    "pc_star": {"construct_dim": 0, "backend": "tinyasm"},
}

# The Krylov loop checks the residual, and refines the solution if the factors were inexact.
DIRECT = Solver("direct", _KRYLOV | {"ksp_max_it": 20}, tuned=True)
MULTIGRID = Solver(
    "multigrid",
    _KRYLOV | _V_CYCLE | {"mg_levels_ksp_type": "richardson", "ksp_initial_guess_nonzero": True},
    tuned=True,
    iterative=True,
    # The patches of r = 1 are small and cheap, and alone they let the iterations grow as nu nears 0.5.
    at_lowest_degree={"mg_levels_ksp_type": "gmres", "mg_levels_ksp_max_it": 4},
)
# Its own loop runs on the cells' rims. The true residual is checked after it.
SHORT_STEP = Solver("short-step", {"ksp_type": "preonly"}, tuned=True)
REFERENCE_LU = Solver("reference-lu", _ASSEMBLED | _KRYLOV | {"ksp_max_it": 20} | _LU, tuned=False)
REFERENCE_VANKA = Solver(
    "reference-vanka",
    _ASSEMBLED | _KRYLOV | _V_CYCLE | {"mg_levels": _STAR_PATCHES, "mg_coarse": _LU},
    tuned=False,
    takes_turned_axes=False,
)

SOLVERS = {each.name: each for each in (DIRECT, MULTIGRID, SHORT_STEP, REFERENCE_LU, REFERENCE_VANKA)}
TUNED = tuple(name for name, each in SOLVERS.items() if each.tuned)
FOR_ANY_STEP = (DIRECT.name, MULTIGRID.name)
CHOICES = ("auto", *SOLVERS)


def solver_named(name: str) -> Solver:
    """For "auto" it is one that can do the same as any that it may choose."""
    return SOLVERS.get(name, DIRECT)
