"""What the demos share: their command line, printing from one rank, and saving the picture."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from mpi4py import MPI

import biotcg


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def new_figure(columns, width=4.4, height=3.8, **options):
    figure = Figure(figsize=(width * columns, height), layout="constrained")
    return figure, figure.subplots(1, columns, **options)


def run(lesson, path, description):
    """Call `lesson(refine=..., solver=...)`, which returns numbers and a figure, and save the figure."""
    parser = argparse.ArgumentParser(
        description=description, epilog="PETSc options, such as -ksp_monitor, work too."
    )
    parser.add_argument(
        "--refine", type=int, default=argparse.SUPPRESS, help="refinements of the coarsest mesh"
    )
    parser.add_argument(
        "--solver", default=argparse.SUPPRESS, help="auto, direct, multigrid, reference-lu, ..."
    )
    parser.add_argument("--output", type=Path, default=Path("demo-results"), help="where the picture goes")
    arguments = vars(biotcg.parse_arguments(parser))
    picture = arguments.pop("output") / Path(path).with_suffix(".png").name
    picture.parent.mkdir(parents=True, exist_ok=True)
    try:
        _, figure = lesson(**arguments)
    except (biotcg.InputError, biotcg.SolverError) as error:
        say(f"error: {error}")
        raise SystemExit(2 if isinstance(error, biotcg.InputError) else 1) from None
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(picture, dpi=100)
    say(f"The picture is {picture}.")
