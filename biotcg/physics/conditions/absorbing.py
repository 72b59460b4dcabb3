"""Lysmer's dashpots."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import ufl
from ufl import dot, inner, outer, sqrt, sym
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Support
from biotcg.physics.body import Body
from biotcg.physics.calculus import in_plane, padded
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE, Coefficients
from biotcg.physics.conditions.base import BoundaryCondition, Part
from biotcg.physics.solid import hooke
from biotcg.physics.terms import Term


@dataclass(frozen=True, eq=False)
class Absorbing(BoundaryCondition):
    """Lysmer's dashpots: the traction in Pa is -rho (c_p v_normal + c_s v_tangential).

    c_p is the undrained wave speed, which holds when the fluid has no time to flow within a period.
    It is the drained one with ``drained=True``, and where the storage is 0.
    After a start in equilibrium or from a given stress, the boundary also carries its static reaction.
    """

    _: KW_ONLY
    drained: bool = False

    case_keys = {"absorbing": (False, True, "drained")}
    exclusive = True

    @classmethod
    def from_case(cls, place: Any, values: Mapping[str, Any]) -> "Absorbing":
        return cls(place, drained=values["absorbing"] == "drained")

    def parts(self, body: Body) -> Iterator[Part]:
        site, normal = body.outer_surface(self.on), ufl.FacetNormal(body.mesh)
        yield Support(site)
        if body.initial_stress is not None:
            traction = in_plane(body.initial_stress, body.dimension) * normal
            yield replace(body.surface_load(DISPLACEMENT, self.on, traction), cells=body.first_cells)
        integrand = functools.partial(_dashpots, normal, body.material, self.drained)
        yield Term(DISPLACEMENT, DISPLACEMENT, integrand, derivative=1, on=self.on)


def _dashpots(normal: Expr, material: Coefficients, drained: bool, v: Expr, w: Expr) -> Expr:
    """The integrand of <rho c_p v_n, w_n> + <rho c_s v_t, w_t>.

    The moduli come from the acoustic tensor n . C . n: its normal entry, and the mean of its others.
    """
    if material.radius is not None:
        normal, v, w = map(padded, (normal, v, w))
    dimension = normal.ufl_shape[0]

    def modulus(direction: Expr) -> Expr:
        return dot(direction, hooke(sym(outer(direction, normal)), material) * normal)

    compression = modulus(normal)
    shear = (sum(modulus(axis) for axis in ufl.unit_vectors(dimension)) - compression) / (dimension - 1)
    if not drained:
        compression += _undrained_stiffening(normal, material)
    along = dot(v, normal) * dot(w, normal)
    return sqrt(material.inertia * compression) * along + sqrt(material.inertia * shear) * (
        inner(v, w) - along
    )


def _undrained_stiffening(normal: Expr, material: Coefficients) -> Expr:
    """alpha . S^-1 alpha with the storage matrix S, by eliminating the pressure and then the temperature."""
    alphas = {name: dot(normal, each.coupling * normal) for name, each in material.diffusions.items()}
    storages = {name: each.storage for name, each in material.diffusions.items()}
    if (beta := material.mixture_expansion) is not None:
        alphas[TEMPERATURE] += _ratio(alphas[PRESSURE] * beta, storages[PRESSURE])
        storages[TEMPERATURE] -= _ratio(beta**2, storages[PRESSURE])
    return sum(_ratio(alphas[name] ** 2, storages[name]) for name in alphas)


def _ratio(value: Expr, storage: Expr) -> Expr:
    """0 where nothing is stored."""
    return ufl.conditional(storage > 0, value, 0) / ufl.conditional(storage > 0, storage, 1)
