"""Covariances and simulation on grids by FFT, with the spectrum folded at the grid's spacing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import fft

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._quadrature import beyond_box, finite

if TYPE_CHECKING:
    from femspde.spectral._spde import SPDE

Density = Callable[[Sequence[Array]], Array]
_NEGLIGIBLE = 1e-3  # correlation
_COARSE = 33  # points per axis at which a large grid's aliases are summed


def checked_times(times: Any) -> Array:
    values = _checks.points("times", times, (1,))[:, 0]
    if not len(values) or np.any(np.diff(values) <= 0):
        raise InputError("times must increase.")
    return values


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    @classmethod
    def of(cls, shape: Any, spacing: Any, dim: int | None = None) -> "Grid":
        counts = tuple(_checks.count("shape", n) for n in np.ravel(shape).tolist())
        if len(counts) != (dim or len(counts)) or np.size(spacing) not in (1, len(counts)):
            raise InputError(
                f"shape and spacing need one entry for each of {dim or len(counts)} axes."
            )
        _limits.enforce("grid_cells", np.prod(counts, dtype=float), "The grid")
        return cls(
            counts,
            tuple(
                _checks.positive("spacing", h)
                for h in np.broadcast_to(spacing, len(counts)).tolist()
            ),
        )

    def with_times(self, times: Any) -> "Grid":
        steps = np.diff(checked_times(times))
        if not len(steps) or not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
            raise InputError(
                "times must be two or more in equal steps, unless the equation is of first order "
                "or a wave."
            )
        return Grid((*self.shape, len(steps) + 1), (*self.spacing, float(steps[0])))

    def padded(self, lengths: Any) -> "Grid":
        extra = np.ceil(np.broadcast_to(lengths, len(self.shape)) / self.spacing)
        advice = "The range is long beside the spacing: take a coarser grid, or give less padding."
        _limits.enforce("grid_cells", np.prod(extra + self.shape), "The padded grid", advice)
        shape = (
            fft.next_fast_len(n + int(more), real=True) if more else n
            for n, more in zip(self.shape, extra, strict=True)
        )
        return Grid(tuple(shape), self.spacing)

    @property
    def cell(self) -> float:
        return float(np.prod(self.spacing))

    @property
    def nyquist(self) -> Array:
        return np.pi / np.array(self.spacing)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @property
    def corner(self) -> tuple[Any, ...]:
        """The index of this grid within a padded one."""
        return (..., *(slice(n) for n in self.shape))

    def frequencies(self) -> list[Array]:
        """Angular frequencies, in the layout of a real FFT."""
        lines = [fft.fftfreq(n, h) for n, h in zip(self.shape, self.spacing, strict=True)]
        lines[-1] = fft.rfftfreq(self.shape[-1], self.spacing[-1])
        return [2 * np.pi * line for line in np.ix_(*lines)]

    def white(self, size: int, rng: np.random.Generator) -> Array:
        """The FFT of independent standard normals."""
        return fft.rfftn(rng.standard_normal((size, *self.shape)), axes=self.axes, overwrite_x=True)

    def back(self, coefficients: Array) -> Array:
        return fft.irfftn(coefficients, self.shape, self.axes)


def _alias_sum(density: Density, xi: Sequence[Array], nyquist: Array, rings: int) -> Array:
    shifts = (shift for shift in product(range(-rings, rings + 1), repeat=len(xi)) if any(shift))
    return sum(  # type: ignore[return-value]
        finite(density([x + 2 * k * edge for x, k, edge in zip(xi, shift, nyquist, strict=True)]))
        for shift in shifts
    )


def aliases(density: Density, grid: Grid, *, smooth: bool, tail: bool = True) -> Array:
    """The power beyond the Nyquist frequency, folded onto the grid's own frequencies.

    The nearest aliases are summed. All further ones are as good as white, and are integrated.
    """
    from scipy.interpolate import CubicSpline

    xi, count = grid.frequencies(), len(grid.shape)
    rings = {1: 30, 2: 3}.get(count, 1)
    if smooth and np.prod(grid.shape) > (2 * _COARSE) ** count:
        lines = [np.linspace(-edge, edge, _COARSE) for edge in grid.nyquist]
        total = _alias_sum(density, np.ix_(*lines), grid.nyquist, rings)
        for line, wanted in zip(lines, xi, strict=True):
            total = np.tensordot(total, CubicSpline(line, np.eye(_COARSE))(wanted.ravel()), (0, 1))
    else:
        total = _alias_sum(density, xi, grid.nyquist, rings)
    if not tail:
        return total
    far = beyond_box(density, (grid.nyquist * (2 * rings + 1)).tolist()) * grid.cell
    if smooth or count == 1:
        return total + far
    # Power far out along one axis is white along that axis only.
    along, first = np.zeros(total.shape), rings + 1
    for many in (1, 1, 1, 2, 4, 8, 16, 32, 64):  # each run of aliases by its middle one
        for axis, sign in product(range(count), (-1, 1)):
            shift = sign * (2 * first + many - 1) * grid.nyquist[axis]
            along = along + many * finite(
                density([x + shift * (k == axis) for k, x in enumerate(xi)])
            )
        first += many
    return total + along + max(far - grid.back(along).flat[0], 0)


def _full_density(model: "SPDE") -> Density:
    return lambda xi: model._spectrum(xi[: model.dim], xi[-1])


def folded(model: "SPDE", grid: Grid) -> Array:
    """The spectrum of the values on this grid, whose last axis is time in space-time."""
    point = density = _full_density(model)
    if not model.properties.finite_variance:

        def density(xi: Sequence[Array]) -> Array:
            values = point(xi)
            for x, h in zip(xi, grid.spacing, strict=True):
                values = values * np.sinc(x * h / (2 * np.pi)) ** 2
            return values

    smooth = model._isotropic and not model.temporal and model.properties.finite_variance
    total = aliases(density, grid, smooth=smooth, tail=model.properties.finite_variance)
    total += finite(density(grid.frequencies()))  # a pole at frequency zero only shifts the level
    return np.maximum(total, 0, out=total)


def _covariance_grid(model: "SPDE", grid: Grid, lag: float) -> Array:
    def density(xi: Sequence[Array]) -> Array:
        return model._half_spectrum(xi, lag)

    total = finite(density(grid.frequencies())) + aliases(density, grid, smooth=False, tail=not lag)
    return grid.back(total) / grid.cell


def reach(model: "SPDE") -> Array:
    """Along each axis of space, the distance beyond which the correlation is negligible."""
    lengths = 1 / model._corners[: model.dim]
    if model._isotropic:
        distances = lengths[0] * np.geomspace(0.5, 200, 80 if model._closed_form else 30)
        large = np.abs(model.covariance(distances)) > _NEGLIGIBLE * model.variance()
        return np.full(
            model.dim, distances[min(np.flatnonzero(large).max(initial=0) + 1, len(large) - 1)]
        )
    grid = Grid(
        (256 if model.dim < 3 else 64,) * model.dim, tuple(lengths / (4 if model.dim < 3 else 2))
    )
    covariance = np.abs(grid.back(finite(model._half_spectrum(grid.frequencies(), 0.0))))
    where = np.argwhere(covariance > _NEGLIGIBLE * covariance.flat[0])
    return (np.minimum(where, grid.shape - where).max(axis=0) + 1) * grid.spacing


def drift(model: "SPDE") -> Array:
    """The speed along each axis at which a first-order or wave equation carries patterns."""
    if model._time_form != 1:
        return np.full(model.dim, model._wave_speed)
    corners = model._corners[: model.dim]
    return np.abs(np.imag(model._monic(list(np.diag(corners)))[1][0])) / corners


def interpolated_covariance(model: "SPDE", vectors: Array, lags: Array) -> Array:
    from scipy.ndimage import map_coordinates

    if not model.properties.finite_variance:
        raise InputError("The covariance of an anisotropic model needs a finite variance.")
    values, room = np.zeros(len(lags)), reach(model)
    for lag in np.unique(lags):
        extent = 1.5 * room + drift(model) * abs(lag)
        near = (lags == lag) & np.all(np.abs(vectors) < 2 * extent, axis=1)
        if near.any():
            count = {1: 2**15, 2: 512, 3: 128}[model.dim]
            spacing = (extent + np.abs(vectors[near]).max(axis=0)) / count
            covariance = _covariance_grid(model, Grid((count,) * model.dim, tuple(spacing)), lag)
            values[near] = map_coordinates(
                covariance, (vectors[near] / spacing).T, mode="grid-wrap"
            )
    return values


def checked_padding(padding: Any, count: int) -> Array:
    lengths = _checks.vector("padding", padding, count)
    if np.any(lengths < 0):
        raise InputError("padding must not be negative.")
    return lengths


def default_padding(model: "SPDE", grid: Grid) -> Array:
    if not model.properties.finite_variance:
        return np.multiply(grid.shape, grid.spacing)
    if not model.temporal:
        return reach(model)
    lags = np.geomspace(0.5, 100, 16) / model._corners[-1]
    slowest = np.array(
        [np.abs(model._half_spectrum([np.zeros(1)] * model.dim, lag)).item() for lag in [0, *lags]]
    )
    duration = lags[
        min(np.flatnonzero(slowest[1:] > 3 * _NEGLIGIBLE * slowest[0]).max(initial=0) + 1, 15)
    ]
    return np.r_[reach(model) + drift(model) * duration, duration]


def simulate(model: "SPDE", grid: Grid, padding: Any, size: int, rng: np.random.Generator) -> Array:
    _limits.enforce("grid_cells", size * np.prod(grid.shape, dtype=float), "The draws")
    wide = grid.padded(
        default_padding(model, grid)
        if padding is None
        else checked_padding(padding, len(grid.shape))
    )
    amplitude = np.sqrt(folded(model, wide) / wide.cell)
    draws = np.empty((size, *grid.shape))
    batch = max(1, 2**22 // amplitude.size)
    for start in range(0, size, batch):
        coefficients = wide.white(min(batch, size - start), rng)
        coefficients *= amplitude
        draws[start : start + batch] = wide.back(coefficients)[grid.corner]
    return draws
