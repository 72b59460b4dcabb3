"""Flow and conduction along an interface: (T grad_t p, grad_t q) on its facets, with the tangential gradient.

Where the field jumps, each face has half of T. Water that flows there carries heat as it does in the ground.
"""

from collections.abc import Callable, Iterator

import ufl
from ufl import dot, grad
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Load
from biotcg.errors import InputError
from biotcg.mesh.names import Place, cell_mask, find_site
from biotcg.physics.body import Body
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE
from biotcg.physics.terms import (
    BuiltInNonlinearTerm,
    BuiltInTerm,
    NonlinearTerm,
    Term,
    TermState,
    fields_of,
    opening_in,
)


def along(vector: Expr, body: Body) -> Expr:
    normal = ufl.FacetNormal(body.mesh)
    return vector - dot(vector, normal) * normal


def conduction_along(body: Body, on: Place, name: str | None, transmissivity: Expr) -> Term:
    field = body.scalar(name)
    if not any(
        body.mesh.comm.allgather(
            find_site(body.mesh, on)
            .sides(body.mesh)
            .shares(body.mesh, body.extents[body.fields.index(field)])
            .any()
        )
    ):
        raise InputError(f"nothing can flow along it, since the ground beside it has no {field.name}.")

    def integrand(p: Expr, q: Expr) -> Expr:
        return transmissivity / field.unit * dot(along(grad(p), body), grad(q))

    return BuiltInTerm(field.name, field.name, integrand, on=on, gives_way=True)


def flow_along(
    body: Body, on: Place, transmissivity: Callable[[Expr], Expr], widens: bool
) -> Iterator[Term | NonlinearTerm | Load]:
    """`transmissivity` is a function of the opening, which counts only if the interface `widens`."""
    material, fluid = body.material, body.material.diffusions[PRESSURE]
    if material.retention:
        raise InputError("flow along it does not work with retention, since it would not fall dry.")
    closed = transmissivity(ufl.zero())
    linear = conduction_along(body, on, PRESSURE, closed)

    def flow(state: TermState) -> Expr:
        fields = fields_of(state)[0]
        driving = grad(fields[PRESSURE]) if fluid.weight is None else grad(fields[PRESSURE]) - fluid.weight
        driving += (
            ufl.zero(body.dimension) if fluid.buoyancy is None else fluid.buoyancy * fields[TEMPERATURE]
        )
        return -(transmissivity(opening_in(state)) if widens else closed) * along(driving, body)

    if widens or fluid.buoyancy is not None:
        yield BuiltInNonlinearTerm(
            PRESSURE, lambda state, q: -dot(flow(state), grad(q)), on=on, gives_way=True
        )
    else:
        yield linear
        if fluid.weight is not None:
            driven, index = closed * along(fluid.weight, body), body.fields.index(body.field(PRESSURE))
            site = find_site(body.mesh, on)
            yield Load(index, driven, site, against=grad, drift=dot(driven, fluid.weight), gives_way=True)
    if material.carriers:
        assert material.fluid_heat_capacity is not None
        capacity = material.fluid_heat_capacity / body.field(TEMPERATURE).unit

        def carried(state: TermState, q: Expr) -> Expr:
            return capacity * dot(flow(state), grad(fields_of(state)[0][TEMPERATURE])) * q

        yield BuiltInNonlinearTerm(TEMPERATURE, carried, on=on, gives_way=True, stands_in=False)


def ground_viscosity(body: Body, on: Place) -> Expr:
    """That of the wet regions beside an interface."""
    mesh, total = body.mesh, ufl.zero()
    cells = find_site(mesh, on).sides(mesh).cells
    wet = cells[cell_mask(mesh, body.field(PRESSURE).cells)[cells]]
    changing = [each.region for each in body.material.changing if "viscosity" in each.given]
    for region in body.material.regions:
        if any(mesh.comm.allgather(region.mask[wet].any())):
            if "viscosity" not in region.given or region in changing:
                raise InputError(
                    "an aperture needs a viscosity, and the ground beside it has no fixed one. Give it here."
                )
            total += region.indicator * region.given["viscosity"]
    return total + ufl.conditional(total > 0, 0, 1)
