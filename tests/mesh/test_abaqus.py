"""Abaqus input files: each way to say a thing, on small files of our own."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import LOCAL_NODES, mutated, positions

from biotcg import InputError
from biotcg.mesh.readers import abaqus, describe_file
from biotcg.mesh.readers.abaqus import assembly, cards

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# 4 5 6
# 1 2 3
NODES = "*Node\n1, 0, 0\n2, 1, 0\n3, 2, 0\n4, 0, 1\n5, 1, 1\n6, 2, 1\n"
STRIP = NODES + "*Element, type=CPE4, elset=Soil\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
PART = f"*Part, name=P\n{STRIP}*Nset, nset=Base\n1, 2, 3\n*Surface, name=Top\nSoil, S3\n*End Part\n"
TWO_INSTANCES = f"""{PART}*Assembly, name=All
*Instance, name=A, part=P
*End Instance
*Instance, name="B, 2.x", part=p
10, 0, 0
*Nset, nset=Corner
6
*End Instance
*Node, nset=Reference
1, -5, -5
"""
DAM = """*Heading
** a comment
*Part, name=Dam
*NODE
10, 0., 0.
20, 1., 0.
30, 3., 0.
40, 0., 1.
50, 1., 1.
60, 3., 1.
*Element, type=CPE4P, elset=Core
1, 10, 20, 50, 40
*Element, type=cpe4rp
2, 20, 30,
   60, 50
*Elset, elset=Shell, generate
2, 2, 1
*End Part
*Nset, nset=Base, instance=Dam-1, generate
10, 30, 10
*Elset, elset=_Crest_S3, internal
core, 2
*Surface, type=ELEMENT, name=Crest
_Crest_S3, S3
"""


def read(text):
    return abaqus.read(text.encode(), Path("a.inp"))


def nodes(raw, name):
    return sorted(map(tuple, raw.points[raw.node_sets[name], :2].tolist()))


def middles(raw, name):
    return sorted(tuple(raw.points[side, :2].mean(axis=0).tolist()) for side in raw.side_sets[name])


def centres(raw, name):
    cells = [cell for block in raw.blocks for cell in block.nodes[block.groups[name]]]
    return [tuple(raw.points[cell, :2].mean(axis=0).tolist()) for cell in cells]


def test_pore_pressure_elements_sets_and_surfaces_of_a_part_on_its_own(tmp_path):
    (tmp_path / "a.inp").write_text(DAM)
    mesh = describe_file(tmp_path / "a.inp")
    assert (list(mesh.regions), list(mesh.boundaries)) == (["Core", "Shell"], ["Crest", "Base"])
    for name, height in [("Base", 0), ("Crest", 1)]:
        ends = mesh.points[mesh.boundaries[name]]
        assert (np.ptp(ends[:, :, 0], axis=1).sum(), set(ends[:, :, 1].flat)) == (3, {height})


@pytest.mark.parametrize(
    ("text", "point"),
    [
        ("*Node\n7, , 2.5D-1, 1.5+1", (0, 0.25, 15)),
        ("*Node\n7, 1, 2, 3, 0, 0, 1", (1, 2, 3)),
        ("*Node\n7, 5\n7, 6", (6, 0, 0)),
        ("*Node, system=C\n7, 2, 30, 4", (3**0.5, 1, 4)),
        ("*Node, system=s\n7, 2, 90, 30", (0, 3**0.5, 1)),
        ("*System\n1, 2, 3\n*Node\n7, 1, 1, 1", (2, 3, 4)),
        ("*System\n1, 2, 3\n*System\n*Node\n7, 1, 1, 1", (1, 1, 1)),
        ("*System\n1, 0, 0, 1, 5, 9\n*Node\n7, 1, 2, 3", (-1, 1, 3)),
        ("*System\n1, 0, 0, 1, 5, 0\n1, 7, 2\n*Node\n7, 1, 2, 3", (4, 1, 2)),
        ("*System\n1, 0, 0, 1, 5, 0\n*Node, system=C\n7, 2, 90", (-1, 0, 0)),
    ],
)
def test_coordinates_and_their_systems(text, point):
    raw = read(STRIP + text)
    assert raw.points[5:] == pytest.approx(np.array([(2, 1, 0), point]), abs=1e-15)


@pytest.mark.parametrize(
    ("placing", "point"),
    [
        ("3, 1", (5, 2, 0)),
        ("3, 1, 0\n3, 1, 0, 3, 1, 1, 90", (2, 3, 0)),
        (",\n1, 0, 0, 1, 0, -4, 90", (2, -1, 0)),
        ("0, 0, 3\n0, 0, 0, 1, 1, 1, 120", (3, 2, 1)),
    ],
)
def test_an_instance_is_moved_and_then_turned(placing, point):
    raw = read(f"{PART}*Instance, name=A, part=P\n{placing}\n*End Instance")
    assert raw.points[5] == pytest.approx(point, abs=1e-14)


def test_an_instance_may_bring_the_mesh_and_a_part_keeps_its_system_to_itself():
    raw = read(
        "*Part, name=P\n*System\n9, 9\n*End Part\n*Part, name=Unused\n*Element, type=B21\n*End Part\n"
        f"*Instance, name=A, part=P\n0, 2\n{STRIP}*End Instance"
    )
    assert centres(raw, "Soil") == centres(raw, "A.Soil") == [(0.5, 2.5), (1.5, 2.5)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("*Nset, nset=N\n1", [(-5, -5)]),
        ("*Nset, nset=N, instance=a\n1", [(0, 0)]),
        ('*Nset, nset=N\nA.2, "B, 2.x".1, All.A.3', [(1, 0), (2, 0), (10, 0)]),
        ('*Nset, nset=N\n"B, 2.x.corner", reference', [(-5, -5), (12, 1)]),
        ('*Nset, nset=N, instance=A\n4\n*Nset, nset=n, instance="B, 2.x", gen\n6, 9', [(0, 1), (12, 1)]),
        ('*Nset, nset=N, instance="B, 2.x"\nBase', [(10, 0), (11, 0), (12, 0)]),
        ("*Surface, name=N, type=node\nA.Base, 1.", [(0, 0), (1, 0), (2, 0)]),
    ],
)
def test_the_assembly_refers_to_its_own_nodes_and_to_those_of_instances(text, expected):
    assert nodes(read(TWO_INSTANCES + text), "N") == expected


def test_a_bare_name_is_the_assemblys_or_else_that_of_one_instance():
    raw = read(TWO_INSTANCES + "*Surface, name=BASE\nA.1, S4\n*Surface, name=Both, combine\nA.Top, base")
    assert set(raw.node_sets) == {"Corner", "Reference", "A.Base", "B, 2.x.Base", "B, 2.x.Corner"}
    assert set(raw.side_sets) == {"BASE", "Both", "A.Top", "B, 2.x.Top"}
    assert middles(raw, "Both") == [(0, 0.5), (0.5, 1), (1.5, 1)]
    assert middles(raw, "B, 2.x.Top") == [(10.5, 1), (11.5, 1)]
    assert list(raw.blocks[0].groups) == ["A.Soil", "B, 2.x.Soil"]


def test_a_single_instance_needs_no_naming_and_yields_its_names_to_the_assembly():
    raw = read(f"{PART}*Instance, name=A, part=P\n*End Instance\n*Nset, nset=Base\n4\n*Elset, elset=E\nSoil")
    assert (nodes(raw, "Base"), len(nodes(raw, "A.Base")), len(centres(raw, "E"))) == ([(0, 1)], 3, 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("*Nset, nset=N, generate\n2, 999999999, 3", [(1, 0), (1, 1)]),
        ("*Nset, nset=N,\n** between\n generate\n5, 9,", [(1, 1), (2, 1)]),
        ("*Nset, nset=N,\n1,\n,2", [(0, 0), (1, 0)]),
        ("*Nset, nset=M\n1\n*Nset, nset=N\nm, 2\n*Nset, nset=M\n3", [(0, 0), (1, 0)]),
        ("*Nset, nset=N\n7\n*Node, nset=n\n8, 4, 4\n*Node\n7, 3, 3", [(3, 3), (4, 4)]),
        ("*Elset, elset=E\n2\n*Nset, nset=N, elset=e", [(1, 0), (1, 1), (2, 0), (2, 1)]),
        ("*Nset, nset=N\n1\n*Surface, name=N, type=NODE\n2", [(1, 0)]),
        ("*Nset, nset=a.1\n2\n*Nset, nset=N\na.1", [(1, 0)]),
    ],
)
def test_node_sets(text, expected):
    assert nodes(read(STRIP + text), "N") == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("\n1,", [(0, 0.5), (0.5, 0), (0.5, 1)]),
        ("\n,", [(0, 0.5), (0.5, 0), (0.5, 1), (1.5, 0), (1.5, 1), (2, 0.5)]),
        ("\n1, s2\n*Surface, name=s\n2, S1", [(1, 0.5), (1.5, 0)]),
        (", combine=union\nU, V", [(0.5, 0), (1.5, 0), (2, 0.5)]),
        (", combine=intersection\nU, V", [(1.5, 0)]),
        (", combine=difference\nU, V", [(0.5, 0)]),
    ],
)
def test_surfaces(text, expected):
    others = "*Surface, name=U\nSoil, S1\n*Surface, name=V\n2, S1\n2, S2\n"
    assert middles(read(f"{STRIP}{others}*Surface, name=S{text}"), "S") == expected


def test_a_node_set_is_kept_beside_a_surface_of_its_name():
    raw = read(
        f"{STRIP}*Nset, nset=A\n1\n*Nset, nset=B\n2\n*Surface, name=A\n2, S2\n*Surface, name=B, type=node\nA"
    )
    assert (middles(raw, "A"), nodes(raw, "A")) == ([(2, 0.5)], [(0, 0)])
    assert (nodes(raw, "B"), nodes(raw, "node set B")) == ([(0, 0)], [(1, 0)])


# Each node as the vertices whose middle it is, and the faces, both as Abaqus counts.
BRICK_EDGES = "12 23 34 41 56 67 78 85 15 26 37 48"
BRICK_FACES = "1234 5876 1562 2673 3784 4851"


@pytest.mark.parametrize(
    ("name", "cell", "higher", "faces"),
    [
        ("T2D3", "line3", None, ""),
        ("CPE6MP", "triangle6", "12 23 31", "12 23 31"),
        ("DC2D8", "quad8", "12 23 34 41", "12 23 34 41"),
        ("C3D10MPH", "tetra10", "12 23 31 14 24 34", "123 142 243 341"),
        ("C3D5", "pyramid", "", "1234 152 253 354 451"),
        ("C3D6P", "wedge", "", "123 465 1452 2563 3641"),
        ("DC3D15", "wedge15", "12 23 31 45 56 64 14 25 36", "123 465 1452 2563 3641"),
        ("C3D20RT", "hexahedron20", BRICK_EDGES, BRICK_FACES),
        ("C3D27", "hexahedron27", f"{BRICK_EDGES} 12345678 {BRICK_FACES}", BRICK_FACES),
    ],
)
def test_node_orders_and_face_numbers(name, cell, higher, faces):
    points = LOCAL_NODES[cell][[0, 2, 1]] if higher is None else positions(cell, higher)
    text = "*Node\n" + "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(points, start=1))
    text += f"*Element, type={name}\n1, " + ",\n".join(str(i + 1) for i in range(len(points)))
    text += "".join(f"\n*Surface, name={face}\n1, S{i}" for i, face in enumerate(faces.split(), start=1))
    raw = read(text)
    assert raw.blocks[0].type == cell
    assert raw.points[raw.blocks[0].nodes[0]] == pytest.approx(LOCAL_NODES[cell])
    assert ["".join(map(str, sides[0] + 1)) for sides in raw.side_sets.values()] == faces.split()


def test_the_face_between_a_brick_and_a_collapsed_one_is_not_free():
    points = [*LOCAL_NODES["hexahedron"], (2, 0, 0), (2, 0, 1)]
    text = "*Node\n" + "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(points, start=1))
    text += "*Element, type=C3D8\n1, 1, 2, 3, 4, 5, 6, 7, 8\n2, 2, 9, 3, 3, 6, 10, 7, 7\n*Surface, name=S\n2"
    faces = [set(face + 1) for face in read(text).side_sets["S"]]
    assert faces == [{2, 9, 3}, {6, 10, 7}, {2, 6, 10, 9}, {9, 10, 7, 3}]


@pytest.mark.parametrize("name", ["CAX4", "CAX4RP", "DCAX4", "CGAX4T", "CPS4R"])
def test_axisymmetric_types_are_marked(name):
    assert read(STRIP.replace("CPE4", name)).axisymmetric == ("AX" in name)


def test_included_files(tmp_path):
    files = {
        "a.inp": "*Include, input=Sub\\mesh.inp\n*Element, type=CPE4, input=Sub/cells.txt\n2, 2, 3, 6, 5",
        "Sub/mesh.inp": '*Node, input="low nodes.txt"\n*INCLUDE,\n INPUT=Sub/high.txt',
        "Sub/low nodes.txt": "1, 0, 0\n2, 1, 0\n3, 2, 0",
        "Sub/HIGH.txt": "4, 0, 1\n5, 1, 1\n6, 2, 1",
        "Sub/cells.txt": "1, 1, 2, 5, 4",
    }
    (tmp_path / "Sub").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text, "utf-16" if "low" in name else "utf-8")
    mesh = describe_file(tmp_path / "a.inp")
    assert mesh.points[mesh.cells].mean(axis=1).tolist() == [[0.5, 0.5], [1.5, 0.5]]
    for text, message in [("1, x", '"x" is not'), ("*Include, input=../a.inp", "a.inp includes itself")]:
        (tmp_path / "Sub/cells.txt").write_text("\n" + text)
        with pytest.raises(InputError, match=f"cells.txt: line 2: .*{message}"):
            describe_file(tmp_path / "a.inp")


def test_short_files_cannot_ask_for_endless_work(tmp_path, monkeypatch):
    for level in range(15):
        (tmp_path / f"{level}.inp").write_text(f"*Include, input={level + 1}.inp\n" * 9 * (level < 14))
    monkeypatch.setattr(cards, "MOST_INCLUDED_FILES", 50)
    with pytest.raises(InputError, match="limit of 50 files"):
        describe_file(tmp_path / "0.inp")
    monkeypatch.setattr(assembly, "MOST_LINES", 20)
    with pytest.raises(InputError, match="limit of 20 lines"):
        read(TWO_INSTANCES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *[
            (f"*{keyword}", f"11: .{keyword} is not supported")
            for keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION", "IMPORT")
        ],
        ("*Restart, read", "11: .RESTART is not supported"),
        ("*Nodes\n7, 1, 1", "11: .*NODES is unknown. Did you mean .NODE"),
        ("*Elem, type=CPE4", "11: .*Did you mean .ELEMENT"),
        ("*Include, input=more.inp", "11: there is no file .*more.inp"),
        ("*Node, system=T", "11: SYSTEM=T"),
        ("*Node\n7, <width>, 0", "12: values from .PARAMETER"),
        ("*Node\n7, nan", '12: "nan" is not a finite'),
        ("*System\n0, 0, 0, 1, 0, 0\n2, 0, 0", "11: .*no axes"),
        ("*Element, type=CAX3\n3, 1, 2, 4", "11: CAX3 and CPE4 elements are mixed"),
        ("*Element, type=COH2D4", "11: COH2D4 elements are not supported"),
        ("*Element, type=C3D15V", "11: C3D15V elements are not supported"),
        ("*Element, type=CPE3, offset=5", "11: the parameter OFFSET"),
        ("*Element", "11: .ELEMENT needs TYPE="),
        ("*Element, type=CPE3\n3, 1, 2", "12: element 3 does not have the 3 nodes"),
        ("*Element, type=CPE3\n3, 1, 2, 4, 5", "12: element 3 does not have the 3 nodes"),
        ("*Element, type=CPE3\n3, 1, 2, 9", "12: element 3 has the node 9"),
        ("*Element, type=T2D2\n1, 1, 2\n*Elset, elset=E\n1", "14: .*several elements"),
        ("*Nset, nset=N\n9", "12: node 9 is not defined"),
        ("*Nset, nset=N, instance=A", '11: .*no instance "A"'),
        ("*Nset, nset=N, generate\n3, 1", "12: GENERATE needs"),
        ('*Nset, nset="N', "11: a quotation mark"),
        ("*Elset, elset=E\nSoyl", '12: no element set "Soyl".*Did you mean "Soil"'),
        ("*Elset, elset=E\nOther.1", '12: no element set "Other.1"'),
        ("*Surface, name=S\n1, S5", "12: the face S5 of CPE4"),
        ("*Surface, name=S\n1, INTERIOR", "12: the face INTERIOR"),
        ("*Surface, name=S, crop", "11: the parameter CROP"),
        ("*Surface, name=S, type=cutting surface", "11: .*TYPE=CUTTING SURFACE"),
        ("*Surface, name=S, combine\nT", '12: no surface "T"'),
        ("*Part, name=P", "11: this part has no end"),
        ("*Part, name=P\n*Node\n1, 5, 5\n*End Part", "13: node 1 is both inside and outside"),
        ("*Part, name=P\n*End Part\n*Part, name=Q\n*End Part", "13: .*several parts"),
        ("*System\n1, 1\n*Part, name=P\n*End Part", "11: .SYSTEM above .PART"),
        ("*Instance, name=A, part=P\n*End Instance", '11: the file has no part "P"'),
        ("*Instance, instance=A, library=old\n*End Instance", "11: the parameter INSTANCE"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=f"a.inp: line {message}"):
        read(STRIP + text)


def test_a_folded_element_is_refused_with_its_place(tmp_path):
    (tmp_path / "a.inp").write_text(DAM.replace("1, 10, 20, 50, 40", "1, 10, 20, 40, 50"))
    with pytest.raises(InputError, match=r"a.inp: .*tangled.*near \(0.5, 0.5\)"):
        describe_file(tmp_path / "a.inp")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*Tie, name=T\nA, B\n*Equation\n2\n*Tie", "line 11: .*joined.* by .TIE, .EQUATION.$"),
        ("*Step\n*Model Change, remove\nSoil\n*End Step", "line 12: .*MODEL CHANGE"),
        ("*Novelty\n1, 2", "line 11: .*unknown .NOVELTY"),
        ("*Surface, name=Tool, type=segments\nSTART, 0, 0", 'analytical surface "Tool"'),
        ("*Surface, name=Sheet\n1, SPOS\n2, S1", '"Sheet" covers cells'),
        ("*Elset, elset=E\n1, 8, 9", "line 12: element 8 is not defined.*2 such"),
        ("*Node\n7, 5, 5\n*Element, type=T2D2\n3, 6, 7", "line 13: T2D2 elements lie off"),
    ],
)
def test_what_leaves_the_cells_as_they_are_gets_one_warning(text, message):
    with pytest.warns(UserWarning, match=message) as caught:
        raw = read(STRIP + text)
    assert (len(caught), centres(raw, "Soil"), dict(raw.side_sets)) == (1, [(0.5, 0.5), (1.5, 0.5)], {})


def test_materials_and_steps_pass_in_silence():
    raw = read(
        f'*Heading\n5" pipe\n*Parameter\nE = 1\n{STRIP}*Solid Section, elset=Soil, material=M\n,\n'
        "*Material, name=M\n*Elastic\n<E>, 0.3\n*Amplitude, name=A, input=absent.txt\n"
        "*Step\n*Sflow\n*Node Output\nU\n*Contact Output\n*Restart, write\n*End Step\n*End"
    )
    assert len(raw.points) == 6


@given(st.integers(1, 3), st.integers(1, 3), st.booleans(), st.randoms(use_true_random=True))
def test_any_spelling_of_a_mesh_reads_back_the_same(across, up, in_part, random):
    def cased(word):
        return random.choice([str.upper, str.lower, str.title])(word)

    def line(*words, breaks=False):
        commas = [",", ", ", " ,\t", *[",\n", ",\n** so\n "] * breaks]
        text = "".join(f"{word}{random.choice(commas)}" for word in words[:-1])
        return f"{text}{words[-1]}" + random.choice(["\n", " \n\n", "\n** *Node\n"])

    def keyword(name, /, **values):
        settings = [cased(key) + random.choice(["=", " = "]) + value for key, value in values.items()]
        return line("*" + cased(name), *random.sample(settings, len(settings)), breaks=True)

    def number(value):
        exact = f"{value:.17E}"
        return (
            random.choice([repr(value), exact, exact.replace("E", "D"), exact.replace("E", "")])
            if value
            else ""
        )

    grid = np.stack(np.meshgrid(range(across + 1), range(up + 1)), axis=2).reshape(-1, 2)
    points = grid * [random.uniform(0.1, 9), random.uniform(0.1, 9)]
    labels = np.array(random.sample(range(1, 999), len(points)))
    lowest = np.flatnonzero((grid < (across, up)).all(axis=1))
    turns = [random.randrange(4) for _ in lowest]
    cells = np.array(
        [np.roll(i + np.array([0, 1, across + 2, across + 1]), k) for i, k in zip(lowest, turns, strict=True)]
    )
    shift = np.array([random.uniform(-9, 9), 0.0]) * in_part

    text = keyword("node")
    for i in random.sample(range(len(points)), len(points)):
        text += line(labels[i], *map(number, (points[i] - shift).tolist()))
    text += keyword("element", type=cased(random.choice(["CPE4", "CPS4R", "CPE4P", "DC2D4"])), elset="Soil")
    text += "".join(line(7 * i + 1, *labels[cell], breaks=True) for i, cell in enumerate(cells))
    if in_part:
        text = (
            keyword("part", name="P") + text + keyword("end part") + keyword("instance", name="I", part="p")
        )
        text += line(*map(number, shift.tolist())) + keyword("end instance")
    prefix = random.choice(["i.", '"I".']) * in_part
    text += keyword("nset", nset='"The base"') + line(
        *(f"{prefix}{i}" for i in labels[: across + 1]), breaks=True
    )
    text += keyword("surface", name="Floor")
    text += "".join(line(f"{prefix}{7 * i + 1}", cased(f"S{turns[i] + 1}")) for i in range(across))

    raw = read(text.replace("\n", random.choice(["\n", "\r\n"])))
    (block,) = raw.blocks
    assert raw.points[block.nodes[block.groups["Soil"]], :2] == pytest.approx(points[cells], abs=1e-13)
    assert np.array(nodes(raw, "The base")) == pytest.approx(points[: across + 1], abs=1e-13)
    assert np.array(middles(raw, "Floor")) == pytest.approx((points[:across] + points[1 : across + 1]) / 2)


@given(st.sampled_from([DAM, TWO_INSTANCES + "*Surface, name=S\nA.Soil"]), st.randoms(use_true_random=True))
def test_a_mutated_file_gives_a_mesh_or_an_input_error(text, random):
    for _ in range(10):
        with warnings.catch_warnings(action="ignore"):
            try:
                raw = abaqus.read(mutated(text.encode(), b'0123456789,.*="\n -eS', random), Path("a.inp"))
            except InputError as error:
                assert "a.inp: line " in str(error) or "no *ELEMENT" in str(error)
            else:
                assert all(np.isfinite(raw.points[block.nodes]).all() for block in raw.blocks)


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "gbk", "shift_jis", "utf-8", "utf-16"])
def test_any_letter_may_stand_in_a_comment_or_a_heading(encoding):
    words = "Böschung … \x85 \u2028 грунт 地盤表"
    text = f"*Heading\n{words}\n** {words}\n{STRIP}** {words}"
    raw = abaqus.read(text.encode(encoding, "ignore"), Path("a.inp"))
    assert centres(raw, "Soil") == [(0.5, 0.5), (1.5, 0.5)]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_names_keep_their_letters_beside_a_comment_in_another_encoding(encoding):
    data = b"** \x81\xff\n" + STRIP.replace("Soil", "Löß").encode(encoding)
    assert list(abaqus.read(data, Path("a.inp")).blocks[0].groups) == ["Löß"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_surface_of_faces_keeps_a_name_that_one_of_nodes_has_too(tmp_path, order):
    both = ["*Surface, name=Top\n1, S3\n", "*Surface, name=TOP, type=node\n4\n5\n6\n"][::order]
    (tmp_path / "a.inp").write_text(STRIP + "".join(both) + "*Surface, name=Sum, combine\nTop")
    with pytest.warns(UserWarning, match="The name means the surface"):
        mesh = describe_file(tmp_path / "a.inp")
    facets = {name.lower(): len(rows) for name, rows in mesh.boundaries.items()}
    assert (facets["top"], facets["sum"], facets["node set top"]) == (1, 1, 2)
