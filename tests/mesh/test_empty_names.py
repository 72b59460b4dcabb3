"""A name that a file declares without elements is said to be so, and nothing else answers to it."""

import numpy as np
import pytest
from test_abaqus import STRIP as ABAQUS
from test_exodus import square
from test_exodus import write as write_exodus
from test_gmsh import TRIANGLE
from test_vtu import STRIP, TWO_SQUARES
from test_vtu import write as write_vtu

from biotcg import InputError, boundary_markers, read_mesh, region_markers


def text(name, content):
    return lambda folder: (folder / name).write_text(content) and folder / name


def exodus(kind):
    sets = {f"{kind}_prop1": [4], f"{kind}_names": np.array(["Top"], "S33").view("S1").reshape(1, 33)}
    return lambda folder: write_exodus(folder / "a.e", square(2) | sets, "QUAD")


def gmsh(dimension):
    return text("a.msh", TRIANGLE.replace('2 2 "soil"', f'{dimension} 9 "Top"'))


def vtu(dimension):
    data = {"cell_data": {"zone": [1, 2]}, "field_data": {"Top": [3, dimension]}}
    return lambda folder: write_vtu(folder / "a.vtu", STRIP, TWO_SQUARES, **data)


@pytest.mark.parametrize(
    ("markers", "write"),
    [
        (boundary_markers, gmsh(1)),
        (region_markers, gmsh(2)),
        (boundary_markers, vtu(1)),
        (region_markers, vtu(2)),
        (boundary_markers, exodus("ss")),
        (boundary_markers, exodus("ns")),
        (region_markers, exodus("els")),
        (boundary_markers, text("a.inp", ABAQUS + "*Surface, name=Top")),
        (boundary_markers, text("a.inp", ABAQUS + "*Nset, nset=Top, generate\n70, 80")),
        (region_markers, text("a.inp", ABAQUS + "*Elset, elset=Top")),
    ],
)
def test_it_gets_a_warning_and_cannot_be_used(tmp_path, markers, write):
    with pytest.warns(UserWarning, match='declares "Top", but with no elements'):
        mesh = read_mesh(write(tmp_path))
    for spelling in ("Top", "top"):
        with pytest.raises(InputError, match=f'declares the .* "{spelling}", but it has no elements'):
            markers(mesh, spelling)
    assert boundary_markers(mesh, "left")


def test_nor_can_a_name_whose_elements_were_all_left_out(tmp_path):
    with pytest.warns(UserWarning, match="The name leaves them out"):
        mesh = read_mesh(text("a.inp", ABAQUS + "*Node, nset=top\n9, 5, 5")(tmp_path))
    with pytest.raises(InputError, match='declares the boundary "top", but it has no elements that are'):
        boundary_markers(mesh, "top")


def test_a_test_on_positions_may_take_the_name(tmp_path):
    with pytest.warns(UserWarning, match="Mesh.SaveAll"):
        mesh = read_mesh(gmsh(1)(tmp_path), boundaries={"top": lambda x: x[1] == 0})
    assert boundary_markers(mesh, "Top") == boundary_markers(mesh, "bottom")
