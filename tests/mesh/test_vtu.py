"""VTU files as VTK writes them, in pieces, and with boundaries in files beside them."""

import os
import signal

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mesh_samples import COMPLETE, CUBE, EDGES_ONLY, bent, lattice, measure, mutations, outline, random_fills
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from biotcg import InputError
from biotcg.mesh.readers import describe_file
from biotcg.mesh.readers.apart import apart
from biotcg.mesh.readers.cleaning import clean

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=20)

SPELLINGS = {
    "line": "LINE POLY_LINE LAGRANGE_CURVE",
    "line3": "QUADRATIC_EDGE LAGRANGE_CURVE",
    "triangle": "TRIANGLE POLYGON LAGRANGE_TRIANGLE",
    "triangle6": "QUADRATIC_TRIANGLE LAGRANGE_TRIANGLE",
    "quad": "QUAD POLYGON LAGRANGE_QUADRILATERAL",
    "quad8": "QUADRATIC_QUAD",
    "quad9": "BIQUADRATIC_QUAD LAGRANGE_QUADRILATERAL",
    "hexahedron": "HEXAHEDRON LAGRANGE_HEXAHEDRON",
    "hexahedron20": "QUADRATIC_HEXAHEDRON",
    "hexahedron27": "TRIQUADRATIC_HEXAHEDRON LAGRANGE_HEXAHEDRON",
    "wedge": "WEDGE LAGRANGE_WEDGE",
    "wedge15": "QUADRATIC_WEDGE",
    "wedge18": "BIQUADRATIC_QUADRATIC_WEDGE LAGRANGE_WEDGE",
    "pyramid": "PYRAMID",
    "pyramid13": "QUADRATIC_PYRAMID",
}


def write(path, points, cells, settings=(), cell_data=(), point_data=(), field_data=()):
    """`cells` are pairs of VTK's name for the type and the nodes."""
    grid, held = model.vtkUnstructuredGrid(), core.vtkPoints()
    held.SetData(numpy_to_vtk(np.array(points, dtype=float), deep=True))
    grid.SetPoints(held)
    for kind, nodes in cells:
        grid.InsertNextCell(getattr(model, f"VTK_{kind}"), len(nodes), list(map(int, nodes)))
    places = grid.GetCellData(), grid.GetPointData(), grid.GetFieldData()
    for place, arrays in zip(places, (cell_data, point_data, field_data), strict=True):
        for name, values in dict(arrays).items():
            array = numpy_to_vtk(np.array(values), deep=True)
            array.SetName(name)
            place.SetGlobalIds(array) if name == "ids" else place.AddArray(array)
    for other, value in ((core.vtkStringArray(), "north pit"), (core.vtkBitArray(), 1)):
        other.SetName(other.GetClassName())
        other.InsertNextValue(value)
        grid.GetFieldData().AddArray(other)
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    for setting in settings:
        getattr(writer, setting)()
    assert writer.Write()
    return path


def list_pieces(path, names):
    pieces = "".join(f'<Piece Source="{name}"/>' for name in names)
    path.write_text(
        f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>'
    )
    return path


writer_settings = st.tuples(
    st.sampled_from([f"SetDataModeTo{mode}" for mode in ("Ascii", "Binary", "Appended")]),
    st.sampled_from([f"SetCompressorTypeTo{kind}" for kind in ("None", "ZLib", "LZ4", "LZMA")]),
    st.sampled_from(["EncodeAppendedDataOn", "EncodeAppendedDataOff"]),
    st.sampled_from(["SetHeaderTypeToUInt32", "SetHeaderTypeToUInt64"]),
    st.sampled_from(["SetByteOrderToBigEndian", "SetByteOrderToLittleEndian"]),
)


@in_one_folder
@given(random_fills(), st.sampled_from([None, COMPLETE, EDGES_ONLY]), writer_settings, st.randoms())
def test_a_mesh_reads_back_the_same_in_any_spelling(tmp_path, fills, order, settings, random):
    # VTK has no pyramid of 14 nodes.
    raw = bent(lattice(fills, EDGES_ONLY if order and "pyramids" in fills.values() else order))
    groups = list(dict.fromkeys((name, b.element.dimension) for b in raw.blocks for name in b.groups))
    names = {name: [tag, dimension] for tag, (name, dimension) in enumerate(groups)}
    count = random.randint(1, 2)
    for number in range(count):
        blocks = raw.blocks[number::count]
        cells = [(random.choice(SPELLINGS[b.type].split()), b.nodes[0]) for b in blocks]
        data = {
            "MaterialIDs": [names[name][0] for b in blocks for name in b.groups],
            "k": [0.5] * len(blocks),
        }
        path = write(tmp_path / f"{number}.vtu", raw.points, cells, settings, data, field_data=names)
    path = list_pieces(tmp_path / "a.pvtu", ["0.vtu", "1.vtu"]) if count > 1 else path
    assert outline(describe_file(path)) == outline(clean(raw))


@pytest.mark.parametrize(("kind", "size"), [("PIXEL", 4), ("VOXEL", 8)])
def test_pixels_and_voxels_list_their_corners_row_by_row(tmp_path, kind, size):
    points = [(x, y, z) for z in (0, 4) for y in (0, 3) for x in (0, 2)]
    mesh = describe_file(write(tmp_path / "a.vtu", points, [(kind, range(size))]))
    assert measure(mesh, mesh.cells) == pytest.approx({4: 6, 8: 24}[size])


SQUARE = [("QUAD", range(4))]
STRIP = [(x, y, 0) for x in range(3) for y in range(2)]
TWO_SQUARES = [("QUAD", (0, 2, 3, 1)), ("QUAD", (2, 4, 5, 3))]
TEXT = ["SetDataModeToAscii"]


def test_pieces_of_one_file_are_joined_and_their_ghosts_left_out(tmp_path):
    texts = [
        write(
            tmp_path / "a.vtu", STRIP, TWO_SQUARES, TEXT, {"vtkGhostType": np.uint8(ghosts), "zone": zones}
        ).read_text()
        for ghosts, zones in (([0, 1], [5, 0]), ([1, 0], [0, 6]))
    ]
    second = texts[1][texts[1].index("<Piece") : texts[1].index("</Piece>")]
    (tmp_path / "a.vtu").write_text(texts[0].replace("</Piece>", f"</Piece>{second}</Piece>"))
    mesh = describe_file(tmp_path / "a.vtu")
    assert (len(mesh.cells), len(mesh.outer_facets()), list(mesh.regions)) == (2, 6, ["5", "6"])


def test_a_name_in_the_field_data_needs_no_length(tmp_path):
    path = write(tmp_path / "a.vtu", STRIP, TWO_SQUARES, TEXT, {"zone": [1, 2]}, field_data={"clay": [1, 2]})
    path.write_text(path.read_text().replace('NumberOfTuples="2"', ""))
    assert list(describe_file(path).regions) == ["clay", "2"]


def test_a_crack_between_pieces_needs_global_ids(tmp_path):
    path = list_pieces(tmp_path / "a.pvtu", ["0.vtu", "1.vtu"])
    cracked = [TWO_SQUARES[0], ("QUAD", (2, 4, 5, 6))]
    pieces = [([*STRIP, STRIP[3]], cracked, range(7)), (CUBE[:4] + (0, 1, 0), SQUARE, [1, 3, 7, 8])]
    for number, (points, cells, _) in enumerate(pieces):
        write(tmp_path / f"{number}.vtu", points, cells)
    with pytest.raises(InputError, match=r"pieces meet at \(1, 1, 0\)"):
        describe_file(path)
    for number, (points, cells, ids) in enumerate(pieces):
        write(tmp_path / f"{number}.vtu", points, cells, point_data={"ids": list(ids)})
    with pytest.warns(UserWarning, match="2 nodes .* coincide"):
        assert len(describe_file(path).outer_facets()) == 10


def test_files_beside_the_bulk_name_its_boundaries_and_points(tmp_path):
    def beside(stem, ids, cells, shift=0):
        points = np.array(STRIP)[ids] + shift
        write(tmp_path / f"{stem}.vtu", points, cells, point_data={"bulk_node_ids": np.uint64(ids)})

    beside("dam", list(range(6)), TWO_SQUARES)
    beside("dam_results", list(range(6)), TWO_SQUARES)
    beside("dam_crest", [5, 3], [("LINE", (0, 1))])
    beside("top", [1, 3], [("LINE", (0, 1))])
    beside("well", [2], [("VERTEX", (0,))])
    beside("levee_base", [0, 2], [("LINE", (0, 1))], shift=0.1)
    beside("dam_old", [0, 2], [("LINE", (0, 1))], shift=0.1)
    with pytest.warns(UserWarning, match="dam_old.vtu is not taken"):
        mesh = describe_file(tmp_path / "dam.vtu")
    assert set(mesh.boundaries) == {"dam_crest", "crest", "top", "left", "right", "bottom"}
    assert [mesh.boundaries[name].tolist() for name in ("crest", "top")] == [[[5, 3]], [[1, 3]]]
    assert mesh.vertices["well"].tolist() == [2]


@pytest.mark.parametrize(
    ("kind", "size", "message"),
    [
        ("POLYGON", 5, "polygon of 5 points"),
        ("LAGRANGE_TRIANGLE", 10, "Lagrange triangle of 10 points"),
        ("BEZIER_TRIANGLE", 6, "Bezier cell"),
        ("QUAD", 3, "quadrilateral of 3 points"),
    ],
)
def test_other_cells_are_refused_by_name(tmp_path, kind, size, message):
    with pytest.raises(InputError, match=message):
        describe_file(write(tmp_path / "a.vtu", np.eye(10, 3), [*SQUARE, (kind, range(size))]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('NumberOfPoints="6"', 'NumberOfPoints="7"', "VTK: "),
        ('NumberOfPoints="6"', 'NumberOfPoints="60000000000"', "damaged"),
        ('NumberOfCells="2"', 'NumberOfCells="1"', "announces"),
        ("0 2 3 1 2 4", "0 2 3 1 2 9", "point that the file does not have"),
        ("UnstructuredGrid", "PolyData", "no unstructured grid"),
    ],
)
def test_vtks_errors_are_refusals_and_print_nothing(tmp_path, capfd, old, new, message):
    path = write(tmp_path / "a.vtu", STRIP, TWO_SQUARES, TEXT)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        describe_file(path)
    assert capfd.readouterr() == ("", "")


def test_a_parser_that_crashes_or_asks_too_much_leaves_this_process_alone():
    with pytest.raises(InputError, match="damaged"):
        apart(lambda: os.kill(os.getpid(), signal.SIGSEGV), 0)
    with pytest.raises(MemoryError):
        apart(lambda: len(np.empty(2**32, dtype=np.uint8)), 0)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(in_one_folder, max_examples=30)
@given(writer_settings, st.data())
def test_a_damaged_file_gives_a_mesh_or_a_refusal(tmp_path, settings, data):
    path = write(tmp_path / "a.vtu", STRIP, TWO_SQUARES, settings, {"zone": [1, 2]})
    path.write_bytes(data.draw(mutations(path.read_bytes())))
    try:
        assert describe_file(path).orientations().all()
    except InputError as error:
        assert "a.vtu" in str(error)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("first", range(4))
def test_the_array_that_gives_plain_names_goes_by_priority_and_not_by_place(tmp_path, first, order):
    usual = ["MaterialIDs", "material", "region", "CellEntityIds", "gmsh:physical"]
    data = {name: [2 * rank, 2 * rank + 1] for rank, name in list(enumerate(usual))[first:][::order]}
    regions = describe_file(write(tmp_path / "a.vtu", STRIP, TWO_SQUARES, cell_data=data)).regions
    assert {name: cells.tolist() for name, cells in regions.items() if "=" not in name} == {
        str(2 * first): [0],
        str(2 * first + 1): [1],
    }
    assert regions["gmsh:physical=9"].tolist() == [1]
