"""What the materials of regions remember: the relaxation of the skeleton, and the inertia of the flow."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Memory
from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas
from biotcg.formulas.parameters import as_constant, dependent, numeric_slopes
from biotcg.mesh.elements import cellwise
from biotcg.mesh.geometry import edge_lengths
from biotcg.mesh.names import Mesh
from biotcg.physics import poles
from biotcg.physics.materials import series_constants
from biotcg.physics.parts.fluid import mobility_of
from biotcg.physics.parts.fluid_inertia import given_poles, is_inviscid
from biotcg.physics.parts.relaxation import relaxation_series

_SHAPING = (
    "quality",
    "mobility",
    "permeability",
    "viscosity",
    "fluid_density",
    "porosity",
    "tortuosity",
    "viscous_length",
)
"""The quantities that poles depend on."""


FOREVER = 1e15
"""In s. A fluid without viscosity is one whose drag would take this long to slow it."""


def inviscid_mobility(given: Mapping[str, Expr], gravity: Expr | None) -> Expr:
    if gravity is not None:
        raise InputError("a fluid with a viscosity of 0 takes no gravity. Give it a small one.")
    return FOREVER * given["porosity"] / (given["tortuosity"] * given["fluid_density"])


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

    @property
    def known_across(self) -> bool:
        """Whether its material gives the stress along z."""
        plane = {"stiffness": (3, 3), "biot_coefficient": (2, 2)}
        return not any(
            name in self.given and self.given[name].ufl_shape == shape for name, shape in plane.items()
        )

    def memory(
        self, kind: str, fitted: Callable[[], poles.Poles | None], of_rate: bool = False
    ) -> tuple[Memory, poles.Poles, Expr, Expr] | None:
        """Also its poles; and their `rest` and `mean_time` in UFL. None if there are no poles."""

        def numbers() -> np.ndarray:
            each = fitted()
            return np.hstack([each.rest, each.mean_time, each.times, each.weights]) if each else np.empty(0)

        if not (fit := fitted()):
            return None
        own = series_constants(self.material)
        slopes = numeric_slopes(numbers, [*own, *(self.given.get(name) for name in _SHAPING)])
        slopes = {name: each for name, each in slopes.items() if each.any()}
        memory = Memory(
            kind if self.name is None else f'{kind} of region "{self.name}"',
            tuple(fit.times.tolist()),
            tuple(fit.weights.tolist()),
            of_rate,
            {name: each[2:].reshape(2, -1).tolist() for name, each in slopes.items()},
            lossless=of_rate and is_inviscid(self.material),
        )
        rest, mean_time = (
            dependent(value, {name: each[index] for name, each in slopes.items()})
            for index, value in enumerate((fit.rest, fit.mean_time))
        )
        return memory, fit, rest, mean_time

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
    """The stress is C eps(rest u + the weighted sum of the velocity's copies), or its part in shear."""

    region: Region
    memory: Memory
    fit: poles.Poles
    rest: Expr
    shear_modulus: Expr | None = None
    """The region's, if that alone relaxes."""


@dataclass(frozen=True, eq=False)
class Flow:
    """The flux is -mobility (grad p + fluid_density v_t), of the weighted sums of their copies."""

    region: Region
    memory: Memory
    fit: poles.Poles
    inertial_time: Expr
    """The mobility times the mass that resists the flow at high frequencies."""
    mobility: Expr
    fluid_density: Expr


def creeps_of(region: Region, shear_modulus: Expr | None) -> Iterator[Creep]:
    """That of all moduli, and that of the shear modulus alone, as far as the region has them."""

    def fitted(of: str) -> poles.Poles | None:
        if "quality" in region.given and of == "all":
            return poles.quality_poles(
                region.number("quality", "damping"), *map(float, region.material.quality_band)
            )
        series = relaxation_series(region.material, of)
        return poles.relaxation_poles(*series.T) if len(series) else None

    if found := region.memory("relaxation", lambda: fitted("all")):
        yield Creep(region, *found[:3])
    if found := region.memory("shear relaxation", lambda: fitted("shear")):
        yield Creep(region, *found[:3], shear_modulus)


def flow_of(region: Region, compression: Expr) -> Flow | None:
    """`compression` is the drained modulus of a plane wave."""
    given = region.given
    if not (
        found := region.memory("flow", functools.partial(_flow_poles, region, compression), of_rate=True)
    ):
        return None
    memory, fit, _, inertial_time = found
    mobility = mobility_of(given)
    return Flow(
        region, memory, fit, inertial_time, as_constant(mobility), as_constant(given["fluid_density"])
    )


def _flow_poles(region: Region, compression: Expr) -> poles.Poles | None:
    given, own = region.given, given_poles(region.material)
    if "tortuosity" not in given and not len(own):
        return None
    number = functools.partial(region.number, reason="the fluid's inertia")
    mobility = number("mobility") if "mobility" in given else number("permeability") / number("viscosity")
    if not mobility * (density := number("fluid_density")):
        return None
    if len(own):
        fit = poles.Poles(own[:, 1], own[:, 0] / own[:, 0].sum())
        bound = "fluid_density^2 * mobility * sum(weight / time)"
    elif not number("porosity"):
        raise InputError("the fluid's inertia needs a porosity above 0.")
    else:
        inertial = mobility * number("tortuosity") * density / number("porosity")
        fit, bound = poles.Poles(np.array([inertial]), np.ones(1)), "porosity * fluid_density / tortuosity"
    least = region.extreme(min, region.samples(given["density"]))
    if least <= (carried := density**2 * mobility / fit.mean_time):
        raise InputError(
            f"the fluid's inertia would create energy: the mixture's density, {least:g}, must exceed "
            f"{bound}, which is {carried:g}."
        )
    if "viscous_length" not in given:
        return fit
    # The slow wave is slower than the skeleton's, and no mesh resolves a wave as short as its cells.
    speed = np.sqrt(region.extreme(max, region.samples(compression / given["density"])))
    highest = speed / region.extreme(min, edge_lengths(region.mesh)[region.mask].min(axis=1))
    viscous = 4 * inertial**2 * number("viscosity") / (density * number("viscous_length") ** 2)
    return poles.permeability_poles(inertial, viscous, 2 * np.pi * highest)
