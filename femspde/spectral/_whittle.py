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
from femspde.spectral._folding import folded, roughly_folded
from femspde.spectral._grids import Grid
from femspde.spectral._model import Model
from femspde.spectral._multiplier import squared_norm
from femspde.spectral._periodogram import centred_on_grid, periodogram, tukey_taper
from femspde.spectral._quadrature import quietly
from femspde.spectral._simulation import default_padding
from femspde.spectral._spde import SPDE, model_of

_ROOM = 1.2  # beyond what the last estimate needs, so that the next one fits too
_MOST_CELLS = 2**19  # to which a small grid is widened
_INVALID = 1e30  # the loss where there is no model
_FLAT = 1e-8  # a change of the loss that the search cannot see
_CORRECTIONS = 5  # of rough covariances, at most
_SETTLED = 0.02  # a move after which they need no more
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
    """The debiased Whittle likelihood of realisations (size, *grid.shape), each less its mean."""

    def __init__(self, values: Array, grid: Grid) -> None:
        self._taper = taper = tukey_taper(grid)
        means = np.tensordot(values, taper, taper.ndim) / taper.sum()
        values = values - means.reshape(-1, *[1] * taper.ndim)
        self._grid = grid
        self._size = len(values)
        self._steps = [np.r_[0:n, -n:0] for n in grid.shape]
        self._doubled = Grid(tuple(2 * n for n in grid.shape), grid.spacing)  # holds every lag
        self._wide = self._doubled  # on which a spectrum is turned into covariances
        self._correction: Array | float = 0.0  # of rough covariances, as shares of the variance
        self._spread_taper = fft.rfftn(taper, self._doubled.shape)
        self._overlap = self._doubled.back(np.abs(self._spread_taper) ** 2)
        self._leak = fft.fftn(taper) / taper.sum()
        self._observed = periodogram(values, grid, taper, grid.shape).ravel()[1:]

    def loss(self, model: SPDE, noise: float, *, warns: bool = False) -> float:
        """The mean of log Ī + I / Ī, without the frequency zero."""
        covariance = self._covariance(model_of(model), warns=warns)
        covariance.flat[0] += noise**2
        expected = self._expected(covariance).ravel()[1:]
        mean = np.mean(np.log(expected) + self._observed / expected)
        return float(np.nan_to_num(mean, nan=_INVALID, posinf=_INVALID))

    def log_likelihood(self, loss: float) -> float:
        terms = self._size * len(self._observed)
        return float(-terms * (loss + np.log(2 * np.pi / self._grid.cell)) / 2)

    def widen_for(self, model: Model) -> bool:
        """Make room for this model's correlation, and say whether there was too little."""
        if model.closed_form is not None or not model.properties.finite_variance:
            return False
        grid = self._grid
        needed = grid.shape + default_padding(model, grid) / grid.spacing
        if np.all(needed <= self._wide.shape):
            return False
        wanted = np.maximum(_ROOM * needed, self._wide.shape)
        most = max(_MOST_CELLS, 4 * self._doubled.size)
        excess = max(1, np.prod(wanted) / most) ** (1 / len(wanted))
        shape = np.maximum(wanted / excess, self._wide.shape)
        if np.prod(shape) < 1.1 * self._wide.size:
            warn(
                "The fitted correlation reaches too far beyond the grid to be computed, which may "
                "bias the ranges. The data say little about ranges of that length.",
                ConvergenceWarning,
            )
            return False
        self._wide = Grid(tuple(fft.next_fast_len(int(n), real=True) for n in shape), grid.spacing)
        return True

    def correct_at(self, model: Model) -> bool:
        """Make rough covariances right near this model, and say whether any are used."""
        if not self._is_rough(model):
            return False
        rough = self._at_lags(roughly_folded(model, self._wide))
        right = self._at_lags(folded(model, self._wide, warns=False))
        self._correction = (right - rough) / rough.flat[0]
        return True

    def _is_rough(self, model: Model) -> bool:
        """From three axes on, only interpolated aliases are quick enough to search with."""
        interpolated = model.isotropic and not model.temporal and self._wide.size > _MOST_CELLS
        by_spectrum = model.closed_form is None and model.properties.finite_variance
        return by_spectrum and len(self._grid.shape) > 2 and not interpolated

    def _at_lags(self, spectrum: Array) -> Array:
        return self._wide.back(spectrum)[np.ix_(*self._steps)] / self._wide.cell

    def _covariance(self, model: Model, *, warns: bool) -> Array:
        """At all lags, in the layout of an FFT of the doubled grid."""
        if not warns and self._is_rough(model):
            rough = self._at_lags(roughly_folded(model, self._wide))
            return rough + self._correction * rough.flat[0]
        if model.closed_form is None or not np.isfinite(model.closed_form(np.zeros(()))):
            return self._at_lags(folded(model, self._wide, warns=warns))
        axes = zip(self._grid.shape, self._grid.spacing, strict=True)
        lags = np.ix_(*(np.arange(n + 1) * h for n, h in axes))
        one_corner = model.gain * model.closed_form(np.sqrt(squared_norm(lags)))
        return one_corner[np.ix_(*map(np.abs, self._steps))]

    def _expected(self, covariance: Array) -> Array:
        """Ī, which holds leakage, aliases, and the power that went with the mean."""
        every_other = (slice(None, None, 2),) * covariance.ndim
        uncentred = fft.fftn(covariance * self._overlap).real[every_other]
        spread = self._doubled.back(fft.rfftn(covariance) * self._spread_taper)[self._grid.corner]
        with_sum = fft.fftn(self._taper * spread)  # each coefficient's covariance with the first
        lost = 2 * np.real(self._leak.conj() * with_sum) - abs(self._leak) ** 2 * uncentred.flat[0]
        return (uncentred - lost) * self._grid.cell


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

    Each realisation has a mean of its own, which is unknown.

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
    from scipy.optimize import OptimizeResult, minimize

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

    def loss(free: Array, has_values: bool = False) -> float:
        try:
            params, model = build(free)
        except InputError:
            return _INVALID
        if has_values and not model.properties.finite_variance:
            return _INVALID
        return likelihood.loss(model, params.get("noise", 0))

    def search(free: Array, first_step: float, *, has_values: bool = False) -> OptimizeResult:
        options = {
            "initial_simplex": np.vstack([free, free + first_step * np.eye(len(first))]),
            "xatol": 1e-3,
            "fatol": _FLAT,
            "maxfev": _EVALUATIONS_PER_PARAMETER * len(first),
        }
        return minimize(loss, free, (has_values,), method="Nelder-Mead", options=options)

    best = search(origin, _FIRST_STEP)
    if best.fun >= _INVALID:
        raise InputError("The likelihood cannot be computed at or near start. Try other values.")
    # Where the variance becomes infinite there is a barrier, and a false optimum may lie behind it.
    if model.properties.finite_variance and not build(best.x)[1].properties.finite_variance:
        best = min(best, search(origin, _FIRST_STEP, has_values=True), key=lambda found: found.fun)
    while likelihood.widen_for(model_of(build(best.x)[1])):
        best = search(best.x, _FIRST_STEP / 8)
    for _ in range(_CORRECTIONS):
        if not likelihood.correct_at(model_of(build(best.x)[1])):
            break
        before, best = best, search(best.x, _FIRST_STEP / 40)
        if np.abs(best.x - before.x).max() < _SETTLED:
            break
    if not best.success:
        warn("The Whittle fit did not converge. Try other start values.", ConvergenceWarning)
    for name, move in zip(start, _FIRST_STEP * np.eye(len(first)), strict=True):
        changes = (abs(loss(best.x + sign * move) - best.fun) for sign in (1, -1))
        if name != "noise" and all(change < _FLAT for change in changes):
            warn(
                f"The likelihood does not change with {name} where the search ended, so that is no "
                "estimate. Start nearer to a likely value, in the units of the spacing.",
                ConvergenceWarning,
            )
    params, model = build(best.x)
    least = likelihood.loss(model, params.get("noise", 0), warns=True)
    return WhittleFit(params, model, likelihood.log_likelihood(least), bool(best.success))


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
