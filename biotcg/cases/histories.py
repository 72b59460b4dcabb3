"""The probes' histories on several levels of refinement, and how far these differ."""

from dataclasses import dataclass

import numpy as np

from biotcg.cases.case import Setup
from biotcg.diagnostics.state import State, Step
from biotcg.physics.problem import model_of
from biotcg.results.probes import Probes, keys_of, with_own_probes
from biotcg.simulation import Simulation

ENERGY = "energy"
_SAME_TIME = 1e-7
"""Of a step's size."""
_ROUND_OFF = 1e-11
_FIELDS = {"u": "displacement", "v": "velocity", "a": "acceleration", "p": "pressure"}


class History:
    """The body's energy and the columns of `probes.csv`, at the start and at the ends of the steps.

    Given the `times` of a coarser level, it is taken at those instead. Where its own steps do not end there,
    it is read from their polynomials, and the energy is NaN. Collective.
    """

    def __init__(self, case: Setup, simulation: Simulation, times: list[float] | None = None) -> None:
        body, self._comm = model_of(case.problem).body, case.mesh.comm
        probes = with_own_probes(case.probes, model_of(case.problem))
        self._probes, self._due = Probes(probes), None if times is None else times[:0:-1]
        self._kinds = {ENERGY: ENERGY} | {
            f"{probe.name}.{key}": key if key.endswith("outflow") else key.partition("_")[0]
            for probe in probes
            for key in keys_of(probe, body)
        }
        """What each column measures. The components of a vector or a tensor are of one kind."""
        self._largest = dict.fromkeys((kind for kind in _FIELDS if kind in self._kinds.values()), 0.0)
        self._precision = _ROUND_OFF
        self._simulation, self._rtol = simulation, case.tables.solver.rtol
        self.times: list[float] = []
        self._rows: list[list[float]] = []
        self._read(simulation.state, simulation.energy.total)

    def add(self, step: Step) -> None:
        if self._simulation.solver not in ("direct", "reference-lu"):
            self._precision = max(_ROUND_OFF, self._rtol)
        due, slack = [step.time] if self._due is None else self._due, _SAME_TIME * step.size
        while due and due[-1] <= step.time + slack:
            if (time := due.pop()) < step.time - slack:
                self._read(step.at(time), np.nan)
            else:
                self._read(step, step.energy.total)

    def _read(self, state: State, energy: float) -> None:
        self.times.append(state.time)
        self._rows.append([energy, *self._probes.row(state).values()])
        for kind, largest in self._largest.items() if self._due is None else ():
            self._largest[kind] = _most(getattr(state, _FIELDS[kind]).dat.data_ro, largest)

    def finish(self) -> None:
        """Let go of the simulation, and work out `columns` and their `noise`.

        A column's noise is what the solver leaves open of its kind's largest value. On the coarsest level
        that is sought in the whole body, since all probes may lie where a field vanishes.
        """
        del self._simulation, self._probes
        self.columns = dict(zip(self._kinds, np.transpose(self._rows), strict=True))
        largest = {kind: max(self._comm.allgather(value)) for kind, value in self._largest.items()}
        for name, kind in self._kinds.items():
            largest[kind] = _most(self.columns[name], largest.get(kind, 0.0))
        self.noise = {name: self._precision * largest[kind] for name, kind in self._kinds.items()}


def _most(values: np.ndarray, least: float) -> float:
    """The largest magnitude that is not NaN, or `least`."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=least))


@dataclass(frozen=True)
class Change:
    """The largest difference of a column between two levels."""

    size: float
    time: float
    relative: float
    """To the column's range on the finest level, or to its size if it is constant."""
    is_noise: bool


def changes_of(name: str, histories: list[History]) -> list[Change]:
    """From each level to the next, over the times at which all have a value. Empty if there are none."""
    values = np.array([each.columns[name] for each in histories])  # (level, time)
    common = np.isfinite(values).all(axis=0)
    if not common.any():
        return []
    values, times = values[:, common], np.array(histories[0].times)[common]
    noise = max(each.noise[name] for each in histories)
    span = float(np.ptp(values[-1]))
    scale = span if span > noise else float(np.abs(values).max()) or 1.0
    return [
        Change(size := float(each.max()), float(times[each.argmax()]), size / scale, size <= noise)
        for each in np.abs(np.diff(values, axis=0))
    ]
