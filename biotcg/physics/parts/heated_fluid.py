"""Heat with pore fluid: the fluid expands more than its pores, and is driven out."""

from dataclasses import dataclass

from biotcg.errors import InputError
from biotcg.formulas.values import Value
from biotcg.physics.parts.base import Quantities, Takes, has, key, require


@dataclass(frozen=True, kw_only=True, eq=False)
class Keys:
    fluid_expansion: Value | None = key(Takes.FIELD, "For pore fluid with heat: by volume, in 1/K.")


def check(material: Keys) -> None:
    if has(material, "storage") and has(material, "expansion"):
        require(material, "porosity", "fluid_expansion", reason="heat with pore fluid")
    elif material.fluid_expansion is not None:
        raise InputError("fluid_expansion needs a material with both pore fluid and heat.")


def coefficients(material: Keys, given: Quantities, known: Quantities) -> Quantities:
    if "fluid_expansion" not in given:
        return {}
    grains = 3 * (given["biot_coefficient"] - given["porosity"]) * given["expansion"]
    return {"mixture_expansion": grains + given["porosity"] * given["fluid_expansion"]}
