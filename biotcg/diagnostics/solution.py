"""The solution at one time as the package holds it. `State` is its face towards users."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
from scipy import sparse

from biotcg.diagnostics.interfaces import Faces, force_across, leaked
from biotcg.diagnostics.point_stress import PointStresses
from biotcg.diagnostics.reactions import Balance, Reactions, require_passage
from biotcg.diagnostics.stresses import Stresses
from biotcg.diagnostics.yielding import Fitted, Sampler, measured
from biotcg.discretisation.clouds import CellSearch, Cloud
from biotcg.discretisation.equations import VECTOR, Load, Prescribed
from biotcg.discretisation.joints import ContactJoint
from biotcg.errors import InputError
from biotcg.mesh.names import Markers, Place, Site, both_faces, find_site, lower_faces
from biotcg.mesh.points import Points, lies_in, position
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE
from biotcg.physics.conditions.base import describe
from biotcg.physics.model import Model
from biotcg.timestepping.slab import Instant, Slab
from biotcg.timestepping.stepper import Stepper


class Context:
    """What the solutions of one phase share."""

    def __init__(self, model: Model, stepper: Stepper, stresses: Stresses | None = None) -> None:
        self.model, self.stepper = model, stepper
        self.spaces, self.equations = stepper.spaces, stepper.equations
        self.stresses = stresses or Stresses(model.phase_of(stepper.equations).body, stepper)
        self.body = self.stresses.body
        self.sampler = functools.lru_cache(maxsize=4096)(self._sampler)
        self.yielding_sampler = functools.lru_cache(maxsize=4096)(
            lambda points: Sampler(self.spaces, points, self.equations.fields[0].cells)
        )
        self.cloud = functools.lru_cache(maxsize=4096)(self._cloud)

    def _cloud(self, points: Points) -> Cloud:
        """The points among the cells that have pore fluid."""
        places = np.array([position(self.spaces.mesh, point) for point in points])
        return CellSearch(self.spaces.mesh, self.body.field(PRESSURE).cells).find(places)

    def _sampler(self, points: Points) -> tuple[sparse.csr_array, np.ndarray]:
        """The rows that give the fields' components at points, and whether they exist, (point, component)."""
        spaces, fields = self.spaces, self.equations.fields
        weights = spaces.point_weights(points, [field.cells for field in fields])
        present = [[lies_in(spaces.mesh, point, field.cells) for field in fields] for point in points]
        return weights, np.repeat(present, [space.block_size for space in spaces.of_fields], axis=1)

    @functools.cached_property
    def point_stresses(self) -> PointStresses:
        return PointStresses(self.spaces, self.stresses, self.equations.fields[0].cells)

    @functools.cached_property
    def faces(self) -> list[Faces]:
        return [
            Faces(self.stepper, each) for each in self.stepper.joints.all if isinstance(each, ContactJoint)
        ]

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
        """The fields as the equations have them, and what else stresses and fluxes depend on."""
        return self.context.stresses.fill(self.context.stresses.functions(), self.values, self.instant)

    def shown(self, field: int, values: np.ndarray, name: str) -> fd.Function:
        """A Function of a field's space with these values, and with NaN where the field does not live."""
        spaces = self.context.spaces
        alive = self.context.stepper.constraints.alive[spaces.slices[field]]
        return spaces.function(spaces.of_fields[field], np.where(alive, values, np.nan), name)

    def at_points(self, points: Points) -> np.ndarray:
        """(point, component) of the vector field and then of all unknowns; NaN where they do not live."""
        spaces, (weights, present) = self.context.spaces, self.context.sampler(points)
        shares = np.array([weights @ self.values[: spaces.size], weights @ spaces.unknowns(self.values)])
        vector, unknowns = np.where(present, spaces.comm.allreduce(shares).reshape(2, *present.shape), np.nan)
        return np.hstack([vector[:, : spaces.dimension], unknowns])

    def saturation_at(self, points: Points) -> np.ndarray:
        """NaN where there is no pore fluid."""
        spaces, cloud = self.context.spaces, self.context.cloud(points)
        pressure = spaces.function(spaces.scalar, spaces.split(self.values)[2])
        found = cloud.values(self.context.stresses.saturation({PRESSURE: pressure}))
        return np.where(np.isfinite(cloud.labels), found, np.nan)

    def accelerations(self) -> np.ndarray:
        """As an array of unknowns, with the scalars' rates."""
        if self.context.stepper.quasi_static:
            raise InputError("a problem without inertia has no acceleration. Give it a density and inertia.")
        return self.instant().rates

    def accelerations_at(self, points: Points) -> np.ndarray:
        spaces, (weights, present) = self.context.spaces, self.context.sampler(points)
        values = spaces.comm.allreduce(weights @ self.accelerations()).reshape(present.shape)
        return np.where(present, values, np.nan)[:, : spaces.dimension]

    def stresses_at(self, points: Points) -> np.ndarray:
        stresses = self.context.point_stresses.at(self.functions, points)
        if not self.context.stresses.known_across:
            stresses[:, 2, 2] = np.nan
        return stresses

    @functools.cached_property
    def yielding(self) -> dict[str, Fitted]:
        """The plastic strain and the utilisation."""
        laws = self.context.stepper.laws
        return measured(laws, self.instant().points() if laws else {})

    def yielding_at(self, points: Points) -> np.ndarray:
        """Those two as (point, measure)."""
        sampler = self.context.yielding_sampler(points)
        return np.column_stack([sampler.at(each) for each in self.yielding.values()])

    @functools.cached_property
    def on_faces(self) -> Callable[[Faces], np.ndarray]:
        """Gives what an interface's points have."""
        return functools.cache(lambda faces: faces.read(self.values, self.instant()))

    def entering(self, on: Place, field: int) -> np.ndarray:
        """What enters a field's equation through a boundary, in the users' unit.

        On an interface it is what enters the lower side, unless a condition acts on that field there.
        """
        require_passage([phase.equations for phase in self.context.model.phases], on)
        context, names = self.context, [each.name for each in self.context.equations.fields]
        site, crossed = self._parted(on, field)
        if field == VECTOR:
            return context.reactions.total(self._balance, site, field) + force_across(self, crossed)
        site |= Site((), crossed)
        unknowns, fluid = (
            context.spaces.unknowns(self.values),
            names.index(PRESSURE) if PRESSURE in names else 0,
        )
        total = context.reactions.total(self._balance, site, field)
        total = (total + leaked(context.stepper, crossed, field, unknowns)) * context.equations.fields[
            field
        ].unit
        if names[field] != TEMPERATURE or not context.body.material.carriers:
            return total
        if type(context.stresses) is not Stresses:
            # These values are derivatives, and the carried heat is not linear in them.
            return total * np.nan
        total += leaked(
            context.stepper, crossed, fluid, unknowns, (field, context.body.material.fluid_heat_capacity)
        )
        return total + context.reactions.carried(self._balance, self.values, site, fluid, field)

    def _parted(self, on: Place, field: int) -> tuple[Site, Markers]:
        """A place without the interfaces that are merely crossed, and their lower faces."""
        mesh, equations = self.context.spaces.mesh, self.context.equations
        site = find_site(mesh, on)
        given: list[Prescribed | Load] = [*equations.prescribed, *equations.loads]
        own = {describe(each) for each in self.context.model.interfaces}
        acted_on = {
            marker
            for each in given
            if each.field == field and each.site and each.label not in own
            for marker in each.site.markers
        }
        crossed = tuple(
            each for each in lower_faces(mesh, site, equations.fields[field].cells) if each not in acted_on
        )
        both = both_faces(mesh, crossed).markers
        return replace(site, inner=tuple(each for each in site.inner if each not in both)), crossed

    @functools.cached_property
    def _balance(self) -> Balance:
        return self.context.reactions.balance(self.values, self.instant())
