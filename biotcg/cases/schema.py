"""The tables and keys of a case file, validated by pydantic. `docs/case-files.md` describes each."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    PlainValidator,
    create_model,
    model_validator,
)

from biotcg.cases.keys import (
    Count,
    Folded,
    InitialVector,
    Load,
    Places,
    Point,
    Positive,
    Scalar,
    Series,
    Table,
    Tensor,
    Varying,
    Vector,
    number_or_expression,
)
from biotcg.cases.petsc_options import check_petsc_options
from biotcg.physics.conditions import all_kinds
from biotcg.physics.conditions.base import BoundaryCondition, Condition, PointCondition, Takes
from biotcg.results.probes import require_plain_name

MOST_DEGREE = 12


class MeshTable(Table):
    file: str | None = None
    shape: Annotated[Literal["rectangle", "box", "l-shape"], Folded] | None = None
    size: list[Positive] | None = None
    cells: list[Annotated[int, Field(ge=1, le=10**9)]] | None = None
    simplices: bool = False
    origin: list[float] | None = None
    grading: list[Positive] | None = None
    axisymmetric: bool | None = None
    refine: Annotated[int, Field(ge=0, le=30)] = 0
    regions: dict[str, str] = {}
    boundaries: dict[str, str] = {}

    @model_validator(mode="after")
    def _one_source(self) -> "MeshTable":
        of_shape = [self.shape, self.size, self.cells]
        if (
            any([*of_shape, self.simplices, self.origin, self.grading])
            if self.file is not None
            else not all(of_shape)
        ):
            raise ValueError("give either file, or shape with size and cells")
        return self


Temporary: Any = create_model(
    "Temporary", __base__=Table, **dict.fromkeys(("from", "until"), (float | None, None))
)  # type: ignore[call-overload]


class RelaxationTable(Table):
    fraction: Positive
    time: Positive


class MaterialTable(Temporary):
    density: Varying
    inertia: bool = True
    youngs_modulus: Varying = None
    poisson_ratio: Varying = None
    lame_lambda: Varying = None
    shear_modulus: Varying = None
    stiffness: Tensor = None
    biot_coefficient: Varying = None
    storage: Varying = None
    mobility: Tensor = None
    permeability: Tensor = None
    viscosity: Varying = None
    expansion: Varying = None
    conductivity: Tensor = None
    specific_heat: Varying = None
    reference_temperature: Positive | None = None
    porosity: Varying = None
    fluid_expansion: Varying = None
    fluid_density: Varying = None
    rayleigh: Annotated[list[Varying], Field(min_length=2, max_length=2)] | None = None
    relaxation: Annotated[list[RelaxationTable], Field(max_length=50)] | None = None
    quality: Positive | None = None
    quality_band: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    tortuosity: Positive | None = None
    viscous_length: Positive | None = None


class SpaceTable(Table):
    degree: Annotated[int, Field(ge=1, le=MOST_DEGREE)] = 2


class TimeTable(Table):
    start: float = 0.0
    end: float
    step: Positive
    degree: Annotated[int, Field(ge=0, le=MOST_DEGREE)] = 2
    scheme: Annotated[Literal["cg", "dg"], Folded] = "cg"
    tolerance: Positive | None = None
    growth: float = 1.0
    max_step: Positive | None = None
    times: list[float] = []
    damped_steps: Count | None = None

    @model_validator(mode="after")
    def _forwards(self) -> "TimeTable":
        if self.end <= self.start:
            raise ValueError(f"end ({self.end:g}) must lie after start ({self.start:g})")
        return self


class SpanTable(Table):
    start: Positive
    end: Positive
    count: Annotated[int, Field(ge=1, le=10**6)]


def _frequencies(value: Any) -> list[float]:
    if isinstance(value, dict):
        span = SpanTable.model_validate(value)
        return [float(f"{each:.15g}") for each in np.linspace(span.start, span.end, span.count)]
    if (
        not isinstance(value, list)
        or not value
        or any(isinstance(each, str) or float(number_or_expression(each)) <= 0 for each in value)
    ):
        raise ValueError("must be a list of positive numbers, or { start = ..., end = ..., count = ... }")
    return [float(each) for each in value]


class HarmonicTable(Table):
    frequencies: Annotated[Any, PlainValidator(_frequencies)]


class StressTable(Table):
    xx: Varying = None
    yy: Varying = None
    zz: Varying = None
    xy: Varying = None
    yz: Varying = None
    xz: Varying = None


MomentTable: Any = create_model(
    "MomentTable", __base__=Table, **dict.fromkeys(StressTable.model_fields, (Load, None))
)  # type: ignore[call-overload]


class InitialTable(Table):
    equilibrium: bool = False
    stress: StressTable | None = None
    displacement: InitialVector | None = None
    velocity: InitialVector | None = None
    pressure: Varying = None
    temperature: Varying = None
    method: Annotated[Literal["l2", "elliptic", "interpolation"], Folded] = "l2"


class LoadTable(Table):
    gravity: Annotated[list[Scalar], Field(min_length=2, max_length=3)] | None = None
    body_force: Vector | None = None
    force_density: Vector | None = None
    source: Load = None
    heat_source: Load = None


class ConditionTable(Temporary):
    """Its keys are those that the conditions declare."""

    _written: list[str] = []
    """The keys in the file's order, so that of two that conflict the later one is named."""

    def kinds(self) -> dict[type[Condition], list[str]]:
        """The conditions that it asks for, each with its keys that are given and not off."""
        owners = {key: kind for kind in _kinds_of(self._family()) for key in kind.case_keys}
        found: dict[type[Condition], list[str]] = {}
        for key in self._written:
            if key in owners and getattr(self, key) != type(self).model_fields[key].default:
                found.setdefault(owners[key], []).append(key)
        return found

    @classmethod
    def _family(cls) -> type[Condition]:
        return BoundaryCondition if "on" in cls.model_fields else PointCondition

    @model_validator(mode="wrap")
    @classmethod
    def _in_order(cls, given: Any, validate: Callable[[Any], "ConditionTable"]) -> "ConditionTable":
        return cls._checked(validate(given), [key.strip().casefold() for key in given])

    def _checked(self, keys: list[str]) -> "ConditionTable":
        self._written = keys
        for kind, keys in self.kinds().items():
            if kind.keys_go_together and len(keys) < len(kind.case_keys):
                raise ValueError(f"{' and '.join(kind.case_keys)} go together; give both")
        if self._family() is PointCondition and not self.kinds():
            raise ValueError("give a force or a source, or a moment")
        return self


def _kinds_of(family: type[Condition]) -> list[type[Condition]]:
    return [kind for kind in all_kinds() if issubclass(kind, family)]


def _condition_keys(family: type[Condition]) -> dict[str, Any]:
    """The type and the default of each key."""
    plain = {
        Takes.VALUE: (Load, None),
        Takes.VECTOR: (Vector | None, None),
        Takes.COEFFICIENT: (Scalar, None),
        Takes.TENSOR: (MomentTable | None, None),
        Takes.LENGTH: (Positive | None, None),
        Takes.PLACE: (Places, None),
        Takes.FLAG: (bool, False),
    }
    return {
        key: plain[takes] if isinstance(takes, Takes) else (Annotated[Literal[takes], Folded], takes[0])
        for kind in _kinds_of(family)
        for key, takes in kind.case_keys.items()
    }


BoundaryTable: Any = create_model(
    "BoundaryTable", __base__=ConditionTable, on=(Places, ...), **_condition_keys(BoundaryCondition)
)
PointTable: Any = create_model(
    "PointTable", __base__=ConditionTable, at=(Point, ...), **_condition_keys(PointCondition)
)


class ProbeTable(Table):
    name: Annotated[str, AfterValidator(require_plain_name)]
    at: Point = None
    on: Places = None
    stress: bool = False
    acceleration: bool = False

    @model_validator(mode="after")
    def _one_place(self) -> "ProbeTable":
        if (self.at is None) == (self.on is None):
            raise ValueError("give either at, for a point, or on, for a boundary")
        if (self.stress or self.acceleration) and self.on:
            raise ValueError(
                f"{'stress' if self.stress else 'acceleration'} needs at; a boundary's probe gives the force"
            )
        return self


class ProfileTable(Table):
    name: str
    start: Point
    end: Point
    points: Annotated[int, Field(ge=2, le=10_000)] = 101


class ParameterTable(Table):
    key: str
    bounds: Annotated[list[float], Field(min_length=2, max_length=2)]


class ObservationTable(Table):
    of: str
    data: Series
    uncertainty: Positive = 1.0


class ExactTable(Table):
    displacement: Vector
    pressure: Scalar = None
    temperature: Scalar = None


class SolverTable(Table):
    preset: Annotated[Literal["auto", "direct", "multigrid", "reference-lu", "reference-vanka"], Folded] = (
        "auto"
    )
    rtol: Annotated[float, Field(gt=0, lt=1)] = 1e-8
    petsc: Annotated[Any, PlainValidator(check_petsc_options)] = {}


class OutputTable(Table):
    directory: str | None = None
    fields_every: Count = 10
    checkpoint_every: Count | None = None
    pictures: bool = True


class CaseFile(Table):
    mesh: MeshTable
    material: MaterialTable | None = None
    materials: dict[str, MaterialTable] = {}
    space: SpaceTable = SpaceTable()
    time: TimeTable | None = None
    harmonic: HarmonicTable | None = None
    initial: InitialTable = InitialTable()
    load: LoadTable = LoadTable()
    boundary: list[BoundaryTable] = []
    point: list[PointTable] = []
    probe: list[ProbeTable] = []
    profile: list[ProfileTable] = []
    receivers: list[ProfileTable] = []
    parameter: list[ParameterTable] = []
    observation: list[ObservationTable] = []
    exact: ExactTable | None = None
    solver: SolverTable = SolverTable()
    output: OutputTable = OutputTable()

    @model_validator(mode="after")
    def _consistent(self) -> "CaseFile":
        if (self.material is None) != bool(self.materials):
            raise ValueError("give either [material], or [materials.REGION] for each region")
        if (self.time is None) == (self.harmonic is None):
            raise ValueError(
                "[time]: is missing. Add it, or [harmonic]"
                if self.time is None
                else "give [time] or [harmonic], not both"
            )
        if self.harmonic and (self.profile or self.receivers):
            raise ValueError("[harmonic] takes neither [[profile]] nor [[receivers]]. Use probes")
        names = [probe.name for probe in self.probe]
        for name in (name for name in names if names.count(name) > 1):
            raise ValueError(f'[[probe]]: the name "{name}" is used twice. Rename one')
        if self.exact and (
            self.load.model_fields_set or self.point or self.initial.model_fields_set - {"method"}
        ):
            raise ValueError(
                "[exact] gives the loads and initial values; remove [load], [[point]] and those of [initial]"
            )
        return self
