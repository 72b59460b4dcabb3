"""The discrete adjoint: a step's transpose, and that of the start.

With the step's equations E(increments, old state, controls) = 0, the multipliers solve the transposed stage
system. The blocks are symmetric, and Z^T = P Z P^-1, so that is the step's own system under other data.
"""

import functools
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from biotcg.discretisation.equations import INTEGRAL, RATE, VALUE, Block
from biotcg.discretisation.initial import first_projections, initial_state
from biotcg.discretisation.kinds import bilinear
from biotcg.discretisation.weak_form import form_of, load_form
from biotcg.errors import InputError
from biotcg.formulas.evaluation import set_time, signals_in
from biotcg.inverse.forms import Slope, slopes_of
from biotcg.inverse.operands import Operands, is_static, start_operands, step_operands
from biotcg.mesh.elements import set_values
from biotcg.solvers.operator.products import Product
from biotcg.timestepping.phases import reference_name
from biotcg.timestepping.schemes import Tableau, lagrange
from biotcg.timestepping.stages import StepData
from biotcg.timestepping.statics import Equilibrium, instantaneous_system, starts_at_once, static_keys
from biotcg.timestepping.stepper import Move, Position, Stepper


class Gradient:
    """Sums the derivatives by the controls of the terms and loads, tested with multipliers. Collective."""

    def __init__(self, stepper: Stepper, controls: Sequence[fd.Function]) -> None:
        equations, spaces = stepper.equations, stepper.spaces
        self._controls, self._spaces, self._time = controls, spaces, equations.time
        self.sums = [fd.Cofunction(each.function_space().dual()) for each in controls]

        given = [each.value for each in equations.prescribed] + [
            each for field in equations.fields for each in field.initial
        ]
        if any(map(self.controls, given)):
            raise InputError(
                "a control may stand in materials, terms and loads, but not in prescribed or initial values."
            )
        self._tests = [fd.Function(space) for space in spaces.of_fields]
        self._operands: dict[Block, fd.Function] = {}
        terms = [each for each in equations.integrals if self.controls(bilinear(each, spaces))]
        loads = [load for load in equations.loads if self.controls(load.value)]
        self._terms = form_of(terms, spaces, self._operand, self._tests)
        self._loads = load_form(equations, loads, spaces, self._tests)
        self._signals = [signal for load in loads for signal in signals_in(load.value)]
        self._slopes: dict[ufl.Form, list[Slope]] = {}

    def controls(self, value: ufl.core.expr.Expr) -> bool:
        """Whether a control stands in it."""
        return any(each in self._controls for each in ufl.algorithms.extract_coefficients(value))

    def _operand(self, block: Block) -> fd.Function:
        return self._operands.setdefault(block, fd.Function(self._spaces.of_fields[block.columns]))

    def add_form(self, form: ufl.Form, factor: float) -> None:
        if form not in self._slopes:
            self._slopes[form] = slopes_of(form, self._controls)
        for total, slope in zip(self.sums, self._slopes[form], strict=True):
            if slope is not None:
                total.dat.data[:] += factor * slope()

    def unused(self) -> list[fd.Function]:
        """The controls that none of the forms so far has held."""
        forms = [self._terms, self._loads, *self._slopes]
        return [each for each in self._controls if not any(each in form.coefficients() for form in forms)]

    def _test_with(self, multipliers: np.ndarray) -> None:
        for function, part in zip(self._tests, self._spaces.slices, strict=True):
            set_values(function, self._spaces.signs[part] * multipliers[part])

    def add_terms(self, multipliers: np.ndarray, operands: Operands) -> None:
        """Multipliers are (unknown, column), and belong to equations with the blocks' signs."""
        values = {block: operands(block) for block in self._operands}
        for column in range(multipliers.shape[1] if values else 0):
            self._test_with(multipliers[:, column])
            for block, function in self._operands.items():
                own, part = values[block], self._spaces.slices[block.columns]
                set_values(function, 0 if own is None else own[part, column])
            self.add_form(self._terms, -1.0)

    def add_loads(self, multipliers: np.ndarray, times: np.ndarray) -> None:
        for column, time in enumerate(() if self._loads.empty() else times):
            self._test_with(multipliers[:, column])
            set_time(self._time, self._signals, time)
            self.add_form(self._loads, 1.0)


class Backward:
    """Holds the adjoints of a position, and takes them back move by move. Collective."""

    def __init__(self, stepper: Stepper, first: Position, gradient: Gradient) -> None:
        self._stepper, self._first, self._gradient, self._spaces = stepper, first, gradient, stepper.spaces
        self._state = np.zeros_like(first.state)
        self._copies = {name: np.zeros_like(each) for name, each in first.copies.items()}
        self._standing = np.zeros(self._spaces.size)
        self._history: tuple[np.ndarray, ...] = ()
        self._products = functools.cache(self._product)

    def _product(self, power: int, width: int) -> Product:
        operator = self._stepper.operator
        return operator.sum_of([key for key in operator.plain if key.power == power], width)

    def _times(self, power: int, values: np.ndarray) -> np.ndarray:
        return self._products(power, values.shape[1])(values)

    def step(self, move: Move, of_values: np.ndarray) -> None:
        """`of_values` is the objective's derivative by the slab's values, and is overwritten."""
        slab, table, cut = move.slab, move.slab.table, self._spaces.vector_size
        integrate, w = slab.size * np.linalg.inv(table.rates), 1 + table.carry  # Z^-1, and (stage,)
        massless = self._stepper.massless
        of_values[:, -1] += self._state
        of_increments = of_values[:, int(table.continuous) :].copy()
        if table.continuous:
            slopes = lagrange(table.nodes, table.nodes, 1)[:, 1:] / slab.size
            of_increments[:cut][massless] += of_values[cut : 2 * cut][massless] @ slopes
            of_values[cut : 2 * cut][massless] = of_increments[cut : 2 * cut][massless] = 0
        state, right = of_values.sum(axis=1), of_increments[cut:]
        right[:cut] += (through := of_increments[:cut] @ integrate)
        state[cut : 2 * cut] += through @ w
        for recall in slab.memory:
            right += recall.transposed(self._copies[recall.filter.memory.name], None, None)[2]

        multipliers = self._solve(move, right)
        forces = self._times(INTEGRAL, multipliers @ np.column_stack([w, integrate @ w]))
        state[:cut] -= forces[:cut, 0]
        state[cut:] -= forces[:, 1] + self._times(VALUE, multipliers @ w[:, None])[:, 0]
        remembered = self._remember(move, multipliers, state)
        if move.before.number == 0:
            # Only here can prescribed scalars differ from their data, which the increments then make up for.
            held = self._stepper.constraints.fixed[self._stepper.constraints.integrated :]
            left = self._times(RATE, multipliers @ table.rates / slab.size) + self._times(VALUE, multipliers)
            state[cut + held] -= self._stepper.level.basis.contract(right - left - remembered)[held].sum(
                axis=1
            )
        self._state = state

        self._standing[:cut] += multipliers[:cut] @ w
        self._gradient.add_terms(multipliers, step_operands(move))
        reading, at_nodes = slab.interval.reading(table), multipliers @ table.load_mix
        of_loads = at_nodes @ reading.keeping_mean.T
        of_loads[:cut][massless] = at_nodes[:cut][massless] @ reading.keeping_ends.T
        self._gradient.add_loads(of_loads, reading.times)

    def _solve(self, move: Move, right: np.ndarray) -> np.ndarray:
        stepper, slab, spaces = self._stepper, move.slab, self._spaces
        turn, stages = _symmetriser(slab.table), right.shape[1]
        loads = np.zeros((spaces.size, len(slab.table.nodes)))
        boundary = np.zeros((len(stepper.constraints.fixed), stages))
        further = right @ np.linalg.inv(turn)
        data = StepData(
            np.zeros_like(self._state), slab.table.nodes, loads, boundary, self._history, (), further
        )
        found = spaces.unknowns(stepper.system(slab.table.scheme, slab.size).solve(data)[0])
        self._history = stepper.next_history(self._history, found)
        return found @ turn

    def _remember(self, move: Move, multipliers: np.ndarray, state: np.ndarray) -> np.ndarray | float:
        """Take the copies' adjoints back, and return the transposed memory's forces."""
        total: np.ndarray | float = 0.0
        vector = (np.arange(self._spaces.size) < self._spaces.vector_size)[:, None]
        for recall in move.slab.memory:
            own, name = recall.filter, recall.filter.memory.name
            parts = [multipliers * ~vector, multipliers * vector] if own.memory.of_rate else [multipliers]
            values, rates = [*(-own.forces(part) for part in parts), None][:2]
            if move.before.number == 0:
                total = total - recall.transposed(None, values, rates)[2]
            self._copies[name], of_old, _ = recall.transposed(self._copies[name], values, rates)
            self._spaces.unknowns(state)[:] += of_old[:, 0]
        return total

    def start(self, of_state: np.ndarray, method: str) -> None:
        stepper, first, spaces, cut = self._stepper, self._first, self._spaces, self._spaces.vector_size
        fields, times = (
            spaces.undifferentiated(self._state + of_state),
            np.array([stepper.first_reading(first.time)]),
        )
        if (references := first.references.get(reference_name(None))) is not None:
            self._gradient.add_terms(
                self._standing[:, None], lambda block: -references[:, None] if is_static(block) else None
            )
        for each in stepper.filters:
            copies = self._copies[each.memory.name]
            fields[cut:] += copies[cut:].sum(axis=1) * (not each.memory.lossless)
            fields[:cut] += each.elastic * copies[:cut] @ np.reciprocal(each.memory.times)
        static, given = stepper.operator.sum_of(static_keys(stepper.operator)), self._state + of_state
        multipliers = None
        if stepper.equations.equilibrium:
            multipliers = loaded = self._equilibrium(fields)[:, None]
        elif starts_at_once(stepper):
            multipliers = instantaneous_system(stepper).solve(fields[:, None])[:, None]
            loaded = multipliers * (spaces.signs > 0)[:, None]
            fields = self._times(RATE, multipliers - loaded)[:, 0]
            self._standing += loaded[:, 0]
        if multipliers is not None:
            self._gradient.add_terms(multipliers, start_operands(stepper, first, method))
            self._gradient.add_loads(loaded, times)
        if stepper.equations.prestressed and not stepper.equations.equilibrium:
            fields += static(self._standing)[:, 0]
        given[2 * cut :] = fields[cut:]
        self._projections(given, method)

    def _projections(self, of_given: np.ndarray, method: str) -> None:
        """The initial values depend on the storage and the density, by which their projection is weighted."""
        stepper, spaces, start = self._stepper, self._spaces, self._first.time
        for each in first_projections(stepper.equations, spaces, start, method):
            if terms := [term for term in each.terms if self._gradient.controls(bilinear(term, spaces))]:
                right = fd.Cofunction(each.space.dual())
                set_values(right, spaces.split(of_given)[each.part])
                given = initial_state(stepper.equations, spaces, stepper.constraints, start, method)
                multiplier = spaces.function(each.space, each.solve(right))
                self._gradient.add_form(each.product(terms, each.miss(given), multiplier), 1.0)

    def _equilibrium(self, fields: np.ndarray) -> np.ndarray:
        """Its multipliers. `fields` becomes the adjoint of the given scalars.

        Its displacement acts through the standing load alone, and so does what the supports bear.
        """
        stepper, operator, cut = self._stepper, self._stepper.operator, self._spaces.vector_size
        equilibrium = Equilibrium(stepper, self._first.time)
        stressing, borne = operator.sum_of(equilibrium.stressing), self._standing * equilibrium.supported()
        of_references = operator.sum_of(static_keys(operator))(self._standing)[:, 0]
        fields[:cut] = -of_references[:cut]
        fields[cut:] += stepper.equations.prestressed * of_references[cut:]
        fields += stressing(borne)[:, 0]
        (flows, flowing, steady), (springs, vector, _) = equilibrium.systems()
        multipliers = springs.solve((fields * vector)[:, None])
        fields -= stressing(multipliers)[:, 0]
        of_flows = flows.solve((fields * flowing)[:, None])
        fields[:] = (fields - operator.sum_of(steady)(of_flows)[:, 0]) * ~flowing
        return multipliers - borne + of_flows


@functools.cache
def _symmetriser(table: Tableau) -> np.ndarray:
    """The symmetric P with rates^T = P rates P^-1."""
    values, basis = table.diagonalised
    signs = [sign for value in values for sign in ((1, -1) if value.imag else (1,))]
    inverse = np.linalg.inv(basis)
    return inverse.T * signs @ inverse
