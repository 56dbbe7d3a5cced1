"""The Kalman filter by frequency, against dense algebra on covariances summed from cosines."""

import warnings
from functools import partial, reduce

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import femspde as fs
from femspde import spectral as sp

TIMES = np.array([0, 0.4, 0.8, 1.9, 2.0])
SPACING = np.array([0.7, 1.0, 1.3])
VELOCITY = np.array([1.3, -0.8, 0.5])


def squared(xi):
    return np.sum(xi**2, axis=-1)


# For each dimension: a model, and by hand the rate and the source's spectrum at frequencies xi.
MODELS = {
    "advection": lambda d: (
        sp.advection_diffusion(VELOCITY[:d], kappa=0.6, diffusion=0.03 + 0.1 * np.eye(d)),
        lambda xi: 0.36 + 0.1 * squared(xi) + 0.03 * xi.sum(-1) ** 2 + 1j * xi @ VELOCITY[:d],
        lambda xi: 1,
    ),
    "evolution": lambda d: (
        sp.evolution(0.5 + 2 * sp.derivative(0) ** 3 / 9, source=sp.whittle(alpha=2, dim=d)),
        lambda xi: 0.5 - 2j * xi[:, 0] ** 3 / 9,
        lambda xi: (1 + squared(xi)) ** -2,
    ),
    "evolving_matern": lambda d: (
        sp.evolving_matern(kappa=0.8, alpha=3.5, a=0.2, dim=d),
        lambda xi: 0.2 * (0.64 + squared(xi)) ** 1.75,
        lambda xi: 1,
    ),
    "langevin": lambda d: (
        sp.langevin(nu=0.1, dim=d),
        lambda xi: (1 + squared(xi) + 0.1 * squared(xi) ** 2) / 2,
        lambda xi: 1,
    ),
    "leading_coefficient": lambda d: (
        sp.SPDE((2 - sp.laplacian) * sp.dt + 1, dim=d),
        lambda xi: 1 / (2 + squared(xi)),
        lambda xi: (2 + squared(xi)) ** -2,
    ),
}


def cosines(rate, source, shape, times, *, periods=1, averaged=False):
    """Σ S(ξ) exp(−Re rate |τ|) cos(ξ·h − Im rate τ) / volume, up to `periods` times Nyquist's."""
    spacing = SPACING[: len(shape)]
    lines = [np.arange(-(periods * n // 2), periods * n // 2 + 1) / n for n in shape]
    ends = [np.where(np.isclose(np.abs(line), periods / 2), 0.5, 1) for line in lines]
    cycles = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(shape))
    xi = 2 * np.pi * cycles / spacing
    power = reduce(np.multiply.outer, ends).ravel() * source(xi) / (2 * rate(xi).real)
    power = power * np.prod(np.sinc(cycles), axis=1) ** (2 * averaged) / np.prod(shape * spacing)
    cells = np.indices(shape).reshape(len(shape), -1).T
    angles = (cells * spacing) @ xi.T
    lags = times[:, None] - times
    decay, turn = (np.multiply.outer(part, lags.ravel()) for part in (rate(xi).real, rate(xi).imag))
    size = power[:, None] * np.exp(-np.abs(decay))
    table = np.cos(angles) @ (size * np.cos(turn)) + np.sin(angles) @ (size * np.sin(turn))
    apart = np.ravel_multi_index(tuple((cells[:, None] - cells).T), shape, mode="wrap").T
    blocks = table[apart].reshape(len(cells), len(cells), *lags.shape)
    return blocks.transpose(2, 0, 3, 1).reshape(len(times) * len(cells), -1)


def drawn(covariance, shape, rng):
    values = linalg.cholesky(covariance, lower=True) @ rng.normal(size=len(covariance))
    return values.reshape(-1, *shape)


def log_density(values, covariance):
    root = stats.Covariance.from_cholesky(linalg.cholesky(covariance, lower=True))
    return stats.multivariate_normal(cov=root).logpdf(values.ravel())


def noisy(covariance, sd):
    return covariance + sd**2 * np.eye(len(covariance))


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *(("advection", s) for s in [(1,), (2,), (7,), (8,), (4, 6), (5, 4), (4, 3), (2, 3, 4)]),
        ("evolution", (6,)),
        ("evolving_matern", (3, 5)),
        ("langevin", (3, 3, 3)),
        ("leading_coefficient", (5,)),
    ],
)
def test_the_band_limited_likelihood_is_the_dense_one(name, shape, rng):
    model, rate, source = MODELS[name](len(shape))
    covariance = noisy(cosines(rate, source, shape, TIMES), 0.2)
    fields = drawn(covariance, shape, rng)
    options = {"times": TIMES, "noise": 0.2, "mean": 3, "aliases": False}
    kalman = sp.Kalman(model, fields + 3, SPACING[: len(shape)], **options)
    assert kalman.log_likelihood == pytest.approx(log_density(fields, covariance), abs=1e-10)


@pytest.mark.parametrize("shape", [(8,), (7,), (4, 6), (5, 4), (2, 3, 4)])
def test_with_aliases_it_is_that_of_the_whole_spectrum(shape, rng):
    """The source is smooth enough for a dense sum to converge, and its first aliases matter."""
    dim = len(shape)

    def source(xi):
        return np.exp(-squared(xi * SPACING[:dim]) / 2.5)

    smooth = sp.SPDE(
        sp.Symbol(lambda xi: source(np.stack(np.broadcast_arrays(*xi), -1)) ** -0.5), dim=dim
    )
    model = sp.advection_diffusion(VELOCITY[:dim], kappa=0.6, diffusion=0.1, source=smooth)

    def rate(xi):
        return 0.36 + 0.1 * squared(xi) + 1j * xi @ VELOCITY[:dim]

    covariance = noisy(cosines(rate, source, shape, TIMES, periods=5), 0.1)
    fields = drawn(covariance, shape, rng)
    kalman = partial(sp.Kalman, model, fields, SPACING[:dim], times=TIMES, noise=0.1, mean=0)
    expected = log_density(fields, covariance)
    assert kalman().log_likelihood == pytest.approx(expected, abs=1e-8)
    assert abs(kalman(aliases=False).log_likelihood - expected) > 1e-5
