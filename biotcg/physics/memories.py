"""What the materials of regions remember: the relaxation of the skeleton, and the inertia of the flow."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Memory
from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas
from biotcg.mesh.elements import cellwise
from biotcg.mesh.geometry import edge_lengths
from biotcg.mesh.names import Mesh
from biotcg.physics import poles
from biotcg.physics.materials import series_of


def remembered(memory: Memory, field: str) -> str:
    """The name of the weighted sum of a field's copies."""
    return f"{field} in the {memory.name}"


@dataclass(frozen=True, eq=False)
class Region:
    """With its material's quantities in UFL. Every method is collective."""

    mesh: Mesh
    name: Any
    """None for the whole body."""
    mask: np.ndarray
    material: Any
    given: Mapping[str, Expr]
    samples: Callable[[Expr], np.ndarray]
    """An expression's values at some points of the owned cells."""

    @functools.cached_property
    def indicator(self) -> Expr:
        return ufl.as_ufl(1) if self.name is None else cellwise(self.mesh, self.mask)

    def memory(self, kind: str, fit: poles.Poles, of_rate: bool = False) -> Memory:
        name = kind if self.name is None else f'{kind} of region "{self.name}"'
        return Memory(name, tuple(fit.times.tolist()), tuple(fit.weights.tolist()), of_rate)

    def number(self, name: str, reason: str) -> float:
        value = self.given[name]
        if value.ufl_shape or ufl.domain.extract_domains(value):
            raise InputError(
                f"{reason} needs one number for {name} in each region, and neither a matrix nor a value that "
                "varies in space. Divide the region."
            )
        return float(Formulas([value], None)()[0])

    def extreme(self, which: Callable[..., Any], values: np.ndarray) -> float:
        """`min` or `max` over all ranks."""
        return float(which(self.mesh.comm.allreduce([which(values.tolist())] if len(values) else [])))


@dataclass(frozen=True, eq=False)
class Creep:
    """The stress is C eps(rest u + the weighted sum of the velocity's copies)."""

    region: Region
    memory: Memory
    fit: poles.Poles


@dataclass(frozen=True, eq=False)
class Flow:
    """The flux is -mobility (grad p + fluid_density v_t), of the weighted sums of their copies."""

    region: Region
    memory: Memory
    fit: poles.Poles
    mobility: Expr
    fluid_density: Expr
    highest: float | None
    """The frequency in Hz up to which the poles are fitted, if they are."""

    @property
    def inertial_time(self) -> float:
        """The mobility times the mass that resists the flow at high frequencies."""
        return float(1 / (self.fit.weights / self.fit.times).sum())


def creep_of(region: Region) -> Creep | None:
    material = region.material
    if getattr(material, "quality", None) is not None:
        fit = poles.quality_poles(region.number("quality", "damping"), *map(float, material.quality_band))
    elif len(series := series_of(material, "relaxation")):
        fit = poles.relaxation_poles(*series.T)
    else:
        return None
    return Creep(region, region.memory("relaxation", fit), fit)


def flow_of(region: Region, compression: Expr) -> Flow | None:
    """`compression` is the drained modulus of a plane wave."""
    given, own = region.given, series_of(region.material, "permeability_poles")
    if "tortuosity" not in given and not len(own):
        return None
    number = functools.partial(region.number, reason="the fluid's inertia")
    mobility = number("mobility") if "mobility" in given else number("permeability") / number("viscosity")
    density, highest = number("fluid_density"), None
    if not mobility * density:
        return None
    if len(own):
        fit = poles.Poles(own[:, 1], own[:, 0] / own[:, 0].sum())
    elif not number("porosity"):
        raise InputError("the fluid's inertia needs a porosity above 0.")
    else:
        inertial = mobility * number("tortuosity") * density / number("porosity")
        fit = poles.Poles(np.array([inertial]), np.ones(1))
    least = region.extreme(min, region.samples(given["density"]))
    if least <= (carried := density**2 * mobility * (fit.weights / fit.times).sum()):
        bound = (
            "fluid_density^2 * mobility * sum(weight / time)"
            if len(own)
            else "porosity * fluid_density / tortuosity"
        )
        raise InputError(
            f"the fluid's inertia would create energy: the mixture's density, {least:g}, must exceed "
            f"{bound}, which is {carried:g}."
        )
    if "viscous_length" in given:
        # The slow wave is slower than the skeleton's, and no mesh resolves a wave as short as its cells.
        speed = np.sqrt(region.extreme(max, region.samples(compression / given["density"])))
        highest = speed / region.extreme(min, edge_lengths(region.mesh)[region.mask].min(axis=1))
        viscous = 4 * inertial**2 * number("viscosity") / (density * number("viscous_length") ** 2)
        fit = poles.permeability_poles(inertial, viscous, 2 * np.pi * highest)
    memory = region.memory("flow", fit, of_rate=True)
    return Flow(region, memory, fit, fd.Constant(mobility), fd.Constant(density), highest)
