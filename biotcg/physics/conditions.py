"""Boundary conditions and point loads as users describe them.

A value is a number, a UFL expression, a `TimeSeries`, a function of (x, t) that builds a UFL expression,
or a sequence of these for a vector. A boundary without conditions is traction-free and sealed.
"""

from dataclasses import KW_ONLY, dataclass

from biotcg.formulas.values import Value
from biotcg.mesh.geometry import Point
from biotcg.mesh.names import Place


@dataclass(frozen=True, eq=False)
class BoundaryCondition:
    on: Place


@dataclass(frozen=True, eq=False)
class Displacement(BoundaryCondition):
    """A prescribed displacement in metres: the whole vector as `value`, or components as `x`, `y`, `z`."""

    value: Value | None = None
    _: KW_ONLY
    x: Value | None = None
    y: Value | None = None
    z: Value | None = None


@dataclass(frozen=True, eq=False)
class Roller(BoundaryCondition):
    """No normal displacement and no shear traction, on walls that are normal to a coordinate axis."""


@dataclass(frozen=True, eq=False)
class Traction(BoundaryCondition):
    """The total traction (C eps(u) - alpha p I) n in Pa, a vector along the axes; tension is positive."""

    value: Value


@dataclass(frozen=True, eq=False)
class NormalLoad(BoundaryCondition):
    """A pressure in Pa on the surface, positive when it pushes inwards: the traction is -value n."""

    value: Value


@dataclass(frozen=True, eq=False)
class Absorbing(BoundaryCondition):
    """Lysmer's dashpots: the traction in Pa is -rho (c_p v_normal + c_s v_tangential).

    c_p is the undrained wave speed, which holds when the fluid has no time to flow within a period.
    It is the drained one with ``drained=True``, and where the storage is 0.
    """

    _: KW_ONLY
    drained: bool = False


@dataclass(frozen=True, eq=False)
class Pressure(BoundaryCondition):
    """A prescribed pore pressure in Pa, compression positive; 0 drains the boundary."""

    value: Value


@dataclass(frozen=True, eq=False)
class Temperature(BoundaryCondition):
    """A prescribed temperature in kelvin, for a thermoelastic material."""

    value: Value


@dataclass(frozen=True, eq=False)
class Flux(BoundaryCondition):
    """The outflow per area, positive outwards: -K grad p . n in m/s, or the heat flux in W/m^2."""

    value: Value


@dataclass(frozen=True, eq=False)
class Exchange(BoundaryCondition):
    """Robin's condition: the outflow per area is coefficient * (p - ambient), or the same in T.

    The coefficient, in m/(Pa s) or W/(m^2 K), is not negative and may vary in space. The ambient pressure
    (Pa) or temperature (K) may vary in time too.
    """

    coefficient: Value
    ambient: Value


@dataclass(frozen=True, eq=False)
class PointForce:
    """A force vector at a point, in N; in 2D in N per metre of thickness."""

    at: Point
    value: Value


@dataclass(frozen=True, eq=False)
class PointSource:
    """A well in m^3/s or a heat source in W, positive when it injects; in 2D per metre of thickness."""

    at: Point
    value: Value


Condition = BoundaryCondition | PointForce | PointSource
