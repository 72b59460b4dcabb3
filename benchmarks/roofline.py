"""The operator's and the smoother's shares of the measured peaks. As a script it prints them as JSON."""

import json
import sys
import timeit

import numpy as np
from launch import result_of
from page import table

CASES = {
    "2D, 128^2": dict(refine=5),
    "3D, 16^3": dict(dimension=3, cells=2, refine=3),
    "3D, 8^3, distorted": dict(dimension=3, cells=2, refine=2, distortion=0.2),
}


def best_seconds(work):
    return min(timeit.repeat(work, number=1, repeat=7))


def peaks():
    """One core's operations a second in OpenBLAS's matrix product, and the bytes a second that it reads."""
    found = {}
    for dtype in ("float64", "float32"):
        factors = np.ones((2, 2000, 2000), dtype)
        found[dtype] = 2 * 2000**3 / best_seconds(lambda factors=factors: np.matmul(*factors))
    large, vector = np.ones((2**15, 2**12)), np.ones(2**12)
    return found | {"bandwidth": large.nbytes / best_seconds(lambda: large @ vector)}


def kernels(setting):
    """For the finest level's operator and smoother: operations, bytes and seconds of one call."""
    from measure import Setting, make_mesh

    import biotcg
    from biotcg.verification.paper import paper_problem

    s = Setting(**setting)
    simulation = biotcg.Simulation(paper_problem(make_mesh(s)), solver="multigrid")
    solver = simulation._run.phases.current.prepare(simulation._run.position, s.size)[0].solver
    pc = solver.ksp.getPC()
    sweep = pc.getMGSmoother(pc.getMGLevels() - 1).getPC().getPythonContext().sweep
    x, y = np.random.default_rng(0).random((2, *sweep.shapes[0]))
    return {
        name: [*kernel.cost(), best_seconds(lambda kernel=kernel: kernel(x, y))]
        for name, kernel in (("operator", solver.fine.product), ("smoother", sweep))
    }


def roofline():
    peak, rows = result_of("roofline.py", None), []
    for label, setting in CASES.items():
        for name, (operations, traffic, seconds) in result_of("roofline.py", setting).items():
            arithmetic = operations / seconds / peak["float64" if name == "operator" else "float32"]
            memory = traffic / seconds / peak["bandwidth"]
            shares = [
                f"**{share:.0%}**" if share == max(arithmetic, memory) else f"{share:.0%}"
                for share in (arithmetic, memory)
            ]
            rows.append(
                [
                    f"{label}: {name}",
                    operations / seconds / 1e9,
                    shares[0],
                    traffic / seconds / 1e9,
                    shares[1],
                ]
            )
    return (
        f"One core multiplies matrices at {peak['float64'] / 1e9:.0f} Gflop/s in double and "
        f"{peak['float32'] / 1e9:.0f} Gflop/s in single precision, and reads {peak['bandwidth'] / 1e9:.0f} "
        "GB/s.\n\n"
    ) + table(["kernel", "Gflop/s", "of the peak", "GB/s", "of the bandwidth"], rows)


if __name__ == "__main__":
    argument = json.loads(sys.argv[1])
    print(json.dumps(kernels(argument) if argument else peaks()))
