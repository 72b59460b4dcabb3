"""Users' own scalar fields, and the checks of their own terms."""

import inspect
import re
from dataclasses import KW_ONLY, dataclass

import firedrake as fd
import ufl
from ufl.algorithms.check_arities import ArityMismatch
from ufl.core.expr import Expr

from biotcg.discretisation.equations import VECTOR, Integral
from biotcg.errors import InputError
from biotcg.formulas.evaluation import signals_in
from biotcg.formulas.values import Value
from biotcg.mesh.names import Mesh, Place

_TAKEN = (
    "displacement",
    "velocity",
    "pressure",
    "temperature",
    "stress",
    "effective_stress",
    "flux",
    "heat_flux",
)
_COLUMNS = r"[pT]|[uva]_[xyz]|stress_\w\w"


@dataclass(frozen=True, eq=False)
class ScalarField:
    """A further scalar field, with the pressure's elements. Its equation is the `Term`s that test it.

    name: letters, digits and underscores. It also names its column in `probes.csv` and its array.
    regions: where it lives; everywhere by default.
    initial: its value at the start. source: the right side of its equation, per volume.
    """

    name: str
    _: KW_ONLY
    regions: Place | None = None
    initial: Value = 0.0
    source: Value = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not re.fullmatch(r"[A-Za-z]\w*", self.name, re.ASCII):
            raise InputError(
                f"a field's name must be a word of letters, digits and underscores, not {self.name!r}."
            )
        if self.name in _TAKEN or re.fullmatch(_COLUMNS, self.name):
            raise InputError(
                f'"{self.name}" is the name of a built-in quantity. Choose another for the field.'
            )


def checked_integrand(integral: Integral, mesh: Mesh) -> Expr:
    """The integrand on stand-ins for its two functions, once it is known to be one that the solvers take."""
    spaces = [
        fd.VectorFunctionSpace(mesh, "CG", 2) if field == VECTOR else fd.FunctionSpace(mesh, "CG", 1)
        for field in (integral.block.columns, integral.block.rows)
    ]
    arguments = fd.TrialFunction(spaces[0]), fd.TestFunction(spaces[1])
    try:
        inspect.signature(integral.integrand).bind(*arguments)
    except TypeError:
        raise InputError(
            "its integrand must be a function of the trial field and the test function alone; "
            "a term cannot vary in time."
        ) from None
    try:
        integrand = ufl.as_ufl(integral.integrand(*arguments))
        if isinstance(integrand, ufl.classes.Zero) and not integrand.ufl_shape:
            return integrand
        if ufl.algorithms.analysis.has_type(integrand, ufl.classes.Restricted):
            raise InputError("it has a jump or an average across facets, which a term cannot take.")
        form = integrand * (ufl.ds if integral.site else ufl.dx)(domain=mesh)
        ufl.algorithms.compute_form_data(form)
    except ArityMismatch:
        raise InputError("it is not linear in the trial field and in the test function.") from None
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"its integrand is no scalar UFL expression ({error}).") from error
    if len(form.arguments()) != 2:
        raise InputError(
            "it is not linear in both the trial field and the test function. Give a load as a source."
        )
    if signals_in(integrand):
        raise InputError("it varies in time, and only loads and prescribed values may.")
    if any(domain is not mesh for domain in ufl.domain.extract_domains(integrand)):
        raise InputError("it is defined on another mesh than the problem's.")
    return integrand
