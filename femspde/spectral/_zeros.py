"""The poles of a spectrum, and the powers by which it rises towards a point or falls far out.

Everything here works on its logarithm, a `Height` of points (..., n_axes).
"""

from collections.abc import Callable

import numpy as np

from femspde._types import Array

Height = Callable[[Array], Array]

_CANDIDATES = {1: 2000, 2: 10_000, 3: 20_000, 4: 20_000}  # by the number of axes
_SPREAD = 1.5  # the sd of the candidates' decades
_BRACKETS = 3  # directions along which a start must be higher than its neighbours
_STARTS_PER_DECADE = 4
_SAMPLES, _ELITE, _MEMORY, _ROUNDS = 40, 8, 0.4, 300  # of a climb
_FLAT = 1e-4  # the spread of heights at which a climb has reached a smooth top
_FINEST = 1e-15  # a climb's least step, as a share of its place
_SLIDE = 100  # a climb that changes |ξ| by this factor is heading for the origin or infinity
_BESIDE = 1e-9  # the relative distance at which a pole, unlike a peak, is already lower
_DROP = 0.3
_SETTLED = 5e-3  # the difference between successive decades' powers, at which they are the limit


def _climb(height: Height, starts: Array, step: float) -> Array:
    """The tops above starts (n, n_axes), or NaN for those that slide away.

    Each cloud of samples takes the mean and the shape of its highest members. Only their order
    matters, so cusps and thin oblique ridges are no harder than round hills.
    """
    rng = np.random.default_rng(0)
    count, axes = starts.shape
    radii = np.linalg.norm(starts, axis=1)
    means, tops, highest = starts.copy(), starts.copy(), height(starts)
    shapes = step * radii[:, None, None] * np.eye(axes)
    going = np.arange(count)
    for _ in range(_ROUNDS):
        if not len(going):
            break
        normals = rng.normal(size=(len(going), _SAMPLES, axes))
        samples = means[going, None] + normals @ shapes[going].mT
        heights = height(samples)
        rows, elite = np.arange(len(going))[:, None], np.argsort(-heights, axis=1)[:, :_ELITE]
        normals, samples, heights = normals[rows, elite], samples[rows, elite], heights[rows, elite]
        better = heights[:, 0] > highest[going]
        tops[going[better]], highest[going[better]] = samples[better, 0], heights[better, 0]
        means[going] = samples.mean(axis=1)
        scatter = _MEMORY * np.eye(axes) + (1 - _MEMORY) * normals.mT @ normals / _ELITE
        shapes[going] = shapes[going] @ np.linalg.cholesky(scatter)
        moved = np.linalg.norm(tops[going], axis=1) / radii[going]
        slid = np.abs(np.log(moved)) > np.log(_SLIDE)
        tops[going[slid]] = np.nan
        steep = heights[:, 0] - heights[:, -1] > _FLAT
        coarse = np.abs(np.linalg.det(shapes[going])) > (_FINEST * radii[going]) ** axes
        going = going[~slid & steep & coarse & np.isfinite(highest[going])]
    return tops


def _is_pole(height: Height, point: Array) -> bool:
    offsets = np.random.default_rng(0).normal(size=(4, len(point))) * np.linalg.norm(point)
    top, *beside = height(point + _BESIDE * np.r_[[0 * point], offsets, -offsets])
    return bool(top == np.inf or top - max(beside) > _DROP)


def candidates(axes: int) -> Array:
    """Random points in all directions, at lengths from about 10⁻⁵ to 10⁵."""
    rng = np.random.default_rng(0)
    count = _CANDIDATES[axes]
    return rng.normal(size=(count, axes)) * 10 ** rng.normal(0, _SPREAD, (count, 1))


def poles(height: Height, points: Array) -> list[Array]:
    """Poles away from the origin, sought from those of the points that stand out in each decade."""
    rng = np.random.default_rng(1)
    radii = np.linalg.norm(points, axis=1)
    sizes = radii * 10 ** rng.uniform(-1.7, -0.3, len(points))
    offsets = rng.normal(size=(_BRACKETS, *points.shape)) * sizes[:, None]
    prominence = height(points) - height(points + np.r_[offsets, -offsets]).max(axis=0)
    prominent = np.flatnonzero(prominence > _FLAT)
    prominent = prominent[np.argsort(-prominence[prominent])]
    bands = np.floor(_STARTS_PER_DECADE * np.log10(radii[prominent]))
    starts = points[prominent[np.unique(bands, return_index=True)[1]]]
    tops = _climb(height, starts, 0.03)
    return [top for top in tops if np.isfinite(top).all() and _is_pole(height, top)]


def order_along(height: Height, centre: Array, direction: Array, radii: Array) -> float:
    """The p in spectrum ~ distance⁻ᵖ, as it last settles over these radii; else NaN."""
    heights = height(centre + radii[:, None] * direction)
    if np.isinf(heights[-1]):
        return np.inf
    orders = -np.diff(heights) / np.diff(np.log(radii))
    settled = orders[1:][np.abs(np.diff(orders)) < _SETTLED]
    return float(settled[-1]) if len(settled) else np.nan


def principal_orders(height: Height, centre: Array, radii: Array) -> tuple[Array, Array]:
    """Orders and their directions: the highest one, then the highest one across that, and so on.

    A spectrum 1 / Σ|xᵢ|^pᵢ in any axes gives the pᵢ. Along a set of poles, the order is infinite.
    """
    basis = np.eye(len(centre))
    rng = np.random.default_rng(2)
    orders, directions = [], []
    while len(basis):

        def on_sphere(weights: Array, basis: Array = basis) -> Array:
            lengths = np.linalg.norm(weights, axis=-1, keepdims=True)
            return height(centre + radii[-1] * (weights / lengths) @ basis)

        found = np.eye(len(basis))
        if len(basis) > 1:
            found = np.r_[found, _climb(on_sphere, rng.normal(size=(3, len(basis))), 0.3)]
        heights = on_sphere(found)
        weights = found[np.argmax(heights >= heights.max() - _DROP)]  # an axis, if it is as high
        weights = weights / np.linalg.norm(weights)
        direction = weights @ basis
        endless = len(basis) > 1 and _is_pole(height, centre + radii[-1] * direction)
        orders.append(np.inf if endless else order_along(height, centre, direction, radii))
        directions.append(direction)
        basis = np.linalg.svd(weights[None])[2][1:] @ basis
    return np.array(orders), np.array(directions)
