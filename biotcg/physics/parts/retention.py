"""Ground above a water table: the key `retention`, which says how full its pores stay under suction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from biotcg.errors import InputError, suggestion
from biotcg.physics.parts.base import Key, Quantities, Takes, has, key, positive, require
from biotcg.physics.parts.fluid import has_fluid
from biotcg.units.conversion import PURE
from biotcg.units.measures import Measure

VAN_GENUCHTEN, GARDNER = MODELS = ("van-genuchten", "gardner")


def _exponent(name: str, samples: np.ndarray) -> None:
    if samples.min() <= 1:
        raise InputError(f"{name} must be above 1, not {samples.min():g}. It is n, and not m = 1 - 1 / n.")


def _residual(name: str, samples: np.ndarray) -> None:
    if not 0 <= samples.min() <= samples.max() < 1:
        raise InputError(f"{name} is a saturation, and must be at least 0 and below 1.")


ENTRIES = {
    "alpha": Key(
        Takes.FIELD,
        "1/Pa",
        "One over the suction at which the pores drain. Divide a value in 1/m of water by 9810.",
        positive,
    ),
    "n": Key(Takes.FIELD, PURE, "Van Genuchten's exponent, above 1. Gardner's curve has none.", _exponent),
    "residual": Key(
        Takes.FIELD, PURE, "The saturation that no suction removes, or 0 if it is left out.", _residual
    ),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Keys:
    retention: Mapping[str, Any] | None = key(
        Takes.TABLE,
        Measure(PURE, entries=(("alpha", "1/Pa"),)),
        "Under suction the pores [drain in part](water-tables.md). It needs `porosity`.",
        entries=ENTRIES,
    )


def check(material: Keys) -> None:
    if (curve := material.retention) is None:
        return
    if not isinstance(curve, Mapping):
        raise InputError("retention must be a dictionary with model, alpha, n and residual.")
    for name in (name for name in curve if name != "model" and name not in ENTRIES):
        raise InputError(f'retention has no entry "{name}". {suggestion(str(name), ["model", *ENTRIES])}')
    if not isinstance(model := curve.get("model"), str) or model not in MODELS:
        raise InputError(f'the model of retention must be "{VAN_GENUCHTEN}" or "{GARDNER}", not {model!r}.')
    if missing := [name for name in ("alpha", "n")[: 1 + (model != GARDNER)] if curve.get(name) is None]:
        raise InputError(f"add the missing {' and '.join(missing)} to retention.")
    if model == GARDNER and curve.get("n") is not None:
        raise InputError("Gardner's retention has no n. Remove it.")
    if not has_fluid(material):
        raise InputError("retention needs a material with pore fluid.")
    require(material, "porosity", reason="retention")
    if has(material, "tortuosity", "permeability_poles"):
        raise InputError(
            "a fluid with inertia fills all pores. Leave out retention, or else tortuosity and "
            "permeability_poles."
        )


def coefficients(material: Keys, given: Quantities, known: Quantities) -> Quantities:
    """Each is written so that 0, which other regions get, leaves the pores full."""
    if material.retention is None:
        return {}
    return {
        "retention alpha": given["retention.alpha"],
        "retention n - 2": given.get("retention.n", ufl.as_ufl(2)) - 2,
        "retention residual": given.get("retention.residual", ufl.zero()),
        "retention gardner": ufl.as_ufl(float(material.retention["model"] == GARDNER)),
        "retention porosity": given["porosity"],
    }
