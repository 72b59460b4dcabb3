"""The formats that meshio reads, in a process of their own."""

import contextlib
import io
import os
import warnings
from pathlib import Path

from biotcg.errors import InputError
from biotcg.mesh.readers.apart import apart
from biotcg.mesh.readers.others import formats, xdmf
from biotcg.mesh.readers.raw import RawMesh
from biotcg.text import find_file

ENDINGS = {".xdmf": xdmf.read, ".xmf": xdmf.read} | formats.ENDINGS


def read(data: bytes, path: Path) -> RawMesh:
    # Imported here, so that the process that reads finds it loaded.
    import meshio  # noqa: F401

    def parse() -> tuple[RawMesh, str]:
        with contextlib.redirect_stderr(io.StringIO()) as remarks:
            try:
                return reader(data, path), remarks.getvalue()
            except InputError:
                raise
            except Exception as error:
                detail = f"{type(error).__name__}: {error}".rstrip(": ")[:200]
                raise InputError(
                    f"meshio cannot read it ({detail}). It is damaged, or holds what meshio does not know. "
                    "Export it again, or as Gmsh, Exodus II or VTU."
                ) from None

    reader, path = ENDINGS[ending_of(path)], find_file(path).absolute()
    # Some formats keep most of the mesh in files beside this one.
    head = data[: 2**16]
    beside = [
        each for each in path.parent.iterdir() if each.stem == path.stem or os.fsencode(each.name) in head
    ]
    raw, remarks = apart(parse, sum(each.stat().st_size for each in beside if each.is_file()))
    for remark in dict.fromkeys(" ".join(text.split()) for text in remarks.split("Warning:")[1:]):
        if "cannot handle" in remark:
            raise InputError(f"meshio would leave cells out: {remark} Export it as VTU.")
        warnings.warn(f"{path}: {remark}", stacklevel=2)
    return raw


def ending_of(path: Path) -> str:
    """Its suffix, with the one before if it is compressed."""
    return "".join(path.suffixes[-2 if path.suffix.casefold() == ".gz" else -1 :]).casefold()
