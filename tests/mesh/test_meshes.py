"""Mesh files: each kind of fault on a small file of our own, and the public files where they are at hand."""

import dataclasses
import struct

import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import SHARED, difference, material, needs_shared, on_ranks
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import biotcg
from biotcg import CG, InputError, Simulation
from biotcg.mesh.build import build_mesh
from biotcg.mesh.names import names_of
from biotcg.mesh.readers import describe_file


def volume(mesh):
    return fd.assemble(1 * fd.dx(mesh, degree=6))


def area(mesh, name):
    return fd.assemble(1 * fd.ds(biotcg.boundary_markers(mesh, name), domain=mesh, degree=4))


def patch_test_error(mesh):
    """Fields that are linear in space and time must come out exactly. All named sides but one are loaded."""
    size = volume(mesh) ** (1 / mesh.geometric_dimension)
    first, *others = names_of(mesh).boundaries

    def conditions(exact):
        free = others if len(others) > 1 else []
        held = first if free else "all"
        loads = [biotcg.Traction(free, exact.traction)] if free else []
        return [biotcg.Displacement(held, exact.displacement), biotcg.Pressure("all", exact.pressure), *loads]

    problem = biotcg.manufactured(
        mesh,
        material(density=0),
        lambda x, t: [t * (x[0] + (i + 2) * x[i]) for i in range(len(x))],
        lambda x, t: t * (1 + x[0] / fd.Constant(size)),
        conditions=conditions,
    )
    curved = mesh.coordinates.ufl_element().degree()
    norms = biotcg.ErrorNorms()
    norms.add(Simulation(problem, CG(1), curved).step(1))
    errors = norms.values["nodal"]
    return max(errors["grad_u"], errors["p"]) / volume(mesh) ** 0.5


PUBLIC = {
    "unit_square.quad.msh": (1, "left top right bottom", "volume"),
    "multi-material.quad.msh": (100, "Left Right Top Bot", "Mat1 Mat2"),
    "truncated_cube.hexa.msh": (
        0.875,
        "horizontal verticalYZ verticalXZ top bottom left right front back",
        "volume",
    ),
    "circle_cut.quad9.msh": (0.75 * np.pi, "vertical horizontal curved", "domain"),
    "3x3x3_cube_hexa27.msh": (1, "right bottom back front top left", "volume"),
    "bar_hybrid_quad_tria.msh": (0.1, "left right top bottom", "surface"),
    "pylith_box_hex.exo": (
        1.296e12,
        " ".join(f"boundary_{a}{b}" for a in "xyz" for b in ("neg", "pos")),
        "elastic",
    ),
    "abaqus_quad.inp": (None, "left bottom", ""),
}


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_public_meshes_keep_their_names_and_pass_a_patch_test(name):
    mesh, (size, boundaries, regions) = biotcg.read_mesh(SHARED / "meshes" / name), PUBLIC[name]
    assert (set(names_of(mesh).boundaries), set(names_of(mesh).regions)) == (
        set(boundaries.split()),
        set(regions.split()),
    )
    assert size is None or volume(mesh) == pytest.approx(size, rel=1e-5)
    assert patch_test_error(mesh) < 1e-9


@needs_shared
def test_the_public_curved_mesh_has_a_better_area_than_its_straight_version():
    description = describe_file(SHARED / "meshes/circle_cut.quad9.msh")
    curved, straight = (
        volume(build_mesh(each, 0, fd.COMM_WORLD))
        for each in (description, dataclasses.replace(description, bends=None))
    )
    assert abs(curved - 0.75 * np.pi) < abs(straight - 0.75 * np.pi) / 100


# A clockwise quadrilateral beside two triangles, with z = 0, and a line in no group.
GMSH_22 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
5
1 1 "Left side"
1 2 "middle"
2 1 "clay"
2 2 "sand"
2 3 "ground"
$EndPhysicalNames
$Nodes
7
1 0 0 0
2 1 0 0
3 2 0 0
4 0 1 0
5 1 1 0
6 2 1 0
9 7 7 7
$EndNodes
$Elements
8
1 1 2 1 1 1 4
2 1 2 2 2 2 5
3 1 2 7 3 3 6
4 1 2 0 4 1 2
5 3 2 1 1 1 4 5 2
6 3 2 3 1 1 4 5 2
7 2 2 2 2 2 3 6
8 2 2 2 2 2 6 5
$EndElements
"""


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_gmsh_22_with_mixed_clockwise_and_repeated_cells(tmp_path, encoding, newline):
    (tmp_path / "Ground.MSH").write_text(GMSH_22, encoding, newline=newline)
    mesh = biotcg.read_mesh(tmp_path / "ground.msh", refine=1)
    assert (mesh.ufl_cell().cellname, mesh.num_cells(), volume(mesh)) == ("triangle", 16, pytest.approx(2))
    assert (area(mesh, "left SIDE"), area(mesh, 7), area(mesh, "all")) == pytest.approx((1, 1, 6))
    assert [
        fd.assemble(1 * fd.dx(biotcg.region_markers(mesh, n), domain=mesh))
        for n in ("clay", "sand", "ground")
    ] == pytest.approx([1] * 3)
    assert patch_test_error(mesh) < 1e-10
    assert fd.assemble(1 * fd.dS(biotcg.boundary_markers(mesh, "middle"), domain=mesh)) == pytest.approx(1)


def gmsh_41(binary):
    """One square: its base is in two groups, and its top in none."""

    def row(codes, *values):
        return struct.pack("=" + codes, *values) if binary else " ".join(map(str, values)).encode() + b"\n"

    box = [0.0] * 6
    sections = {
        "MeshFormat": b"4.1 %d 8\n" % binary + (row("i", 1) if binary else b""),
        "PhysicalNames": b'3\n1 1 "base"\n1 2 "held"\n2 1 "body"\n',
        "Entities": row("4Q", 0, 2, 1, 0)
        + row("i6dQ2iQ", 1, *box, 2, 1, 2, 0)
        + row("i6d2Q", 2, *box, 0, 0)
        + row("i6dQiQ", 1, *box, 1, 1, 0),
        "Nodes": row("4Q", 1, 4, 1, 4)
        + row("3iQ", 2, 1, 0, 4)
        + row("4Q", 1, 2, 3, 4)
        + row("12d", 0, 0, 0, 2, 0, 0, 2, 1, 0, 0, 1, 0),
        "Elements": row("4Q", 3, 3, 1, 3)
        + row("3i4Q", 1, 1, 1, 1, 1, 1, 2)
        + row("3i4Q", 1, 2, 1, 1, 2, 3, 4)
        + row("3i6Q", 2, 1, 3, 1, 3, 1, 2, 3, 4),
    }
    return b"".join(
        b"$%s\n%s\n$End%s\n" % (name.encode(), body.removesuffix(b"\n"), name.encode())
        for name, body in sections.items()
    )


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_41_with_entities_in_two_groups_or_none(tmp_path, binary):
    (tmp_path / "a.msh").write_bytes(gmsh_41(binary))
    mesh = biotcg.read_mesh(tmp_path / "a.msh")
    assert (
        area(mesh, "base"),
        area(mesh, "held"),
        area(mesh, ["base", "held"]),
        volume(mesh),
    ) == pytest.approx([2] * 4)


def ring(cell_type):
    """A quarter of the ring 1 < r < 2 (times 0 < z < 1) in two second-order cells, in VTK's order."""
    square = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (1, 1)]
    cube = [(*square[i], z) for part in (range(4), range(4, 8)) for z in (0, 2) for i in part]
    cube += [(*square[i], 1) for i in (0, 1, 2, 3, 7, 5, 4, 6)] + [(1, 1, 0), (1, 1, 2), (1, 1, 1)]
    local = np.array(cube if "hex" in cell_type else [(*each, 0) for each in square])[
        : int(cell_type.lstrip("quadhexron"))
    ]
    lattice, cells = np.unique(np.vstack([local, local + (0, 2, 0)]), axis=0, return_inverse=True)
    radius, angle = 1 + lattice[:, 0] / 2, np.pi / 8 * lattice[:, 1]
    return np.column_stack(
        [radius * np.cos(angle), radius * np.sin(angle), lattice[:, 2] / 2]
    ), cells.reshape(2, -1)


@pytest.mark.parametrize(
    ("cell_type", "form"),
    [("quad9", "gmsh22"), ("quad8", "vtu"), ("hexahedron27", "gmsh22"), ("hexahedron20", "vtu")],
)
def test_curved_cells_stay_curved_under_refinement(tmp_path, cell_type, form):
    points, cells = ring(cell_type)
    path = tmp_path / ("a.vtu" if form == "vtu" else "a.msh")
    tags = {"gmsh:physical": [[4, 5]], "gmsh:geometrical": [[1, 1]]}
    meshio.write_points_cells(path, points, [(cell_type, cells)], cell_data=tags, file_format=form)
    coarse, fine = biotcg.read_mesh(path), biotcg.read_mesh(path, refine=1)
    assert volume(coarse) == pytest.approx(0.75 * np.pi, rel=1e-3)
    assert volume(fine) == pytest.approx(volume(coarse), rel=1e-12)
    assert {"4", "5"} <= set(names_of(fine).regions)


def test_a_folded_curved_cell_is_refused_with_its_place(tmp_path):
    points = [(0, 0), (1, 0), (1, 2), (0, 2), (0.95, 0), (1, 1), (0.5, 2), (0, 1)]
    meshio.write_points_cells(tmp_path / "a.vtu", np.pad(points, [(0, 0), (0, 1)]), [("quad8", [range(8)])])
    with pytest.raises(InputError, match=r"folds over itself near \(1, 0\)"):
        biotcg.read_mesh(tmp_path / "a.vtu")


def curved_results():
    from biotcg.mesh.readers.cleaning import clean
    from biotcg.mesh.readers.raw import ElementGroup, RawMesh

    points, cells = ring("quad9")
    mesh = build_mesh(clean(RawMesh(points, [ElementGroup("quad9", cells)])), 2, fd.COMM_WORLD)
    conditions = [biotcg.Roller(["left", "bottom"]), biotcg.NormalLoad("all", 1), biotcg.Pressure("left", 0)]
    problem = biotcg.Problem(mesh, material(), conditions)
    direct, multigrid = (Simulation(problem, solver=solver).step(0.1) for solver in ("direct", "multigrid"))
    return [
        difference(multigrid, direct),
        multigrid.iterations,
        direct.probe((2 * np.cos(0.3), 2 * np.sin(0.3) - 0.01)).pressure,
    ]


@pytest.mark.slow
def test_multigrid_and_probes_on_a_curved_mesh():
    serial, parallel = curved_results(), on_ranks(2, curved_results)
    assert max(serial[0], parallel[0]) < 1e-6 and serial[1] <= 12
    assert parallel[2] == pytest.approx(serial[2], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", GMSH_22[:-40], "truncated"),
        ("a.msh", GMSH_22.replace("5 1 1 0", "5 1 1 0.5"), r"plane of constant z.* at \(1, 1, 0.5\)"),
        ("a.msh", GMSH_22.replace("5 1 1 0", "5 nan 1 0"), r"at \(nan, 1, 0\).*not finite"),
        ("a.msh", GMSH_22.replace("3 2 0 0", "3 0.5 0.2 0"), "tangled.*overlap"),
        (
            "a.msh",
            GMSH_22.replace("2 2 2 6 5", "2 2 2 6 8"),
            r"near \(1.5, 0.5, 0\).*node that the file does not have",
        ),
        ("a.msh", GMSH_22.replace("1 4 5 2", "1 4 2 5"), "tangled.*near \\(0.5, 0\\)"),
        ("a.vtu", "<VTKFile", "damaged"),
        ("a.stl", "", "must end in"),
    ],
)
def test_faulty_files_are_refused_by_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        biotcg.read_mesh(tmp_path / name)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([("a.msh", GMSH_22.encode()), ("a.msh", gmsh_41(True))]),
    st.data(),
)
def test_a_cut_file_is_refused_or_valid(tmp_path, sample, data):
    name, content = sample
    (tmp_path / name).write_bytes(content[: data.draw(st.integers(0, len(content)))])
    try:
        assert describe_file(tmp_path / name).orientations().all()
    except InputError as error:
        assert name in str(error)
