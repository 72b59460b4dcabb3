"""`biotcg paper` against the published tables."""

import csv

import numpy as np
import pytest
from helpers import ROOT, SHARED, cli, needs_shared, python, slow

from biotcg.verification import paper, report


def check_against_the_paper(path, count):
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert len(rows) == count
    for row in rows:
        published = paper.published_tables()[int(row["table"])].errors[row["norm"]][int(row["level"])]
        at_round_off = (row["table"], row["level"], row["norm"]) == ("3", "3", "nodal")
        tolerance = {"abs": 1e-10} if at_round_off else {"rel": 5e-4, "abs": 0}
        assert [float(row[field]) for field in ("grad_u", "v", "p")] == pytest.approx(published, **tolerance)
    return rows


@pytest.mark.parametrize(("options", "tables"), [(["--tables", 1], 1), slow([], 3)])
def test_the_script_meets_the_coarse_levels_and_writes_its_files(tmp_path, options, tables):
    done = python(ROOT / "paper_reproduction/reproduce.py", *options, "--levels", 0, 1, "--output", tmp_path)
    assert f"{12 * tables} of {12 * tables} published values agree to four digits" in done.stdout
    assert "round-off" not in done.stdout
    for row in check_against_the_paper(tmp_path / "errors.csv", 4 * tables):
        if row["norm"] == "Linf":
            assert 0.999 < float(row["v_100_samples"]) / float(row["v"]) < 1.03
    assert "4.7293" in (tmp_path / "table1.tex").read_text()
    assert (tmp_path / f"table{tables}.png").read_bytes().startswith(b"\x89PNG")


def test_a_miss_is_marked_and_fails(biotcg, monkeypatch):
    monkeypatch.setattr(paper, "step_count", lambda level: 10)
    assert "MISS" in biotcg("paper", "--tables", 1, "--levels", 0, status=1).out


def test_values_at_round_off_are_counted_apart():
    table = paper.published_tables()[3]
    rows = [
        paper.Row(table, level, "nodal", np.multiply(table.errors["nodal"][level], factors).tolist(), None)
        for level, factors in ((2, [1, 1.0002, 1.001]), (3, [1.0001, 1.01, 2]))
    ]
    assert report.count(rows) == (
        "3 of 6 published values agree to four digits (largest relative deviation 2.0e-04), "
        "2 lie at round-off, 1 miss"
    )


@needs_shared
def test_the_shipped_values_are_the_papers():
    for row in csv.DictReader((SHARED / "paper-tables.csv").read_text().splitlines()):
        table = paper.published_tables()[int(row["table"])]
        assert (table.time_degree, table.space_degree) == (int(row["k"]), int(row["r"]))
        assert table.errors[row["norm"]][int(row["level"])] == [
            float(row[field]) for field in ("grad_u", "v", "p")
        ]


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "levels"), [("direct", "0 1 2 3"), ("multigrid", "0 1 2")])
def test_all_published_values(tmp_path, solver, levels):
    cli("paper", "--solver", solver, "--levels", *levels.split(), "--output", tmp_path)
    check_against_the_paper(tmp_path / "errors.csv", 6 * len(levels.split()))
