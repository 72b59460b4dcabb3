"""Exodus II files: node orders and side numbers by element type, in each flavour of netCDF."""

import warnings

import h5py
import numpy as np
import pytest
from helpers import SHARED, needs_shared
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import LOCAL_NODES, mutated, positions
from scipy.io import netcdf_file

from biotcg import InputError
from biotcg.mesh.readers import describe_file, exodus

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLAVOURS = ("classic", "64-bit offset", "netCDF-4")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("exodus") / "a.e"


def variables(points, connect, side_sets):
    """One block with the id 10. Each side set has rows of an element and a side, and all count from 1."""
    arrays = {f"coord{axis}": column for axis, column in zip("xyz", np.transpose(points), strict=False)}
    arrays |= {"connect1": connect, "eb_prop1": [10]}
    for number, rows in enumerate(side_sets.values(), start=1):
        arrays[f"elem_ss{number}"], arrays[f"side_ss{number}"] = np.transpose(rows)
    names = np.array(list(side_sets), "S33").view("S1").reshape(-1, 33)
    return arrays | ({"ss_prop1": np.arange(len(names)) + 1, "ss_names": names} if side_sets else {})


def write(path, arrays, element, flavour="classic"):
    """`element` is the type of all blocks, or has that of each by its variable."""
    hdf5 = flavour == "netCDF-4"
    with (
        h5py.File(path, "w") if hdf5 else netcdf_file(path, "w", version=FLAVOURS.index(flavour) + 1) as file
    ):
        for name, values in arrays.items():
            values, kind = np.asarray(values), element.get(name, "") if isinstance(element, dict) else element
            if hdf5:
                file.create_dataset(name, data=values, compression="gzip").attrs["elem_type"] = np.bytes_(
                    kind
                )
                continue
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, length in zip(axes, values.shape, strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(name, "i" if values.dtype.kind == "i" else values.dtype, axes)
            variable[:], variable.elem_type = values, kind
    return path


def read(path, *content):
    return exodus.read(write(path, *content).read_bytes(), path)


def square(coordinates, **side_sets):
    sets = {name: [(1, side) for side in sides] for name, sides in side_sets.items()}
    return variables(LOCAL_NODES["quad"][:, :coordinates], [[1, 2, 3, 4]], sets)


HEXAHEDRON_EDGES = "12 23 34 41 15 26 37 48 56 67 78 85"
HEXAHEDRON_SIDES = "1265 2376 3487 1584 1432 5678"
WEDGE_EDGES, WEDGE_SIDES = "12 23 31 14 25 36 45 56 64", "1254 2365 1463 132 456"


# Each further node as the vertices whose middle it is, and the sides, with a dash for a shell's face.
@pytest.mark.parametrize(
    ("element", "coordinates", "cell", "higher", "sides"),
    [
        ("QUAD4", 2, "quad", "", "12 23 34 41"),
        ("quad", 3, "quad8", "12 23 34 41", "12 23 34 41"),
        ("SHELL4", 2, "quad", "", "- - 12 23 34 41"),
        ("SHELL8", 3, "quad8", "12 23 34 41", "- - 12 23 34 41"),
        ("TRI6", 2, "triangle6", "12 23 31", "12 23 31"),
        ("TRISHELL3", 2, "triangle", "", "12 23 31"),
        ("TRI3", 3, "triangle", "", "- - 12 23 31"),
        ("TRISHELL", 3, "triangle", "", "- - 12 23 31"),
        ("TETRA10", 3, "tetra10", "12 23 31 14 24 34", "124 234 134 123"),
        ("PYRAMID5", 3, "pyramid", "", "125 235 345 154 1432"),
        ("PYRAMID13", 3, "pyramid13", "12 23 34 41 15 25 35 45", "125 235 345 154 1432"),
        ("WEDGE", 3, "wedge", "", WEDGE_SIDES),
        ("WEDGE15", 3, "wedge15", WEDGE_EDGES, WEDGE_SIDES),
        ("WEDGE18", 3, "wedge18", f"{WEDGE_EDGES} 1254 2365 1463", WEDGE_SIDES),
        ("HEX20", 3, "hexahedron20", HEXAHEDRON_EDGES, HEXAHEDRON_SIDES),
        (
            "HEX27",
            3,
            "hexahedron27",
            f"{HEXAHEDRON_EDGES} 12345678 1234 5678 1485 2376 1265 3487",
            HEXAHEDRON_SIDES,
        ),
    ],
)
def test_node_orders_and_side_numbers(path, element, coordinates, cell, higher, sides):
    points = positions(cell, higher)[:, :coordinates]
    sets = {side: [(1, number)] for number, side in enumerate(sides.split(), start=1) if side != "-"}
    raw = read(path, variables(points, [np.arange(len(points)) + 1], sets), element)
    assert raw.blocks[0].type == cell
    assert raw.points[raw.blocks[0].nodes[0]] == pytest.approx(LOCAL_NODES[cell][:, :coordinates])
    assert ["".join(map(str, found[0] + 1)) for found in raw.side_sets.values()] == list(sets)


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_a_curved_hexahedron_with_named_and_unnamed_sets(path, flavour):
    local = positions("hexahedron27", f"{HEXAHEDRON_EDGES} 12345678 1234 5678 1485 2376 1265 3487")
    radius, angle = 1 + local[:, 0], local[:, 1] * np.pi / 4
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), local[:, 2]])
    arrays = variables(points, [np.arange(27) + 1], {"outside": [(1, 2)]})
    arrays |= {"ns_prop1": [30], "node_ns1": np.flatnonzero(local[:, 2] == 1) + 1}
    mesh = describe_file(write(path, arrays, "HEX27", flavour))
    assert (list(mesh.regions), list(mesh.boundaries)) == (["10"], ["outside", "30"])
    assert np.hypot(*mesh.points[mesh.boundaries["outside"], :2].T).ravel() == pytest.approx([2] * 4)
    assert mesh.points[mesh.boundaries["30"], 2].tolist() == [[1] * 4]
    straight, bent = mesh.bends
    assert np.abs(bent - straight)[:, 2].max() == 0
    assert set(np.hypot(*bent[:, :2].T).round(12)) == {1, 1.5, 2}


def test_sets_count_through_all_blocks_and_may_share_a_name(path):
    arrays = variables(
        LOCAL_NODES["hexahedron"], [[1]], {"skin": [(2, 2)], "rim": [(2, 4), (3, 1)], "top": [(4, 6)]}
    )
    arrays |= {"connect3": [[1, 2, 3, 4]], "connect4": [[1, 5]], "connect5": [np.arange(8) + 1]}
    arrays |= {"eb_prop1": [1, 2, 3, 4, 5], "eb_status": [1, 0, 1, 1, 1], "els_prop1": [9], "elem_els1": [4]}
    arrays |= {"ns_prop1": [7, 7], "node_ns1": [1], "node_ns2": [2]}
    raw = read(
        path, arrays, {"connect1": "SPHERE", "connect3": "SHELL4", "connect4": "BAR2", "connect5": "HEX"}
    )
    assert [(block.type, len(block.groups["9"])) for block in raw.blocks] == [
        ("vertex", 0),
        ("quad", 0),
        ("line", 0),
        ("hexahedron", 1),
    ]
    sides = {name: [side.tolist() for side in found] for name, found in raw.side_sets.items()}
    assert sides == {"skin": [[0, 1, 2, 3]], "rim": [[1, 2], [0, 4]], "top": [[4, 5, 6, 7]]}
    assert raw.node_sets["7"].tolist() == [0, 1]


def test_the_faces_of_plane_shells_are_left_out_with_a_warning(path):
    with pytest.warns(UserWarning, match='"sheet" covers cells'):
        assert list(read(path, square(3, sheet=[1], top=[5]), "SHELL4").side_sets) == ["top"]


@pytest.mark.parametrize(
    ("arrays", "element", "message"),
    [
        (square(2, wall=[2, 5]), "SHELL4", '"wall" has side 1 or 2 of a shell'),
        (square(2, base=[1], top=[3]), "SHELL4", '"base" has side 1 or 2 of a shell'),
        (square(3, top=[5]), "QUAD4", '"top" has side 5 of a QUAD4 element, whose sides are 1 to 4'),
        (square(2, top=[0]), "QUAD4", '"top" has side 0'),
        (square(2, top=[3]) | {"elem_ss1": [0]}, "QUAD4", '"top" has the element 0'),
        (square(2) | {"ns_prop1": [4], "node_ns1": [0]}, "QUAD4", 'node set "4" has the node 0'),
        (square(2) | {"eb_prop1": [1, 2], "eb_status": [1, 1]}, "QUAD4", "connect2 is missing"),
        (square(2) | {"connect2": [[1, 2, 3, 4]]}, "QUAD4", "connect2 has no id"),
        (square(2) | {"connect1": [1, 2, 3, 4]}, "nsided", "NSIDED elements"),
        (square(2), "TRI4", "TRI4 elements of 4 nodes are not supported"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(path, arrays, element, message):
    with pytest.raises(InputError, match=f"a.e: .*{message}"):
        describe_file(write(path, arrays, element))


@pytest.mark.parametrize(("data", "message"), [(b"text", "no Exodus II file"), (b"CDF\x05", "CDF-5")])
def test_other_formats_are_refused(path, data, message):
    with pytest.raises(InputError, match=message):
        exodus.read(data, path)


def test_a_netcdf4_file_is_read_alone_and_within_a_limit(path):
    with h5py.File(write(path, square(2), "QUAD4", "netCDF-4"), "a") as file:
        file.create_dataset("coordz", (2**40,), "f8", chunks=(16,))
    with pytest.raises(InputError, match="limit of 4 GiB"):
        describe_file(path)
    with h5py.File(write(path, square(2), "QUAD4", "netCDF-4"), "a") as file:
        file["coordz"] = h5py.ExternalLink(path.with_name("b.e"), "coordz")
    with pytest.raises(InputError, match="coordz is kept elsewhere"):
        describe_file(path)


@given(
    st.integers(1, 4),
    st.sampled_from(["QUAD", "quad4", "SHELL", "Shell4"]),
    st.sampled_from([2, 3]),
    st.sampled_from(FLAVOURS),
    st.randoms(use_true_random=True),
)
def test_any_spelling_of_a_mesh_reads_back_the_same(path, count, element, coordinates, flavour, random):
    row = np.array([(x, y, 0.0) for x in range(count + 1) for y in (0, 1)])[:, :coordinates]
    order = np.array(random.sample(range(len(row)), len(row)))
    turns = [random.randrange(4) for _ in range(count)]
    cells = np.array([np.roll(2 * i + np.array([0, 2, 3, 1]), turn) for i, turn in enumerate(turns)])
    first = 3 if element[0] == "S" else 1
    base = [(i + 1, first + turn) for i, turn in enumerate(turns)]
    arrays = variables(row[order], np.argsort(order)[cells] + 1, {"base": base})
    if random.random() < 0.5:
        arrays["coord"] = np.float32([arrays.pop(f"coord{axis}") for axis in "xyz"[:coordinates]])
    raw = read(path, arrays, element, flavour)
    assert raw.points[raw.blocks[0].nodes].tolist() == row[cells].tolist()
    assert raw.points[raw.side_sets["base"], :2].tolist() == [[[i, 0], [i + 1, 0]] for i in range(count)]


@given(st.sampled_from(FLAVOURS), st.randoms(use_true_random=True))
def test_a_mutated_file_gives_a_mesh_or_an_input_error(path, flavour, random):
    data = write(path, square(2, top=[3]), "QUAD4", flavour).read_bytes()
    path.write_bytes(mutated(data, range(256), random))
    with warnings.catch_warnings(action="ignore"):
        try:
            assert describe_file(path).orientations().all()
        except InputError as error:
            assert path.name in str(error)


@needs_shared
@pytest.mark.parametrize("name", ["box_hex", "magma", "reverse_fault", "square", "two_cells"])
def test_the_public_files_have_their_sides_where_the_names_say(name):
    path = SHARED / "meshes" / f"pylith_{name}.exo"
    raw, mesh = exodus.read(path.read_bytes(), path), describe_file(path)
    lowest, highest = raw.points.min(axis=0), raw.points.max(axis=0)
    walls = [wall for wall in raw.side_sets if wall.endswith(("neg", "pos"))]
    assert len(walls) >= 2
    for wall in walls:
        axis, corners = "xyz".index(wall[-4]), mesh.points[mesh.boundaries[wall]]
        assert corners[..., axis] == pytest.approx((lowest if "neg" in wall else highest)[axis], abs=1e-6)
        covered = np.delete(np.ptp(corners, axis=1), axis, axis=1).prod(axis=1).sum()
        assert covered == pytest.approx(np.delete(highest - lowest, axis).prod())
    if name == "reverse_fault":
        x, y = mesh.points[mesh.boundaries["fault"]].T
        assert y == pytest.approx(x * np.tan(np.pi / 6), abs=1e-3)


STRIP = [(x, y) for y in range(2) for x in range(3)]


def test_an_unnamed_set_stays_apart_from_the_block_of_its_number(path):
    arrays = variables(STRIP, [[1, 2, 5, 4]], {}) | {"connect2": [[2, 3, 6, 5]], "connect3": [[1, 2]]}
    arrays |= {"eb_prop1": [1, 2, 3], "els_prop1": [1, 7], "elem_els1": [2], "elem_els2": [1]}
    arrays |= {"ss_prop1": [3], "elem_ss1": [2], "side_ss1": [3]}
    mesh = describe_file(write(path, arrays, {"connect1": "QUAD", "connect2": "QUAD", "connect3": "BAR"}))
    regions = {name: cells.tolist() for name, cells in mesh.regions.items()}
    assert regions == {"1": [0], "2": [1], "element set 1": [1], "7": [0]}
    facets = {name: rows.tolist() for name, rows in mesh.boundaries.items()}
    assert facets == {"3": [[5, 4]], "elements 3": [[0, 1]]}


@pytest.mark.parametrize(
    ("element", "coordinates", "sides"),
    [
        ("TRISHELL3", 2, [(1, 3), (1, 4)]),
        ("TRISHELL3", 2, [(1, 1), (1, 2)]),
        ("TRISHELL3", 2, [(1, 3)]),
        ("TRISHELL3", 2, [(2, 3)]),
        ("TRI3", 3, [(1, 3)]),
        ("TRI3", 3, [(2, 3)]),
    ],
)
def test_the_side_sets_show_how_a_triangles_edges_are_numbered(path, element, coordinates, sides):
    arrays = variables(LOCAL_NODES["quad"][:, :coordinates], [[1, 2, 3], [1, 3, 4]], {"wall": sides})
    found = describe_file(write(path, arrays, element)).boundaries["wall"].tolist()
    assert found == ([[3, 0]] if sides[0][0] == 2 else [[0, 1], [1, 2]][: len(sides)])


def test_a_triangles_side_that_may_be_either_of_two_edges_gets_a_warning(path):
    arrays = variables(LOCAL_NODES["triangle"][:, :2], [[1, 2, 3]], {"wall": [(1, 3)]})
    with pytest.warns(UserWarning, match="only side 3.*third edge"):
        assert describe_file(write(path, arrays, "TRISHELL")).boundaries["wall"].tolist() == [[2, 0]]
