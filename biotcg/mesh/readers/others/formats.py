"""Where meshio leaves the names of each format, and what it would pass over in silence."""

import functools
import gzip
import io
import itertools
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.readers.others.conversion import names_in, remark, tagged, untagged
from biotcg.mesh.readers.raw import RawMesh
from biotcg.text import decode_leniently

_MED_FAMILY = re.compile(r"(.*/)?FAS/([^/]+/)?(ELEME|NOEUD)/[^/]+")
_NASTRAN_CELL = re.compile(r"^C(?:QUAD|TRIA|TRAX|PLST|TETRA|PYRA|PENTA|HEXA)[A-Z\d]{0,4}\*?", re.MULTILINE)
_NETGEN_SECTIONS = ("materials", "bcnames", "cd2names", "cd3names")
_NETGEN_NAMES = re.compile(
    rf"^({'|'.join(_NETGEN_SECTIONS)})\s+\d+[ \t]*\n((?:[ \t]*\d+\b.*\n)*)", re.MULTILINE
)


def _by_meshio(module: str, source: Path | io.BytesIO) -> Any:
    import meshio

    return getattr(meshio, module).read(str(source) if isinstance(source, Path) else source)


def _from_text(module: str, text: str) -> Any:
    """Through a file, since meshio hands that to NumPy."""
    with tempfile.NamedTemporaryFile("w") as copy:
        copy.write(text.encode("ascii", "replace").decode())
        copy.flush()
        return _by_meshio(module, Path(copy.name))


def _numbered(module: str, data: bytes, path: Path) -> RawMesh:
    """A format whose parts go by numbers."""
    mesh = _by_meshio(module, path)
    return tagged(untagged(mesh), names_in(mesh))


def _without_sets(module: str, data: bytes, path: Path) -> RawMesh:
    remark(
        "meshio reads no named sets from this format, so left, top and the like are the sides of the "
        "bounding box. To keep the file's own names, export it as Gmsh, Exodus II or MED."
    )
    return _numbered(module, data, path)


def _med(data: bytes, path: Path) -> RawMesh:
    """Each cell and node has the number of a family, and each family lists the groups that it belongs to."""
    mesh = _by_meshio("med", _with_readable_families(data))
    raw = untagged(mesh)
    for name, families in _families(mesh.cell_tags).items():
        raw.declared.append((name, None))
        for block in raw.blocks:
            block.groups[name] = np.flatnonzero(np.isin(block.data.get("cell_tags", ()), families))
    for name, families in _families(mesh.point_tags).items():
        raw.declared.append((name, 0))
        raw.node_sets[name] = np.flatnonzero(np.isin(raw.point_data.get("point_tags", ()), families))
    return raw if mesh.cell_tags else tagged(raw, {})


def _with_readable_families(data: bytes) -> io.BytesIO:
    """meshio fails on a family without groups, and on a letter beyond ASCII whose bytes have a sign."""
    import h5py

    with h5py.File(copy := io.BytesIO(data), "r+") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in filter(_MED_FAMILY.fullmatch, names):
            if "GRO" not in file[name]:
                del file[name]
                continue
            letters = file[name]["GRO/NOM"][()]
            del file[name]["GRO/NOM"]
            file[name]["GRO/NOM"] = letters.view(np.uint8)
    return copy


def _families(groups: dict[int, list[str]]) -> dict[str, list[int]]:
    """For each group's name, the families that it consists of."""
    found: dict[str, list[int]] = {}
    for family, names in groups.items():
        for name in names:
            text = decode_leniently(name.encode("latin-1").partition(b"\0")[0])
            found.setdefault(text.strip(), []).append(family)
    return found


def _flac3d(data: bytes, path: Path) -> RawMesh:
    """meshio calls a group `zone:NAME:SLOT` or `face:NAME:SLOT`, and counts its cells through all blocks."""
    mesh = _by_meshio("flac3d", path)
    raw = untagged(mesh)
    starts = np.cumsum([0, *(len(block.nodes) for block in raw.blocks)])
    titles = [title.rpartition(":")[0] for title in mesh.cell_sets]
    for title, (whole, parts) in zip(titles, mesh.cell_sets.items(), strict=True):
        kind, name = title.split(":", 1)
        if titles.count(title) > 1:
            name = whole.rpartition(":")[2].strip("\"'") + f"={name}"
        raw.declared.append((name, 3 if kind == "zone" else 2))
        for block, start, cells in zip(raw.blocks, starts, parts, strict=False):
            if len(cells):
                block.groups[name] = cells - start
    return raw


def _netgen(data: bytes, path: Path) -> RawMesh:
    """Many numbers may share a name, of which meshio keeps the last. It misnumbers edges and points."""
    mesh = _by_meshio("netgen", path)
    text, top = (
        decode_leniently(gzip.decompress(data) if path.suffix == ".gz" else data),
        mesh.points.shape[1],
    )
    names = {
        (top - _NETGEN_SECTIONS.index(section), int(number)): name
        for section, lines in _NETGEN_NAMES.findall(text)
        for number, name in re.findall(r"^[ \t]*(\d+)[ \t]+(\S.*?)[ \t]*$", lines, re.MULTILINE)
    }
    raw = untagged(mesh)
    raw.blocks = [block for block in raw.blocks if block.element.dimension >= top - 1]
    raw.left_out = sorted(
        {name for (dimension, _), name in names.items() if dimension < top - 1} - {"default"}
    )
    if raw.left_out:
        remark(f"its edges and points are left out, with the names {', '.join(raw.left_out)}.")
    return tagged(raw, {key: name for key, name in names.items() if key[0] >= top - 1})


def _su2(data: bytes, path: Path) -> RawMesh:
    """meshio takes only numbers for the markers, so it reads a copy that has them."""
    text, marker = decode_leniently(data), re.compile(r"^[ \t]*MARKER_TAG[ \t]*=(.*)", re.MULTILINE)
    _refuse(re.search(r"^\s*IZONE\s*=\s*2", text, re.MULTILINE), text, "a second zone")
    numbers = itertools.count(1)
    mesh = _from_text("su2", marker.sub(lambda _: f"MARKER_TAG= {next(numbers)}", text))
    names = enumerate(marker.findall(text), start=1)
    return tagged(
        untagged(mesh), {(mesh.points.shape[1] - 1, number): name.strip() for number, name in names}
    )


def _nastran(data: bytes, path: Path) -> RawMesh:
    text = decode_leniently(data)
    _refuse(re.search(r"^(INCLUDE|GRDSET)", text, re.MULTILINE | re.IGNORECASE), text, "INCLUDE or GRDSET")
    # Gmsh writes the bulk data alone.
    mesh = _from_text("nastran", text if "BEGIN BULK" in text else f"BEGIN BULK\n{text}")
    if np.any(mesh.point_data.pop("nastran:ref", 0)):
        raise InputError(
            "meshio ignores the coordinate systems of its GRID cards. Export it in the basic one."
        )
    listed = len(_NASTRAN_CELL.findall(text.upper()))
    if listed > (found := sum(len(cells) for cells in mesh.cells if cells.dim > 1)):
        cards = ", ".join(sorted(set(_NASTRAN_CELL.findall(text.upper()))))
        raise InputError(
            f"meshio reads only {found} of its {listed} cells, which are {cards}. Export it in short fields, "
            "with cards such as CQUAD4, CTRIA3, CTETRA and CHEXA."
        )
    return tagged(untagged(mesh), {})


def _tecplot(data: bytes, path: Path) -> RawMesh:
    text = decode_leniently(data)
    for zone in list(re.finditer(r"^[ \t]*ZONE\b", text, re.MULTILINE | re.IGNORECASE))[1:]:
        _refuse(zone, text, "a second zone")
    return _numbered("tecplot", data, path)


def _refuse(found: re.Match[str] | None, text: str, what: str) -> None:
    if found:
        line = text.count("\n", 0, found.end()) + 1
        raise InputError(f"line {line}: meshio would pass over {what}. Export the mesh as one plain piece.")


_READERS: dict[str, Callable[[bytes, Path], RawMesh]] = {
    ".med .rmed": _med,
    ".f3grid": _flac3d,
    ".vol .vol.gz": _netgen,
    ".su2": _su2,
    ".bdf .nas .fem": _nastran,
    ".tec .dat": _tecplot,
    ".vtk": functools.partial(_numbered, "vtk"),
    ".mesh .meshb": functools.partial(_numbered, "medit"),
    ".ugrid": functools.partial(_numbered, "ugrid"),
    ".avs": functools.partial(_numbered, "avsucd"),
    ".xml": functools.partial(_numbered, "dolfin"),
    ".node .ele": functools.partial(_numbered, "tetgen"),
    ".ply": functools.partial(_numbered, "ply"),
    ".off": functools.partial(_numbered, "off"),
    ".obj": functools.partial(_without_sets, "obj"),
    ".mdpa": functools.partial(_without_sets, "mdpa"),
    ".post .dato": functools.partial(_without_sets, "permas"),
    ".h5m": functools.partial(_without_sets, "h5m"),
}
ENDINGS = {ending: reader for endings, reader in _READERS.items() for ending in endings.split()}
