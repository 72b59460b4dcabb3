"""The pore fluid: Biot's coupling, its storage, and Darcy's law."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from biotcg.errors import InputError
from biotcg.formulas.values import Value
from biotcg.physics.calculus import padded
from biotcg.physics.parts.base import (
    Quantities,
    Takes,
    has,
    key,
    not_negative,
    positive,
    require,
    require_one_of,
)
from biotcg.units.conversion import PURE


def _viscosity(name: str, samples: np.ndarray) -> None:
    positive(name, samples, " It may be the number 0 with tortuosity.")


def _porosity(name: str, samples: np.ndarray) -> None:
    if not 0 <= samples.min() <= samples.max() < 1:
        raise InputError(f"{name} must be at least 0 and below 1.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Keys:
    biot_coefficient: Value | None = key(
        Takes.COUPLING,
        PURE,
        "Biot's alpha, the share of the pore pressure that acts on the skeleton. It may "
        "[depend on the direction](materials.md#anisotropy).",
        not_negative,
    )
    storage: Value | None = key(
        Takes.FIELD,
        "1/Pa",
        "The fluid that a rise in pressure stores in a unit volume at fixed strain. It may be 0.",
        not_negative,
    )
    specific_storage: Value | None = key(
        Takes.FIELD,
        "1/m",
        "The same for a rise in [head](materials.md#values-by-weight), in place of `storage`.",
        not_negative,
    )
    mobility: Value | None = key(
        Takes.MATRIX,
        "m^2/(Pa s)",
        "Darcy's flux for a unit gradient of pressure. It [may change](materials.md#flow-that-changes).",
        not_negative,
        follows_state=True,
    )
    hydraulic_conductivity: Value | None = key(
        Takes.MATRIX,
        "m/s",
        "Darcy's flux for a unit gradient of [head](materials.md#values-by-weight), in place of `mobility`. "
        "It may change too.",
        not_negative,
        follows_state=True,
    )
    permeability: Value | None = key(
        Takes.MATRIX,
        "m^2",
        "The intrinsic permeability. With `viscosity` it replaces `mobility`, and both may change.",
        not_negative,
        follows_state=True,
    )
    viscosity: Value | None = key(
        Takes.FIELD,
        "Pa s",
        "The fluid's dynamic viscosity. With `tortuosity` it may be 0.",
        _viscosity,
        follows_state=True,
    )
    porosity: Value | None = key(
        Takes.FIELD,
        PURE,
        "The pores' share of the volume. Heat, retention and the fluid's inertia need it.",
        _porosity,
    )
    fluid_density: Value | None = key(
        Takes.FIELD, "kg/m^3", "The pore fluid's density. Gravity and its inertia need it.", not_negative
    )


def has_fluid(material: Any) -> bool:
    return has(material, "storage", "specific_storage")


def check(material: Keys) -> None:
    flows = ("mobility",), ("hydraulic_conductivity",), ("permeability", "viscosity")
    if has_fluid(material) or has(material, "biot_coefficient", *itertools.chain(*flows)):
        require(material, "biot_coefficient", *["storage"] * (not has_fluid(material)), reason="pore fluid")
        require_one_of(material, ("storage",), ("specific_storage",))
        require_one_of(material, *flows)


def mobility_of(given: Quantities) -> Expr:
    return given["mobility"] if "mobility" in given else given["permeability"] / given["viscosity"]


def coefficients(material: Keys, given: Quantities, known: Quantities) -> Quantities:
    found = {"fluid_density": given["fluid_density"]} if "fluid_density" in given else {}
    if "storage" in given:
        alpha = given["biot_coefficient"]
        found["pressure coupling"] = padded(alpha) if alpha.ufl_shape else alpha
        found["pressure storage"], found["pressure mobility"] = given["storage"], mobility_of(given)
    return found
