"""Operator-scaling fields, as sums over all scales of fields with Gaussian covariances.

See Biermé, Meerschaert and Scheffler (2007), "Operator scaling stable random fields". This is
their harmonisable field, for one choice of the homogeneous function in its spectrum.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import count

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg

from femspde import _checks, _limits
from femspde._errors import ConvergenceWarning, InputError, warn
from femspde._types import Array, Points, Seed
from femspde.spectral._grids import Grid
from femspde.spectral._quadrature import quietly
from femspde.spectral._roots import clipped_root
from femspde.spectral._waves import add_waves

_MOST_UNEQUAL = 50.0  # the norm of E over its least real part, with which the work grows
# Steps in log r, for an E of norm 1. The trapezoidal rule's error is about exp(−π² / (2 · step)).
_VARIOGRAM_STEP = 0.2
_DRAW_STEP = 0.4
_NEGLIGIBLE = 4.0  # the x at which exp(−x²) is too small to matter
_ZERO = 6.0  # and at which it is lost in rounding
_FLAT = 0.01  # the x up to which 1 − exp(−x²) is x², in a draw
_FINEST = -650.0  # the log r below which r^(−E) overflows
_NUDGE = 1 + np.array([1e-14, -1e-14, 0])  # somewhat more than the rounding of a vector
_MOST_WAVES = 4096  # at one scale, on a small grid


class OperatorScaling:
    """A field with stationary increments, for which X(c^E t) has the law of c^H X(t).

    It is zero at the origin, and its variogram is proportional to
    ∫₀^∞ (1 − exp(−|r^(−E) h|²)) r^(2H − 1) dr. Along an eigenvector of E with the eigenvalue a, it
    is a fractional Brownian motion with the exponent H / a; for E = I it is `FractionalBrownian`.

    Args:
        exponent: The matrix E, (dim, dim), for dim from 1 to 3. It need not be diagonal.
        hurst: H, above 0 and below the real part of every eigenvalue of E.
        sigma: The standard deviation of an increment over a unit step along the first axis.

    Examples:
        >>> import femspde as fs
        >>> model = fs.spectral.OperatorScaling([[1, 0], [0, 2]], 0.5)
        >>> model.variogram([[1, 0], [4, 0]]).round(6).tolist()
        [0.5, 2.0]
    """

    def __init__(self, exponent: ArrayLike, hurst: float, *, sigma: float = 1.0) -> None:
        matrix = np.atleast_2d(_checks.floats("exponent", exponent))
        if matrix.shape not in ((1, 1), (2, 2), (3, 3)) or not np.isfinite(matrix).all():
            raise InputError("exponent must be a square matrix of finite numbers, of 1 to 3 rows.")
        real_parts = np.linalg.eigvals(matrix).real
        least, norm = real_parts.min(), np.linalg.norm(matrix, 2)
        if least <= 0:
            raise InputError(
                "exponent's eigenvalues must have positive real parts, not "
                f"{real_parts.round(4).tolist()}."
            )
        if _checks.positive("hurst", hurst) >= least * (1 - 1e-9):
            raise InputError(
                f"hurst must be below {least:.6g}, the least real part of exponent's eigenvalues, "
                f"not {hurst:g}."
            )
        if norm > _MOST_UNEQUAL * least:
            raise InputError(
                f"exponent's norm, {norm:.4g}, can be at most {_MOST_UNEQUAL:g} times the least "
                f"real part of its eigenvalues, {least:.4g}."
            )
        self._dim = len(matrix)
        self._exponent, self._hurst = matrix / norm, hurst / norm  # which is the same field
        # |r^(−E) h| falls with r in a norm of its own, so it can rise by no more than this.
        own_norm = linalg.solve_continuous_lyapunov(self._exponent.T, np.eye(self._dim))
        self._rise = np.sqrt(np.linalg.cond(own_norm))
        unit = self._integral(np.eye(self._dim)[:1])[0]
        self._gain = _checks.positive("sigma", sigma) ** 2 / (2 * unit)

    def variogram(self, h: ArrayLike) -> Array:
        """Half the variance of an increment.

        Args:
            h: Vectors (..., dim); on a line, distances in any shape.

        Returns:
            The semivariances, one for each vector.
        """
        vectors = _checks.all_finite("h", _checks.floats("h", h))
        if self._dim == 1:
            vectors = vectors[..., None]
        if vectors.shape[-1:] != (self._dim,):
            raise InputError(f"h must hold vectors (..., {self._dim}), as direction matters.")
        return self._semivariances(vectors)[()]

    def covariance(self, a: Points, b: Points) -> Array:
        """γ(a) + γ(b) − γ(a − b), where γ is the variogram.

        Args:
            a: Points, (n_a, dim).
            b: Points, (n_b, dim).

        Returns:
            The covariances, as (n_a, n_b).
        """
        a = _checks.points("a", a, (self._dim,))
        b = _checks.points("b", b, (self._dim,))
        between = self._semivariances(a[:, None] - b)
        return self._semivariances(a)[:, None] + self._semivariances(b) - between

    @quietly
    def simulate(
        self, shape: ArrayLike, spacing: ArrayLike = 1.0, *, size: int = 1, rng: Seed = None
    ) -> Array:
        """Draw on a grid that starts at the origin, with the variogram right to 10⁻⁴ at every lag.

        Args:
            shape: The number of points on each axis.
            spacing: The distance between points: one number, or one for each axis.
            size: The number of draws.
            rng: A seed or a generator.

        Returns:
            The draws, as (size, *shape).
        """
        grid = Grid.of(shape, spacing, self._dim)
        size = _checks.count("size", size)
        generator = _checks.generator(rng)
        _limits.enforce("grid_cells", size * grid.size, "The draws")
        steps = np.ix_(*(np.arange(1 - min(n, 6), min(n, 6)) for n in grid.shape))
        self._semivariances(np.stack(np.broadcast_arrays(*steps), -1) * grid.spacing)  # may warn
        wide = grid.padded(grid.extent)
        spectrum, long_scales, slopes = self._parts(grid, wide)
        amplitude = np.sqrt(spectrum)
        points = np.moveaxis(np.indices(grid.shape), 0, -1) * grid.spacing
        plane_root = (
            clipped_root(slopes * np.outer(grid.extent, grid.extent)) / grid.extent[:, None]
        )
        draws = np.empty((size, *grid.shape))
        for draw in draws:
            draw[:] = wide.back(amplitude * wide.white(1, generator)[0])[grid.corner]
            draw += points @ (plane_root @ generator.standard_normal(self._dim))
        for variance, matrix in long_scales:
            shifted = _waves(matrix, grid, None)[2]
            for group in draws[:, None] if shifted else [draws]:
                xi, shares, _ = _waves(matrix, grid, generator if shifted else None)
                add_waves(group, grid, xi, np.sqrt(variance * shares), generator)
        return draws - draws[Grid((1,) * self._dim, grid.spacing).corner]

    def _semivariances(self, vectors: Array) -> Array:
        """At vectors (..., dim), with a warning if rounding decides them."""
        rows = vectors.reshape(-1, self._dim)
        values = self._integral(rows)
        if np.count_nonzero(self._exponent) > self._dim:  # a diagonal one does not mix axes
            change = np.abs(self._integral(rows * _NUDGE[: self._dim]) - values)
            if np.any(unsure := change > 1e-5 * values):
                warn(
                    f"The semivariance at {rows[unsure][0].tolist()} is unreliable: the field is "
                    "so much rougher across this direction that rounding changes it. Choose axes "
                    "in which exponent is diagonal, or a unit that brings such steps nearer to 1.",
                    ConvergenceWarning,
                )
        return self._gain * values.reshape(vectors.shape[:-1])

    def _flat_tail(self, step: float) -> Array:
        """Q, with hᵀQh = Σₖ r^2H |r^(−E) h|² over r = exp(k · step), from k = 0 on."""
        shrink = linalg.expm(step * (self._hurst * np.eye(self._dim) - self._exponent))
        return linalg.solve_discrete_lyapunov(shrink.T, np.eye(self._dim))

    @quietly
    def _integral(self, vectors: Array) -> Array:
        """The trapezoidal rule in log r, outwards from r = 1. Both tails have closed forms."""
        step = _VARIOGRAM_STEP
        tail = self._flat_tail(step)
        totals = np.zeros(len(vectors))
        for sign in (1, -1):
            rows = np.flatnonzero(vectors.any(axis=1))
            move = linalg.expm(-sign * step * self._exponent).T
            moved = vectors[rows] if sign > 0 else vectors[rows] @ move
            for k in count(sign < 0):
                weight = step * np.exp(2 * self._hurst * sign * step * k)
                squares = np.einsum("nk,nk->n", moved, moved)
                if sign > 0:
                    done = squares * self._rise**2 < 1e-10
                    rest = np.einsum("nk,nk->n", moved @ tail, moved)
                else:
                    done = squares > (_ZERO * self._rise) ** 2
                    rest = -1 / np.expm1(-2 * self._hurst * step)
                totals[rows] += weight * np.where(done, rest, -np.expm1(-squares))
                rows, moved = rows[~done], moved[~done] @ move
                if not len(rows):
                    break
        return totals

    def _scales(self, first: int, by: int) -> Iterator[tuple[int, float, Array, Array]]:
        """k, the variance at r = exp(k · step), r^(−E), and its covariance's width on each axis."""
        for k in count(first, by):
            if (s := k * _DRAW_STEP) < _FINEST:
                raise InputError(
                    "spacing is too small for so unequal an exponent. Choose a unit in which it is "
                    "nearer to 1."
                )
            variance = self._gain * _DRAW_STEP * np.exp(2 * self._hurst * s)
            widths = np.linalg.norm(linalg.expm(s * self._exponent), axis=1)
            yield k, variance, linalg.expm(-s * self._exponent), widths

    def _parts(self, grid: Grid, wide: Grid) -> tuple[Array, list[tuple[float, Array]], Array]:
        """The scales, sorted by how they are drawn.

        Those that fit into the padding give a spectrum on the `wide` grid, the longer ones are
        listed with their variances, and those that are flat give the covariance of a plane's slope.
        """
        cell = min(grid.spacing) / (_ZERO * self._rise)
        first, variance = next((k, v) for k, v, _, w in self._scales(0, -1) if w.max() < cell)
        covariance = np.zeros(wide.shape)
        covariance.flat[0] = variance / np.expm1(2 * self._hurst * _DRAW_STEP)  # all finer scales
        long_scales = []
        for _, variance, matrix, widths in self._scales(first, 1):
            if np.linalg.norm(matrix * grid.extent) * self._rise < _FLAT:
                break
            if np.all(_NEGLIGIBLE * widths <= grid.extent):
                covariance += variance * _periodic(matrix, _ZERO * widths, wide)
            else:
                long_scales.append((variance, matrix))
        slopes = 2 * variance * matrix.T @ self._flat_tail(_DRAW_STEP) @ matrix
        return np.maximum(fft.rfftn(covariance).real, 0), long_scales, slopes


def _periodic(matrix: Array, reach: Array, wide: Grid) -> Array:
    """exp(−|matrix · h|²), which ends at `reach`, summed over its periodic images."""
    lines = [np.arange(-n, n + 1) for n in (reach / wide.spacing).astype(int)]
    lags = np.ix_(*(line * h for line, h in zip(lines, wide.spacing, strict=True)))
    squares = sum(sum(a * lag for a, lag in zip(row, lags, strict=True)) ** 2 for row in matrix)
    cells = np.ravel_multi_index(np.ix_(*lines), wide.shape, mode="wrap")
    sums = np.bincount(cells.ravel(), np.exp(-squares).ravel(), int(wide.size))
    return sums.reshape(wide.shape)


def _waves(matrix: Array, grid: Grid, rng: np.random.Generator | None) -> tuple[Array, Array, bool]:
    """Frequencies (dim, m) and shares whose waves have the covariance exp(−|matrix · h|²).

    Along each principal axis, exp(−x²) is the mean of cos ωx for a normal ω of variance 2. If the
    lattices of ω would be too fine, they are coarser and the flag is set: they must then be shifted
    at random for each draw, which keeps the covariance.
    """
    _, stretches, axes = np.linalg.svd(matrix)
    # With signs of our own, so that a seed gives the same draws everywhere.
    axes = axes * np.sign(axes @ np.sqrt([2, 3, 7])[: len(axes)])[:, None] * stretches[:, None]
    spans = np.abs(axes) @ grid.extent
    edge = 2 * _NEGLIGIBLE
    needed = np.where(spans > 1, edge / np.pi * (spans + _NEGLIGIBLE), 2 + 6 * np.sqrt(spans))
    counts = np.ceil(needed)
    while np.prod(counts) > max(_MOST_WAVES, 32 * max(grid.shape)):
        counts = np.minimum(counts, np.floor(0.9 * counts.max()))
    lines, weights = [], []
    for span, number, coarse in zip(spans, counts.astype(int), counts < needed, strict=True):
        if span > 1:
            shift = rng.random() if rng and coarse else 0.5
            omega = edge * (2 * (np.arange(number) + shift) / number - 1)
            shares = np.exp(-(omega**2) / 4) * edge / (number * np.sqrt(np.pi))
        else:
            omega, shares = np.polynomial.hermite.hermgauss(number)
            omega, shares = 2 * omega, shares / np.sqrt(np.pi)
        lines.append(omega)
        weights.append(shares)
    omegas = np.array(np.meshgrid(*lines, indexing="ij")).reshape(len(lines), -1)
    shares = reduce(np.multiply.outer, weights).ravel()
    within = np.linalg.norm(omegas, axis=0) < edge
    return axes.T @ omegas[:, within], shares[within], bool(np.any(counts < needed))
