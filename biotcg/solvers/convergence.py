"""What counts as a solution: the true residual meets the tolerance, whatever PETSc was told and reports."""

from collections.abc import Callable

from firedrake.petsc import PETSc

from biotcg.errors import SolverError
from biotcg.solvers.direct.mumps_errors import raise_if_mumps_failed

_CORRECTIONS = 3
_ROUND_OFF = 1e-14
"""Rounding alone leaves a residual of up to this much of the solution, in a matrix with a diagonal near 1."""
_MOST_ROUND_OFF = 1e-4
"""Of the right side. A solution so large that its rounding errors exceed this is a singular system's."""
_ADVICE = (
    "Watch it with -ksp_monitor_true_residual; try a higher -ksp_max_it, more smoothing with "
    "-mg_levels_ksp_type gmres -mg_levels_ksp_max_it 4, a looser rtol, or the direct solver."
)


def raise_if_diverged(ksp: PETSc.KSP) -> None:
    if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
        raise_if_mumps_failed(ksp.getPC())
    if ksp.getConvergedReason() < 0:
        raise SolverError(f"the solve did not converge: {_outcome(ksp)}. {_ADVICE}")


def meet_tolerance(
    ksp: PETSc.KSP, rtol: float, measure: Callable[[], tuple[float, float]], correct: Callable[[float], int]
) -> int:
    """Check a finished solve, mend it if PETSc went by another norm, and return the added iterations.

    `measure` gives the norms of the true residual and of the solution, relative to the right side's.
    `correct` solves for the residual last measured, to a relative tolerance, and gives its iterations.
    """
    iterations = 0
    for attempt in range(_CORRECTIONS + 1):
        residual, solution = measure()
        goal = max(rtol, min(_ROUND_OFF * max(solution, 1.0), _MOST_ROUND_OFF))
        if residual <= goal:
            return iterations
        if attempt == _CORRECTIONS or not residual < float("inf") or _counts_only(ksp, residual):
            break
        iterations += correct(min(0.1, 0.1 * goal / residual))
    raise SolverError(
        f"the solve did not converge: PETSc reports {_outcome(ksp)}, but the true residual is "
        f"{residual:.1e} of the right side, and the tolerance is {rtol:.1e}. {_ADVICE}"
    )


def _counts_only(ksp: PETSc.KSP, residual: float) -> bool:
    """Whether it was told to take a fixed number of iterations, and is far from a solution after them."""
    return ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS and residual > _MOST_ROUND_OFF


def _outcome(ksp: PETSc.KSP) -> str:
    names = {
        value: name
        for name, value in vars(PETSc.KSP.ConvergedReason).items()
        if name.startswith(("DIVERGED", "CONVERGED"))
    }
    return f"{names.get(ksp.getConvergedReason(), 'no result')} after {ksp.getIterationNumber()} iterations"
