"""Dates, and the date of t = 0."""

from datetime import date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

import biotcg
from biotcg import InputError
from biotcg.records.series import Choices, parse_series

MOMENTS = st.lists(st.integers(0, 5 * 10**7), min_size=2, max_size=5, unique=True).map(
    lambda minutes: [datetime(1970, 1, 1) + timedelta(minutes=each) for each in sorted(minutes)]
)


@given(
    MOMENTS,
    st.sampled_from(["%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%d-%b-%Y", "%B %d %Y"]),
    st.sampled_from(["%H:%M", "%H:%M:%S", "%I:%M:%S %p"]),
    st.sampled_from(" ,"),
)
def test_dates_are_read_by_their_format_and_never_misread_without(moments, day, clock, joint):
    text = "\n".join(f"{each:{day}{joint}{clock}},7" for each in moments)
    seconds = [(each - moments[0]).total_seconds() for each in moments]
    for date_format in (day, f"{day} {clock}"):
        assert parse_series(text, Choices(date_format=date_format)).times.tolist() == seconds
    try:
        assert parse_series(text, Choices()).times.tolist() == seconds
    except InputError as error:
        assert f'date_format = "{day}"' in str(error)


@pytest.mark.parametrize(
    ("text", "start", "hours"),
    [
        ("date,p\n20240228,1\n20240301,2", date(2024, 2, 27), [24, 72]),
        ("date,p\n2024-02-28,1\n2024-03-01,2", "2024-02-29 12:00", [-36, 12]),
        ("date,hour,p\n20240228,23,1\n20240228,24,2", "2024-02-28", [23, 24]),
        ("date,p\n2024-02-28T06:00+01:00,1", "2024-02-28T00:00Z", [5]),
        ('"Date Time, GMT-07:00",p\n2024-02-28 06:00,1', "2024-02-28T00:00Z", [13]),
        ("date,p\n2024-03-30T00:00+01:00,1\n2024-04-01T00:00+02:00,2", datetime(2024, 4, 1), [-47, 0]),
        ("t,p\n3600,1", "2024-02-28", [1]),
    ],
)
def test_dates_count_from_the_start_date(tmp_path, text, start, hours):
    (tmp_path / "a.csv").write_text(text)
    assert (biotcg.read_time_series(tmp_path / "a.csv", start_date=start).times / 3600).tolist() == hours


def test_seconds_that_look_like_dates_stay_seconds():
    assert parse_series("t (s),p\n20240228,1\n20240301,2", Choices()).times.tolist() == [20240228, 20240301]
