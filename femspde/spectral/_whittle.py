"""From gridded data back to a model, by the debiased Whittle likelihood.

With I the tapered periodogram and Ī its mean under the model, the log-likelihood of one field is
−½ Σ (log Ī + I / Ī) over the frequencies, up to a constant. See Guillaumin, Sykulski, Olhede and
Simons (2022), "The debiased spatial Whittle likelihood".
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from femspde import _checks
from femspde._errors import ConvergenceWarning, InputError, warn
from femspde._types import Array
from femspde.spectral._folding import folded
from femspde.spectral._grids import Grid
from femspde.spectral._multiplier import squared_norm
from femspde.spectral._periodogram import centred_on_grid, periodogram, tukey_taper
from femspde.spectral._quadrature import quietly
from femspde.spectral._spde import SPDE, model_of

_LEAK = 0.05  # the share of the unknown mean at which a frequency is left out
_INVALID = 1e30  # the loss where there is no model
_FIRST_STEP = 0.4  # of the simplex
_EVALUATIONS_PER_PARAMETER = 400


@dataclass(frozen=True)
class WhittleFit:
    """What `fit_whittle` returns.

    Args:
        params: The estimates, by name.
        model: The model that they give, without any noise.
        log_likelihood: The Whittle log-likelihood there.
        converged: Whether the search met its tolerances.
    """

    params: dict[str, float]
    model: SPDE
    log_likelihood: float
    converged: bool


class _Likelihood:
    """The debiased Whittle likelihood of centred realisations (size, *grid.shape)."""

    def __init__(self, values: Array, grid: Grid) -> None:
        taper = tukey_taper(grid)
        means = np.tensordot(values, taper, taper.ndim) / taper.sum()
        values = values - means.reshape(-1, *[1] * taper.ndim)
        leak = np.abs(fft.fftn(taper))
        self._grid = grid
        self._size = len(values)
        self._doubled = Grid(tuple(2 * n for n in grid.shape), grid.spacing)  # holds every lag
        self._overlap = fft.ifftn(np.abs(fft.fftn(taper, self._doubled.shape)) ** 2).real
        self._used = leak < _LEAK * leak.max()
        self._observed = periodogram(values, grid, taper, grid.shape)[self._used]

    def loss(self, model: SPDE, noise: float) -> float:
        """The mean of log Ī + I / Ī."""
        expected = self._expected(model)[self._used] + noise**2 * self._grid.cell
        mean = np.mean(np.log(expected) + self._observed / expected)
        return float(np.nan_to_num(mean, nan=_INVALID, posinf=_INVALID))

    def log_likelihood(self, loss: float) -> float:
        terms = self._size * len(self._observed)
        return float(-terms * (loss + np.log(2 * np.pi / self._grid.cell)) / 2)

    def _expected(self, model: SPDE) -> Array:
        """Ī, the FFT of the covariance times the taper's overlap. It holds leakage and aliases."""
        doubled = self._doubled
        if model_of(model).closed_form is None:
            covariance = doubled.back(folded(model_of(model), doubled)) / doubled.cell
        else:
            axes = zip(doubled.shape, doubled.spacing, strict=True)
            lags = np.ix_(*(fft.fftfreq(n, 1 / n) * h for n, h in axes))
            covariance = model.covariance(np.sqrt(squared_norm(lags)))
        every_other = (slice(None, None, 2),) * len(doubled.shape)
        return fft.fftn(covariance * self._overlap).real[every_other] * doubled.cell


@quietly
def fit_whittle(
    family: Callable[..., SPDE],
    fields: ArrayLike,
    spacing: ArrayLike = 1.0,
    *,
    start: Mapping[str, float],
    step: float = 1.0,
) -> WhittleFit:
    """Fit a model to complete grids by the debiased Whittle likelihood.

    Args:
        family: A named model such as `matern`, or any function from parameters to a model. Hold
            other arguments with `functools.partial`.
        fields: (size, *shape), or (size, n_times, *shape).
        spacing: The distance between points: one number, or one for each axis of space.
        start: {parameter: start value}. One that starts positive stays so. "noise" is the sd of
            independent noise on top of the model.
        step: The difference between successive times.

    Returns:
        The estimates, and the model that they give.

    Examples:
        >>> import femspde as fs
        >>> fields = fs.spectral.matern(range=4).simulate((24, 24), size=20, rng=0)
        >>> fit = fs.spectral.fit_whittle(fs.spectral.matern, fields, start={"range": 2})
        >>> round(fit.params["range"])
        4
    """
    from scipy.optimize import minimize

    if not start:
        raise InputError("start must name the parameters to fit.")
    first = np.array([_checks.finite(f"start[{name!r}]", value) for name, value in start.items()])

    def build(free: Array) -> tuple[dict[str, float], SPDE]:
        values = np.where(first > 0, first * np.exp(free), first + free)
        params = dict(zip(start, values.tolist(), strict=True))
        arguments = {name: value for name, value in params.items() if name != "noise"}
        return params, family(**arguments)

    origin = np.zeros(len(first))
    _, model = build(origin)
    likelihood = _Likelihood(*_with_time_last(model, fields, spacing, step))

    def loss(free: Array) -> float:
        try:
            params, model = build(free)
        except InputError:
            return _INVALID
        return likelihood.loss(model, params.get("noise", 0))

    options = {
        "initial_simplex": np.vstack([origin, _FIRST_STEP * np.eye(len(first))]),
        "xatol": 1e-3,
        "fatol": 1e-8,
        "maxfev": _EVALUATIONS_PER_PARAMETER * len(first),
    }
    best = minimize(loss, origin, method="Nelder-Mead", options=options)
    if not best.success:
        warn("The Whittle fit did not converge. Try other start values.", ConvergenceWarning)
    params, model = build(best.x)
    return WhittleFit(params, model, likelihood.log_likelihood(best.fun), bool(best.success))


def _with_time_last(
    model: SPDE, fields: ArrayLike, spacing: ArrayLike, step: float
) -> tuple[Array, Grid]:
    """The centred realisations and their grid, whose last axis is time if the model has it."""
    values = _checks.floats("fields", fields)
    axes = 1 + model.dim + model.temporal
    if values.ndim != axes:
        raise InputError(f"fields must have {axes} axes for {model!r}, the first for realisations.")
    if model.temporal:
        values = np.moveaxis(values, 1, -1)
        spacing = [*np.broadcast_to(spacing, model.dim), step]
    return centred_on_grid(values, spacing)
