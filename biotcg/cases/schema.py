"""The tables and keys of a case file, validated by pydantic. `docs/generate.py` lists them in the manual."""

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
    Date,
    Folded,
    InitialVector,
    Load,
    LoadOrVector,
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
from biotcg.cases.output_tables import OutputTable, PictureTable
from biotcg.cases.petsc_options import check_petsc_options
from biotcg.cases.units import CaseUnits
from biotcg.physics.calculus import TENSOR_KEYS
from biotcg.physics.conditions import all_kinds
from biotcg.physics.conditions.anchor import MEASURES as _ANCHOR
from biotcg.physics.conditions.base import BoundaryCondition, Condition, PointCondition, Takes
from biotcg.physics.conditions.interface import Interface
from biotcg.physics.conditions.well import MEASURES as _WELL
from biotcg.physics.labels import require_plain_name
from biotcg.physics.materials import KEYS
from biotcg.physics.parts import base as parts
from biotcg.physics.parts import clay, retention
from biotcg.physics.problem import MEASURES
from biotcg.solvers.kinds import CHOICES
from biotcg.units.measures import METRES, NUMBER, SECONDS, Measure, measure

MOST_DEGREE = 12


class FinerTable(Table):
    """[Smaller cells](meshes.md#finer-cells-in-places) in one place. It gives triangles or tetrahedra."""

    region: Places = None
    """The cells of this region are made finer."""
    on: Places = None
    """The cells that touch this boundary, interface or named point are made finer."""
    where: Annotated[str | None, NUMBER] = None
    """The cells at whose centre or vertices this test holds are made finer, as for `"x < 2 m"`."""
    levels: Annotated[int, Field(ge=1, le=20)] = 1
    """How often they are halved. Each time the place is looked for anew."""


class MeshTable(Table):
    """Shapes have the boundaries `left`, `right` (x), `bottom`, `top` (the last axis) and, in 3D, `front`,
    `back` (y). The L-shape adds `inner_top` and `inner_right`. `all` is the whole boundary of any mesh.
    """

    file: str | None = None
    """The [file](meshes.md) that holds the mesh, whose coordinates are in metres."""
    shape: Annotated[Literal["rectangle", "box", "l-shape"], Folded] | None = None
    """A built-in shape to mesh, in place of a file."""
    size: Annotated[list[Positive] | None, METRES] = None
    """The shape's length along each axis."""
    cells: list[Annotated[int, Field(ge=1, le=10**9)]] | None = None
    """The shape's number of cells along each axis."""
    simplices: bool = False
    """True meshes the shape with triangles or tetrahedra."""
    origin: Annotated[list[float] | None, METRES] = None
    """The shape's lower corner, if that is not at 0."""
    grading: Annotated[list[Positive] | None, NUMBER] = None
    """For each axis, the length of the shape's last cell over that of its first."""
    axisymmetric: bool | None = None
    """A body of revolution: x is the radius, y the axis, and `zz` the hoop stress. Forces, wells and
    energies are those of the whole ring. The axis needs no condition. A file of axisymmetric elements
    turns it on."""
    refine: Annotated[int, Field(ge=0, le=30)] = 0
    """How often each cell is halved. These levels serve multigrid."""
    regions: Annotated[dict[str, str], NUMBER] = {}
    """Names more regions, each by a test on the centres of the coarsest cells: `{ clay = "y > 2 m" }`."""
    boundaries: Annotated[dict[str, str], NUMBER] = {}
    """Names more boundaries, each by such a test on the centres of the facets."""
    interfaces: Annotated[dict[str, str], NUMBER] = {}
    """Names facets inside the body by such tests, as for an [interface](interfaces.md)."""
    finer: list[FinerTable] = []
    """Places with smaller cells, each as a table `[[mesh.finer]]`. They are made in turn, before `refine`."""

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


_PERIOD: dict[str, Any] = {
    "from": (
        Annotated[float | None, SECONDS],
        Field(None, description="The time at which it comes, in a run with [stages](case-files.md#stages)."),
    ),
    "until": (Annotated[float | None, SECONDS], Field(None, description="The time at which it goes.")),
}
Temporary: Any = create_model("Temporary", __base__=Table, **_PERIOD)


class RelaxationTable(Table):
    """A term of a [relaxation series](waves.md#damping)."""

    fraction: Annotated[Positive, NUMBER]
    """The share of the stiffness that this term lets fade."""
    time: Annotated[Positive, SECONDS]
    """The time in which that share fades by a factor of e."""
    of: Annotated[Literal["all", "shear"], Folded] = "all"
    """The term relaxes all moduli alike, or [the shear modulus alone](materials.md#creep-in-shear)."""


def _in(type_: Any, unit: str | Measure) -> Any:
    """The type of a key whose numbers have this unit, if it has numbers."""
    return Annotated[type_, measure(unit)] if unit else type_


_CLAY_KEYS: dict[str, Any] = {
    name: (_in(Varying, key.unit), Field(... if name in clay.REQUIRED else None, description=key.meaning))
    for name, key in clay.ENTRIES.items()
}
CamClayTable: Any = create_model(
    "CamClayTable", __base__=Table, __doc__="[Modified Cam clay](laws.md#cam-clay).", **_CLAY_KEYS
)


_RETENTION_KEYS: dict[str, Any] = {
    "model": (
        Annotated[Literal[retention.MODELS], Folded],
        Field(description="The curve: van Genuchten's with Mualem's permeability, or Gardner's exponential."),
    )
}
_RETENTION_KEYS |= {
    name: (_in(Varying, key.unit), Field(... if name == "alpha" else None, description=key.meaning))
    for name, key in retention.ENTRIES.items()
}
RetentionTable: Any = create_model(
    "RetentionTable",
    __base__=Table,
    __doc__="How full the pores stay [under suction](water-tables.md#the-ground).",
    **_RETENTION_KEYS,
)
_TABLES = {"cam_clay": CamClayTable, "retention": RetentionTable}


def _material_keys() -> dict[str, Any]:
    """The type, the default and the description of each key that the parts of a material declare."""
    two = Field(min_length=2, max_length=2)
    types = {
        parts.Takes.FIELD: Varying,
        parts.Takes.MATRIX: Tensor,
        parts.Takes.COUPLING: Tensor,
        parts.Takes.STIFFNESS: Tensor,
        parts.Takes.PAIR: Annotated[list[Varying], two] | None,
        parts.Takes.NUMBER: Positive | None,
        parts.Takes.BAND: Annotated[list[Positive], two] | None,
        parts.Takes.SERIES: Annotated[list[RelaxationTable], Field(max_length=50)] | None,
        parts.Takes.FLAG: bool,
    }
    return {
        name: (
            _TABLES[name] | None
            if name in _TABLES
            else _in(types[key.takes], "" if key.takes == parts.Takes.SERIES else key.unit),
            Field(key.default, description=key.meaning),
        )
        for name, key in KEYS.items()
        if key.meaning
    }


MaterialTable: Any = create_model(
    "MaterialTable",
    __base__=Temporary,
    __doc__="""A material has pore fluid if it has the hydraulic keys, heat if it has the thermal keys,
    both, or neither: then it is a dry solid. Regions may differ in that. A field ends where its regions end,
    and beyond them its probes and arrays read NaN. A condition acts on the part of its boundary where its
    field lives, and is refused if there is none.
    """,
    **_material_keys(),
)


class SpaceTable(Table):
    degree: Annotated[int, Field(ge=1, le=MOST_DEGREE)] = 2
    """The degree r of pressure and temperature in each cell. The displacement has r + 1."""


class TimeTable(Table):
    start: Annotated[float, SECONDS] = 0.0
    """The time at which the run begins."""
    start_date: Date = None
    """The date of t = 0, for all [dated files](records.md#dates): `2024-02-01` or `2024-02-01T13:30:00`."""
    end: Annotated[float, SECONDS]
    """The time at which the run ends. The last step lands on it."""
    step: Annotated[Positive, SECONDS]
    """The size of every step; with `growth` or `tolerance`, of the first."""
    degree: Annotated[int, Field(ge=0, le=MOST_DEGREE)] = 2
    """The degree k of the solution in time, within each step."""
    scheme: Annotated[Literal["cg", "dg"], Folded] = "cg"
    """Whether the solution is [continuous or discontinuous](method.md#time) from step to step."""
    tolerance: Annotated[Positive | None, NUMBER] = None
    """The steps are [chosen](method.md#step-control) to keep their error near this share of the solution."""
    growth: Annotated[float, NUMBER] = 1.0
    """Each step is this many times the last. Each stage begins with `step` again."""
    max_step: Annotated[Positive | None, SECONDS] = None
    """Growing or chosen steps never exceed this size."""
    times: Annotated[list[float], SECONDS] = []
    """Steps land on these times, and the fields are written there."""
    damped_steps: Count | None = None
    """The number of [damped steps](method.md#sudden-loads) after a sudden change, in place of the usual."""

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
    """In place of `[time]`: a [harmonic response](waves.md#harmonic-response)."""

    frequencies: Annotated[Annotated[Any, PlainValidator(_frequencies), "list or table"], Measure("Hz")]
    """The frequencies to solve at: a list, or a range such as `{ start = 1, end = 20, count = 96 }`."""


def _components(name: str, value: Any) -> Any:
    """Tables reach the other ranks by pickle, which looks for the class itself under this name."""
    keys: dict[str, Any] = dict.fromkeys(TENSOR_KEYS, (value, None))
    return create_model(name, __base__=Table, **keys)


StressTable: Any = _components("StressTable", Varying)
MomentTable: Any = _components("MomentTable", Load)
_COMPONENTS = ", ".join(f"`{key}`" for key in TENSOR_KEYS)


class InitialTable(Table):
    """What is not given starts at 0, or at the reference temperature."""

    equilibrium: bool = False
    """[Start from the steady state](method.md#stress-in-place) under gravity and the conditions of the
    start. A given pressure or temperature is kept."""
    stress: Annotated[
        Annotated[StressTable, f"table of fields, with any of {_COMPONENTS}"] | None,
        MEASURES["initial_stress"],
    ] = None
    """The total stress in the ground at the start, tension positive."""
    displacement: Annotated[InitialVector | None, MEASURES["initial_displacement"]] = None
    """The displacement at the start."""
    velocity: Annotated[InitialVector | None, MEASURES["initial_velocity"]] = None
    """The velocity at the start."""
    pressure: Annotated[Varying, MEASURES["initial_pressure"]] = None
    """The pore pressure at the start."""
    water_level: Annotated[Varying, MEASURES["initial_water_level"]] = None
    """The height of a [water table](water-tables.md) at rest, in place of `pressure`."""
    temperature: Annotated[Varying, MEASURES["initial_temperature"]] = None
    """The temperature at the start."""
    method: Annotated[Literal["l2", "elliptic", "interpolation"], Folded] = "l2"
    """How these values enter the elements: by one of two projections, or at the nodes."""


class LoadTable(Table):
    gravity: Annotated[
        Annotated[list[Scalar], Field(min_length=2, max_length=3)] | None, MEASURES["gravity"]
    ] = None
    """The acceleration of gravity, constant in time. It weighs on the mixture and drives the pore fluid, so
    pressures are the full ones."""
    body_force: Annotated[Vector | None, MEASURES["body_force"]] = None
    """A force on each unit of the mixture's mass, which does not drive the pore fluid."""
    force_density: Annotated[Vector | None, MEASURES["force_density"]] = None
    """A force on each unit of the mixture's volume."""
    source: Annotated[Load, MEASURES["source"]] = None
    """The rate at which fluid is injected into each unit of volume."""
    heat_source: Annotated[Load, MEASURES["heat_source"]] = None
    """The rate at which heat is added to each unit of volume."""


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
    """The type, the default and the description of each key."""
    plain = {
        Takes.VALUE: (Load, None),
        Takes.VECTOR: (Vector | None, None),
        Takes.VALUE_OR_VECTOR: (LoadOrVector, None),
        Takes.COEFFICIENT: (Scalar, None),
        Takes.TENSOR: (Annotated[MomentTable, f"table of loads, with any of {_COMPONENTS}"] | None, None),
        Takes.LENGTH: (Positive | None, None),
        Takes.PLACE: (Places, None),
        Takes.FLAG: (bool, False),
    }
    keys = {}
    for kind in _kinds_of(family):
        for name, (takes, unit, meaning) in kind.case_keys.items():
            type_, default = (
                plain[takes] if isinstance(takes, Takes) else (Annotated[Literal[takes], Folded], takes[0])
            )
            keys[name] = _in(type_, unit), Field(default, description=meaning)
    return keys


BoundaryTable: Any = create_model(
    "BoundaryTable",
    __base__=ConditionTable,
    __doc__="See [boundaries](case-files.md#boundaries) for how conditions meet, and what each name takes.",
    on=(
        Places,
        Field(description="The boundaries on which it acts, or facets inside the body, edges or points."),
    ),
    **_condition_keys(BoundaryCondition),
)
PointTable: Any = create_model(
    "PointTable",
    __base__=ConditionTable,
    __doc__="A load at a point; in 2D per metre of thickness.",
    at=(Point, Field(description="The point at which it acts.")),
    **_condition_keys(PointCondition),
)


class WellTable(Temporary):
    """A [well](wells.md) with a radius. `probes.csv` gains `NAME.p`, `NAME.rate` and with heat `NAME.T`."""

    name: Annotated[str, AfterValidator(require_plain_name)]
    """Its columns begin with this name. Entries whose times do not overlap may share it."""
    radius: Annotated[Positive, METRES]
    """The radius of its screen."""
    start: Point = None
    """The first point of its screen, inside the mesh. The well's pressure holds there."""
    end: Point = None
    """The last point of its screen, inside the mesh."""
    at: Point = None
    """The point at which it crosses the plane, in place of `start` and `end` in plane strain."""
    rate: Annotated[Load, _WELL["rate"]] = None
    """The rate at which it injects fluid; a negative one pumps."""
    pressure: Annotated[Load, _WELL["pressure"]] = None
    """The pressure in it, in place of `rate`. Under gravity it is hydrostatic along the screen."""
    temperature: Annotated[Load, _WELL["temperature"]] = None
    """The temperature of the water that it injects, where [the flow carries heat](wells.md#heat)."""
    skin: Annotated[float, NUMBER] = 0.0
    """The resistance of its wall, which is added to the logarithm of the distance over the radius."""


_INTERFACE_KEYS: dict[str, Any] = {
    name: (_in(Varying, key.unit), Field(None, description=key.meaning))
    for name, key in Interface.case_keys.items()
    if key.takes == Takes.COEFFICIENT
}
InterfaceTable: Any = create_model(
    "InterfaceTable",
    __base__=Temporary,
    __doc__="An [interface](interfaces.md) splits the mesh. What it does not name stays continuous.",
    on=(Places, Field(description="The facets inside the body on which it lies.")),
    **_condition_keys(Interface) | _INTERFACE_KEYS,
)


class AnchorTable(Temporary):
    """An [anchor](walls.md#anchors), a strut or a prop. Its column `NAME.force` is positive in tension."""

    name: Annotated[str, AfterValidator(require_plain_name)]
    """Its column begins with this name. Entries whose times do not overlap may share it."""
    start: Point
    """One of its ends. An end that lies outside the body is fixed."""
    end: Point
    """Its other end."""
    stiffness: Annotated[Positive, _ANCHOR["stiffness"]]
    """The force that it gains for each metre of elongation."""
    prestress: Annotated[float, _ANCHOR["prestress"]] = 0.0
    """Its force as it is placed, positive in tension."""
    capacity: Annotated[Positive | None, _ANCHOR["capacity"]] = None
    """The force at which it yields, in tension or in compression."""


class ProbeTable(Table):
    """Each adds columns to `probes.csv`."""

    name: Annotated[str, AfterValidator(require_plain_name)]
    """Its columns begin with this name: up to 80 printable characters, not starting with a space, `=`, `+`,
    `-` or `@`."""
    at: Point = None
    """The point at which the fields are read."""
    on: Places = None
    """A boundary whose [force and outflow](method.md#forces-and-outflow) are read. With `at`, an
    [interface](interfaces.md#results) whose slip and tractions are read there."""
    stress: bool = False
    """True adds the total stress at the point."""
    acceleration: bool = False
    """True adds the acceleration, and a picture of its response spectrum."""

    @model_validator(mode="after")
    def _one_place(self) -> "ProbeTable":
        if self.at is None and self.on is None:
            raise ValueError("give either at, for a point, or on, for a boundary")
        if (self.stress or self.acceleration) and self.on and self.at is not None:
            raise ValueError(
                "an interface's probe has its tractions. Read the fields with a probe without on"
            )
        if (self.stress or self.acceleration) and self.on:
            raise ValueError(
                f"{'stress' if self.stress else 'acceleration'} needs at; a boundary's probe gives the force"
            )
        return self


class ProfileTable(Table):
    """A profile has the fields and the total stress along a line, at each frame. Receivers have no stress,
    are written at every step, and are drawn as a gather.
    """

    name: str
    """Its table and its picture get this name."""
    start: Point
    """The line's first point, inside the mesh."""
    end: Point
    """The line's last point, inside the mesh."""
    points: Annotated[int, Field(ge=2, le=10_000)] = 101
    """The number of equally spaced points on the line. In a hole their values are NaN."""


class SectionTable(Table):
    """The [forces across a thin region](walls.md#sections) at each frame, in `sections/NAME.csv`."""

    name: str
    """Its table and its picture get this name."""
    region: Places
    """The region of the wall, lining, slab or pile."""
    start: Point
    """A point of the first cut across it."""
    end: Point
    """A point of the last cut. The cuts follow a curved region the shorter way, or once round to `start`."""
    points: Annotated[int, Field(ge=2, le=10_000)] = 101
    """The number of equally spaced cuts."""
    whole: bool | None = None
    """In 3D: whether a cut takes the whole cross-section, as of a pile, or a metre of width, as of a slab.
    By default it is whole if it is less than three times as wide as it is thick."""


class AccuracyTable(Table):
    """The run [estimates its own error](accuracy.md), and with a tolerance adapts its mesh and steps."""

    of: Annotated[list[str], Field(min_length=1)]
    """The columns of `probes.csv` whose error is wanted, such as `top.u_y`; or the factor of `safety`."""
    tolerance: Annotated[float | None, Field(ge=1e-7, lt=1), NUMBER] = None
    """The mesh, the degrees and the steps are adapted until each error is within this share of its column's
    largest change."""
    max_unknowns: Annotated[int | None, Field(ge=1)] = None
    """Adaptivity stops before a step has more unknowns than this, by default two million."""

    @model_validator(mode="after")
    def _limits_rounds(self) -> "AccuracyTable":
        if self.max_unknowns and not self.tolerance:
            raise ValueError("max_unknowns has no effect without a tolerance")
        return self


class ParameterTable(Table):
    """What `biotcg fit` [varies](fitting.md)."""

    key: str
    """The number to vary, of a material, a load, a condition or an initial value, spelled as for `--set`:
    `materials.clay.mobility`, `boundary.2.traction.1`. To fit a time series' size, name its `scale`."""
    bounds: Annotated[list[float], Field(min_length=2, max_length=2)]
    """The lowest and the highest value to try, in a unit of that key. The search is logarithmic where both
    are positive."""


class ObservationTable(Table):
    """Measurements that `biotcg fit` compares the model with."""

    of: str
    """The column of `probes.csv` that was measured, such as `well.p` or `base.outflow`."""
    data: Series
    """The readings, whose `scale` must be a number. Times may repeat. A cell that is empty or holds `NaN`,
    `NA`, `#N/A` or `-` is a gap."""
    uncertainty: Positive = 1.0
    """One standard deviation of the readings, in a unit of that column."""


class ExactTable(Table):
    """A solution, which gives the loads and initial values; with no `[[boundary]]`, also values all round."""

    displacement: Annotated[Vector, METRES]
    """The exact displacement, in space and time."""
    pressure: Annotated[Scalar, Measure("Pa")] = None
    """The exact pore pressure, where there is pore fluid."""
    temperature: Annotated[Scalar, Measure("K")] = None
    """The exact temperature, where there is heat."""


class SolverTable(Table):
    preset: Annotated[Literal[CHOICES], Folded] = "auto"  # type: ignore[valid-type]
    """The [solver](solvers.md) for the equations of each step."""
    rtol: Annotated[Annotated[float, Field(gt=0, lt=1)], NUMBER] = 1e-8
    """The solver stops once the residual has fallen to this share."""
    petsc: Annotated[Any, PlainValidator(check_petsc_options), "table"] = {}
    """PETSc options, flat or nested, that tune the solver or report to the terminal. Since cases get passed
    around, any other is refused, as is a value that names a file, a socket or code other than Firedrake's
    preconditioners. The command line takes all options."""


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
    well: list[WellTable] = []
    interface: list[InterfaceTable] = []
    anchor: list[AnchorTable] = []
    probe: list[ProbeTable] = []
    profile: list[ProfileTable] = []
    section: list[SectionTable] = []
    receivers: list[ProfileTable] = []
    picture: list[PictureTable] = []
    accuracy: AccuracyTable | None = None
    parameter: list[ParameterTable] = []
    observation: list[ObservationTable] = []
    exact: ExactTable | None = None
    solver: SolverTable = SolverTable()
    output: OutputTable = OutputTable()

    _units: CaseUnits

    @property
    def units(self) -> CaseUnits:
        return self._units

    def as_written(self) -> dict[str, Any]:
        """The tables as the user typed them, after any changes: in their order, and with their units."""
        return self._units.as_written(in_si=self.output.units is not False)

    @classmethod
    def from_tables(cls, typed: dict[str, Any]) -> "CaseFile":
        units = CaseUnits(typed, cls)
        case = cls.model_validate(units.tables)
        case._units = units  # noqa: SLF001
        return case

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
        if self.harmonic and (self.section or any(each.on and each.at is not None for each in self.probe)):
            raise ValueError("[harmonic] takes neither [[section]] nor a probe on an interface")
        if self.harmonic and self.accuracy:
            raise ValueError("[harmonic] takes no [accuracy]. Compare two degrees with --set space.degree")
        names = [probe.name for probe in self.probe]
        for name in (name for name in names if names.count(name) > 1):
            raise ValueError(f'[[probe]]: the name "{name}" is used twice. Rename one')
        for table in ("well", "anchor"):
            for name in (each.name for each in getattr(self, table) if each.name in names):
                raise ValueError(f'[[{table}]]: a probe is named "{name}" too. Rename one')
        for table in (each for each in ("well", "anchor", "interface") if self.exact and getattr(self, each)):
            raise ValueError(f"[exact] gives all loads; remove [[{table}]]")
        if self.exact and (
            self.load.model_fields_set or self.point or self.initial.model_fields_set - {"method"}
        ):
            raise ValueError(
                "[exact] gives the loads and initial values; remove [load], [[point]] and those of [initial]"
            )
        return self
