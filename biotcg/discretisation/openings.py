"""The opening of interfaces as a field on their faces, for terms in UFL."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from biotcg.discretisation.bridges import Reading
from biotcg.discretisation.equations import VECTOR, Equations
from biotcg.discretisation.faces import FacePoints
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.names import Markers


def opening_of(equations: Equations, spaces: Spaces, faces: Markers) -> Callable[[np.ndarray], np.ndarray]:
    """Gives it at the vector field's owned nodes. Where interfaces cross it is their mean. Collective."""
    points = FacePoints(equations, spaces, VECTOR, tuple(sorted(faces)))
    reading = Reading(spaces, points.jumps(at_nodes=True)[:: spaces.dimension])
    places = points.ends - spaces.ranges[spaces.comm.rank]
    own, sides = np.nonzero((places >= 0) & (places < spaces.vector_size))
    nodes, count = places[own, sides] // spaces.dimension, spaces.vector.node_set.size
    spread = sparse.csr_array((1 / np.bincount(nodes)[nodes], (nodes, own)), shape=(count, points.count))
    return lambda fields: spread @ reading(fields)
