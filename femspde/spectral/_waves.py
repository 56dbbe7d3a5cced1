"""Sums of plane waves of any frequencies, on a grid."""

import numpy as np

from femspde._types import Array
from femspde.spectral._grids import Grid

_VALUES_AT_ONCE = 2**22


def add_waves(draws: Array, grid: Grid, xi: Array, sds: Array, rng: np.random.Generator) -> None:
    """Add Re Σⱼ sds[j] zⱼ exp(i xi[:, j]·x) to each draw, with complex normal zⱼ."""
    batch = max(1, _VALUES_AT_ONCE // max(grid.shape))
    for start in range(0, len(sds), batch):
        part = slice(start, start + batch)
        # A plane wave is a product over the axes; each factor is (n_points, n_waves).
        waves = [
            np.exp(1j * np.outer(h * np.arange(n), component[part]))
            for n, h, component in zip(grid.shape, grid.spacing, xi, strict=True)
        ]
        for draw in draws:
            real, imaginary = rng.standard_normal((2, len(sds[part])))
            draw += _superposed(waves, sds[part] * (real + 1j * imaginary))


def _superposed(waves: list[Array], amplitudes: Array) -> Array:
    """Re Σⱼ amplitudes[j] Πₖ waves[k][:, j], with one axis for each k."""
    first, *others = waves
    if not others:
        return np.real(first @ amplitudes)
    if len(others) == 1:
        return np.real((first * amplitudes) @ others[0].T)
    return np.array([_superposed(others, amplitudes * row) for row in first])
