"""Regular grids, and the FFT between their values and their frequencies."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from types import EllipsisType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._frames import as_days
from femspde._types import Array
from femspde.spectral._quadrature import TIE

_EQUAL_STEPS = 1e-6  # the relative difference up to which steps in time count as equal


def _real_array(name: str, values: Any) -> Array:
    with suppress(ValueError):  # if they are ragged
        if not np.iscomplexobj(values):
            return np.asarray(values)
    raise InputError(f"{name} must be a sequence of real numbers or times.")


def numbers_or_days(times: Any) -> tuple[Array, bool]:
    """One or more times as numbers, with dates and durations in days; also if they were dates."""
    shape = _real_array("times", times).shape
    numbers, dated = as_days("times", np.ravel(times) if shape in ((), (*shape[:1], 1)) else times)
    return _checks.all_finite("times", numbers), dated


def checked_times(times: ArrayLike | None) -> Array:
    values, _ = numbers_or_days(times)
    if not len(values) or np.any(np.diff(values) <= 0):
        raise InputError("times must increase.")
    return values


def checked_lags(lag: Any) -> Array:
    """Numbers of any shape, with durations in days."""
    if isinstance(next(_real_array("lag", lag).flat, None), timedelta | np.timedelta64):
        return numbers_or_days(np.ravel(lag))[0].reshape(np.shape(lag))
    return _checks.floats("lag", lag)


def checked_padding(padding: ArrayLike, count: int) -> Array:
    lengths = _checks.vector("padding", padding, count)
    if np.any(lengths < 0):
        raise InputError("padding must not be negative.")
    return lengths


@dataclass(frozen=True)
class Grid:
    """`shape[k]` points along axis k, `spacing[k]` apart. To the FFT it is periodic.

    Values are (..., *shape). Coefficients have the layout of a real FFT, in which the last axis
    has only shape[-1] // 2 + 1 frequencies.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    @classmethod
    def of(cls, shape: ArrayLike, spacing: ArrayLike, dim: int | None = None) -> "Grid":
        """From a user's arguments, which are checked."""
        counts = tuple(_checks.count("shape", n) for n in np.ravel(shape).tolist())
        dim = dim or len(counts)
        if len(counts) != dim or np.size(spacing) not in (1, dim):
            raise InputError(f"shape and spacing need one entry for each of {dim} axes.")
        _limits.enforce("grid_cells", np.prod(counts, dtype=float), "The grid")
        steps = np.broadcast_to(np.ravel(spacing), dim).tolist()
        return cls(counts, tuple(_checks.positive("spacing", step) for step in steps))

    def with_times(self, times: ArrayLike) -> "Grid":
        """With time as a last axis."""
        steps = np.diff(checked_times(times))
        if not len(steps) or not np.allclose(steps, steps[0], rtol=_EQUAL_STEPS, atol=0):
            raise InputError(
                "times must be two or more in equal steps, unless the equation is of first order "
                "or a wave."
            )
        return Grid((*self.shape, len(steps) + 1), (*self.spacing, float(steps[0])))

    def padded(self, lengths: Array | float) -> "Grid":
        """Extended by at least these lengths, to sizes at which the FFT is fast."""
        cells = np.broadcast_to(lengths, len(self.shape)) / self.spacing
        extra = np.ceil(cells * (1 - TIE))  # a whole number of cells must not be rounded up
        advice = "The range is long beside the spacing: take a coarser grid, or give less padding."
        _limits.enforce("grid_cells", np.prod(extra + self.shape), "The padded grid", advice)
        shape = (
            fft.next_fast_len(n + int(more), real=True) if more else n
            for n, more in zip(self.shape, extra, strict=True)
        )
        return Grid(tuple(shape), self.spacing)

    @property
    def size(self) -> float:
        """The number of points, as a float so that products of it cannot overflow."""
        return float(np.prod(self.shape, dtype=float))

    @property
    def cell(self) -> float:
        """The volume of one cell."""
        return float(np.prod(self.spacing))

    @property
    def extent(self) -> Array:
        """The length of each axis."""
        return np.multiply(self.shape, self.spacing)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.extent))

    @property
    def nyquist(self) -> Array:
        """The highest angular frequency of each axis."""
        return np.pi / np.array(self.spacing)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @property
    def corner(self) -> tuple[EllipsisType | slice, ...]:
        """The index of this grid within a padded one."""
        return (..., *(slice(n) for n in self.shape))

    def frequencies(self) -> list[Array]:
        """Angular frequencies, in the layout of a real FFT."""
        lines = [fft.fftfreq(n, h) for n, h in zip(self.shape, self.spacing, strict=True)]
        lines[-1] = fft.rfftfreq(self.shape[-1], self.spacing[-1])
        return [2 * np.pi * line for line in np.ix_(*lines)]

    def white(self, size: int, rng: np.random.Generator) -> Array:
        """The FFT of `size` grids of independent standard normals."""
        return fft.rfftn(rng.standard_normal((size, *self.shape)), axes=self.axes, overwrite_x=True)

    def back(self, coefficients: Array) -> Array:
        """From coefficients to values."""
        return fft.irfftn(coefficients, self.shape, self.axes)

    def mean(self, spectrum: Array) -> float:
        """Of an even function over all frequencies, of which a real FFT holds only half."""
        line = spectrum.reshape(-1, spectrum.shape[-1]).mean(axis=0)
        return float(fft.irfft(line, self.shape[-1])[0]) if len(line) > 1 else float(line[0])
