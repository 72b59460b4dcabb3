"""PEER and K-NET records."""

import pytest

import biotcg
from biotcg import InputError

KNET = """Origin Time       2021/03/04 05:06:00
Sampling Freq(Hz) 4Hz
Duration Time(s)  1
Scale Factor      2000(gal)/8000
Memo.
     100      500
    -300      100
"""


@pytest.fixture
def read(tmp_path):
    def read(name, text, **choices):
        (tmp_path / name).write_text(text)
        return biotcg.read_time_series(tmp_path / name, **choices)

    return read


def peer(title, values="1. -2. 3."):
    return f"A quake at 10 km, Vs30 = 300 m/s\nStation Gal, 090\n{title}\nNPTS= 3, DT= .5 SEC\n{values}\n"


@pytest.mark.parametrize(
    ("name", "title", "size", "after"),
    [
        ("a.AT2", "", 9.80665, 0),
        ("a.AT2", "ACCELERATION TIME HISTORY IN UNITS OF G. FILTER POINTS: HP=0.1 Hz", 9.80665, 0),
        ("a.AT2", "ACCELERATION IN UNITS OF G,  PGA= .48 G, PGV= 39.6 CM/SEC, PGD= 9.0 CM", 9.80665, 0),
        ("a.AT2", "Acceleration, with a peak of 294 cm/s2", 9.80665, 0),
        ("a.AT2", "Acceleration in cm/s/s", 0.01, 0),
        ("a.AT2", "ACCELERATION (GAL)", 0.01, 0),
        ("a.AT2", "Acceleration in cm s-2", 0.01, 0),
        ("a.AT2", "IN UNITS OF 0.001 G", 9.80665e-3, 0),
        ("a.AT2", "Geologic unit: Qal", 9.80665, 0),
        ("a.AT2", "corrected, m/s^2", 1, 0),
        ("a.AT2", "Units: in/sec**2", 0.0254, 0),
        ("a.VT2", "VELOCITY TIME SERIES IN UNITS OF CM/S", 0.01, 0),
        ("a.vt2", "", 0.01, 0),
        ("a.DT2", "DISPLACEMENT TIME SERIES IN UNITS OF CM", 0.01, 3),
        ("a.txt", "VELOCITY TIME SERIES IN UNITS OF M/S", 1, 0),
    ],
)
def test_a_peer_record_is_converted_from_the_unit_that_it_names(read, name, title, size, after):
    series = read(name, peer(title))
    assert series.times.tolist() == [0, 0.5, 1, 1.5]
    assert series.values == pytest.approx([size * each for each in (1, -2, 3, after)], rel=1e-12)


@pytest.mark.parametrize("end", ["\n*** End of data ***", " END", " 0. 0.\n1995 processed by X\n7", "\n\x1a"])
def test_text_after_the_last_value_is_left_alone(read, end):
    assert read("a.AT2", peer("in units of m/s2", "1 2 3" + end)).values.tolist() == [1, 2, 3, 0]


def test_a_knet_record_is_scaled_and_loses_its_offset(read):
    series = read("a.EW", KNET)
    assert (series.times.tolist(), series.values.tolist()) == ([0, 0.25, 0.5, 0.75, 1], [0, 1, -1, 0, 0])


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.AT2", peer("VELOCITY TIME SERIES"), "speaks of velocity, and a file that ends in .AT2"),
        ("a.VT2", peer("IN UNITS OF G"), "units of g, and a file that ends in .VT2"),
        ("a.AT2", peer("IN UNITS OF COUNTS"), 'units of "counts"'),
        ("a.AT2", peer("Acceleration in g/10"), 'units of "g/10"'),
        ("a.txt", peer(""), "names no unit"),
        ("a.AT2", peer("", "1 2\nEND"), 'line 6: "END" is no number, and comes after 2 of the 3'),
        ("a.AT2", peer("") + peer(""), "line 9 begins a second record"),
        ("a.EW", KNET.removesuffix("100\n"), "K-NET header promises 4 values, and it has 3"),
        ("a.EW", KNET.replace("/8000", "/0"), 'no line like "Scale Factor'),
    ],
    ids=lambda each: each[:12],
)
def test_a_faulty_record_is_refused_by_cause(read, name, text, words):
    with pytest.raises(InputError, match=words):
        read(name, text)


def test_a_record_takes_no_choice_of_columns(read):
    with pytest.raises(InputError, match="Remove time_column"):
        read("a.AT2", peer(""), time_column=1)
