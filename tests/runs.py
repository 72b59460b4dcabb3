"""A small case, and tools to read and compare what runs leave behind."""

import xml.etree.ElementTree as ElementTree
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, table
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from biotcg.checkpoints.archive import open_archive

EXAMPLES = ROOT / "biotcg/cli/examples"
QUIET = ["--set", "output.fields_every=0", "--set", "output.pictures=false"]
STORED = ROOT / "tests/stored/format-1"
CASE = """
mesh = {shape = "rectangle", size = [1, 2], cells = [2, 2], refine = 1}
time = {end = 1, step = 0.02}
solver = {preset = "multigrid"}
output = {fields_every = 10, checkpoint_every = 7, pictures = false}
boundary = [
    {on = "bottom", displacement = [0, 0]},
    {on = "top", normal_load = "1 + x * sin(3 * t)", pressure = 0},
]
probe = [{name = "a", at = [0.3, 1.4]}]
[material]
density = 1
lame_lambda = 2
shear_modulus = 3
biot_coefficient = 0.6
storage = 0.1
mobility = 0.05
"""


def frames(directory):
    listed = ElementTree.parse(Path(directory, "fields.pvd")).findall(".//DataSet")
    assert all(Path(directory, frame.get("file")).stat().st_size for frame in listed)
    return [float(frame.get("timestep")) for frame in listed]


def assert_same_run(directory, other):
    for name in ("probes.csv", "energy.csv"):
        ours, theirs = table(Path(directory, name)), table(Path(other, name))
        assert list(ours) == list(theirs)
        for column, values in theirs.items():
            assert ours[column] == pytest.approx(values, rel=0, abs=1e-9 * np.abs(values).max())


def last_frame(directory):
    frames = ElementTree.parse(directory / "fields.pvd").findall(".//DataSet")
    reader = vtkXMLGenericDataObjectReader(file_name=str(directory / frames[-1].get("file")))
    reader.Update()
    return [float(frame.get("timestep")) for frame in frames], reader.GetOutput()


def vtk_values(grid, point):
    points = vtkPoints(data_type=11)
    points.InsertNextPoint(*point, *[0] * (3 - len(point)))
    probe = vtkProbeFilter(input_data=vtkPolyData(points=points), source_data=grid)
    probe.Update()
    data = probe.GetOutput().GetPointData()
    return {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i))[0] for i in range(data.GetNumberOfArrays())}


def read_checkpoint(path):
    """Its `meta`, and each kind's whole table."""
    with open_archive(Path(path)) as stored:
        blocks = {kind: [block.read() for block in own] for kind, own in stored.blocks.items()}
    return stored.meta, {
        kind: list(map(np.concatenate, zip(*own, strict=True))) for kind, own in blocks.items()
    }
