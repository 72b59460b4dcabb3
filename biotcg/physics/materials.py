"""Materials as users describe them."""

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from biotcg.errors import InputError, require_finite
from biotcg.formulas.values import Value
from biotcg.physics.periods import Temporary, change_times

_POSITIVE = ("youngs_modulus", "shear_modulus", "viscosity", "specific_heat", "reference_temperature")
_NOT_NEGATIVE = (
    "density",
    "storage",
    "mobility",
    "permeability",
    "conductivity",
    "biot_coefficient",
    "fluid_density",
)
_FLUID = ("biot_coefficient", "storage", "mobility", "permeability", "viscosity")
_HEAT = ("expansion", "conductivity", "specific_heat", "reference_temperature")
_NO_QUANTITIES = ("inertia", "from_", "until")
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

    def __post_init__(self) -> None:
        change_times(self)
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


def given_values(material: Solid) -> dict[str, Any]:
    """The quantities that the material has."""
    values = {field.name: getattr(material, field.name) for field in dataclasses.fields(material)}
    return {name: value for name, value in values.items() if value is not None and name not in _NO_QUANTITIES}


def check_samples(name: str, samples: np.ndarray) -> None:
    """Refuse impossible values of a quantity, given as (sample, ...)."""
    if not len(samples):
        return
    if not np.isfinite(samples).all():
        raise InputError(f"{name} must be finite.")
    if samples.ndim > 1 or name == "stiffness":
        _check_matrices(name, samples)
    elif name in _POSITIVE and samples.min() <= 0:
        raise InputError(f"{name} must be positive, not {samples.min():g}.")
    elif name in _NOT_NEGATIVE and samples.min() < 0:
        raise InputError(f"{name} must not be negative, but is {samples.min():g}.")
    elif name == "porosity" and not 0 <= samples.min() <= samples.max() < 1:
        raise InputError("porosity must be at least 0 and below 1.")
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
