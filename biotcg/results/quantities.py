"""What the columns of tables and the arrays of frames hold, in words and by the kind of their unit."""

import re
from typing import NamedTuple


class Quantity(NamedTuple):
    label: str
    kind: str = "number"
    """A key of `display.KINDS`."""
    is_bounded: bool = False
    """Whether it must stay within the range of its nodes' values, which a polynomial between them leaves."""


QUANTITIES = {
    "pressure": Quantity("pore pressure", "pressure"),
    "temperature": Quantity("temperature", "temperature"),
    "displacement": Quantity("displacement", "length"),
    "velocity": Quantity("velocity", "velocity"),
    "acceleration": Quantity("acceleration", "acceleration"),
    "stress": Quantity("total stress", "pressure"),
    "effective_stress": Quantity("effective stress", "pressure"),
    "principal_effective_stress": Quantity("principal effective stress", "pressure"),
    "plastic_strain": Quantity("plastic strain", is_bounded=True),
    "utilisation": Quantity("utilisation", is_bounded=True),
    "saturation": Quantity("saturation", is_bounded=True),
    "flux": Quantity("Darcy flux", "flux"),
    "heat_flux": Quantity("heat flux", "heat_flux"),
    "opening": Quantity("opening", "length"),
    "slip": Quantity("slip", "length"),
    "normal_stress": Quantity("normal stress", "pressure"),
    "effective_normal_stress": Quantity("effective normal stress", "pressure"),
    "shear_stress": Quantity("shear stress", "pressure"),
    "coulomb": Quantity("change of Coulomb stress", "pressure"),
    "force": Quantity("force", "force"),
    "outflow": Quantity("outflow", "flow"),
    "rate": Quantity("rate of injection", "flow"),
    "heat_outflow": Quantity("outflow of heat", "power"),
}
"""By the name of a frame's array, or by what follows a probe's name. Any other is shown without a unit."""
_SYMBOLS = {"p": "pressure", "T": "temperature", "u": "displacement", "v": "velocity", "a": "acceleration"}


def split_key(key: str) -> tuple[str, str]:
    """The quantity's name and the component: "u_y" gives ("displacement", "y"), and "p" ("pressure", "")."""
    found = re.fullmatch(r"(.+)_([xyz]{1,2}|[123])", key)
    if found and _SYMBOLS.get(found[1], found[1]) in QUANTITIES:
        return _SYMBOLS.get(found[1], found[1]), found[2]
    return _SYMBOLS.get(key, key), ""


def quantity_named(name: str) -> Quantity:
    return QUANTITIES.get(name, Quantity(name.replace("_", " ")))


class Column(NamedTuple):
    """The parts of a title in `probes.csv`, such as "crest.u_y"."""

    probe: str
    name: str
    component: str

    @classmethod
    def titled(cls, title: str) -> "Column":
        probe, _, key = title.rpartition(".")
        return cls(probe, *split_key(key))

    @property
    def quantity(self) -> Quantity:
        return quantity_named(self.name)

    @property
    def label(self) -> str:
        """Without the probe's name: "displacement y"."""
        return f"{self.quantity.label} {self.component}".strip()


def components_of(array: str, width: int) -> tuple[str, ...]:
    """The names of those of a frame's array that has this many. A scalar has none."""
    if array.startswith("principal"):
        return ("1", "2", "3")
    return {3: ("x", "y", "z"), 6: ("xx", "yy", "zz", "xy", "yz", "xz")}.get(width, ())
