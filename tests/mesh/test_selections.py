"""Tests on positions: a warning where the coarsest cells cannot follow one, and only there."""

import re

import numpy as np
import pytest
from runs import EXAMPLES
from test_meshes import ring

from biotcg.cases.case import Setup
from biotcg.mesh.readers.cleaning import clean
from biotcg.mesh.readers.raw import ElementGroup, RawMesh
from biotcg.mesh.selections import with_selections
from biotcg.mesh.shapes import describe_shape

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def select(kind, test, cells, simplices, size=(12, 8, 4)):
    mesh = describe_shape("rectangle" if len(cells) == 2 else "box", size[: len(cells)], cells, simplices)
    return with_selections(mesh, **{"regions": None, "boundaries": None, kind: {"part": test}})


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize(
    ("kind", "test", "cells", "taken", "meant"),
    [
        ("boundaries", lambda x: (x[1] > 7.99) & (x[0] < 1.5), (6, 4), 2, 1.5),
        ("boundaries", lambda x: (x[1] == 8) & (x[0] < 10.3), (6, 4), 10, 10.3),
        ("boundaries", lambda x: (x[0] < 0.01) | (x[1] > 7.99) & (x[0] < 0.5), (6, 4), 8, 8.5),
        ("boundaries", lambda x: (x[2] > 3.99) & (x[0] < 2.2), (6, 4, 2), 16, 17.6),
        ("regions", lambda x: x[1] < 2.5, (6, 4), 24, 30),
        ("regions", lambda x: (x[1] < 2) | (np.abs(x[1] - 4.3) < 0.2), (6, 4), 24, 28.8),
        ("regions", lambda x: x[2] < 2.25, (6, 4, 2), 192, 216),
    ],
)
def test_a_cut_is_reported_with_both_measures(kind, test, cells, taken, meant, simplices):
    with pytest.warns(UserWarning, match='cannot follow the test of "part"') as caught:
        select(kind, test, cells, simplices)
    found = re.search(r"takes (\S+) m.* about (\S+) m", str(caught[0].message))
    assert (float(found[1]), float(found[2])) == (taken, pytest.approx(meant, rel=5e-3))


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("cells", [(6, 4), (120, 160), (6, 4, 2)])
@pytest.mark.parametrize(
    ("kind", "test"),
    [
        ("boundaries", lambda x: x[1] > 7.99),
        ("boundaries", lambda x: x[1] > 7.9),
        ("boundaries", lambda x: x[1] == 8),
        ("boundaries", lambda x: np.isclose(x[0], 12)),
        ("boundaries", lambda x: (x[1] > 7.99) & (x[0] < 2.01)),
        ("boundaries", lambda x: True),
        ("regions", lambda x: x[1] >= 2),
        ("regions", lambda x: x[1] < 1.99),
        ("regions", lambda x: x[0] < np.median(x[0])),
    ],
)
def test_a_test_that_follows_the_lines_passes_in_silence(kind, test, cells, simplices):
    assert len(getattr(select(kind, test, cells, simplices), kind)["part"])


def test_a_prepared_mask_is_no_test_on_positions():
    mask = np.arange(24) < 5
    assert select("regions", lambda x: mask, (6, 4), False).regions["part"].tolist() == [0, 1, 2, 3, 4]


def test_curved_cells_follow_their_curve():
    points, cells = ring("quad9")
    points, same = np.unique(np.vstack([points, 2 * points]).round(12), axis=0, return_inverse=True)
    mesh = clean(RawMesh(points, [ElementGroup("quad9", same[np.vstack([cells, cells + len(same) // 2])])]))
    assert len(with_selections(mesh, {"lining": lambda x: np.hypot(*x) < 2}, None).regions["lining"]) == 2
    with pytest.warns(UserWarning, match="cannot follow"):
        with_selections(mesh, {"lining": lambda x: np.hypot(*x) < 2.5}, None)


@pytest.mark.parametrize("name", ["earthquake", "layered-waves", "pumped-well"])
def test_the_examples_tests_follow_their_meshes(name):
    assert Setup(EXAMPLES / f"{name}.toml").description.regions
