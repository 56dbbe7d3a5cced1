"""Awkward spectra get the stated accuracy, or a warning."""

from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import femspde as fs
from benchmarks.spectral_accuracy import FAMILIES, error
from femspde import spectral as sp
from femspde.spectral import dt, laplacian
from femspde.spectral._folding import folded, with_true_variance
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
    [
        pytest.param(diagonal(30, 0.5), 5.0, id="oblique ridge"),
        pytest.param(peaked(0.999, 1), 1.0, id="long waves"),
        pytest.param(peaked(0.98, 2), 30.0, id="waves between the points"),
        pytest.param(sp.matern(nu=0.5), (0.01, 10.0), id="unequal spacings"),
        pytest.param(sp.matern(nu=0.5), (0.003, 2.0), id="unequal spacings on a large grid"),
        pytest.param(sp.lim_teo(alpha=0.1, gamma=15), 1.0, id="a cusp at zero"),
        pytest.param(sp.SPDE((-laplacian) ** 0.2 * (1 - laplacian)), 1.0, id="a pole at zero"),
    ],
)
def test_the_covariance_of_draws_on_a_grid(model, spacing):
    inner, dim = model_of(model), model.dim
    grid = Grid((6,) * dim, tuple(np.broadcast_to(spacing, dim)))
    with np.errstate(all="ignore"):
        wide = grid.padded(default_padding(inner, grid))
        found = wide.back(with_true_variance(inner, wide))[grid.corner] / wide.cell
    vectors = np.moveaxis(np.indices(grid.shape), 0, -1) * spacing
    right = model.covariance(np.linalg.norm(vectors, axis=-1) if inner.isotropic else vectors)
    np.testing.assert_allclose(found, right, atol=3e-3 * model.variance())


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cell_averages_of_white_noise_are_white(dim):
    grid = Grid((6,) * dim, (0.5, 2.0, 3.0)[:dim])
    with np.errstate(all="ignore"):
        spectrum = folded(model_of(sp.whittle(alpha=0, dim=dim)), grid)
    np.testing.assert_allclose(grid.back(spectrum).ravel(), np.eye(1, 6**dim)[0], atol=6e-3)


def test_the_padding_in_time_allows_for_slow_modes_that_are_short_in_space():
    """Unlike its average over the line, the field at a point keeps swinging for long."""
    damping = 0.05 + (1 - laplacian) ** -4
    model = sp.SPDE(dt**2 + damping * dt + 1, source=sp.matern(range=6, nu=3, dim=1))
    with np.errstate(all="ignore"):
        _, duration = default_padding(model_of(model), Grid((4, 4), (1.0, 1.0)))
    assert np.abs(model.covariance(0, duration + np.arange(4))).max() < 0.01 * model.variance()


def test_a_resonance_under_a_third_derivative_has_a_finite_variance():
    damping = 1e-3
    model = sp.SPDE((dt**2 + damping * dt + 1) * (1 + dt), source=sp.matern())
    right = (1 + damping) / (2 * damping * (2 + damping))
    assert model.variance() == pytest.approx(right, rel=1e-6)


def test_a_matern_model_of_very_high_order():
    """The correlation is the mean of exp(−x² / 4G), for G of the distribution Gamma(ν)."""
    right = stats.gamma(1000).expect(lambda g: np.exp(-2000 / g), lb=700, ub=1300)
    assert sp.matern(nu=1000).covariance(1) == pytest.approx(right, abs=1e-6)


def test_a_peak_between_high_degrees_of_a_sphere():
    radius, middle, angles = 2500, 2 * (1 - 1e-8), np.array([0, 1, np.pi])
    k = np.arange(30_000)
    squares = k * (k + 1) / radius**2
    terms = (2 * k + 1) / (1 - middle * squares + squares**2) / (4 * np.pi * radius**2)
    right = np.polynomial.legendre.legval(np.cos(angles), terms)
    found = sp.markov([1, -middle, 1]).on_sphere(radius).covariance(angles * radius)
    np.testing.assert_allclose(found, right, atol=1e-5 * right[0])


def test_long_memory_in_space_is_refused_on_the_sphere():
    with pytest.raises(fs.InputError, match="mean has no stationary variance"):
        sp.SPDE((-laplacian) ** 0.2 * (1 - laplacian)).on_sphere(5)


def test_draws_on_the_sphere_do_not_depend_on_the_unit_of_time():
    pytest.importorskip("ducc0")
    first, second = (
        sp.demf(range_time=unit).on_sphere(1).simulate((8, 16), times=[0, 0.4 * unit], rng=0)
        for unit in (1, 1e-12)
    )
    np.testing.assert_allclose(first, second, atol=1e-4)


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


def test_a_whittle_fit_that_starts_on_a_plateau_gets_a_warning():
    fields = sp.matern(range=5e4).simulate((12, 12), 1e4, rng=0)
    with pytest.warns(fs.ConvergenceWarning, match="does not change with range"):
        sp.fit_whittle(sp.matern, fields, 1e4, start={"range": 1, "sigma": 1})


def test_a_whittle_fit_of_cell_averages_without_range(rng):
    fields = sp.matern_without_range(0.3, dim=1).simulate(128, size=100, rng=rng)
    fit = sp.fit_whittle(partial(sp.matern_without_range, dim=1), fields, start={"alpha": 0.15})
    assert fit.params["alpha"] == pytest.approx(0.3, abs=0.04)


def test_a_gaussian_symbol_gives_the_gaussian_covariance():
    model = sp.SPDE(sp.Symbol(lambda xi: np.exp(sum(k**2 for k in xi) / 8), isotropic=True))
    h = np.array([0, 0.5, 2])
    np.testing.assert_allclose(model.covariance(h), np.exp(-(h**2)) / np.pi, atol=1e-7)


def test_a_generalised_field_has_covariances_away_from_zero():
    h = np.array([0.01, 1, 5])
    found = sp.SPDE((1 - laplacian) ** 0.5).covariance(h)
    np.testing.assert_allclose(found, special.k0(h) / (2 * np.pi), atol=1e-6)


def test_the_quick_aliases_of_a_whittle_search_give_the_covariance(rng):
    grid = Grid((6, 6, 6), (2.0, 2.0, 1.5))
    likelihood = _Likelihood(rng.normal(size=(1, *grid.shape)), grid)
    with np.errstate(all="ignore"):
        found = likelihood._covariance(model_of(sp.whittle(dim=3)), warns=False)[grid.corner]
    distances = np.linalg.norm(np.moveaxis(np.indices(grid.shape), 0, -1) * grid.spacing, axis=-1)
    np.testing.assert_allclose(found * 8 * np.pi, np.exp(-distances), atol=0.01)
