"""biotcg on large problems. Each public function gives a block of the performance page."""

import functools
import math
import tempfile

from launch import measure, python
from matplotlib.figure import Figure
from page import picture, table

_HEADER = ["cells", "unknowns", "set-up, s", "a step, s", "mean iterations", "most", "peak GiB"]
_FIELDS = ("grad_u", "v", "p")


@functools.cache
def _cube(cells, refine, steps):
    return measure(dimension=3, cells=cells, refine=refine, steps=steps, size=0.075 / steps, errors=True)


def _row(label, run):
    return [
        label,
        *(run[key] for key in ("unknowns", "setup", "step", "iterations", "most_iterations", "memory")),
    ]


def paper():
    code = (
        "import resource; from biotcg.cli import main; assert main(['paper']) == 0; "
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)"
    )
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        caches = {name: f"{folder}/{name}" for name in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")}
        for state in ("empty", "filled"):
            output, seconds = python("-c", code, cwd=folder, **caches)
            rows.append([state, seconds, float(output.split()[-1])])
    return table(["compiler cache", "`biotcg paper`, s", "peak GiB"], rows)


def large():
    runs = {f"{2 * 2**refine}^3": _cube(2, refine, 3 * 2**refine // 4) for refine in (2, 3, 4)}
    rows = [_row(label, run) for label, run in runs.items()]
    rows.append(_row("18^3, distorted", measure(dimension=3, cells=9, refine=1, distortion=0.2)))
    errors, before = [], None
    for label, run in runs.items():
        now = run["errors"]["L2"]
        errors.append([label])
        for field in _FIELDS:
            errors[-1] += [
                f"{now[field]:.2e}",
                f"{math.log2(before[field] / now[field]):.2f}" if before else "",
            ]
        before = now
    header = ["cells", "L2 error of grad u", "order", "of v", "order", "of p", "order"]
    return table(_HEADER, rows) + "\n\n" + table(header, errors)


def linear():
    families = {
        2: {4 * 2**refine: measure(refine=refine) for refine in (4, 5, 6, 7)},
        3: {
            cells * 2**refine: _cube(cells, refine, 12) for cells, refine in ((2, 2), (3, 2), (2, 3), (2, 4))
        },
    }
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, key, label in zip(
        figure.subplots(1, 2), ("step", "memory"), ("a step, s", "peak GiB"), strict=True
    ):
        for dimension, runs in families.items():
            sizes, costs = ([run[name] for run in runs.values()] for name in ("unknowns", key))
            axes.loglog(sizes, costs, "o-", label=f"{dimension}D")
            axes.loglog(sizes, [costs[-1] * size / sizes[-1] for size in sizes], "k:", linewidth=0.8)
        axes.set(xlabel="unknowns a step", ylabel=label)
        axes.legend(title="dotted: proportional")
    ratios = []
    for dimension, small, big in ((2, 64, 256), (2, 128, 512), (3, 12, 32)):
        first, last = families[dimension][small], families[dimension][big]
        growth = [last[key] / first[key] for key in ("unknowns", "step", "memory")]
        ratios.append([f"{small}^{dimension} to {big}^{dimension}", *growth, growth[1] / growth[0]])
    long = measure(refine=4, steps=400)
    return "\n\n".join(
        [
            table(
                _HEADER,
                [_row(f"{n}^2", run) for n, run in families[2].items()] + [_row("12^3", families[3][12])],
            ),
            table(["growth of", "unknowns", "time a step", "memory", "time per unknown"], ratios),
            f"From step 200 to step 400 on 64^2 cells, resident memory changes by "
            f"{1024 * long['memory_growth']:.1f} MiB.",
            picture(figure, "scaling", "Time and memory against the unknowns"),
        ]
    )


def ranks():
    one, two = (measure(count, dimension=3, cells=3, refine=3, steps=6) for count in (1, 2))
    rows = [_row("24^3, one rank", one), _row("24^3, two ranks", two)]
    return (
        table(_HEADER, rows)
        + f"\n\nA step on two ranks is **{one['step'] / two['step']:.2f}** times as fast."
    )


def thousand_ranks():
    """Weak scaling from one rank with 16^3 cells to 1,000 of them, on a coarsest mesh of 10^3 cells."""
    latency, bandwidth, disk, width, side = 5e-6, 2e8, 1e9, 2, 16
    steps, options = 4, {"ksp_initial_guess_nonzero": False}
    case = dict(dimension=3, steps=steps, events=True, options=options)
    local, coarse = measure(cells=1, refine=4, **case), measure(cells=10, refine=0, **case)
    events, solve = local["events"], coarse["events"]["BiotDirectSolve"]
    cycles = events["BiotDirectSolve"]["count"] / steps
    exchanges = (
        2 * sum(events[f"Biot{name}"]["count"] for name in ("Operator", "Smoother", "Transfer")) / steps
    )

    def unknowns(nodes_beyond):
        return 3 * (3 * side + nodes_beyond(3)) ** 3 + (2 * side + nodes_beyond(2)) ** 3

    # The smoother reaches one layer of cells beyond the rank's own, on the sides whose vertices it owns.
    ghost_bytes = 8 * width * (unknowns(lambda degree: degree) - unknowns(lambda degree: 0))
    # Each of the four levels has as many exchanges as the finest, and a quarter of the one above's surface.
    halo_bytes = exchanges / 4 * ghost_bytes * 4 / 3
    # u, v and four steps of history at two stages, and the keys of the nodes.
    checkpoint_bytes = 1000 * 8 * (2 + 4 * width + 2) * unknowns(lambda degree: 0)
    coarse_seconds = cycles * (coarse["step"] / coarse["iterations"] / 1000 + solve["time"] / solve["count"])
    rows = [
        ["a rank's own work", f"{cycles:.1f} cycles, measured", local["step"]],
        [
            "halo latency",
            f"{exchanges:.0f} exchanges, measured, with 26 neighbours",
            exchanges * 26 * latency,
        ],
        ["halo volume", f"{halo_bytes / 1e6:.0f} MB a rank", halo_bytes / bandwidth],
        ["reductions", f"{2 * cycles + 16:.0f}, of 10 hops each", (2 * cycles + 16) * 10 * latency],
        ["coarse solve", "10^3 cells; MUMPS at its measured one-core speed", coarse_seconds],
        [
            "one checkpoint",
            f"{checkpoint_bytes / 1e9:.0f} GB from all ranks at once",
            checkpoint_bytes / disk,
        ],
    ]
    return table(["part of a step", "count", "modelled s"], rows)
