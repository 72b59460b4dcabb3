"""XDMF. meshio takes one plain grid, so it is handed the file's grids one at a time.

FEniCS and DOLFINx keep the numbers of cells and of facets in further grids on the same points.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, fromstring

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.readers.others.conversion import names_in, remark, tagged, untagged
from biotcg.mesh.readers.raw import RawMesh
from biotcg.mesh.readers.vtk_grids import plain_xml


def read(data: bytes, path: Path) -> RawMesh:
    from meshio.xdmf.main import XdmfReader

    os.chdir(path.parent)  # meshio looks for binary files from there. This process ends after reading.
    root = fromstring(plain_xml(data, path))
    grids = [grid for domain in root.iterfind("Domain") for grid in _plain_grids(domain)]
    if not grids:
        raise InputError("it has no <Grid>. Export the mesh again.")
    meshes = [XdmfReader(path).read_xdmf3(_alone(grid, root)) for grid in grids]
    whole, *others = map(untagged, meshes)
    for grid, raw in zip(grids[1:], others, strict=True):
        if not np.array_equal(raw.points, whole.points):
            raise InputError(
                f'its grid "{grid.get("Name", "")}" has other points than the first. Export it as one grid.'
            )
        whole.blocks += raw.blocks
        whole.point_data |= raw.point_data
    return tagged(whole, {key: name for mesh in meshes for key, name in names_in(mesh).items()})


def _plain_grids(holder: Element) -> Iterator[Element]:
    """Those that are no collections; of a series in time, the last."""
    inner = holder.findall("Grid")
    for grid in inner[-1:] if holder.get("CollectionType") == "Temporal" else inner:
        yield from [grid] if grid.find("Grid") is None else _plain_grids(grid)


def _alone(grid: Element, root: Element) -> Element:
    """A document of this grid alone. What it includes from another is taken from the first that has it."""
    document = Element("Xdmf")
    alone = SubElement(SubElement(document, "Domain"), "Grid")
    topology, geometry = (_part(tag, grid, root) for tag in ("Topology", "Geometry"))
    kind = topology.get("TopologyType") or topology.get("Type", "")
    SubElement(alone, "Topology", Type=kind.capitalize()).extend(topology)
    kind = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
    SubElement(alone, "Geometry", Type=kind.upper()).extend(geometry)
    alone.extend(each for each in grid.iterfind("Information") if (each.text or "").lstrip().startswith("<"))
    for each in grid.iterfind("Attribute"):
        if each.attrib.setdefault("Center", "Node") in ("Node", "Cell"):
            alone.append(each)
        else:
            remark(
                f'the attribute "{each.get("Name")}" belongs neither to nodes nor to cells, and is left out.'
            )
    for each in grid.iterfind("Set"):
        raise InputError(f'meshio cannot read its <Set> "{each.get("Name")}". Export sets as integer data.')
    for item in alone.iter("DataItem"):
        item.attrib.setdefault("Format", "XML")
    return document


def _part(tag: str, grid: Element, root: Element) -> Element:
    own, anywhere = grid.findall(tag), list(root.iter(tag))
    if found := [each for each in (*own, *anywhere) if len(each)]:
        return found[0]
    raise InputError(f"it has no <{tag}> with data. Export it as an unstructured grid.")
