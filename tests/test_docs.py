"""The manual's code runs as written and prints what the manual says."""

import re
import shlex
from pathlib import Path

import draw_gallery
import generate
import pytest
from helpers import ROOT, cli
from runs import EXAMPLES

from biotcg.cases.expressions import FUNCTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    return re.findall(rf"```({'|'.join(languages)})\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorial.md",
        "docs/python-api.md",
        "docs/fitting.md",
        "docs/laws.md",
        "docs/accuracy.md",
    ],
)
def test_the_scripts_print_what_the_page_shows(page, biotcg, capsys):
    names = {}
    for _, code in blocks(page, "python"):
        exec(code, names)
    assert capsys.readouterr().out == "".join(text for _, text in blocks(page, "text")) != ""


@pytest.mark.slow
def test_the_tutorials_commands_work(biotcg, all_cores):
    for language, text in blocks("docs/tutorial.md", "sh", "toml", "csv"):
        if language != "sh":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
            continue
        for words in map(shlex.split, text.splitlines()):
            if "--cores" in words:
                cli(*words[1:])  # It replaces its process by mpiexec.
            elif words[0] == "biotcg":
                biotcg(*words[1:])
    assert Path("footing-results/probes.csv").read_text().splitlines()[-1].startswith("31557600.0,")


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_page_of_keys_is_what_the_schema_gives():
    assert (ROOT / "docs/case-keys.md").read_text("utf-8") == generate.case_keys(), "run docs/generate.py"


def test_every_function_of_an_expression_is_described():
    assert set(FUNCTIONS) <= set(re.findall(r"\w+", (ROOT / "docs/case-files.md").read_text("utf-8")))


def test_the_gallery_has_each_example_with_its_picture_check_and_command():
    sections = dict(
        re.findall(r"^## (\S+)\n(.*?)(?=^## |\Z)", (ROOT / "docs/gallery.md").read_text("utf-8"), re.M | re.S)
    )
    assert sections.keys() == draw_gallery.PICTURES.keys() == {path.stem for path in EXAMPLES.glob("*.toml")}
    checks = "".join(path.read_text() for path in ROOT.glob("tests/*/test_*example*.py"))
    for name, text in sections.items():
        assert all(
            part in text for part in (f"pictures/{name}.png", "**Check:**", f"example {name} && biotcg")
        )
        assert f"def test_{name.replace('-', '_')}(" in checks
