"""Materials as users describe them."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from biotcg.errors import InputError, require_finite, require_positive
from biotcg.formulas.values import Value
from biotcg.physics.periods import Temporary, change_times

RAYLEIGH = ("the first entry of rayleigh", "the second entry of rayleigh")
_SERIES = {"relaxation": "fraction", "permeability_poles": "weight"}
_POSITIVE = (
    "youngs_modulus",
    "shear_modulus",
    "viscosity",
    "specific_heat",
    "reference_temperature",
    "quality",
    "viscous_length",
)
_NOT_NEGATIVE = (
    "density",
    "storage",
    "mobility",
    "permeability",
    "conductivity",
    "biot_coefficient",
    "fluid_density",
    *RAYLEIGH,
)
_FLUID = ("biot_coefficient", "storage", "mobility", "permeability", "viscosity")
_HEAT = ("expansion", "conductivity", "specific_heat", "reference_temperature")
_NO_QUANTITIES = ("inertia", "from_", "until", "rayleigh", "quality_band", *_SERIES)
_MATRICES = ("stiffness", "mobility", "permeability", "conductivity")


@dataclass(frozen=True, kw_only=True, eq=False)
class Solid(Temporary):
    """What all materials share."""

    density: Value
    youngs_modulus: Value | None = None
    poisson_ratio: Value | None = None
    lame_lambda: Value | None = None
    shear_modulus: Value | None = None
    stiffness: Value | None = None
    inertia: bool = True
    rayleigh: Sequence[Value] | None = None

    def __post_init__(self) -> None:
        change_times(self)
        if self.rayleigh is not None and not _is_pair(self.rayleigh):
            raise InputError(
                "rayleigh must hold two values: a for the mass in 1/s, and b for the stiffness in s."
            )
        self._require_one_of(
            ("youngs_modulus", "poisson_ratio"), ("lame_lambda", "shear_modulus"), ("stiffness",)
        )
        for name, value in given_values(self).items():
            if _is_numeric(value):
                check_samples(name, _as_array(name, value)[None])
        if _is_numeric(self.lame_lambda) and _is_numeric(self.shear_modulus):
            check_bulk_modulus(np.asarray(self.lame_lambda), np.asarray(self.shear_modulus))

    def _require(self, *names: str, reason: str) -> None:
        if missing := [name for name in names if getattr(self, name) is None]:
            raise InputError(f"add the missing {' and '.join(missing)}, which {reason} needs.")

    def _require_one_of(self, *choices: tuple[str, ...]) -> None:
        given = tuple(name for choice in choices for name in choice if getattr(self, name) is not None)
        if given not in choices:
            ways = ", or ".join(" and ".join(choice) for choice in choices)
            raise InputError(
                f"a material needs either {ways}; it has {' and '.join(given) or 'none of them'}."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class Material(Solid):
    """A solid with pore fluid if it has the hydraulic quantities, with heat if it has the thermal ones.

    With neither it is a dry solid. Each quantity is a number, a UFL expression, or a function of x.

    density: of the mixture, kg/m^3. With 0, or with ``inertia=False``, the problem is quasi-static;
        the latter keeps the weight for a body force.
    youngs_modulus (Pa) and poisson_ratio, or lame_lambda and shear_modulus (Pa), or stiffness: drained.
        The stiffness is a Voigt matrix for engineering shear strains, in the order xx, yy, xy in 2D
        and xx, yy, zz, yz, xz, xy in 3D. 2D is plane strain.
    biot_coefficient: alpha, without unit; the total stress is C eps(u) - alpha p I, tension positive.
    storage: c0 in 1/Pa, the inverse of Biot's modulus. May be 0.
    mobility (m^2/(Pa s)), or permeability (m^2) and viscosity (Pa s): the flux is -mobility grad p.
        Mobility and permeability may be matrices.
    expansion, conductivity, specific_heat, reference_temperature: as in `ThermoelasticMaterial`, for the
        mixture. With pore fluid too, it also needs porosity, and fluid_expansion: by volume, in 1/K.
    fluid_density: kg/m^3; gravity needs it where there is pore fluid.
    rayleigh: (a, b), for the force a density v and the stress b C eps(v).
    relaxation: ``[{"fraction": f, "time": T}, ...]``, for C(t) = C (1 - sum f (1 - exp(-t / T))).
    quality, quality_band: a nearly constant Q between two frequencies in Hz. The given moduli hold at their
        geometric middle.
    tortuosity: with porosity and fluid_density, turns on the fluid's inertia: Biot's full equations.
        The viscosity may then be 0.
    viscous_length (m): with those, permeability and viscosity: Johnson, Koplik and Dashen's permeability.
    permeability_poles: ``[{"weight": w, "time": T}, ...]``, in place of the last two, for the mobility times
        sum w / (1 + T d/dt). The weights add up to 1.
    from_, until: for one of several regions, when it is placed, free of stress, and when it is removed.
    """

    biot_coefficient: Value | None = None
    storage: Value | None = None
    mobility: Value | None = None
    permeability: Value | None = None
    viscosity: Value | None = None
    expansion: Value | None = None
    conductivity: Value | None = None
    specific_heat: Value | None = None
    reference_temperature: float | None = None
    porosity: Value | None = None
    fluid_expansion: Value | None = None
    fluid_density: Value | None = None
    relaxation: Sequence[Mapping[str, float]] | None = None
    quality: float | None = None
    quality_band: Sequence[float] | None = None
    tortuosity: float | None = None
    viscous_length: float | None = None
    permeability_poles: Sequence[Mapping[str, float]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        fluid, heat = (bool(given_values(self).keys() & set(names)) for names in (_FLUID, _HEAT))
        if fluid:
            self._require("biot_coefficient", "storage", reason="pore fluid")
            self._require_one_of(("mobility",), ("permeability", "viscosity"))
        if heat:
            self._require(*_HEAT, reason="heat")
            require_finite("reference_temperature", self.reference_temperature)
        if fluid and heat:
            self._require("porosity", "fluid_expansion", reason="heat with pore fluid")
        elif self.fluid_expansion is not None:
            raise InputError("fluid_expansion needs a material with both pore fluid and heat.")
        self._check_relaxation(heat)
        self._check_flow(fluid)

    def _check_relaxation(self, heat: bool) -> None:
        series = series_of(self, "relaxation")
        if self.quality is not None or self.quality_band is not None:
            self._require("quality", "quality_band", reason="a constant Q")
            given = (
                list(self.quality_band)
                if self.quality_band is not None and _is_pair(self.quality_band)
                else []
            )
            band = [require_positive("quality_band", each) for each in given]
            if not band or band[0] >= band[1]:
                raise InputError("quality_band must hold two frequencies in Hz, the lower one first.")
            if len(series):
                raise InputError("give quality or relaxation, not both.")
        if series[:, 0].sum() >= 1:
            raise InputError(
                f"the fractions of relaxation add up to {series[:, 0].sum():g}, and must stay below 1: "
                "at 1 the solid flows for ever, and beyond that it would create energy."
            )
        if heat and (len(series) or self.quality is not None):
            raise InputError(
                "a material with heat can have neither relaxation nor quality, since its thermal stress "
                "would not relax with the rest. Use rayleigh."
            )

    def _check_flow(self, fluid: bool) -> None:
        own = series_of(self, "permeability_poles")
        if self.viscous_length is not None:
            self._require("tortuosity", "permeability", "viscosity", reason="viscous_length")
        if self.tortuosity is None and not len(own):
            return
        if not fluid or not self.inertia:
            raise InputError("the fluid's inertia needs a material with pore fluid, and with inertia.")
        self._require("fluid_density", *(() if len(own) else ("porosity",)), reason="the fluid's inertia")
        if len(own) and self.tortuosity is not None:
            raise InputError("give tortuosity or permeability_poles, not both.")
        if len(own) and abs(own[:, 0].sum() - 1) > 1e-6:
            raise InputError(
                f"the weights of permeability_poles must add up to 1, not to {own[:, 0].sum():g}."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class ThermoelasticMaterial(Solid):
    """A heat-conducting solid, with density and isothermal elasticity as in `Material`.

    expansion: the linear thermal expansion, 1/K; positive if heating expands the solid.
    conductivity: W/(m K), a number or a matrix. The heat flux is -conductivity grad T.
    specific_heat: at constant strain, J/(kg K).
    reference_temperature: the temperature without stress, in kelvin. One number for the whole body.

    The heat capacity needs the density, so a quasi-static problem sets ``inertia=False``.
    """

    expansion: Value
    conductivity: Value
    specific_heat: Value
    reference_temperature: float

    def __post_init__(self) -> None:
        require_finite("reference_temperature", self.reference_temperature)
        super().__post_init__()


def is_inviscid(material: Solid) -> bool:
    """Whether its fluid flows without drag, so that only its inertia holds it back."""
    viscosity = getattr(material, "viscosity", None)
    return (
        isinstance(viscosity, numbers.Real)
        and viscosity == 0
        and getattr(material, "tortuosity", None) is not None
    )


def given_values(material: Solid) -> dict[str, Any]:
    """The quantities that the material has."""
    values = {field.name: getattr(material, field.name) for field in dataclasses.fields(material)}
    values |= dict(zip(RAYLEIGH, () if material.rayleigh is None else material.rayleigh, strict=False))
    skipped = (*_NO_QUANTITIES, *(("viscosity", "viscous_length") if is_inviscid(material) else ()))
    return {name: value for name, value in values.items() if value is not None and name not in skipped}


def series_of(material: Solid, name: str) -> np.ndarray:
    """Its checked entries, (entry, the fraction or weight and then the time); none if it has no such."""
    entries, keys = getattr(material, name, None), (_SERIES[name], "time")
    if entries is None:
        return np.empty((0, 2))
    if not isinstance(entries, list | tuple) or not all(
        isinstance(entry, Mapping) and entry.keys() == set(keys) for entry in entries
    ):
        raise InputError(f'{name} must be a list of entries that each have a "{keys[0]}" and a "time".')
    rows = [
        [require_positive(f"each {key} of {name}", _plain(entry[key])) for key in keys] for entry in entries
    ]
    return np.reshape(rows, (-1, 2))


def series_constants(material: Solid) -> list[fd.Constant]:
    """Those among the entries of its series."""
    entries = [entry for name in _SERIES for entry in getattr(material, name, None) or ()]
    return [value for entry in entries for value in entry.values() if isinstance(value, fd.Constant)]


def check_samples(name: str, samples: np.ndarray) -> None:
    """Refuse impossible values of a quantity, given as (sample, ...)."""
    if not len(samples):
        return
    if not np.isfinite(samples).all():
        raise InputError(f"{name} must be finite.")
    if samples.ndim > 1 or name == "stiffness":
        _check_matrices(name, samples)
    elif name in _POSITIVE and samples.min() <= 0:
        way = " It may be the number 0 with tortuosity." * (name == "viscosity")
        raise InputError(f"{name} must be positive, not {samples.min():g}.{way}")
    elif name in _NOT_NEGATIVE and samples.min() < 0:
        raise InputError(f"{name} must not be negative, but is {samples.min():g}.")
    elif name == "porosity" and not 0 <= samples.min() <= samples.max() < 1:
        raise InputError("porosity must be at least 0 and below 1.")
    elif name == "tortuosity" and samples.min() < 1:
        raise InputError(f"tortuosity must be at least 1, not {samples.min():g}.")
    elif name == "poisson_ratio" and not -1 < samples.min() <= samples.max() < 0.5:
        worst = samples.max() if samples.max() >= 0.5 else samples.min()
        raise InputError(f"poisson_ratio must lie strictly between -1 and 0.5, not at {worst:g}.")


def check_bulk_modulus(lame_lambda: np.ndarray, shear_modulus: np.ndarray) -> None:
    if (3 * lame_lambda + 2 * shear_modulus <= 0).any():
        raise InputError(
            "lame_lambda must exceed -2/3 of shear_modulus, or the bulk modulus is not positive."
        )


def _check_matrices(name: str, samples: np.ndarray) -> None:
    if name not in _MATRICES:
        raise InputError(f"{name} must be a scalar.")
    sizes = (3, 6) if name == "stiffness" else (2, 3)
    if samples.shape[1:] not in [(size, size) for size in sizes]:
        raise InputError(
            f"{name} must be a square matrix of {sizes[0]} rows in 2D and {sizes[1]} rows in 3D."
        )
    if np.abs(samples - samples.swapaxes(1, 2)).max() > 1e-12 * np.abs(samples).max():
        raise InputError(f"{name} must be a symmetric matrix.")
    least = np.linalg.eigvalsh(samples).min()
    if least <= 0 if name == "stiffness" else least < -1e-14 * np.abs(samples).max():
        raise InputError(f"{name} must be positive definite, but has the eigenvalue {least:g}.")


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, fd.Constant) else value


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and len(value) == 2


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(_is_numeric(entry) for entry in value)
    return isinstance(value, numbers.Real | np.ndarray | str)


def _as_array(name: str, value: Any) -> np.ndarray:
    if not isinstance(value, list | tuple | np.ndarray):
        return np.array(require_finite(name, value))
    try:
        return np.array(value, dtype=float)
    except ValueError:
        raise InputError(f"{name} must be a matrix of numbers with rows of equal length.") from None
