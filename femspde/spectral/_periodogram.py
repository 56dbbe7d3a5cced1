"""Tapered periodograms of fields on a grid."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._grids import Grid

_TAPERED_SHARE = 0.5  # of each axis


def centred_on_grid(fields: ArrayLike, spacing: ArrayLike) -> tuple[Array, Grid]:
    """A user's realisations (size, *shape) without their common mean, and their grid."""
    values = _checks.floats("fields", fields)
    if not 2 <= values.ndim <= 5 or min(values.shape[1:]) < 4 or not len(values):
        raise InputError(
            "fields must be (size, *shape), with 4 or more points on each axis, not "
            f"{values.shape}. For one field, pass field[None]."
        )
    if np.ptp(_checks.all_finite("fields", values)) == 0:
        raise InputError("fields is constant.")
    return values - values.mean(), Grid.of(values.shape[1:], spacing)


def tukey_taper(grid: Grid) -> Array:
    """A window of unit energy that fades towards the edges, against leakage."""
    from scipy.signal.windows import tukey

    lines = [
        tukey(n + 2, _TAPERED_SHARE)[1:-1] for n in grid.shape
    ]  # without the zeros at the ends
    window = reduce(np.multiply.outer, lines)
    return window / np.linalg.norm(window)


def periodogram(values: Array, grid: Grid, taper: Array, shape: Sequence[int]) -> Array:
    """The mean over realisations of cell · |FFT(taper · field)|², on `shape` frequencies."""
    total = sum(np.abs(fft.fftn(field * taper, shape)) ** 2 for field in values)
    return np.asarray(total) * grid.cell / len(values)
