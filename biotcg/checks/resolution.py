"""How well a mesh resolves the waves that the loads send. All here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Equations
from biotcg.formulas.evaluation import Formulas, components, is_formula
from biotcg.formulas.separation import separate
from biotcg.mesh.geometry import bounding_box, edge_lengths
from biotcg.mesh.names import Mesh
from biotcg.physics.coefficients import PRESSURE, Coefficients, compression_modulus, samples_in
from biotcg.physics.memories import Flow

_SHARE = 0.99


@dataclass(frozen=True, order=True)
class Wave:
    """Where the mesh resolves one kind of wave least."""

    points: float
    length: float
    name: str


def highest_frequency(equations: Equations, start: float, end: float, step: float) -> float:
    """In Hz. Each load and prescribed value has 99 % of its variance below it. 0 if all are constant."""
    values = [load.value for load in equations.loads] + [
        each.value for each in (*equations.prescribed, *equations.slips)
    ]
    scalars = [each for value in values for each in components(value)]
    parts = separate(scalars, equations.time)
    count = int(np.clip(8 * (end - start) / step, 2**12, 2**20))
    times = start + (end - start) * (np.arange(count) + 0.5) / count
    middle = np.mean(bounding_box(equations.mesh), axis=0)[:, None]
    formulas = [*parts.in_time, *filter(is_formula, parts.remainder or [])]
    highest = 0
    for history in np.nan_to_num(Formulas(formulas, equations.time)(middle, times)):
        if np.ptp(history) > 1e-9 * np.abs(history).max():
            powers = np.cumsum(scipy.fft.dct(history / np.abs(history).max())[1:] ** 2)
            highest = max(highest, 1 + int(np.searchsorted(powers, _SHARE * powers[-1])))
    return highest / (2 * (end - start))


def least_resolved(
    mesh: Mesh, materials: Sequence[Coefficients], degree: int, frequency: float
) -> list[Wave]:
    """The shear wave, and the slow wave if there is one, in any of the materials. None without inertia."""
    waves = [wave for each in materials for wave in _least_resolved(mesh, each, degree, frequency)]
    return [
        min(wave for wave in waves if wave.name == name) for name in sorted({wave.name for wave in waves})
    ]


def _least_resolved(mesh: Mesh, material: Coefficients, degree: int, frequency: float) -> list[Wave]:
    sizes, everywhere = edge_lengths(mesh).max(axis=1), np.ones(mesh.cell_set.size, dtype=bool)

    def by_cell(value: Expr) -> np.ndarray:
        samples = samples_in(mesh, ufl.as_ufl(value), everywhere)
        return (
            np.broadcast_to(samples, len(sizes))
            if len(samples) < 2
            else samples.reshape(len(sizes), -1).mean(axis=1)
        )

    def worst(name: str, slowness: np.ndarray, nodes: int) -> list[Wave]:
        lengths = 1 / (frequency * slowness[slowness > 0])
        points = nodes * lengths / sizes[slowness > 0]
        own = [Wave(float(points.min()), float(lengths[points.argmin()]), name)] if len(points) else []
        return sorted(mesh.comm.allreduce(own))[:1]

    density = by_cell(material.inertia)
    waves = worst("shear wave", np.sqrt(density / by_cell(material.shear)), degree + 1)
    slowness = np.zeros(len(sizes))
    for flow in material.flows:
        fluid = material.diffusions[PRESSURE]
        modulus = compression_modulus(material.lame_lambda, material.shear_modulus, material.stiffness)
        alpha = fluid.coupling[0, 0] if fluid.coupling.ufl_shape else fluid.coupling
        values = [
            by_cell(each)[flow.region.mask] for each in (material.inertia, modulus, alpha, fluid.storage)
        ]
        slowness[flow.region.mask] = _slow_wave(flow, 2j * np.pi * frequency, *values)
    return waves + worst("slow wave", slowness, degree)


def _slow_wave(
    flow: Flow, z: complex, density: np.ndarray, modulus: np.ndarray, alpha: np.ndarray, storage: np.ndarray
) -> np.ndarray:
    """Its slowness by Biot's dispersion relation; 0 at frequencies where the fluid only seeps."""
    mass, coupled = 1 / (z * float(flow.mobility) * flow.fit(np.array(z))), float(flow.fluid_density)
    trace = (density - 2 * alpha * coupled + (alpha**2 + storage * modulus) * mass) / modulus
    root = np.sqrt(trace**2 - 4 * (density * mass - coupled**2) * storage / modulus)
    return np.sqrt(np.maximum(abs(trace + root), abs(trace - root)) / 2) * (abs(z) * flow.fit.mean_time > 0.1)
