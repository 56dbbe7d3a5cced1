"""The amplitudes of a model's waves at any frequencies and times, for draws at scattered points."""

from collections.abc import Callable
from functools import partial

import numpy as np

from femspde import _limits
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._bands import ACCURACY, Level, levels_of
from femspde.spectral._covariance import variance
from femspde.spectral._model import Model
from femspde.spectral._quadrature import finite
from femspde.spectral._reach import drift
from femspde.spectral._roots import clipped_root
from femspde.spectral._scattered import Cloud, by_bands, complex_normal

_NODES_PER_DECADE = 200  # of a table over the length of the frequency
_VALUES_AT_ONCE = 2**21
_SAME_LAG = 1e-9  # the share of the shortest step within which lags count as equal


def draws_at(
    model: Model, cloud: Cloud, times: Array, size: int, rng: np.random.Generator
) -> Array:
    """As (size, len(times), n_places)."""
    if not model.properties.finite_variance:
        raise InputError(
            f"{model.name} has no stationary solution of finite variance, and so no values to "
            "draw at points. It may have draws on a grid, by simulate."
        )
    rings = levels(model, times, cloud.closest)
    travel = finite(drift(model)) * np.ptp(times)
    return by_bands(rings, partial(amplitudes, model, times), cloud, len(times), size, rng, travel)


def levels(model: Model, times: Array, closest: float) -> list[Level]:
    """The rings of frequencies that these times, and points as close as this, need."""

    def changes(xi: Array) -> Array:
        return _real_spectrum(model, xi, np.diff(times).min())

    return levels_of(
        partial(_real_spectrum, model),
        np.array([variance(model)]),
        model.corners[: model.dim],
        closest,
        isotropic=model.isotropic,
        changes=changes if len(times) > 1 else None,
    )


def amplitudes(model: Model, times: Array, xi: Array, rng: np.random.Generator) -> Array:
    """As (n_times, m), for frequencies (dim, m). Their covariance is twice the half spectrum."""
    paths = complex_normal((len(times), xi.shape[1]), rng)
    if len(times) > 1 and model.can_step:
        _step(model, times, xi, paths)
    elif len(times) > 1:
        _correlate(model, times, xi, paths, rng)
    return paths * np.sqrt(_real_spectrum(model, xi))


def _real_spectrum(model: Model, xi: Array, step: float = 0.0) -> Array:
    """As (1, m): the density of the variance, or of the semivariance over a step in time."""

    def density(frequencies: Array) -> Array:
        values = model.half_spectrum(list(frequencies), 0.0)
        if step:
            values = values - model.half_spectrum(list(frequencies), step)
        return np.maximum(finite(np.real(values)), 0)

    def logarithm(frequencies: Array) -> Array:
        return np.log(density(frequencies) + np.finfo(float).tiny)

    # In time there may be a quadrature behind each value.
    if model.temporal and not model.can_step and (table := _tabulated(model, logarithm, xi)):
        values, positions = table
        from scipy.interpolate import CubicSpline

        return np.exp(CubicSpline(np.arange(len(values)), values)(positions))[None]
    return density(xi)[None]


def _tabulated(
    model: Model, function: Callable[[Array], Array], xi: Array
) -> tuple[Array, Array] | None:
    """An isotropic function's values at some lengths, and the position of each |ξ| among them.

    None unless that saves work, and straight lines between the values are accurate.
    """
    if not model.isotropic or not xi.size:
        return None
    lengths = np.linalg.norm(xi, axis=0)
    decades = np.log10(np.maximum(lengths, 1e-6 * lengths.max()))
    low, width = decades.min(), np.ptp(decades)
    count = 2 * int(width * _NODES_PER_DECADE / 2 + 1)
    if not (width > 0 and 2 * count < len(lengths)):
        return None
    values = function(np.eye(model.dim)[:, :1] * np.logspace(low, low + width, count + 1))
    if np.abs(np.diff(values, 2, axis=0)).max() / 8 > ACCURACY:
        return None
    return values, (decades - low) / width * count


def _step(model: Model, times: Array, xi: Array, paths: Array) -> None:
    """Turn white noise into the stationary solution of z′ + rate · z = noise, in place."""
    _, (rate, *damping) = model.monic(list(xi))
    if damping:  # a free wave; the one that runs the other way is that of −ξ
        rate = 1j * np.sqrt(np.real(rate))
    rate = finite(np.abs(np.real(rate))) + 1j * finite(np.imag(rate))
    for k, step in enumerate(np.diff(times)):
        paths[k + 1] *= np.sqrt(-np.expm1(-2 * step * rate.real))
        paths[k + 1] += np.exp(-step * rate) * paths[k]


def _correlate(
    model: Model, times: Array, xi: Array, paths: Array, rng: np.random.Generator
) -> None:
    """The same for any model, by roots of the correlation matrices in time."""
    advice = "Only first-order equations and waves are stepped: give fewer times."
    cells = _NODES_PER_DECADE * len(times) ** 2
    _limits.enforce("grid_cells", cells, "The correlations between times", advice)
    gaps = times[:, None] - times
    keys = np.round(np.abs(gaps) / (_SAME_LAG * np.diff(times).min()))
    _, first, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)

    def correlations(frequencies: Array) -> Array:
        lags = np.abs(gaps).ravel()[first]
        values = np.array([model.half_spectrum(list(frequencies), lag) for lag in lags])
        return np.real_if_close(finite(values / np.real(values[0])).T)

    def roots(by_lag: Array) -> Array:
        matrices = by_lag[..., which.reshape(gaps.shape)]
        return clipped_root(np.where(gaps < 0, np.conj(matrices), matrices))

    if table := _tabulated(model, correlations, xi):
        # Independent paths for the two nearest lengths mix to the correlation between theirs.
        values, positions = table
        lower = np.minimum(positions.astype(int), len(values) - 2)
        below = paths * np.sqrt(np.maximum(lower + 1 - positions, 0))
        above = complex_normal(paths.shape, rng) * np.sqrt(positions - lower)
        ends = np.cumsum(np.bincount(lower, minlength=len(values) - 1))
        root = roots(values[0])
        for k, members in enumerate(np.split(np.argsort(lower, kind="stable"), ends[:-1])):
            paths[:, members] = root @ below[:, members]
            root = roots(values[k + 1])
            paths[:, members] += root @ above[:, members]
        return
    batch = max(1, _VALUES_AT_ONCE // gaps.size)
    for start in range(0, xi.shape[1], batch):
        part = slice(start, start + batch)
        paths[:, part] = np.einsum("mij,jm->im", roots(correlations(xi[:, part])), paths[:, part])
