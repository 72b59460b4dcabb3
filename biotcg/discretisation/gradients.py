"""The vector field's gradient at a point."""

import numpy as np
from scipy import sparse

from biotcg.discretisation.equations import VECTOR
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import basis, basis_gradients, cell_values
from biotcg.mesh.geometry import jacobians
from biotcg.mesh.names import Cells
from biotcg.mesh.points import Point, all_holding, position


def gradient_weights(spaces: Spaces, point: Point, cells: Cells, axes: int) -> sparse.csr_array:
    """The rows that give its entries from the owned unknowns, as the mean of the cells that meet there.

    In a plane mesh, three `axes` add the hoop of a body of revolution. Collective.
    """
    mesh, dimension = spaces.mesh, spaces.dimension
    own, references = all_holding(mesh, point, cells)
    corners = cell_values(mesh.coordinates)
    radius = position(mesh, point)[0]
    order = spaces.layout.orders[VECTOR]
    rows = np.zeros((axes, axes, len(own), dimension, order.shape[1]))  # (entry, cell, component, node)
    for index, (cell, reference) in enumerate(zip(own, references[:, None], strict=True)):
        jacobian = jacobians(mesh, corners[[cell]], reference)[0, 0]
        slopes = np.linalg.solve(jacobian.T, basis_gradients(spaces.vector, reference)[0])[:, order[cell]]
        for component in range(dimension):
            rows[component, :dimension, index, component] = slopes
        if axes > dimension:
            on_axis = radius < 1e-9 * np.abs(jacobian).max()
            rows[2, 2, index, 0] = (
                slopes[0] if on_axis else basis(spaces.vector, reference)[0, order[cell]] / radius
            )
    local, count = spaces.local_unknowns()[own, spaces.cell_slices[VECTOR]], spaces.comm.allreduce(len(own))
    return sparse.csr_array(
        [spaces.halo.accumulate(local, each) / count for each in rows.reshape(axes**2, *local.shape)]
    )
