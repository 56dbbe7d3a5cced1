"""Gridded data over time, in the frequency domain, and their errors of prediction under a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._grids import Grid, checked_times, numbers_or_days
from femspde.spectral._quadrature import TIE
from femspde.spectral._state_space import Block

_SEAM_SCORE = 5  # in standard deviations, at which the edges stand out from the inside
_ECHO_SCORE = 6  # likewise, at which the errors repeat
_MAD_TO_SD = 1.4826
_FEWEST_ROWS = 4  # that have an inside to compare the edges with


@dataclass(frozen=True)
class Innovations:
    """The errors of prediction from earlier times, whitened in space, inside the border.

    `residuals` is (n_seen, size, *inner shape). Each of the frequencies' `log_variances`
    (n_seen, n_frequencies) stands for `weights` (n_frequencies,) of them. `mean` is what was taken
    off the frames' values, and `mean_variance` its variance.
    """

    residuals: Array
    log_variances: Array
    weights: Array
    mean: float
    mean_variance: float

    @cached_property
    def log_likelihood(self) -> float:
        constant = self.residuals.size * np.log(2 * np.pi)
        spread = np.sum(self.log_variances @ self.weights)
        return -float(constant + spread + np.sum(self.residuals**2)) / 2

    def misfit_edges(self) -> list[int]:
        """The axes at whose ends the residuals are larger than inside.

        On a periodic grid they are alike everywhere. Otherwise they are large at the edges, where
        the values jump and where patterns flow in.
        """
        squares = self.residuals**2
        found = []
        for axis, n in enumerate(squares.shape[2:]):
            if n < _FEWEST_ROWS:
                continue
            profile = np.moveaxis(squares, 2 + axis, 0).reshape(n, -1).mean(axis=1)
            pairs = np.cbrt(profile + np.roll(profile, 1))  # a mean square's cube root is normal
            inside = np.median(pairs[2:-1] if n > 5 else pairs[2:])
            by_chance = inside * np.sqrt((n + 3) / (9 * squares.size))
            spread = _MAD_TO_SD * np.median(np.abs(pairs[1:] - inside))
            if pairs[0] - inside > _SEAM_SCORE * max(by_chance, spread):
                found.append(axis)
        return found

    def echo(self, pairs: Array) -> Array | None:
        """The shift in cells at which the residuals at these times clearly repeat at the next."""
        shape = self.residuals.shape[2:]
        axes = range(-len(shape), 0)
        spectra = fft.rfftn(self.residuals, axes=axes)
        products = np.sum(spectra[pairs + 1] * spectra[pairs].conj(), axis=(0, 1))
        covariance = np.abs(fft.irfftn(products, shape))
        # Errors that are correlated in space, as under a poor model, echo more by chance.
        power = np.mean(np.abs(spectra) ** 2, axis=(0, 1))
        by_chance = np.sqrt(np.mean(power**2) * spectra[pairs].size / power.size / np.prod(shape))
        if not covariance.max() > _ECHO_SCORE * by_chance:
            return None
        peak, half = np.unravel_index(np.argmax(covariance), shape), np.array(shape) // 2
        return (peak + half) % shape - half


class Frames:
    """A user's `fields` less a `level`, as unitary `coefficients` (n_seen, size, n_frequencies).

    Of the `times`, those that are `seen` have data. Each frequency stands for `counts` real ones.
    The `border` is in cells, and is zero along a periodic axis.
    """

    def __init__(
        self,
        fields: ArrayLike,
        spacing: ArrayLike,
        times: ArrayLike | None,
        mean: ArrayLike | None,
        border: ArrayLike | None,
        dim: int,
    ) -> None:
        values = _checks.floats("fields", fields)
        if values.ndim - dim not in (1, 2) or not values.size:
            raise InputError(
                f"fields must be (n_times, *shape) or (size, n_times, *shape), with {dim} axes in "
                f"the shape as in the model, not {values.shape}."
            )
        self.replicated = values.ndim == dim + 2
        values = np.moveaxis(values, 1, 0) if self.replicated else values[:, None]
        self.grid = Grid.of(values.shape[2:], spacing, dim)
        self.border = _cells(border, self.grid)
        instants, self.dated = numbers_or_days(np.arange(len(values)) if times is None else times)
        self.times = checked_times(instants)
        if len(self.times) != len(values):
            raise InputError(
                f"times has {len(self.times)} entries, and fields {len(values)} times."
            )
        self.seen = _seen(values.reshape(len(values), -1))
        self.steps = np.diff(self.times[self.seen])
        values = values[self.seen]
        self.mean_is_known = mean is not None
        self.level = np.asarray(values.mean()) if mean is None else _checks.floats("mean", mean)
        if self.level.shape not in ((), self.grid.shape) or not np.isfinite(self.level).all():
            raise InputError(
                f"mean must be finite, and one number or of the grid's shape {self.grid.shape}. "
                "Take a mean that changes in time off the fields."
            )
        coefficients = fft.rfftn(values - self.level, axes=self.grid.axes, norm="ortho")
        self._layout = coefficients.shape[2:]
        self.coefficients = coefficients.reshape(*values.shape[:2], -1)
        paired = 2 * np.arange(self._layout[-1]) % self.grid.shape[-1] > 0
        self.counts = np.broadcast_to(1.0 + paired, self._layout).ravel()

    def mirrored(self) -> "Frames":
        """The same values inside the border, with their mirror images beyond the open edges."""
        extra = (self.border > 0) * (np.array(self.grid.shape) // 4)
        widths = [(0, 0), (0, 0), *zip(extra, extra, strict=True)]
        values = np.pad(self.values(self.coefficients), widths, "symmetric")
        spacing, mean = self.grid.spacing, 0 if self.mean_is_known else None
        border = (self.border + extra) * spacing
        return Frames(
            values.swapaxes(0, 1), spacing, self.times[self.seen], mean, border, len(extra)
        )

    def values(self, coefficients: Array) -> Array:
        """From (..., n_frequencies) to (..., *shape)."""
        spread = coefficients.reshape(*coefficients.shape[:-1], *self._layout)
        return fft.irfftn(spread, self.grid.shape, self.grid.axes, norm="ortho")

    def innovations(self, blocks: list[Block], noise: float) -> Innovations:
        """An unknown mean is set to its maximum-likelihood estimate."""

        def whiten(block: Block, data: list[Array | None]) -> Iterator[tuple[Array, Array]]:
            """Time by time, so that the work stays in the processor's cache."""
            passed = block.forward(self.times[self.seen], data, noise)
            for frame, now in zip(data, passed, strict=True):
                variance = now.variance + noise**2
                yield (frame - now.mean) * variance**-0.5, np.log(variance)

        whitened = np.empty_like(self.coefficients)
        log_variances = np.empty(whitened[:, 0].shape)
        for block in blocks:
            data = [frame.take(block.index, axis=1) for frame in self.coefficients]
            for k, found in enumerate(whiten(block, data)):
                whitened[k][:, block.index], log_variances[k][block.index] = found
        # The whitening is local, so inside the border it does not matter what lies beyond the grid.
        inner = map(slice, (0, 0, *self.border), (None, None, *(self.grid.shape - self.border)))
        residuals = self.values(whitened)[tuple(inner)]
        per_time = residuals[0].size
        mean = mean_variance = 0.0
        if not self.mean_is_known:  # it shows at frequency zero alone
            errors = [error for error, _ in whiten(blocks[0], [np.ones((1, 1))] * len(whitened))]
            of_ones = np.real(errors).reshape(-1, *[1] * (residuals.ndim - 1))
            mean_variance = 1 / float(np.sum(of_ones**2) * per_time)
            mean = float(np.sum(of_ones * residuals)) * mean_variance
            residuals -= mean * of_ones
        weights = self.counts * per_time / self.grid.size
        return Innovations(residuals, log_variances, weights, mean, mean_variance)


def _cells(border: ArrayLike | None, grid: Grid) -> Array:
    if border is None:  # noisy data do not show whether they are periodic
        raise InputError(
            "border must be given, as the filter joins opposite edges of the grid: 0 for periodic "
            "data, or else about four cells plus the distance that patterns travel in a step."
        )
    lengths = _checks.vector("border", border, len(grid.shape))
    cells = np.ceil(lengths / grid.spacing * (1 - TIE))
    if np.any((lengths < 0) | (cells > 0) & (grid.shape - 2 * cells < _FEWEST_ROWS)):
        raise InputError(
            f"border must not be negative, and must leave {_FEWEST_ROWS} points along each axis."
        )
    return cells.astype(int)


def _seen(frames: Array) -> Array:
    """Which frames (n_times, n_values) are complete. The others must be wholly missing."""
    seen: Array = np.asarray(~np.isnan(frames).all(axis=1))
    broken = seen & ~np.isfinite(frames).all(axis=1)
    if broken.any():
        raise InputError(
            f"fields is partly missing or infinite in {_checks.describe_rows(broken)} of its axis "
            "of time. A filter by frequency needs each time complete, or wholly NaN in every "
            "realisation. Set those times to NaN, or give the cells to femspde.Model with a DEMF."
        )
    if not seen.any():
        raise InputError("fields has only missing values.")
    return seen
