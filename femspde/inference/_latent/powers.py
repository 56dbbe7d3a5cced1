"""The Box–Cox power under which a response is most nearly Gaussian."""

import numpy as np

from femspde._types import Array
from femspde.inference._families import Transform

_POWERS = np.arange(41) / 20
_MOST_ROWS = 20_000
_SEARCHED = 30  # nearest rows, among which the earlier ones are taken
_RINGS = ((0, 1), (1, 3), (3, 8))  # of those, whose means predict a row


def likeliest_power(y: Array, covariates: Array, points: Array | None) -> float:
    """From 0 to 2. The likelihood is that of a regression whose residuals each follow their nearest
    earlier ones, which stands in for a field. Zeros have no density, so they only rule out 0."""
    kept = np.flatnonzero(y > 0)
    kept = kept[np.lexsort([y[kept], *([] if points is None else points[kept].T)])]
    kept = np.random.default_rng(0).permutation(kept)[:_MOST_ROWS]
    powers = _POWERS if y.all() else _POWERS[1:]
    # With the geometric mean 1, every power has the Jacobian 1.
    unit = y[kept] / np.exp(np.log(y[kept]).mean())
    z = np.column_stack([Transform(float(power)).forward(unit) for power in powers])
    residuals = _left_by(np.column_stack([np.ones(len(z)), covariates[kept]]), z)
    if points is not None and len(z) > _SEARCHED:
        rings = _ring_means(points[kept], residuals)
        residuals = np.transpose(
            [_left_by(r, own) for r, own in zip(rings, residuals.T, strict=True)]
        )
    return float(powers[np.sum(residuals**2, axis=0).argmin()])


def _left_by(design: Array, values: Array) -> Array:
    return values - design @ np.linalg.lstsq(design, values)[0]


def _ring_means(points: Array, values: Array) -> Array:
    """For values (n_rows, k), their means over each row's rings, as (k, n_rows, rings)."""
    from scipy.spatial import KDTree

    _, near = KDTree(points).query(points, _SEARCHED)
    earlier = near < np.arange(len(points))[:, None]
    ranks = np.cumsum(earlier, axis=1)
    means = []
    for first, last in _RINGS:
        ring = earlier & (first < ranks) & (ranks <= last)
        shares = ring / np.maximum(ring.sum(axis=1, keepdims=True), 1)
        means.append(sum(shares[:, [k]] * values[near[:, k]] for k in range(_SEARCHED)))
    return np.transpose(means)
