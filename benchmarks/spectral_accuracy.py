"""Spectral covariances against closed forms, at random parameters.

Run with `python -m benchmarks.spectral_accuracy [draws]`. It fails if an error exceeds the stated
accuracy without a warning.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import integrate, special
from scipy.stats import special_ortho_group

from femspde import spectral as sp
from femspde._types import Array

Trial = tuple[Array, Array]  # found and right covariances; the first is the variance


def _log_uniform(rng: np.random.Generator, low: float, high: float, size: int = 0) -> Array:
    return np.exp(rng.uniform(np.log(low), np.log(high), size or None))


def _distances(rng: np.random.Generator, high: float = 100) -> Array:
    return np.r_[0, _log_uniform(rng, 1e-4, 1, 3), _log_uniform(rng, 0.3, high, 6)]


def _vectors(rng: np.random.Generator, dim: int) -> Array:
    directions = rng.normal(size=(10, dim))
    return (_distances(rng, 10) / np.linalg.norm(directions, axis=1))[:, None] * directions


def _matern(x: Array, nu: float, dim: int) -> Array:
    """The covariance whose spectrum is (1 + |ξ|²)^(−ν − dim/2)."""
    x = np.maximum(np.abs(x), 1e-300)
    with np.errstate(all="ignore"):
        shape = np.where(x < 1e-200, special.gamma(nu), 2 * (x / 2) ** nu * special.kv(nu, x))
    return shape / (special.gamma(nu + dim / 2) * (4 * np.pi) ** (dim / 2))


def matern_as_a_symbol(rng: np.random.Generator) -> Trial:
    dim, nu, kappa = rng.integers(1, 4), _log_uniform(rng, 0.05, 8), _log_uniform(rng, 1e-6, 1e6)
    x = _distances(rng)
    model = sp.SPDE((1 - sp.laplacian / kappa**2) ** (nu / 2 + dim / 4), dim=dim)
    return model.covariance(x / kappa), kappa**dim * _matern(x, nu, dim)


def narrow_peak(rng: np.random.Generator) -> Trial:
    """By partial fractions, from the Green's function of z² − Δ with a complex z."""
    dim, angle = rng.integers(1, 4), np.pi * (1 - _log_uniform(rng, 1e-4, 0.5))
    h, z = np.maximum(_distances(rng, 1e4), 1e-12), np.exp(0.5j * angle)
    green = (
        np.exp(-z * h) / (2 * z),
        special.kv(0, z * h) / (2 * np.pi),
        np.exp(-z * h) / (4 * np.pi * h),
    )
    found = sp.markov([1, 2 * np.cos(angle), 1], dim=dim).covariance(h)
    return found, -green[dim - 1].imag / np.sin(angle)


def wave_crest(rng: np.random.Generator) -> Trial:
    """By d'Alembert's formula, which holds for h · C in three dimensions."""
    dim, nu, travel = rng.choice([1, 3]), _log_uniform(rng, 0.2, 4), _log_uniform(rng, 0.1, 1e3)
    h = np.r_[travel, np.abs(travel + rng.normal(size=5)), _log_uniform(rng, 0.01, 1e3, 3)]
    model = sp.waving(sp.SPDE((1 - sp.laplacian) ** (nu / 2 + dim / 4), dim=dim), speed=2)
    right = sum((x / h) ** (dim // 2) * _matern(x, nu, dim) for x in (h - travel, h + travel)) / 2
    return np.r_[model.variance(), model.covariance(h, travel / 2)], np.r_[
        _matern(0, nu, dim), right
    ]


def fractional_in_time(rng: np.random.Generator) -> Trial:
    """A product of Matérn covariances, whose integral over time femspde does numerically."""
    dim, (nu, smoothness) = rng.integers(1, 4), _log_uniform(rng, 0.2, 3, 2)
    x, lags = _distances(rng, 10), np.r_[0, np.full(9, _log_uniform(rng, 0.01, 5))]
    in_time = (1 - sp.dt**2) ** (smoothness / 2 + 1 / 4)
    model = sp.SPDE(in_time * (1 - sp.laplacian) ** (nu / 2 + dim / 4), dim=dim)
    return model.covariance(x, lags), _matern(x, nu, dim) * _matern(lags, smoothness, 1)


def on_the_sphere(rng: np.random.Generator) -> Trial:
    """Against 60,000 terms of the Legendre series, for fields at rest and for waves."""
    kappa, nu = _log_uniform(rng, 0.3, 1000), rng.uniform(2.5, 4)
    lag = rng.choice([0, rng.uniform(0, 7)])
    model = sp.waving(sp.SPDE((1 - sp.laplacian / kappa**2) ** (nu / 2 + 1 / 2))).on_sphere(1.0)
    crest = np.arccos(np.cos(lag))
    angles = np.r_[np.clip(crest + rng.normal(size=5) / kappa, 0, np.pi), crest, np.pi]
    k = np.arange(60_000.0)
    terms = (2 * k + 1) / (4 * np.pi) * (1 + k * (k + 1) / kappa**2) ** (-nu - 1)
    swung = terms * np.cos(lag * np.sqrt(k * (k + 1)))
    right = np.r_[terms.sum(), np.polynomial.legendre.legval(np.cos(angles), swung)]
    return np.r_[model.variance(), model.covariance(angles, lag)], right


def _turned(dim: int, ratio: float, rng: np.random.Generator) -> tuple[Array, list[sp.Symbol]]:
    """A matrix that stretches and turns, and the squares of the frequencies that it gives."""
    matrix = _log_uniform(rng, 1, ratio, dim)[:, None] * special_ortho_group.rvs(
        dim, random_state=rng
    )
    along = [sum(w * sp.derivative(k) for k, w in enumerate(row)) for row in matrix]
    return matrix, [-(derivative**2) for derivative in along]


def rotated_matern(rng: np.random.Generator, dim: int) -> Trial:
    nu, (matrix, squares), x = _log_uniform(rng, 0.2, 4), _turned(dim, 300, rng), _vectors(rng, dim)
    model = sp.SPDE((1 + sum(squares)) ** (nu / 2 + dim / 4), dim=dim)
    right = _matern(np.linalg.norm(x, axis=1), nu, dim) / np.linalg.det(matrix)
    return model.covariance(x @ matrix), right


def rotated_product(rng: np.random.Generator, dim: int) -> Trial:
    """A Matérn covariance of its own smoothness along each of some oblique axes."""
    nus, (matrix, squares), x = (
        _log_uniform(rng, 0.5, 3, dim),
        _turned(dim, 10, rng),
        _vectors(rng, dim),
    )
    factors = [(1 + square) ** (nu / 2 + 1 / 4) for square, nu in zip(squares, nus, strict=True)]
    right = np.prod(_matern(x, nus, 1), axis=1) / np.linalg.det(matrix)
    return sp.SPDE(np.prod(factors), dim=dim).covariance(x @ matrix), right


def advection(rng: np.random.Generator, dim: int) -> Trial:
    """Against an integral of the heat kernel over time."""
    velocity, lag = rng.normal(size=dim) * _log_uniform(rng, 0.1, 30), _log_uniform(rng, 0.01, 3)
    flow = sum(speed * sp.derivative(k) for k, speed in enumerate(velocity))
    model = sp.SPDE(sp.dt + flow + 1 - sp.laplacian, source=sp.SPDE(1 - sp.laplacian, dim=dim))
    x, lags = _vectors(rng, dim), np.r_[0, np.full(9, lag)]

    def kernel(t: float) -> Array:
        age = t + lags
        return (
            t**2
            / 4
            * np.exp(-age - (x**2).sum(axis=1) / (4 * age))
            / (4 * np.pi * age) ** (dim / 2)
        )

    h = x + np.outer(lags, velocity)
    right = integrate.quad_vec(kernel, 0, np.inf, epsabs=1e-13)[0]
    return model.covariance(h[:, 0] if dim == 1 else h, lags), right


# Each family, with its stated accuracy as a share of the variance.
FAMILIES: dict[str, tuple[Callable[[np.random.Generator], Trial], float]] = {
    "Matérn as a symbol": (matern_as_a_symbol, 1e-6),
    "narrow peak": (narrow_peak, 1e-6),
    "wave crest": (wave_crest, 1e-6),
    "fractional in time": (fractional_in_time, 1e-6),
    "on the sphere": (on_the_sphere, 1e-6),
    "advection, 1D": (partial(advection, dim=1), 1e-6),
    "advection, 2D": (partial(advection, dim=2), 1e-4),
    "rotated Matérn, 2D": (partial(rotated_matern, dim=2), 1e-4),
    "rotated product, 2D": (partial(rotated_product, dim=2), 1e-4),
    "advection, 3D": (partial(advection, dim=3), 1e-3),
    "rotated Matérn, 3D": (partial(rotated_matern, dim=3), 1e-3),
    "rotated product, 3D": (partial(rotated_product, dim=3), 1e-3),
}


def error(trial: Trial) -> float:
    found, right = trial
    return float(np.abs(found - right).max() / right[0])


def main(draws: int = 30) -> None:
    silent_misses = 0
    print("| Family | Stated | Largest error without a warning | Warned |\n|---|---|---|---|")
    for name, (family, accuracy) in FAMILIES.items():
        errors = []
        for seed in range(draws):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = error(family(np.random.default_rng(seed)))
            errors += [] if caught else [found]
        silent_misses += sum(not found <= accuracy for found in errors)
        worst = np.max(errors, initial=0)
        print(f"| {name} | {accuracy:.0e} | {worst:.0e} | {draws - len(errors)} of {draws} |")
    sys.exit(silent_misses > 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
