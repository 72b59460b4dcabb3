"""Pore fluid, and heat in the same form: (c0 p_t, q) + (alpha div u_t, q) + (K grad p, grad q) = loads(q).

Each pushes on the solid with -(alpha p, div w). Where there are both, each also has -(beta x_t, q) of the
other.
"""

from ufl import grad, inner
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Load
from biotcg.physics.calculus import divergence, vector_gradient
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE, Coefficients, Diffusion
from biotcg.physics.terms import Term


def darcy_flux(p: Expr, diffusion: Diffusion) -> Expr:
    """-K (grad p - fluid_density gravity)."""
    return -diffusion.mobility * (grad(p) if diffusion.weight is None else grad(p) - diffusion.weight)


def content_rate(v: Expr, diffusion: Diffusion, radius: Expr | None) -> Expr:
    """alpha div v: the rate at which deformation makes room for fluid."""
    alpha = diffusion.coupling
    return inner(alpha, vector_gradient(v, radius)) if alpha.ufl_shape else alpha * divergence(v, radius)


def sinking(field: int, diffusion: Diffusion) -> Load:
    """(K fluid_density gravity, grad q): the flow that gravity drives."""
    flux = diffusion.mobility * diffusion.weight
    return Load(field, flux, against=grad, drift=inner(flux, diffusion.weight))


def diffusion_terms(material: Coefficients) -> list[Term]:
    terms = [
        term
        for name, diffusion in material.diffusions.items()
        for term in _own_terms(name, diffusion, material.radius)
    ]
    if (beta := material.mixture_expansion) is not None:
        terms.append(
            Term(PRESSURE, TEMPERATURE, lambda rate, q: inner(-beta * rate, q), derivative=1, mutual=True)
        )
    return terms


def _own_terms(name: str, diffusion: Diffusion, radius: Expr | None) -> list[Term]:
    return [
        Term(
            DISPLACEMENT, name, lambda v, q: content_rate(v, diffusion, radius) * q, derivative=1, mutual=True
        ),
        Term(name, name, lambda rate, q: inner(diffusion.storage * rate, q), derivative=1),
        Term(name, name, lambda p, q: -inner(-diffusion.mobility * grad(p), grad(q))),
    ]
