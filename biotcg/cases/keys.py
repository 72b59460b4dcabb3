"""What the keys of a case file take. A text among a type's annotations is its name in the manual."""

import math
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

from biotcg.errors import suggestion
from biotcg.records.dates import parse_start
from biotcg.units.measures import METRES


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


def number_or_expression(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number or an expression in quotes, not {value!r}")
    if abs(value) > 1e300 or not math.isfinite(value):
        raise ValueError("must be finite")
    return float(value)


def _varying(value: Any) -> Any:
    """A number, an expression, or data."""
    return Data.model_validate(value) if isinstance(value, dict) else number_or_expression(value)


def _matrix(value: Any) -> Any:
    if not isinstance(value, list):
        return _varying(value)
    if not value or not all(isinstance(row, list) and len(row) == len(value) for row in value):
        raise ValueError("must be a number, an expression, or a square matrix as a list of rows")
    return [[_varying(entry) for entry in row] for row in value]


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
    return [float(number_or_expression(x)) for x in value]


def _date(value: Any) -> str:
    """In one spelling, whether the file has it in quotes or as a date of TOML."""
    return str(parse_start(value))


Folded = BeforeValidator(lambda value: value.strip().casefold() if isinstance(value, str) else value)
Scalar = Annotated[Any, PlainValidator(number_or_expression), "expression"]
Varying = Annotated[Any, PlainValidator(_varying), "field"]
Column = Annotated[
    Any, PlainValidator(lambda value: value if type(value) is int else str(value)), "name or number"
]
Tensor = Annotated[Any, PlainValidator(_matrix), "field or matrix"]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=0)]
Places = Annotated[Any, PlainValidator(_places), "names"]
Point = Annotated[Any, PlainValidator(_point), "point", METRES]
Date = Annotated[Any, PlainValidator(_date), "date"]
DecimalMark = Literal[".", ","]


class Data(Table):
    """[Data in space](records.md#samples), as the value of a *field*."""

    file: str | None = None
    """A table of samples, such as a CSV file, whose header names any of `x`, `y` and `z`."""
    column: Column = None
    """The column that holds the values, by its name or counted from 1."""
    unit: str | None = None
    """The [unit of the values](records.md#units), from which they are converted to SI."""
    decimal: DecimalMark | None = None
    """The file's [decimal mark](records.md#numbers), where it leaves that open."""
    field: str | None = None
    """The name of [cell or node data](meshes.md#data) in the mesh's file, in place of `file`."""

    @model_validator(mode="after")
    def _one_source(self) -> "Data":
        if (self.file is None) == (self.field is None) or (self.field and (self.column or self.decimal)):
            raise ValueError("give either file, perhaps with column and decimal, or field")
        return self


class Series(Table):
    """A [time series](records.md), as the value of a *load*."""

    file: str
    """A table such as a CSV file, or an [earthquake record](records.md#earthquake-records)."""
    column: Column = None
    """The column that holds the values, by its name or counted from 1, if several may."""
    unit: str | None = None
    """The [unit of the values](records.md#units), from which they are converted to SI."""
    scale: Scalar = 1.0
    """The values are multiplied by this. It may have a unit, and may vary in space."""
    time_unit: Annotated[Literal["ms", "s", "min", "h", "d", "yr"], Folded] | None = None
    """The times are converted from it to seconds. A year has 365.25 days."""
    time_column: Column = None
    """The column that holds the times, where the file [leaves it open](records.md#columns)."""
    decimal: DecimalMark | None = None
    """The file's [decimal mark](records.md#numbers), where it leaves that open."""
    date_format: str | None = None
    """The form of the file's [dates](records.md#dates), as for `strptime`: `"%m/%d/%Y"`."""


def _load(value: Any) -> Any:
    return Series.model_validate(value) if isinstance(value, dict) else number_or_expression(value)


def _initial(value: Any) -> Any:
    """A file here is a time series unless it names coordinates, which `values.py` looks for."""
    return _varying(value) if isinstance(value, dict) and "field" in value else _load(value)


Load = Annotated[Any, PlainValidator(_load), "load"]
Vector = Annotated[list[Load], Field(min_length=2, max_length=3)]
LoadOrVector = Annotated[
    Any,
    PlainValidator(lambda value: list(map(_load, value)) if isinstance(value, list) else _load(value)),
    "load, or a list of them",
]
InitialVector = Annotated[
    list[Annotated[Any, PlainValidator(_initial), "field"]], Field(min_length=2, max_length=3)
]
