"""What absorbing sides bear. Their dashpots carry no standing load, so each has its own as a fixed force."""

import functools
import operator
from dataclasses import replace

import numpy as np

from biotcg.discretisation.equations import VECTOR, Equations, Load, Support
from biotcg.discretisation.loads import Loads
from biotcg.mesh.names import Site
from biotcg.mesh.normals import wall_normals
from biotcg.timestepping.statics import on_sites
from biotcg.timestepping.stepper import Stepper


def arriving(earlier: Equations, later: Equations) -> list[Support]:
    """The supports that come at a change of phase."""
    return _lacking(later, earlier)


def takes_over(earlier: Stepper, later: Stepper) -> bool:
    """Whether a support comes where something held the body. Collective."""
    sites = [each.site for each in arriving(earlier.equations, later.equations)]
    freed = earlier.constraints.holds.bound & ~later.constraints.holds.bound
    return any(later.spaces.comm.allgather((on_sites(later.spaces, sites) & freed).any()))


def borne_after(
    earlier: Stepper, later: Stepper, borne: np.ndarray, reactions: np.ndarray | float, time: float
) -> np.ndarray:
    """The forces of the supports after a change of phase. Collective.

    One that goes takes its force with it. One that comes takes over the static `reactions` of what held its
    side, and so leaves the body as it is.
    """
    taken = taken_over(earlier.equations, later)
    borne = staying(earlier.equations, later, borne) + taken * reactions
    if tractions := undue_tractions(earlier.equations, later.equations):
        loads = Loads(replace(later.equations, loads=tuple(tractions)), later.spaces)
        borne -= taken * loads.at(np.array([time]))[:, 0]
    return borne


def taken_over(earlier: Equations, later: Stepper) -> np.ndarray:
    """The unknowns at which the supports that come bear a force. Collective."""
    sites = [each.site for each in arriving(earlier, later.equations)]
    return on_sites(later.spaces, sites) & ~later.constraints.holds.along_axes


def undue_tractions(earlier: Equations, later: Equations) -> list[Load]:
    """A support brings the traction of a given stress, which is due only in place of a load that ends."""
    labels = {load.label for load in later.loads}
    ended = [load for load in earlier.loads if load.field == VECTOR and load.label not in labels]
    loaded = {marker for load in ended if load.site for marker in load.site.markers}
    new = arriving(earlier, later)
    return [each.traction for each in new if each.traction and not loaded & {*each.site.markers}]


def _lacking(having: Equations, other: Equations) -> list[Support]:
    """The supports of one phase, on the facets where another has none."""
    theirs = {marker for each in other.all_of(Support) for marker in each.site.markers}
    found = [
        replace(
            each, site=Site(*(tuple(m for m in part if m not in theirs) for part in vars(each.site).values()))
        )
        for each in having.all_of(Support)
    ]
    return [each for each in found if each.site.markers]


def staying(earlier: Equations, later: Stepper, borne: np.ndarray) -> np.ndarray:
    """Where a support that goes meets one that stays, the force along the latter's normal stays."""
    spaces, equations = later.spaces, later.equations
    gone = on_sites(spaces, [each.site for each in _lacking(earlier, equations)])
    kept = borne * ~gone
    if any(spaces.comm.allgather(gone.any())) and (
        sites := [each.site for each in equations.all_of(Support)]
    ):
        site = functools.reduce(operator.or_, sites)
        nodes, normals = wall_normals(spaces.vector, site, equations.fields[VECTOR].cells)
        for node in np.unique(nodes[gone[spaces.unknowns_at(VECTOR, nodes)]]):
            own, walls = spaces.unknowns_at(VECTOR, node, np.arange(spaces.dimension)), normals[nodes == node]
            kept[own] = np.linalg.pinv(walls) @ walls @ borne[own]
    return kept
