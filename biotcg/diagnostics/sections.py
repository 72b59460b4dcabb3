"""The normal force, the shear force and the moment across a thin region, from its total stress."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from biotcg.discretisation.clouds import CellSearch
from biotcg.errors import InputError, require_integer
from biotcg.mesh.members import Surface, cuts_along
from biotcg.mesh.names import Mesh, Place, common_cells, find_cells
from biotcg.mesh.points import Point, position

if TYPE_CHECKING:
    from biotcg.diagnostics.solution import Solution


@dataclass(frozen=True)
class SectionForces:
    """Arrays with a row for each cut across a member. They are NaN while its region is absent.

    distance, x: along its middle line from the start, and that line's points, in m.
    normal_force, shear_force, moment: in N/m and N m/m, for each metre of the member's width. The normal
        force is positive in tension. The moment is positive where it stretches the right-hand face, as seen
        from the start, and in 3D the lower or inner face. The shear force is its slope along the member.
    thickness: of each cut.

    A compact member in 3D, such as a pile, is cut whole. Its forces are then in N and N m, the shear force
    and the moment are the sizes of `shear_vector` and `moment_vector`, and it has an `area` for a thickness.
    """

    distance: np.ndarray
    x: np.ndarray
    normal_force: np.ndarray
    shear_force: np.ndarray
    moment: np.ndarray
    thickness: np.ndarray | None = None
    area: np.ndarray | None = None
    shear_vector: np.ndarray | None = None
    moment_vector: np.ndarray | None = None


class Member:
    """The cuts of one section. Every method is collective."""

    def __init__(
        self, mesh: Mesh, region: Place, start: Point, end: Point, points: int, whole: bool | None
    ) -> None:
        require_integer("points", points, 2)
        self._cells, ends = find_cells(mesh, region), [position(mesh, each) for each in (start, end)]
        self._cuts = cuts = cuts_along(Surface(mesh, region), ends[0], ends[1], points, whole)
        self._cloud = CellSearch(mesh, self._cells).find(cuts.points.reshape(-1, len(ends[0])))
        inside = np.isfinite(self._cloud.labels).reshape(cuts.weights.shape)
        if ((cuts.weights * ~inside).sum(axis=1) > 1e-3 * cuts.sizes).any():
            raise InputError("a cut across the region leaves it. Move start and end away from its corners.")

    def forces(self, solution: "Solution") -> SectionForces:
        context, cuts = solution.context, self._cuts
        width = cuts.centres.shape[1]
        stress = context.point_stresses.in_cloud(solution.functions, self._cloud)[:, :width, :width]
        weights = cuts.weights
        if context.equations.axisymmetric:
            weights = (
                weights
                * cuts.points[..., 0]
                / np.maximum(cuts.centres[:, :1], cuts.points[..., 0].max(axis=1)[:, None] * 1e-9)
            )
        tractions = np.einsum(
            "cpab,cb,cp->cpa", stress.reshape(*cuts.points.shape, width), cuts.along, weights
        )
        present = self._cloud.values(
            context.spaces.indicator(common_cells(self._cells, context.equations.fields[0].cells))
        )
        tractions[(weights * present.reshape(weights.shape)).sum(axis=1) < 0.5 * weights.sum(axis=1)] = np.nan
        arms, force = cuts.points - cuts.centres[:, None], tractions.sum(axis=1)
        normal = (force * cuts.along).sum(axis=1)
        distance = np.append(0, np.cumsum(np.linalg.norm(np.diff(cuts.centres, axis=0), axis=1)))
        if cuts.whole:
            shear, moment = force - normal[:, None] * cuts.along, np.cross(arms, tractions).sum(axis=1)
            bending = moment - (moment * cuts.along).sum(axis=1, keepdims=True) * cuts.along
            sizes = (np.linalg.norm(each, axis=1) for each in (shear, bending))
            return SectionForces(
                distance, cuts.centres, normal, next(sizes), next(sizes), None, cuts.sizes, shear, moment
            )
        moment = -np.einsum("cpa,ca,cpb,cb->c", arms, cuts.across, tractions, cuts.along, optimize=True)
        return SectionForces(
            distance, cuts.centres, normal, -(force * cuts.across).sum(axis=1), moment, cuts.sizes
        )
