"""The tractions across split facets that a seam or a prescribed slip holds together.

They are what it takes to balance the nodes on the faces. So they agree with the loads and the reactions, and
converge faster than the stresses beside them. Where a condition holds a node too, they are extrapolated.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from biotcg.discretisation.bridges import Reading
from biotcg.discretisation.equations import VECTOR, Plate, Seam, Tie, Wall
from biotcg.discretisation.faces import FacePoints
from biotcg.discretisation.joints import ContactJoint
from biotcg.mesh.nodes import NodesOn, owned
from biotcg.timestepping.residual import LeftSide
from biotcg.timestepping.slab import Instant

if TYPE_CHECKING:
    from biotcg.timestepping.stepper import Stepper


def held_by_conditions(stepper: "Stepper") -> np.ndarray:
    """Marks the unknowns on which a constraint other than a seam may exert a force. Collective."""
    spaces, held = stepper.spaces, stepper.constraints.holds.along_axes.copy()
    for each in (each for each in stepper.equations.constraints if isinstance(each, Wall | Plate | Tie)):
        nodes = owned(NodesOn(each.site | each.other if isinstance(each, Tie) else each.site), spaces.vector)
        held[spaces.unknowns_at(VECTOR, nodes[:, None], np.arange(spaces.dimension))] = True
    return held


class SeamTractions:
    """Those of one phase. Every method is collective."""

    def __init__(self, stepper: "Stepper") -> None:
        self._stepper, spaces = stepper, stepper.spaces
        self._left_side = LeftSide(stepper.operator, stepper.filters, stepper.held_cells)
        faces = next(each.faces for each in stepper.equations.all_of(Seam) if each.field == VECTOR)
        self._points = points = FacePoints(stepper.equations, spaces, VECTOR, faces) if faces else None
        self._fits, held = [], held_by_conditions(stepper) * 1.0
        for axis in range(spaces.dimension) if points else ():
            assert points
            forces = sparse.csr_array(points.differences(axis).T @ sparse.diags_array(points.areas))
            sizes = np.abs(forces).sum(axis=1)
            nodes = np.flatnonzero(sizes)
            chosen = sparse.csr_array(
                (np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)), shape=(len(nodes), len(sizes))
            )
            rows = sparse.diags_array((Reading(spaces, chosen)(held) == 0) / sizes[nodes]) @ chosen
            self._fits.append((Reading(spaces, rows), points.fit(rows @ forces)))

    def __call__(self, joint: ContactJoint, state: np.ndarray, instant: Instant) -> np.ndarray:
        """The total ones at a joint's points, along their directions. They are NaN where no seam is."""
        if self._points is None:
            return np.full(joint.springs.shape, np.nan)
        bound, unbalanced = self._stepper.constraints.bound, np.zeros(self._stepper.spaces.size)
        unbalanced[bound] = instant.held_loads - self._left_side(state, instant.rates, instant.memory)[bound]
        tractions = np.column_stack([fit(reading(unbalanced)) for reading, fit in self._fits])
        return np.einsum("pda,pa->pd", joint.points.frames, joint.points.taken_from(self._points, tractions))
