"""The coefficients of the equations in UFL, from one material or from one for each region."""

import functools
import itertools
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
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
from biotcg.mesh.extents import cell_extents
from biotcg.mesh.geometry import map_points
from biotcg.mesh.names import Cells, Mesh, find_cells, names_of, region_cells
from biotcg.mesh.parallel import on_all_ranks
from biotcg.physics.calculus import VOIGT
from biotcg.physics.changing import Changing, changing_mobilities, is_changing, placeholders
from biotcg.physics.laws.regions import WithLaw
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
from biotcg.physics.memories import Creep, Flow, Region, creeps_of, flow_of, inviscid_mobility
from biotcg.physics.parts import strength
from biotcg.physics.parts.base import Takes
from biotcg.physics.parts.by_weight import WATER, by_mass
from biotcg.physics.parts.fluid_inertia import is_inviscid
from biotcg.physics.parts.skeleton import RAYLEIGH, check_bulk_modulus
from biotcg.physics.periods import change_times, meet
from biotcg.physics.retention import Retention

AnyMaterial: TypeAlias = Material | ThermoelasticMaterial
Materials: TypeAlias = AnyMaterial | Mapping[Any, AnyMaterial]

DISPLACEMENT, PRESSURE, TEMPERATURE = "displacement", "pressure", "temperature"
"""The names of the built-in fields."""
VELOCITY = "velocity"
_MOST_ALPHA = 0.02


@dataclass(frozen=True)
class Diffusion:
    """alpha, c0 and K of the pore fluid; or of heat, whose equation in T - T0 has the same form."""

    cells: Cells
    coupling: Expr
    """A scalar, or a matrix of three rows."""
    storage: Expr
    mobility: Expr
    """0 in regions where the flow has a memory, or where it changes with the time, the state or the
    saturation."""
    weight: Expr | None = None
    """The fluid's density times gravity, where there is gravity."""
    buoyancy: Expr | None = None
    """What that weight loses for each kelvin above T0, where the flow carries heat."""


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
    fluid_heat_capacity: Expr | None
    """fluid_density * fluid_specific_heat in J/(m^3 K), not divided by T0. None if no flow carries heat."""
    heating: Expr | bool
    """Whether strain and pressure heat the body; if regions differ in that, 1 where they do, else 0."""
    radius: Expr | None
    """x, in a body of revolution."""
    rayleigh: tuple[Expr, Expr] | None
    long_term: Expr
    """The share of the moduli that does not relax."""
    fading_shear: Expr | None
    """What the shear modulus loses besides, where it relaxes alone."""
    creeps: tuple[Creep, ...]
    flows: tuple[Flow, ...]
    changing: tuple[Changing, ...]
    retention: Retention | None
    fluid_density: Expr | None
    heaviest_fluid: Expr
    """The largest of its values, as a Constant."""
    carriers: tuple[Region, ...]
    """The regions in which the flow carries heat."""
    laws: tuple[WithLaw, ...]
    regions: tuple[Region, ...]
    """Those that are present."""
    known_across: bool
    """Whether the stress along z is known. In 2D, matrices for the plane alone do not give it."""
    given: tuple[Expr, ...]
    """The materials' values as the user gave them. Their Constants have been read, and do not act later."""
    among: Callable[[tuple[Any, ...]], "Coefficients"] | None = None
    """If regions share cells: the coefficients while some regions are present, which these do not give."""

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
        masks = _region_masks(mesh, by_region)
    variables, regions = placeholders(mesh, time), []
    for (name, each), mask in zip(by_region.items(), masks, strict=True):
        with blaming_material(name):
            given = _checked(mesh, each, name, mask, strain_axes, variables)
            given = _by_mass(mesh, given, mask, gravity)
            region = Region(mesh, name, mask, each, given, functools.partial(samples_in, mesh, mask=mask))
            if is_inviscid(each):
                given["mobility"] = inviscid_mobility(given, gravity)
            regions.append(_of_region(region, variables, axisymmetric, gravity))
    if any("stiffness" in each.known for each in regions):
        for known in (each.known for each in regions if "stiffness" not in each.known):
            known["stiffness"] = _isotropic(known.pop("lame_lambda"), known.pop("shear_modulus"), strain_axes)
    join = functools.partial(_joined, regions, axisymmetric=axisymmetric, gravity=gravity)
    shared = any(mesh.comm.allgather((np.sum(masks, axis=0) > 1).any()))
    return replace(join(by_region), among=functools.cache(join) if shared else None)


@dataclass(frozen=True)
class _OfRegion:
    region: Region
    known: dict[str, Expr]
    """Its coefficients by name, without what the others here stand for."""
    creeps: list[Creep]
    flows: list[Flow]
    changing: list[Changing]
    laws: list[WithLaw]

    @property
    def read_once(self) -> list[Expr]:
        live = {name for each in self.changing for name in each.given}
        given = [value for name, value in self.region.given.items() if name not in live]
        return [*given, *series_constants(self.region.material)]


def _of_region(
    region: Region, variables: Mapping[str, Expr], axisymmetric: bool, gravity: Expr | None
) -> _OfRegion:
    known = coefficients_of(region.material, region.given)
    changing = list(changing_mobilities(region, known, variables, axisymmetric))
    known |= {f"{each.field} mobility": ufl.zero() for each in changing}
    if "retention alpha" in known:
        _check_retention(region, gravity)
        known["retention mobility"], known[f"{PRESSURE} mobility"] = known[f"{PRESSURE} mobility"], ufl.zero()
        known |= {} if region.material.from_ is None else {"retention placed_later": ufl.as_ufl(1)}
    creeps = list(creeps_of(region, known.get("shear_modulus")))
    for creep in creeps:
        if creep.shear_modulus is None:
            known["long_term"] = creep.rest
        else:
            known["fading_shear"] = (1 - creep.rest) * creep.shear_modulus
    if flow := flow_of(
        region, compression_modulus(*map(known.get, ("lame_lambda", "shear_modulus", "stiffness")))
    ):
        known[f"{PRESSURE} mobility"] = ufl.zero()
    if gravity is not None and f"{PRESSURE} storage" in known and "fluid_density" not in known:
        raise InputError("add the missing fluid_density, which gravity needs where there is pore fluid.")
    if region.name is None and change_times(region.material):
        raise InputError("only one of several regions can come or go. Give a material for each region.")
    _check_storage(region.mesh, known, region.mask)
    law = strength.law_of(region.material, region.given, region.mesh)
    laws = [WithLaw(region, law, known["lame_lambda"], known["shear_modulus"])] if law else []
    return _OfRegion(region, known, creeps, [flow] if flow else [], changing, laws)


def _joined(
    regions: list[_OfRegion], names: Collection[Any], axisymmetric: bool, gravity: Expr | None
) -> Coefficients:
    """While the named regions are present. Other cells keep some material, to have finite values."""
    mesh, present = regions[0].region.mesh, [each for each in regions if each.region.name in names]
    claims = [each.region.mask * (1 + (each.region.name in names)) for each in regions]
    masks = [np.argmax(claims, axis=0) == index for index in range(len(regions))]

    def joined(name: str) -> Any:
        if any(name in each.known for each in regions):
            return _join(mesh, [each.known.get(name, ufl.zero()) for each in regions], masks)
        return None

    diffusions = {}
    for field in (PRESSURE, TEMPERATURE):
        if any(f"{field} storage" in each.known for each in regions):
            having = [each.region.name for each in present if f"{field} storage" in each.known]
            values = {name: joined(f"{field} {name}") for name in ("coupling", "storage", "mobility")}
            weight = joined("fluid_density") * gravity if field == PRESSURE and gravity is not None else None
            lightening = None if weight is None else joined("lightening")
            diffusions[field] = Diffusion(
                cells_of_regions(mesh, having, len(regions)),
                **values,
                weight=weight,
                buoyancy=None if lightening is None else lightening * gravity,
            )
    solid = {
        name: joined(name) for name in ("density", "inertia", "lame_lambda", "shear_modulus", "stiffness")
    }
    temperatures = (getattr(each.region.material, "reference_temperature", None) for each in regions)
    heated = {bool(each.region.material.heat_of_compression) for each in regions if "heating" in each.known}
    creeps = tuple(creep for each in present for creep in each.creeps)
    fluids = (each.region for each in regions if "fluid_density" in each.known)
    densities = [float(each.samples(each.given["fluid_density"]).max(initial=0)) for each in fluids]
    return Coefficients(
        **solid,
        diffusions=diffusions,
        reference_temperature=min(filter(None, temperatures), default=None),
        mixture_expansion=joined("mixture_expansion"),
        fluid_heat_capacity=joined("fluid_heat_capacity"),
        heating=joined("heating") if len(heated) > 1 else all(heated),
        radius=ufl.SpatialCoordinate(mesh)[0] if axisymmetric else None,
        rayleigh=None if (mass := joined(RAYLEIGH[0])) is None else (mass, joined(RAYLEIGH[1])),
        long_term=joined("long_term") if creeps else ufl.as_ufl(1),
        fading_shear=joined("fading_shear"),
        creeps=creeps,
        flows=tuple(flow for each in present for flow in each.flows),
        changing=tuple(mobility for each in present for mobility in each.changing),
        retention=_retention(regions, present, joined),
        fluid_density=joined("fluid_density"),
        heaviest_fluid=fd.Constant(max(mesh.comm.allreduce([0.0, *densities])) or WATER),
        carriers=tuple(each.region for each in present if "fluid_heat_capacity" in each.known),
        laws=tuple(law for each in present for law in each.laws),
        regions=tuple(each.region for each in present),
        known_across=all(each.region.known_across for each in regions),
        given=tuple(value for each in regions for value in each.read_once),
    )


def _retention(
    regions: list[_OfRegion], present: list[_OfRegion], joined: Callable[[str], Any]
) -> Retention | None:
    if not (
        models := {
            float(each.known[key]) > 0 for each in regions if (key := "retention gardner") in each.known
        }
    ):
        return None
    return Retention(
        tuple(each.region for each in present if "retention alpha" in each.known),
        n=2 + joined("retention n - 2"),
        gardner=joined("retention gardner") if len(models) > 1 else all(models),
        extents=cell_extents(regions[0].region.mesh),
        sharpness=fd.Constant(1.0),
        **{
            name: joined(f"retention {name}")
            for name in ("alpha", "residual", "porosity", "mobility", "placed_later")
        },
    )


def _check_retention(region: Region, gravity: Expr | None) -> None:
    given, comm = region.given, region.mesh.comm

    def anywhere(test: Callable[[np.ndarray], np.ndarray], value: Expr) -> bool:
        return any(comm.allgather(test(region.samples(value)).any()))

    if anywhere(lambda porosity: porosity == 0, given["porosity"]):
        raise InputError("retention needs a porosity above 0.")
    if "fluid_density" not in given:
        return
    weighs = gravity is not None or region.material.inertia
    if weighs and anywhere(
        lambda dry: dry < 0, given["density"] - given["porosity"] * given["fluid_density"]
    ):
        raise InputError(
            "the density is that of the saturated ground, and so at least porosity * fluid_density."
        )
    in_si = anywhere(lambda density: (density > 500) & (density < 2000), given["fluid_density"])
    if in_si and anywhere(lambda alpha: alpha > _MOST_ALPHA, given["retention.alpha"]) and comm.rank == 0:
        warnings.warn(
            f"retention.alpha is above {_MOST_ALPHA} 1/Pa, so the pores drain under 5 mm of suction. "
            "If it is meant in 1/m of water, divide it by 9810.",
            stacklevel=1,
        )


def cells_of_regions(mesh: Mesh, regions: Sequence[Any], total: int) -> Cells:
    """Of some among a problem's `total` regions."""
    return None if len(regions) == total else find_cells(mesh, list(regions)) if regions else frozenset()


def _region_masks(mesh: Mesh, materials: Mapping[Any, AnyMaterial]) -> list[np.ndarray]:
    if list(materials) == [None]:
        return [np.ones(mesh.cell_set.size, dtype=bool)]
    masks = [region_cells(mesh, region) for region in materials]
    twice = np.zeros(mesh.cell_set.size, dtype=bool)
    for (one, mask), (other, others) in itertools.combinations(
        zip(materials.values(), masks, strict=True), 2
    ):
        twice |= mask & others & meet(one, other)
    for wrong, fault, way_out in (
        (~np.any(masks, axis=0), "no material", "Give each cell one"),
        (twice, "more than one material", "Give each cell one at a time, with from and until if it changes"),
    ):
        if count := mesh.comm.allreduce(int(wrong.sum())):
            hit = [
                name
                for name in names_of(mesh).regions
                if mesh.comm.allreduce(int(wrong[region_cells(mesh, name)].sum()))
            ]
            where = f"region {', '.join(hit)}" if hit else "no named region"
            raise InputError(f"{count} cells, in {where}, have {fault}. {way_out}.")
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
    on_all_ranks(mesh.comm, lambda: strength.check_together(samples) if mask.any() else None)
    return given


def _by_mass(mesh: Mesh, given: dict[str, Expr], mask: np.ndarray, gravity: Expr | None) -> dict[str, Expr]:
    """With the case's gravity, unless it has none or that is 0 somewhere."""
    if not given.keys() & {"unit_weight", "hydraulic_conductivity", "specific_storage"}:
        return given

    def vanishes(value: Expr) -> bool:
        return any(mesh.comm.allgather(not samples_in(mesh, value, mask).all()))

    by_head = given.keys() & {"hydraulic_conductivity", "specific_storage"}
    if by_head and "fluid_density" in given and vanishes(given["fluid_density"]):
        raise InputError(f"{min(by_head)} needs a fluid_density above 0.")
    pull = None if gravity is None else ufl.sqrt(sum(part**2 for part in components(gravity)))
    found = by_mass(given) if pull is None or vanishes(pull) else by_mass(given, pull)
    return {name: ufl.as_ufl(value) for name, value in found.items()}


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
    if "mixture_expansion" not in terms or not float(terms["heating"]):
        return
    names = f"{PRESSURE} storage", f"{TEMPERATURE} storage", "mixture_expansion"
    storage, capacity, beta = (samples_in(mesh, terms[name], mask) for name in names)
    if any(mesh.comm.allgather((storage * capacity < beta**2).any())):
        raise InputError(
            "heat and pore fluid would create energy: storage * density * specific_heat / "
            "reference_temperature must be at least the square of the mixture's expansion, "
            "3 (biot_coefficient - porosity) expansion + porosity * fluid_expansion. Give a larger storage, "
            "such as porosity / 2.2e9 for water, and a density with inertia = false in place of 0; "
            "or give heat_of_compression = false."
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
