"""Materials as users describe them."""

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from biotcg.errors import InputError, require_finite
from biotcg.formulas.values import Value

_POSITIVE = ("youngs_modulus", "shear_modulus", "viscosity", "specific_heat", "reference_temperature")
_NOT_NEGATIVE = ("density", "storage", "mobility", "permeability", "conductivity", "biot_coefficient")
_MATRICES = ("stiffness", "mobility", "permeability", "conductivity")


@dataclass(frozen=True, kw_only=True, eq=False)
class Solid:
    """What poroelastic and thermoelastic materials share."""

    density: Value
    youngs_modulus: Value | None = None
    poisson_ratio: Value | None = None
    lame_lambda: Value | None = None
    shear_modulus: Value | None = None
    stiffness: Value | None = None
    inertia: bool = True

    def __post_init__(self) -> None:
        self._require_one_of(
            ("youngs_modulus", "poisson_ratio"), ("lame_lambda", "shear_modulus"), ("stiffness",)
        )
        for name, value in self._given().items():
            if _is_numeric(value):
                check_samples(name, _as_array(name, value)[None])
        if _is_numeric(self.lame_lambda) and _is_numeric(self.shear_modulus):
            check_bulk_modulus(np.asarray(self.lame_lambda), np.asarray(self.shear_modulus))

    def _given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if value is not None and name != "inertia"}

    def _require_one_of(self, *choices: tuple[str, ...]) -> None:
        given = tuple(name for choice in choices for name in choice if getattr(self, name) is not None)
        if given not in choices:
            ways = ", or ".join(" and ".join(choice) for choice in choices)
            raise InputError(
                f"a material needs either {ways}; it has {' and '.join(given) or 'none of them'}."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class Material(Solid):
    """A fluid-saturated porous solid. Each quantity is a number, a UFL expression, or a function of x.

    density: of the mixture, kg/m^3. With 0, or with ``inertia=False``, the problem is quasi-static;
        the latter keeps the weight for a body force.
    youngs_modulus (Pa) and poisson_ratio, or lame_lambda and shear_modulus (Pa), or stiffness: drained.
        The stiffness is a Voigt matrix for engineering shear strains, in the order xx, yy, xy in 2D
        and xx, yy, zz, yz, xz, xy in 3D. 2D is plane strain.
    biot_coefficient: alpha, without unit; the total stress is C eps(u) - alpha p I, tension positive.
    storage: c0 in 1/Pa, the inverse of Biot's modulus. May be 0.
    mobility (m^2/(Pa s)), or permeability (m^2) and viscosity (Pa s): the flux is -mobility grad p.
        Mobility and permeability may be matrices.
    """

    biot_coefficient: Value
    storage: Value
    mobility: Value | None = None
    permeability: Value | None = None
    viscosity: Value | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_one_of(("mobility",), ("permeability", "viscosity"))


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
