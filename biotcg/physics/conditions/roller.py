"""A smooth, fixed wall."""

from collections.abc import Iterator
from dataclasses import dataclass

from biotcg.errors import InputError
from biotcg.mesh.geometry import OBLIQUE, wall_axis
from biotcg.mesh.names import Site, find_surface
from biotcg.physics.body import Body
from biotcg.physics.coefficients import DISPLACEMENT
from biotcg.physics.conditions.base import BoundaryCondition, Part, Takes


@dataclass(frozen=True, eq=False)
class Roller(BoundaryCondition):
    """No normal displacement and no shear traction, on walls that are normal to a coordinate axis."""

    case_keys = {"roller": Takes.FLAG}

    def parts(self, body: Body) -> Iterator[Part]:
        axes = {marker: wall_axis(body.mesh, marker) for marker in find_surface(body.mesh, self.on).markers}
        if OBLIQUE in axes.values():
            raise InputError(
                "a roller needs walls that are normal to a coordinate axis, and this boundary is "
                "oblique or curved. Rotate the mesh, or prescribe the displacement there."
            )
        for axis in sorted(set(axes.values())):
            walls = tuple(marker for marker in axes if axes[marker] == axis)
            yield body.prescribed(DISPLACEMENT, Site(walls, walls), 0, axis)
