"""The built-in shapes."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from firedrake import COMM_WORLD
from mpi4py.MPI import Comm

from biotcg.errors import InputError, require_finite, require_integer, require_positive
from biotcg.mesh.build import named_mesh
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.names import Mesh
from biotcg.mesh.selections import Selections, side_planes
from biotcg.units.quantities import in_units


@in_units(size="m", origin="m")
def rectangle(
    size: Sequence[float] = (1.0, 1.0),
    cells: Sequence[int] = (4, 4),
    refine: int = 0,
    *,
    simplices: bool = False,
    origin: Sequence[float] | None = None,
    grading: Sequence[float] | None = None,
    regions: Selections | None = None,
    boundaries: Selections | None = None,
    interfaces: Selections | None = None,
    comm: Comm = COMM_WORLD,
) -> Mesh:
    """A Firedrake mesh of [0, size[0]] x [0, size[1]] in metres, with sides left, right, bottom and top.

    `cells` counts the cells of the coarsest mesh along each axis, and `refine` halves them that many
    times; multigrid uses all these levels. `simplices` gives triangles. `regions` maps names to tests
    on the centres of the coarsest cells, such as ``{"clay": lambda x: x[1] < 4}``, and
    `boundaries` does the same for parts of the boundary. A test that cuts through those cells gets a warning.
    `interfaces` names inner facets by such tests, and splits the mesh there for an `Interface`.
    `origin` moves the lower corner. `grading` is, by axis, the length of the last of the coarsest cells over
    that of the first.
    """
    shape = describe_shape("rectangle", size, cells, simplices, origin, grading)
    return named_mesh(shape, refine, regions, boundaries, interfaces, comm)


@in_units(size="m", origin="m")
def box(
    size: Sequence[float] = (1.0, 1.0, 1.0),
    cells: Sequence[int] = (2, 2, 2),
    refine: int = 0,
    *,
    simplices: bool = False,
    origin: Sequence[float] | None = None,
    grading: Sequence[float] | None = None,
    regions: Selections | None = None,
    boundaries: Selections | None = None,
    interfaces: Selections | None = None,
    comm: Comm = COMM_WORLD,
) -> Mesh:
    """As `rectangle`, in 3D and in metres, with sides left, right (x), front, back (y), bottom, top (z)."""
    shape = describe_shape("box", size, cells, simplices, origin, grading)
    return named_mesh(shape, refine, regions, boundaries, interfaces, comm)


@in_units(size="m", origin="m")
def l_shape(
    size: Sequence[float] = (1.0, 1.0),
    cells: Sequence[int] = (2, 2),
    refine: int = 0,
    *,
    simplices: bool = False,
    origin: Sequence[float] | None = None,
    grading: Sequence[float] | None = None,
    regions: Selections | None = None,
    boundaries: Selections | None = None,
    interfaces: Selections | None = None,
    comm: Comm = COMM_WORLD,
) -> Mesh:
    """A `rectangle` or `box`, in metres, without the quarter at high x and high last coordinate.

    The cut leaves the boundaries `inner_top`, which faces up, and `inner_right`, which faces along x.
    The numbers of cells along the two cut axes must be even.
    """
    shape = describe_shape("l-shape", size, cells, simplices, origin, grading)
    return named_mesh(shape, refine, regions, boundaries, interfaces, comm)


def describe_shape(
    shape: str,
    size: Sequence[float],
    cells: Sequence[int],
    simplices: bool,
    origin: Sequence[float] | None = None,
    grading: Sequence[float] | None = None,
) -> MeshDescription:
    """The coarsest mesh of a shape, as arrays."""
    allowed = {"rectangle": (2,), "box": (3,), "l-shape": (2, 3)}[shape]
    if np.ndim(size) != 1 or np.shape(size) != np.shape(cells) or len(size) not in allowed:
        entries = " or ".join(map(str, allowed))
        raise InputError(
            f"size and cells of the {shape} need {entries} entries each, not {size} and {cells}."
        )
    lengths = np.array([require_positive("size", length) for length in size])
    counts = np.array([require_integer("cells", count, 1) for count in cells])
    dimension = len(counts)

    lattice = np.indices(tuple(counts + 1)).reshape(dimension, -1).T
    origins = np.indices(tuple(counts)).reshape(dimension, -1).T
    if shape == "l-shape":
        if counts[0] % 2 or counts[-1] % 2:
            raise InputError(f"cells of an l-shape must be even along the first and last axis, not {cells}.")
        origins = origins[(origins[:, 0] < counts[0] // 2) | (origins[:, -1] < counts[-1] // 2)]

    offsets, cell_type = _cell_offsets(dimension, simplices)
    corners = (origins[:, None, None] + offsets).reshape(-1, offsets.shape[1], dimension)
    numbers = np.ravel_multi_index(tuple(np.moveaxis(corners, 2, 0)), counts + 1)
    description = MeshDescription(lattice / counts * lengths, numbers, cell_type)
    description.boundaries = side_planes(description)
    for axis, ratio in enumerate(_by_axis("grading", grading, dimension, require_positive)):
        if ratio != 1 and counts[axis] > 1:
            ends = np.append(0, np.cumsum(np.geomspace(1, ratio, counts[axis])))
            description.points[:, axis] = (ends / ends[-1])[lattice[:, axis]] * lengths[axis]
    for axis, shift in enumerate(_by_axis("origin", origin, dimension, require_finite)):
        description.points[:, axis] += shift
    if shape == "l-shape":
        outer = description.outer_facets()
        for name, axis in (("inner_right", 0), ("inner_top", -1)):
            description.boundaries[name] = outer[(lattice[outer, axis] == counts[axis] // 2).all(axis=1)]
    return description


def _by_axis(
    name: str, given: Sequence[float] | None, dimension: int, check: Callable[[str, object], float]
) -> list[float]:
    if given is not None and np.shape(given) != (dimension,):
        raise InputError(f"{name} needs {dimension} entries, one for each axis, not {given}.")
    return [] if given is None else [check(name, value) for value in given]


def _cell_offsets(dimension: int, simplices: bool) -> tuple[np.ndarray, str]:
    """The lattice offsets of the vertices of the cells that fill one unit cube."""
    if simplices:
        # One simplex for each path along edges from the lowest corner to the highest.
        steps = np.eye(dimension, dtype=int)
        paths = [
            np.cumsum([0 * steps[0], *steps[list(order)]], axis=0)
            for order in itertools.permutations(range(dimension))
        ]
        return np.array(paths), "triangle" if dimension == 2 else "tetrahedron"
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    if dimension == 2:
        return np.array([square]), "quadrilateral"
    return np.array([[(*corner, z) for z in (0, 1) for corner in square]]), "hexahedron"
