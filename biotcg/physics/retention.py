"""How full the pores are under suction, and how much of the permeability is left. With x = -alpha p > 0:

    van Genuchten and Mualem:   Se = (1 + x^n)^(1/n - 1),   kr = sqrt(Se) (1 - x^(n-1) Se)^2
    Gardner:                    Se = kr = exp(-x)

The saturation is residual + (1 - residual) Se.
"""

from dataclasses import dataclass

import ufl
from ufl import dot
from ufl.core.expr import Expr

from biotcg.physics.memories import Region

_DRIEST, _NEAR_THE_TABLE = 1e-8, 5e-3
"""The least relative permeabilities. Without them nothing would determine the pressure in dry ground."""
_HIGHEST = 3.0
"""In heights of the capillary fringe: lower cells resolve it."""
_ROUNDED = 0.01
"""Below this x, kr is rounded off. It leaves 1 with a kink, and for n < 2 with an infinite slope."""
_UPSTREAM = 0.25
"""In cells: how far upstream the permeability is read, where the cells are too wide for the curve."""
_TINY = 1e-30


@dataclass(frozen=True)
class Retention:
    """The curves of all regions at once, in UFL. Where a material has none, alpha is 0."""

    regions: tuple[Region, ...]
    """Those that are present and have one."""
    alpha: Expr
    n: Expr
    residual: Expr
    gardner: Expr | bool
    """Whether the curves are Gardner's; if regions differ in that, 1 where they are, else 0."""
    porosity: Expr
    mobility: Expr
    """That of the saturated ground, unless it changes."""
    placed_later: Expr | None
    """1 in the regions that are not there from the start, if there are any."""
    extents: Expr
    """Those of the cells."""
    sharpness: Expr
    """A Constant factor on alpha. It is 1, except on the way to a steady state."""

    @property
    def steepness(self) -> Expr:
        return self.sharpness * self.alpha

    def _suction(self, p: Expr) -> Expr:
        return ufl.conditional(ufl.lt(p, 0), -self.steepness * p, 0) + _TINY

    def _by_model(self, of_gardner: Expr, of_van_genuchten: Expr) -> Expr:
        if isinstance(self.gardner, bool):
            return of_gardner if self.gardner else of_van_genuchten
        return ufl.conditional(ufl.gt(self.gardner, 0.5), of_gardner, of_van_genuchten)

    def _effective(self, x: Expr) -> Expr:
        return self._by_model(ufl.exp(-x), (1 + x**self.n) ** (1 / self.n - 1))

    def emptied(self, p: Expr) -> Expr:
        """1 - S, the share of the pores without water."""
        return (1 - self.residual) * (1 - self._effective(self._suction(p)))

    def saturation(self, p: Expr) -> Expr:
        return 1 - self.emptied(p)

    def relative_permeability(self, p: Expr, weight: Expr | None) -> Expr:
        """`weight` is that of a unit volume of the fluid."""
        x, least = self._suction(p), self._least_permeability(p, weight)
        effective = self._effective(x)
        mualem = ufl.sqrt(effective) * (1 - x**self.n * x**3 / (x**4 + _ROUNDED**4) * effective) ** 2
        return least + (1 - least) * self._by_model(effective, mualem)

    def _least_permeability(self, p: Expr, weight: Expr | None) -> Expr:
        """A water table may cut a cell that is far higher than the capillary fringe.

        The pressure's polynomial would swing freely in that cell's dry part, so within about half a cell of
        the table the ground keeps some permeability. That fades with the fourth power of the cell's height.
        """
        if weight is None:
            return _DRIEST
        drop_squared = dot(weight, self.extents * weight)
        too_high = (self.steepness**2 * drop_squared / _HIGHEST**2) ** 2
        nearness = (drop_squared / (drop_squared + 4 * ufl.min_value(p, 0) ** 2 + _TINY)) ** 2
        return _DRIEST + _NEAR_THE_TABLE * nearness * too_high / (1 + too_high)

    def upstream(self, p: Expr, driving: Expr) -> Expr:
        """The pressure that sets the permeability, for a flow against the gradient `driving`.

        If a wetting front is thinner than a cell, all the cell's points may be dry, and no water would ever
        enter it. So the pressure is read upstream, if it is higher there. The shift fades with the fourth
        power of alpha times the drop across the cell, and a resolved flow keeps its order.
        """
        along = self.extents * driving
        drop_squared = dot(driving, along)
        unresolved = (self.steepness**2 * drop_squared / 4) ** 2
        higher = ufl.max_value(dot(ufl.grad(p), along), 0)
        # The last factor sets in without a kink, about which Newton's method would circle.
        rise = higher / ufl.sqrt(drop_squared + _TINY) * higher / (higher + drop_squared / 10 + _TINY)
        return p + _UPSTREAM * unresolved / (1 + unresolved) * rise
