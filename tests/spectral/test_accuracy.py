"""Awkward spectra get the stated accuracy, or a warning."""

import numpy as np
import pytest
from scipy import special

import femspde as fs
from benchmarks.spectral_accuracy import FAMILIES, error
from femspde import spectral as sp
from femspde.spectral import dt, laplacian
from femspde.spectral._folding import folded
from femspde.spectral._grids import Grid
from femspde.spectral._periodogram import tukey_taper
from femspde.spectral._simulation import default_padding
from femspde.spectral._spde import model_of
from femspde.spectral._whittle import _Likelihood
from tests import dense

x, y = sp.derivative(0), sp.derivative(1)


def diagonal(ratio, nu):
    """A Matérn model whose range along the diagonal is `ratio` times that across it."""
    return sp.SPDE((1 - ratio**2 * (x + y) ** 2 / 2 - (x - y) ** 2 / 2) ** (nu / 2 + 1 / 2))


def peaked(share, dim):
    return sp.markov([1, 2 * np.cos(share * np.pi), 1], dim=dim)


@pytest.mark.parametrize("name", [name for name in FAMILIES if "product, 3D" not in name])
def test_covariances_at_random_parameters(name, rng):
    family, accuracy = FAMILIES[name]
    assert error(family(rng)) < accuracy


def test_a_root_of_the_second_derivative_in_time_is_symmetric():
    model = sp.SPDE((-(dt**2)) ** 0.5 + (1 - laplacian) ** 2, dim=1)
    assert model.variance() == pytest.approx(1 / (4 * np.pi), rel=1e-6)
    assert model.properties.symmetric


def test_a_spectrum_that_cannot_be_resolved_gets_a_warning():
    ripples = sp.Symbol(lambda xi: 1.01 + np.cos(1e4 * xi[0]))
    model = sp.SPDE(ripples * (1 - laplacian), dim=1)
    with pytest.warns(fs.ConvergenceWarning, match="may be off by"):
        model.variance()


@pytest.mark.parametrize(
    ("model", "spacing"),
    [(diagonal(30, 0.5), 5.0), (peaked(0.999, 1), 1.0), (peaked(0.98, 2), 30.0)],
    ids=["oblique ridge", "long waves", "waves between the points"],
)
def test_the_covariance_of_draws_on_a_grid(model, spacing):
    inner, dim = model_of(model), model.dim
    grid = Grid((6,) * dim, (spacing,) * dim)
    with np.errstate(all="ignore"):
        wide = grid.padded(default_padding(inner, grid))
        found = wide.back(folded(inner, wide))[grid.corner] / wide.cell
    vectors = np.moveaxis(np.indices(grid.shape), 0, -1) * spacing
    right = model.covariance(np.linalg.norm(vectors, axis=-1) if inner.isotropic else vectors)
    np.testing.assert_allclose(found, right, atol=3e-3 * model.variance())


def test_a_correlation_that_outlasts_the_padding_gets_a_warning(monkeypatch):
    monkeypatch.setattr("femspde.spectral._reach._CELLS", 100)
    with pytest.warns(fs.ConvergenceWarning, match="wraps round"):
        peaked(0.999, 1).simulate(10, rng=0)


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_neighbours_on_the_sphere_differ_as_they_should_in_every_row(nu, rng):
    """The polar row of the smooth field is the least certain, with a standard error of 3%."""
    pytest.importorskip("ducc0")
    model = sp.matern(range=0.7, nu=nu).on_sphere(1)
    draws = model.simulate((12, 24), size=600, rng=rng)
    circles = np.sin(np.pi * (np.arange(12) + 0.5) / 12)
    east_west = np.mean((draws - np.roll(draws, 1, axis=2)) ** 2, axis=(0, 2)) / 2
    right = model.variogram(2 * np.arcsin(circles * np.sin(np.pi / 24)))
    np.testing.assert_allclose(east_west, right, rtol=0.15)
    north_south = np.mean(np.diff(draws, axis=1) ** 2) / 2
    assert north_south == pytest.approx(model.variogram(np.pi / 12), rel=0.03)


def test_waves_between_the_rows_of_a_sphere_get_a_warning():
    pytest.importorskip("ducc0")
    with pytest.warns(fs.ConvergenceWarning, match="Take more rows"):
        peaked(0.98, 2).on_sphere(40).simulate((8, 16), rng=0)


def test_the_expected_periodogram_is_that_of_dense_algebra(rng):
    grid = Grid((6, 5), (1.0, 2.0))
    points = np.indices(grid.shape).reshape(2, -1).T * grid.spacing
    covariance = dense.matern_correlation(np.linalg.norm(points[:, None] - points, axis=2), 20, 1)
    taper = tukey_taper(grid).ravel()
    fourier = np.kron(np.fft.fft(np.eye(6)), np.fft.fft(np.eye(5)))
    rows = fourier * taper @ (np.eye(30) - taper / taper.sum())
    right = np.einsum("ki,ij,kj->k", rows, covariance, rows.conj()).real * grid.cell
    likelihood = _Likelihood(rng.normal(size=(1, 6, 5)), grid)
    with np.errstate(all="ignore"):
        lags = likelihood._covariance(model_of(sp.matern(range=20)), warns=True)
    np.testing.assert_allclose(likelihood._expected(lags).ravel(), right, atol=1e-12)


@pytest.mark.parametrize(
    "family",
    [
        lambda range, sigma: sp.matern(range=range, sigma=sigma, nu=1.5, dim=1),
        lambda range, sigma: sp.SPDE(
            (12 / range**2 - laplacian) * (range**3 / 12**1.5 / 4) ** 0.5 / sigma, dim=1
        ),
    ],
    ids=["closed form", "spectrum"],
)
def test_the_whittle_fit_is_consistent_at_long_ranges(family):
    """The columns of a root of the covariance have exactly the expected periodogram."""
    scaled = np.abs(np.arange(32) - np.arange(32)[:, None]) * np.sqrt(12) / 64
    fields = np.linalg.cholesky((1 + scaled) * np.exp(-scaled)).T * np.sqrt(32)
    fit = sp.fit_whittle(family, fields, start={"range": 20, "sigma": 2})
    assert fit.params == pytest.approx({"range": 64, "sigma": 1}, rel=0.01)


def test_a_gaussian_symbol_gives_the_gaussian_covariance():
    model = sp.SPDE(sp.Symbol(lambda xi: np.exp(sum(k**2 for k in xi) / 8), isotropic=True))
    h = np.array([0, 0.5, 2])
    np.testing.assert_allclose(model.covariance(h), np.exp(-(h**2)) / np.pi, atol=1e-7)


def test_a_generalised_field_has_covariances_away_from_zero():
    h = np.array([0.01, 1, 5])
    found = sp.SPDE((1 - laplacian) ** 0.5).covariance(h)
    np.testing.assert_allclose(found, special.k0(h) / (2 * np.pi), atol=1e-6)
