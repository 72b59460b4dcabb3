"""Materials as users describe them."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from biotcg.errors import InputError, require_finite
from biotcg.formulas.values import Value
from biotcg.physics.parts import (
    PARTS,
    fluid,
    fluid_inertia,
    heat,
    heated_fluid,
    relaxation,
    retention,
    skeleton,
    strength,
)
from biotcg.physics.parts.base import Key, Quantities, Takes, keys_of
from biotcg.physics.periods import Temporary, change_times
from biotcg.units.conversion import PURE
from biotcg.units.measures import measure
from biotcg.units.quantities import UnitsMet

KEYS = {name: key for part in PARTS for name, key in keys_of(part.Keys).items()}
_QUANTITIES = {
    name: key
    for name, key in KEYS.items()
    if key.takes not in (Takes.FLAG, Takes.BAND, Takes.SERIES, Takes.PAIR, Takes.TABLE, Takes.CODE)
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Solid(strength.Keys, skeleton.Keys, Temporary):
    """What all materials share."""

    def __post_init__(self) -> None:
        super().__post_init__()
        UnitsMet().convert_fields(self, {name: measure(key.unit or PURE) for name, key in KEYS.items()})
        change_times(self)
        skeleton.check(self)
        for name, value in given_values(self).items():
            if _is_numeric(value):
                check_samples(name, _as_array(name, value)[None])
        if _is_numeric(self.lame_lambda) and _is_numeric(self.shear_modulus):
            skeleton.check_bulk_modulus(np.asarray(self.lame_lambda), np.asarray(self.shear_modulus))
        for part in PARTS[1:]:
            if isinstance(self, part.Keys):
                part.check(self)


@dataclass(frozen=True, kw_only=True, eq=False)
class Material(
    retention.Keys, fluid_inertia.Keys, relaxation.Keys, heated_fluid.Keys, heat.Keys, fluid.Keys, Solid
):
    """A solid with pore fluid if it has the hydraulic quantities, with heat if it has the thermal ones.

    With neither it is a dry solid. Each value is a number, a Pint quantity, a UFL expression, or a function
    of x.

    density: of the mixture, kg/m^3. With 0, or with ``inertia=False``, the problem is quasi-static;
        the latter keeps the weight for a body force.
    youngs_modulus (Pa) and poisson_ratio, or lame_lambda and shear_modulus (Pa), or stiffness: drained.
        The stiffness is a Voigt matrix for engineering shear strains, in the order xx, yy, xy in 2D
        and xx, yy, zz, yz, xz, xy in 3D. 2D is plane strain.
    biot_coefficient: alpha, without unit; the total stress is C eps(u) - alpha p I, tension positive.
        It may be a symmetric matrix.
    storage: c0 in 1/Pa, the inverse of Biot's modulus. May be 0.
    mobility (m^2/(Pa s)), or permeability (m^2) and viscosity (Pa s): the flux is -mobility grad p.
        Mobility and permeability may be matrices. These three and the conductivity may change: give a
        function whose arguments are named from x, t, pressure, temperature, volume_strain and mean_stress,
        such as ``lambda pressure: 1e-15 * ufl.exp(pressure / 1e6)``.
    expansion, conductivity, specific_heat, reference_temperature: as in `ThermoelasticMaterial`, for the
        mixture. With pore fluid too, it also needs porosity, and fluid_expansion: by volume, in 1/K.
    heat_of_compression: with False, strain and pressure do not heat the body. The storage may then be 0.
    fluid_density: kg/m^3; gravity needs it where there is pore fluid.
    fluid_specific_heat: J/(kg K). With it and fluid_density the flow carries heat, and under gravity warm
        fluid rises: its weight in Darcy's law falls by fluid_expansion (T - reference_temperature).
    retention: ``{"model": "van-genuchten", "alpha": 1/Pa, "n": ..., "residual": ...}``; "gardner" has no n.
        With it and porosity the pores drain under suction. The density is that of saturated ground.
    unit_weight (N/m^3), hydraulic_conductivity (m/s), specific_storage (1/m): in place of density, mobility
        and storage. They use fluid_density and the problem's gravity, or else 1000 and 9.80665.
    rayleigh: (a, b), for the force a density v and the stress b C eps(v).
    relaxation: ``[{"fraction": f, "time": T}, ...]``, for C(t) = C (1 - sum f (1 - exp(-t / T))).
        An entry with ``"of": "shear"`` leaves the bulk modulus alone; the fractions may then add up to 1.
    quality, quality_band: a nearly constant Q between two frequencies in Hz. The given moduli hold at their
        geometric middle.
    tortuosity: with porosity and fluid_density, turns on the fluid's inertia: Biot's full equations.
        The viscosity may then be 0.
    viscous_length (m): with those, permeability and viscosity: Johnson, Koplik and Dashen's permeability.
    permeability_poles: ``[{"weight": w, "time": T}, ...]``, in place of the last two, for the mobility times
        sum w / (1 + T d/dt). The weights add up to 1.
    cohesion (Pa), friction_angle, dilation_angle (degrees), tensile_strength (Pa): Mohr-Coulomb in effective
        stress. The last two are by default 0 and the apex.
    cam_clay: Modified Cam clay, as a dictionary with "slope" (M), "compression" (lambda), "swelling" (kappa),
        "void_ratio", and "preconsolidation" (Pa) or "overconsolidation". It takes poisson_ratio alone.
    law: a `Law` of your own, or a `Umat`. The elastic constants then serve the solver.
    k0: in an equilibrium, the horizontal effective stress over the vertical one.
    from_, until: for one of several regions, when it is placed, free of stress, and when it is removed.
    """


@dataclass(frozen=True, kw_only=True, eq=False)
class ThermoelasticMaterial(heat.Keys, Solid):
    """A heat-conducting solid, with density and isothermal elasticity as in `Material`.

    expansion: the linear thermal expansion, 1/K; positive if heating expands the solid.
        It may be a symmetric matrix of 3 rows.
    conductivity: W/(m K), a number or a matrix. The heat flux is -conductivity grad T.
    specific_heat: at constant strain, J/(kg K).
    reference_temperature: the temperature without stress, in kelvin. One number for the whole body.
    heat_of_compression: with False, strain does not heat the body.

    The heat capacity needs the density, so a quasi-static problem sets ``inertia=False``.
    """

    expansion: Value = field()
    conductivity: Value = field()
    specific_heat: Value = field()
    reference_temperature: float = field()

    def __post_init__(self) -> None:
        super().__post_init__()
        require_finite("reference_temperature", self.reference_temperature)


def given_values(material: Solid) -> dict[str, Any]:
    """The quantities that the material has."""
    values = {name: getattr(material, name, None) for name in _QUANTITIES}
    values |= dict(
        zip(skeleton.RAYLEIGH, () if material.rayleigh is None else material.rayleigh, strict=False)
    )
    for table in (name for name, key in KEYS.items() if key.entries):
        entries = getattr(material, table, None)
        given = entries.items() if isinstance(entries, Mapping) else ()
        values |= {f"{table}.{name}": value for name, value in given if name in (KEYS[table].entries or ())}
    skipped = ("viscosity", "viscous_length") if fluid_inertia.is_inviscid(material) else ()
    return {name: value for name, value in values.items() if value is not None and name not in skipped}


def coefficients_of(material: Solid, given: Quantities) -> dict[str, Expr]:
    """What the equations take, from its quantities in UFL."""
    known: dict[str, Expr] = {}
    for part in PARTS:
        if isinstance(material, part.Keys) and hasattr(part, "coefficients"):
            known |= part.coefficients(material, given, known)
    return known


def series_constants(material: Solid) -> list[fd.Constant]:
    """Those among the entries of its series."""
    series = [getattr(material, name, None) or () for name, key in KEYS.items() if key.takes == Takes.SERIES]
    values = [value for entries in series for entry in entries for value in entry.values()]
    return [value for value in values if isinstance(value, fd.Constant)]


def key_of(quantity: str) -> Key:
    name, _, entry = quantity.partition(".")
    key = KEYS["rayleigh" if name in skeleton.RAYLEIGH else name]
    return key.entries[entry] if key.entries else key


def check_samples(name: str, samples: np.ndarray) -> None:
    """Refuse impossible values of a quantity, given as (sample, ...)."""
    if not len(samples):
        return
    if not np.isfinite(samples).all():
        raise InputError(f"{name} must be finite.")
    key = key_of(name)
    if samples.ndim > 1 or key.takes == Takes.STIFFNESS:
        _check_matrices(name, samples)
    elif key.bound:
        key.bound(name, samples)


def check_shape(name: str, shape: tuple[int, ...]) -> None:
    takes = key_of(name).takes
    if not shape and takes != Takes.STIFFNESS:
        return
    if takes not in (Takes.MATRIX, Takes.COUPLING, Takes.STIFFNESS):
        raise InputError(f"{name} must be a scalar.")
    sizes = (3, 6) if takes == Takes.STIFFNESS else (2, 3)
    if shape not in [(size, size) for size in sizes]:
        raise InputError(
            f"{name} must be a square matrix of {sizes[0]} rows in 2D and {sizes[1]} rows in 3D."
        )


def _check_matrices(name: str, samples: np.ndarray) -> None:
    check_shape(name, samples.shape[1:])
    if np.abs(samples - samples.swapaxes(1, 2)).max() > 1e-12 * np.abs(samples).max():
        raise InputError(f"{name} must be a symmetric matrix.")
    if name != "stiffness" and not key_of(name).bound:
        return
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
