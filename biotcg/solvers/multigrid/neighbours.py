"""Fetches from other ranks the cells that this rank's patches reach, so that any mesh overlap will do."""

from dataclasses import dataclass

import numpy as np

from biotcg.discretisation.cell_matrices import CellMatrices
from biotcg.discretisation.equations import Block
from biotcg.mesh.halo import owners, ownership


@dataclass(frozen=True)
class Guests:
    """Cells of other ranks, in the form of `CellLayout` and `CellMatrices`."""

    unknowns: np.ndarray
    corners: np.ndarray
    names: np.ndarray
    kinds: np.ndarray
    blocks: dict[Block, np.ndarray]


def cell_vertices(names: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each vertex of each cell: the cell, its local node, and the number that names the vertex."""
    cells, slots = np.nonzero(np.bitwise_count(corners[:, : names.shape[1]]) == 1)
    return cells, slots, names[cells, slots]


def fetch_guests(cells: CellMatrices, rings: int) -> Guests:
    """The foreign cells at this rank's vertices; with two rings, also those that touch their stars."""
    spaces, layout = cells.spaces, cells.spaces.layout
    comm = spaces.comm
    cell_ranges = ownership(comm, len(cells.kinds))
    first = cell_ranges[comm.rank]

    def by_owner(ranges: np.ndarray, keys: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        ranks = owners(ranges, keys)
        return [rows[ranks == rank] for rank in range(comm.size)]

    def fetch(wanted: np.ndarray) -> Guests:
        wanted = np.unique(wanted[owners(cell_ranges, wanted) != comm.rank])
        parcels = []
        for asked in comm.alltoall(by_owner(cell_ranges, wanted, wanted)):
            sent, kinds = np.unique(cells.kinds[asked - first], return_inverse=True)
            blocks = {key: block[sent] for key, block in cells.blocks.items()}
            own = asked - first
            parcels.append(
                Guests(layout.unknowns[own], layout.corners[own], layout.names[own], kinds, blocks)
            )
        return _joined(comm.alltoall(parcels))

    own, _, vertices = cell_vertices(layout.names, layout.corners)
    stars = np.vstack(
        comm.alltoall(by_owner(spaces.ranges, vertices, np.column_stack([vertices, own + first])))
    )
    guests = fetch(stars[:, 1])
    if rings == 2:
        near = np.union1d(vertices, cell_vertices(guests.names, guests.corners)[2])
        replies = [
            stars[np.isin(stars[:, 0], asked), 1]
            for asked in comm.alltoall(by_owner(spaces.ranges, near, near))
        ]
        guests = fetch(np.concatenate(comm.alltoall(replies)))
    return guests


def _joined(parcels: list[Guests]) -> Guests:
    offsets = np.cumsum([0] + [len(next(iter(parcel.blocks.values()))) for parcel in parcels])
    return Guests(
        np.vstack([parcel.unknowns for parcel in parcels]),
        np.vstack([parcel.corners for parcel in parcels]),
        np.vstack([parcel.names for parcel in parcels]),
        np.concatenate([parcel.kinds + offset for parcel, offset in zip(parcels, offsets, strict=False)]),
        {key: np.concatenate([parcel.blocks[key] for parcel in parcels]) for key in parcels[0].blocks},
    )
