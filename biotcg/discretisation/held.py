"""Firedrake's boundary conditions on any set of nodes."""

import functools

import firedrake as fd
import numpy as np

from biotcg.discretisation.equations import Equations
from biotcg.mesh.elements import Space
from biotcg.mesh.nodes import NodesOutside


class Held(fd.DirichletBC):
    """Takes `Nodes` in place of markers. Firedrake's multigrid makes it anew for each level."""

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        (nodes,) = self.sub_domain
        return nodes.of(self.function_space())


def held_conditions(equations: Equations, field: int, space: Space, values: list[fd.Function]) -> list[Held]:
    """For a field's nodes that are prescribed, or where it does not live. `values` has each component's."""
    own = [(data.component, equations.nodes(data)) for data in equations.prescribed if data.field == field]
    if (cells := equations.fields[field].cells) is not None:
        own += [(component, NodesOutside(cells)) for component in range(len(values))]
    return [
        Held(space.sub(index) if len(values) > 1 else space, values[index], (nodes,)) for index, nodes in own
    ]
