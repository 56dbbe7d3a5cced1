"""Draws at scattered points, against closed forms."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import femspde as fs
from femspde import spectral as sp
from femspde.spectral import _amplitudes, _bands
from femspde.spectral._nufft import series_at
from femspde.spectral._spde import model_of


def copies(model, steps, rng, count=3000, size=2, offset=0.0, **options):
    """Draws at far-flung copies of a few points, as (..., len(steps), size · count)."""
    centres = offset + rng.uniform(0, 1e6, (count, model.dim))
    points = (np.reshape(steps, (-1, 1, model.dim)) + centres).reshape(-1, model.dim)
    draws = model.simulate_at(points, size=size, rng=rng, **options)
    return np.concatenate(draws.reshape(*draws.shape[:-1], -1, count), axis=-1)


def check_semivariances(draws, expected):
    """Between the first point and each other, within five standard errors."""
    found = np.mean((draws[1:] - draws[0]) ** 2, axis=-1) / 2
    np.testing.assert_allclose(found, expected, rtol=5 * np.sqrt(2 / draws.shape[-1]))


def check_covariance(a, b, expected, variance=1.0):
    assert np.mean(a * b) == pytest.approx(expected, abs=5 * variance * np.sqrt(2 / len(a)))


def implied_semivariances(levels, model, distances):
    """On a line, averaged over the shifts of the lattices, which is the same as refining them."""
    total = 0
    for band in (band for level in levels for band in level.bands):
        _, xi, weights = replace(band, counts=(4096,)).lattice(np.full((1, 1), 0.3))
        phases = np.outer(distances, xi)
        resolved = phases.max(axis=1, keepdims=True) < 6000
        total += np.where(resolved, 2 * np.sin(phases / 2) ** 2, 1) @ (
            weights * model.spectrum(xi[0])
        )
    return total


@pytest.mark.parametrize("nu", [0.02, 0.2, 0.5, 1.5])
def test_the_bands_hold_the_semivariance_at_every_distance(nu):
    model, distances = sp.matern(nu=nu, dim=1), np.array([1e-5, 1e-3, 0.3, 2, 1e6])
    x = np.sqrt(8 * nu) * distances
    expected = 1 - 2 * (x / 2) ** nu * special.kv(nu, x) / special.gamma(nu)
    levels = _amplitudes.levels(model_of(model), np.zeros(1), distances[0])
    np.testing.assert_allclose(implied_semivariances(levels, model, distances), expected, rtol=1e-4)


@pytest.mark.parametrize("hurst", [0.02, 0.5, 0.98])
def test_the_bands_hold_a_power_law(hurst):
    model, distances = sp.matern_without_range(hurst + 0.5, dim=1), np.array([1e-6, 0.01, 40])
    expected = distances ** (2 * hurst) / (2 * special.gamma(2 * hurst + 1) * np.sin(np.pi * hurst))
    levels = _bands.power_law_levels(hurst, 1, distances[0], distances[-1])
    np.testing.assert_allclose(implied_semivariances(levels, model, distances), expected, rtol=1e-4)


def test_a_faint_structure_far_below_the_range_is_found():
    symbol = ((1 - sp.laplacian) ** -4 + 1e-13 * (1 - sp.laplacian / 1e22) ** -4) ** -0.5
    model = sp.SPDE(symbol, dim=1)
    levels = _amplitudes.levels(model_of(model), np.zeros(1), 1.0)
    assert implied_semivariances(levels, model, [1e6]) == pytest.approx(5 / 32 * 1.01, rel=1e-4)


@pytest.mark.parametrize("counts", [(64,), (12, 16), (6, 8, 10)])
@pytest.mark.parametrize("library", [True, False])
def test_series_match_direct_sums(counts, library, rng, monkeypatch):
    if library:
        pytest.importorskip("ducc0")
    else:
        monkeypatch.setitem(sys.modules, "ducc0", None)
    phases = rng.uniform(-30, 30, (40, len(counts)))
    phases[0], phases[1] = 0, -1e-20  # both ends of the period
    grids = rng.normal(size=(3, *counts)) + 1j * rng.normal(size=(3, *counts))
    k = np.indices(counts).reshape(len(counts), -1).T - np.array(counts) // 2
    expected = grids.reshape(3, -1) @ np.exp(1j * k @ phases.T)
    error = np.abs(series_at(phases, counts)(grids) - expected).max()
    assert error < (1e-7 if library else 1e-4) * np.abs(expected).max()


def test_a_seed_gives_the_same_draws_without_ducc0(rng, monkeypatch):
    model, points, options = sp.demf("B"), rng.random((30, 2)), {"times": [0, 1], "size": 2}
    draws = model.simulate_at(points, rng=1, **options)
    monkeypatch.setitem(sys.modules, "ducc0", None)
    np.testing.assert_allclose(model.simulate_at(points, rng=1, **options), draws, atol=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_clusters_far_from_each_other_and_from_zero(dim, rng):
    distances = np.array([0, 1e-4, 0.1, 1])
    model = sp.matern(range=2, nu=0.5, sigma=3, dim=dim)
    draws = copies(model, np.outer(distances, np.ones(dim) / dim**0.5), rng, size=1, offset=1e9)
    check_semivariances(draws, -9 * np.expm1(-distances[1:]))
    check_covariance(draws[0], draws[0], 9, variance=9)
    check_covariance(draws[0, 1:], draws[0, :-1], 0, variance=9)
    assert np.mean(draws[0] ** 4) / np.mean(draws[0] ** 2) ** 2 == pytest.approx(3, abs=0.5)


def test_a_few_points_have_the_covariance_matrix(rng):
    points = np.array([0, 0.2, 1, 0.2, 7])
    draws = sp.matern(range=2, nu=0.5, dim=1).simulate_at(points, size=20_000, rng=rng)
    np.testing.assert_allclose(np.cov(draws.T), np.exp(-abs(points[:, None] - points)), atol=0.05)
    assert np.array_equal(draws[:, 1], draws[:, 3])


def test_a_pair_too_close_for_a_matrix_keeps_its_slope(rng):
    model = sp.matern(range=12**0.5, nu=1.5, dim=1)  # (1 + h) exp(−h)
    check_semivariances(model.simulate_at([0, 1e-9], size=300, rng=rng).T, [1e-18 / 2])


def test_a_rotated_anisotropy(rng):
    stretch = np.diag([1, 0.1]) @ [[0.8, 0.6], [-0.6, 0.8]]
    squares = sp.Symbol(lambda xi: sum((a * xi[0] + b * xi[1]) ** 2 for a, b in stretch))
    steps = np.array([[0, 0], [0.5, 0], [0, 0.5], [0.01, 0]])
    draws = copies(sp.SPDE((1 + squares) ** 0.75), steps @ stretch, rng, count=2000, size=1)
    check_semivariances(draws, -10 / (2 * np.pi) * np.expm1(-steps[1:].sum(axis=1)))


@pytest.mark.parametrize(("dim", "expected"), [(2, special.j0(2)), (3, np.sin(2) / 2)])
def test_waves_of_one_length(dim, expected, rng):
    model, steps = sp.bessel(kappa=4, dim=dim), np.outer([0, 0.5], np.eye(dim)[-1])
    a, b = copies(model, steps, rng, count=600, size=1)
    check_covariance(a, b, expected, variance=1)
    # A pair this close keeps even a few points from the root of their covariance matrix.
    draws = model.simulate_at([*steps, 1e-9 * steps[1]], size=5000, rng=rng).T
    check_semivariances(draws, [1 - expected, 4e-18 / (2 * dim)])


def test_a_field_without_range_is_brownian_from_the_origin(rng):
    model = sp.matern_without_range(1, dim=1)
    (path,) = model.simulate_at(5 + np.arange(2000) / 100, rng=rng)
    check_semivariances(np.array([path[:-1], path[1:]]), 0.01 / 2)
    draws = model.simulate_at([5, 6], size=200, rng=rng)
    check_semivariances(np.vstack([np.zeros(200), draws.T]), [5 / 2, 6 / 2])
    assert not model.simulate_at([0, 0]).any()


@pytest.mark.parametrize("order", [1, 2])
def test_a_pattern_is_carried_downstream(order, rng):
    """The first order is stepped, and the second goes by roots of its correlations in time."""
    transport = (sp.dt + 3 * sp.derivative(0) + 1) ** order
    model = sp.SPDE(transport, source=sp.matern(range=2, nu=0.5, dim=1)).normalised()
    places, times = np.array([0, 0.6, 2.1]), np.array([0, 0.2, 0.7])
    draws = copies(model, places, rng, count=600, size=1, times=times)
    for k, j in np.ndindex(3, 3):
        in_time = np.exp(-times[k]) * (1 + times[k]) ** (order - 1)
        check_covariance(draws[0, 0], draws[k, j], in_time * np.exp(-abs(places[j] - 3 * times[k])))


def test_waves_run_both_ways(rng):
    model = sp.waving(sp.matern(range=2, nu=0.5, dim=1), speed=2)
    draws = copies(model, [0, 1, -1], rng, count=2000, size=1, times=[0, 0.5])
    for later, expected in zip(draws[1], [np.exp(-1), *[(1 + np.exp(-2)) / 2] * 2], strict=True):
        check_covariance(draws[0, 0], later, expected)


def test_a_travelling_pattern_does_not_come_round_again(rng):
    model = sp.waving(sp.matern(nu=4, dim=1))
    (record,) = model.simulate_at([0], times=np.arange(600.0), rng=rng)[..., 0]
    correlations = np.correlate(record, record, "full")[602:900] / (record @ record)
    assert np.abs(correlations).max() < 0.25


def test_a_separable_model_smooth_in_time(rng):
    model = sp.demf((2, 0, 1.5), range_space=2, range_time=12**0.5)
    times = np.array([0, 1e-3, 1.2])
    draws = copies(model, [[0, 0], [0.3, 0.4]], rng, size=1, times=times)
    in_time = (1 + times[1:]) * np.exp(-times[1:])
    check_semivariances(draws[:, 0], 1 - in_time)
    check_covariance(draws[0, 0], draws[2, 1], np.exp(-0.5) * in_time[1])


def test_a_peak_too_narrow_for_the_lattices_is_announced(monkeypatch):
    monkeypatch.setattr(_bands, "_MOST_FREQUENCIES", 200)
    with pytest.warns(fs.ConvergenceWarning, match="too narrow"):
        sp.markov([1.0001, -2, 1], dim=1).simulate_at([0, 1])


def test_shapes_and_repeated_points():
    model = sp.demf("B", dim=1)
    draws = model.simulate_at([3, 1, 3], size=2, times=[0, 1, 5, 6], rng=0)
    assert draws.shape == (2, 4, 3)
    assert np.array_equal(draws[..., 0], draws[..., 2])
    assert not np.any(draws[..., 0] == draws[..., 1])
    assert model.simulate_at([], times=[0]).shape == (1, 1, 0)


@pytest.mark.parametrize(
    ("model", "points", "times", "message"),
    [
        (sp.matern(), [[0, np.nan]], None, "missing"),
        (sp.matern(), [[0, 1, 2]], None, "2 column"),
        (sp.matern(), [[0, 0], [0, 1e-200]], None, "either coincide"),
        (sp.matern(), [[0, 0]], [0], "times must be given"),
        (sp.demf(), [[0, 0]], None, "times must be given"),
        (sp.demf(), [[0, 0]], [1, 1], "increase"),
        (sp.demf("D", dim=1), [0], np.arange(2000), "fewer times"),
        (sp.whittle(alpha=1), [[0, 0]], None, "finite variance"),
        (sp.matern_without_range(0.5), [[0, 0]], None, "finite variance"),
        (sp.heat(), [[0, 0]], [0], "finite variance"),
    ],
)
def test_bad_input(model, points, times, message):
    with pytest.raises(fs.InputError, match=message):
        model.simulate_at(points, times=times)
