"""The formats that meshio reads."""

import h5py
import meshio
import numpy as np
import pytest
from mesh_samples import EDGES_ONLY, bent, lattice, measure, outline

from biotcg import InputError
from biotcg.mesh.readers import describe_file
from biotcg.mesh.readers.cleaning import clean

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Two tetrahedra, of volumes 1/6 and 1/3, and the faces x = 0 and y = 0 of the first.
POINTS = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)], dtype=float)
FACES, CELLS = ("triangle", [[0, 2, 3], [0, 1, 3]]), ("tetra", [[0, 1, 2, 3], [1, 2, 3, 4]])


def tetrahedra(array, faces=(7, 8), **more):
    data = {array: [np.array(faces), np.array([1, 2])]}
    return meshio.Mesh(POINTS, [FACES, CELLS], cell_data=data, **more)


def sizes(path):
    """Six times each region's volume, and twice each boundary's area."""
    mesh = describe_file(path)
    regions = {name: round(6 * measure(mesh, mesh.cells[rows]), 9) for name, rows in mesh.regions.items()}
    return regions, {name: round(2 * measure(mesh, rows), 9) for name, rows in mesh.boundaries.items()}


def written(path, content):
    path.write_text(content) if isinstance(content, str) else content.write(path)
    return path


@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("a.xdmf", "gmsh:physical"),
        ("a.vtk", "zone"),
        ("a.med", "cell_tags"),
        ("a.mesh", "medit:ref"),
        ("a.meshb", "medit:ref"),
        ("a.bdf", "nastran:ref"),
        ("a.avs", "avsucd:material"),
    ],
)
def test_numbers_name_regions_and_boundaries(tmp_path, name, array):
    assert sizes(written(tmp_path / name, tetrahedra(array))) == ({"1": 1, "2": 2}, {"7": 1, "8": 1})


@pytest.mark.parametrize("name", ["a.xml", "a.node", "a.tec", "a.lb8.ugrid", "a.f3grid", "a.vol.gz"])
def test_a_mesh_without_names_has_the_sides_of_its_box(tmp_path, name):
    path = written(tmp_path / name, meshio.Mesh(POINTS, [CELLS]))
    assert sizes(path)[1] == {"left": 1, "front": 1, "bottom": 1}


@pytest.mark.parametrize("name", ["a.mdpa", "a.post"])
def test_a_format_whose_names_are_lost_says_so(tmp_path, name):
    with pytest.warns(UserWarning, match="reads no named sets"):
        assert len(describe_file(written(tmp_path / name, meshio.Mesh(POINTS, [CELLS]))).cells) == 2


def test_the_groups_of_med_consist_of_families(tmp_path):
    mesh = tetrahedra("cell_tags", point_data={"point_tags": [0, 0, 0, 0, 3], "head": POINTS[:, 2]})
    mesh.cell_tags = {1: ["soil", "clay"], 2: ["soil"], 7: ["walls", "west"], 8: ["walls"], 9: ["front"]}
    mesh.point_tags = {3: ["tip"]}
    with pytest.warns(UserWarning, match='declares "front", but'):
        assert sizes(written(tmp_path / "a.med", mesh)) == ({"soil": 3, "clay": 1}, {"walls": 2, "west": 1})
        found = describe_file(tmp_path / "a.med")
    assert found.vertices["tip"].tolist() == [4] and (found.fields["head"] == POINTS[found.cells, 2]).all()


@pytest.mark.parametrize("fill", ["hexahedron", "tetrahedra"])
def test_curved_cells_stay_curved(tmp_path, fill):
    raw = bent(lattice({(1, 0, 0): fill}, EDGES_ONLY))
    cells = [(raw.blocks[0].type, np.vstack([block.nodes for block in raw.blocks]))]
    meshio.Mesh(raw.points, cells).write(tmp_path / "a.med")
    assert outline(describe_file(tmp_path / "a.med")) == outline(clean(raw)) | {"regions": {}}


def test_netgens_numbers_may_share_a_name(tmp_path):
    names = {"clay": [1, 3], "sand": [2, 3], "wall": [1, 2], "other": [2, 2]}
    path = written(tmp_path / "a.vol", tetrahedra("netgen:index", (1, 2), field_data=names))
    assert sizes(written(path, path.read_text().replace("other", "wall"))) == (
        {"clay": 1, "sand": 2},
        {"wall": 2},
    )


def test_med_takes_any_letter_and_families_without_groups(tmp_path):
    mesh = tetrahedra("cell_tags")
    mesh.cell_tags = {1: ["a"], 7: ["wall"], 8: ["b"]}
    with h5py.File(written(tmp_path / "a.med", mesh), "r+") as file:
        first, _, last = file["FAS/mesh/ELEME"].values()
        first["GRO/NOM"][0] = np.frombuffer("Löß".encode().ljust(80), np.int8)
        del last["GRO"]
    assert sizes(tmp_path / "a.med") == ({"Löß": 1}, {"wall": 1})


def test_netgens_edges_are_left_out_and_keep_their_names_from_the_box(tmp_path):
    cells, tags = [("line", [[0, 1]]), CELLS], {"netgen:index": [[1], [1, 1]]}
    mesh = meshio.Mesh(POINTS, cells, cell_data=tags, field_data={"left": [1, 1]})
    with pytest.warns(UserWarning, match="left out, with the names left"):
        assert sizes(written(tmp_path / "a.vol", mesh))[1] == {"front": 1, "bottom": 1}


NODES = "".join(f"{x} {y} {z}\n" for x, y, z in POINTS)
SU2 = f"NDIME= 3\nNELEM= 2\n10 0 1 2 3\n10 1 2 3 4\nNPOIN= 5\n{NODES}NMARK= 2\n" + "".join(
    f"MARKER_TAG= {name}\nMARKER_ELEMS= 1\n5 {face}\n" for name, face in (("west", "0 2 3"), ("1", "0 1 3"))
)
FLAC3D = "".join(f"G {number} {line}\n" for number, line in enumerate(NODES.splitlines(), start=1)) + (
    'Z T4 1 1 2 3 4\nZ T4 2 2 3 4 5\nZGROUP "sand" SLOT "Default"\n2\n*\n'
    'F T3 1 1 3 4\nF T3 2 1 2 4\nFGROUP "south" SLOT 1\n2\n'
)


def test_the_names_of_su2_and_flac3d(tmp_path):
    assert sizes(written(tmp_path / "a.su2", SU2))[1] == {"west": 1, "1": 1}
    assert sizes(written(tmp_path / "a.f3grid", FLAC3D)) == ({"sand": 2}, {"south": 1})


def grid(name, kind, rows, tags=None, more='<xi:include xpointer="xpointer(//Grid/Geometry)"/>'):
    def item(values):
        shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
        return f'<DataItem Dimensions="{shape}" NumberType="Int">{text}</DataItem>'

    data = (
        f'<Attribute Name="{name}" Center="Cell">{item([[tag] for tag in tags])}</Attribute>' if tags else ""
    )
    return f'<Grid Name="{name}">{more}<Topology TopologyType="{kind}">{item(rows)}</Topology>{data}</Grid>'


def xdmf(*grids):
    points = '<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 3 0 3 1 0 1</DataItem></Geometry>'
    first = grid("mesh", "Triangle", [[0, 1, 2], [0, 2, 3]], more=points)
    return f'<Xdmf Version="3.0" xmlns:xi="x"><Domain>{first}{"".join(grids)}</Domain></Xdmf>'


def test_further_grids_of_xdmf_number_cells_and_facets(tmp_path):
    text = xdmf(grid("c", "Triangle", [[0, 2, 3]], [5]), grid("f", "PolyLine", [[0, 1], [1, 2]], [1, 2]))
    assert sizes(written(tmp_path / "a.xdmf", text)) == ({"5": 9}, {"1": 6, "2": 2})
    text = xdmf(grid("a", "Triangle", [[0, 2, 3]], [5]), grid("b", "Triangle", [[0, 1, 2]], [5]))
    assert sizes(written(tmp_path / "a.xdmf", text))[0] == {"a=5": 9, "b=5": 9}


def test_a_series_in_xdmf_gives_its_last_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(POINTS, [CELLS])
        for time in (1.0, 2.0):
            writer.write_data(time, cell_data={"k": [np.array([time, 5.0])]})
    assert describe_file(tmp_path / "a.xdmf").fields["k"].tolist() == [[2], [5]]


NASTRAN = "BEGIN BULK\nGRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,1,1,2,3\nENDDATA\n"


def test_nastrans_bulk_data_may_stand_alone(tmp_path):
    assert sizes(written(tmp_path / "a.bdf", NASTRAN.removeprefix("BEGIN BULK\n")))[0] == {"1": 3}


ELSEWHERE = '<Geometry><DataItem Dimensions="1 3">1 1 1</DataItem></Geometry>'


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.med", "no HDF5", "meshio cannot read it"),
        ("a.xdmf", xdmf()[:-30], "meshio cannot read it"),
        ("a.xdmf", xdmf(grid("b", "Polyvertex", [[0]], more=ELSEWHERE)), 'grid "b" has other points'),
        ("a.xdmf", xdmf().replace("</Grid>", '<Set Name="top"/></Grid>'), '<Set> "top"'),
        ("a.bdf", NASTRAN.replace("ENDD", "CPLSTN3,2,1,1,2,3\nENDD"), "only 1 of its 2 cells"),
        ("a.bdf", NASTRAN.replace("ENDD", "INCLUDE 'more.bdf'\nENDD"), "line 6: .*INCLUDE"),
        ("a.bdf", NASTRAN.replace("GRID,2,", "GRID,2,4"), "coordinate systems"),
        ("a.tec", "ZONE N=3\n1\nZONE N=3", "line 3: .*second zone"),
    ],
)
def test_what_meshio_would_lose_is_refused(tmp_path, name, text, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        describe_file(written(tmp_path / name, text))
