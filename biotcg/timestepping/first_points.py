"""What the points of a law remember at the start, and when their region is placed."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from biotcg.discretisation.laws import LawRegion, Laws, Trial, restressed
from biotcg.discretisation.point_laws import PointLaw, PointState, PointStates
from biotcg.errors import InputError
from biotcg.mesh.parallel import on_all_ranks


def elastic_states(
    laws: Laws, state: np.ndarray, references: Mapping[float | None, np.ndarray], known: Collection[str] = ()
) -> dict[str, PointState]:
    """With the stress that the blocks give, for regions that are not known. Collective, as is all here."""
    fields, halo = laws.fields_of(state), laws.spaces.halo
    return {
        region.name: region.elastic_state(
            fields, halo.extended(references.get(region.term.placed, np.zeros(halo.owned)))
        )
        for region in laws.regions
        if region.name not in known
    }


def from_rest(laws: Laws) -> Laws:
    """As the ground is first weighed down. A law that needs a stress in place is elastic until then."""
    other = laws.changed(lambda law: law if law.bears_from_rest else PointLaw(law.hooke))
    for region in (each for each in other.regions if each.term.lateral is not None):
        region.law = PointLaw(region.hooke)
    return other


def with_lateral_stress(laws: Laws, states: PointStates) -> PointStates:
    """Where a region gives k0, both horizontal stresses are that times the vertical one."""
    found, upwards = dict(states), laws.spaces.dimension - 1
    for region in (each for each in laws.regions if each.term.lateral is not None):
        stress = states[region.name].stress.copy()
        for axis in {0, 1, 2} - {upwards}:
            stress[:, axis] = region.points.values(region.term.lateral) * stress[:, upwards]
        if upwards == 2:
            stress[:, 3] = 0
        found[region.name] = restressed(states[region.name], stress)
    return found


def started(laws: Laws, states: PointStates, time: float) -> tuple[dict[str, PointState], bool]:
    """With the laws' variables, and inside their yield surfaces. Also whether that changed a stress."""
    found, changed, comm = {}, False, laws.spaces.comm
    for region in (each for each in laws.regions if each.name in states):
        old = states[region.name]
        try:
            variables, amended = on_all_ranks(comm, lambda: region.law.start(old.stress))  # noqa: B023
        except InputError as error:
            raise InputError(f"{region.term.label}: {error}") from None
        trial = Trial(region, replace(old, variables=variables), None, time, 0.0)
        gaps = np.linalg.norm(trial.answer.stress - old.stress, axis=1)
        outside = ~(gaps <= 1e-6 * max(comm.allgather(np.abs(old.stress).max(initial=0))))
        if not all(comm.allgather(np.isfinite(gaps).all())):
            raise InputError(f"{region.term.label}: its law has no finite answer to the stress at the start.")
        _warn(laws, region, outside * gaps, "The stress there is brought back to it")
        _warn(laws, region, amended * 1.0, "The surface there is widened to hold it")
        found[region.name] = replace(restressed(old, trial.answer.stress), variables=trial.answer.state)
        changed |= any(comm.allgather(outside.any()))
    return found, changed


def _warn(laws: Laws, region: LawRegion, sizes: np.ndarray, remedy: str) -> None:
    comm, points = laws.spaces.comm, region.points
    outside, whole = comm.allreduce(np.array([points.weights @ (sizes > 0), points.weights.sum()]))
    x = np.concatenate(comm.allgather(points.x[sizes > 0]))
    if outside and comm.rank == 0:
        spans = ", ".join(
            f"{axis} from {each.min():.3g} to {each.max():.3g}"
            for axis, each in zip("xyz", x.T, strict=False)
        )
        warnings.warn(
            f"{region.term.label}: the stress at the start lies outside the yield surface in "
            f"{100 * outside / whole:.3g} % of it, with {spans}. {remedy}.",
            stacklevel=1,
        )
