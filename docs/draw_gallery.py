"""Runs the bundled examples, and keeps a picture of each for the gallery."""

import contextlib
import tempfile
from pathlib import Path

from PIL import Image, ImageOps

from biotcg.cli import main

DOCS = Path(__file__).parent
# The picture of each example, among its results.
PICTURES = {
    "barry-mercer": "fields",
    "column": "probes",
    "convergence": "fields",
    "dam": "safety",
    "doublet": "probes",
    "earthquake": "receivers/surface",
    "embankment": "fields",
    "energy": "energy",
    "excavation": "sections/wall",
    "injection": "interfaces/fault",
    "l-block": "fields",
    "layered-waves": "fields",
    "mandel": "probes",
    "oedometer": "fit",
    "pumped-well": "probes",
    "slope": "mechanism",
    "slow-wave": "fields",
    "soft-clay": "safety",
    "terzaghi": "probes",
    "thermal-shock": "probes",
    "triaxial": "probes",
    "tunnel": "fields",
}
# The commands of those that are not simply run.
COMMANDS = {
    "dam": ["safety", *(f"--time={days}d" for days in (0, 5, 300))],
    "excavation": ["safety"],
    "oedometer": ["fit"],
    "slope": ["safety"],
    "soft-clay": ["safety", *(f"--time={days}d" for days in (1, 100, 400, 2000))],
}


def keep_pictures(name, results):
    """An example's picture, and the tutorial's."""
    kept = {name: PICTURES[name]} | ({"embankment-probes": "probes"} if name == "embankment" else {})
    for target, picture in kept.items():
        image = Image.open(results / f"{picture}.png").convert("RGB")
        image = ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 8, "white")
        # With a palette, a picture takes a third of the space.
        image = image.quantize(method=Image.Quantize.MAXCOVERAGE)
        image.save(DOCS / "pictures" / f"{target}.png", optimize=True)


def draw_gallery():
    for name in PICTURES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            command = COMMANDS.get(name, ["run"])
            if main(["example", name]) or main([*command, f"{name}.toml", "--output", "."]):
                raise SystemExit(f"the example {name} failed")
            keep_pictures(name, Path())


if __name__ == "__main__":
    draw_gallery()
