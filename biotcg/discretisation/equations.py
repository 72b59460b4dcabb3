"""A model as a list of fields, integrals, loads and prescribed values. All else is derived from it.

The first field is a vector of second order in time. Its unknown is its rate, and a state also holds the field
itself, the unknown's integral. The other fields are scalars of first order, and are their own unknowns.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from ufl.core.expr import Expr

from biotcg.discretisation.point_laws import JointLawMaker, LawMaker
from biotcg.formulas.evaluation import components
from biotcg.mesh.names import Cells, Markers, Mesh, Site, common_cells
from biotcg.mesh.nodes import Nodes, NodesOn
from biotcg.mesh.points import Point

Kind = TypeVar("Kind")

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
    offset: float = 0.0
    unit: float = 1.0
    """Users know the field plus `offset`, and its loads times `unit`."""
    given: bool = False
    """Whether a start in equilibrium keeps its initial value."""


@dataclass(frozen=True)
class Memory:
    """The factor sum(weight / (1 + time z)) on some terms.

    They act on the weighted sum of filtered copies y of the unknowns x, each with time y_t + y = x.
    """

    name: str
    times: tuple[float, ...]
    weights: tuple[float, ...]
    of_rate: bool = False
    """Whether the vector's copies filter its unknown's derivative, and its equation takes theirs."""
    slopes: Mapping[str, Sequence[Sequence[float]]] = field(default_factory=dict, compare=False)
    """For each parameter that it depends on, the derivatives of the times and of the weights."""
    lossless: bool = False
    """Whether its times are far longer than any run. Its copies then integrate the unknowns, from 0."""
    absorbs: bool = False
    """Whether it stands for ground beyond the body, so that all which it takes in is lost."""

    def symbol(self, z: complex) -> complex:
        return sum(weight / (1 + time * z) for time, weight in zip(self.times, self.weights, strict=True))


@dataclass(frozen=True)
class Block:
    """A part of the left side: how the field `columns` enters the equation of the field `rows`."""

    rows: int
    columns: int
    power: int
    componentwise: bool = False
    """Whether it is a scalar matrix that acts alike on each component of the vector field."""
    memory: Memory | None = None
    one_way: bool = False
    """Whether it is a part of a general term's derivative, and so neither symmetric nor with a partner."""

    def symbol(self, z: complex) -> complex:
        return z**self.power * (self.memory.symbol(z) if self.memory else 1)

    @property
    def partner(self) -> "Block":
        return replace(self, rows=self.columns, columns=self.rows)

    @property
    def skew(self) -> bool:
        """Whether it joins the vector field and a scalar. With its partner it only passes energy on."""
        return (self.rows == VECTOR) != (self.columns == VECTOR)

    @property
    def static(self) -> bool:
        """Whether it or its partner acts in the vector field's equation on a body at rest."""
        return self.power == INTEGRAL or (self.skew and self.power == VALUE)

    @property
    def steady(self) -> bool:
        """Whether it acts among the scalars while they stay as they are."""
        return self.power == VALUE and VECTOR not in (self.rows, self.columns)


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
    at_nodes: bool = False
    """As for a `GeneralTerm`."""


@dataclass(frozen=True, eq=False)
class Arguments:
    """What a general term may depend on, in UFL."""

    time: Expr
    state: tuple[Expr, ...]
    """The displacement, the velocity and each scalar."""
    counted: tuple[Expr, ...]
    """Each field as it makes stress: counted from when its cells were placed, or from the stress in place."""
    opening: Expr | None = None
    """On the faces of interfaces that widen, by how much they have opened."""


@dataclass(frozen=True, eq=False)
class GeneralTerm:
    """A term of the left side that no block can hold: nonlinear, unsymmetric, changing, or across facets."""

    rows: int
    """The field into whose equation it goes."""
    integrand: Callable[[Arguments, Expr], Expr]
    """Of the arguments and the test function."""
    stored: bool
    """Whether it is a stored amount, whose rate goes into the equation."""
    site: Site | None
    cells: Cells
    label: str
    linear: bool = False
    across: bool = False
    """Whether it joins the two sides of inner facets: those of its site, or all."""
    stands_in: bool = True
    """Whether the symmetric part of its derivative helps the solvers."""
    simplified: Callable[[Arguments, Expr], Expr] | None = None
    """An integrand whose derivative helps them more."""
    rough: bool = False
    """Whether its derivative jumps, or changes by orders of magnitude within a step."""
    at_nodes: bool = False
    """Whether its facets are integrated at the scalars' nodes, so that each node switches on its own."""
    is_load: bool = False
    """Whether the balances count it among what is given."""


@dataclass(frozen=True, eq=False)
class Steep:
    """A scalar field whose terms fall off steeply once it is negative, as a permeability does in suction."""

    field: int
    rate: Expr
    """One over the range in which they do; 0 where they do not."""
    sharpness: Expr
    """A Constant factor in that rate, which a solver may lower for a while."""


@dataclass(frozen=True, eq=False)
class LawTerm:
    """A region whose effective stress follows a law, in place of the elasticity that its blocks have."""

    name: str
    label: str
    cells: Cells
    placed: float | None
    """When it came."""
    make: LawMaker
    lame: Expr
    shear: Expr
    swelling: tuple[int, Expr] | None
    """With heat: that field, and the strain that a unit of it brings. All tensors have three rows."""
    pushing: tuple[int, Expr] | None
    """With pore fluid: that field, and Biot's share of it between the effective and the total stress."""
    stress: Expr | None
    """The total stress in place, if it is given."""
    lateral: Expr | None
    """In an equilibrium: the horizontal effective stress over the vertical one, if it is given."""
    filled: Callable[[Expr], Expr] | None = None
    """The share of the pushing field that acts, as a function of that field, if it is not 1."""


@dataclass(frozen=True, eq=False)
class Carried:
    """A second scalar around a well, such as heat, which the fluid may carry."""

    field: int
    capacity: Expr
    """What a unit of the fluid's volume holds for a unit of that scalar. It is 0 where none is carried."""
    given: Expr | None
    """Its value in the fluid that is injected, if that is not the ground's."""
    lightening: Expr | None
    """What the fluid's weight loses for a unit of it."""
    variable: Expr
    """A Function of 0, which stands for it in the screen's conductivity."""


@dataclass(frozen=True, eq=False)
class Screen:
    """The line along which a well meets a scalar field; see `discretisation/screens.py`."""

    name: str
    label: str
    field: int
    cells: Cells
    start: tuple[float, ...]
    end: tuple[float, ...] | None
    """None if it crosses a plane."""
    radius: float
    skin: float
    held: bool
    """Whether the well's level is given, and not its rate."""
    given: Expr
    """That level or rate."""
    conductivity: Expr
    capacity: Expr
    """What a unit of volume stores for a unit of the field, roughly."""
    weight: Expr | None
    """The field's gradient at rest."""
    barred: tuple[tuple[Cells, str], ...]
    """The cells that it must keep away from, each with the reason."""
    since: float | None
    carried: Carried | None = None
    drains: Expr | None = None
    """Above 0 where the ground empties once the field is negative."""
    known: dict[object, Any] = dataclasses.field(default_factory=dict)
    """Its pieces, by the degrees of the spaces."""


@dataclass(frozen=True, eq=False)
class Load:
    """A term of the right side: per volume, per area on a site, or at a point."""

    field: int
    value: Expr
    site: Site | None = None
    point: Point | None = None
    """There a tensor acts on the test function's gradient."""
    against: Callable[[Expr], Expr] | None = None
    """What it takes of the test function, such as its gradient, if not the value."""
    cells: Cells = None
    drift: Expr | None = None
    """For a load that shifts a flux by a constant: the integrand of that flux's dissipation on its own."""
    memory: Memory | None = None
    beside: Expr | None = None
    """If that flux has a memory: the memory, and the shift's density against the vector's copies."""
    integrations: int = 0
    """How often its value is still to be integrated in time; see `physics/clocks.py`."""
    label: str = ""
    """What the user gave, for messages."""
    screen: Screen | None = None
    """If it is a well's rate or level: where it acts. Its point is then the screen's start."""
    of_heads: bool = False
    """Whether it is the weight of the fluid in that well instead."""
    gives_way: bool = False
    """Whether a condition may prescribe its field on the same facets."""

    @functools.cached_property
    def scalars(self) -> list[Expr]:
        """The value's components, which are costly to write out where it holds derivatives."""
        return components(self.value)


@dataclass(frozen=True, eq=False)
class Prescribed:
    """The value of one component of a field on a site."""

    field: int
    component: int
    site: Site
    value: Expr
    relative: bool = False
    """Whether the vector field follows only the value's changes, from where it is."""
    from_start: bool = True
    """Whether it holds at the start, and so has a part in an equilibrium there."""
    nodes: Nodes | None = None
    """In place of the site's."""
    integrations: int = 0
    label: str = ""


@dataclass(frozen=True, eq=False)
class Slip(Prescribed):
    """The vector field's jump across an interface: a vector, or in 2D a scalar along it."""


@dataclass(frozen=True, eq=False)
class Wall:
    """Holds the normal component of the vector field, on facets of any direction."""

    site: Site


@dataclass(frozen=True, eq=False)
class Plate:
    """Makes the vector field's component along a direction the same at all nodes of a site."""

    site: Site
    direction: tuple[float, ...]
    label: str


@dataclass(frozen=True, eq=False)
class Tie:
    """Makes all fields equal on two sites, of which one is a translate of the other."""

    site: Site
    other: Site
    label: str


@dataclass(frozen=True, eq=False)
class Seam:
    """Makes a field equal on the two faces of split facets, which are given by their lower markers."""

    field: int
    faces: Markers


@dataclass(frozen=True, eq=False)
class Leak:
    """Lets a scalar field flow between those two faces, in proportion to its jump."""

    field: int
    faces: Markers
    conductance: Expr
    label: str


@dataclass(frozen=True, eq=False)
class Contact:
    """How the solid acts across an interface; see `discretisation/joints.py`."""

    name: str
    label: str
    faces: Markers
    pushing: tuple[int, Expr] | None
    """With pore fluid: that field, and the share of it that pushes the faces apart."""
    drains: bool
    """Whether that field stops acting on them once it is negative."""
    stress: Expr | None
    """The total stress in place, if it is given."""
    friction: Expr
    """The weight of the normal stress in the Coulomb stress."""
    springs: tuple[Expr | None, Expr | None] | None = None
    """Across it and along it, with None for a rigid one. Without both, a seam or a slip holds it."""
    make: JointLawMaker | None = None
    pushed: Expr | None = None
    """What pushes its faces apart in place of the pore fluid. It is among the loads."""
    widens: bool = False
    """Whether a general term follows its opening."""


@dataclass(frozen=True, eq=False)
class Bar:
    """A spring between two points, of which one may be fixed."""

    name: str
    known_as: str
    """The user's name, which bars of different times may share."""
    label: str
    ends: tuple[tuple[float, ...], tuple[float, ...]]
    attached: tuple[bool, bool]
    spring: Expr
    prestress: Expr
    make: JointLawMaker | None
    hardness: Expr
    """An end on an interface holds the side on which this is greater."""


@dataclass(frozen=True, eq=False)
class Support:
    """An absorbing side. It stands still while an equilibrium is found, and then carries what it bore."""

    site: Site
    traction: Load | None = None
    """That of the stress in place, which is among the loads."""
    from_start: bool = True


Constraint = Wall | Plate | Tie | Seam | Support


@dataclass(frozen=True, eq=False)
class Equations:
    """The fields and terms of a problem during one phase, as the solvers take them."""

    mesh: Mesh
    time: Expr
    fields: tuple[Field, ...]
    integrals: tuple[Integral, ...]
    loads: tuple[Load, ...]
    prescribed: tuple[Prescribed, ...]
    """Where two of these meet, the later one holds."""
    constraints: tuple[Constraint, ...] = ()
    exact: bool = False
    """Whether the fields' initial values, as formulas in time, are the solution."""
    axisymmetric: bool = False
    equilibrium: bool = False
    """Whether the run starts from the steady state, from which the vector field then counts."""
    prestressed: bool = False
    """True if the body starts under a given stress. It acts as a load, and strain counts from there."""
    placed: tuple[tuple[float | None, Cells], ...] = ((None, None),)
    """The cells that came at each time; at None, those of the start."""
    general: tuple[GeneralTerm, ...] = ()
    laws: tuple[LawTerm, ...] = ()
    steep: Steep | None = None
    joints: tuple[Contact | Bar, ...] = ()
    leaks: tuple[Leak, ...] = ()
    slips: tuple[Slip, ...] = ()

    def nodes(self, data: Prescribed) -> Nodes:
        return data.nodes or NodesOn(data.site, self.fields[data.field].cells)

    def cells_of(self, load: Load) -> Cells:
        return common_cells(self.fields[load.field].cells, load.cells)

    @property
    def screens(self) -> list[Screen]:
        return list(dict.fromkeys(load.screen for load in self.loads if load.screen))

    @property
    def memories(self) -> list[Memory]:
        return list(dict.fromkeys(each.block.memory for each in self.integrals if each.block.memory))

    def all_of(self, kind: type[Kind]) -> list[Kind]:
        return [each for each in self.constraints if isinstance(each, kind)]
