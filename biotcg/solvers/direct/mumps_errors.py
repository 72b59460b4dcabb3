"""What MUMPS's error codes mean, and the way out of each. The codes are INFOG(1) of its manual."""

from firedrake.petsc import PETSc

from biotcg.errors import SolverError

OUT_OF_ROOM = (-8, -9, -11, -12, -14, -15, -17, -20)
"""Its estimate of the workspace was too low. Only then does a larger margin, ICNTL(14), help."""
_OUT_OF_MEMORY = (-5, -7, -13)
_SINGULAR = (-6, -10)
_SMALLER = "Try the multigrid solver, fewer cells or lower degrees"


def mumps_error(code: int, margin: int) -> SolverError:
    """`margin` is the percentage that it last added to its workspace."""
    if code in OUT_OF_ROOM:
        cause = f"its workspace was too small. Try -mat_mumps_icntl_14 {max(2 * margin, 100)}"
    elif code in _OUT_OF_MEMORY:
        cause = f"memory ran out. {_SMALLER}, or a machine or a ulimit with more memory"
    elif code in _SINGULAR:
        cause = (
            "the system is singular. Check that the conditions hold every part of the body, and that no "
            "coefficient vanishes or is out of all proportion"
        )
    elif code == -19:
        cause = "it needs more memory than -mat_mumps_icntl_23 allows. Raise that, or leave it out"
    elif code == -51:
        cause = f"the system is too large for its 32-bit indices. {_SMALLER}"
    else:
        cause = "its manual explains the code. Leave out any -mat_mumps options, or try the multigrid solver"
    return SolverError(f"MUMPS failed with the error code {code}: {cause}.")


def raise_if_mumps_failed(pc: PETSc.PC) -> None:
    """For factors that PETSc holds, also those of multigrid's coarsest level."""
    if pc.getType() == "mg":
        raise_if_mumps_failed(pc.getMGCoarseSolve().getPC())
    elif pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        factors = pc.getFactorMatrix()
        if (code := factors.getMumpsInfog(1)) < 0:
            raise mumps_error(code, factors.getMumpsIcntl(14))
