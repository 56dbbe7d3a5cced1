"""Stationary draws on a grid: white noise, filtered by the root of the folded spectrum.

The FFT makes a field periodic, so it is drawn on a padded grid and cut out of that.
"""

import numpy as np
from numpy.typing import ArrayLike

from femspde import _limits
from femspde._types import Array
from femspde.spectral._folding import folded, with_true_variance
from femspde.spectral._grids import Grid, checked_padding
from femspde.spectral._model import Model
from femspde.spectral._reach import drift, memory, reach

_VALUES_AT_ONCE = 2**22


def default_padding(model: Model, grid: Grid) -> Array:
    """For each axis, the length over which opposite ends of the grid forget each other."""
    if not model.properties.finite_variance:
        return grid.extent
    if not model.temporal:
        return reach(model, grid)
    duration = memory(model, grid)
    return np.r_[reach(model, grid) + drift(model) * duration, duration]


def simulate(
    model: Model, grid: Grid, padding: ArrayLike | None, size: int, rng: np.random.Generator
) -> Array:
    """Draws, as (size, *grid.shape). In space-time, the last axis is time."""
    _limits.enforce("grid_cells", size * grid.size, "The draws")
    if padding is None:
        wide = grid.padded(default_padding(model, grid))
        spectrum = with_true_variance(model, wide)
    else:
        wide = grid.padded(checked_padding(padding, len(grid.shape)))
        spectrum = folded(model, wide)
    amplitude = np.sqrt(spectrum / wide.cell)
    draws = np.empty((size, *grid.shape))
    batch = max(1, _VALUES_AT_ONCE // amplitude.size)
    for start in range(0, size, batch):
        coefficients = wide.white(min(batch, size - start), rng)
        coefficients *= amplitude
        draws[start : start + batch] = wide.back(coefficients)[grid.corner]
    return draws
