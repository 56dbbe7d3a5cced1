"""From gridded data back to a spectrum or a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import fft

from femspde import _checks
from femspde._errors import ConvergenceWarning, InputError, warn
from femspde._optional import require
from femspde._types import Array, Seed
from femspde.spectral import _grids
from femspde.spectral._grids import Grid
from femspde.spectral._spde import SPDE, quietly


def _realisations(fields: Any, spacing: Any) -> tuple[Array, Grid]:
    values = _checks.floats("fields", fields)
    if not 2 <= values.ndim <= 5 or min(values.shape[1:]) < 4 or not len(values):
        raise InputError(
            "fields must be (size, *shape), with 4 or more points on each axis, not "
            f"{values.shape}. For one field, pass field[None]."
        )
    if np.ptp(_checks.all_finite("fields", values)) == 0:
        raise InputError("fields is constant.")
    return values - values.mean(), Grid.of(values.shape[1:], spacing)


def _taper(grid: Grid, share: float) -> Array:
    """A window of unit energy that fades over this share of each axis, against leakage."""
    from scipy.signal.windows import tukey

    window = reduce(np.multiply.outer, [tukey(n + 2, share)[1:-1] for n in grid.shape])
    return window / np.linalg.norm(window)


def _periodogram(values: Array, grid: Grid, taper: Array, shape: Any) -> Array:
    total = sum(np.abs(fft.fftn(field * taper, shape)) ** 2 for field in values)
    return np.asarray(total) * grid.cell / len(values)


@dataclass(frozen=True)
class EstimatedSpectrum:
    """`density` is S on the lattice of `frequencies`, which holds each axis's increasing angular
    frequencies. `mean` is that of the data."""

    frequencies: tuple[Array, ...]
    density: Array
    mean: float
    spacing: tuple[float, ...]

    def simulate(self, size: int = 1, *, rng: Seed = None) -> Array:
        """Draws on the data's own grid, as (size, *shape)."""
        wide = Grid(self.density.shape, self.spacing)
        generator = _checks.generator(rng)
        amplitude = np.sqrt(fft.ifftshift(self.density)[..., : wide.shape[-1] // 2 + 1] / wide.cell)
        corner = Grid(tuple(n // 2 for n in wide.shape), self.spacing).corner
        draws = [
            wide.back(wide.white(1, generator)[0] * amplitude)[corner]
            for _ in range(_checks.count("size", size))
        ]
        return self.mean + np.array(draws)


def _learned(raw: Array, lines: list[Array], rng: np.random.Generator) -> Array:
    """A small network's regression of the log periodogram on ξ's length and direction."""
    from scipy.ndimage import gaussian_filter

    network = require("sklearn.neural_network", "sklearn").MLPRegressor
    xi = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(raw.size, -1)
    lengths = np.sqrt(np.sum(xi**2, axis=1) + 4 * min(np.diff(line)[0] for line in lines) ** 2)
    unit, (i, j) = xi / lengths[:, None], np.triu_indices(len(lines))
    features = np.column_stack([np.log(lengths), unit[:, i] * unit[:, j]])  # even in ξ, as S is
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    target = np.log(gaussian_filter(raw, 1.0, mode="wrap").ravel() + 1e-30 * raw.max())
    # Low frequencies are few but hold the variance, so they are drawn more often.
    chance = lengths ** (0.5 - len(lines))
    rows = rng.choice(raw.size, 4000, p=chance / chance.sum())
    model = network(
        hidden_layer_sizes=(16, 16),
        activation="tanh",
        solver="lbfgs",
        alpha=1.0,
        max_iter=3000,
        tol=1e-3,
        random_state=int(rng.integers(2**31)),
    )
    fitted = np.exp(
        model.fit(features[rows], target[rows] - target.mean()).predict(features)
    ).reshape(raw.shape)
    return fitted * np.mean(raw.ravel()[rows] / fitted.ravel()[rows])


def estimate_spectrum(
    fields: Any,
    spacing: Any = 1.0,
    *,
    method: str = "smooth",
    bandwidth: float | None = None,
    rng: Seed = 0,
) -> EstimatedSpectrum:
    """The spectrum of realisations (size, *shape) on a grid, from their mean tapered periodogram.

    `method` is "raw"; "smooth", by a Gaussian whose sd is `bandwidth` Fourier frequencies (by
    default, fewer the more realisations there are); or "network", which fits a small neural
    network and needs scikit-learn.
    """
    from scipy.ndimage import gaussian_filter

    values, grid = _realisations(fields, spacing)
    # Twice the frequencies, so that draws from the estimate do not wrap round.
    shape = [2 * n for n in grid.shape]
    density = fft.fftshift(_periodogram(values, grid, _taper(grid, 0.5), shape))
    lines = [
        2 * np.pi * fft.fftshift(fft.fftfreq(n, h))
        for n, h in zip(shape, grid.spacing, strict=True)
    ]
    if _checks.one_of("method", method, ("raw", "smooth", "network")) == "smooth":
        bandwidth = 2 / len(values) ** (1 / len(shape)) if bandwidth is None else bandwidth
        density = gaussian_filter(
            density, 2 * _checks.positive("bandwidth", bandwidth), mode="wrap"
        )
    elif method == "network":
        density = _learned(density, lines, _checks.generator(rng))
    return EstimatedSpectrum(tuple(lines), density, float(np.mean(fields)), grid.spacing)


@dataclass(frozen=True)
class WhittleFit:
    params: dict[str, float]
    model: SPDE
    log_likelihood: float
    converged: bool


def _expected_periodogram(model: SPDE, grid: Grid, overlap: Array) -> Array:
    """The mean of the tapered periodogram, which removes the biases of leakage and aliasing."""
    doubled = Grid(overlap.shape, grid.spacing)
    if model._closed_form is None:
        covariance = doubled.back(_grids.folded(model, doubled)) / grid.cell
    else:
        lags = np.ix_(
            *(fft.fftfreq(n, 1 / n) * h for n, h in zip(doubled.shape, grid.spacing, strict=True))
        )
        covariance = model.covariance(np.sqrt(sum(lag**2 for lag in lags)))
    return fft.fftn(covariance * overlap).real[(slice(None, None, 2),) * overlap.ndim] * grid.cell


@quietly
def fit_whittle(
    family: Callable[..., SPDE],
    fields: Any,
    spacing: Any = 1.0,
    *,
    start: Mapping[str, float],
    step: float = 1.0,
) -> WhittleFit:
    """Fit a model to complete grids by the debiased Whittle likelihood.

    Args:
        family: A named model such as `matern`, or any function from parameters to a model. Hold
            other arguments with `functools.partial`.
        fields: (size, *shape), or (size, n_times, *shape) with times `step` apart.
        start: {parameter: start value}. One that starts positive stays so. "noise" is the sd of
            independent noise on top of the model.
    """
    from scipy.optimize import minimize

    if not start:
        raise InputError("start must name the parameters to fit.")
    first = np.array([_checks.finite(f"start[{name!r}]", value) for name, value in start.items()])

    def build(free: Array) -> tuple[dict[str, float], SPDE]:
        params = dict(
            zip(
                start, np.where(first > 0, first * np.exp(free), first + free).tolist(), strict=True
            )
        )
        return params, family(**{name: value for name, value in params.items() if name != "noise"})

    model, fields = build(0 * first)[1], _checks.floats("fields", fields)
    if fields.ndim != 1 + model.dim + model.temporal:
        raise InputError(
            f"fields must have {1 + model.dim + model.temporal} axes for {model!r}, the first for "
            "realisations."
        )
    if model.temporal:
        fields = np.moveaxis(fields, 1, -1)
        spacing = [*np.broadcast_to(spacing, model.dim), step]
    values, grid = _realisations(fields, spacing)
    taper = _taper(grid, 0.5)
    values = (
        values
        - np.tensordot(values, taper, taper.ndim).reshape(-1, *[1] * taper.ndim) / taper.sum()
    )
    overlap = fft.ifftn(np.abs(fft.fftn(taper, [2 * n for n in grid.shape])) ** 2).real
    # Frequencies that the unknown mean leaks into are left out.
    leak = np.abs(fft.fftn(taper))
    used = leak < 0.05 * leak.max()
    observed = _periodogram(values, grid, taper, grid.shape)[used]

    def loss(free: Array) -> float:
        try:
            params, model = build(free)
        except InputError:
            return 1e30
        expected = (
            _expected_periodogram(model, grid, overlap)[used]
            + params.get("noise", 0) ** 2 * grid.cell
        )
        return float(
            np.nan_to_num(np.mean(np.log(expected) + observed / expected), nan=1e30, posinf=1e30)
        )

    simplex = np.vstack([0 * first, 0.4 * np.eye(len(first))])
    best = minimize(
        loss,
        0 * first,
        method="Nelder-Mead",
        options={
            "initial_simplex": simplex,
            "xatol": 1e-3,
            "fatol": 1e-8,
            "maxfev": 400 * len(first),
        },
    )
    if not best.success:
        warn("The Whittle fit did not converge. Try other start values.", ConvergenceWarning)
    log_likelihood = -len(values) * used.sum() * (best.fun + np.log(2 * np.pi / grid.cell)) / 2
    return WhittleFit(*build(best.x), float(log_likelihood), bool(best.success))
