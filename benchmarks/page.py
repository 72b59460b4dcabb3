"""Writes tables into the manual."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header, rows):
    """Markdown, with three significant digits for floats."""

    def cell(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def publish(name, text):
    """Replace the block between a page's comments `<!-- name -->` and `<!-- end -->`, if one has it."""
    block = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for path in (path for path in DOCS.glob("*.md") if block.search(path.read_text())):
        path.write_text(block.sub(lambda _: text + "\n", path.read_text(), count=1))
