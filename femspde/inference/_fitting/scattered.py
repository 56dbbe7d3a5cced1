"""Integration over four or more parameters whose posterior is far from normal.

The log density is interpolated between the points where it is known, by a quadratic plus cubic
radial functions. Each round draws new points from a flattened copy of that interpolant, until its
moments settle (after Bliznyuk, Ruppert, Shoemaker, Regis, Wild and Mugunthan 2008, "Bayesian
calibration and uncertainty analysis for computationally expensive models using optimization and
radial basis function approximation"). Predictions then mix a few of the points, with positive
weights that give those moments.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from femspde._types import Array
from femspde.linalg import batches

_POINTS_PER_PARAMETER = 12  # in each round
_FEWEST_ROUNDS = 2  # plus the dimension
_MOST_ROUNDS = 16
_DRAWS = 2**13  # of the interpolant, in each round
_FLATTENING = 0.5  # the power of the density that new points are drawn from
_SETTLED = 0.04  # the most that a round may change a mean or an sd, in sds, over √dimension
_CALM_ROUNDS = 2
_DEPTH = 6.0  # plus the dimension: a fall in log density beyond which the values are compressed
_FAILED_DEPTH = 100.0  # in such depths: where a point that could not be evaluated is put
_BANDWIDTH = 0.6  # of the kernels about the points, in their own sds
_BROAD_SHARE = 0.4  # of the draws, which come from one normal over all the points
_BROAD_WIDTH = 1.4  # of that normal, in the points' sds
_OPTIMISM = 4.0  # added to the log density for each sd from the nearest point, to find tails
_FIRM = 100.0  # the weight of the first two moments, beside the next two


class Scatter(NamedTuple):
    """`points` (count, dim), their `drops` and mixture `weights` (count,), and the last `change`
    of the moments, in sds."""

    points: Array
    drops: Array
    weights: Array
    change: float


class Draws(NamedTuple):
    """Positions `z` (count, dim) about the points. The rest is (count,): the logs of the
    interpolated density and of the one that they come from, and the sds to the nearest point."""

    z: Array
    log_density: Array
    log_proposal: Array
    gaps: Array

    @property
    def weights(self) -> Array:
        return softmax(self.log_density - self.log_proposal)


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean, and a square root of the covariance."""
    covariance = np.cov(points.T, aweights=weights, bias=True)
    values, vectors = np.linalg.eigh(covariance)
    return weights @ points, vectors * np.sqrt(np.maximum(values, 1e-12)) @ vectors.T


def _compressed(drops: Array, depth: float) -> Array:
    """Very low values would make the interpolant ring, and carry no mass."""
    falls = np.minimum(drops.max() - drops, _FAILED_DEPTH * depth) / depth
    return -depth * np.where(falls < 1, falls, 1 + np.log(np.maximum(falls, 1)))


def interpolated(points: Array, drops: Array, count: int, seed: int = 0) -> Draws:
    from scipy.interpolate import RBFInterpolator
    from scipy.spatial.distance import cdist
    from scipy.stats import qmc

    dim = points.shape[1]
    heights = _compressed(drops, _DEPTH + dim)
    chances = softmax(heights * _FLATTENING / 2)
    centre, root = _moments(points, chances)
    known = np.linalg.solve(root, (points - centre).T).T
    interpolant = RBFInterpolator(known, heights, kernel="cubic", degree=2)

    # A kernel about each point follows curved tails, and a broad one fills the gaps between them.
    centres = np.vstack([known, np.zeros(dim)])
    widths = np.append(np.full(len(known), _BANDWIDTH), _BROAD_WIDTH)
    shares = np.append((1 - _BROAD_SHARE) * chances, _BROAD_SHARE)
    uniform = qmc.Sobol(dim + 1, seed=seed).random(count)
    kernel = np.minimum(np.searchsorted(np.cumsum(shares), uniform[:, 0]), len(known))
    draws = centres[kernel] + widths[kernel, None] * ndtri(np.clip(uniform[:, 1:], 1e-9, 1))
    proposal = np.empty(count)
    gaps = np.empty(count)
    for batch in batches(count, 8 * len(centres)):
        squares = cdist(draws[batch], centres, "sqeuclidean")
        proposal[batch] = np.exp(-squares / (2 * widths**2)) @ (shares / widths**dim)
        gaps[batch] = np.sqrt(squares[:, :-1].min(axis=1))
    # Far from every point the interpolant may rise, but not much above the highest one known.
    log_density = np.minimum(interpolant(draws), 1.0)
    return Draws(centre + draws @ root, log_density, np.log(proposal), gaps)


def scatter(points: Array, drops: Array, drops_at: Callable[[Array], Array]) -> Scatter:
    """Add to the first `points`, which must determine a quadratic."""
    dim = points.shape[1]
    rng = np.random.default_rng(0)
    last = np.zeros(2 * dim)
    changes = []
    for round_ in range(_MOST_ROUNDS + 1):
        found = interpolated(points, drops, _DRAWS, round_)
        draws = found.z
        weights = found.weights
        mean = weights @ draws
        sds = np.sqrt(weights @ (draws - mean) ** 2)
        changes.append(float(np.max(np.abs(np.r_[mean, sds] - last) / np.r_[sds, sds])))
        last = np.r_[mean, sds]
        calm = max(changes[-_CALM_ROUNDS:]) < _SETTLED * np.sqrt(dim)
        if (calm and round_ >= _FEWEST_ROUNDS + dim) or round_ == _MOST_ROUNDS:
            break
        # The largest of log weight plus Gumbel noise are a sample without replacement.
        hoped = found.log_density + _OPTIMISM * found.gaps
        keys = _FLATTENING * hoped - found.log_proposal + rng.gumbel(size=_DRAWS)
        new = draws[np.argsort(-keys)[: _POINTS_PER_PARAMETER * dim]]
        points = np.vstack([points, new])
        drops = np.append(drops, drops_at(new))
    return Scatter(points, drops, _matching(points, drops, found), changes[-1])


def _matching(points: Array, drops: Array, draws: Draws) -> Array:
    """Weights for the points, most of them zero, that give the draws' mean and covariance, and as
    nearly as they can each coordinate's skewness and kurtosis. They give the mean log density too,
    which keeps them on a curved ridge."""
    from scipy.optimize import nnls

    dim = points.shape[1]
    weights = draws.weights
    centre, root = _moments(draws.z, weights)
    first, second = np.transpose(list(combinations_with_replacement(range(dim), 2)))

    def monomials(at: Array, log_density: Array) -> Array:
        z = np.linalg.solve(root, (at - centre).T)
        firm = np.vstack([np.ones(len(at)), z, z[first] * z[second], log_density])
        return np.vstack([_FIRM * firm, z**3, z**4])

    likely = np.flatnonzero(drops > drops.max() - _DEPTH - dim / 2)
    found = np.zeros(len(points))
    at_points = monomials(points[likely], drops[likely] - drops.max())
    wanted = monomials(draws.z, draws.log_density) @ weights
    found[likely], _ = nnls(at_points, wanted, maxiter=100 * len(points))
    return found / found.sum()
