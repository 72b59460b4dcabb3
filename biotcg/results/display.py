"""The units in which pictures and reports show values. Tables and frames stay in SI."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from biotcg.errors import InputError, suggestion
from biotcg.units.conversion import scale_of


@dataclass(frozen=True)
class Unit:
    """A number n of it is n * size + zero in SI."""

    name: str = ""
    size: float = 1.0
    zero: float = 0.0
    least: float | None = None
    """In SI: it suits values from this size on. By default that is its own size."""

    def of(self, values: Any) -> Any:
        """Values in SI, in this unit."""
        return (values - self.zero) / self.size

    def label(self, words: str) -> str:
        """For an axis: "time (d)"."""
        return f"{words} ({self.name})" if self.name else words

    def text(self, value: float) -> str:
        """A value in SI as "360 d"."""
        return f"{number(self.of(value))} {self.name}".strip() if math.isfinite(value) else number(value)


def _prefixed(name: str, *prefixes: str) -> tuple[Unit, ...]:
    sizes = {"n": 1e-9, "\u00b5": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
    return tuple(Unit(prefix + name, sizes[prefix]) for prefix in prefixes)


_DAY, _YEAR, _SMALL, _LARGE = 86400.0, 31557600.0, ("n", "\u00b5", "m", ""), ("", "k", "M", "G")
KINDS: dict[str, tuple[str, tuple[Unit, ...]]] = {
    "time": (
        "s",
        (
            *_prefixed("s", *_SMALL[:3]),
            Unit("s", least=0.1),
            Unit("min", 60.0, least=600.0),
            Unit("h", 3600.0, least=3 * 3600.0),
            Unit("d", _DAY, least=3 * _DAY),
            Unit("yr", _YEAR, least=3 * _YEAR),
        ),
    ),
    "length": ("m", _prefixed("m", *_SMALL)),
    "coordinates": ("m", (*_prefixed("m", *_SMALL[1:3]), Unit("m", least=0.5), Unit("km", 1e3, least=5e3))),
    "pressure": ("Pa", (*_prefixed("Pa", "", "k"), Unit("MPa", 1e6, least=2e6))),
    # Far below freezing, or in a case that counts from a zero of its own, kelvin reads better.
    "temperature": ("K", (Unit("K"), Unit("\u00b0C", zero=273.15, least=200.0))),
    "velocity": ("m/s", _prefixed("m/s", *_SMALL)),
    "acceleration": ("m/s^2", _prefixed("m/s\u00b2", "m", "")),
    "flux": ("m/s", (Unit("mm/yr", 1e-3 / _YEAR), Unit("mm/d", 1e-3 / _DAY), Unit("m/d", 1 / _DAY))),
    "heat_flux": ("W/m^2", _prefixed("W/m\u00b2", "m", *_LARGE)),
    "force": ("N", _prefixed("N", *_LARGE)),
    "moment": ("N m", _prefixed("N m", *_LARGE)),
    "flow": ("m^3/s", (Unit("l/d", 1e-3 / _DAY), Unit("l/s", 1e-3, least=1e-4), Unit("m\u00b3/s"))),
    "volume": ("m^3", (Unit("ml", 1e-6), Unit("l", 1e-3), Unit("m\u00b3"))),
    "power": ("W", _prefixed("W", *_LARGE)),
    "energy": ("J", _prefixed("J", *_SMALL[1:3], *_LARGE)),
    "frequency": ("Hz", _prefixed("Hz", "", "k", "M")),
    "number": ("1", (Unit(),)),
}
"""For each kind, its unit in SI and those to choose from, in rising order."""
_PER_THICKNESS = ("force", "moment", "flow", "volume", "power", "energy")
_MOST_ACROSS = 5000
"""A body that measures more of the user's unit of length keeps its coordinates in a larger one."""


def named_units(units: Mapping[str, str]) -> dict[str, Unit]:
    """The user's choice by kind. Only a unit that `KINDS` lacks loads Pint."""
    found = {}
    for kind, name in units.items():
        if kind not in KINDS or kind == "number":
            raise InputError(
                f'there is no kind of unit "{kind}". {suggestion(str(kind), set(KINDS) - {"number"})}'
            )
        if not isinstance(name, str):
            raise InputError(f'{kind}: name a unit in quotes, such as "{KINDS[kind][0]}", not {name!r}.')
        known = {unit.name: unit for unit in KINDS[kind][1]}
        try:
            found[kind] = known.get(name) or Unit(
                name.replace("deg", "\u00b0") if name in ("degC", "degF") else name,
                *scale_of(name, KINDS[kind][0]),
            )
        except InputError as error:
            raise InputError(f"{kind}: {error}") from None
    return found


class Display:
    """Chooses units.

    units: as under [output]. True suits them to the values, and False shows bare numbers.
    plane: whether forces, flows and energies count per metre of thickness.
    """

    def __init__(self, units: Mapping[str, str] | bool = True, plane: bool = False) -> None:
        if not isinstance(units, Mapping | bool):
            raise InputError(f'units must be true, false or a table such as {{ time = "d" }}, not {units!r}.')
        self.in_si, self._plane = units is not False, plane
        self._named = named_units(units) if isinstance(units, Mapping) else {}

    def unit(self, kind: str, values: Any, change: bool = False, per_width: bool = False) -> Unit:
        """The unit for these values in SI.

        With `change` they are differences, which have no offset. With `per_width` they count for each metre
        in any body, as they do in plane strain.
        """
        if not self.in_si:
            return Unit()
        size, choices = largest(values), KINDS[kind][1]
        suited = [unit for unit in choices if size >= (unit.least or unit.size) * (1 - 1e-9)]
        plain = next((unit for unit in choices if unit.size == 1), choices[0])
        unit = self._named.get(kind) or (suited[-1] if suited else choices[0] if size else plain)
        length = self._named.get("length")
        if kind == "coordinates" and kind not in self._named and length and size < _MOST_ACROSS * length.size:
            unit = length
        if change and unit.zero:
            unit = Unit("K") if unit.size == 1 and kind not in self._named else replace(unit, zero=0.0)
        if (self._plane or per_width) and kind in _PER_THICKNESS:
            unit = replace(unit, name=f"{unit.name} per m" if "/" in unit.name else f"{unit.name}/m")
        return unit

    def text(self, kind: str, value: float) -> str:
        """One value in the unit that suits it."""
        return self.unit(kind, value).text(value)


def largest(values: Any) -> float:
    """The greatest finite magnitude, or 0."""
    sizes = np.abs(np.asarray(values))
    return float(sizes.max(initial=0.0, where=np.isfinite(sizes)))


def number(value: float, digits: int = 4) -> str:
    """With that many digits, and without an exponent where it is short enough."""
    if not math.isfinite(value):
        return "\u2013"
    return f"{value:.0f}" if 10**digits - 1 <= abs(value) < 1e6 else f"{value + 0.0:.{digits}g}"
