"""The table and the columns that are taken of what programs, loggers and agencies write."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import biotcg
from biotcg import InputError
from biotcg.records.series import Choices, parse_series


def read(text, **choices):
    return parse_series(text, Choices(**choices))


# Each has the values 4.5, 7 and 9 at 0, 600 and 1200 s.
WRITTEN = {
    "T with a unit": ("Elapsed (s),T (K)\n0,4.5\n600,7\n1200,9", {}),
    "T first": ("T,Elapsed\n4.5,0\n7,600\n9,1200", {}),
    "T beside t": ("T,t\n4.5,0\n7,600\n9,1200", {}),
    "T by its name": ("t,T (K),p\n0,4.5,1\n600,7,1\n1200,9,1", {"column": "T"}),
    "T in capitals": ("LOAD,T\n4.5,0\n7,600\n9,1200", {}),
    "t in degrees": ("t (\u00b0C),Dauer\n4.5,0\n7,600\n9,1200", {"time_column": "Dauer"}),
    "t of the air": ("secs,t_air\n0,4.5\n600,7\n1200,9", {}),
    "pandas": (",seconds,load\n0,0,4.5\n1,600,7\n2,1200,9", {}),
    "pandas, filtered": (",seconds,load\n3,0,4.5\n8,600,7\n9,1200,9", {"column": "load"}),
    "pandas twice": (",Unnamed: 0,u,load\n0,0,0,4.5\n1,1,600,7\n2,2,1200,9", {}),
    "pandas, no names": (",0,1\n0,0,4.5\n1,600,7\n2,1200,9", {"time_column": 2, "column": 3}),
    "pandas, a series": (",0\n0,4.5\n600,7\n1200,9", {}),
    "pandas, durations": (",p\n0 days 00:00:00,4.5\n0 days 00:10:00,7\n0 days 00:20:00,9", {}),
    "numpy": ("# load time\n4.5,0\n7,600\n9,1200", {"column": "load"}),
    "R, csv": ('"","sec","load"\n"1",0,4.5\n"2",600,7\n"3",1200,9', {}),
    "R, csv2": ('"";"sec";"load"\n"1";0;4,5\n"2";600;7\n"3";1200;9', {}),
    "R, table": ('"t" "load"\n"1" 0 4.5\n"5" 600 7\n"6" 1200 9', {"column": "load"}),
    "R, unquoted": ("t\tload\n1\t0\t4.5\n2\t600\t7\n3\t1200\t9", {"column": "load"}),
    "R, dated rows": (
        "p q\n2024-02-01 00:00 4.5 1\n2024-02-01 00:10 7 1\n2024-02-01 00:20 9 1",
        {"column": "p"},
    ),
    "a header as a comment": ("#,Elapsed,Time (s),p,note\n1,0,0,4.5\n2,1,600,7\n3,2,1200,9", {"column": "p"}),
    "too many words": ("time pore pressure u\n0 4.5 1\n600 7 2\n1200 9 3", {"column": 2}),
    "HHMM": (
        "d,time,p\n2024-02-01,940,4.5\n2024-02-01,950,7\n2024-02-01,1000,9",
        {"date_format": "%Y-%m-%d %H%M"},
    ),
    "days at midnight": (
        "d,t,p\n" + "\n".join(f"2024-02-01 00:00:00,6:{x}" for x in ("00,4.5", "10,7", "20,9")),
        {},
    ),
    "Diver": (
        "DATE : 02/01/2024\n[Data]\n3\n2024/02/01 12:00:00.0 4.5\n"
        "2024/02/01 12:10:00.0 7\n2024/02/01 12:20:00.0 9\nEND OF DATA",
        {},
    ),
    "a dated station": (
        "Well,Built,Top\nP7,2020-02-01,1\n\nWell,Date,Level\nP7,2024-02-01 6:00,4.5\n"
        "P7,2024-02-01 6:10,7\nP7,2024-02-01 6:20,9",
        {},
    ),
    "a title alone": ("Test 7, site B\n\n0,4.5,1\n600,7,1\n1200,9,1", {"column": 2}),
    "scans": ("Scan,Elapsed Time,Load\n101,0,4.5\n102,600,7\n103,1200,9", {}),
    "unnamed flags": ("t,load\n0,4.5,ok\n600,7,ok\n1200,9,bad", {}),
    "named by numbers": ("time,30,90\n0,1,4.5\n600,2,7\n1200,3,9", {"column": "90"}),
    "pairs": ("t,a,t,b\n0,1,0,4.5\n5,2,600,7\n6,3,1200,9", {"time_column": 3, "column": "b"}),
    "units apart": ("t [s] load [Pa] u [mm]\n0 4.5 1\n600 7 2\n1200 9 3", {"column": "load"}),
    "bare units": ("t s load Pa u mm\n0 4.5 1\n600 7 2\n1200 9 3", {"column": "load"}),
    "long names": ("time  pore pressure  u\n0 4.5 1\n600 7 2\n1200 9 3", {"column": "pore pressure"}),
    "names with units": ("Run time (s) Top load (Pa)\n0 4.5\n600 7\n1200 9", {"column": "top load"}),
    "a row of units": ("Dauer;Last;Weg\ns;Pa;mm\n0;4,5;1\n600;7;2\n1200;9;3", {"column": "Last"}),
    "a broken heading": ('t,"load\n(Pa)"\n0,4.5\n600,7\n1200,9', {"column": "load"}),
    "a preamble": ("Logger,X1\nInterval,600\n2024,2\nStart,2024-02-01\na,b\n0,4.5\n600,7\n1200,9", {}),
    "and no header": ("Logger,X1\nInterval,600\n\n0,4.5\n600,7\n1200,9", {}),
    "a position on top": ("East,North\n152,463\n\ntime,load\n0,4.5\n600,7\n1200,9", {}),
    "a footer": ("t;p\n0;4,5\n600;7\n1200;9\nEND OF DATA FILE", {}),
    "a total": ("t,p\n0,4.5\n600,7\n1200,9\nTotal,20.5", {}),
    "appended": ("t,p\n0,4.5\nt,p\n600,7\n1200,9", {}),
    "remarks": ("t,p,note\n0,4.5,\n600,7,wet; cold\n1200,9,a|b; c", {}),
    "two columns": ("Time,Date,p\n23:50,2024-02-01,4.5\n0:00,2024-02-02,7\n0:10,2024-02-02,9", {}),
    "spaced": ("Day Hour p\n2024-02-01 06:00 4.5\n2024-02-01 06:10 7\n2024-02-01 06:20 9", {}),
    "packed": ("date,time,p\n20240201,0950,4.5\n20240201,1000,7\n20240201,1010,9", {}),
    "packed in one": ("202402010950 4.5\n202402011000 7\n202402011010 9", {}),
    "in parts": ("Year,Month,Day,Hour,Minute,p\n2024,2,29,23,50,4.5\n2024,3,1,0,0,7\n2024,3,1,0,10,9", {}),
    "month names": ("t,p\n1-Feb-2024 11:50 AM,4.5\n1-Feb-2024 12:00 PM,7\n1-Feb-2024 12:10 PM,9", {}),
    "a day past 12": ("t;p\n13.02.2024 06:00;4,5\n13.02.2024 06:10;7\n13.02.2024 06:20;9", {}),
    "midnight": ("t,p\n2/1/24 23:50,4.5\n2/2/24,7\n2/2/24 0:10,9", {"date_format": "%m/%d/%y %H:%M"}),
    "day of the year": ("t,p\n24-032 0600,4.5\n24-032 0610,7\n24-032 0620,9", {"date_format": "%y-%j %H%M"}),
    "newest first": ("date,p\n2024-02-01 06:20,9\n2024-02-01 06:10,7\n2024-02-01 06:00,4.5", {}),
    "a stopwatch": ("t,p\n0:00:00,4.5\n0:10:00,7\n0:20:00,9", {}),
    "a clock": ("t,p\n9:50,4.5\n10:00,7\n10:10,9", {"date_format": "%H:%M"}),
    "TOA5": (
        '"TOA5","Pit","CR1000","4711","Std.32","CPU:a.CR1","1234","Ten"\n"TIMESTAMP","RECORD","P_Avg"\n'
        '"TS","RN","kPa"\n"","","Avg"\n"2024-02-01 06:00:00",7,4.5\n"2024-02-01 06:10:00",8,7\n'
        '"2024-02-01 06:20:00",9,9',
        {},
    ),
    "HOBO": (
        '"Plot Title: 4711"\n"#","Date Time, GMT-07:00","Abs Pres, kPa (LGR S/N: 1, SEN S/N: 1)","Stopped"\n'
        "1,02/01/24 12:50:00 PM,4.5,\n2,02/01/24 01:00:00 PM,7,\n3,02/01/24 01:10:00 PM,9,\n"
        "4,02/01/24 01:12:31 PM,,Logged",
        {"date_format": "%m/%d/%y"},
    ),
    "Solinst": (
        "Serial_number:\n4711\nProject ID:\n\nLEVEL\nUNIT: kPa\nOffset: 0.0 kPa\nTEMPERATURE\nUNIT: \u00b0C\n"
        "Date,Time,ms,LEVEL,TEMPERATURE\n2/1/2024,12:59:59 pm,500,4.5,8\n2/1/2024,01:09:59 pm,500,7,8\n"
        "2/1/2024,01:19:59 pm,500,9,8",
        {"column": "level", "date_format": "%m/%d/%Y %I:%M:%S %p"},
    ),
    "USGS": (
        "# TS parameter Description\n#    17    00065     Gage height, feet\n#\n"
        "agency_cd\tsite_no\tdatetime\ttz_cd\t17_00065\t17_00065_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"
        "USGS\t0123\t2024-03-10 01:50\tEST\t4.5\tA\nUSGS\t0123\t2024-03-10 03:00\tEDT\t7\tA\n"
        "USGS\t0123\t2024-03-10 03:10\tEDT\t9\tP",
        {"column": "17_00065"},
    ),
    "DINOloket": (
        "Titel:,,,\nPeriode:,01-01-1800,tot:,11-09-2024\nDatum: ,11-09-2024,,\nMV:,Maaiveld,,\n\n"
        "Locatie,Filternummer,X-coordinaat,Datum maaiveld gemeten,Startdatum,Einddatum\n"
        + "B1,001,227531,29-03-1971,29-03-1971,09-02-1987\n"
        * 5
        + "\nLocatie,Filternummer,Peildatum,Stand (cm t.o.v. NAP),Opmerking,,\n"
        "B1,001,29-03-1971 06:00,4.5,,,\nB1,001,29-03-1971 06:10,7,,,\nB1,001,29-03-1971 06:20,9,,,",
        {"column": "Stand"},
    ),
    "KiWIS": (
        "#ts_id;17\n#ts_unitsymbol;cm\n#rows;3\n#Timestamp;Value;Quality Code\n"
        "2024-02-01T06:00:00.000+01:00;4.500;200\n2024-02-01T06:10:00.000+01:00;7.000;200\n"
        "2024-02-01T06:20:00.000+01:00;9.000;200",
        {"column": "Value", "decimal": "."},
    ),
    "thousands": ('t,p\n0,4.5\n600,7\n"1,200",9', {"decimal": "."}),
    "thousands and decimals": ("t;p\n0;4,5\n600;7\n1.200,0;9", {}),
    "thousands and spaces": ("t;p\n0;4,5\n600;7\n1\u00a0200;9", {}),
}


@pytest.mark.parametrize("name", WRITTEN)
def test_a_series_is_the_same_whoever_wrote_it(name):
    text, choices = WRITTEN[name]
    record = read(text, **choices)
    assert (record.times.tolist(), record.values.tolist()) == ([0, 600, 1200], [4.5, 7, 9])
    assert not record.source.doubts


@pytest.mark.parametrize(
    ("name", "time", "values"),
    [
        ("pandas", '"seconds"', '"load"'),
        ("packed in one", "column 1", "column 2"),
        ("TOA5", '"TIMESTAMP"', '"P_Avg (kPa)"'),
        ("Solinst", '"Date" with "Time" with "ms"', '"LEVEL (kPa)"'),
        ("USGS", '"datetime" with "tz_cd"', '"17_00065 (feet)"'),
        ("KiWIS", '"Timestamp"', '"Value (cm)"'),
    ],
)
def test_the_columns_that_were_taken_are_named_with_their_units(name, time, values):
    text, choices = WRITTEN[name]
    assert read(text, **choices).source.columns == {"time": time, "values": values}


@pytest.mark.parametrize(
    ("text", "choices", "message"),
    [
        ("scan,load\n1,5\n2,7", {}, 'numbers the rows.*time_column = "scan"'),
        (",load\n0,5\n1,7", {"column": "load"}, "numbers the rows.*time_column = 1"),
        ("1 0 5\n2 600 7", {"column": 3}, "may number the rows.*time_column = 1 or time_column = 2"),
        ("p (Pa),T (K)\n1,5\n3,7", {}, "no column is named as the time"),
        ("site,u,p\n7,0,5\n7,600,7", {"column": "p"}, 'never changes.*time_column = "u"'),
        ("t,a,t,b\n0,1,0,5\n5,2,600,7", {"column": "b"}, "time_column = 1 or time_column = 3"),
        ("day,hour,p\n1,0,5\n1,12,7\n2,0,9", {"column": "p"}, 'may be in "day" or "hour"'),
        ("t,p\n0,5\n1,7", {"column": "t", "time_column": 1}, "are both"),
        ("t,p\n0,5\n1,7", {"column": "t"}, "time_column"),
        ("d,time,p\n2024-02-01,600,5\n2024-02-01,615,7", {"column": "p"}, "may hold the times of day"),
        ("date,p\n240228,5\n240301,7", {}, 'line 2: "240228" is no date.*date_format'),
        ("w,t,p\nA,0,5\nA,1,7\n\nw,t,p\nB,2,5\nB,3,7", {}, "line 5: .* begins a second table"),
        ("tau,T\n0,280\n5,290", {}, 'time_column = "tau" or time_column = "T"'),
        ("time_step,elapsed,p\n1,0,5\n2,60,7", {"column": "p"}, 'time_column = "elapsed"'),
        ("t,p\n2024-02,5", {}, 'line 2: "2024-02" .* date_format = "%Y-%m"'),
        ("t p\n2 0 5\n7 600 7", {"column": "p"}, "line 1: .* has 2 names for 3 columns"),
        ("time pore pressure u\n0 5 1\n600 7 2", {"column": "pressure"}, "4 names for 3 columns"),
        ("t,p,q\n0,,1\n600,,2", {}, "choose one with `column`"),
        ("t,p,q\n0,5 kPa,1\n600,7 kPa,2", {}, "choose one with `column`"),
        ("t,p\n0,5\n1,7\n\nt,q\n2,5\n3,7", {}, "line 5: .* begins a second table"),
        ("t,p,q\n0,5,1\n1,7,1\n\nlow,high\n5,7", {}, "line 5: .* begins a second table"),
        ("t,p\n0,5\nrestarted\n1,7\n2,9", {}, 'line 3: "restarted"'),
        ("t,p\n0,5\n1 s,7 Pa", {}, 'line 3: "1 s" is not a finite number'),
        ("t,p\n0,5\n1,7,ok", {}, "line 3 has 3 columns.*the header has 2"),
        ("t;p\n0;4.215", {}, 'line 2: "4.215" is ambiguous. Give decimal = "."'),
        ("t;p\n0;4.5", {"decimal": ","}, 'line 2: "4.5" .* decimal = ","'),
        ("t,p\n02/01/2024,5\n03/01/2024,7", {}, 'date_format = "%m/%d/%Y" or date_format = "%d/%m/%Y"'),
        ("t,p\n13/01/2024,5", {"date_format": "%m/%d/%Y"}, 'line 2: "13/01/2024" does not match'),
        ("t,p\n0,5", {"date_format": "%m/%d/%Y"}, 'line 2: "0" .* does not match'),
        ("t,p\n1/2/24 1:00 PM,5", {"date_format": "%m/%d/%y %H:%M %p"}, "takes the hours as %I"),
        ("t,p\n9:50:00,5\n10:00:00,7", {}, 'has no date.*date_format = "%H:%M:%S"'),
    ],
)
def test_what_is_open_is_refused_by_its_true_cause(text, choices, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(text, **choices)
    assert "decimal commas" not in str(refusal.value)


@pytest.mark.parametrize("text", ["t,p\n0,1,5\n60,2,5", "0,1,5\n60,2,5", "t,p\n0,1\n60,2,5"])
def test_numbers_that_commas_may_have_cut_in_two_get_advice_on_that(text):
    with pytest.raises(InputError, match="decimal commas"):
        read(text)


def test_a_number_that_may_stand_for_a_gap_is_doubted():
    (doubt,) = read("t,p\n0,5\n1,-9999\n2,-9999").source.doubts
    assert doubt.startswith("line 3: -9999 is taken as a value")


def test_a_loggers_code_page_is_read_and_a_workbook_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("T (\u00b0C),s\n5,0\n7,60", "cp1252")
    assert biotcg.read_time_series(tmp_path / "a.csv", "T (\u00b0C)").times.tolist() == [0, 60]
    (tmp_path / "a.csv").write_bytes(b"PK\x03\x04\xff")
    with pytest.raises(InputError, match="is a workbook"):
        biotcg.read_time_series(tmp_path / "a.csv")


@given(
    st.permutations(range(5)),
    st.sampled_from(["t", "Time [s]", "seconds", "Elapsed (s)", "Zeit", "time_s"]),
    st.sampled_from(["", "#", "Scan", "No.", "RECORD"]),
    st.sampled_from([",", ";", "\t"]),
    st.lists(
        st.sampled_from(["Test 7", "Rate|60", "Site|P7|2", "Saved|2024-02-01", "", "# a b"]), max_size=5
    ),
    st.lists(st.integers(0, 10**6), min_size=2, max_size=5, unique=True).map(sorted),
)
def test_the_order_of_columns_and_a_preamble_change_nothing(order, time, counter, delimiter, preamble, times):
    rows = [[time, counter, "T (K)", "load", "site"]]
    rows += [[t, index, 280.5 + index, 3 * t + 0.25, "P7"] for index, t in enumerate(times)]
    lines = preamble + [
        "|".join(f'"{row[i]}"' if row[i] == "#" else str(row[i]) for i in order) for row in rows
    ]
    record = read("\n".join(lines).replace("|", delimiter), column="load")
    assert (record.times.tolist(), record.values.tolist()) == (times, [3 * t + 0.25 for t in times])


CELLS = [
    "",
    "0",
    "1",
    "2",
    "1.5",
    "1,500",
    "t",
    "T",
    "date",
    "hour",
    "ms",
    "x",
    "2024-02-01",
    "1/2/24",
    "6:00",
]


@given(
    st.lists(st.lists(st.sampled_from([*CELLS, "20240201", "(s)", '"', "#", "PM"]), max_size=4), max_size=5),
    st.sampled_from(",;\t "),
    st.builds(
        Choices,
        column=st.sampled_from([None, None, 2, "T"]),
        time_column=st.sampled_from([None, None, 1]),
        date_format=st.sampled_from([None, None, "%d/%m/%y", "%", "%d%d"]),
    ),
)
def test_any_table_is_a_series_or_a_clear_refusal(rows, delimiter, choices):
    try:
        record = parse_series("\n".join(map(delimiter.join, rows)), choices)
        assert len(biotcg.TimeSeries(record.times, record.values).times) <= len(rows)
    except InputError as error:
        assert any(word in str(error) for word in ("line", "column", "row"))
