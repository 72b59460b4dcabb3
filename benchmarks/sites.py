"""Engineers' meshes, alone and beside OpenGeoSys. Each function named sites gives a table.

Gmsh and OpenGeoSys run in the Python that SITES_PYTHON names, or else in this one.
"""

import csv
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from launch import HERE, python
from page import table

SITES = ("tunnel-tri", "tunnel-quad", "footing-tet", "reservoir-hex")
_PRESSURES = ((-500, 180), (-500, 180), (0, 77000), (0, 35000))
"""About the least and the largest at the end of each site's linear run, in Pa."""
_STRENGTHS = {"tunnel-tri": (150, 0.1, 0), "footing-tet": (22e3, 0.1, -43.5e3)}
"""The soft ground's cohesion and angles, and the horizontal stress in place."""
_LAYERS = {"tunnel-tri": ("y + 10", 2e3), "footing-tet": ("z + 6", 2e4)}
"""What is 0 where the soft ground lies on the stiff, and a pressure in place at which a fault there slips."""
_FAULTS = {
    "elastic": "normal_stiffness = 1e8\nshear_stiffness = 1e7",
    "sealing": "leakance = 0",
    "slipping": "friction_angle = 10",
}
_TOOLS = os.environ.get("SITES_PYTHON", sys.executable)
_RUN = (
    "import resource, sys; from biotcg.cli import main; status = main(); "
    "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20); sys.exit(status)"
)
_folder = functools.cache(tempfile.TemporaryDirectory)


def run_tool(script, *words):
    command = [_TOOLS, HERE / script, *map(str, words)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


@functools.cache
def site_mesh(name, fineness):
    path = Path(_folder().name, f"{name}-{fineness}.msh")
    run_tool("site_meshes.py", name, fineness, path)
    return path


@functools.cache
def _run(name, fineness, solver="auto", changes=(), tables="", cores=1):
    """The summary, with the total seconds, the peak GiB, and the last rows of the tables."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "site.toml").write_text((HERE / "site.toml").read_text() + tables)
        settings = [f"--set={each}" for each in (f"mesh.file={site_mesh(name, fineness)}", *changes)]
        words = ["run", "site.toml", "--output", "out", "--solver", solver, *settings]
        printed = python("-c", _RUN, *words, cwd=folder, ranks=cores, PYTHONPATH=str(HERE.parent))[0]
        result = json.loads(Path(folder, "out/summary.json").read_text())
        for each in ("energy", "probes"):
            *_, last = csv.DictReader(Path(folder, f"out/{each}.csv").read_text().splitlines())
            result |= {key: float(value) for key, value in last.items()}
    result |= {
        "total": result["seconds"]["setup"] + result["seconds"]["stepping"],
        "memory": float(printed.split()[-1]),
    }
    print(name, fineness, result["solver"], *changes, result["seconds"], flush=True)
    return result


def warm_run(name, fineness, solver="auto", changes=(), tables=""):
    """After one step on a coarse mesh has filled the compilers' caches."""
    _run(name, 0.3, solver, (*changes, "time.end=1"), tables)
    return _run(name, fineness, solver, changes, tables)


def sites():
    rows = []
    for name in SITES:
        chosen, multigrid = warm_run(name, 0.6), warm_run(name, 0.6, "multigrid")
        rows.append(
            [
                name,
                chosen["unknowns_per_step"],
                chosen["total"],
                multigrid["total"],
                multigrid["iterations_mean"],
            ]
        )
    return table(["site", "unknowns", "`auto`, s", "`multigrid`, s", "iterations"], rows)


def sites_cores():
    warm_run("footing-tet", 0.3)
    one, two = (_run("footing-tet", 1, cores=cores)["total"] for cores in (1, 2))
    return f"On two cores a footing of 730,000 unknowns runs **{one / two:.2f}** times as fast as on one."


def sites_nonlinear():
    rows = []
    for name, (least, most) in zip(SITES, _PRESSURES, strict=True):
        factor = f"10**(0.52 * tanh(4 * (pressure - {(least + most) / 2}) / {most - least}))"
        laws = tuple(
            f'materials.{region}.mobility="{mobility} * {factor}"'
            for region, mobility in (("soft", 1e-13), ("stiff", 1e-11))
        )
        linear, changing = (warm_run(name, 0.6, changes=changes) for changes in ((), laws))
        ratio = changing["total"] / linear["total"]
        rows.append(
            [name, linear["total"], changing["total"], changing["iterations_mean"], f"**{ratio:.1f}**"]
        )
    return table(["site", "linear, s", "nonlinear, s", "its iterations a step", "ratio"], rows)


def sites_faults():
    rows = []
    for name, solver in itertools.product(_LAYERS, ("direct", "multigrid")):
        whole, (level, stress) = warm_run(name, 0.6, solver), _LAYERS[name]
        for kind, keys in list(_FAULTS.items())[: 3 if solver == "direct" else 2]:
            changes = (f'mesh.interfaces.fault="abs({level}) < 0.01"',)
            if kind == "slipping":
                changes += tuple(f"initial.stress.{key}={-stress}" for key in ("xx", "yy", "zz"))
                changes += (
                    f"boundary.2.normal_load={stress}",
                    f'boundary.3.normal_load="{stress} + 1e5 * t / 86400"',
                )
            own = warm_run(name, 0.6, solver, changes, tables=f'\n[[interface]]\non = "fault"\n{keys}\n')
            ratio = f"**{own['total'] / whole['total']:.2f}**"
            rows.append(
                [
                    f"{name}, `{solver}`",
                    kind,
                    own["iterations_mean"],
                    whole["iterations_mean"],
                    own["total"],
                    ratio,
                ]
            )
    return table(["site", "fault", "iterations a step", "without it", "s", "ratio of times"], rows)


def sites_size():
    runs = [warm_run("footing-tet", fineness, "multigrid") for fineness in (0.88, 2.02)]
    rows = [
        [each[key] for key in ("unknowns_per_step", "total", "iterations_mean", "memory")] for each in runs
    ]
    return table(["the footing's unknowns", "s", "iterations", "peak GiB"], rows)


def _strength(name):
    """As changes of the case."""
    cohesion, angle, sideways = _STRENGTHS[name]
    soft = {"cohesion": cohesion, "friction_angle": angle, "dilation_angle": angle}
    stress = ("xx", "zz" if name.startswith("tunnel") else "yy") if sideways else ()
    return (
        *(f"materials.soft.{key}={value}" for key, value in soft.items()),
        *(f"initial.stress.{key}={sideways}" for key in stress),
    )


def sites_yielding_size():
    changes = (*_strength("footing-tet"), "time.scheme=dg", "time.degree=0", "time.step=43200")
    each = warm_run("footing-tet", 1.28, "multigrid", changes)
    row = [each["unknowns_per_step"], each["iterations_mean"], each["memory"]]
    return table(["unknowns", "iterations a step", "peak GiB"], [row])


def sites_opengeosys():
    rows = []
    for yielding, (name, fineness) in itertools.product(
        (False, True), (("tunnel-tri", 1), ("footing-tet", 0.6))
    ):
        strength, changes = (_STRENGTHS[name], _strength(name)) if yielding else ((), ())
        theirs = json.loads(run_tool("opengeosys.py", site_mesh(name, fineness), *strength).splitlines()[-1])
        probe = f'\n[[probe]]\nname = "top"\nat = {[0] * len(theirs["at"])}'
        changes += ("space.degree=1", "time.scheme=dg", "time.degree=0")
        ours = warm_run(name, fineness, "auto", changes, tables=probe)
        gap = abs(ours["top.u_" + "xyz"[len(theirs["at"]) - 1]] / theirs["lift"] - 1)
        ratio = f"**{theirs['total'] / ours['total']:.0f}**"
        rows.append([name + ", yielding" * yielding, theirs["total"], ours["total"], ratio, f"{gap:.0e}"])
    return table(["site", "OpenGeoSys, s", "biotcg, s", "ratio", "gap in u"], rows)


def sites_growth():
    rows, first = [], 86400 * 0.2 / (1.2**60 - 1)
    for name in ("tunnel-tri", "footing-tet"):
        equal = warm_run(name, 0.6, "direct", ("time.step=1440",))
        growing = _run(name, 0.6, "direct", (f"time.step={first * (1 + 1e-9)}", "time.growth=1.2"))
        rows.append([name, equal["total"], growing["total"], f"**{growing['total'] / equal['total']:.1f}**"])
    return table(["site", "60 equal steps, s", "60 that grow by 1.2, s", "ratio"], rows)


def sites_recording():
    probes = "".join(f'\n[[probe]]\nname = "p{n}"\nat = [{n / 5 - 30}, -5]' for n in range(300))
    rows = []
    for label, frames, tables in (
        ("the energy alone", 0, ""),
        ("300 probes", 0, probes),
        ("a frame every ten steps", 10, ""),
    ):
        seconds = warm_run(
            "tunnel-tri", 0.6, "direct", ("time.step=1440", f"output.fields_every={frames}"), tables=tables
        )["seconds"]
        rows.append([label, *seconds.values(), f"{seconds['diagnostics'] / seconds['stepping']:.0%}"])
    return table(
        ["60 steps on tunnel-tri", "set-up, s", "stepping, s", "recording, s", "of the stepping"], rows
    )
