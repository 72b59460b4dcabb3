"""Gathers the public names that need Firedrake."""

# ruff: noqa: F401

from biotcg.cases.series import read_time_series
from biotcg.diagnostics.energy import Energy
from biotcg.diagnostics.norms import ErrorNorms, observed_orders
from biotcg.diagnostics.state import Probe, State, Step
from biotcg.formulas.signals import TimeSeries, ricker
from biotcg.mesh.names import boundary_markers, region_markers
from biotcg.mesh.readers import read_mesh
from biotcg.mesh.shapes import box, l_shape, rectangle
from biotcg.physics.conditions import (
    Absorbing,
    Displacement,
    Exchange,
    Flux,
    NormalLoad,
    PointForce,
    PointSource,
    Pressure,
    Roller,
    Temperature,
    Traction,
)
from biotcg.physics.manufactured import manufactured
from biotcg.physics.materials import Material, ThermoelasticMaterial
from biotcg.physics.problem import Problem
from biotcg.results.drawing import draw_field
from biotcg.simulation import Simulation
from biotcg.timestepping.schemes import CG, DG
from biotcg.verification.exact import (
    barry_mercer_solution,
    column_solution,
    mandel_solution,
    terzaghi_solution,
)
