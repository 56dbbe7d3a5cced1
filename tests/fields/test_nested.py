"""Fractional Matérn fields with parts on coarser meshes."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import femspde as fs
from femspde.fields import _cascade, _matern, block_of
from femspde.mesh import coarsened
from tests import dense

LAGS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.5, 1])


@pytest.fixture(scope="module")
def lattice():
    """Twenty edges in a range of 1."""
    return fs.grid_mesh(*[np.linspace(-2, 2, 81)] * 2, margin=0)


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(_matern, "NESTED_FROM", 100)
    return fs.grid_mesh(*[np.linspace(-0.2, 1.2, 15)] * 2, margin=0)


def weights_of(field):
    return field.precision().shape[0]


def worst_error(field, origins, targets, expected):
    """`targets` is (lags, origins, 2)."""
    found = field.covariance(origins, targets.reshape(-1, 2)).reshape(
        len(origins), -1, len(origins)
    )
    return np.abs(np.einsum("ili->il", found) - expected).max(axis=0)


@pytest.mark.parametrize("nu", [0.3, 0.8, 2.5])
@pytest.mark.parametrize("kind", ["lattice", "irregular"])
def test_it_is_as_close_to_the_matern_function_as_the_one_mesh_form(lattice, rng, nu, kind):
    mesh = (
        lattice
        if kind == "lattice"
        else fs.plane_mesh(boundary=shapely.Point(0, 0).buffer(2.3), max_edge=0.065, margin=0)
    )
    origins = np.vstack(
        [mesh.vertices[np.argsort(np.hypot(*mesh.vertices.T))[:12]], rng.random((4, 2)) / 5]
    )
    targets = origins + LAGS[:, None, None] * [1, 0]
    nested, plain = (fs.Matern(mesh, range=1, sigma=1, nu=nu, rational_order=m) for m in (None, 3))
    assert weights_of(nested) < 1.5 * mesh.n_nodes
    ours, theirs = (
        worst_error(f, origins, targets, dense.matern_correlation(LAGS, 1, nu))
        for f in (nested, plain)
    )
    assert np.all(ours < theirs + 0.02)


@pytest.mark.parametrize("kind", ["globe", "region", "anisotropic", "lake"])
def test_it_agrees_with_the_one_mesh_form(lattice, rng, kind):
    options = {"range": 1}
    points = rng.uniform(-1, 1, (25, 2))
    mesh = lattice
    if kind == "globe":
        mesh, options, points = fs.sphere_mesh(max_edge=480), {"range": 7000}, points * [180, 90]
    elif kind == "region":
        points = points * [8, 3] + [178, 70]
        mesh, options = fs.sphere_mesh(points, max_edge=(17, 60), margin=400), {"range": 300}
    elif kind == "anisotropic":
        options["anisotropy"] = fs.Anisotropy(2, 30)
    else:
        shore = shapely.box(-2, -2, 2, 2).difference(shapely.box(-0.03, -1.5, 0.03, 3))
        mesh = fs.plane_mesh(boundary=shore, max_edge=0.07, margin=0)
        points[:, 0] += 0.1 * np.sign(points[:, 0])
    nested, plain = (
        fs.Matern(mesh, sigma=1, nu=0.5, rational_order=m, **options) for m in (None, 3)
    )
    assert weights_of(nested) < 2 * mesh.n_nodes
    np.testing.assert_allclose(
        nested.covariance(points, points), plain.covariance(points, points), atol=0.04
    )


@pytest.mark.parametrize("nu", [0.4, 0.8, 1.5, 1.7])
def test_it_agrees_with_its_own_precision(small, backend, nu):
    field = fs.Matern(small, range=0.9, sigma=1.5, nu=nu)
    assert small.n_nodes < weights_of(field) < 2 * small.n_nodes
    expected = dense.by_precision(field, small.points)
    np.testing.assert_allclose(field.covariance(small.points, small.points), expected, atol=1e-9)
    np.testing.assert_allclose(field.variance(), np.diag(expected), atol=1e-9)
    assert field.log_determinant({}) == pytest.approx(
        np.linalg.slogdet(field.precision().toarray())[1], abs=1e-7
    )
    dense.check_draws(field.sample(5000, rng=0)[:, ::9], expected[::9, ::9])


@pytest.mark.parametrize("nu", [0.5, 0.6, 1.4, 1.9])
def test_kriging_and_the_gradient_match_dense_algebra(small, stations, nu):
    field = fs.Matern(small, range=0.7, sigma=1.2, nu=nu, anisotropy=fs.Anisotropy(1.5, 20))
    model = fs.Model(
        "z ~ 1", stations[:50], coords=("x", "y"), fields={"u": field}, family=fs.Gaussian(0.4)
    )
    covariance = dense.by_precision(field, stations[["x", "y"]])
    dense.check_kriging(
        model,
        {},
        stations[50:],
        dense.Kriging(covariance, np.ones((60, 1)), stations.z[:50].to_numpy(), 0.16),
    )
    dense.check_gradient(model, {"u.nu": nu}, tolerance=1e-6)


def test_it_serves_over_time_and_with_counts(small, stations, rng):
    table = stations[:12].drop(columns="t").merge(pd.DataFrame({"t": range(4)}), how="cross")
    table["z"] = rng.poisson(3, len(table))
    term = fs.AR1("t", field=fs.Matern(small, range=0.7, sigma=1, nu=0.5), rho=0.5)
    options = {"coords": ("x", "y"), "fields": term, "family": fs.Poisson()}
    found, expected = (
        fs.Model("z ~ 1", table, solver=solver, **options).condition().predict(stations.assign(t=2))
        for solver in ("stations", "sparse")
    )
    pd.testing.assert_frame_equal(found, expected, atol=1e-7)


@given(st.floats(0.02, 0.98), st.integers(0, 3), st.floats(-6, 1.5))
def test_the_coefficients_are_smooth(fraction, whole, log_edge):
    def spectrum(shift, stretch):
        edges = np.exp(log_edge + stretch) * np.array([1, 3, 12])
        t, s, r = _cascade.coefficients(fraction + shift, whole + fraction + shift, edges)
        modes = np.array([[1], [10], [300]])
        return np.log(np.sum(r / (modes + t) / (1 + s * modes), axis=1))

    for direction in (np.array([1, 0]), np.array([0, 5])):
        slope = spectrum(*(1e-30j * direction)).imag / 1e-30
        rise = spectrum(*(1e-3 * direction)) - spectrum(*(-1e-3 * direction))
        np.testing.assert_allclose(rise / 2e-3, slope, atol=0.02, rtol=0.02)


def test_the_likelihood_is_smooth_in_nu_and_finds_it(rng):
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 45)] * 2, margin=0.15)
    table = pd.DataFrame(rng.random((4000, 2)), columns=["x", "y"])
    truth = fs.Matern(mesh, range=0.2, sigma=1, nu=0.6, rational_order=3)
    table["z"] = mesh.projector(table) @ truth.sample(rng=rng)[0] + rng.normal(0, 0.1, len(table))
    model = fs.Model("z ~ 1", table, coords=("x", "y"), fields={"u": fs.Matern(mesh, nu=0.8)})
    posterior = model.fit(free=["u.nu"])
    assert "coarser" in block_of(posterior.fields["u"]).arguments
    dense.check_recovery(posterior, {"u.nu": 0.6, "noise.sigma": 0.1}, widest=0.25)
    below, at, above = (
        model.log_likelihood(posterior.params | {"u.nu": nu}) for nu in (0.9999, 1, 1.0001)
    )
    # The two sides fit the slope in ν each in their own way, which leaves a kink.
    assert at - below == pytest.approx(above - at, rel=0.25)


@pytest.mark.parametrize("nu", [0.2, 0.5, 0.7, 0.95, 1.1, 1.5])
def test_every_frequency_has_its_own_variance(nu):
    """Estimates of ν and the range rest on it. Cosines are a lattice's modes."""
    axis = np.linspace(0, 1, 57)
    mesh = fs.grid_mesh(axis, axis, margin=0)
    waves = np.array([[1, 1], [3, 2], [5, 4], [9, 6], [14, 11], [22, 17], [33, 30]])
    rows = np.cos(np.pi * waves[:, None] * mesh.vertices).prod(axis=2) * mesh.mass().diagonal()

    def variances(order):
        block = block_of(fs.Matern(mesh, rational_order=order))
        params = {"range": 0.3, "sigma": 1.0, "nu": nu}
        block = block.resolve(params, ())
        combinations = block.node_map.T @ rows.T
        return np.sum(combinations * block.factor(params).solve(combinations), axis=0)

    np.testing.assert_allclose(variances(None), variances(4), rtol=0.12)


@pytest.mark.parametrize("nu", [1, 2])
def test_a_long_range_keeps_its_digits_next_to_a_whole_nu(lattice, stations, nu):
    field = fs.Matern(lattice, range=4, sigma=1)
    model = fs.Model("z ~ 1", stations, coords=("x", "y"), fields=field, family=fs.Gaussian(0.7))
    near = [model.log_likelihood({"field.nu": nu + step}) for step in (-1e-5, 0, 1e-5)]
    assert np.ptp(near) < 0.02


def test_a_fit_that_ends_on_a_kink_has_converged(small, stations, monkeypatch):
    def peaked(fraction, nu, edges):  # too much variance, and more so away from ν = 1
        found = plain(fraction, nu, edges)
        return found._replace(weights=found.weights * np.exp(40 * fraction * (1 - fraction)))

    plain = _cascade.coefficients
    monkeypatch.setattr(_cascade, "coefficients", peaked)
    field = fs.Matern(small, range=0.5, sigma=2, nu=1.05)
    model = fs.Model("z ~ 1", stations, coords=("x", "y"), fields=field)
    fixed = ["field.range", "field.sigma"]
    posterior = model.fit(free=["field.nu"], fixed=fixed)
    assert posterior.convergence.converged
    held = fs.Model("z ~ 1", stations, coords=("x", "y"), fields=field.with_params(nu=1))
    expected = held.fit(fixed=fixed).params | {"field.nu": 1}
    assert posterior.params == pytest.approx(expected, rel=5e-3)


def test_a_saved_fit_keeps_its_meshes(small, stations, tmp_path, monkeypatch):
    field = fs.Matern(small, range=0.7, sigma=1, nu=0.5)
    posterior = fs.Model("z ~ 1", stations, coords=("x", "y"), fields=field).condition()
    posterior.save(tmp_path / "fit")
    monkeypatch.setattr(_matern, "coarser_meshes", None)
    pd.testing.assert_frame_equal(
        fs.load(tmp_path / "fit").predict(stations), posterior.predict(stations)
    )


def test_fields_and_meshes_that_cannot_be_nested_stay_on_one(small):
    varying = fs.Matern(
        small, range=1, sigma=1, nu=0.5, sigma_covariates={"x": small.vertices[:, 0]}
    )
    assert weights_of(varying) == 4 * small.n_nodes
    # Two sheets on top of each other, as on the two sides of a slit.
    vertices, cells = small.vertices, small.cells
    doubled = fs.Mesh(
        np.vstack([vertices, vertices + 0.03]), np.vstack([cells, cells + len(vertices)])
    )
    assert coarsened(doubled, 0.3) is None
    assert weights_of(fs.Matern(doubled, range=1, sigma=1, nu=0.5)) == 4 * doubled.n_nodes


def test_a_refined_patch_keeps_its_fine_scales():
    patch = np.stack(np.meshgrid(*[np.linspace(-0.02, 0.02, 11)] * 2), axis=-1).reshape(-1, 2)
    disc = shapely.Point(0, 0).buffer(0.7)
    mesh = fs.plane_mesh(patch, boundary=disc, max_edge=0.022, margin=0, cutoff=0.001)
    pair = np.array([[0, 0], [0.008, 0]])
    field = fs.Matern(mesh, range=0.4, sigma=1, nu=0.5)
    covariance = field.covariance(pair, pair)
    semivariance = np.trace(covariance) / 2 - covariance[0, 1]
    assert mesh.n_nodes < weights_of(field) < 3 * mesh.n_nodes
    assert semivariance == pytest.approx(1 - dense.matern_correlation(0.008, 0.4, 0.5), rel=0.2)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_strong_anisotropy_costs_no_more_accuracy(rng, nu):
    mesh = fs.grid_mesh(np.linspace(-4.5, 4.5, 151), np.linspace(-1.2, 1.2, 41), margin=0)
    points = rng.uniform(-0.3, 0.3, (12, 2))
    apart = np.linalg.norm((points[:, None] - points) / [4, 1], axis=2)
    options = {"range": 2, "sigma": 1, "nu": nu, "anisotropy": fs.Anisotropy(4, 0)}
    nested, plain = (
        fs.Matern(mesh, rational_order=m, **options).covariance(points, points)
        - dense.matern_correlation(apart, 1, nu)
        for m in (None, 3)
    )
    assert np.abs(nested).max() < np.abs(plain).max() + 0.02
