"""Lysmer's dashpots, perhaps behind a sponge or a matched layer, or with a wave that comes in."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import inner

from biotcg.discretisation.equations import Support
from biotcg.errors import InputError, require_positive
from biotcg.formulas.values import Value
from biotcg.mesh.distances import distance_from
from biotcg.mesh.names import Site, find_cells
from biotcg.physics.body import Body
from biotcg.physics.calculus import in_plane
from biotcg.physics.coefficients import DISPLACEMENT
from biotcg.physics.conditions.base import BoundaryCondition, Key, Part, Takes
from biotcg.physics.impedance import Impedance
from biotcg.physics.matched_layers import layers_inside
from biotcg.physics.memories import Flow
from biotcg.physics.terms import BuiltInTerm, Term

_SPONGE = 16.0
"""The damping's rate at the boundary, in shear speeds over the layer's thickness."""


@dataclass(frozen=True, eq=False)
class Absorbing(BoundaryCondition):
    """Lysmer's dashpots: the traction in Pa is -rho (c_p v_normal + c_s v_tangential).

    c_p is the undrained wave speed, which holds when the fluid has no time to flow within a period.
    It is the drained one with ``drained=True``, and where the storage is 0. Otherwise, where the fluid has
    inertia, the slow wave is absorbed too.
    After a start in equilibrium or from a given stress, the boundary also carries its static reaction.
    With `from_`, it takes over that of whatever held the boundary until then.

    layer: the thickness in m of a sponge inside the boundary, for oblique and surface waves.
    matched_layer: in place of that, the thickness in m of a perfectly matched layer, which needs far less.
    incident_velocity (m/s) or incident_acceleration (m/s^2): a wave that comes in along the normal.
        It is half the motion of an outcrop.
    """

    _: KW_ONLY
    drained: bool = False
    layer: float | None = None
    incident_velocity: Value | None = None
    incident_acceleration: Value | None = None
    matched_layer: float | None = None

    case_keys = {
        "absorbing": Key(
            (False, True, "drained"),
            "",
            "[Dashpots](waves.md#absorbing-sides) let waves out, by the undrained or the drained wave speed.",
        ),
        "absorbing_layer": Key(Takes.LENGTH, "m", "The thickness of a sponge inside an absorbing boundary."),
        "matched_layer": Key(
            Takes.LENGTH,
            "m",
            "The thickness of a [perfectly matched layer](waves.md#matched-layers) inside it.",
        ),
        "incident_velocity": Key(
            Takes.VECTOR, "m/s", "The velocity of a wave that comes in along an absorbing boundary's normal."
        ),
        "incident_acceleration": Key(
            Takes.VECTOR, "m/s^2", "The acceleration of such a wave, in place of its velocity."
        ),
    }
    keys_go_together = False
    exclusive = True

    @classmethod
    def from_case(cls, place: Any, values: Mapping[str, Any]) -> "Absorbing":
        if "absorbing" not in values:
            raise InputError("it needs absorbing = true in the same table.")
        given = {key.removeprefix("absorbing_"): value for key, value in values.items() if key != "absorbing"}
        return cls(place, drained=values["absorbing"] == "drained", **given)

    def parts(self, body: Body) -> Iterator[Part]:
        site, normal = body.outer_surface(self.on), ufl.FacetNormal(body.mesh)
        traction = None
        if body.initial_stress is not None:
            value = in_plane(body.initial_stress, body.dimension) * normal
            yield (
                traction := replace(body.surface_load(DISPLACEMENT, self.on, value), cells=body.first_cells)
            )
        yield Support(site, traction, self.from_ is None)
        impedance = Impedance(normal, body.material, self.drained)
        yield Term(
            DISPLACEMENT, DISPLACEMENT, lambda v, w: inner(impedance.traction(v), w), derivative=1, on=self.on
        )
        flows = [] if self.drained else [flow for flow in body.material.flows if _reaches(flow, site)]
        for flow in flows:
            yield from impedance.flow_terms(flow, self.on)
        yield from self._incident(body, impedance, bool(flows))
        if self.layer is not None and self.matched_layer is not None:
            raise InputError("give either a sponge or a matched layer.")
        if self.layer is not None:
            yield self._sponge(body, site)
        if self.matched_layer is not None:
            yield from layers_inside(body.mesh, site, self.matched_layer)

    def _incident(self, body: Body, impedance: Impedance, two_waves: bool) -> Iterator[Part]:
        """Twice the wave's traction: once for itself, and once for what the dashpots take of it."""
        waves = [
            each
            for each in enumerate((self.incident_velocity, self.incident_acceleration))
            if each[1] is not None
        ]
        if len(waves) > 1:
            raise InputError("give incident_velocity or incident_acceleration, not both.")
        for integrations, wave in waves:
            if self.layer is not None or self.matched_layer is not None:
                raise InputError("an absorbing layer would damp the incident wave. Leave out one of the two.")
            if two_waves:
                raise InputError(
                    "a wave cannot come in through a region with tortuosity, which has two pressure waves. "
                    "Give the region at this boundary none."
                )
            traction = 2 * impedance.traction(body.value(wave, (body.dimension,)))
            yield replace(body.surface_load(DISPLACEMENT, self.on, traction), integrations=integrations)

    def _sponge(self, body: Body, site: Site) -> Term:
        """The force rate rho v, where the rate grows with the square of the way into the layer."""
        thickness, material = require_positive("the layer's thickness", self.layer), body.material
        depth = distance_from(body.mesh, site)
        depth.dat.data[:] = np.maximum(1 - depth.dat.data_ro / thickness, 0)
        drag = fd.Constant(_SPONGE / thickness) * ufl.sqrt(material.inertia * material.shear) * depth**2
        return BuiltInTerm(
            DISPLACEMENT, DISPLACEMENT, lambda v, w: inner(drag * v, w), derivative=1, componentwise=True
        )


def _reaches(flow: Flow, site: Site) -> bool:
    mesh = flow.region.mesh
    shares = site.sides(mesh).shares(mesh, find_cells(mesh, flow.region.name))
    return any(mesh.comm.allgather(bool(shares.any())))
