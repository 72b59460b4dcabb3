"""Pictures of fields, of which the first rank gets a bounded part."""

from unittest import mock

import firedrake as fd
import numpy as np
import pytest
from helpers import on_ranks
from matplotlib.figure import Figure

import biotcg
from biotcg.mesh.geometry import node_coordinates
from biotcg.results import drawing

MOST = 200


def drawn(mesh):
    """On the first rank: the triangles, their area and the colours' limits."""
    field, dimension = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), mesh.geometric_dimension
    field.dat.data_wo[:] = 1 + node_coordinates(field.function_space())[:, 0]
    axes = Figure().add_subplot(projection="3d" if dimension == 3 else None)
    with (
        mock.patch.dict(drawing._MOST_TRIANGLES, {dimension: MOST}),
        mock.patch.object(drawing, "_draw_triangles", wraps=drawing._draw_triangles) as draw,
    ):
        biotcg.draw_field(axes, field)
    if mesh.comm.rank:
        return None
    sides = np.diff(np.pad(draw.call_args.args[1], [(0, 0), (0, 0), (0, 3 - dimension)]), axis=1)
    area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
    return [len(sides), area, *axes.collections[0].get_clim()]


def small_and_large():
    meshes = [biotcg.rectangle((3, 1), (4, 4), refine) for refine in (0, 4)]
    return [drawn(mesh) for mesh in (*meshes, biotcg.box((3, 1, 1), (2, 2, 2), 3))]


@pytest.mark.slow
def test_a_picture_is_whole_bounded_and_the_same_on_any_ranks():
    one, three = np.array(small_and_large()), np.array(on_ranks(3, small_and_large))
    assert three == pytest.approx(one)
    assert (one[:, 0] > MOST / 2).all() and (one[:, 0] <= 2 * MOST).all()
    assert one[:, 1:] == pytest.approx(np.array([[3, 1, 4], [3, 1, 4], [14, 1, 4]]))


def test_an_expression_is_drawn_and_anything_else_is_refused():
    x, axes = fd.SpatialCoordinate(biotcg.rectangle((3, 4), (2, 2))), Figure().add_subplot()
    biotcg.draw_field(axes, x)
    assert axes.collections[0].get_clim() == pytest.approx((0, 5), abs=1e-12) and axes.get_xlabel() == "x (m)"
    with pytest.raises(biotcg.InputError, match="UFL expression on one mesh"):
        biotcg.draw_field(axes, 1.0)
