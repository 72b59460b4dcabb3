"""How a key or an argument declares the unit of its numbers."""

import re
from dataclasses import dataclass

from biotcg.errors import InputError
from biotcg.units.conversion import ANGLE, DIFFERENCE, PURE, conversion, fits, in_words
from biotcg.units.unit import Unit


@dataclass(frozen=True)
class Measure:
    """The SI unit of a key's numbers. For a few keys it depends on the body, or on the entry."""

    si: str
    in_plane: str = ""
    """What takes its place in plane strain, where it counts per metre of thickness."""
    without_fluid: "Measure | None" = None
    """What takes its place in a body with heat and no pore fluid."""
    entries: tuple[tuple[int | str, str], ...] = ()
    """The entries of a list or a table that have a unit of their own, each with that unit."""

    def of_entry(self, slot: int | str) -> "Measure":
        if slot in (own := dict(self.entries)):
            return Measure(own[slot])
        return self

    def units(self, plane: bool | None = None, fluid: bool | None = None) -> list[str]:
        """Those that it may have in such a body. None means that this is not known yet."""
        own = [self.si] if not self.in_plane or not plane else []
        own += [self.in_plane] if self.in_plane and plane is not False else []
        if self.without_fluid is None or fluid:
            return own
        return [*(own if fluid is None else ()), *self.without_fluid.units(plane)]

    def conversion(
        self, unit: Unit, plane: bool | None = None, fluid: bool | None = None
    ) -> tuple[float, float]:
        """The size and the zero of a unit that suits it in such a body. Any other is refused."""
        choices = self.units(plane, fluid)
        for wanted in (each for each in choices if fits(unit, each)):
            return conversion(unit, wanted)
        reasons = ["in plane strain"] * bool(plane and self.in_plane)
        reasons += ["without pore fluid"] * bool(fluid is False and self.without_fluid)
        found = "a pure number" if unit.text == PURE else unit.text
        takes = ", or ".join([*choices[:-1], in_words(choices[-1])])
        raise InputError(f"{' and '.join(reasons)} it takes {takes}, not {found}.".strip())

    def __str__(self) -> str:
        """For the manual."""
        words = {PURE: "none", ANGLE: "degrees", DIFFERENCE: "K"}.get(self.si, self.si)
        words = ", ".join([words, *(unit for _, unit in self.entries)])
        words += f" (plane strain: {self.in_plane})" if self.in_plane else ""
        return f"{words}; for heat {self.without_fluid}" if self.without_fluid else words


def measure(unit: "str | Measure") -> Measure:
    return unit if isinstance(unit, Measure) else Measure(unit)


NUMBER, SECONDS, METRES = Measure(PURE), Measure("s"), Measure("m")
FORCE = Measure("N", "N/m")
HEAT_FLOW = Measure("W", "W/m")
FLOW = Measure("m^3/s", "m^2/s", HEAT_FLOW)

_COLUMNS = {
    r"u_.|opening|slip|slip_.": METRES,
    r"v_.": Measure("m/s"),
    r"a_.": Measure("m/s^2"),
    r"p": Measure("Pa", without_fluid=Measure(DIFFERENCE)),
    r"T": Measure("K"),
    r"stress_..|\w+_stress|coulomb": Measure("Pa"),
    r"plastic_strain|utilisation|saturation": NUMBER,
    r"force|force_.": FORCE,
    r"outflow": FLOW,
    r"rate": FLOW,
    r"heat_outflow": HEAT_FLOW,
}


def measure_of_column(column: str) -> Measure | None:
    """Of a column of `probes.csv`, such as "well.p". That of a user's own field is not known."""
    key = column.rpartition(".")[2]
    return next((each for pattern, each in _COLUMNS.items() if re.fullmatch(pattern, key)), None)


def of_differences(known: Measure) -> Measure:
    """For the spread of such values, in which a degree Celsius is one kelvin."""
    return Measure(DIFFERENCE) if known.si == "K" else known
