"""The manual's code runs as written and prints what the manual says."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT

from biotcg.cases import schema
from biotcg.cases.expressions import FUNCTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    return re.findall(rf"```({'|'.join(languages)})\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/python-api.md", "docs/fitting.md"])
def test_the_scripts_print_what_the_page_shows(page, biotcg, capsys):
    names = {}
    for _, code in blocks(page, "python"):
        exec(code, names)
    assert capsys.readouterr().out == "".join(text for _, text in blocks(page, "text")) != ""


def test_the_tutorials_commands_work(biotcg):
    for language, text in blocks("docs/tutorial.md", "sh", "toml", "csv"):
        if language != "sh":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
            continue
        for words in map(shlex.split, text.splitlines()):
            if words[0] == "biotcg":
                biotcg(*words[1:])
    assert Path("footing-results/probes.csv").read_text().splitlines()[-1].startswith("40000000.0,")


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_key_and_function_of_a_case_file_is_described():
    words = set(re.findall(r"\w+", (ROOT / "docs/case-files.md").read_text("utf-8")))
    keys = {
        key
        for table in vars(schema).values()
        if isinstance(table, type) and issubclass(table, schema.Table)
        for key in table.model_fields
    }
    assert not (keys | set(FUNCTIONS)) - words
