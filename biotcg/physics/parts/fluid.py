"""The pore fluid: Biot's coupling, its storage, and Darcy's law."""

from dataclasses import dataclass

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


def _viscosity(name: str, samples: np.ndarray) -> None:
    positive(name, samples, " It may be the number 0 with tortuosity.")


def _porosity(name: str, samples: np.ndarray) -> None:
    if not 0 <= samples.min() <= samples.max() < 1:
        raise InputError(f"{name} must be at least 0 and below 1.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Keys:
    biot_coefficient: Value | None = key(
        Takes.COUPLING,
        "Hydraulic: alpha. It may [depend on the direction](materials.md#anisotropy).",
        not_negative,
    )
    storage: Value | None = key(Takes.FIELD, "Hydraulic: c0 in 1/Pa, which may be 0.", not_negative)
    mobility: Value | None = key(
        Takes.MATRIX,
        "Hydraulic: in m^2/(Pa s). It [may change](materials.md#flow-that-changes).",
        not_negative,
        follows_state=True,
    )
    permeability: Value | None = key(
        Takes.MATRIX,
        "In place of `mobility`: in m^2; with `viscosity`. Both may change too.",
        not_negative,
        follows_state=True,
    )
    viscosity: Value | None = key(
        Takes.FIELD, "In Pa s. With `tortuosity` it may be 0.", _viscosity, follows_state=True
    )
    porosity: Value | None = key(Takes.FIELD, "For pore fluid with heat or with inertia.", _porosity)
    fluid_density: Value | None = key(
        Takes.FIELD, "For pore fluid with gravity or with inertia, in kg/m^3.", not_negative
    )


def check(material: Keys) -> None:
    if has(material, "biot_coefficient", "storage", "mobility", "permeability", "viscosity"):
        require(material, "biot_coefficient", "storage", reason="pore fluid")
        require_one_of(material, ("mobility",), ("permeability", "viscosity"))


def mobility_of(given: Quantities) -> Expr:
    return given["mobility"] if "mobility" in given else given["permeability"] / given["viscosity"]


def coefficients(material: Keys, given: Quantities, known: Quantities) -> Quantities:
    found = {"fluid_density": given["fluid_density"]} if "fluid_density" in given else {}
    if "storage" in given:
        alpha = given["biot_coefficient"]
        found["pressure coupling"] = padded(alpha) if alpha.ufl_shape else alpha
        found["pressure storage"], found["pressure mobility"] = given["storage"], mobility_of(given)
    return found
