"""From the values of a case file to those of the Python interface: expressions, time series and data."""

import functools
import hashlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from biotcg.cases import schema
from biotcg.cases.case_file import place
from biotcg.cases.expressions import Expression
from biotcg.cases.keys import Data, Series, Table
from biotcg.errors import InputError, Location
from biotcg.formulas.data import MeshField, Samples
from biotcg.formulas.evaluation import Formulas, components, depends_on_time
from biotcg.formulas.separation import separate
from biotcg.formulas.signals import TimeSeries
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.parallel import on_first_rank
from biotcg.records.samples import names_coordinates, read_samples
from biotcg.records.series import read_time_series


class Values:
    """Every method is collective."""

    def __init__(
        self,
        comm: MPI.Comm,
        mesh: MeshDescription,
        span: schema.TimeTable,
        at: Callable[..., AbstractContextManager[None]],
        beside: Callable[[str], Path],
    ) -> None:
        """`at` gives errors their place in the file, and `beside` finds the files that it names."""
        self._comm, self._mesh, self._span, self._at, self._beside = comm, mesh, span, at, beside
        # Expressions can be checked against a mesh that has only a dimension.
        domain = ufl.Mesh(fd.VectorElement("P", ufl.Cell(mesh.cell_type), 1))
        self._x, self._t = ufl.SpatialCoordinate(domain), fd.Constant(0.0)
        self.replaced: Mapping[Location, Any] = {}
        """What stands in for the file's values at some places."""
        self.series: dict[str, TimeSeries] = {}
        """By their places in the file."""
        self.data_digests: dict[str, str] = {}
        """Of the samples and the mesh's fields that are used, likewise."""

    def test(self, location: Location, text: str) -> Callable[[np.ndarray], np.ndarray]:
        with self._at(*location):
            expression = Expression(text)(self._x, self._t)
            if depends_on_time(expression, self._t):
                raise InputError("a part of the mesh cannot depend on t.")
        return lambda x: Formulas(components(expression), None)(x)[0] != 0

    def of_key(self, location: Location, value: Any) -> Any:
        """A key's value as the Python interface takes it."""
        if location in self.replaced:
            return self.replaced[location]
        if isinstance(value, list):
            return [self.of_key((*location, index), entry) for index, entry in enumerate(value)]
        with self._at(*location):
            if isinstance(value, str):
                expression = Expression(value)
                self._check_finite(expression(self._x, self._t))
                return expression
            if isinstance(value, Data) or (location[0] == "initial" and self._has_coordinates(value)):
                return self._data(location, value)
            if isinstance(value, Series):
                read = functools.partial(
                    read_time_series, self._beside(value.file), value.column, value.time_unit
                )
                series = self.series[place(location)] = on_first_rank(self._comm, read)
                scale = self.of_key((*location, "scale"), value.scale)
                return lambda x, t: series(t) * (scale(x, t) if isinstance(scale, Expression) else scale)
        if isinstance(value, Table):
            return self.of_table(location, value)
        return value

    def _has_coordinates(self, value: Any) -> bool:
        if not isinstance(value, Series) or value.model_fields_set - {"file", "column"}:
            return False
        return on_first_rank(self._comm, lambda: names_coordinates(self._beside(value.file)))

    def _data(self, location: Location, table: Any) -> Samples | MeshField:
        data: Samples | MeshField
        if table.file is None:
            data = MeshField(table.field)
            arrays = [
                each for name, each in self._mesh.fields.items() if name.casefold() == table.field.casefold()
            ]
        else:
            data = samples = on_first_rank(
                self._comm, lambda: read_samples(self._beside(table.file), table.column)
            )
            arrays = [samples.values, *samples.coordinates.values()]
        # In single precision, since a spreadsheet that saves a file anew may round its numbers.
        self.data_digests[place(location)] = hashlib.sha256(
            b"".join(each.astype("<f4").tobytes() for each in arrays)
        ).hexdigest()
        return data

    def _check_finite(self, expression: ufl.core.expr.Expr) -> None:
        """Look ahead for a time at which the run would stop."""
        times = np.linspace(self._span.start, self._span.end, 1001)
        finite = np.isfinite(
            Formulas(separate(components(expression), self._t).in_time, self._t)(t=times)
        ).all(axis=0)
        if not finite.all():
            raise InputError(
                f"it has no finite value at t = {times[finite.argmin()]:g}. Guard it with max() or where()."
            )

    def of_table(self, location: Location, table: Table, *skipped: str) -> dict[str, Any]:
        """The converted values of the keys that the table gives."""
        keys = [
            key for key in type(table).model_fields if key in table.model_fields_set and key not in skipped
        ]
        return {key: self.of_key((*location, key), getattr(table, key)) for key in keys}
