import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st

import femspde as fs
from femspde.spectral._constants import sphere_variance
from tests import dense

SPHERE_TABLE = {
    0.5: (0.00251303, [0.4492, 0.1445, 0.0124, 0.0000]),
    1.0: (0.01038411, [0.7428, 0.4645, 0.1607, 0.0043]),
    3.0: (0.14577461, [0.9655, 0.9062, 0.7813, 0.5365]),
}


def box(dim, count, half=1.0):
    axis = np.linspace(-half, half, count)
    if dim == 1:
        return fs.interval_mesh(axis)
    lattice = (skfem.MeshTri if dim == 2 else skfem.MeshTet).init_tensor(*[axis] * dim)
    return fs.Mesh(lattice.p.T, lattice.t.T)


def node_covariance(field):
    return field.covariance(field.mesh.points, field.mesh.points)


@pytest.mark.parametrize(
    ("dim", "alpha"), [(1, 1), (1, 2), (1, 3), (2, 2), (2, 3), (2, 4), (3, 2), (3, 3)]
)
def test_integer_orders_match_dense_algebra(backend, dim, alpha):
    mesh, nu = box(dim, {1: 15, 2: 6, 3: 4}[dim]), alpha - dim / 2
    field = fs.Matern(mesh, range=0.9, sigma=1.7, nu=nu)
    expected = dense.matern_nodes(mesh, 0.9, 1.7, nu)
    np.testing.assert_allclose(np.linalg.inv(field.precision().toarray()), expected, atol=1e-9)
    np.testing.assert_allclose(node_covariance(field), expected, atol=1e-9)
    np.testing.assert_allclose(field.variance(), np.diag(expected), atol=1e-9)
    assert field._block.factor(field.params).logdet == pytest.approx(
        -np.linalg.slogdet(expected)[1], abs=1e-8
    )
    dense.check_draws(field.sample(5000, rng=0), expected)


@pytest.mark.parametrize(
    ("dim", "nu", "counts", "finest", "gain"),
    [
        (1, 0.5, (21, 41), 0.005, 3.5),
        (2, 1.0, (61, 121), 0.02, 2.8),  # h² log h at the origin
        (2, 2.0, (61, 121), 0.01, 3.5),
        (3, 1.5, (13, 25), 0.15, 2.5),
        (2, 0.3, (61, 121), 0.015, 1.0),
        (2, 0.5, (61, 121), 0.01, 1.0),
        (2, 0.8, (61, 121), 0.02, 1.5),
        (2, 1.5, (61, 121), 0.01, 2.5),
        (2, 2.5, (61, 121), 0.01, 2.5),
    ],
)
def test_covariance_converges_to_the_matern_function(dim, nu, counts, finest, gain):
    # Below ν = 1 the variance itself converges only as h^2ν, so the origin is left out.
    lags, errors = np.array([0, 0.2, 0.4, 0.8][dim > 1 and nu < 1 :]), []
    for count in counts:
        mesh = box(dim, count, {1: 2, 2: 2, 3: 1.2}[dim])
        field = fs.Matern(mesh, range=1.0, sigma=2.0, nu=nu, rational_order=3 if nu <= 1 else 2)
        points = np.outer(lags, np.eye(dim)[0])
        found = field.covariance(np.zeros((1, dim)), points)[0] / 4
        errors.append(np.abs(found - dense.matern_correlation(lags, 1.0, nu)).max())
    assert errors[1] < finest
    assert errors[1] < errors[0] / gain


@pytest.mark.parametrize("range_", SPHERE_TABLE)
def test_sphere_matches_the_legendre_series(range_):
    constant, correlations = SPHERE_TABLE[range_]
    kappa = np.sqrt(8) / range_
    assert sphere_variance(2, kappa) / kappa**2 == pytest.approx(constant, abs=1e-8)
    field = fs.Matern(fs.sphere_mesh(max_edge=0.035, radius=1), range=range_, sigma=1)
    points = [[np.degrees(angle) + 10, 0] for angle in (0, 0.25, 0.5, 1, np.pi)]
    np.testing.assert_allclose(
        field.covariance(points[:1], points)[0], [1, *correlations], atol=0.02
    )


@given(st.floats(1.2, 5), st.floats(0.05, 3000))
def test_sphere_constant_equals_a_long_sum(alpha, radius):
    k = np.arange(400_000)
    head = np.sum((2 * k + 1) * (1 + k * (k + 1) / radius**2) ** -alpha) / radius**2
    tail = (1 + (400_000 / radius) ** 2) ** (1 - alpha) / (alpha - 1)
    assert sphere_variance(alpha, radius) == pytest.approx((head + tail) / (4 * np.pi), rel=1e-8)


@pytest.mark.parametrize("nu", [0.3, 0.5, 0.8, 1.5, 2.5])
@pytest.mark.parametrize(
    ("dim", "count", "range_"), [(1, 301, 0.8), (2, 21, 0.6), (2, 25, 1.25), (3, 9, 0.8)]
)
def test_rational_approximation_is_within_a_hundredth_of_the_exact_power(nu, dim, count, range_):
    mesh = box(dim, count)
    found = node_covariance(fs.Matern(mesh, range=range_, sigma=1, nu=nu))
    assert np.abs(found - dense.matern_nodes(mesh, range_, 1, nu)).max() < 0.01


@pytest.mark.parametrize(("dim", "nu"), [(1, 0.2), (2, 0.5), (2, 1.5), (2, 2.3)])
def test_fractional_fields_agree_with_their_own_precision(backend, dim, nu):
    mesh = box(dim, 5)
    field = fs.Matern(mesh, range=1.2, sigma=1.5, nu=nu)
    expected = dense.by_precision(field, mesh.points)
    np.testing.assert_allclose(node_covariance(field), expected, atol=1e-9)
    np.testing.assert_allclose(field.variance(), np.diag(expected), atol=1e-9)
    logdet = np.linalg.slogdet(field.precision().toarray())[1]
    assert field._block.factor(field.params).logdet == pytest.approx(logdet, abs=1e-8)
    dense.check_draws(field.sample(20_000, rng=0), expected)


def test_a_higher_rational_order_is_closer():
    mesh = box(2, 15)
    exact = dense.matern_nodes(mesh, 1.0, 1, 0.5)
    fields = (fs.Matern(mesh, range=1.0, sigma=1, nu=0.5, rational_order=m) for m in (1, 2, 4, 6))
    errors = [np.abs(node_covariance(field) - exact).max() for field in fields]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0] / 1000


def test_the_pattern_does_not_depend_on_the_range():
    mesh = box(2, 6)  # right angles, whose long edges have exact zeros in G
    patterns = [fs.Matern(mesh, range=r, sigma=1).precision() for r in (0.01, 1, 100)]
    assert np.any(patterns[0].data == 0)
    assert all(np.array_equal(p.indices, patterns[0].indices) for p in patterns)


def test_fields_are_immutable_and_seeded(coarse):
    field = fs.Matern(coarse, range=0.5, sigma=1)
    with pytest.raises(AttributeError, match="immutable"):
        field.range = 2
    np.testing.assert_allclose(
        field.with_params(sigma=3).sample(2, rng=5), 3 * field.sample(2, rng=5)
    )
    assert (field.sigma, field.nu) == (1, 1)
    assert repr(field) == "<Matern(range=0.5, sigma=1, nu=1) on 72 nodes>"


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda mesh: fs.Matern(mesh, range=-1), "range must be positive"),
        (lambda mesh: fs.Matern(mesh, sigma=np.nan), "sigma must be a finite number"),
        (lambda mesh: fs.Matern(mesh, nu=0), "nu must lie strictly between"),
        (lambda mesh: fs.Matern(mesh.vertices), "mesh must be a Mesh"),
        (lambda mesh: fs.Matern(mesh, sigma=1).sample(1), "no value for range"),
        (lambda mesh: fs.Matern(mesh, range=1, sigma=1).sample(0), "size"),
        (lambda mesh: fs.Matern(mesh, range=1, sigma=1).sample(1, rng="a"), "rng"),
        (lambda mesh: fs.Matern(mesh).with_params(rnage=1), "Did you mean 'range'"),
    ],
)
def test_bad_input(coarse, act, message):
    with pytest.raises(fs.InputError, match=message):
        act(coarse)
