"""A model as a list of fields, integrals, loads and prescribed values. All else is derived from it.

The first field is a vector of second order in time. Its unknown is its rate, and a state also holds the field
itself, the unknown's integral. The other fields are scalars of first order, and are their own unknowns.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ufl.core.expr import Expr

from biotcg.mesh.names import Cells, Mesh, Site
from biotcg.mesh.nodes import Nodes, NodesOn
from biotcg.mesh.points import Point

VECTOR = 0
"""The number of the vector field."""
INTEGRAL, VALUE, RATE = -1, 0, 1
"""What a term takes of its unknown. Each is the power of z that stands for it, where z is d/dt."""


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    cells: Cells
    """Where it lives."""
    initial: tuple[Expr, ...]
    """Its value at the start, and for the vector field also its rate."""
    flux: Callable[[Mapping[str, Expr]], Expr] | None = None
    """From all fields by name. Times the outer normal, it is the load that they take from a facet."""
    offset: float = 0.0
    unit: float = 1.0
    """Users know the field plus `offset`, and its loads times `unit`."""


@dataclass(frozen=True, order=True)
class Block:
    """A part of the left side: how the field `columns` enters the equation of the field `rows`."""

    rows: int
    columns: int
    power: int
    componentwise: bool = False
    """Whether it is a scalar matrix that acts alike on each component of the vector field."""

    def symbol(self, z: complex) -> complex:
        return z**self.power

    @property
    def skew(self) -> bool:
        """Whether it joins the vector field and a scalar. With its partner it only passes energy on."""
        return (self.rows == VECTOR) != (self.columns == VECTOR)


def sign(field: int) -> int:
    """The factor on a field's equation that makes the whole system symmetric."""
    return 1 if field == VECTOR else -1


@dataclass(frozen=True, eq=False)
class Integral:
    """A term of the left side."""

    block: Block
    integrand: Callable[[Expr, Expr], Expr]
    """Of what it takes of the unknown, and of the test function."""
    site: Site | None
    """The facets that it is taken over; None for the cells."""
    cells: Cells
    mutual: bool
    """Whether it also stands for its partner, in which the two fields have changed places."""
    label: str


@dataclass(frozen=True, eq=False)
class Load:
    """A term of the right side: per volume, per area on a site, or at a point."""

    field: int
    value: Expr
    site: Site | None = None
    point: Point | None = None


@dataclass(frozen=True, eq=False)
class Prescribed:
    """The value of one component of a field on a site."""

    field: int
    component: int
    site: Site
    value: Expr


@dataclass(frozen=True, eq=False)
class Equations:
    """The fields and terms of a problem, as the solvers take them."""

    mesh: Mesh
    time: Expr
    fields: tuple[Field, ...]
    integrals: tuple[Integral, ...]
    loads: tuple[Load, ...]
    prescribed: tuple[Prescribed, ...]
    """Where two of these meet, the later one holds."""
    exact: bool = False
    """Whether the fields' initial values, as formulas in time, are the solution."""

    def nodes(self, data: Prescribed) -> Nodes:
        return NodesOn(data.site, self.fields[data.field].cells)
