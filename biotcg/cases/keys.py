"""What the keys of a case file take."""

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


Folded = BeforeValidator(lambda value: value.strip().casefold() if isinstance(value, str) else value)
Scalar = Annotated[Any, PlainValidator(number_or_expression)]
Varying = Annotated[Any, PlainValidator(_varying)]
Column = Annotated[Any, PlainValidator(lambda value: value if type(value) is int else str(value))]
Tensor = Annotated[Any, PlainValidator(_matrix)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=0)]
Places = Annotated[Any, PlainValidator(_places)]
Point = Annotated[Any, PlainValidator(_point)]


class Data(Table):
    file: str | None = None
    column: Column = None
    field: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> "Data":
        if (self.file is None) == (self.field is None) or (self.field and self.column):
            raise ValueError("give either file, perhaps with column, or field")
        return self


class Series(Table):
    file: str
    column: Column = None
    scale: Scalar = 1.0
    time_unit: Annotated[Literal["ms", "s", "min", "h", "d", "yr"], Folded] | None = None


def _load(value: Any) -> Any:
    return Series.model_validate(value) if isinstance(value, dict) else number_or_expression(value)


Load = Annotated[Any, PlainValidator(_load)]
Vector = Annotated[list[Load], Field(min_length=2, max_length=3)]
# A file here is a time series unless it names coordinates, which `cases/case.py` looks for.
InitialVector = Annotated[
    list[
        Annotated[
            Any,
            PlainValidator(
                lambda value: (
                    _varying(value) if isinstance(value, dict) and "field" in value else _load(value)
                )
            ),
        ]
    ],
    Field(min_length=2, max_length=3),
]
