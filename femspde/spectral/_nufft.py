"""Fourier series at scattered points: by ducc0 if it is installed, and otherwise by splines."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from femspde._types import Array

TRANSFORM_ERROR = 1e-8  # asked of ducc0
_DEGREE = 9  # of splines with two knots for each term; their error is 3⁻¹⁰ at the highest
_VALUES_AT_ONCE = 2**18


def series_at(phases: Array, counts: tuple[int, ...]) -> Callable[[Array], Array]:
    """The map from coefficients (b, *counts) to Σₖ cₖ exp(ik·θ), as (b, n), at phases θ (n, dim).

    The counts are even, and k runs from −counts / 2.
    """
    phases = np.mod(phases, 2 * np.pi)
    try:
        from ducc0 import nufft
    except ImportError:
        return partial(_by_splines, phases * counts / np.pi)
    plan = nufft.plan(nu2u=False, coord=phases, grid_shape=counts, epsilon=TRANSFORM_ERROR)
    return lambda grids: np.array([plan.u2nu(grid=grid, forward=False) for grid in grids])


def _by_splines(positions: Array, grids: Array) -> Array:
    """The periodic splines with these Fourier coefficients, at positions counted in knots."""
    from scipy.interpolate import BSpline

    axes = tuple(range(1, grids.ndim))
    periods = 2 * np.array(grids.shape[1:])
    for axis in axes:
        grids = np.moveaxis(_spline_weights(np.moveaxis(grids, axis, -1)), -1, axis)
    patches = sliding_window_view(grids, (_DEGREE + 1,) * len(axes), axes)
    basis = BSpline(np.arange(-_DEGREE, _DEGREE + 2), np.eye(_DEGREE + 1), _DEGREE)
    values = np.empty((len(grids), len(positions)), complex)
    rows = max(1, _VALUES_AT_ONCE // (len(grids) * (_DEGREE + 1) ** len(axes)))
    # In the order of the table, neighbours share what is in the processor's cache.
    order = np.argsort(np.ravel_multi_index(positions.astype(int).T, tuple(periods), mode="wrap"))
    for start in range(0, len(positions), rows):
        chosen = order[start : start + rows]
        cells, within = np.divmod(positions[chosen], 1)
        near = patches[:, *(cells.astype(int) % periods).T]
        for fractions in within.T:
            near = np.einsum("bnk...,nk->bn...", near, basis(fractions))
        values[:, chosen] = near
    return values


def _spline_weights(terms: Array) -> Array:
    """Along the last axis, from Fourier coefficients to those of the B-splines over one period."""
    count = terms.shape[-1]
    k = np.arange(count) - count // 2
    padded = np.zeros((*terms.shape[:-1], 2 * count), complex)
    padded[..., k] = terms / np.sinc(k / (2 * count)) ** (_DEGREE + 1)
    centres = np.arange(2 * count + _DEGREE) - _DEGREE // 2
    return fft.ifft(padded, norm="forward", overwrite_x=True).take(centres, -1, mode="wrap")
