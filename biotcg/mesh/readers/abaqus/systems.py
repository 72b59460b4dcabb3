"""Coordinate systems of nodes, and the placing of instances. Points are arrays of (point, axis)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import cosdg, sindg

from biotcg.mesh.readers.abaqus.cards import Card, Line


@dataclass(frozen=True)
class Frame:
    origin: np.ndarray
    axes: np.ndarray
    """A row for each local axis, in global coordinates."""

    def place(self, points: np.ndarray) -> np.ndarray:
        return self.origin + points @ self.axes


def rectangular(points: np.ndarray, system: str, line: Line) -> np.ndarray:
    """From the coordinates of *NODE, SYSTEM=. Angles are in degrees, and the second rises from x-y."""
    radius, angle, third = points.T
    match system.upper():
        case "R" | "RC":
            return points
        case "C":
            return np.column_stack([radius * cosdg(angle), radius * sindg(angle), third])
        case "S":
            level = radius * cosdg(third)
            return np.column_stack([level * cosdg(angle), level * sindg(angle), radius * sindg(third)])
    raise line.error(f"SYSTEM={system[:40]} is not supported. Use R, C or S.")


def local_frame(card: Card) -> Frame | None:
    """That of *SYSTEM: an origin, perhaps a point on the x-axis, and perhaps one in the x-y plane."""
    card.parameters()
    if not card.rows:
        return None
    first, second = _numbers(card, 6, 3)
    origin, has_plane = first[:3], len(card.rows) > 1
    if len(card.rows[0].words()) <= 3 and not has_plane:
        return Frame(origin, np.eye(3))
    along = first[3:] - origin
    # Without a third point the z-axis stays, and the x-axis is projected.
    x = _direction(along if has_plane else along * (1, 1, 0), card)
    z = _direction(np.cross(x, _direction(second - origin, card)), card, 1e-12) if has_plane else np.eye(3)[2]
    return Frame(origin, np.array([x, np.cross(z, x), z]))


def instance_frame(card: Card) -> Frame | None:
    """That of *INSTANCE: a translation, and after it a rotation about the line through two points."""
    shift, turn = _numbers(card, 3, 7)
    start, end, angle = turn[:3], turn[3:6], turn[6]
    if not angle:
        return Frame(shift, np.eye(3)) if shift.any() else None
    # Rodrigues's formula, in degrees so that right angles are exact.
    axis, cosine = _direction(end - start, card), cosdg(angle)
    axes = cosine * np.eye(3) + sindg(angle) * np.cross(axis, np.eye(3)) + (1 - cosine) * np.outer(axis, axis)
    return Frame(start + (shift - start) @ axes, axes)


def _numbers(card: Card, *counts: int) -> list[np.ndarray]:
    """The numbers of each data line, with 0 for those left out."""
    if len(card.rows) > len(counts):
        raise card.rows[len(counts)].error(f"{card.title} takes at most {len(counts)} data lines.")
    numbers = [np.zeros(count) for count in counts]
    for row, values in zip(card.rows, numbers, strict=False):
        if len(words := row.words()) > len(values):
            raise row.error(f"this line of {card.title} takes at most {len(values)} numbers.")
        values[: len(words)] = [row.real(word) for word in words]
    return numbers


def _direction(vector: np.ndarray, card: Card, least: float = 0.0) -> np.ndarray:
    if not (length := np.linalg.norm(vector)) > least:
        raise card.line.error(f"the points of {card.title} define no axes. Move them apart.")
    return vector / length
