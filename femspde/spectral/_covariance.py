"""Covariances on flat space, and how far in space and time they extend."""

from functools import partial

import numpy as np

from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._folding import aliases
from femspde.spectral._grids import Grid
from femspde.spectral._model import Model
from femspde.spectral._quadrature import beyond_box, finite, hankel

_NEGLIGIBLE = 1e-3  # correlation in space
_NEGLIGIBLE_IN_TIME = 3e-3  # correlation of the slowest mode
_FFT_POINTS = {1: 2**15, 2: 512, 3: 128}  # on each axis, for an anisotropic covariance


def covariance(model: Model, vectors: Array, lags: Array) -> Array:
    """At vectors (..., dim) and lags that broadcast against them."""
    distances, lags = np.broadcast_arrays(np.linalg.norm(vectors, axis=-1), lags)
    if model.closed_form is not None:
        return model.gain * model.closed_form(distances)
    if model.isotropic:
        values = _by_hankel(model, distances.ravel(), lags.ravel())
    else:
        vectors = np.broadcast_to(vectors, (*lags.shape, model.dim))
        values = _by_fft(model, vectors.reshape(-1, model.dim), lags.ravel())
    values = values.reshape(lags.shape)
    if not model.properties.finite_variance:
        values[(distances == 0) & (lags == 0)] = np.inf
    return values


def variance(model: Model) -> float:
    """(2π)⁻ᵈ ∫ S dξ."""
    if model.isotropic:
        return float(covariance(model, np.zeros((1, model.dim)), np.zeros(1))[0])
    box = model.corners[: model.dim].tolist()
    return beyond_box(partial(model.half_spectrum, lag=0.0), box, whole=True)


def _by_hankel(model: Model, distances: Array, lags: Array) -> Array:
    """One radial integral for each distinct pair of a distance and a lag."""

    def integral(distance: float, lag: float) -> float:
        def density(lengths: Array) -> Array:
            return model.half_spectrum(model.along_first_axis(lengths), lag)

        beat = model.wave_speed * abs(lag)
        return hankel(density, distance, model.dim, model.corners[0], beat)

    pairs, which = np.unique(np.c_[distances, lags], axis=0, return_inverse=True)
    return np.array([integral(*pair) for pair in pairs])[which.ravel()]


def _by_fft(model: Model, vectors: Array, lags: Array) -> Array:
    """For each distinct lag, the covariance on a grid, interpolated at vectors (n, dim)."""
    from scipy.ndimage import map_coordinates

    if not model.properties.finite_variance:
        raise InputError("The covariance of an anisotropic model needs a finite variance.")
    values = np.zeros(len(lags))
    room = 1.5 * reach(model)
    count = _FFT_POINTS[model.dim]
    for lag in np.unique(lags):
        extent = room + drift(model) * abs(lag)
        near = (lags == lag) & np.all(np.abs(vectors) < 2 * extent, axis=1)
        if near.any():
            spacing = (extent + np.abs(vectors[near]).max(axis=0)) / count
            on_grid = _on_grid(model, Grid((count,) * model.dim, tuple(spacing)), lag)
            values[near] = map_coordinates(on_grid, (vectors[near] / spacing).T, mode="grid-wrap")
    return values


def _on_grid(model: Model, grid: Grid, lag: float) -> Array:
    """The inverse FFT of the folded half spectrum."""
    density = partial(model.half_spectrum, lag=lag)
    own = finite(density(grid.frequencies()))
    beyond = aliases(density, grid, smooth=False, tail=not lag)
    return grid.back(own + beyond) / grid.cell


def _after_last(candidates: Array, large: Array) -> float:
    """The candidate after the last one that is flagged as large, as far as there are any."""
    last = np.flatnonzero(large).max(initial=0)
    return candidates[min(last + 1, len(candidates) - 1)]


def reach(model: Model) -> Array:
    """Along each axis of space, the distance beyond which the correlation is negligible."""
    lengths = 1 / model.corners[: model.dim]
    if model.isotropic:
        distances = lengths[0] * np.geomspace(0.5, 200, 80 if model.closed_form else 30)
        values = covariance(model, np.r_[0, distances][:, None], np.zeros(()))
        large = np.abs(values[1:]) > _NEGLIGIBLE * values[0]
        return np.full(model.dim, _after_last(distances, large))
    count = 256 if model.dim < 3 else 64
    points_per_length = 4 if model.dim < 3 else 2
    grid = Grid((count,) * model.dim, tuple(lengths / points_per_length))
    values = np.abs(grid.back(finite(model.half_spectrum(grid.frequencies(), 0.0))))
    indices = np.argwhere(values > _NEGLIGIBLE * values.flat[0])
    steps = np.minimum(indices, grid.shape - indices)  # the grid is periodic
    return (steps.max(axis=0) + 1) * grid.spacing


def memory(model: Model) -> float:
    """The lag in time beyond which the correlation of the mode ξ = 0 is negligible."""
    lags = np.geomspace(0.5, 100, 16) / model.corners[-1]
    origin = [np.zeros(1)] * model.dim
    values = np.array([np.abs(model.half_spectrum(origin, lag)).item() for lag in [0, *lags]])
    return _after_last(lags, values[1:] > _NEGLIGIBLE_IN_TIME * values[0])


def drift(model: Model) -> Array:
    """The speed along each axis at which a first-order or wave equation carries patterns."""
    if model.time_order != 1:
        return np.full(model.dim, model.wave_speed)
    corners = model.corners[: model.dim]
    _, (rate,) = model.monic(list(np.diag(corners)))
    return np.abs(np.imag(rate)) / corners
