"""An explosion in porous rock, beside SPECFEM2D: the seconds in which each reaches an error.

The error is the largest of the vertical velocity at a receiver, over its peak, against the exact line source.
SPECFEM2D names the folder of a serial build, with its example poroelastic_semi_infinite_homogeneous.
"""

import functools
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from launch import HERE, python
from page import table
from scipy import interpolate, special

_DELAY = 0.04
# By the scale of the body and the time, and by the error. Each is the fastest that was found to get there.
_PEER = {(1, 3e-3): (53, 3e-4), (1, 1e-3): (68, 1.8e-4), (2, 1e-3): (136, 1.8e-4)}
"""Cells along a side, and the step."""
_OWN = {(1, 3e-3): (16, 8, 5.5e-3, 3), (1, 1e-3): (19, 8, 5e-3, 3), (2, 1e-3): (39, 8, 5e-3, 3)}
"""Cells along a side and their degree, and the step and its degree."""


def _places(scale):
    """The source's and the receiver's. They lie on no node of either mesh, and no echo returns in time."""
    source = 300 * scale - np.array([1.3, 2.9])
    return source.tolist(), (source + 100).tolist()


@functools.cache
def exact():
    """The vertical velocity as a function of time, from the two pressure waves of each frequency."""
    alpha, storage, mass = 1 - 9.6 / 12.2, 0.1 / 1.985e9 + (0.9 - 9.6 / 12.2) / 12.2e9, 2 * 880 / 0.1
    modulus, density, coupling = 6.2e9 + 2 * 5.1e9, 2473 - 880**2 / mass, alpha - 880 / mass
    times, steepness = np.arange(2**17) * 5e-5, (30 * np.pi) ** 2
    moment = np.fft.rfft(1e10 * np.exp(-steepness * (times - _DELAY) ** 2) / (2 * steepness))[1:]
    omega = 2 * np.pi * np.fft.rfftfreq(len(times), times[1])[1:]
    squares = np.roots([modulus / mass, -modulus * storage - density / mass - coupling**2, density * storage])
    radial = 0
    for own, other in (squares, squares[::-1]):  # Of the waves' slownesses.
        share = ((1 - alpha) * (storage - own / mass) + coupling * storage) * mass / modulus / (own - other)
        number = omega * np.sqrt(own)
        radial = radial + share * 0.25j * number * special.hankel2(1, number * 100 * 2**0.5)
    return interpolate.CubicSpline(times, np.fft.irfft(np.append(0, 1j * omega * moment * radial)) / 2**0.5)


def _error(times, velocities):
    return float(abs(velocities - exact()(times)).max() / abs(exact()(np.arange(0, times[-1], 1e-4))).max())


def own(scale, cells, degree, step, time_degree):
    """The whole process's seconds, and the error."""
    source, receiver = _places(scale)
    changes = {"mesh.size": [600 * scale] * 2, "mesh.cells": [cells] * 2, "space.degree": degree}
    changes |= {"time.end": 0.22 * scale, "time.step": step, "time.degree": time_degree}
    changes |= {"point.1.at": source, "probe.1.at": receiver}
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"--set={key}={value}" for key, value in changes.items()]
        seconds = python("-m", "biotcg", "run", HERE / "explosion.toml", "--output", folder, *settings)[1]
        rows = np.genfromtxt(Path(folder, "probes.csv"), delimiter=",", names=True, deletechars="")
    return seconds, _error(rows["t"], rows["receiver.v_y"])


def _changed(text, values):
    for key, value in values.items():
        text, count = re.subn(rf"(?m)^{key}\s*=.*$", f"{key} = {value}", text)
        assert count == 1, key
    return text


def peer(scale, cells, step):
    """The same for its mesher and its solver, which write no pictures."""
    build, (source, receiver), side = Path(os.environ["SPECFEM2D"]).resolve(), _places(scale), 600.0 * scale
    given = build / "EXAMPLES/poroelastic_semi_infinite_homogeneous/DATA"
    values = {"NPROC": 1, "NSTEP": round(0.22 * scale / step), "DT": step, "xmax": side, "nx": cells}
    values |= {"absorbtop": ".true.", "output_color_image": ".false.", "NTSTEP_BETWEEN_OUTPUT_INFO": 10**6}
    values |= {"NTSTEP_BETWEEN_OUTPUT_SEISMOS": 10**6} | dict(
        zip(("xdeb", "zdeb", "xfin", "zfin"), 2 * receiver, strict=True)
    )
    files = {
        "Par_file": _changed((given / "Par_file").read_text(), values).replace(
            "1 200 1 200 1", f"1 {cells} 1 {cells} 1"
        ),
        "SOURCE": _changed((given / "SOURCE").read_text(), dict(zip(("xs", "zs"), source, strict=True))),
        "interfaces.dat": f"2\n2\n0 0\n{side} 0\n2\n0 {side}\n{side} {side}\n{cells}\n",
    }
    with tempfile.TemporaryDirectory() as folder:
        for name in ("DATA", "OUTPUT_FILES"):
            Path(folder, name).mkdir()
        for name, text in files.items():
            Path(folder, "DATA", name).write_text(text)
        began = time.perf_counter()
        for program in ("xmeshfem2D", "xspecfem2D"):
            subprocess.run(build / "bin" / program, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        seconds = time.perf_counter() - began
        times, velocities = np.loadtxt(Path(folder, "OUTPUT_FILES/AA.S0001.BXZ.semv")).T
    return seconds, _error(times + _DELAY, velocities)


def specfem():
    rows = []
    for (scale, goal), setting in _OWN.items():
        own(scale, 2, *setting[1:])  # Fills the compilers' caches.
        theirs, ours = peer(scale, *_PEER[scale, goal]), own(scale, *setting)
        results = [text for seconds, error in (theirs, ours) for text in (seconds, f"{error:.1e}")]
        rows.append(
            [
                f"{600 * scale:,} m, {0.22 * scale} s",
                f"{goal:.0e}",
                *results,
                f"**{theirs[0] / ours[0]:.2f}**",
            ]
        )
    return table(["body, time", "goal", "SPECFEM2D, s", "error", "biotcg, s", "error", "ratio"], rows)
