"""Integration over the parameters: a grid for up to three, a central composite design for more.
Where that design finds the posterior far from normal, `scattered` points are added to it.

All work in standardised coordinates z, with position = mode + axes · z on the unbounded scale. See
Rue, Martino and Chopin 2009, section 6.5, and for the marginals Martins, Simpson, Lindgren and Rue
2013, "Bayesian computing with INLA: new features".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy.special import ndtri

from femspde._errors import NumericalError
from femspde._types import Array
from femspde.inference._fitting.doubts import Doubt, doubt
from femspde.inference._fitting.objective import VAGUE_SD, Objective
from femspde.inference._fitting.saddles import CONVEX
from femspde.inference._fitting.scattered import interpolated, scatter
from femspde.inference._tasks import Executor, iterate_tasks, progress_bar

_GRID_STEPS = {1: 0.5, 2: 0.75, 3: 1.2}  # by dimension
_GRID_DEPTH = 7.0  # fall in log density at which the grid stops growing
_GRID_POINTS = 3000
_INTERPOLATED_DEPTH = 4 * _GRID_DEPTH  # a deeper point would only make the interpolant ring
_STRETCH = 1.1  # of the composite design's sphere beyond √dimension
_FALLS = (0.1, 1e3)  # the least and the most that a half axis is taken to fall
_WIDEST_SD = 2 * VAGUE_SD
_KEPT_MASS = 0.999
_CLOUD = 2**16
_SCATTERED_CLOUD = 2**15
# The composite design is enough if its falls miss a normal's by less than this, as a root mean
# square relative to that fall, and no sd on the unbounded scale is above the second.
_NEARLY_NORMAL = 0.15
_NARROW = 0.3
_ADRIFT = 0.25  # a last change of the moments, in sds, that is warned of
_TOO_WIDE = "The parameters' posterior is too wide to cover. Give tighter priors."


@dataclass
class IntegrationPoints:
    """`points` (count, dim) in the coordinates of `axes` (dim, dim) about the `mode` (dim,), and
    the `drops` (count,) of the log density there, relative to the mode's. Each parameter is on its
    own unbounded scale."""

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
        enough = np.searchsorted(np.cumsum(weights[order]), _KEPT_MASS * weights.sum())
        kept = order[: enough + 1]
        return self.mode + self.points[kept] @ self.axes.T, weights[kept] / weights[kept].sum()

    @cached_property
    def cloud(self) -> tuple[Array, Array]:
        """Many weighted positions that stand for the whole density, for its marginals."""
        from scipy.stats import qmc

        uniform = qmc.Sobol(len(self.mode) + 1, seed=0).random(_CLOUD)
        z, weights = self._fill_cells(uniform) if self._is_grid else self._fill_half_axes(uniform)
        return self.mode + z @ self.axes.T, weights / weights.sum()

    def _fill_cells(self, uniform: Array) -> tuple[Array, Array]:
        """Points in the grid's cells, weighted by an interpolant of the departure from a normal."""
        from scipy.interpolate import RBFInterpolator

        known = self.drops > -_INTERPOLATED_DEPTH
        points = self.points[known]
        drops = self.drops[known]
        chance = np.exp(drops / 2) / np.exp(drops / 2).sum()
        cell = np.minimum(np.searchsorted(np.cumsum(chance), uniform[:, -1]), len(points) - 1)
        z = points[cell] + (uniform[:, :-1] - 0.5) * _GRID_STEPS[len(self.mode)]
        departure = RBFInterpolator(points, drops + np.sum(points**2, axis=1) / 2, kernel="cubic")
        return z, np.exp(departure(z) - np.sum(z**2, axis=1) / 2) / chance[cell]

    def _fill_half_axes(self, uniform: Array) -> tuple[Array, Array]:
        """Each half axis gets the sd that explains the fall at its own design point."""
        dim = len(self.mode)
        falls = np.clip(-self.drops[1 : 2 * dim + 1], *_FALLS).reshape(2, dim)
        up, down = _STRETCH * np.sqrt(dim / (2 * falls))
        normal = ndtri(uniform[:, :-1])
        sds = np.where(normal > 0, up, down)
        return normal * sds, sds.prod(axis=1)


@dataclass
class ScatteredPoints(IntegrationPoints):
    """Points with no pattern, of which predictions mix those with `weights` (count,) above zero."""

    weights: Array

    def mixture(self) -> tuple[Array, Array]:
        kept = self.weights > 0
        return self.mode + self.points[kept] @ self.axes.T, self.weights[kept]

    @cached_property
    def cloud(self) -> tuple[Array, Array]:
        draws = interpolated(self.points, self.drops, _SCATTERED_CLOUD)
        return self.mode + draws.z @ self.axes.T, draws.weights


def integrate(
    objective: Objective,
    mode: Array,
    peak: float,
    curvature: Array,
    executor: Executor | None,
    progress: bool,
) -> tuple[IntegrationPoints, list[Doubt]]:
    """Points about the `mode`, where the log density is `peak`, and what they leave in doubt."""
    dim = len(mode)
    values, vectors = np.linalg.eigh(curvature)
    # An eigenvector's sign is left to rounding, and the points must not be.
    vectors *= np.where(np.sqrt(np.arange(2, dim + 2)) @ vectors < 0, -1, 1)
    axes = vectors / np.sqrt(np.maximum(np.abs(values), _WIDEST_SD**-2))
    frame = objective.plain(mode), objective.to_plain @ axes
    doubts = []
    if convex := values.min() < CONVEX:
        message = (
            "The log posterior curves upwards at its mode, which lies at a limit or in rounding "
            "error. The integration followed the density itself, not that curvature."
        )
        doubts.append(doubt(message))
    with progress_bar("Integrating", "points", progress) as bar:

        def drops_at(points: Array) -> Array:
            positions = list(mode + points @ axes.T)
            densities = iterate_tasks(_log_density, objective, positions, executor, bar)
            return np.fromiter(densities, float) - peak

        if dim in _GRID_STEPS:
            points, drops = _grid(dim, drops_at)
            if len(points) >= _GRID_POINTS:
                doubts.append(doubt(_TOO_WIDE, warned=True, affects_predictions=True))
            return IntegrationPoints(*frame, points, drops), doubts
        points = composite_points(dim)
        drops = np.r_[0.0, drops_at(points[1:])]
        if not convex and _nearly_normal(points, drops, axes):
            return IntegrationPoints(*frame, points, drops), doubts
        found = scatter(points, drops, drops_at)
    if found.change > _ADRIFT:
        doubts.append(doubt(_TOO_WIDE, warned=True, affects_predictions=True))
    return ScatteredPoints(*frame, found.points, found.drops, found.weights), doubts


def _nearly_normal(points: Array, drops: Array, axes: Array) -> bool:
    """A wide posterior can have a long tail or a plateau that begins beyond the design's sphere."""
    misses = 2 * drops[1:] / np.sum(points[1:] ** 2, axis=1) + 1
    widest = np.linalg.norm(axes, axis=1).max()
    return bool(np.sqrt(np.mean(misses**2)) < _NEARLY_NORMAL and widest < _NARROW)


def _log_density(objective: Objective, position: Array) -> float:
    try:
        return objective(position).value
    except NumericalError:
        return -np.inf  # so extreme that it carries no mass


def _grid(dim: int, drops_at: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Points and drops of a grid that grows for as long as the density is worth it, and so follows
    long tails."""
    found: dict[tuple[int, ...], float] = {(0,) * dim: 0.0}
    moves = [move for move in product((-1, 0, 1), repeat=dim) if np.abs(move).sum() == 1]
    while len(found) < _GRID_POINTS:
        floor = max(found.values()) - _GRID_DEPTH
        high = [cell for cell, drop in found.items() if drop > floor]
        near = {tuple(np.add(cell, move).tolist()) for cell in high for move in moves}
        if not (frontier := sorted(near - set(found))):
            break
        found |= zip(frontier, drops_at(np.array(frontier) * _GRID_STEPS[dim]), strict=True)
    return np.array(list(found)) * _GRID_STEPS[dim], np.array(list(found.values()))


def composite_points(dim: int) -> Array:
    """The centre, the axes, and a two-level fractional factorial of resolution V (Sanchez and
    Sanchez 2005, "Very large fractional factorial and central composite designs")."""
    columns: list[int] = []
    taken = {0}
    candidate = 0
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
