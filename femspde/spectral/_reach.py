"""How far a model's correlation extends in space and time, which is how far grids are padded."""

import numpy as np

from femspde._errors import ConvergenceWarning, warn
from femspde._types import Array
from femspde.spectral._covariance import transform, variance
from femspde.spectral._grids import Grid
from femspde.spectral._model import Model
from femspde.spectral._multiplier import squared_norm
from femspde.spectral._polar import rounding_frame
from femspde.spectral._quadrature import finite

_NEGLIGIBLE = 1e-3  # correlation in space
_NEGLIGIBLE_IN_TIME = 3e-3  # correlation of the slowest mode
_USUAL = 200  # lengths of the model, up to which any padding is granted
_CELLS = 2**22  # up to which a grid is padded further than that
_LENGTHS = np.geomspace(0.5, 1e6, 140)
_DURATIONS = np.geomspace(0.5, 1e5, 36)
_MODES = np.r_[0, 1, np.geomspace(0.1, 100, 16)]  # in corner frequencies
_FIRST_LATTICE = {2: (96, 3), 3: (64, 2)}  # points on each axis, and points per length
_MOST_COSTLY_CELLS = 40_000


def _after_last(candidates: Array, large: Array) -> float:
    """The candidate after the last one that is flagged as large; infinite if there is none."""
    return np.r_[candidates, np.inf][np.flatnonzero(large).max(initial=0) + 1]


def _granted(model: Model, needed: Array, usual: Array, spacing: Array, axes: int) -> Array:
    """As much of the needed padding as is affordable, with a warning if that is not all."""
    most = np.maximum(usual, spacing * _CELLS ** (1 / axes))
    if np.any(needed > most):
        warn(
            f"The correlation of {model.name} outlasts the padding of {np.max(most):.3g}, so it "
            "wraps round the grid. Take a coarser grid, or give a longer padding.",
            ConvergenceWarning,
        )
    return np.minimum(needed, most)


def reach(model: Model, grid: Grid | None = None) -> Array:
    """Along each axis of space, the distance beyond which the correlation is negligible.

    One that is very long is cut to what a grid with this spacing can afford.
    """
    lengths = 1 / model.corners[: model.dim]
    if model.isotropic or model.dim == 1:
        needed = np.full(model.dim, _radial_reach(model))
    else:
        needed = _anisotropic_reach(model)
    if grid is None:
        return _granted(model, needed, _USUAL * lengths, lengths, model.dim)
    spacing = np.array(grid.spacing[: model.dim])
    return _granted(model, needed, _USUAL * lengths, spacing, len(grid.shape))


def _radial_reach(model: Model) -> float:
    distances, power = _LENGTHS / model.corners[0], variance(model)
    if model.closed_form is None:
        values, _ = transform(model, distances[:, None], 0.0, power)
    else:
        values = model.gain * model.closed_form(distances)
    return _after_last(distances, np.abs(values) > _NEGLIGIBLE * power)


def _anisotropic_reach(model: Model) -> Array:
    """By an FFT in coordinates that make the model about round, on a lattice that grows to fit."""
    frame = rounding_frame(model.waves, model.corners[: model.dim])
    count, density = _FIRST_LATTICE[model.dim]
    while count**model.dim <= (
        _MOST_COSTLY_CELLS * 8 ** (model.dim - 2) if model.costly else _CELLS
    ):
        lattice = Grid((count,) * model.dim, (1 / density,) * model.dim)
        round_xi = lattice.frequencies()
        xi = list(np.tensordot(frame, np.broadcast_arrays(*round_xi), 1))
        window = np.exp(-9 * squared_norm(round_xi) / lattice.nyquist[0] ** 2)  # against ringing
        values = np.abs(lattice.back(window * finite(model.half_spectrum(xi, 0.0))))
        steps = (np.argwhere(values > _NEGLIGIBLE * values.flat[0]) + count // 2) % count
        steps -= count // 2
        if np.abs(steps).max() < 0.45 * count:
            return np.abs(steps @ np.linalg.inv(frame)).max(axis=0) / density
        count *= 2
    return np.full(model.dim, np.inf)


def memory(model: Model, grid: Grid | None = None) -> float:
    """The lag in time beyond which the correlations of the slowest modes are negligible.

    Along each axis, the modes count by their shares of the power, and the central ones in full.
    """
    lags = _DURATIONS / model.corners[-1]
    modes = list(np.diag(model.corners[: model.dim])[..., None] * _MODES)
    envelopes = (np.abs(model.waves(modes, lag).amplitudes).sum(axis=0) for lag in [0, *lags])
    power, *values = map(finite, envelopes)
    shares = _MODES**model.dim
    central = np.any((values > _NEGLIGIBLE_IN_TIME * power)[..., :2], axis=(1, 2))
    overall = np.any(values @ shares > _NEGLIGIBLE_IN_TIME * power @ shares, axis=1)
    needed = _after_last(lags, central | overall)
    step = 1 / model.corners[-1] if grid is None else grid.spacing[-1]
    usual = _USUAL / model.corners[-1]
    return float(_granted(model, np.array(needed), usual, np.array(step), model.dim + 1))


def drift(model: Model) -> Array:
    """The speed along each axis at which a first-order or wave equation carries patterns."""
    if model.time_order != 1:
        return np.full(model.dim, model.wave_speed)
    corners = model.corners[: model.dim]
    _, (rate,) = model.monic(list(np.diag(corners)))
    return np.abs(np.imag(rate)) / corners
