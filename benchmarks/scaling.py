"""biotcg on large problems. Each public function gives a table."""

import functools
import math
import tempfile

from launch import measure, python
from page import table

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
        ]
    )


def ranks():
    one, two = (measure(count, dimension=3, cells=3, refine=3, steps=6) for count in (1, 2))
    rows = [_row("24^3, one rank", one), _row("24^3, two ranks", two)]
    return (
        table(_HEADER, rows)
        + f"\n\nA step on two ranks is **{one['step'] / two['step']:.2f}** times as fast."
    )
