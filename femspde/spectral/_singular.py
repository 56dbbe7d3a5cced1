"""Named models whose symbol has zeros, so that the spectrum is not simply 1 / |g|².

See Carrizo Vergara, Allard and Desassis (2018), "A general framework for SPDE-based stationary
random fields".
"""

from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gamma

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array
from femspde.spectral._amplitudes import amplitudes
from femspde.spectral._bands import power_law_levels
from femspde.spectral._fractional import FractionalBrownian
from femspde.spectral._grids import Grid
from femspde.spectral._model import Model
from femspde.spectral._multiplier import Frequencies, squared_norm
from femspde.spectral._pieces import Waves
from femspde.spectral._properties import Solvability
from femspde.spectral._quadrature import TIE, radial_wave
from femspde.spectral._scattered import Cloud, by_bands
from femspde.spectral._spde import SPDE, model_of
from femspde.spectral._symbol import dt, laplacian, multiplier_of
from femspde.spectral._waves import add_waves

# The mean of plane waves in n directions is the Bessel function for κ · distance up to nearly 2n.
_DIRECTIONS_PER_RADIAN = 0.55
_SPARE_DIRECTIONS = 12
_MOST_DIRECTIONS = {1: _SPARE_DIRECTIONS, 2: 2048, 3: 48}  # in a plane, at scattered points
_VALUES_AT_ONCE = 2**20


class _WithoutRange(SPDE):
    """The generalised covariance c|h|^2H, with H = α − d/2 and c = Γ(−H) / (4^α π^(d/2) Γ(α))."""

    def __init__(self, alpha: float, dim: int) -> None:
        super().__init__((-laplacian) ** (alpha / 2), dim=dim)
        self._hurst = alpha - dim / 2
        self._constant = gamma(-self._hurst) / (4**alpha * np.pi ** (dim / 2) * gamma(alpha))
        self._model.name = "matern_without_range"
        self._model.known = Solvability(alpha < dim / 2, unique=False, finite_variance=False)
        self._model.closed_form = lambda h: self._constant * h ** (2 * self._hurst)

    def variogram(self, h: ArrayLike, lag: ArrayLike = 0.0) -> Array:
        if not 0 < self._hurst < 1:
            raise InputError("matern_without_range has a variogram only for d/2 < alpha < d/2 + 1.")
        return -self._constant * np.abs(_checks.floats("h", h)) ** (2 * self._hurst)

    def _draw(
        self, grid: Grid, padding: ArrayLike | None, size: int, rng: np.random.Generator
    ) -> Array:
        if not 0 < self._hurst < 1:
            return super()._draw(grid, padding, size, rng)
        motion = FractionalBrownian(self._hurst, sigma=np.sqrt(-2 * self._constant), dim=self.dim)
        return motion.simulate(grid.shape, grid.spacing, size=size, rng=rng)

    def _draw_at(self, cloud: Cloud, times: Array, size: int, rng: np.random.Generator) -> Array:
        if not 0 < self._hurst < 1:
            return super()._draw_at(cloud, times, size, rng)
        pinned = Cloud.of(np.vstack([cloud.origin, cloud.places]), self.dim, size)
        if len(pinned.places) == 1:
            return np.zeros((size, 1, 1))
        levels = power_law_levels(self._hurst, self.dim, pinned.closest, pinned.diameter)
        draws = by_bands(levels, partial(amplitudes, self._model, times), pinned, 1, size, rng)
        return draws[..., pinned.which[1:]] - draws[..., pinned.which[:1]]


def matern_without_range(alpha: float, *, dim: int = 2) -> SPDE:
    """(−Δ)^(α/2) u = W.

    Below α = d/2 it is a stationary generalised field. From there to d/2 + 1 only its increments
    are stationary: it has a variogram, and its draws are zero at the origin.

    Args:
        alpha: The order α > 0.
        dim: The dimension d of space.

    Returns:
        The model.
    """
    return _WithoutRange(_checks.positive("alpha", alpha), dim)


class _BesselModel(Model):
    """All power lies on the sphere |ξ| = κ, evenly."""

    def __init__(self, kappa: float, dim: int) -> None:
        super().__init__(multiplier_of(kappa**2 + laplacian), None, dim)
        self.name = "bessel"
        self.known = Solvability(exists=True, unique=False, finite_variance=True)
        self.closed_form = lambda h: radial_wave(kappa * h, dim)

    def spectrum(self, xi: Frequencies, omega: Array | float = 0.0) -> Array:
        raise InputError("The J-Bessel model has all its power at |ξ| = kappa, and so no density.")


class _Bessel(SPDE):
    """Drawn as Re Σⱼ √shareⱼ zⱼ exp(iκ directionⱼ·x), with complex normal zⱼ."""

    def __init__(self, kappa: float, dim: int) -> None:
        self._model = _BesselModel(kappa, dim)
        self._kappa = kappa

    def _draw(
        self, grid: Grid, padding: ArrayLike | None, size: int, rng: np.random.Generator
    ) -> Array:
        directions, shares = _directions(self.dim, self._count(grid.diameter))
        _limits.enforce("grid_cells", float(len(shares)) * max(grid.shape), "The table of waves")
        draws = np.zeros((size, *grid.shape))
        add_waves(draws, grid, self._kappa * directions, np.sqrt(self._model.gain * shares), rng)
        return draws

    def _draw_at(self, cloud: Cloud, times: Array, size: int, rng: np.random.Generator) -> Array:
        """A cloud too wide for the most directions turns them at random, for each draw anew."""
        needed = self._count(cloud.diameter)
        most = _MOST_DIRECTIONS[self.dim]
        directions, shares = _directions(self.dim, min(needed, most))
        sds = np.sqrt(self._model.gain * shares)
        draws = np.empty((size, 1, len(cloud.places)))
        rows = _VALUES_AT_ONCE // len(sds)
        batch = 1 if needed > most else rows
        for group in np.split(draws[:, 0], range(batch, size, batch)):
            xi = self._kappa * directions
            if needed > most:
                left, _, right = np.linalg.svd(rng.standard_normal((self.dim, self.dim)))
                xi = left @ right @ xi
            even, odd = sds * rng.standard_normal((2, len(group), len(sds)))
            for start in range(0, len(cloud.places), rows):
                phases = (cloud.places[start : start + rows] @ xi).T
                group[:, start : start + rows] = even @ np.cos(phases) + odd @ np.sin(phases)
        return draws

    def _count(self, diameter: float) -> int:
        """Of the directions in a plane that make the covariance exact within this diameter."""
        needed = _DIRECTIONS_PER_RADIAN * self._kappa * diameter * (self.dim > 1)
        return int(needed * (1 + TIE)) + _SPARE_DIRECTIONS


def _directions(dim: int, count: int) -> tuple[Array, Array]:
    """A quadrature rule over half of all directions: unit vectors (dim, n), and shares (n,)."""
    if dim == 1:
        return np.ones((1, 1)), np.ones(1)
    turns = np.pi * np.arange(count) / count
    circle = np.array([np.cos(turns), np.sin(turns)])
    shares = np.full(count, 1 / count)
    if dim == 2:
        return circle, shares
    heights, weights = np.polynomial.legendre.leggauss(count)
    horizontal = np.kron(circle, np.sqrt(1 - heights**2))
    vertical = np.tile(heights, count)
    return np.vstack([horizontal, vertical]), np.kron(shares, weights / 2)


def bessel(*, kappa: float = 1.0, sigma: float = 1.0, dim: int = 2) -> SPDE:
    """The J-Bessel model: the isotropic solution of (κ² + Δ)u = 0, waves of one length.

    Args:
        kappa: The wave number κ; the wavelength is 2π/κ.
        sigma: The standard deviation.
        dim: The dimension of space.

    Returns:
        The model, which has no spectral density.
    """
    return _Bessel(_checks.positive("kappa", kappa), dim).normalised(sigma)


class _WavingModel(Model):
    """Each frequency of a spatial model swings freely: the half spectrum is S(ξ) cos(c|ξ|u)."""

    def __init__(self, spatial: Model, speed: float) -> None:
        super().__init__(multiplier_of(dt**2 - speed**2 * laplacian), None, spatial.dim)
        self._spatial = spatial
        self.name = "waving"
        self.wave_speed = speed
        self.isotropic = spatial.isotropic
        self.sigma = spatial.sigma
        self.known = Solvability(
            exists=spatial.properties.exists,
            unique=False,
            finite_variance=spatial.properties.finite_variance,
        )

    def spectrum(self, xi: Frequencies, omega: Array | float = 0.0) -> Array:
        raise InputError(
            "A waving model has all its power on the cone |ω| = c|ξ|, and so no density."
        )

    def source_spectrum(self, xi: Frequencies, omega: Array | float = 0.0) -> float:
        return 0.0

    def waves(self, xi: Frequencies, lag: float = 0.0) -> Waves:
        power = self.gain * self._spatial.spectrum(xi)
        if not lag:
            return Waves(power[None])
        phase = self.wave_speed * lag * np.sqrt(squared_norm(xi))
        return Waves(np.array([power, power]) / 2, np.array([phase, -phase]))

    @cached_property
    def corners(self) -> Array:
        in_space = self._spatial.corners
        return np.r_[in_space, self.wave_speed * in_space.min()]


class _Waving(SPDE):
    """The face of a `_WavingModel`."""

    def __init__(self, spatial: SPDE, speed: float) -> None:
        self._model = _WavingModel(model_of(spatial), speed)


def waving(spatial: SPDE, *, speed: float = 1.0) -> SPDE:
    """The stationary solution of ∂²u/∂t² = c²Δu that is a given spatial model at any one time.

    Args:
        spatial: A model in space alone.
        speed: The speed c of the waves.

    Returns:
        The model in space and time, which has no spectral density.
    """
    if not isinstance(spatial, SPDE) or spatial.temporal:
        raise InputError("spatial must be a spectral model in space alone.")
    return _Waving(spatial, _checks.positive("speed", speed))
