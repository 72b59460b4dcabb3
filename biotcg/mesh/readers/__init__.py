"""Meshes from files. Each format's reader gives a `RawMesh`, which `cleaning` turns into a description."""

from pathlib import Path

from firedrake import COMM_WORLD
from mpi4py.MPI import Comm

from biotcg.errors import InputError
from biotcg.mesh.build import named_mesh
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.names import Mesh
from biotcg.mesh.parallel import on_first_rank
from biotcg.mesh.readers import abaqus, exodus, gmsh, others, vtu
from biotcg.mesh.readers.cleaning import clean
from biotcg.mesh.readers.raw import MOST_BYTES
from biotcg.mesh.selections import Interfaces, Selections
from biotcg.text import read_bytes

_READERS = (
    {".msh": gmsh, ".inp": abaqus, ".vtu": vtu, ".pvtu": vtu}
    | dict.fromkeys((".exo", ".e", ".ex2", ".exii", ".g", ".gen"), exodus)
    | dict.fromkeys(others.ENDINGS, others)
)


def read_mesh(
    path: str | Path,
    refine: int = 0,
    *,
    regions: Selections | None = None,
    boundaries: Selections | None = None,
    interfaces: Interfaces | None = None,
    comm: Comm = COMM_WORLD,
) -> Mesh:
    """A Firedrake mesh from a file, such as Gmsh, Exodus II, Abaqus, VTU, XDMF or MED, with its names.

    It keeps the file's unit of length. `refine`, `regions` and `boundaries` are as for `rectangle`. Curved
    cells stay curved under refinement. `interfaces` lists the file's names of inner facets along which the
    mesh is split for an `Interface`, or else has tests as for `rectangle`.
    """
    description = on_first_rank(comm, lambda: describe_file(Path(path)))
    return named_mesh(description, refine, regions, boundaries, interfaces, comm)


def describe_file(path: Path) -> MeshDescription:
    reader = _READERS.get(others.ending_of(path))
    if reader is None:
        raise InputError(f"{path}: a mesh file must end in one of {', '.join(_READERS)}.")
    data = read_bytes(path, MOST_BYTES)
    try:
        return clean(reader.read(data, path))
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except Exception as error:
        # On a damaged file the parsing libraries fail with whatever error their arithmetic runs into.
        detail = f"{type(error).__name__}: {error}".rstrip(": ")[:120]
        raise InputError(
            f"{path}: the file is truncated, damaged or of another format ({detail}). Export it again."
        ) from None
