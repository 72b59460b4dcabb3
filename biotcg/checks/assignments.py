"""Notices when the user assigns to a Constant or Function that a solver has read for good."""

import warnings
from collections.abc import Sequence

from ufl.core.expr import Expr

from biotcg.errors import InputError
from biotcg.formulas.inputs import Inputs
from biotcg.physics.model import Model


class FixedInputs:
    """Those of materials, which then get one warning, and those that would spoil the solution. Collective."""

    def __init__(self, model: Model, others: Sequence[Expr] = ()) -> None:
        self._comm, time = model.body.mesh.comm, model.body.time
        self._others = Inputs(self._comm, [*model.fixed, *others], time)
        self._materials = Inputs(self._comm, model.body.material.given, time)
        self._others_as_read, self._materials_as_read = self._others.capture(), self._materials.capture()

    def check(self) -> None:
        if self._others.changed_since(self._others_as_read):
            raise InputError(
                "a Constant or Function has changed that cannot vary in time: one in a velocity, an "
                "acceleration, or a harmonic term. Make a new solver; `save` and `resume` carry a state over."
            )
        if self._materials.changed_since(self._materials_as_read):
            self._materials_as_read = ()
            if self._comm.rank == 0:
                warnings.warn(
                    "a Constant or Function in a material has changed, which has no effect on a solver that "
                    "has read it. Make a new one; `save` and `resume` carry a simulation's state over.",
                    stacklevel=2,
                )
