import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import femspde as fs
from femspde.fields import _demf_factors
from tests import dense

LAGS = np.array([[0.5, 0], [1, 0], [0, 0.25], [0, 0.5], [0, 1], [0.5, 0.5]])
TABLE = {
    "A": [0.4443, 0.1397, 0.6065, 0.3679, 0.1353, 0.1635],
    "B": [0.4443, 0.1397, 0.3266, 0.1485, 0.0375, 0.1174],
    "C": [0.4443, 0.1397, 0.7849, 0.4834, 0.1397, 0.2148],
    "D": [0.5075, 0.1392, 0.5778, 0.2695, 0.0523, 0.1980],
}
UNEVEN = [0, 0.4, 1.1, 1.5, 2.5, 3.0]


@pytest.fixture(scope="module")
def plane():
    return fs.grid_mesh(*[np.linspace(-1, 1, 33)] * 2, margin=1.2)


@pytest.mark.parametrize("order", "ABCD")
def test_correlations_match_the_continuous_model(plane, order):
    field = fs.DEMF(
        plane, np.linspace(0, 1, 129), order=order, range_space=1, range_time=1, sigma=1
    )
    points = np.column_stack([np.r_[0, LAGS[:, 0]] - 0.5, np.zeros(7), np.r_[0, LAGS[:, 1]]])
    covariance = field.covariance(points, points)
    sds = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(covariance[0, 1:] / sds[0] / sds[1:], TABLE[order], atol=0.03)
    np.testing.assert_allclose(sds, 1, atol=0.03)


@pytest.mark.parametrize("order", "ABCD")
@pytest.mark.parametrize("sphere", [False, True])
@pytest.mark.parametrize("uneven", [False, True])
def test_the_marginal_is_matern_at_the_ends_as_in_the_middle(order, sphere, uneven):
    mesh = (
        fs.sphere_mesh(max_edge=0.3, radius=1)
        if sphere
        else fs.grid_mesh(*[np.linspace(0, 3, 16)] * 2, margin=0)
    )
    times = np.linspace(0, 1, 101) + uneven * 0.1 * np.linspace(0, 1, 101) ** 2
    field = fs.DEMF(mesh, times, order=order, range_space=1.5, range_time=4, sigma=2)
    marginal = fs.Matern(mesh, range=1.5, sigma=2, nu=field.smoothness[1])
    variances = field.variance()
    assert variances.shape == (101, mesh.n_nodes)
    np.testing.assert_allclose(variances[[0, -1]], variances[[50, 50]], rtol=0.01)
    np.testing.assert_allclose(variances[50], marginal.variance(), rtol=0.01)
    points = np.column_stack([mesh.points[:30], np.zeros(30)])
    np.testing.assert_allclose(
        field.covariance(points, points),
        marginal.covariance(points[:, :2], points[:, :2]),
        atol=0.1,
    )


@pytest.mark.parametrize(
    ("order", "step", "variance"), [("A", 0.1, 0.9994), ("C", 0.1, 1.002), ("C", 0.5, 1.04)]
)
def test_end_variances_are_the_published_ones(coarse, order, step, variance):
    rate_one = 2 if order == "A" else np.sqrt(12)
    field = fs.DEMF(
        coarse, step * np.arange(200), order=order, range_space=1, range_time=rate_one, sigma=1
    )
    share = field.variance()[0] / fs.Matern(coarse, range=1, sigma=1).variance()
    np.testing.assert_allclose(share, variance, atol=5e-3 if step > 0.1 else 6e-4)


def test_precision_is_the_kronecker_sum_of_the_gammas(coarse):
    field = fs.DEMF(coarse, np.arange(4) * 0.5, range_space=0.8, range_time=9, sigma=1.3)
    gamma_s = np.sqrt(8) / 0.8
    mass = coarse.mass().toarray()
    stiffness = coarse.stiffness().toarray()
    gamma_t = 9 * gamma_s**2 / 2
    gamma_e = np.sqrt(0.5 / (4 * np.pi * gamma_s**2) / gamma_t) / 1.3
    assert field.gammas == pytest.approx((gamma_t, gamma_s, gamma_e))
    time = fs.interval_mesh(field.times)
    matrices = [time.mass().toarray(), np.diag([1.0, 0, 0, 1]), time.stiffness().toarray()]
    step = np.linalg.solve(mass, gamma_s**2 * mass + stiffness)
    expected = sum(
        gamma_t**k * np.kron(j, mass @ np.linalg.matrix_power(step, 3 - k))
        for k, j in enumerate(matrices)
    )
    np.testing.assert_allclose(field.precision().toarray(), gamma_e**2 * expected, atol=1e-9)


@pytest.mark.parametrize("order", [*"ABCD", (1, 4, 0), (2, 2, 1)])
@pytest.mark.parametrize("period", [None, 3.6])
@pytest.mark.parametrize("modes", [2500, 0], ids=["eigenvectors", "polynomials"])
def test_the_prior_matches_its_precision_without_factorising_it(order, period, modes, monkeypatch):
    monkeypatch.setattr(_demf_factors, "DENSE_MODES_UP_TO", modes)
    mesh = fs.grid_mesh([0, 0.3, 1], [0, 0.5, 0.8, 1], margin=0)
    field = fs.DEMF(
        mesh, UNEVEN, order=order, range_space=0.9, range_time=6, sigma=1.5, period=period
    )
    expected, prior = np.linalg.inv(field.precision().toarray()), field._block.factor(field.params)
    assert prior.logdet == pytest.approx(-np.linalg.slogdet(expected)[1], abs=1e-7)
    np.testing.assert_allclose(prior.solve(np.eye(72)), expected, atol=1e-8)
    dense.check_draws(field.sample(4000, rng=0), expected)
    np.testing.assert_allclose(field.variance().ravel(), np.diag(expected), atol=1e-8)
    assert "cholesky" not in vars(prior)


def test_cyclic_time_is_circulant_and_allows_an_odd_power():
    mesh = fs.interval_mesh([0, 1, 2])
    for order in [(2, 2, 0), (1, 1, 1)]:
        field = fs.DEMF(
            mesh, range(12), order=order, period=12, range_space=3, range_time=8, sigma=1
        )
        points = [[1, t] for t in range(12)]
        covariance = field.covariance(points, points)
        np.testing.assert_allclose(covariance, linalg.circulant(covariance[0]), atol=1e-12)
        assert field.covariance([[1, 11.5]], [[1, -12.5]]) == pytest.approx(
            covariance[:2, :2].mean()
        )


def test_dates_count_in_days(coarse):
    options = {"range_space": 1, "range_time": 20, "sigma": 1}
    dated = fs.DEMF(coarse, pd.date_range("2011-07-01", periods=5), **options)
    table = pd.DataFrame({"x": 0.5, "y": 0.5, "t": ["2011-07-01", "2011-07-03T14:00+02:00"]})
    points = [[0.5, 0.5, 0], [0.5, 0.5, 2.5]]
    expected = fs.DEMF(coarse, range(5), **options).covariance(points, points)
    np.testing.assert_allclose(dated.covariance(table, table), expected)
    assert dated.times[1] == pd.Timestamp("2011-07-02")
    with pytest.raises(fs.InputError, match="holds numbers, but the field's knots are dates"):
        dated.covariance(points, points)


@pytest.mark.parametrize(
    ("order", "smoothness"),
    [("A", (0.5, 1, 0)), ("B", (0.5, 1, 0.5)), ("C", (1.5, 1, 0)), ("D", (1, 2, 1))],
)
def test_conversions_go_both_ways(order, smoothness):
    mesh = fs.sphere_mesh(max_edge=4000)
    field = fs.DEMF(mesh, range(3), order=order, range_space=5000, range_time=70, sigma=2)
    assert field.smoothness == pytest.approx(smoothness)
    assert fs.DEMF.order_for(*smoothness) == field.order
    assert fs.DEMF(mesh, range(3), order=order).with_gammas(*field.gammas).params == pytest.approx(
        field.params
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (3, 2, 1)}, "α_t = 3"),
        ({"order": (1, 1, 2)}, "not sparse.*2.5"),
        ({"order": (1, 2, 0)}, "ν_s = .* = 0 .*infinite variance"),
        ({"order": "E"}, "'A', 'B'"),
        ({"order": (1, 2)}, "order must be"),
        ({"period": 3}, "period must exceed"),
    ],
)
def test_impossible_models_say_why(coarse, options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.DEMF(coarse, range(4), **options)


def test_coarse_steps_warn_with_the_variance_that_is_kept(plane):
    with pytest.warns(fs.MeshWarning, match="about 62%"):
        field = fs.DEMF(plane, range(9), range_space=1.5, range_time=2, sigma=1)
    assert field.covariance([[0, 0, 4]], [[0, 0, 4]])[0, 0] == pytest.approx(0.62, abs=0.03)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fs.DEMF(plane, range(9), range_time=20)
