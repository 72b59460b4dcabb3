"""Units, and what a column's heading says."""

import pytest

from biotcg.records.headings import Heading
from biotcg.records.units import parse_unit


@pytest.mark.parametrize(
    ("heading", "stem", "size", "si"),
    [
        ("Acceleration [g]", "Acceleration", 9.80665, "m/s^2"),
        ("acc_g", "acc", 9.80665, "m/s^2"),
        ("a (cm/s/s)", "a", 0.01, "m/s^2"),
        ("a [m s\u207b\u00b2]", "a", 1, "m/s^2"),
        ("a (Gal)", "a", 0.01, "m/s^2"),
        ("acc_cms2", "acc", 0.01, "m/s^2"),
        ("load [10^3 Pa]", "load", 1e3, "Pa"),
        ("p / kPa", "p", 1e3, "Pa"),
        ("load_kPa", "load", 1e3, "Pa"),
        ("load..kPa.", "load", 1e3, "Pa"),
        ("load (top) [kN/m\u00b2]", "load (top)", 1e3, "Pa"),
        ("LOAD IN MPA", "LOAD", 1e6, "Pa"),
        ("Abs Pres, psi (LGR S/N: 1, SEN S/N: 1)", "Abs Pres", 6894.757, "Pa"),
        ("Pressure[cmH2O]", "Pressure", 98.0665, "Pa"),
        ("Q (m3/d)", "Q", 1 / 86400, "m^3/s"),
        ("rate_m3_h", "rate", 1 / 3600, "m^3/s"),
        ("rate_l_per_s", "rate", 1e-3, "m^3/s"),
        ("Q (cubic feet per second)", "Q", 0.3048**3, "m^3/s"),
        ("Stand (cm t.o.v. NAP)", "Stand", 0.01, "m"),
        ("level (m a.s.l.)", "level", 1, "m"),
        ("x_m", "x", 1, "m"),
        ("rho (g/cm^3)", "rho", 1e3, "kg/m^3"),
        ("T (Deg C)", "T", 1, "K"),
    ],
)
def test_a_heading_has_its_name_and_unit(heading, stem, size, si):
    found = Heading(heading)
    assert (found.stem, found.unit.dimension) == (stem, parse_unit(si).dimension)
    assert found.unit.size == pytest.approx(size, rel=1e-12)
    assert found.unit.is_si == (size == 1 and si != "K")


@pytest.mark.parametrize("heading", ["p_f", "u_n", "flow_in", "level_min", "u_y", "p (top)", "Well A", "g"])
def test_a_subscript_or_a_remark_is_no_unit(heading):
    assert Heading(heading).unit is None
