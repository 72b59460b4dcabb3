"""Measures speed and iterations, prints each table, and rewrites those that docs/ shows.

All of it takes about two hours and 18 GiB, on an otherwise idle machine.
"""

import argparse

import accuracy
import against_stock
import launch
import many_ranks
import page
import roofline
import scaling
import sites
import water
import waves


def machine():
    return f"Measured on {launch.machine()}."


def iterations():
    counts = launch.result_of("iterations.py", None)
    return page.table(["", "16^2", "32^2", "64^2", "128^2"], [[label, *row] for label, row in counts.items()])


def memory():
    rows = [
        [label, plain, *(f"{each / plain:.2f}" for each in others)]
        for label, (plain, *others) in launch.result_of("memory.py", None).items()
    ]
    return page.table(
        ["solver, cells", "a step without, s", "times that with `tortuosity`", "with `viscous_length`"], rows
    )


def gradients():
    found = launch.result_of("gradients.py", None)
    forward, both = found["cells"]
    rows = [
        ["a gradient by 100,489 cells, 20 steps of a wave", forward, both, f"**{both / forward:.1f}**", ""]
    ]
    for label, (forward, both) in found["numbers"].items():
        ratio = both / forward
        rows.append([f"a Jacobian by five numbers, {label}", forward, both, ratio, f"**{ratio / 6:.2f}**"])
    return page.table(["", "a forward run, s", "with derivatives, s", "ratio", "of six forward runs"], rows)


BLOCKS = {
    block.__name__: block
    for block in (
        machine,
        waves.specfem,
        sites.sites,
        sites.sites_cores,
        sites.sites_nonlinear,
        sites.sites_faults,
        sites.sites_size,
        sites.sites_opengeosys,
        sites.sites_yielding_size,
        sites.sites_growth,
        sites.sites_recording,
        water.water,
        accuracy.estimates,
        accuracy.adaptivity,
        scaling.paper,
        against_stock.stock,
        against_stock.time_to_error,
        memory,
        gradients,
        scaling.large,
        scaling.linear,
        scaling.ranks,
        many_ranks.many_ranks,
        roofline.roofline,
        iterations,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=BLOCKS, default=BLOCKS, help="measure these blocks alone"
    )
    for name in parser.parse_args().only:
        text = BLOCKS[name]()
        print(f"\n{name}\n\n{text}\n", flush=True)
        page.publish(name, text)
