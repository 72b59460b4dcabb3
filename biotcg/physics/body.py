"""What conditions need to know of the problem, to say what they add to its equations."""

from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import VECTOR, Field, Load, Prescribed
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.formulas.evaluation import components, is_formula
from biotcg.formulas.values import Value, as_expression
from biotcg.mesh.elements import vertex_space
from biotcg.mesh.geometry import bounding_box, facet_points
from biotcg.mesh.names import Cells, Mesh, Place, Site, find_site, find_surface
from biotcg.mesh.nodes import AXIS_SLACK, NodesOn
from biotcg.mesh.points import Point, lies_in, locate
from biotcg.physics.changing import Moment
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE, Coefficients
from biotcg.physics.terms import TermState, field_number, fields_of


@dataclass(frozen=True, eq=False)
class Body:
    """Fields go by name. Values are in the users' units, and each method is collective."""

    mesh: Mesh
    time: Expr
    material: Coefficients
    fields: tuple[Field, ...]
    """As they are in the phase at hand."""
    extents: tuple[Cells, ...]
    """Where each of them lives in any phase."""
    initial_stress: Expr | None
    """In three dimensions."""
    first_cells: Cells
    """Those that are there from the start, which the initial stress is in."""
    gravity: Expr | None
    pull: Expr
    """The force on each unit of mass: gravity and the body force."""

    @property
    def dimension(self) -> int:
        return self.mesh.geometric_dimension

    @property
    def strain_axes(self) -> int:
        return self.dimension if self.material.radius is None else 3

    def field(self, name: str | None) -> Field:
        """None stands for the pressure, or without pore fluid for the temperature."""
        built_in = self.material.diffusions
        name = next(iter(built_in), PRESSURE) if name is None else name
        if name in (PRESSURE, TEMPERATURE) and name not in built_in:
            kind = "poroelastic" if PRESSURE in built_in else "thermoelastic" if built_in else "a dry solid"
            raise InputError(f"the material is {kind}, and has no {name}.")
        return self.fields[field_number(name, self.fields)]

    def scalar(self, name: str | None) -> Field:
        if name == DISPLACEMENT:
            raise InputError("it acts on a scalar field, and the displacement is none.")
        return self.field(name)

    def moment(self, state: TermState) -> Moment:
        """The state of a nonlinear term, as the material's changing values take it."""
        clocks = {each.variables["t"]: state.time for each in self.material.changing}
        return Moment(*fields_of(state), self.initial_stress, clocks)

    def value(self, value: Value, shape: tuple[int, ...] = (), name: str = "the value") -> Expr:
        """In UFL. It may vary in space and time."""
        return as_expression(name, value, self.mesh, self.time, shape)

    def coefficient(self, value: Value) -> Expr:
        """A scalar in UFL, which may vary in space alone."""
        return components(as_expression("the coefficient", value, self.mesh, None, ()))[0]

    def slip(self, value: Value) -> Expr:
        """A vector, or in 2D a scalar too."""
        slip = as_expression("slip", value, self.mesh, self.time, None)
        if slip.ufl_shape == (self.dimension,) or (not slip.ufl_shape and self.dimension == 2):
            return slip
        return self.value(value, (self.dimension,), "slip")

    def outer_surface(self, on: Place) -> Site:
        """Facets with the solid on one side only, such as the wall of a tunnel once it is dug."""
        site = find_surface(self.mesh, on)
        if self._is_inside(site, self.fields[VECTOR]):
            raise InputError(
                "it has facets inside the body, which have no outer side to act on. Use a traction there, "
                "or let it act only while the region on one side is absent."
            )
        return site

    def _is_inside(self, site: Site, field: Field) -> bool:
        shares = site.sides(self.mesh).shares(self.mesh, field.cells)
        return any(self.mesh.comm.allgather(bool((shares == 0.5).any())))

    def surrounds(self, on: Place, name: str | None) -> bool:
        """Whether a field lives on both sides of all these facets."""
        sides = find_site(self.mesh, on).sides(self.mesh)
        found = set(sides.shares(self.mesh, self.field(name).cells).tolist())
        return set().union(*self.mesh.comm.allgather(found)) - {0.0} == {0.5}

    def without_area(self, on: Place) -> str | None:
        """What a place has that is a mere point or line of the body, in words."""
        site = find_site(self.mesh, on)
        if self.material.radius is not None and self._on_axis(site)[0]:
            return "the axis"
        return "points or edges" if site.spots and not (site.outer or site.inner) else None

    def _on_axis(self, site: Site) -> tuple[bool, bool]:
        """Whether some of its facets lie at x = 0, and whether all do."""
        radii = facet_points(self.mesh, site)[1][..., 0]
        there = (radii <= AXIS_SLACK * bounding_box(self.mesh)[1][0]).all(axis=1)
        some, every = zip(*self.mesh.comm.allgather((there.any(), there.all())), strict=True)
        return any(some), all(every)

    def area(self, site: Site) -> float:
        """Of the facets that the solid has."""
        spaces = Spaces(self.mesh, 1, 0, axisymmetric=self.material.radius is not None)
        return float(fd.assemble(spaces.integral(fd.Constant(1.0), site, self.fields[VECTOR].cells)))

    def prescribed(
        self, name: str, on: Place | Site, value: Value, component: int = 0, relative: bool = False
    ) -> Prescribed:
        field, site = self.field(name), on if isinstance(on, Site) else find_site(self.mesh, on)
        if (extent := self._extent(field)) is not None:
            nodes = NodesOn(site, extent).of(vertex_space(self.mesh.coordinates.function_space()))
            self._require_presence(field, len(nodes) > 0)
        return Prescribed(
            self.fields.index(field),
            component,
            site,
            components(self.value(value) - field.offset)[0],
            relative,
        )

    def volume_load(self, name: str | None, value: Value, label: str) -> Load:
        field = self.field(name)
        return Load(self.fields.index(field), self._load_value(field, value, label), label=label)

    def surface_load(self, name: str | None, on: Place, value: Value) -> Load:
        """What enters the body through each unit of area."""
        field, site = self.field(name), find_surface(self.mesh, on)
        self._require_presence(
            field, bool(site.sides(self.mesh).shares(self.mesh, self._extent(field)).any())
        )
        if self.material.radius is not None and self._on_axis(site)[1]:
            raise InputError(
                "it lies on the axis, which has no area. Give the well a radius, or use point loads."
            )
        expression = self._load_value(field, value)
        if ufl.algorithms.analysis.has_type(expression, ufl.FacetNormal) and self._is_inside(site, field):
            raise InputError("it has facets inside the body, where a value cannot depend on the normal.")
        return Load(self.fields.index(field), expression, site)

    def point_load(
        self, name: str | None, at: Point, value: Value, of_gradient: bool = False
    ) -> Iterator[Load]:
        """Nothing while the point's region is absent. With `of_gradient` the value is a tensor in UFL."""
        field = self.field(name)
        locate(self.mesh, at)
        self._require_presence(field, lies_in(self.mesh, at, self._extent(field)))
        expression = value if of_gradient else self._load_value(field, value)
        if not all(map(is_formula, components(expression))):
            raise InputError("a point load must be a formula in x and t, without Functions.")
        if lies_in(self.mesh, at, field.cells):
            yield Load(self.fields.index(field), expression, point=at)

    def _extent(self, field: Field) -> Cells:
        return self.extents[self.fields.index(field)]

    def _load_value(self, field: Field, value: Value, label: str = "the value") -> Expr:
        shape = (self.dimension,) if field is self.fields[VECTOR] else ()
        return self.value(value, shape, label) / field.unit

    def _require_presence(self, field: Field, here: bool) -> None:
        if not any(self.mesh.comm.allgather(bool(here))):
            what = "solid" if field.name == DISPLACEMENT else field.name
            raise InputError(f"there is no {what} there: it lies wholly in regions without that field.")
