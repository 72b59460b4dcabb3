"""Checks terms, and sorts them into those that blocks can hold and the general ones."""

import inspect
from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.algorithms.check_arities import ArityMismatch
from ufl.classes import Restricted, Zero
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from biotcg.discretisation.cell_matrices import unsymmetric_integrals
from biotcg.discretisation.equations import VALUE, VECTOR, Equations, GeneralTerm, Integral
from biotcg.discretisation.general import plain_arguments
from biotcg.discretisation.spaces import spaces_for
from biotcg.errors import InputError
from biotcg.formulas.evaluation import signals_in
from biotcg.mesh.names import Cells, Site, common_cells, names_of
from biotcg.physics.body import Body
from biotcg.physics.terms import BuiltInTerm, NonlinearTerm, Term, as_general, as_integral, in_general

AnyTerm = Term | NonlinearTerm


class Terms:
    """Those of one phase. Every method is collective."""

    def __init__(self, body: Body) -> None:
        self._body = body
        self._arguments, self._tests = plain_arguments(body.mesh, len(body.fields) - 1, body.time)
        self._integrals: list[Integral] = []
        self._doubted: list[Integral] = []
        """Those whose symmetry only their matrices can tell."""
        self._general: list[GeneralTerm] = []
        self.linear: list[Expr] = []
        """The integrands of `Term`s. The solvers read their Constants and Functions when they are set up."""

    def add(self, term: AnyTerm, label: str | None = None, own: bool = False) -> None:
        """A user's `own` is checked. Others are known to be sound, and symmetric if they are a `Term`."""
        mesh, fields = self._body.mesh, self._body.fields
        if isinstance(term, NonlinearTerm):
            general = as_general(term, mesh, fields)
            if own:
                _require_arguments(term.integrand, "the state and the test function")
                self._check(
                    lambda: general.integrand(self._arguments, self._tests[general.rows]), general.site, 1
                )
            self._add_general(replace(general, label=label or general.label))
            return
        integral = as_integral(term, mesh, fields)
        integral = replace(integral, label=label or integral.label)
        if own:
            _require_arguments(term.integrand, "the trial field and the test function")
            self._check(lambda: self._bilinear(integral), integral.site, 2)
        if (own or label) and not isinstance(term, BuiltInTerm):
            self.linear.append(self._bilinear(integral))
        one_way = isinstance(term, BuiltInTerm) and term.one_way
        if one_way or (own and not _may_be_a_block(integral, self.linear[-1])):
            for general in in_general(integral):
                self._add_general(general)
        elif not integral.block.memory or integral.cells != frozenset():
            self._integrals.append(integral)
            self._doubted += [integral] * (own and not integral.mutual)

    def into(self, equations: Equations) -> Equations:
        """With these terms."""
        unsymmetric = []
        if self._doubted:
            trial = replace(equations, integrals=tuple(self._doubted))
            unsymmetric = unsymmetric_integrals(trial, spaces_for(equations, 1))
        return replace(
            equations,
            integrals=tuple(each for each in self._integrals if each not in unsymmetric),
            general=(*self._general, *(term for each in unsymmetric for term in in_general(each))),
        )

    def _bilinear(self, integral: Integral) -> Expr:
        trial = fd.TrialFunction(self._tests[integral.block.columns].function_space())
        return ufl.as_ufl(integral.integrand(trial, self._tests[integral.block.rows]))

    def _add_general(self, term: GeneralTerm) -> None:
        """It acts only where all the fields that it reads live."""
        integrand, fields = (
            ufl.as_ufl(term.integrand(self._arguments, self._tests[term.rows])),
            self._body.fields,
        )
        held = extract_coefficients(integrand)
        read: list[Cells] = [
            fields[max(i - 1, VECTOR)].cells for i, each in enumerate(self._arguments.state) if each in held
        ]
        cells = common_cells(term.cells, *read)
        if cells != frozenset() and not isinstance(integrand, Zero):
            self._general.append(replace(term, cells=cells, across=has_type(integrand, Restricted)))

    def _check(self, build: Callable[[], Expr], site: Site | None, arguments: int) -> None:
        mesh, linear = self._body.mesh, "both the trial field and " * (arguments == 2) + "the test function"
        # `math.cos(t)` would freeze t at its present value; with NaN there, the result gives that away.
        present = float(self._body.time)
        self._body.time.assign(float("nan"))
        try:
            integrand = ufl.as_ufl(build())
            if isinstance(integrand, Zero) and not integrand.ufl_shape:
                return
            across = has_type(integrand, Restricted)
            form = integrand * (ufl.dS if across else ufl.ds if site else ufl.dx)(domain=mesh)
            ufl.algorithms.compute_form_data(form)
        except InputError:
            raise
        except ArityMismatch:
            hint = " Give it as a NonlinearTerm." * (arguments == 2)
            raise InputError(f"it is not linear in {linear}.{hint}") from None
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            raise InputError(f"its integrand is no scalar UFL expression ({error}).") from error
        finally:
            self._body.time.assign(present)
        if len(form.arguments()) != arguments:
            raise InputError(
                f"it is not linear in {linear}." + " Give a load as a source." * (arguments == 2)
            )
        if any(
            isinstance(each, ufl.classes.ScalarValue) and each.value() != each.value()
            for each in traverse_unique_terminals(integrand)
        ):
            raise InputError(
                "it is not finite. Build it from the functions of `ufl`, not of `math` or `numpy`."
            )
        if any(domain is not mesh for domain in ufl.domain.extract_domains(integrand)):
            raise InputError("it is defined on another mesh than the problem's.")
        if across and site and site.outer:
            raise InputError("a jump or an average needs facets inside the body. Without `on` it takes all.")
        if across and (site.parted(mesh)[2] if site else names_of(mesh).faces):
            raise InputError(
                "a jump or an average cannot be taken where the mesh is split. Name other facets with `on`."
            )
        if arguments == 2 and signals_in(integrand):
            raise InputError("it varies in time. Give it as a NonlinearTerm, with the series of state.time.")


def _require_arguments(integrand: Callable[..., Expr], names: str) -> None:
    try:
        inspect.signature(integrand).bind(None, None)
    except TypeError:
        raise InputError(
            f"its integrand must be a function of {names} alone. For a term that varies in time, "
            "a NonlinearTerm's state has the time."
        ) from None


def _may_be_a_block(integral: Integral, integrand: Expr) -> bool:
    """A block lies within single cells. Between the displacement and a scalar it is like Biot's coupling."""
    return not has_type(integrand, Restricted) and (not integral.block.skew or integral.block.power == VALUE)
