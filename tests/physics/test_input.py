"""Invalid input through the Python API is refused by name."""

import math

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import loaded_block, material, unit_mesh

import biotcg
from biotcg import CG, DG, Displacement, InputError, Pressure, Problem, Roller, Simulation


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"density": -1}, "density must not be negative"),
        ({"density": "heavy"}, "density must be a finite number"),
        ({"youngs_modulus": 0}, "youngs_modulus must be positive"),
        ({"youngs_modulus": math.inf}, "youngs_modulus must be a finite"),
        ({"poisson_ratio": 0.5}, "poisson_ratio must lie strictly"),
        ({"poisson_ratio": None}, "it has youngs_modulus"),
        ({"shear_modulus": 1}, "needs either"),
        ({"storage": math.nan}, "storage must be a finite"),
        ({"storage": [1, 2]}, "storage must be a scalar"),
        ({"mobility": [[1, 2], [2, 1]]}, "mobility must be positive definite"),
        ({"mobility": [[1, 0], [0.5, 1]]}, "symmetric"),
        ({"mobility": np.eye(3)}, "2 rows and columns in 2D"),
        ({"mobility": None, "permeability": 1}, "permeability and viscosity"),
        (
            {"youngs_modulus": None, "poisson_ratio": None, "lame_lambda": -1, "shear_modulus": 1},
            "bulk modulus",
        ),
        ({"youngs_modulus": lambda x: x[0] - 0.5}, "youngs_modulus must be positive"),
        ({"storage": lambda x, t: t}, "not in time"),
    ],
)
def test_materials(changes, message):
    with pytest.raises(InputError, match=message):
        Problem(unit_mesh(), material(**changes))


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ([Pressure("botom", 0)], 'no boundary "botom". Did you mean "bottom"'),
        ([Pressure([], 0)], "list is empty"),
        ([Displacement("top", (0, 0, 0))], "vector of 2 components"),
        ([Displacement("top", z=0)], "no displacement along z"),
        ([Displacement("top")], "either the whole"),
        ([Roller("top"), Displacement("top", y=1)], "conflicts with the Roller"),
        ([biotcg.Traction("top", (0, 1)), Displacement("all", (0, 0))], "conflicts with the Traction"),
        ([Pressure("top", 0), biotcg.Flux("top", 1)], "conflicts with the Pressure"),
        ([biotcg.Temperature("top", 300)], "poroelastic"),
        ([biotcg.Exchange("top", -1, 0)], "not negative"),
        ([biotcg.PointSource((2, 0.5), 1)], "outside the mesh"),
        ([Pressure("top", lambda x, t: math.cos(t))], "functions of `ufl`"),
        ([Pressure("top", lambda x, t: x[0] * math.cos(t))], "functions of `ufl`"),
        ([Pressure("top", lambda x, t: 1 if t > 1 else 0)], "functions of `ufl`"),
        (["top"], "no boundary condition"),
    ],
)
def test_conditions(conditions, message):
    with pytest.raises(InputError, match=message):
        Problem(unit_mesh(), material(), conditions)


def test_regions_need_exactly_one_material():
    mesh = unit_mesh(
        regions={"low": lambda x: x[1] < 0.5, "high": lambda x: x[1] > 0.5, "whole": lambda x: True}
    )
    with pytest.raises(InputError, match="2 cells, in region high.* have no material"):
        Problem(mesh, {"low": material()})
    with pytest.raises(InputError, match="more than one material"):
        Problem(mesh, {"low": material(), "whole": material()})


@pytest.mark.parametrize(
    ("changes", "conditions", "message"),
    [
        ({"density": 0}, [], "floats, free to slide along x and y"),
        ({"density": 0}, [Roller("bottom")], "slide along x\\."),
        ({"density": 0}, [Displacement("left", y=0), Displacement("bottom", x=0)], "free to rotate"),
        ({"storage": 0}, [Roller("all")], "sealed, confined and incompressible"),
        ({"storage": 0, "mobility": 0, "biot_coefficient": 0}, [], "nothing determines the pressure"),
    ],
)
def test_problems_without_a_unique_solution(changes, conditions, message):
    with pytest.raises(InputError, match="no unique solution.*" + message):
        Simulation(Problem(unit_mesh(), material(**changes), conditions), CG(1), 1)


def test_an_exchange_makes_a_confined_incompressible_body_well_posed():
    problem = Problem(
        unit_mesh(), material(storage=0, density=0), [Roller("all"), biotcg.Exchange("top", 1, 4)]
    )
    assert Simulation(problem, DG(0), 1).step(1e9).probe((0.5, 0.5)).pressure == pytest.approx(4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda problem: CG(0), "time degree of cG"),
        (lambda problem: DG(1.5), "time degree of dG"),
        (lambda problem: Simulation(problem, CG(1), 0), "space degree"),
        (lambda problem: Simulation(problem, solver="multgrid"), 'Did you mean "multigrid"'),
        (lambda problem: Simulation(problem, rtol=0), "rtol must be positive"),
        (lambda problem: Simulation(problem, CG(1), 1).steps(1, 0), "step size must be positive"),
        (lambda problem: Simulation(problem, CG(1), 1).steps(1, math.nan), "step size must be a finite"),
        (lambda problem: Simulation(problem, CG(1), 1).steps(1, 1e-20), "too small"),
        (lambda problem: Simulation(problem, CG(1), 1).steps(-1, 0.1), "lies before"),
        (lambda problem: Simulation(problem, CG(1), 1).steps(1, 0.1, tolerance=2), "tolerance"),
        (lambda problem: biotcg.rectangle(cells=(0, 1)), "cells must be"),
        (lambda problem: biotcg.box(size=(1, 1)), "3 entries"),
        (lambda problem: biotcg.TimeSeries([1, 0], [1, 2]), "must increase"),
        (lambda problem: biotcg.TimeSeries([0, 0, 0], [1, 2, 3]), "three times"),
        (lambda problem: Problem(fd.UnitIntervalMesh(2), material()), "plane or of space"),
    ],
)
def test_settings(call, message):
    with pytest.raises(InputError, match=message):
        call(loaded_block(unit_mesh()))


def test_a_load_that_is_not_finite():
    problem = Problem(unit_mesh(), material(), source=lambda x, t: ufl.sqrt(0.25 - t))
    with pytest.raises(InputError, match="not finite at t = 0.3"):
        list(Simulation(problem, CG(1), 1).steps(1, 0.1))
