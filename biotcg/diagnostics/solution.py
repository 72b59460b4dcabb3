"""The solution at one time as the package holds it. `State` is its face towards users."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from scipy import sparse

from biotcg.diagnostics.point_stress import PointStresses
from biotcg.diagnostics.reactions import Balance, Reactions, require_passage
from biotcg.diagnostics.stresses import Stresses
from biotcg.mesh.names import Place
from biotcg.mesh.points import Point, lies_in
from biotcg.physics.model import Model
from biotcg.timestepping.slab import Instant, Slab
from biotcg.timestepping.stepper import Stepper


class Context:
    """What the solutions of one phase share."""

    def __init__(self, model: Model, stepper: Stepper) -> None:
        body = model.phase_of(stepper.equations).body
        self.model = model
        self.body, self.stepper, self.spaces, self.equations = (
            body,
            stepper,
            stepper.spaces,
            stepper.equations,
        )
        self.stresses = Stresses(body, stepper)
        self._samplers = functools.lru_cache(maxsize=4096)(self._sampler)

    def sampler(self, point: Point) -> tuple[sparse.csr_array, np.ndarray]:
        """The rows that give each field's components at a point, and whether they exist there."""
        return self._samplers(_as_key(point))

    def _sampler(self, point: Point) -> tuple[sparse.csr_array, np.ndarray]:
        weights = self.spaces.point_weights(point)
        present = [lies_in(self.spaces.mesh, point, field.cells) for field in self.equations.fields]
        return weights, np.repeat(present, [space.block_size for space in self.spaces.of_fields])

    @functools.cached_property
    def point_stresses(self) -> PointStresses:
        return PointStresses(self.spaces, self.stresses, self.equations.fields[0].cells)

    @functools.cached_property
    def reactions(self) -> Reactions:
        return Reactions(self.stepper, self.stresses)


@dataclass(frozen=True, eq=False)
class Solution:
    """Each method is collective."""

    context: Context
    time: float
    values: np.ndarray
    """A state."""
    instant: Callable[[], Instant]
    slab: Slab | None = None
    """The step that it ends, if it is a `Step`'s."""

    @functools.cached_property
    def functions(self) -> dict[str, fd.Function]:
        """The fields as the equations have them: without offsets, and 0 where they do not live."""
        spaces, values = self.context.spaces, self.context.spaces.undifferentiated(self.values)
        return {
            field.name: spaces.function(space, values[part], field.name)
            for field, space, part in zip(
                self.context.equations.fields, spaces.of_fields, spaces.slices, strict=True
            )
        }

    def shown(self, field: int, values: np.ndarray, name: str) -> fd.Function:
        """A Function of a field's space with these values, and with NaN where the field does not live."""
        spaces = self.context.spaces
        alive = self.context.stepper.constraints.alive[spaces.slices[field]]
        return spaces.function(spaces.of_fields[field], np.where(alive, values, np.nan), name)

    def at_point(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The vector field, and the components of all unknowns; NaN where they do not live."""
        spaces, (weights, present) = self.context.spaces, self.context.sampler(point)
        shares = np.array([weights @ self.values[: spaces.size], weights @ spaces.unknowns(self.values)])
        vector, unknowns = np.where(present, spaces.comm.allreduce(shares), np.nan)
        return vector[: spaces.dimension], unknowns

    def stress_at(self, point: Point) -> np.ndarray:
        stress = self.context.point_stresses.at(self.functions, _as_key(point))
        if not self.context.stresses.known_across:
            stress[2, 2] = np.nan
        return stress

    def entering(self, on: Place, field: int) -> np.ndarray:
        """What enters a field's equation through a boundary, in the users' unit."""
        require_passage([phase.equations for phase in self.context.model.phases], on)
        return (
            self.context.reactions.total(self._balance, on, field) * self.context.equations.fields[field].unit
        )

    @functools.cached_property
    def _balance(self) -> Balance:
        return self.context.reactions.balance(self.values, self.instant())


def _as_key(point: Point) -> Point:
    return point if isinstance(point, str) else tuple(np.ravel(point).tolist())
