"""What the tests of the Abaqus and Exodus readers share."""

import numpy as np
from vtkmodules import vtkCommonDataModel as vtk


def _local_nodes(cell):
    return np.reshape(cell.GetParametricCoords(), (-1, 3))


# VTK's pyramid is a cube whose top has shrunk to a point.
_PYRAMID = np.array([(x * (1 - z), y * (1 - z), z) for x, y, z in _local_nodes(vtk.vtkQuadraticPyramid())])
# Where each node lies in VTK's own reference cell.
LOCAL_NODES = {
    "line3": _local_nodes(vtk.vtkQuadraticEdge()),
    "triangle": _local_nodes(vtk.vtkTriangle()),
    "triangle6": _local_nodes(vtk.vtkQuadraticTriangle()),
    "quad": _local_nodes(vtk.vtkQuad()),
    "quad8": _local_nodes(vtk.vtkQuadraticQuad()),
    "tetra": _local_nodes(vtk.vtkTetra()),
    "tetra10": _local_nodes(vtk.vtkQuadraticTetra()),
    "pyramid": _PYRAMID[:5],
    "pyramid13": _PYRAMID,
    "wedge": _local_nodes(vtk.vtkQuadraticWedge())[:6],
    "wedge15": _local_nodes(vtk.vtkQuadraticWedge()),
    "wedge18": _local_nodes(vtk.vtkBiQuadraticQuadraticWedge()),
    "hexahedron": _local_nodes(vtk.vtkHexahedron()),
    "hexahedron20": _local_nodes(vtk.vtkQuadraticHexahedron()),
    "hexahedron27": _local_nodes(vtk.vtkTriQuadraticHexahedron()),
}


def positions(cell, higher):
    """A cell's vertices, and then the middle of those that each word of `higher` lists, counted from 1."""
    vertices = LOCAL_NODES[cell.rstrip("0123456789")]
    middles = [vertices[[int(digit) - 1 for digit in word]].mean(axis=0) for word in higher.split()]
    return np.array([*vertices, *middles])


def mutated(data, alphabet, random):
    """The bytes with a few of them changed, a stretch lost or repeated, or the end cut off."""
    for _ in range(random.randint(1, 2)):
        start = random.randrange(len(data) + 1)
        end = start + random.randint(1, 20)
        changed = data[:start] + bytes([random.choice(alphabet)]) + data[start + 1 :]
        data = random.choice(
            [changed] * 4 + [data[:start] + data[end:], data[:end] + data[start:], data[:start]]
        )
    return data
