"""From the regions whose material has a law to the terms that the solvers take."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Field, LawTerm
from biotcg.discretisation.point_laws import LawMaker
from biotcg.mesh.names import find_cells
from biotcg.physics.calculus import padded
from biotcg.physics.memories import Region
from biotcg.physics.retention import Retention


@dataclass(frozen=True, eq=False)
class WithLaw:
    region: Region
    make: LawMaker
    lame: Expr
    shear: Expr


def law_terms(
    regions: Sequence[WithLaw],
    fields: Sequence[Field],
    stress: Expr | None,
    weakening: float,
    curve: Retention | None,
) -> Iterator[LawTerm]:
    """`stress` is the one in place, and all strengths are divided by `weakening`."""
    numbers = {field.name: index for index, field in enumerate(fields)}
    for each in regions:
        name, given, placed = each.region.name, each.region.given, each.region.material.from_

        def coupling(field: str, key: str) -> tuple[int, Expr] | None:
            if (value := given.get(key)) is None:  # noqa: B023
                return None
            return numbers[field], padded(value) if value.ufl_shape else value * ufl.Identity(3)

        yield LawTerm(
            "" if name is None else str(name),
            "the material" if name is None else f'region "{name}"',
            find_cells(each.region.mesh, name),
            None if placed is None else float(placed),
            each.make if weakening == 1 else _weakened(each.make, weakening),
            each.lame,
            each.shear,
            coupling("temperature", "expansion"),
            coupling("pressure", "biot_coefficient"),
            stress if placed is None else None,
            given.get("k0"),
            curve.saturation if curve else None,
        )


def _weakened(make: LawMaker, factor: float) -> LawMaker:
    return lambda hooke, at_points: make(hooke, at_points).weakened(factor)
