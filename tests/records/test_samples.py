"""The coordinates and the values of samples."""

import pytest

import biotcg
from biotcg import InputError


@pytest.fixture
def read(tmp_path):
    def read(text, *column, **choices):
        (tmp_path / "a.csv").write_text(text)
        samples = biotcg.read_samples(tmp_path / "a.csv", *column, **choices)
        return {axis: each.tolist() for axis, each in samples.coordinates.items()}, samples.values.tolist()

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "x_m,y,E\n0,2,5\n1,3,7",
        "X-coordinate [m],pos_y,E\n0,2,5\n1,3,7",
        "x [m] y [m] E [Pa]\n0 2 5\n1 3 7",
        "# x y E\n0 2 5\n1 3 7",
        ",x,y,E\n0,0,2,5\n1,1,3,7",
        '"x" "y" "E"\n"1" 0 2 5\n"2" 1 3 7',
        "Site,North\nHoles,2\nhole,x,y,E\nB1,0,2,5\nB2,1,3,7",
        "x,y,z_m\n0,2,5\n1,3,7",
    ],
)
def test_coordinates_are_found_under_any_usual_name(read, text):
    assert read(text) == ({"x": [0, 1], "y": [2, 3]}, [5, 7])


@pytest.mark.parametrize("name", ["Easting", "x_local", "xc"])
def test_a_column_that_may_be_a_coordinate_is_not_passed_over(read, name):
    with pytest.raises(InputError, match=f'"{name}" may be a coordinate'):
        read(f"{name},y,E\n0,2,5\n1,3,7", "E")


def test_a_coordinate_in_another_unit_gets_a_warning(read):
    with pytest.warns(UserWarning, match='"y_mm" is used as it stands'):
        assert read("y_mm,E\n2,5\n3,7") == ({"y": [2, 3]}, [5, 7])


def test_the_decimal_mark_can_be_given(read):
    assert [read("y;E\n2;1.500\n3;7", decimal=mark)[1] for mark in ".,"] == [[1.5, 7], [1500, 7]]
