"""The public names that need Firedrake. Importing a name here is all that it takes to export it."""

# ruff: noqa: F401

from biotcg.accuracy.api import Adapted, ToleranceMissed, adapt, estimate
from biotcg.accuracy.estimates import Accuracy
from biotcg.accuracy.rounds import Round
from biotcg.cases.api import Case
from biotcg.diagnostics.energy import Energy
from biotcg.diagnostics.interfaces import InterfaceReading
from biotcg.diagnostics.norms import ErrorNorms, observed_orders
from biotcg.diagnostics.safety import Safety
from biotcg.diagnostics.sections import SectionForces
from biotcg.diagnostics.state import Probe, State, Step
from biotcg.diagnostics.wells import WellReading
from biotcg.formulas.data import MeshField, Samples
from biotcg.formulas.signals import TimeSeries, ricker
from biotcg.harmonic import Harmonic, Response
from biotcg.inverse.adjoint import Adjoint
from biotcg.inverse.fitting import Fit, Parameter, fit
from biotcg.inverse.objectives import Functional, Misfit
from biotcg.inverse.observations import Observation
from biotcg.mesh.finer import refined
from biotcg.mesh.names import boundary_markers, region_markers
from biotcg.mesh.readers import read_mesh
from biotcg.mesh.shapes import box, l_shape, rectangle
from biotcg.mesh.writing import write_mesh
from biotcg.physics.conditions.absorbing import Absorbing
from biotcg.physics.conditions.anchor import Anchor
from biotcg.physics.conditions.displacement import Acceleration, Displacement, Velocity
from biotcg.physics.conditions.exchange import Exchange, HeatExchange
from biotcg.physics.conditions.flux import Flux, HeatFlux
from biotcg.physics.conditions.interface import Interface
from biotcg.physics.conditions.moment_tensor import MomentTensor
from biotcg.physics.conditions.normal_load import NormalLoad
from biotcg.physics.conditions.point_force import PointForce
from biotcg.physics.conditions.point_source import PointHeatSource, PointSource
from biotcg.physics.conditions.prescribed import FieldValue, Pressure, Temperature
from biotcg.physics.conditions.rigid_plate import RigidPlate
from biotcg.physics.conditions.roller import Roller
from biotcg.physics.conditions.seepage import Rain, Seepage, WaterLevel
from biotcg.physics.conditions.tied import Tied
from biotcg.physics.conditions.traction import Traction
from biotcg.physics.conditions.well import Well
from biotcg.physics.laws.own import Law
from biotcg.physics.laws.umat import Umat
from biotcg.physics.manufactured import manufactured
from biotcg.physics.materials import Material, ThermoelasticMaterial
from biotcg.physics.own import ScalarField
from biotcg.physics.problem import Problem
from biotcg.physics.terms import NonlinearTerm, Term
from biotcg.records.samples import read_samples
from biotcg.records.series import read_time_series
from biotcg.results.drawing import draw_field
from biotcg.results.probes import BoundaryProbe, InterfaceProbe, PointProbe
from biotcg.results.profiles import Profile, Receivers
from biotcg.results.recorder import Recorder
from biotcg.results.sections import Section
from biotcg.results.spectra import response_spectrum
from biotcg.results.wishes import Picture
from biotcg.simulation import Simulation
from biotcg.timestepping.collapse import Collapse
from biotcg.timestepping.schemes import CG, DG
from biotcg.verification.exact import (
    barry_mercer_solution,
    column_solution,
    mandel_solution,
    terzaghi_solution,
)
