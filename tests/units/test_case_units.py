"""Numbers with units in case files."""

import math
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import CASE, assert_same_run

from biotcg import Case, InputError
from biotcg.cases.case_file import parse_case
from biotcg.cases.expressions import Expression
from biotcg.cases.places import LISTS
from biotcg.cases.schema import CaseFile
from biotcg.cases.units import CaseUnits, measure_of, table_in
from biotcg.records.units import parse_unit

# Sizes by definition, apart from Pint.
LENGTHS = {"m": 1, "mm": 1e-3, "km": 1e3, "ft": 0.3048}
MASSES = {"kg": 1, "lb": 0.45359237, "mg": 1e-6}
TIMES = {"s": 1, "min": 60, "d": 86400, "yr": 365.25 * 86400}
DEGREES = {"K": 1, "degR": 5 / 9}


def tables(schema=CaseFile, path=()):
    yield path, schema
    for key, field in schema.model_fields.items():
        if (
            not measure_of(field)
            and (inner := table_in(field.annotation))
            and key not in ("materials", "data")
        ):
            yield from tables(inner, (*path, key))


KEYS = {(*path, key): field for path, table in tables() for key, field in table.model_fields.items()}
MEASURED = {path: measure_of(field) for path, field in KEYS.items() if measure_of(field)}


def dimension_of(unit):
    """By the reader of files' headers, which shares nothing with Pint."""
    named = {"1": (0, 0, 0, 0), "deg": (0, 0, 0, 0), "Hz": (0, 0, -1, 0), "delta_K": (0, 0, 0, 1)}
    return named.get(unit) or parse_unit(unit).dimension


def takes_numbers(annotation, notes=()):
    words = {"expression", "field", "load", "field or matrix", "point"}
    notes = [*notes, *getattr(annotation, "__metadata__", ())]
    named = any(note in words for note in notes if isinstance(note, str))
    return annotation is float or named or any(map(takes_numbers, get_args(annotation)))


def test_every_key_of_numbers_has_a_unit():
    bare = {path for path, field in KEYS.items() if takes_numbers(field.annotation, field.metadata)}
    assert bare - MEASURED.keys() == {("parameter", "bounds"), ("observation", "uncertainty")}


def converted(path, text):
    slots = [path[0], *[0] * (path[0] in LISTS), *path[1:], 0]
    found = text
    for slot in reversed(slots):
        found = [found] if slot == 0 else {slot: found}
    found = CaseUnits(found, CaseFile).tables
    for slot in slots:
        found = found[slot]
    return found


@pytest.mark.parametrize("path", [each for each in MEASURED if MEASURED[each].si != "deg"], ids=".".join)
@settings(max_examples=4, derandomize=True, deadline=None)
@given(
    number=st.floats(1e-6, 1e6),
    names=st.tuples(*(st.sampled_from(list(each)) for each in (LENGTHS, MASSES, TIMES, DEGREES))),
    wrong=st.tuples(st.integers(0, 3), st.sampled_from([-1, 1])),
)
def test_a_key_converts_its_own_dimension_and_refuses_any_other(path, number, names, wrong):
    def text(powers):
        words = [f"{name}^{power}" for name, power in zip(names, powers, strict=True) if power]
        return f"{number!r} {' '.join(words) or 'm/m'}"

    choices = [dimension_of(unit) for unit in MEASURED[path].units()]
    sizes = [each[name] for each, name in zip((LENGTHS, MASSES, TIMES, DEGREES), names, strict=True)]
    for powers in choices:
        factor = math.prod(size**power for size, power in zip(sizes, powers, strict=True))
        assert converted(path, text(powers)) == pytest.approx(number * factor, rel=1e-13)
    other = tuple(power + wrong[1] * (axis == wrong[0]) for axis, power in enumerate(choices[0]))
    if other not in choices:
        with pytest.raises(InputError, match=rf"{path[-1]} entry 1: it takes") as refusal:
            converted(path, text(other))
        assert MEASURED[path].si.replace("1", "pure") in str(refusal.value).replace("1", "pure")


@pytest.mark.parametrize(
    ("path", "text", "value"),
    [
        (("material", "permeability"), "100 mD", 9.86923266716013e-14),
        (("material", "density"), "1.8 t/m3", 1800),
        (("material", "unit_weight"), "18kN/m\u00b3", 18e3),
        (("material", "storage"), "4e-4/MPa", 4e-10),
        (("material", "storage"), "4e-7 1/kPa", 4e-10),
        (("material", "expansion"), "1e-5 / degF", 1.8e-5),
        (("material", "conductivity"), "2 W/(m \u00b0C)", 2),
        (("material", "youngs_modulus"), "10^4 kPa", 1e7),
        (("material", "viscosity"), "1 cP", 1e-3),
        (("material", "porosity"), "30 %", 0.3),
        (("material", "quality_band"), "60 rpm", 1),
        (("boundary", "temperature"), "\u22125 \u00b0C", 268.15),
        (("boundary", "temperature"), "212 degF", 373.15),
        (("boundary", "pressure"), "2 mH2O", 19613.3),
        (("boundary", "acceleration_x"), "0.5 g", 4.903325),
        (("point", "source"), "86400 bbl/d", 42 * 231 * 0.0254**3),
        (("time", "end"), "5 min", 300),
        (("time", "end"), "2 a", 63115200),
    ],
)
def test_units_mean_what_engineers_mean(path, text, value):
    assert converted(path, text) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("key", "text", "plain"),
    [
        ("pressure", "100 kPa * min(t / 30 d, 1)", "1e5 * min(t / 2592000, 1)"),
        ("pressure", "9.81 kN/m^3 * (2 m - y)", "9810 * (2 - y)"),
        ("pressure", "1 kPa / 2 s * t", "1000 / 2 * t"),
        ("pressure", "where(x > 1 cm and y < 0, 2 bar, 0)", "where(x > 0.01 and y < 0, 2e5, 0)"),
        (
            "pressure",
            "1 Pa * sin(30 deg) * sqrt(x^2 + 4 m^2) / 1 m",
            "sin(0.523598775598299) * sqrt(x^2 + 4)",
        ),
        ("pressure", "1 Pa * ricker(t, 2 kHz, 1 ms)", "ricker(t, 2000, 0.001)"),
        ("temperature", "-5 degC - 30 K/km * y", "268.15 - 0.03 * y"),
        ("temperature", "max(-5 degC, 20 degC + 2 degC/m * y)", "max(268.15, 293.15 + 2 * y)"),
    ],
)
def test_units_in_an_expression_are_worked_in(key, text, plain):
    import ufl
    from firedrake import VectorElement

    x = ufl.SpatialCoordinate(ufl.Mesh(VectorElement("P", ufl.tetrahedron, 1)))
    ours, theirs = (Expression(each)(x, x[2]) for each in (converted(("boundary", key), text), plain))
    for point in ((0.3, -0.7, 0.0011), (0.001, 0.2, 5e6)):
        assert ours(point) == pytest.approx(theirs(point), rel=1e-14)


@pytest.mark.parametrize(
    "text", ["1 / t", "2/y", "x/2/\u03c0", "1_000 * x", "1/log10(x)", "1 and x", "2 / T"]
)
def test_an_expression_without_units_stays_as_it_is(text):
    assert converted(("boundary", "pressure"), text) == text


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("pressure", "20 m", r"\[\[boundary\]\]? .*it takes Pa or a unit of that kind, not m"),
        ("pressure", "20 mpa", 'no unit "mpa". Capitals count'),
        ("pressure", "20 kPa * min(t / 30, 1)", "a value in s meets a pure number"),
        ("pressure", "20 kPa * sin(t)", "the argument of sin must be a pure number"),
        ("pressure", "20 kPa * y", "it takes Pa"),
        ("pressure", "1 Pa * ricker(t, 5 rad/s)", "a frequency in Hz"),
        ("pressure", "20,5 kPa", "Use a decimal point"),
        ("pressure", "2 ton/m^2", "several meanings"),
        ("temperature", "10 delta_degC", "a difference of two"),
        ("temperature", "30 degC - 10 degC", "a difference of two"),
        ("temperature", "20 degC + 10 degC", "cannot be added"),
        ("temperature", "20 degC + 10 degC * sin(t / 1 d)", "cannot be multiplied"),
        ("temperature", "15 C", "Write degC"),
        ("velocity_x", "3 rad m/s", "it takes m/s"),
    ],
)
def test_a_unit_that_cannot_be_meant_is_refused(key, text, message):
    with pytest.raises(InputError, match=message):
        parse_case(CASE, [(f"boundary.2.{key}", text)])


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*"19mty/*^()-,%e\u00b2   ", "2.5", "kPa", "min", "degC", "**", "sqrt"])))
def test_any_text_is_taken_or_refused_clearly(words):
    try:
        found = converted(("boundary", "pressure"), "".join(words))
    except InputError as error:
        assert "pressure" in str(error)
    else:
        assert isinstance(found, str) or math.isfinite(found)


MIXED = {
    "mesh.size": ["100 cm", "2000 mm"],
    "time.end": "0.2 s",
    "time.step": "20 ms",
    "material.density": "0.001 t/m^3",
    "material.lame_lambda": "0.02 hPa",
    "material.shear_modulus": "3e-6 N/mm^2",
    "material.biot_coefficient": "60 %",
    "material.storage": "100 / kPa",
    "material.mobility": "3 m^2/(Pa min)",
    "boundary.2.normal_load": "1 Pa + 1 kPa/km * x * sin(180 / min * t)",
    "boundary.2.pressure": {"file": "head.csv", "unit": "mm", "scale": "0.1 kN/m^3", "time_unit": "ms"},
    "initial.pressure": {"file": "start.csv", "unit": "mbar"},
    "probe.1.at": ["3 dm", "1.4 m"],
}


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_case_in_mixed_units_equals_its_twin_in_si(biotcg):
    Path("a.toml").write_text(CASE)
    Path("head.csv").write_text("t,head (mm)\n0,0\n200,7")
    Path("start.csv").write_text("y,p (mbar)\n0,0.02\n2,0")
    Path("p.csv").write_text("t,p\n0,0\n0.2,0.7")
    twin = {"time.end": 0.2, "boundary.2.pressure": {"file": "p.csv"}, "initial.pressure": "2 - y"}
    summary = Case("a.toml", MIXED).run("mixed")
    Case("a.toml", twin).run("si")
    assert_same_run("mixed", "si")
    assert summary["case"]["material"]["mobility"] == 0.05


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary.2.rigid_plate": "5 kN"}, "rigid_plate: in plane strain it takes N/m"),
        ({"boundary.2.rigid_plate": "5 kN/m", "mesh.axisymmetric": True}, "rigid_plate: it takes N or"),
        ({"boundary.1.flux": "5 W/m^2"}, "flux: it takes m/s"),
        ({"boundary.2.pressure": {"file": "a.csv", "unit": "m"}}, "pressure: it takes Pa"),
        ({"material.density": {"file": "a.csv", "unit": "kPa"}}, r"density: it takes kg/m\^3"),
        ({"boundary.2.temperature": {"file": "a.csv", "unit": "degC", "scale": 2}}, "cannot be scaled"),
    ],
)
def test_a_unit_must_suit_the_body(biotcg, changes, message):
    Path("a.toml").write_text(CASE)
    with pytest.raises(InputError, match=message):
        Case("a.toml", changes)


def test_bounds_and_readings_take_the_unit_of_what_they_are_of():
    case = parse_case(
        """parameter = [{key = "Material.lame_lambda", bounds = ["1 kPa", "1 MPa"]}]
        observation = [{of = "a.T", data = {file = "a.csv", unit = "degC"}, uncertainty = "0.9 degF"}]"""
        + CASE
    )
    assert (case.parameter[0].bounds, case.observation[0].uncertainty) == ([1e3, 1e6], 0.5)


def test_a_plain_number_beside_degrees_celsius_gets_a_warning():
    case = parse_case(CASE, ['material.reference_temperature="20 degC"', "boundary.2.temperature=80"])
    assert ['write "80 degC"' in doubt for doubt in case.units.doubts()] == [True]


def test_a_unit_in_a_case_that_is_not_in_si_gets_a_warning(biotcg):
    Path("a.toml").write_text(CASE)
    with pytest.warns(UserWarning, match="end: it is converted to SI, but"):
        Case("a.toml", {"time.end": "1 min", "output.units": False})


def test_the_case_is_kept_as_it_was_written():
    written = parse_case(CASE, ["time.end=1 d"]).as_written()
    assert written["time"] == {"end": "1 d", "step": "0.02 s"}
    assert (written["material"]["biot_coefficient"], written["mesh"]["cells"]) == (0.6, [2, 2])


@pytest.mark.slow
def test_a_case_without_units_does_not_load_pint(tmp_path):
    (tmp_path / "a.toml").write_text(CASE)
    script = "import biotcg, sys; biotcg.Case('a.toml').run(); sys.exit('pint' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0
