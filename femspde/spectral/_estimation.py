"""From gridded data back to a spectrum."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from femspde import _checks
from femspde._optional import require
from femspde._types import Array, Seed
from femspde.spectral._grids import Grid
from femspde.spectral._periodogram import centred_on_grid, periodogram, tukey_taper

_TRAINING_ROWS = 4000
_FLOOR = 1e-30  # of the largest power, which keeps the logarithm finite


@dataclass(frozen=True)
class EstimatedSpectrum:
    """A spectrum on a lattice of frequencies, as `estimate_spectrum` returns it.

    Args:
        frequencies: Each axis's increasing angular frequencies, twice as many as it has points.
        density: S on the lattice of those frequencies.
        mean: That of the data.
        spacing: That of the data's grid.
    """

    frequencies: tuple[Array, ...]
    density: Array
    mean: float
    spacing: tuple[float, ...]

    def simulate(self, size: int = 1, *, rng: Seed = None) -> Array:
        """Draw fields with this spectrum and mean, on the data's own grid.

        Args:
            size: The number of draws.
            rng: A seed or a generator.

        Returns:
            The draws, as (size, *shape).
        """
        generator = _checks.generator(rng)
        size = _checks.count("size", size)
        wide = Grid(self.density.shape, self.spacing)
        grid = Grid(tuple(n // 2 for n in wide.shape), self.spacing)
        one_sided = fft.ifftshift(self.density)[..., : wide.shape[-1] // 2 + 1]
        amplitude = np.sqrt(one_sided / wide.cell)
        draws = np.empty((size, *grid.shape))
        for draw in draws:
            draw[:] = wide.back(wide.white(1, generator)[0] * amplitude)[grid.corner]
        return self.mean + draws


def estimate_spectrum(
    fields: ArrayLike,
    spacing: ArrayLike = 1.0,
    *,
    method: str = "smooth",
    bandwidth: float | None = None,
    rng: Seed = 0,
) -> EstimatedSpectrum:
    """The spectrum of realisations on a grid, from their mean tapered periodogram.

    Args:
        fields: (size, *shape).
        spacing: The distance between points: one number, or one for each axis.
        method: "raw"; "smooth", by a Gaussian kernel; or "network", which fits a small neural
            network and needs scikit-learn.
        bandwidth: The kernel's sd, in Fourier frequencies. By default, fewer the more
            realisations there are.
        rng: A seed or a generator, for the network.

    Returns:
        The estimate, from which new fields can be drawn.

    Examples:
        >>> import femspde as fs
        >>> fields = fs.spectral.matern(range=3).simulate((16, 16), size=5, rng=0)
        >>> fs.spectral.estimate_spectrum(fields).simulate(2, rng=1).shape
        (2, 16, 16)
    """
    from scipy.ndimage import gaussian_filter

    values, grid = centred_on_grid(fields, spacing)
    # Twice the frequencies, so that draws from the estimate do not wrap round.
    shape = [2 * n for n in grid.shape]
    density = fft.fftshift(periodogram(values, grid, tukey_taper(grid), shape))
    lines = [
        2 * np.pi * fft.fftshift(fft.fftfreq(n, h))
        for n, h in zip(shape, grid.spacing, strict=True)
    ]
    _checks.one_of("method", method, ("raw", "smooth", "network"))
    if method == "smooth":
        if bandwidth is None:
            bandwidth = 2 / len(values) ** (1 / len(shape))
        sd = 2 * _checks.positive("bandwidth", bandwidth)  # on the lattice that is twice as fine
        density = gaussian_filter(density, sd, mode="wrap")
    elif method == "network":
        density = _learned(density, lines, _checks.generator(rng))
    mean = float(_checks.floats("fields", fields).mean())
    return EstimatedSpectrum(tuple(lines), density, mean, grid.spacing)


def _learned(raw: Array, lines: list[Array], rng: np.random.Generator) -> Array:
    """A small network's regression of the log periodogram on ξ's length and direction."""
    from scipy.ndimage import gaussian_filter

    regressor = require("sklearn.neural_network", "sklearn").MLPRegressor
    xi = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(raw.size, -1)
    lowest = 2 * min(np.diff(line)[0] for line in lines)  # the first Fourier frequency
    lengths = np.sqrt(np.sum(xi**2, axis=1) + lowest**2)
    unit = xi / lengths[:, None]
    i, j = np.triu_indices(len(lines))
    features = np.column_stack([np.log(lengths), unit[:, i] * unit[:, j]])  # even in ξ, as S is
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    target = np.log(gaussian_filter(raw, 1.0, mode="wrap").ravel() + _FLOOR * raw.max())
    # Low frequencies are few but hold the variance, so they are drawn more often.
    chance = lengths ** (0.5 - len(lines))
    rows = rng.choice(raw.size, _TRAINING_ROWS, p=chance / chance.sum())
    network = regressor(
        hidden_layer_sizes=(16, 16),
        activation="tanh",
        solver="lbfgs",
        alpha=1.0,
        max_iter=3000,
        tol=1e-3,
        random_state=int(rng.integers(2**31)),
    )
    network.fit(features[rows], target[rows] - target.mean())
    fitted = np.exp(network.predict(features))
    level = np.mean(raw.ravel()[rows] / fitted[rows])  # a mean of logarithms is too low
    return level * fitted.reshape(raw.shape)
