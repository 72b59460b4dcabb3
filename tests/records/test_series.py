"""Time series from tables."""

import re
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import biotcg
from biotcg import InputError
from biotcg.records import series as reader


def parse_series(text, column, time_unit=None):
    return reader.parse_series(text, reader.Choices(column, time_unit))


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
        ("t,a\n31 Feb 2024,1\n", None, "line 2: .* is no date of the form %d %b %Y"),
        ("t,a\n2024-02-01 13:00 PM,1\n", None, "line 2: .* is no date"),
        ("t,a\n2024-02-01,1\n5,2\n", None, 'line 3: "5" is no date'),
        ("t,a\n2023-02-29,1\n", None, 'line 2: "2023-02-29" is no date'),
        ("t,a\n2024-02-01T24:01,1\n", None, "line 2: .* is no date"),
        ("2024-02-01T00:00,n/a\n2024-02-02T00:00,2\n", None, 'line 1: "n/a" is not a finite'),
        ("t,a\n2024-02-01T00:00Z,1\n2024-02-02T00:00,2\n", None, "line 3: .* has a time zone"),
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
def test_a_header_that_names_another_unit_gets_a_warning(tmp_path, recwarn, text, unit, advice):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    assert biotcg.read_time_series(tmp_path / "a.csv", None, unit).times.tolist() == [
        7200 if unit == "h" else 2
    ]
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
