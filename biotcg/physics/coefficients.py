"""The coefficients of the equations in UFL, from one material or from one for each region."""

import functools
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.errors import InputError, blaming
from biotcg.formulas.evaluation import Formulas, components, is_formula
from biotcg.formulas.parameters import derivative, parameters_in, with_slopes
from biotcg.formulas.values import as_expression
from biotcg.mesh.elements import cellwise, discontinuous_family, reference_nodes
from biotcg.mesh.geometry import map_points
from biotcg.mesh.names import Cells, Mesh, find_cells, names_of, region_cells
from biotcg.mesh.parallel import on_all_ranks
from biotcg.physics.calculus import VOIGT
from biotcg.physics.changing import Changing, changing_mobilities, is_changing, placeholders
from biotcg.physics.materials import (
    Material,
    Solid,
    ThermoelasticMaterial,
    check_samples,
    check_shape,
    coefficients_of,
    given_values,
    key_of,
    series_constants,
)
from biotcg.physics.memories import Creep, Flow, Region, creep_of, flow_of, inviscid_mobility
from biotcg.physics.parts.base import Takes
from biotcg.physics.parts.fluid_inertia import is_inviscid
from biotcg.physics.parts.skeleton import RAYLEIGH, check_bulk_modulus
from biotcg.physics.periods import change_times

AnyMaterial: TypeAlias = Material | ThermoelasticMaterial
Materials: TypeAlias = AnyMaterial | Mapping[Any, AnyMaterial]

DISPLACEMENT, PRESSURE, TEMPERATURE = "displacement", "pressure", "temperature"
"""The names of the built-in fields."""
VELOCITY = "velocity"


@dataclass(frozen=True)
class Diffusion:
    """alpha, c0 and K of the pore fluid; or of heat, whose equation in T - T0 has the same form."""

    cells: Cells
    coupling: Expr
    """A scalar, or a matrix of three rows."""
    storage: Expr
    mobility: Expr
    """0 in regions where the flow has a memory, or where it changes with the time or the state."""
    weight: Expr | None = None
    """The fluid's density times gravity, where there is gravity."""


@dataclass(frozen=True)
class Coefficients:
    """Each is 0 in the regions whose material lacks it."""

    density: Expr
    inertia: Expr
    """The density in the acceleration's term."""
    lame_lambda: Expr | None
    shear_modulus: Expr | None
    stiffness: Expr | None
    """The Voigt matrix, in place of the two above."""
    diffusions: dict[str, Diffusion]
    """Of the pressure and of the temperature, as far as the problem has them."""
    reference_temperature: float | None
    mixture_expansion: Expr | None
    """beta: the volume of fluid that a kelvin drives out of a unit volume, at fixed strain and pressure."""
    radius: Expr | None
    """x, in a body of revolution."""
    rayleigh: tuple[Expr, Expr] | None
    long_term: Expr
    """The share of the moduli that does not relax."""
    creeps: tuple[Creep, ...]
    flows: tuple[Flow, ...]
    changing: tuple[Changing, ...]
    known_across: bool
    """Whether the stress along z is known. In 2D, matrices for the plane alone do not give it."""
    given: tuple[Expr, ...]
    """The materials' values as the user gave them. Their Constants have been read, and do not act later."""

    @property
    def shear(self) -> Expr:
        """The shear modulus; of an anisotropic solid, that in the plane xy."""
        if self.stiffness is None:
            return self.shear_modulus
        last = self.stiffness.ufl_shape[0] - 1
        return self.stiffness[last, last]


def by_regions(material: Materials) -> Mapping[Any, AnyMaterial]:
    return material if isinstance(material, Mapping) else {None: material}


def blaming_material(region: Any) -> AbstractContextManager[None]:
    return blaming("material", region, label="" if region is None else f'the material of region "{region}"')


def resolve(
    mesh: Mesh, material: Materials, time: Expr, axisymmetric: bool, gravity: Expr | None = None
) -> Coefficients:
    """Check the materials on this mesh and join them. Collective."""
    by_region, strain_axes = by_regions(material), 3 if axisymmetric else mesh.geometric_dimension
    with blaming("material"):
        if not by_region or not all(isinstance(each, Solid) for each in by_region.values()):
            raise InputError(
                "material must be a Material, a ThermoelasticMaterial, or a dictionary of them by region."
            )
        temperatures = {each.reference_temperature for each in by_region.values()} - {None}
        if len(temperatures) > 1:
            raise InputError("all regions with heat must have one reference_temperature.")
        masks = _region_masks(mesh, list(by_region))
    parts, creeps, flows, changing, read = [], [], [], [], []
    regions_made = []
    variables = placeholders(mesh, time)
    for (region, each), mask in zip(by_region.items(), masks, strict=True):
        with blaming_material(region):
            given = _checked(mesh, each, region, mask, strain_axes, variables)
            if is_inviscid(each):
                given["mobility"] = inviscid_mobility(given, gravity)
            parts.append(coefficients_of(each, given))
            own = Region(mesh, region, mask, each, given, functools.partial(samples_in, mesh, mask=mask))
            regions_made.append(own)
            for mobility in changing_mobilities(own, parts[-1], variables, axisymmetric):
                changing.append(mobility)
                parts[-1][f"{mobility.field} mobility"] = ufl.zero()
                given = {name: value for name, value in given.items() if name not in mobility.given}
            read += [*given.values(), *series_constants(each)]
            if creep := creep_of(own):
                creeps.append(creep)
                parts[-1]["long_term"] = creep.rest
            if flow := flow_of(
                own, compression_modulus(*map(parts[-1].get, ("lame_lambda", "shear_modulus", "stiffness")))
            ):
                flows.append(flow)
                parts[-1][f"{PRESSURE} mobility"] = ufl.zero()
            if (
                gravity is not None
                and f"{PRESSURE} storage" in parts[-1]
                and "fluid_density" not in parts[-1]
            ):
                raise InputError(
                    "add the missing fluid_density, which gravity needs where there is pore fluid."
                )
            if region is None and change_times(each):
                raise InputError(
                    "only one of several regions can come or go. Give a material for each region."
                )
            _check_storage(mesh, parts[-1], mask)
    if any("stiffness" in part for part in parts):
        for part in parts:
            if "stiffness" not in part:
                part["stiffness"] = _isotropic(
                    part.pop("lame_lambda"), part.pop("shear_modulus"), strain_axes
                )

    def joined(name: str) -> Any:
        if any(name in part for part in parts):
            return _join(mesh, [part.get(name, ufl.zero()) for part in parts], masks)
        return None

    diffusions = {}
    for field in (PRESSURE, TEMPERATURE):
        if regions := [
            region for region, part in zip(by_region, parts, strict=True) if f"{field} storage" in part
        ]:
            cells = None if len(regions) == len(parts) else find_cells(mesh, regions)
            values = {name: joined(f"{field} {name}") for name in ("coupling", "storage", "mobility")}
            weighs = field == PRESSURE and gravity is not None
            diffusions[field] = Diffusion(
                cells, **values, weight=joined("fluid_density") * gravity if weighs else None
            )
    solid = {
        name: joined(name) for name in ("density", "inertia", "lame_lambda", "shear_modulus", "stiffness")
    }
    return Coefficients(
        **solid,
        diffusions=diffusions,
        reference_temperature=min(filter(None, temperatures), default=None),
        mixture_expansion=joined("mixture_expansion"),
        radius=ufl.SpatialCoordinate(mesh)[0] if axisymmetric else None,
        rayleigh=None if (mass := joined(RAYLEIGH[0])) is None else (mass, joined(RAYLEIGH[1])),
        long_term=joined("long_term") if creeps else ufl.as_ufl(1),
        creeps=tuple(creeps),
        flows=tuple(flows),
        changing=tuple(changing),
        known_across=all(region.known_across for region in regions_made),
        given=tuple(read),
    )


def _region_masks(mesh: Mesh, regions: list[Any]) -> list[np.ndarray]:
    if regions == [None]:
        return [np.ones(mesh.cell_set.size, dtype=bool)]
    masks = [region_cells(mesh, region) for region in regions]
    cover = np.sum(masks, axis=0)
    for wrong, fault in ((cover == 0, "no material"), (cover > 1, "more than one material")):
        if count := mesh.comm.allreduce(int(wrong.sum())):
            hit = [
                name
                for name in names_of(mesh).regions
                if mesh.comm.allreduce(int(wrong[region_cells(mesh, name)].sum()))
            ]
            where = f"region {', '.join(hit)}" if hit else "no named region"
            raise InputError(f"{count} cells, in {where}, have {fault}. Give each cell exactly one.")
    return masks


def _checked(
    mesh: Mesh,
    material: AnyMaterial,
    region: Any,
    mask: np.ndarray,
    strain_axes: int,
    variables: Mapping[str, Expr],
) -> dict[str, Expr]:
    """The given quantities in UFL, once their values inside the region have been checked."""
    # Samples are linear between the vertices, so that they cannot overshoot.
    dimension, cells = mesh.geometric_dimension, find_cells(mesh, region)
    given = {
        name: as_expression(name, value, mesh, variables["t"], None, cells, 1, variables)
        if key_of(name).follows_state
        else as_expression(name, value, mesh, None, None, cells, 1)
        for name, value in given_values(material).items()
    }
    samples = {}
    for name, expression in given.items():
        rows = {Takes.STIFFNESS: len(VOIGT[strain_axes]), Takes.COUPLING: strain_axes}.get(
            key_of(name).takes, dimension
        )
        if is_changing(expression, variables):
            check_shape(name, expression.ufl_shape)
        else:
            samples[name] = samples_in(mesh, expression, mask)
            on_all_ranks(mesh.comm, functools.partial(check_samples, name, samples[name]))
        if key_of(name).takes == Takes.COUPLING and expression.ufl_shape == (3, 3):
            if dimension == 2 and any(mesh.comm.allgather(samples[name][:, :2, 2].any())):
                raise InputError(f"in 2D the entries xz and yz of {name} must be 0.")
        elif expression.ufl_shape not in ((), (rows, rows)):
            body = f"{dimension}D" if strain_axes == dimension else "an axisymmetric body"
            raise InputError(
                f"{name} must have {rows} rows and columns in {body}, not {expression.ufl_shape[0]}."
            )
    if "lame_lambda" in samples:
        on_all_ranks(mesh.comm, lambda: check_bulk_modulus(samples["lame_lambda"], samples["shear_modulus"]))
    return given


def samples_in(mesh: Mesh, expression: Expr, mask: np.ndarray) -> np.ndarray:
    """The values, (sample, ...), at a few points inside each cell of the region."""
    scalars = components(expression)
    if not ufl.domain.extract_domains(expression):
        return Formulas(scalars, None)().reshape(1, *expression.ufl_shape)
    space = fd.VectorFunctionSpace(mesh, discontinuous_family(mesh), 1, dim=len(scalars))
    if all(map(is_formula, scalars)):
        points = np.moveaxis(map_points(mesh, reference_nodes(space))[mask], 2, 0)
        values = np.moveaxis(Formulas(scalars, None)(points), 0, 2)
    else:
        field = fd.Function(space).interpolate(ufl.as_vector(scalars))
        values = field.dat.data_ro_with_halos[space.cell_node_list[: len(mask)][mask]]
    return values.reshape(-1, *expression.ufl_shape)


def compression_modulus(lame_lambda: Expr, shear_modulus: Expr, stiffness: Expr | None) -> Expr:
    """That of a drained plane wave along x."""
    return lame_lambda + 2 * shear_modulus if stiffness is None else stiffness[0, 0]


def _check_storage(mesh: Mesh, terms: dict[str, Expr], mask: np.ndarray) -> None:
    """Fluid and heat together must store a positive energy."""
    if "mixture_expansion" not in terms:
        return
    names = f"{PRESSURE} storage", f"{TEMPERATURE} storage", "mixture_expansion"
    storage, capacity, beta = (samples_in(mesh, terms[name], mask) for name in names)
    if any(mesh.comm.allgather((storage * capacity < beta**2).any())):
        raise InputError(
            "heat and pore fluid would create energy: storage * density * specific_heat / "
            "reference_temperature must be at least the square of the mixture's expansion, "
            "3 (biot_coefficient - porosity) expansion + porosity * fluid_expansion. Give a larger storage, "
            "such as porosity / 2.2e9 for water, and a density with inertia = false in place of 0."
        )


def _isotropic(lame_lambda: Expr, shear_modulus: Expr, axes: int) -> Expr:
    normal = np.array([float(i == j) for i, j in VOIGT[axes]])
    volume, shear = np.outer(normal, normal).tolist(), np.diag(1 + normal).tolist()
    return lame_lambda * ufl.as_matrix(volume) + shear_modulus * ufl.as_matrix(shear)


def _join(mesh: Mesh, parts: list[Expr], masks: list[np.ndarray]) -> Expr:
    """One expression for all regions. Numbers become data, so that new values need no new kernels."""
    shape = max(part.ufl_shape for part in parts)
    parts = [part if part.ufl_shape == shape else part * ufl.Identity(shape[0]) for part in parts]
    if any(ufl.domain.extract_domains(part) for part in parts):
        if len(parts) == 1:
            return parts[0]
        return sum(
            (cellwise(mesh, mask) * part for part, mask in zip(parts, masks, strict=True)),
            ufl.zero(*shape),
        )

    def as_data(formulas: list[Expr]) -> Expr:
        values = np.array([Formulas(components(each), None)().reshape(shape) for each in formulas])
        return fd.Constant(values[0]) if len(parts) == 1 else cellwise(mesh, values[np.argmax(masks, axis=0)])

    slopes = {name: as_data([derivative(part, name) for part in parts]) for name in parameters_in(*parts)}
    return with_slopes(as_data(parts), slopes)
