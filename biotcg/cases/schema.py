"""The tables and keys of a case file, validated by pydantic. `docs/case-files.md` describes each."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

from biotcg.cases.petsc_options import check_petsc_options
from biotcg.errors import suggestion

MOST_DEGREE = 12


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError("must be a table")
        folded: dict[str, Any] = {}
        for key, value in given.items():
            name = key.strip().casefold()
            if name not in cls.model_fields:
                raise ValueError(f'there is no key "{key}" here. {suggestion(key, cls.model_fields)}')
            if name in folded:
                raise ValueError(f'"{name}" is given twice, in different letter case. Remove one.')
            folded[name] = value
        return folded


def _scalar(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number or an expression in quotes, not {value!r}")
    if abs(value) > 1e300 or not math.isfinite(value):
        raise ValueError("must be finite")
    return float(value)


def _matrix(value: Any) -> Any:
    if not isinstance(value, list):
        return _scalar(value)
    if not value or not all(isinstance(row, list) and len(row) == len(value) for row in value):
        raise ValueError("must be a number, an expression, or a square matrix as a list of rows")
    return [[_scalar(entry) for entry in row] for row in value]


def _places(value: Any) -> list[str]:
    names = value if isinstance(value, list) else [value]
    if not names or not all(isinstance(name, str | int) and not isinstance(name, bool) for name in names):
        raise ValueError("must be a boundary's name or a list of names")
    return [str(name) for name in names]


def _point(value: Any) -> list[float] | str:
    if isinstance(value, str | int) and not isinstance(value, bool):
        return str(value)
    if not isinstance(value, list) or len(value) not in (2, 3) or any(isinstance(x, str) for x in value):
        raise ValueError("must be a list of 2 or 3 numbers, or the name of a point in the mesh")
    return [float(_scalar(x)) for x in value]


def _plain_name(name: str) -> str:
    # A leading =, +, - or @ would make a spreadsheet run the column's title as a formula.
    if not name.isprintable() or not re.fullmatch(r"[^=+\-@\s].{0,79}", name):
        raise ValueError("must be 1 to 80 printable characters, and not start with a space, =, +, - or @")
    return name


Folded = BeforeValidator(lambda value: value.strip().casefold() if isinstance(value, str) else value)
Scalar = Annotated[Any, PlainValidator(_scalar)]
Tensor = Annotated[Any, PlainValidator(_matrix)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=0)]
Point = Annotated[Any, PlainValidator(_point)]


class Series(Table):
    file: str
    column: Annotated[Any, PlainValidator(lambda value: value if type(value) is int else str(value))] = None
    scale: Scalar = 1.0
    time_unit: Annotated[Literal["ms", "s", "min", "h", "d", "yr"], Folded] | None = None


Load = Annotated[
    Any,
    PlainValidator(lambda value: Series.model_validate(value) if isinstance(value, dict) else _scalar(value)),
]
Vector = Annotated[list[Load], Field(min_length=2, max_length=3)]


class MeshTable(Table):
    file: str | None = None
    shape: Annotated[Literal["rectangle", "box", "l-shape"], Folded] | None = None
    size: list[Positive] | None = None
    cells: list[Annotated[int, Field(ge=1, le=10**9)]] | None = None
    simplices: bool = False
    refine: Annotated[int, Field(ge=0, le=30)] = 0
    regions: dict[str, str] = {}
    boundaries: dict[str, str] = {}

    @model_validator(mode="after")
    def _one_source(self) -> "MeshTable":
        of_shape = [self.shape, self.size, self.cells]
        if (any(of_shape) or self.simplices) if self.file is not None else not all(of_shape):
            raise ValueError("give either file, or shape with size and cells")
        return self


class MaterialTable(Table):
    density: Scalar
    inertia: bool = True
    youngs_modulus: Scalar = None
    poisson_ratio: Scalar = None
    lame_lambda: Scalar = None
    shear_modulus: Scalar = None
    stiffness: Tensor = None
    biot_coefficient: Scalar = None
    storage: Scalar = None
    mobility: Tensor = None
    permeability: Tensor = None
    viscosity: Scalar = None
    expansion: Scalar = None
    conductivity: Tensor = None
    specific_heat: Scalar = None
    reference_temperature: Positive | None = None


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


class InitialTable(Table):
    displacement: Vector | None = None
    velocity: Vector | None = None
    pressure: Scalar = None
    temperature: Scalar = None
    method: Annotated[Literal["l2", "elliptic", "interpolation"], Folded] = "l2"


class LoadTable(Table):
    body_force: Vector | None = None
    force_density: Vector | None = None
    source: Load = None


class BoundaryTable(Table):
    on: Annotated[Any, PlainValidator(_places)]
    displacement: Vector | None = None
    displacement_x: Load = None
    displacement_y: Load = None
    displacement_z: Load = None
    roller: bool = False
    traction: Vector | None = None
    normal_load: Load = None
    absorbing: Annotated[Literal[True, False, "drained"], Folded] = False
    pressure: Load = None
    temperature: Load = None
    flux: Load = None
    exchange: Scalar = None
    ambient: Load = None

    @model_validator(mode="after")
    def _complete(self) -> "BoundaryTable":
        if (self.exchange is None) != (self.ambient is None):
            raise ValueError("exchange and ambient go together; give both")
        return self


class PointTable(Table):
    at: Point
    force: Vector | None = None
    source: Load = None

    @model_validator(mode="after")
    def _loaded(self) -> "PointTable":
        if self.force is None and self.source is None:
            raise ValueError("give a force or a source")
        return self


class ProbeTable(Table):
    name: Annotated[str, AfterValidator(_plain_name)]
    at: Point = None
    on: Annotated[Any, PlainValidator(_places)] = None

    @model_validator(mode="after")
    def _one_place(self) -> "ProbeTable":
        if (self.at is None) == (self.on is None):
            raise ValueError("give either at, for a point, or on, for a boundary")
        return self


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
    time: TimeTable
    initial: InitialTable = InitialTable()
    load: LoadTable = LoadTable()
    boundary: list[BoundaryTable] = []
    point: list[PointTable] = []
    probe: list[ProbeTable] = []
    exact: ExactTable | None = None
    solver: SolverTable = SolverTable()
    output: OutputTable = OutputTable()

    @model_validator(mode="after")
    def _consistent(self) -> "CaseFile":
        if (self.material is None) != bool(self.materials):
            raise ValueError("give either [material], or [materials.REGION] for each region")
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
