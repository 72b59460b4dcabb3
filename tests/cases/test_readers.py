"""The readers of expressions, time series and case tables."""

import math
import pickle
import re
from datetime import datetime, timedelta, timezone

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

import biotcg
from biotcg import InputError
from biotcg.cases.case_file import parse_case, read_case
from biotcg.cases.expressions import FUNCTIONS, Expression
from biotcg.cases.keys import Table
from biotcg.cases.series import parse_series
from biotcg.formulas.evaluation import Formulas, components

X, T = ufl.SpatialCoordinate(fd.UnitSquareMesh(1, 1)), fd.Constant(0.0)
COLUMN = (ROOT / "biotcg/cli/examples/column.toml").read_text()


def value(text):
    return Formulas(components(Expression(text)(X, T)), T)(np.array([2.0, -3.0]), 0.5)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2^3^2", 508),
        ("2 * x ** -1 - y^3 / 9", 4),
        ("1/2", 0.5),
        ("SIN(Pi * T) \u2212 1e-3", 0.999),
        ("(0 < t <= 1) * 5 + (x == 2 and not y > 0)", 6),
        ("where(y > 0 or t > 1, 1, max(x, abs(abs(y))))", 3),
        ("log10(1000) + log(exp(x)) + atan2(y, x)", 5 + math.atan2(-3, 2)),
        ("ricker(t, 3)", 1),
    ],
)
def test_expressions_have_their_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "only numbers"),
        ("x.real", "only numbers"),
        ("open('a')", 'no function "open"'),
        ("sinn(t)", 'Did you mean "sin"'),
        ("z", 'no variable "z"'),
        ("2 x", "Write products with"),
        ("1,5", "decimal point"),
        ("x / 0", "no finite real value"),
        ("sqrt(-1)", "no finite real value"),
        ("9^9^9^9", "no finite real value"),
        ("1e999", "no finite real value"),
        ("sin(" * 70 + "x" + ")" * 70, "more than 64 deep"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("x" + " " * 5000, "longer than"),
        ("load.csv", "time series as"),
    ],
    ids=lambda each: each[:20],
)
def test_expressions_are_refused_by_cause(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def formulas(inner):
    operators = st.sampled_from(["+", "-", "*", "/", "^", "<", "==", " and "])
    calls = st.builds(
        lambda name, given: f"{name}({','.join(given)})",
        st.sampled_from(sorted(FUNCTIONS)),
        st.lists(inner, max_size=3),
    )
    return st.builds("({}{}{})".format, inner, operators, inner) | calls


@given(
    st.recursive(st.sampled_from(["x", "t", "0", "1", "-2", "0.5", "1e308"]), formulas, max_leaves=8)
    | st.text(max_size=12)
)
def test_any_expression_has_a_value_or_a_clear_refusal(text):
    try:
        assert value(text).shape == ()
    except InputError as error:
        assert "expression" in str(error)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("t,load\n0,1.5\n0.5,-2000\n", "utf-8"),
        ("0,1.5\r\n0.5,-2e3", "utf-8-sig"),
        ("Time (s)\tLoad\r\n0\t1.5\r\n0.5\t-2000\r\n", "utf-16"),
        ("t,load\n0,1.5\n0.5,-2000\n", "utf-16-le"),
        ("Test 7;\n;\nZeit;Last\n0;1,5\n;\n0,5;-2000\n\n", "utf-8"),
        ('"T","LOAD",\n"0","1,5",\n"0,5","\u22122000",\n', "utf-8"),
        ("# from the logger\nload,time\n1.5,0\n-2000,0.5\n", "utf-8"),
        ("  0   1.5\n  0.5 -2.0D3\n", "utf-8"),
        (",t,load\n,s,Pa\n,0,1.5\n,0.5,-2000\n", "utf-8"),
    ],
)
def test_a_series_is_the_same_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "Load.CSV").write_bytes(text.encode(encoding))
    series = biotcg.read_time_series(tmp_path / "load.csv")
    assert (series.times.tolist(), series.values.tolist()) == ([0, 0.5], [1.5, -2000])


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("t,a,b\n0,1,2\n", None, r"3 columns \(t, a, b\); choose one"),
        ("t,load\n0,1\n", "laod", 'Did you mean "load"'),
        ("t,a\n0,1\n0,5,2,5\n", None, "line 3 has 4 columns"),
        ("t;a\n0;1.500\n1;2.000\n", None, 'line 2: "1.500" is ambiguous'),
        ("t;a\n0,5;1.5\n", None, "ambiguous"),
        ("t,a\n1,1\n0,2\n", None, "line 3: the times must increase"),
        ("t,a\n0,1\n0,2\n0,3\n", None, "line 4: the time 0 comes a third time"),
        ("t,a\n01/02/2024,1\n", None, 'line 2: "01/02/2024" is ambiguous'),
        ("1.2.24 06:00;1\n13.2.24 06:00;2\n", None, 'line 1: "1.2.24 06:00" is ambiguous'),
        ("t,a\n1 Feb 2024,1\n", None, "line 2: .* is no ISO date"),
        ("t,a\n2024-02-01 01:00 PM,1\n", None, "line 2: .* is no ISO date"),
        ("t,a\n2024-02-01,1\n5,2\n", None, 'line 3: "5" is no ISO date'),
        ("t,a\n2023-02-29,1\n", None, "line 2: there is no date"),
        ("t,a\n2024-02-01T24:01,1\n", None, "line 2: there is no date"),
        ("2024-02-01T00:00,n/a\n2024-02-02T00:00,2\n", None, 'line 1: "n/a" is not a finite'),
        ("t,a\n2024-02-01T00:00Z,1\n2024-02-02T00:00,2\n", None, "line 3: .* has a time zone"),
        ("day,at,a\n2024-02-01,06:00,1\n2024-02-01,18:00,2\n", "a", "time of day in two columns"),
        ("t,a\n#DIV/0!,1\n1,2\n", None, 'line 2: "#DIV/0!" is not a finite'),
        ("t,a\n0,\n1,2\n", None, "line 2: a value is missing"),
        ("t,a\n", None, "no row of numbers"),
    ],
)
def test_an_ambiguous_series_is_refused_by_cause(text, column, message):
    with pytest.raises(InputError, match=message):
        parse_series(text, column)


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [("ms", 0.0011), ("s", 1.1), ("min", 66), ("h", 3960), ("d", 95040), ("yr", 34713360)],
)
@pytest.mark.filterwarnings("error")
def test_times_are_converted_to_seconds_and_may_repeat(tmp_path, unit, seconds):
    (tmp_path / "a.csv").write_text(f"time ({unit}),load\n0,1\n1.1,2\n1.1,5\n")
    series = biotcg.read_time_series(tmp_path / "a.csv", time_unit=unit)
    assert (series.times.tolist(), series.values.tolist()) == ([0, seconds, seconds], [1, 2, 5])
    with pytest.raises(InputError, match='time_unit has no choice "days"'):
        biotcg.read_time_series(tmp_path / "a.csv", time_unit="days")


@pytest.mark.parametrize(
    ("text", "unit", "advice"),
    [
        ("time (days),load (Pa)\n2,1", None, 'time_unit = "d"'),
        ("load,T_MS\n1,2", None, 'time_unit = "ms"'),
        ("t,load\n[h],[Pa]\n2,1", None, 'time_unit = "h"'),
        ("t;load\na;\n2;1", None, 'time_unit = "yr"'),
        ("Zeit;Last\nmin;Pa\n2;1", None, 'time_unit = "min"'),
        ("hours,load\n2,1", None, 'time_unit = "h"'),
        ("# time (d)  load (Pa)\n2 1", None, 'time_unit = "d"'),
        ("t / \u00b5s,load\n2,1", None, "convert them, or give time_unit"),
        ("time (days),load\n2,1", "h", 'time_unit = "h" is what counts'),
        ("time (days),load\n2,1", "s", None),
        ("Test of 3 days,site\ntime (s),flow (m3/d)\n2,1", None, None),
        ("a,h\n2,1", None, None),
    ],
)
def test_a_header_that_names_another_unit_gets_a_warning(recwarn, text, unit, advice):
    assert parse_series(text, None, unit).times.tolist() == [7200 if unit == "h" else 2]
    assert [advice in str(each.message) for each in recwarn] == [True] * bool(advice)


@pytest.mark.parametrize(
    "text",
    [
        "time,load\n2024-02-28,1\n2024-03-01,2",
        "Logger 4\n\ndate;T (K)\n2024-02-28 6:00;1,0\n2024-03-01 6:00;2,0",
        "1,2024-02-28T23:59:59.25Z\n2,2024-03-02T05:29:59.25+05:30",
        "2024-02-28 00:00:00 UTC\t1\n2024-02-29 16:00:00 -0800\t2",
        "date time load\n2024-02-28 00:00 1\n2024-02-29 24:00 2",
        "20240228T060000,1\n20240301T0600,2",
        "2024/2/28,1\n2024/3/1,2",
        "date,t,load\n01/02/2024 06:00,0,1\n03/02/2024 06:00,172800,2",
        "Saved,2024-02-28T06:00\nt,load\n0,1\n172800,2",
    ],
)
@pytest.mark.filterwarnings("error")
def test_dates_count_as_seconds_since_the_first_row(text):
    series = parse_series(text, "load" if "load" in text else None)
    assert (series.times.tolist(), series.values.tolist()) == ([0, 2 * 86400], [1, 2])


ZONES = st.integers(-48, 56).map(lambda quarters: timezone(timedelta(minutes=15 * quarters)))


@given(
    st.lists(
        st.datetimes(datetime(1900, 1, 1), datetime(2100, 1, 1), timezones=ZONES), min_size=1, unique=True
    ),
    st.sampled_from("T "),
    st.sampled_from(",;\t "),
)
def test_dates_survive_a_round_trip(moments, joint, delimiter):
    moments.sort()
    series = parse_series("\n".join(f"{each.isoformat(joint)}{delimiter}7" for each in moments), None)
    assert series.times.tolist() == [(each - moments[0]).total_seconds() for each in moments]


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=6, unique=True),
    st.sampled_from([",.", ";,", "\t.", "\t,", " ."]),
)
def test_a_series_survives_a_round_trip(numbers, marks):
    times = sorted(numbers)
    rows = [
        marks[0].join(f"{each:.17e}".replace(".", marks[1]) for each in row)
        for row in zip(times, numbers, strict=True)
    ]
    series = parse_series("\n".join(rows), None)
    assert (series.times.tolist(), series.values.tolist()) == (times, numbers)


@given(st.text(alphabet='0123-.,;e\t\n "tx#', max_size=30) | st.text(max_size=20))
def test_any_text_is_a_series_or_a_clear_refusal(text):
    try:
        assert np.isfinite(parse_series(text, None).values).all()
    except InputError as error:
        assert re.search("line|column|row|CSV", str(error))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_case_is_the_same_however_it_was_saved(tmp_path, encoding):
    shouted = re.sub(
        r"^\[+\w+|^\w+(?= =)|rectangle", lambda word: word[0].upper(), COLUMN, flags=re.MULTILINE
    )
    (tmp_path / "a.toml").write_text(shouted, encoding, newline="\r\n")
    assert read_case(tmp_path / "a.toml") == parse_case(COLUMN)


def test_every_table_of_a_case_can_be_sent_to_other_ranks():
    tables = [Table]
    for table in tables:
        tables += table.__subclasses__()
    assert {"CaseFile", "StressTable", "MomentTable", "Series"} <= {table.__name__ for table in tables}
    assert pickle.loads(pickle.dumps(tables)) == tables


def test_a_legacy_code_page_is_refused_by_line(tmp_path):
    (tmp_path / "a.toml").write_text("\n# 20 \u00b0C\n" + COLUMN, "cp1252")
    with pytest.raises(InputError, match="line 2 is neither UTF-8"):
        read_case(tmp_path / "a.toml")


@given(st.integers(0, len(COLUMN)), st.integers(0, 12), st.text(alphabet='[]{}=".,-01e\nxnaif', max_size=5))
def test_any_edit_of_a_case_is_valid_or_a_clear_refusal(start, length, insertion):
    try:
        case = parse_case(COLUMN[:start] + insertion + COLUMN[start + length :])
        assert case.time.end > case.time.start
    except InputError as error:
        assert re.search(r"\[|TOML|no key", str(error)) and "pydantic" not in str(error)
