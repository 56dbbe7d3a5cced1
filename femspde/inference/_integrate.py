"""Integration over the parameters: a grid for up to three, a central composite design for more.

Both work in standardised coordinates z, with position = mode + axes · z on the unbounded scale.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from femspde._errors import ConvergenceWarning, NumericalError, warn
from femspde._types import Array
from femspde.inference._objective import VAGUE_SD, Objective
from femspde.inference._progress import iterate_tasks, progress_bar

_GRID_STEPS = {1: 0.5, 2: 0.75, 3: 1.2}
_GRID_DEPTH = 7.0  # fall in log density at which the grid stops growing
_GRID_POINTS = 3000
_STRETCH = 1.1  # of the composite design's sphere beyond √dimension
_CLOUD = 2**16


@dataclass
class Design:
    """Integration points, with log densities relative to the mode's."""

    mode: Array
    axes: Array
    points: Array
    drops: Array

    @property
    def _is_grid(self) -> bool:
        return len(self.mode) in _GRID_STEPS

    @cached_property
    def _log_volumes(self) -> Array:
        count, dim = self.points.shape
        if self._is_grid:
            return np.full(count, dim * np.log(_GRID_STEPS[dim]))
        # Exact for the mass and the second moments of a standard normal.
        shares = np.r_[1 - _STRETCH**-2, np.full(count - 1, _STRETCH**-2 / (count - 1))]
        return np.log(shares) + (np.sum(self.points**2, axis=1) + dim * np.log(2 * np.pi)) / 2

    def mixture(self) -> tuple[Array, Array]:
        """Positions and weights, less the points that together hold a thousandth of the mass."""
        weights = np.exp(self.drops + self._log_volumes)
        order = np.argsort(-weights, kind="stable")
        kept = order[: np.searchsorted(np.cumsum(weights[order]), 0.999 * weights.sum()) + 1]
        return self.mode + self.points[kept] @ self.axes.T, weights[kept] / weights[kept].sum()

    @cached_property
    def cloud(self) -> tuple[Array, Array]:
        """Many weighted positions that stand for the whole density, for its marginals."""
        from scipy.interpolate import RBFInterpolator
        from scipy.special import ndtri
        from scipy.stats import qmc

        dim = len(self.mode)
        uniform = qmc.Sobol(dim + 1, seed=0).random(_CLOUD)
        if self._is_grid:
            # Fill each grid cell, weighting by an interpolant of the departure from a normal.
            known = self.drops > -4 * _GRID_DEPTH
            points, drops = self.points[known], self.drops[known]
            chance = np.exp(drops / 2) / np.exp(drops / 2).sum()
            cell = np.minimum(np.searchsorted(np.cumsum(chance), uniform[:, -1]), len(points) - 1)
            z = points[cell] + (uniform[:, :-1] - 0.5) * _GRID_STEPS[dim]
            departure = RBFInterpolator(
                points, drops + np.sum(points**2, axis=1) / 2, kernel="cubic"
            )
            weights = np.exp(departure(z) - np.sum(z**2, axis=1) / 2) / chance[cell]
        else:
            # Each half axis gets the sd that explains the fall at its own design point.
            falls = np.clip(-self.drops[1 : 2 * dim + 1], 0.1, 1e3).reshape(2, dim)
            up, down = _STRETCH * np.sqrt(dim / (2 * falls))
            normal = ndtri(uniform[:, :-1])
            scales = np.where(normal > 0, up, down)
            z, weights = normal * scales, scales.prod(axis=1)
        return self.mode + z @ self.axes.T, weights / weights.sum()


def _composite_points(dim: int) -> Array:
    """The centre, the axes, and a two-level fractional factorial of resolution V."""
    columns: list[int] = []
    taken, candidate = {0}, 0
    while len(columns) < dim:
        candidate += 1
        if candidate not in taken:
            # No product of up to four columns of the Walsh matrix may be constant.
            taken |= {candidate, *(candidate ^ a for a in columns)}
            taken |= {candidate ^ a ^ b for a, b in combinations(columns, 2)}
            columns.append(candidate)
    runs = np.arange(1 << columns[-1].bit_length())
    corners = 1.0 - 2 * (np.bitwise_count(runs[:, None] & np.array(columns)) % 2)
    axes = np.sqrt(dim) * np.eye(dim)
    return _STRETCH * np.vstack([np.zeros(dim), axes, -axes, corners])


def _log_density(objective: Objective, position: Array) -> float:
    try:
        return objective(position).value
    except NumericalError:
        return -np.inf  # so extreme that it carries no mass


def integrate(
    objective: Objective, mode: Array, peak: float, curvature: Array, executor: Any, progress: bool
) -> Design:
    values, vectors = np.linalg.eigh(curvature)
    axes = vectors / np.sqrt(np.maximum(values, (2 * VAGUE_SD) ** -2))
    dim = len(mode)
    with progress_bar("Integrating", "points", progress) as bar:

        def drops(points: Array) -> Array:
            return (
                np.fromiter(
                    iterate_tasks(
                        _log_density, objective, list(mode + points @ axes.T), executor, bar
                    ),
                    float,
                )
                - peak
            )

        if dim not in _GRID_STEPS:
            points = _composite_points(dim)
            return Design(mode, axes, points, np.r_[0.0, drops(points[1:])])

        # The grid grows outwards for as long as the density is worth it, so it follows long tails.
        found: dict[tuple[int, ...], float] = {(0,) * dim: 0.0}
        moves = [move for move in product((-1, 0, 1), repeat=dim) if np.abs(move).sum() == 1]
        while len(found) < _GRID_POINTS:
            floor = max(found.values()) - _GRID_DEPTH
            near = {
                tuple(np.add(at, move).tolist())
                for at, drop in found.items()
                if drop > floor
                for move in moves
            }
            if not (frontier := sorted(near - set(found))):
                break
            found |= zip(frontier, drops(np.array(frontier) * _GRID_STEPS[dim]), strict=True)
        else:
            warn(
                "The parameters' posterior is too wide to cover. Give tighter priors.",
                ConvergenceWarning,
            )
    return Design(
        mode, axes, np.array(list(found)) * _GRID_STEPS[dim], np.array(list(found.values()))
    )
