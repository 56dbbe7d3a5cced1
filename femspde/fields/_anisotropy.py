"""Geometric anisotropy: H = exp(S), with S symmetric and of zero trace.

The entries of S are the parameters. They are smooth at isotropy, where an angle is undefined,
and det H = 1 keeps `range` the geometric mean of the ranges along the axes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Scalar

_SCALING = 64  # exp(S) = exp(S / 64)⁶⁴
_TAYLOR_TERMS = 12


@dataclass(frozen=True)
class Anisotropy:
    """The longest range over the shortest, and the direction of the longest.

    Attributes:
        ratio: In three dimensions, (longest / middle, longest / shortest).
        angle: In degrees anticlockwise from the x axis; from east, on the sphere. In three
            dimensions, (yaw, pitch, roll): turns about z, the new y and the new x that take the x
            axis to the longest.
    """

    ratio: float | Sequence[float] = 1.0
    angle: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        for ratio in np.ravel(self.ratio):
            _checks.positive("ratio", ratio)
        for angle in np.ravel(self.angle):
            _checks.finite("angle", angle)


def _basis(dim: int) -> Array:
    """The symmetric matrices of zero trace that the parameters multiply."""
    unit = np.eye(dim)
    stretches = [np.diag(unit[k] - unit[-1]) for k in range(dim - 1)]
    shears = [
        np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i])
        for j in range(dim)
        for i in range(j)
    ]
    return np.array(stretches + shears)


def names(dim: int) -> list[str]:
    if dim == 2:
        return ["stretch", "shear"]
    return ["stretch_x", "stretch_y", "shear_xy", "shear_xz", "shear_yz"]


def tensor(entries: Sequence[Scalar], dim: int) -> Array:
    """exp(S) by scaling and squaring, in arithmetic that the complex step can pass through."""
    small = np.tensordot(np.asarray(entries), _basis(dim), 1) / _SCALING
    result = np.eye(dim)
    for k in range(_TAYLOR_TERMS, 0, -1):
        result = np.eye(dim) + small @ result / k
    return np.linalg.matrix_power(result, _SCALING)


def to_entries(anisotropy: Anisotropy, dim: int) -> list[float]:
    from scipy.spatial.transform import Rotation

    ratios, angles = np.ravel(anisotropy.ratio), np.ravel(anisotropy.angle)
    if len(ratios) not in (1, dim - 1) or len(angles) not in (1, 2 * dim - 3):
        raise InputError(
            f"anisotropy needs {dim - 1} ratio(s) and {2 * dim - 3} angle(s) on this mesh."
        )
    turn = Rotation.from_euler("ZYX", np.pad(angles, (0, 3 - len(angles))), degrees=True)
    axes = turn.as_matrix()[:dim, :dim]
    logs = -2 * np.log([1, *np.broadcast_to(ratios, dim - 1)])
    matrix = axes * (logs - logs.mean()) @ axes.T
    return [*np.diag(matrix)[:-1], *(matrix[i, j] for j in range(dim) for i in range(j))]


def from_entries(entries: Sequence[float], dim: int) -> Anisotropy:
    if dim == 2:
        angle = np.degrees(np.arctan2(entries[1], entries[0])) / 2
        return Anisotropy(float(np.exp(np.linalg.norm(entries))), float(angle))
    logs, axes = np.linalg.eigh(np.tensordot(np.asarray(entries), _basis(dim), 1))
    longest = axes[:, 2] * np.copysign(1, axes[0, 2])
    middle = axes[:, 1]
    yaw = np.arctan2(longest[1], longest[0])
    pitch = -np.arcsin(np.clip(longest[2], -1, 1))
    level = np.array([-np.sin(yaw), np.cos(yaw), 0])
    roll = np.arctan2(middle @ np.cross(longest, level), middle @ level)
    angles = np.degrees([yaw, pitch, (roll + np.pi / 2) % np.pi - np.pi / 2])
    return Anisotropy(tuple(np.exp((logs[2] - logs[1::-1]) / 2).tolist()), tuple(angles.tolist()))
