"""The impedances of the half-space beyond a boundary, for waves along its normal."""

import functools
from collections.abc import Iterator

import firedrake as fd
import ufl
from ufl import dot, inner, outer, sqrt, sym
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Memory
from biotcg.formulas.parameters import derivative, parameters_in
from biotcg.mesh.names import Place
from biotcg.physics.calculus import padded
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE, Coefficients
from biotcg.physics.memories import Flow
from biotcg.physics.solid import hooke
from biotcg.physics.terms import BuiltInTerm, Term


class Impedance:
    def __init__(self, normal: Expr, material: Coefficients, drained: bool) -> None:
        """The moduli are the normal entry of the acoustic tensor n . C . n, and the mean of its others."""
        self._normal, self._material = normal, material
        normal = normal if material.radius is None else padded(normal)
        dimension = normal.ufl_shape[0]

        def modulus(direction: Expr) -> Expr:
            return dot(direction, hooke(sym(outer(direction, normal)), material) * normal)

        if material.stiffness is None:
            self._drained, self._shear = material.lame_lambda + 2 * material.shear, material.shear
        else:
            self._drained = modulus(normal)
            self._shear = (sum(map(modulus, ufl.unit_vectors(dimension))) - self._drained) / (dimension - 1)
        self._compression = self._drained + (0 if drained else _undrained_stiffening(normal, material))
        self._lysmer = [sqrt(material.inertia * each) for each in (self._compression, self._shear)]

    def traction(self, v: Expr) -> Expr:
        """rho c_p v_normal + rho c_s v_tangential."""
        return self._split(v, *self._lysmer)

    def _split(self, v: Expr, along: Expr, across: Expr) -> Expr:
        return (along - across) * dot(v, self._normal) * self._normal + across * v

    def flow_terms(self, flow: Flow, on: Place) -> Iterator[Term]:
        """What the fluid's inertia adds, at frequencies where it outweighs the viscous drag.

        There (traction, -p) = -Z (v, flux) along the normal, where Z is the geometric mean of the matrices of
        masses and of moduli. The terms come once, and once negated with a memory, so that slow motion and
        steady pressure meet the sealed dashpots alone. The whole is passive at every frequency.
        """
        fluid, rho, rho_f = self._material.diffusions[PRESSURE], self._material.inertia, flow.fluid_density
        stores = fluid.storage > 0
        mass = flow.inertial_time / flow.mobility
        modulus = 1 / ufl.conditional(stores, fluid.storage, 1)
        # Each is (solid, mixed, fluid). Outside the flow's region the values only have to be finite.
        masses, moduli = (
            (rho, rho_f, mass),
            (self._compression, _along(self._normal, fluid.coupling) * modulus, modulus),
        )
        roots = [sqrt(ufl.max_value(a * c - b**2, 1e-30)) for a, b, c in (masses, moduli)]
        mean = [left / roots[0] + right / roots[1] for left, right in zip(masses, moduli, strict=True)]
        norm = sqrt(roots[0] * roots[1] / ufl.max_value(mean[0] * mean[2] - mean[1] ** 2, 1))
        solid, mixed, of_fluid = (norm * each for each in mean)
        along = solid - mixed**2 / of_fluid - self._lysmer[0]
        across = sqrt(self._shear * ufl.max_value(rho - rho_f**2 / mass, 0)) - self._lysmer[1]

        def terms(sign: Expr, memory: Memory | None) -> Iterator[Term]:
            term = functools.partial(
                BuiltInTerm, on=on, regions=flow.region.name, memory=memory, gives_way=True
            )
            yield term(
                DISPLACEMENT,
                DISPLACEMENT,
                lambda v, w: sign * inner(self._split(v, along, across), w),
                derivative=1,
            )
            yield term(
                DISPLACEMENT,
                PRESSURE,
                lambda v, q: -sign * mixed / of_fluid * dot(v, self._normal) * q,
                derivative=1,
                mutual=True,
            )
            yield term(PRESSURE, PRESSURE, lambda p, q: sign / of_fluid * p * q)

        slopes = {
            name: [[2 * float(derivative(flow.inertial_time, name))], [0.0]]
            for name in parameters_in(flow.inertial_time)
        }
        slow = Memory(f"{flow.memory.name} through {on}", (2 * flow.fit.mean_time,), (1.0,), slopes=slopes)
        for sign, memory in ((1.0, None), (-1.0, slow)):
            yield from terms(ufl.conditional(stores, fd.Constant(sign), 0), memory)


def _undrained_stiffening(normal: Expr, material: Coefficients) -> Expr:
    """alpha . S^-1 alpha with the storage matrix S, by eliminating the pressure and then the temperature."""
    alphas = {name: _along(normal, each.coupling) for name, each in material.diffusions.items()}
    storages = {name: each.storage for name, each in material.diffusions.items()}
    if (beta := material.mixture_expansion) is not None:
        alphas[TEMPERATURE] = alphas[TEMPERATURE] + _ratio(alphas[PRESSURE] * beta, storages[PRESSURE])
        storages[TEMPERATURE] = storages[TEMPERATURE] - _ratio(beta**2, storages[PRESSURE])
    if material.heating is not True:
        alphas[TEMPERATURE] *= 1.0 * material.heating
    return sum(_ratio(alphas[name] ** 2, storages[name]) for name in alphas)


def _along(normal: Expr, coupling: Expr) -> Expr:
    return dot(padded(normal), coupling * padded(normal)) if coupling.ufl_shape else coupling


def _ratio(value: Expr, storage: Expr) -> Expr:
    """0 where nothing is stored."""
    return ufl.conditional(storage > 0, value, 0) / ufl.conditional(storage > 0, storage, 1)
