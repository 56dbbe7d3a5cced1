"""Likelihood, filtering, smoothing and forecasts of first-order models on gridded data."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from femspde import _checks, _limits
from femspde._errors import ConvergenceWarning, InputError, InputWarning, warn
from femspde._types import Array
from femspde.spectral._grids import numbers_or_days
from femspde.spectral._innovations import Frames
from femspde.spectral._model import Model
from femspde.spectral._quadrature import TIE, quietly
from femspde.spectral._reach import drift
from femspde.spectral._spde import SPDE, model_of
from femspde.spectral._state_space import Block, blocks, cheap_zones, zones_needed

_TOO_MUCH = 0.05  # error in the aliases' covariances, as a share of the unexplained variance
_TOO_CORRELATED = 0.5  # halfway round an axis that is not periodic
_WRAP_ERROR = 0.5  # a bound on what data across an edge add to a prediction, as a share of its sd


class Kalman:
    """A stationary first-order model, given gridded data, by a Kalman filter for each frequency.

    The data are mean + field + noise. As in `SPDE.simulate`, a field of infinite variance is seen
    by its averages over the cells. The filter joins opposite edges of the grid, so data that are
    not periodic need a `border`, and get an `InputWarning` if they show that it is too narrow.

    Args:
        model: ∂u/∂t + L u = source, with a source that is white in time.
        fields: (n_times, *shape), or independent realisations (size, n_times, *shape). Each time
            must be complete, or wholly NaN.
        spacing: The distance between points: one number, or one for each axis.
        times: Any increasing numbers, or dates, which count in days. By default 0, 1, 2, …
        noise: The sd of independent errors of observation.
        mean: A number, or an array of the grid's shape. By default a constant is estimated by
            maximum likelihood, and its uncertainty is part of every sd.
        border: Required. The width at both ends of an axis that the likelihood leaves out: one
            length, or one for each axis, with 0 for a periodic one. Predictions are NaN where they
            would lean on data from the opposite edge.
        aliases: Whether the field has power beyond the grid's highest frequency, as the model says.
            The far aliases are then one autoregression, and the filter is exact for that process.
            False cuts the field off, as Sigrist, Künsch and Stahel do, and is faster.

    Attributes:
        log_likelihood: The log density of the data, with all constants. With a border it is a
            composite one, to be compared only at the same border.
        mean: The given or estimated mean.

    Examples:
        >>> import femspde as fs
        >>> model = fs.spectral.demf("B", range_space=6, range_time=8)
        >>> fields = model.simulate((16, 16), times=[0, 1, 3], padding=0, rng=0)[0]
        >>> kalman = fs.spectral.Kalman(model, fields, times=[0, 1, 3], mean=0, border=0)
        >>> mean, sd = kalman.predict([4, 99])
        >>> mean.shape, sd[:, 0, 0].round(1).tolist()
        ((2, 16, 16), [0.8, 1.0])
    """

    @quietly
    def __init__(
        self,
        model: SPDE,
        fields: ArrayLike,
        spacing: ArrayLike = 1.0,
        *,
        times: ArrayLike | None = None,
        noise: float = 0.0,
        mean: ArrayLike | None = None,
        border: ArrayLike | None = None,
        aliases: bool = True,
    ) -> None:
        equation = first_order(model)
        equation.require_solution()
        self._noise = _checks.positive("noise", noise, or_zero=True)
        self._frames = frames = Frames(fields, spacing, times, mean, border, equation.dim)
        zones = None
        if aliases:
            cheap = cheap_zones(frames.grid, len(frames.coefficients))
            zones, error = zones_needed(equation, frames.grid, frames.steps, self._noise, cheap)
            if error > _TOO_MUCH:
                warn(
                    "Much of this model is finer than the grid and yet outlasts a step, so each "
                    f"frequency's covariances over time are off by about {error:.0%}. Take a "
                    "smoother model, more diffusion, or aliases=False.",
                    ConvergenceWarning,
                )
        self._blocks = blocks(equation, frames.grid, frames.steps, zones)
        innovations = frames.innovations(self._blocks, self._noise)
        self._variance = self._noise**2 + self._checked_variance()
        self._speed = drift(equation)
        if axes := innovations.misfit_edges():
            warn(
                f"The fields are not periodic along axis {' and '.join(map(str, axes))} of space, "
                "and the jump between their edges reaches the likelihood. So estimates are biased, "
                "and predictions near the edges may be wrong. Give a wider border: start from four "
                "cells, plus the distance that patterns travel in a step.",
                InputWarning,
            )
        self._shift, self._mean_variance = innovations.mean, innovations.mean_variance
        self.log_likelihood: float = innovations.log_likelihood
        self.mean: Array | float = frames.level + innovations.mean

    def filter(self) -> tuple[Array, Array]:
        """The field at each of the data's times, given the data up to then.

        An estimated mean is that from all the data.

        Returns:
            The means and the sds of mean + field, each in the shape of `fields`.
        """
        return self._estimate(Block.filtered, self._frames.times, 0.0)

    def predict(
        self, times: ArrayLike | None = None, *, kind: str = "latent"
    ) -> tuple[Array, Array]:
        """The field at any times, given all the data: smoothed among them, and forecast beyond.

        Args:
            times: By default those of the data.
            kind: "latent" for mean + field, or "observation" to add the noise.

        Returns:
            The means and the sds, each (len(times), *shape) or (size, len(times), *shape).
        """
        wanted, dated = self._frames.times, self._frames.dated
        if times is not None:
            wanted, dated = numbers_or_days(times)
        if dated != self._frames.dated or not len(wanted):
            like = "dates" if self._frames.dated else "numbers"
            raise InputError(f"times must be one or more {like}, like those of the data.")
        noisy = _checks.one_of("kind", kind, ("latent", "observation")) == "observation"
        return self._estimate(Block.smoothed, wanted, noisy * self._noise**2)

    def _checked_variance(self) -> float:
        """That of the field on the periodic grid, which a short axis inflates."""
        frames = self._frames
        power = np.empty(len(frames.counts))
        for block in self._blocks:
            power[block.index] = block.power.sum(axis=0)
        covariance = frames.values(power) / np.sqrt(frames.grid.size)
        halfway = covariance[tuple(np.diag(frames.grid.shape) // 2)] / covariance.flat[0]
        if np.any(halfway[frames.border > 0] > _TOO_CORRELATED):
            warn(
                "The model's range is about as long as the grid, which is not periodic. So the "
                "likelihood is rough, and the sds of long forecasts are too large. Give a larger "
                "region, or the cells to femspde.Model with a DEMF.",
                InputWarning,
            )
        return float(covariance.flat[0])

    def _wrapped(self, weights: Array, wanted: Array) -> Array:
        """How much weight each prediction puts on data across an edge that is not periodic.

        `weights` (len(wanted), *shape) are those that all predictions give the first cell.
        """
        frames = self._frames
        leads = np.abs(wanted[:, None] - frames.times[frames.seen]).min(axis=1)
        wrapped = np.zeros(weights.shape)
        for axis in np.flatnonzero(frames.border):
            n = frames.grid.shape[axis]
            others = tuple(1 + k for k in range(len(frames.border)) if k != axis)
            by_offset = np.abs(weights).sum(axis=others)
            offsets = (np.arange(n) + n // 2) % n - n // 2
            sources = np.arange(n) - offsets[:, None]
            # After a long way round, an offset no longer tells how often the edge was crossed.
            across = by_offset @ ((sources < 0) | (sources >= n) | (abs(offsets) > n / 3)[:, None])
            far = leads * self._speed[axis] > frames.grid.extent[axis] / 3
            across[far] = by_offset[far].sum(axis=1, keepdims=True)
            wrapped += np.expand_dims(across, others)
        return wrapped

    @quietly
    def _estimate(
        self, method: Callable[..., tuple[Array, Array]], wanted: Array, added_variance: float
    ) -> tuple[Array, Array]:
        frames = self._frames
        _, size, count = frames.coefficients.shape
        _limits.enforce("grid_cells", len(wanted) * size * frames.grid.size, "The predictions")
        times = np.union1d(frames.times[frames.seen], wanted)
        places = dict(zip(frames.times[frames.seen].tolist(), range(len(times)), strict=False))
        rows = np.searchsorted(times, wanted)

        def run(block: Block, data: Array) -> tuple[Array, Array]:
            spread = [data[places[time]] if time in places else None for time in times.tolist()]
            means, variances = method(block, times, spread, self._noise)
            return means[rows], variances[rows]

        coefficients = np.empty((len(wanted), size + 1, count), complex)
        variance = np.full(len(wanted), added_variance)
        for block in self._blocks:
            # A last realisation, of a lasting spike in the first cell, shows the weights.
            data = frames.coefficients[..., block.index]
            means, variances = run(block, np.concatenate([data, np.ones_like(data[:, :1])], axis=1))
            coefficients[..., block.index] = means
            variance += np.maximum(variances, 0) @ frames.counts[block.index] / frames.grid.size
        by_time = (-1, 1, *[1] * len(frames.grid.shape))
        # The mean counts as far as the data do not stand in for it.
        reliance = 1 - coefficients[:, -1, 0].real.reshape(by_time)
        mean = frames.values(coefficients[:, :-1]) + frames.level + self._shift * reliance
        sd = np.sqrt(variance.reshape(by_time) + reliance**2 * self._mean_variance) + 0 * mean
        if frames.border.any():
            weights = frames.values(coefficients[:, -1]) / np.sqrt(frames.grid.size)
            error = self._wrapped(weights, wanted)[:, None] * np.sqrt(2 * self._variance)
            unsound = error > _WRAP_ERROR * sd + TIE * np.sqrt(self._variance)
            mean[unsound] = sd[unsound] = np.nan
        if frames.replicated:
            return np.moveaxis(mean, 0, 1), np.moveaxis(sd, 0, 1)
        return mean[:, 0], sd[:, 0]


def first_order(spde: object) -> Model:
    """What stands behind a model that can be filtered."""
    if not (isinstance(spde, SPDE) and model_of(spde).can_step and model_of(spde).time_order == 1):
        raise InputError(
            f"model must be of first order in time, with a source white in time, not {spde!r}. "
            "fit_whittle takes any model."
        )
    return model_of(spde)
