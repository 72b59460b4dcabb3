"""How loads and prescribed values depend on time: in a run from its start, or in a harmonic response."""

from dataclasses import dataclass, replace
from typing import TypeVar

import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import VECTOR, Load, Prescribed
from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas, components, depends_on_time, signals_in
from biotcg.formulas.integration import integrated
from biotcg.physics.body import Body

Data = TypeVar("Data", Load, Prescribed)


@dataclass(frozen=True)
class Running:
    start: float

    def timed(self, data: Data, body: Body, since: float | None = None) -> Data:
        """With its integrations done, from the start or from a later time."""
        if not data.integrations:
            return data
        start = self.start if since is None else max(since, self.start)
        value = integrated(data.value, body.time, start, data.integrations)
        if isinstance(data, Prescribed) and data.integrations == 2 and since is None:
            value = value + (
                self._at_start(components(body.fields[VECTOR].initial[1])[data.component], body) * body.time
            )
        return replace(data, value=value, integrations=0)

    def _at_start(self, value: Expr, body: Body) -> Expr:
        moving = [body.time, *signals_in(value)]
        numbers = Formulas(moving, body.time)(t=self.start).tolist()
        return ufl.replace(value, dict(zip(moving, map(ufl.as_ufl, numbers), strict=True)))


@dataclass(frozen=True, eq=False)
class Oscillating:
    """Data are amplitudes of exp(i omega t). The time 0 stands for the real part, and 1 for the imaginary."""

    omega: Expr

    def timed(self, data: Data, body: Body, since: float | None = None) -> Data:
        if depends_on_time(data.value, body.time):
            raise InputError("in a harmonic response each value is an amplitude, and cannot depend on t.")
        real, imaginary = 1 - body.time, body.time
        factor = (real, -imaginary / self.omega, -real / self.omega**2)[data.integrations]
        data = replace(data, value=factor * data.value, integrations=0)
        return replace(data, relative=False) if isinstance(data, Prescribed) else data


Clock = Running | Oscillating
