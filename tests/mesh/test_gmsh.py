"""Gmsh files in all their spellings."""

import struct

import meshio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mesh_samples import COMPLETE, EDGES_ONLY, bent, lattice, mutations, outline, random_fills

from biotcg import InputError
from biotcg.mesh.readers import describe_file
from biotcg.mesh.readers.cleaning import clean
from biotcg.mesh.readers.raw import ElementGroup

in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])

# The vertices around each further node, from the drawings in Gmsh's manual.
MIDDLES = {
    "tetrahedron": "01 12 02 03 23 13",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
    "prism": "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    "pyramid": "01 03 04 12 14 23 24 34 0123",
}
EXTRAS = [
    b"$Comments\nwritten before $Nodes and $EndElements\n$EndComments\n",
    b'$ElementData\n1\n"k"\n1\n0\n3\n0\n1\n1\n1 2.5\n$EndElementData\n',
    b'$NodeData\n1\n"p"\n1\n0\n3\n0\n1\n0\n$EndNodeData\n',
    b"$Periodic\n0\n$EndPeriodic\n\n",
]


def gmsh_nodes(block):
    element, (nodes,) = block.element, block.nodes
    if element.shape not in MIDDLES:
        return nodes
    words = ["".join(map(str, sorted(around))) for around in element.middles]
    order = [element.vertices + words.index(word) for word in MIDDLES[element.shape].split()]
    return nodes[[*range(element.vertices), *order][: len(nodes)]]


def gmsh_file(raw, version, order=None, parametric=False, seed=0, extras=()):
    """A mesh with one element in each block, under random sparse tags. `order` is that of binary's bytes."""

    def row(codes, *values):
        return struct.pack(order + codes, *values) if order else " ".join(map(str, values)).encode() + b"\n"

    random = np.random.default_rng(seed)
    tags = (random.choice(2**31 - 2, len(raw.points), replace=False) + 1).tolist()
    groups = list(dict.fromkeys((b.element.dimension, name) for b in raw.blocks for name in b.groups))
    nodes, elements, entities = b"", b"", [[], [], [], []]
    for index in random.permutation(len(tags)):
        dimension = int(random.integers(3))
        place = raw.points[index].tolist(), [0.5] * dimension * parametric
        if version == 2:
            nodes += row("i3d", tags[index], *place[0]).replace(
                b"\n", b"\n" if order or not parametric else b" "
            )
            nodes += row(f"2i{dimension}d", dimension, 1, *place[1]) if parametric else b""
        else:
            nodes += row("3iQ", dimension, 1, int(parametric), 1) + row("Q", tags[index])
            nodes += row(f"{3 + len(place[1])}d", *place[0], *place[1])
    for number, block in enumerate(raw.blocks, start=1):
        dimension, (name,) = block.element.dimension, block.groups
        kind, group = meshio.gmsh.meshio_to_gmsh_type[block.type], groups.index((dimension, name)) + 1
        listed = [tags[node] for node in gmsh_nodes(block)]
        if version == 2:
            own = [group, number, 1, 3][: random.choice([1, 2, 4])]
            head = [kind, 1, len(own), number] if order else [number, kind, len(own)]
            elements += row(f"{len(head + own + listed)}i", *head, *own, *listed)
        else:
            elements += row("3iQ", dimension, number, kind, 1) + row(f"{len(listed) + 1}Q", number, *listed)
            box = [0.0] * (6 if dimension else 3)
            entity = row(f"i{len(box)}dQi", number, *box, 1, group * int(random.choice([-1, 1])))
            entities[dimension].append(entity + (row("Qi", 1, -1) if dimension else b""))

    names = "".join(f'{dimension} {tag} "{name}"\n' for tag, (dimension, name) in enumerate(groups, start=1))
    sections = {
        "MeshFormat": b"%s %d 8\n" % (b"2.2" if version == 2 else b"4.1", bool(order))
        + (row("i", 1) if order else b""),
        "PhysicalNames": f"{len(groups)}\n{names}".encode(),
    }
    if version == 2:
        sections["ParametricNodes" if parametric else "Nodes"] = b"%d\n" % len(tags) + nodes
        sections["Elements"] = b"%d\n" % len(raw.blocks) + elements
    else:
        sections["Entities"] = row("4Q", *map(len, entities)) + b"".join(sum(entities, []))
        sections["Nodes"] = row("4Q", len(tags), len(tags), min(tags), max(tags)) + nodes
        sections["Elements"] = row("4Q", len(raw.blocks), len(raw.blocks), 1, len(raw.blocks)) + elements
    end = b"\n" if order else b""
    parts = [
        b"$%s\n%s%s$End%s\n" % (name.encode(), body, end, name.encode()) for name, body in sections.items()
    ]
    for extra in extras:
        parts.insert(random.integers(len(parts) + 1), extra)
    return b"".join(parts)


def read(folder, content):
    (folder / "a.msh").write_bytes(content)
    return describe_file(folder / "a.msh")


spellings = st.fixed_dictionaries(
    {
        "version": st.sampled_from([2, 4]),
        "order": st.sampled_from([None, "<", ">"]),
        "parametric": st.booleans(),
        "seed": st.integers(0, 100),
        "extras": st.lists(st.sampled_from(EXTRAS), max_size=3),
    }
)


@settings(in_one_folder, max_examples=40)
@given(random_fills(), st.sampled_from([None, COMPLETE, EDGES_ONLY]), spellings)
def test_a_mesh_reads_back_the_same_in_any_spelling(tmp_path, fills, order, spelling):
    raw = bent(lattice(fills, order))
    assert outline(read(tmp_path, gmsh_file(raw, **spelling))) == outline(clean(raw))


@pytest.mark.parametrize("version", [2, 4])
def test_physical_points_and_curves_name_vertices_and_edges(tmp_path, version):
    raw = bent(lattice({(1, 0, 0): "tetrahedra"}, COMPLETE))
    first = raw.blocks[0].nodes
    raw.blocks += [
        ElementGroup("vertex", first[:, :1], {"tip": [0]}),
        ElementGroup("line3", first[:, [0, 1, 4]], {"rim": [0]}),
    ]
    mesh = read(tmp_path, gmsh_file(raw, version))
    assert (mesh.points[mesh.vertices["tip"]] == raw.points[first[0, 0]]).all()
    assert sorted(mesh.points[mesh.edges["rim"][0]].tolist()) == raw.points[first[0, :2]].tolist()
    assert outline(mesh) == outline(clean(raw))


TRIANGLE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
2 1 "soil"
2 2 "soil"
$EndPhysicalNames
$Nodes
4
1 0 0 0
2 1 0 0
3 0 1 0
4 1 1 0
$EndNodes
$Elements
2
1 2 2 1 1 1 2 3
2 2 2 2 1 2 4 3
$EndElements
"""


def test_two_groups_of_one_name_are_joined(tmp_path):
    assert read(tmp_path, TRIANGLE.encode()).regions["soil"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 2 2 1 1", "1 21 2 1 1", 'type "triangle10".*first or second order'),
        ("1 2 2 1 1", "1 140 2 1 1", "Gmsh element 140"),
        ("$Elements\n2", "$Elements\n1", "lists 2 elements, and announces 1"),
        ("$Nodes\n4", "$Nodes\n3", "Nodes .* more than it announces"),
        ("$Nodes\n4", "$Nodes\n4000000000000", "Nodes .* less than it announces"),
        ("4 1 1 0", "4 1,0 1 0", "'1,0' is no number"),
        ("4 1 1 0", "3 1 1 0", "node 3 is given twice"),
        ("2 4 3", "2 0 3", "node that the file does not have"),
        ("2 4 3", "2 4.5 3", "no whole number"),
        ('2 2 "soil"', '2 "soil"', "PhysicalNames has the line"),
        ("2.2 0 8", "4 0 8", "version 2.2 or 4.1"),
        ("$Nodes", "$PartitionedEntities\n$EndPartitionedEntities\n$Nodes", "partitioned"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, TRIANGLE.replace(old, new).encode())


SAMPLES = [
    gmsh_file(lattice(fills), version, order, parametric=True)
    for fills in ({(0, 0): "quad", (1, 0): "triangles"}, {(0, 0, 0): "prisms"})
    for version in (2, 4)
    for order in (None, "<")
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(in_one_folder, max_examples=200)
@given(st.one_of(*map(mutations, SAMPLES)))
def test_a_damaged_file_gives_a_mesh_or_a_refusal(tmp_path, content):
    try:
        assert read(tmp_path, content).orientations().all()
    except InputError as error:
        assert "a.msh" in str(error) and "MemoryError" not in str(error)


def repeated(*views):
    """Two triangles that each stand twice, as 1 and 2 and as 3 and 4. A view has its step and rows."""
    cells = "1 2 1 1 1 2 3\n2 2 1 2 1 2 3\n3 2 1 1 2 4 3\n4 2 1 2 2 4 3\n"
    text = TRIANGLE[: TRIANGLE.index("$EndNodes")] + f"$EndNodes\n$Elements\n4\n{cells}$EndElements\n"
    for step, *rows in views:
        lines = "\n".join(rows)
        text += f'$ElementData\n1\n"k"\n0\n3\n{step}\n1\n{len(rows)}\n{lines}\n$EndElementData\n'
    return text.encode()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "views",
    [
        [(0, "2 5", "4 7")],
        [(0, "1 5", "2 5", "4 7")],
        [(0, "1 9", "3 9"), (1, "2 5"), (1, "3 7")],
        [(0, "2 9", "4 9"), (0, "2 5", "4 7")],
    ],
)
def test_a_repeated_cell_has_the_data_of_any_copy(tmp_path, views):
    assert read(tmp_path, repeated(*views)).fields["k"].tolist() == [[5], [7]]


def test_copies_of_a_cell_that_disagree_are_named(tmp_path):
    with pytest.warns(UserWarning, match=r'cell at \(0.66.*different values of "k"'):
        read(tmp_path, repeated((0, "1 5", "3 7", "4 8")))
