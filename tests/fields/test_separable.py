"""Separable DEMF fields of any smoothness in space."""

import numpy as np
import pytest

import femspde as fs
from femspde.fields import _matern, block_of
from tests import dense

KNOTS = np.array([0, 0.4, 1.1, 1.5])


@pytest.mark.parametrize("nu", [0.4, 0.8, 2.2])
@pytest.mark.parametrize(("in_time", "basis"), [(1, "linear"), (2, "quadratic")])
def test_the_covariance_is_matern_in_space_times_matern_in_time(nu, in_time, basis):
    line = fs.interval_mesh(np.linspace(-2, 3, 501))
    order = fs.DEMF.order_for(in_time - 0.5, nu, 0, dim=1)
    scales = {"range_space": 1, "range_time": 3, "sigma": 2}
    field = fs.DEMF(line, np.linspace(0, 3, 16), order=order, time_basis=basis, **scales)
    assert field.smoothness == pytest.approx((in_time - 0.5, nu, 0))
    x, t = (a.ravel() for a in np.meshgrid([0, 0.1, 0.3, 1], [0, 0.4, 1, 3]))
    expected = dense.matern_correlation(x, 1, nu) * dense.matern_correlation(t, 3, in_time - 0.5)
    found = field.covariance([[0, 0]], np.column_stack([x, t]))[0]
    np.testing.assert_allclose(found / 4, expected, atol=0.015)


@pytest.mark.parametrize("form", ["rational", "nested", "varying"])
def test_it_has_the_parts_of_a_matern_field(form, monkeypatch, rng):
    monkeypatch.setattr(_matern, "NESTED_FROM", 100)
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 10 if form == "nested" else 4)] * 2, margin=0)
    east = {"east": mesh.points[:, 0]}
    options, slopes = {"sigma": 1.3}, {}
    if form == "varying":
        options |= {"range_covariates": east, "sigma_covariates": east, "dirichlet": True}
        options |= {"anisotropy": fs.Anisotropy(2, 30), "rational_order": 2}
        slopes = {"range_east": 0.3, "sigma_east": -0.5}
    space = fs.Matern(mesh, nu=0.7, range=0.6, **options).with_params(**slopes)
    field = fs.DEMF(mesh, KNOTS, order=(1, 0, 1.7), range_space=0.6, range_time=3, **options)
    field = field.with_params(**slopes)
    assert (space.precision().shape[0] < 2 * mesh.n_nodes) == (form != "rational")

    in_time = np.exp(-2 * np.abs(KNOTS[:, None] - KNOTS) / 3)  # exact on unequal knots
    precision = np.kron(np.linalg.inv(in_time), space.precision().toarray())
    np.testing.assert_allclose(field.precision().toarray(), precision, rtol=1e-6, atol=1e-6)
    prior = block_of(field).factor(field.params)
    assert prior.logdet == pytest.approx(np.linalg.slogdet(precision)[1], rel=1e-6)
    np.testing.assert_allclose(field.variance(), np.tile(space.variance(), (4, 1)), rtol=1e-6)
    nodes = rng.choice(mesh.n_nodes, 8, replace=False)
    covariance = np.kron(in_time, space.covariance(mesh.points[nodes], mesh.points[nodes]))
    dense.check_draws(field.sample(1500, rng=0)[:, :, nodes], covariance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (1, 2, 1.5)}, "not sparse.*α_s = 0 and any α_e"),
        ({"order": (2, 0, 0.9)}, "infinite variance"),
        ({"order": "B", "rational_order": 2}, "rational_order is for separable fields"),
        ({"order": (1, 0, 1.5), "rational_order": 7}, "rational_order must be at most 6"),
    ],
)
def test_impossible_smoothness_says_why(coarse, options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.DEMF(coarse, range(4), **options)
