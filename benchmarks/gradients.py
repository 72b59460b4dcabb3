"""What derivatives cost, in forward runs. The last line printed is the result as JSON."""

import json
import time

import firedrake as fd
import numpy as np

import biotcg
from biotcg.formulas.parameters import parameter
from biotcg.inverse.observations import Readings
from biotcg.inverse.sensitivities import predictions
from biotcg.physics.problem import model_of
from biotcg.timestepping.control import Schedule

CLAY = dict(youngs_modulus=1e7, poisson_ratio=0.3, biot_coefficient=1.0, storage=2e-10, mobility=1e-11)


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def loaded(mesh, solid, load):
    walls = ["left", "right", "bottom"] + ["front", "back"] * (mesh.geometric_dimension == 3)
    return biotcg.Problem(
        mesh, solid, [biotcg.Roller(walls), biotcg.NormalLoad("top", load), biotcg.Pressure("top", 0)]
    )


def observed(mesh, end):
    probes = [biotcg.PointProbe("a", (5,) * mesh.geometric_dimension)]
    times = np.linspace(end / 20, end, 20)
    return probes, [biotcg.Observation("a.p", times, 0 * times)]


def by_cells(cells):
    """A forward run, and the gradient by a stiffness in each cell, over 20 steps of a pulse."""
    mesh = biotcg.rectangle((10, 10), (cells, cells))
    space = fd.FunctionSpace(mesh, "DQ", 0)
    field = fd.Function(space, val=np.random.default_rng(0).uniform(1, 1.2, space.dim()))
    solid = biotcg.Material(density=2000, **CLAY | {"youngs_modulus": 1e7 * field})
    problem = loaded(mesh, solid, lambda x, t: 1e4 * x[0] * biotcg.ricker(t, 150))
    adjoint = biotcg.Adjoint(
        problem, field, biotcg.Misfit(*observed(mesh, 0.01)), 0.01, 5e-4, space_degree=1, solver="direct"
    )
    return seconds(adjoint.value), seconds(adjoint.value_and_gradient)


def by_numbers(mesh, schedule):
    """A forward run, and one with the derivatives by five numbers."""
    constants = {name: parameter(name, value) for name, value in CLAY.items()}

    def build():
        return loaded(mesh, biotcg.Material(density=0, **constants), lambda x, t: 1e4 * x[0])

    probes, observations = observed(mesh, schedule.end)
    readings = Readings(observations, probes, model_of(build()).body, 0, schedule.end)

    def run(names):
        return lambda: predictions(
            lambda: biotcg.Simulation(build(), solver="direct"), schedule, readings, names
        )

    return seconds(run([])), seconds(run(list(CLAY)))


if __name__ == "__main__":
    growing, equal = Schedule(1e6, 1e3, 1.3), Schedule(1e6, 5e4)
    by_cells(4), by_numbers(biotcg.rectangle((10, 10), (2, 2), grading=(2, 2)), equal)
    graded = biotcg.rectangle((10, 10), (24, 24), grading=(3, 0.1))
    numbers = {"23 growing steps": by_numbers(graded, growing), "20 equal steps": by_numbers(graded, equal)}
    print(json.dumps({"cells": by_cells(317), "numbers": numbers}))
