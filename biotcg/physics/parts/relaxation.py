"""The skeleton's creep and damping: a series of exponentials, given or fitted to a constant Q."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from biotcg.errors import InputError, require_positive
from biotcg.physics.parts.base import Takes, has, is_pair, key, positive, require, series_of


@dataclass(frozen=True, kw_only=True, eq=False)
class Keys:
    relaxation: Sequence[Mapping[str, Any]] | None = key(
        Takes.SERIES, "Damping, or creep, by a series of exponentials."
    )
    quality: float | None = key(Takes.NUMBER, "Damping by a constant Q; with `quality_band`.", positive)
    quality_band: Sequence[float] | None = key(Takes.BAND, "Its ends, in Hz.")


def relaxation_series(material: Any) -> np.ndarray:
    """(entry, its fraction and then its time)."""
    return series_of("relaxation", getattr(material, "relaxation", None), "fraction")


def check(material: Keys) -> None:
    series, band = relaxation_series(material), material.quality_band
    if has(material, "quality", "quality_band"):
        require(material, "quality", "quality_band", reason="a constant Q")
        ends = (
            [require_positive("quality_band", each) for each in band]
            if band is not None and is_pair(band)
            else []
        )
        if not ends or ends[0] >= ends[1]:
            raise InputError("quality_band must hold two frequencies in Hz, the lower one first.")
        if len(series):
            raise InputError("give quality or relaxation, not both.")
    if series[:, 0].sum() >= 1:
        raise InputError(
            f"the fractions of relaxation add up to {series[:, 0].sum():g}, and must stay below 1: "
            "at 1 the solid flows for ever, and beyond that it would create energy."
        )
    if has(material, "expansion") and (len(series) or has(material, "quality")):
        raise InputError(
            "a material with heat can have neither relaxation nor quality, since its thermal stress "
            "would not relax with the rest. Use rayleigh."
        )
