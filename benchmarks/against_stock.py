"""biotcg beside stock Irksome, in the same run. Each public function gives a block of the page."""

import csv
import math
import tempfile
from pathlib import Path

import matplotlib
from launch import HERE, measure, python
from matplotlib.figure import Figure
from page import picture, table

NO_GUESS = {"ksp_initial_guess_nonzero": False}


def direct():
    case = dict(k=3, r=3, steps=160)
    peer, ours = measure(engine="stock", solver="lu", **case), measure(solver="direct", **case)
    keys = ("total", "step", "memory")
    return table(
        ["solver", "set-up and 160 steps, s", "a step, s", "peak GiB"],
        [
            ["stock Irksome, MUMPS factorised once", *(peer[key] for key in keys)],
            ["biotcg, `direct`", *(ours[key] for key in keys)],
            ["**ratio**", *(f"**{peer[key] / ours[key]:.1f}**" for key in keys)],
        ],
    )


def nonlinear():
    case = dict(nonlinear=True, start=1.2, steps=4)
    peer = measure(engine="stock", solver="lu", **case)
    rows = [["stock Irksome, Newton with MUMPS", peer["step"], 1, peer["memory"], ""]]
    for solver in ("direct", "multigrid"):
        ours = measure(solver=solver, **case)
        speed, gap = peer["step"] / ours["step"], abs(ours["pressure"] / peer["pressure"] - 1)
        rows.append([f"biotcg, `{solver}`", ours["step"], f"**{speed:.0f}**", ours["memory"], f"{gap:.0e}"])
    return table(["solver", "a step, s", "speed over stock", "peak GiB", "gap in the norm of p"], rows)


def _compare_multigrids(peers, **case):
    theirs = {
        f"stock Irksome, {patch} patches under {ksp}": measure(
            engine="stock", solver=patch, smoother_ksp=ksp, steps=3, **case
        )
        for patch, ksp in peers
    }
    ours = {
        "biotcg, `multigrid`": measure(steps=40, **case),
        "the same without its first guess": measure(steps=20, options=NO_GUESS, **case),
    }
    best = min(theirs.values(), key=lambda run: run["step"])
    rows = [
        [name, run["iterations"], run["step"], best["step"] / run["step"], run["memory"]]
        for name, run in (theirs | ours).items()
    ]
    header = [
        f"{best['unknowns']:,} unknowns",
        "iterations",
        "a step, s",
        "speed over stock's best",
        "peak GiB",
    ]
    return table(header, rows)


def multigrid():
    return _compare_multigrids([("star", "chebyshev"), ("star", "gmres"), ("vanka", "gmres")])


def multigrid_distorted():
    return _compare_multigrids([("star", "chebyshev")], distortion=0.2)


def multigrid_3d():
    return _compare_multigrids([("star", "chebyshev")], dimension=3, cells=2, refine=2)


def time_to_error():
    def curve(levels, **case):
        runs = [
            measure(refine=level, size=0.05 / 2**level, steps=20 * 2**level, errors=True, **case)
            for level in levels
        ]
        return [(run["errors"]["nodal"]["grad_u"], run["total"]) for run in runs]

    curves = {"stock, k = r = 1, LU": curve(range(5), engine="stock", solver="lu", k=1, r=1)}
    for n, levels in {1: 5, 2: 4, 3: 4, 4: 3}.items():
        curves[f"biotcg, k = r = {n}"] = curve(range(levels), solver="auto", k=n, r=n)
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        axes.loglog(*zip(*points, strict=True), "o-" if "biotcg" in name else "ks--", label=name)
    axes.set(xlabel="largest L2 error of grad u at the steps' ends", ylabel="set-up and stepping, s")
    axes.invert_xaxis()
    axes.legend()
    targets = (1e-2, 1e-3, 1e-5, 1e-7)
    rows = [[name, *(_cheapest(points, target) for target in targets)] for name, points in curves.items()]
    header = ["seconds to an error of", *(f"1e{round(math.log10(target))}" for target in targets)]
    return table(header, rows) + "\n\n" + picture(figure, "time-to-error", "Run time against error")


def _cheapest(points, target):
    return min((seconds for error, seconds in points if error <= target), default="not reached")


def cold_start():
    def cold(folder, *words):
        caches = tempfile.mkdtemp(dir=folder)
        names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
        variables = {name: f"{caches}/{name}" for name in names}
        return python(*words, cwd=folder, MPLCONFIGDIR=matplotlib.get_cachedir(), **variables)

    with tempfile.TemporaryDirectory() as folder:
        output, peer = cold(folder, HERE / "stock.py")
        rows = [["stock Irksome, MUMPS; it writes nothing", peer, 1.0, f"{float(output.split()[-1]):.2f}"]]
        python("-m", "biotcg", "example", "column", cwd=folder)
        plain = ["--set", "output.fields_every=0", "--set", "output.pictures=false"]
        for name, words in {"probes and energy": plain, "also frames and pictures": []}.items():
            seconds = cold(folder, "-m", "biotcg", "run", "column.toml", "--overwrite", *words)[1]
            *_, last = csv.DictReader(Path(folder, "column-results/probes.csv").read_text().splitlines())
            rows.append([f"`biotcg run`; {name}", seconds, seconds / peer, f"{float(last['middle.p']):.2f}"])
    return table(["whole process", "s", "share of stock's time", "final pressure, Pa"], rows)
