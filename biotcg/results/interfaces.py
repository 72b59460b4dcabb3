"""The fields of interfaces: a table for each, and frames of their facets for ParaView."""

import re
from collections import defaultdict

import numpy as np

from biotcg.diagnostics.interfaces import KEYS, columns_of
from biotcg.diagnostics.state import State, solution_of
from biotcg.mesh.names import Markers, find_site, lower_faces, named_sites
from biotcg.physics.model import Model
from biotcg.results.fields import simplices_as_xml
from biotcg.results.file_names import INTERFACES


def _on_facets(state: State, markers: Markers | None) -> tuple[np.ndarray, np.ndarray, list]:
    """The nodes' positions and columns, each (facet, node, entry), and the facets' shapes. Collective."""
    solution, parts, shapes = solution_of(state), [], []
    for faces in solution.context.faces:
        points = faces.points
        if (own := np.isin(points.markers, points.markers if markers is None else markers)).any():
            columns = columns_of(solution.on_faces(faces), points.frames)[points.of_nodes[own]]
            columns[~points.present[own]] = np.nan
            parts.append((points.positions[own], columns))
            shapes += [points.shapes[each] for each in points.numbers[own]]
    positions, columns = map(np.concatenate, zip(*parts, strict=True))
    return positions, columns, shapes


class InterfaceTable:
    """In 2D it has all nodes in their order along the interface, and in 3D the vertices. Collective."""

    every_step = False

    def __init__(self, name: str, markers: Markers) -> None:
        self.name, self._markers = f"{INTERFACES}/{re.sub(r'[^A-Za-z0-9_ .+-]|^[ .+-]', '_', name)}", markers

    def rows(self, state: State) -> list[dict[str, float]]:
        positions, columns, shapes = _on_facets(state, self._markers)
        axes = "xyz"[: positions.shape[2]]
        table, names = (
            np.concatenate([positions, columns], axis=2),
            [*axes, *KEYS, *(f"slip_{each}" for each in axes)],
        )
        if len(axes) == 2:
            order = np.array([each.nodes[:, 0].argsort() for each in shapes])
            table, names = (
                _in_order(np.take_along_axis(table, order[..., None], axis=1)),
                ["distance", *names],
            )
        else:
            vertices = np.array([each.hats(each.nodes).argmax(axis=0) for each in shapes])
            table = _at_places(np.take_along_axis(table, vertices[..., None], axis=1).reshape(-1, len(names)))
        return [{"t": state.time} | dict(zip(names, row, strict=True)) for row in table.tolist()]


def _places(points: np.ndarray) -> np.ndarray:
    """A number for each, which rises with x first. Rounding errors make no difference to it."""
    low, size = points.min(axis=0), np.ptp(points, axis=0).max()
    return np.unique(np.rint((points - low) / size * 1e8 + 0.0123), axis=0, return_inverse=True)[1].ravel()


def _at_places(rows: np.ndarray) -> np.ndarray:
    """One row for each place, with the mean of the values that are known there."""
    places, known = _places(rows[:, :3]), ~np.isnan(rows)
    sums, counts = np.zeros((2, places.max() + 1, rows.shape[1]))
    np.add.at(sums, places, np.nan_to_num(rows))
    np.add.at(counts, places, known)
    return np.divide(sums, counts, np.full(sums.shape, np.nan), where=counts > 0)


def _in_order(facets: np.ndarray) -> np.ndarray:
    """From (facet, node along it, entry) to rows that begin with the distance. It goes straight at forks."""
    ends, meeting = _places(facets[:, [0, -1], :2].reshape(-1, 2)).reshape(-1, 2), defaultdict(set)
    for facet, end in np.ndindex(ends.shape):
        meeting[ends[facet, end]].add(facet)
    chains, distance = [], 0.0
    while any(meeting.values()):
        place = min(
            (each for each in meeting if meeting[each]), key=lambda each: (len(meeting[each]) % 2 == 0, each)
        )
        chain, heading = [], np.array([1, -0.0123])
        while meeting[place]:
            ways = {each: facets[each, :: 1 if ends[each, 0] == place else -1] for each in meeting[place]}
            steps = {
                each: (way[-1] - way[0])[:2] / np.linalg.norm((way[-1] - way[0])[:2])
                for each, way in ways.items()
            }
            facet = max(steps, key=lambda each: steps[each] @ heading)  # noqa: B023
            for end in ends[facet]:
                meeting[end].discard(facet)
            chain.append(ways[facet])
            place, heading = ends[facet].sum() - place, steps[facet]
        rows = np.vstack(chain)
        along = distance + np.append(0, np.cumsum(np.linalg.norm(np.diff(rows[:, :2], axis=0), axis=1)))
        chains.append(np.column_stack([along, rows]))
        distance = along[-1]
    return np.vstack(chains)


def interface_tables(model: Model) -> list[InterfaceTable]:
    mesh = model.body.mesh
    names = dict.fromkeys(name for each in model.interfaces for name in named_sites(mesh, each.on))
    return [InterfaceTable(name, lower_faces(mesh, find_site(mesh, name))) for name in names]


def interface_frame(state: State) -> bytes:
    """A VTU file of all interfaces, with straight pieces between points as many as the nodes. Collective."""
    positions, columns, shapes = _on_facets(state, None)
    count = solution_of(state).context.spaces.vector_degree
    lattice, simplices = shapes[0].lattice(count)
    tables = {shape: shape.basis(lattice) for shape in set(shapes)}
    values = np.array([tables[each] for each in shapes]) @ np.concatenate([positions, columns], axis=2)
    width = positions.shape[2]
    values[..., width:] = np.clip(
        values[..., width:], columns.min(axis=1)[:, None], columns.max(axis=1)[:, None]
    )
    points, *scalars, slips = np.split(
        values.reshape(-1, values.shape[2]), width + np.arange(len(KEYS) + 1), axis=1
    )
    cells = (len(lattice) * np.arange(len(shapes))[:, None, None] + simplices).reshape(-1, width)
    return simplices_as_xml(points, cells, dict(zip(KEYS, scalars, strict=True)) | {"slip_vector": slips})
