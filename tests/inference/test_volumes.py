"""Kriging with a vertical range, against a dense Gaussian process."""

import re

import geopandas
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import femspde as fs
from benchmarks.volumes import RANGES, Design, boreholes, casts, covariance, exact, simulate
from femspde.estimator import KrigingRegressor
from femspde.inference._recipes.automatic.ranges import _Likelihood, estimate_ranges
from tests.mesh.shapes import even_cube

pytestmark = pytest.mark.filterwarnings(
    "ignore:The data hardly determine", "ignore:The values show next to no"
)

HOLES = Design(lambda rng: boreholes(rng, 14, 7, depth=2), (2000, 2), noise=0.1)
CASTS = Design(lambda rng: casts(rng)[:300:5], (700, 500), lonlat=True)


def dense_kriging(design, points, values, targets, params):
    *ranges, sigma, noise = params.values()
    among, across = (
        sigma**2 * covariance(points, other, ranges, design.nu, design.lonlat)
        for other in (points, targets)
    )
    vague = 1e4
    weights = np.linalg.solve(among + noise**2 * np.eye(len(points)) + vague, across + vague)
    return values @ weights, np.sqrt(sigma**2 + vague - np.sum(weights * (across + vague), axis=0))


def assert_like_dense(design, points, values, targets, found):
    """At the same parameters, so that a flat likelihood does not decide."""
    means, sds = dense_kriging(design, points, values, targets, found.attrs["params"])
    low, middle, high = np.quantile(found["sd"] / sds, [0.05, 0.5, 0.95])
    assert 0.8 < low < high < 1.3
    assert 0.95 < middle < 1.1
    assert np.sqrt(np.mean(((found["mean"] - means) / sds) ** 2)) < 0.25


def scattered(count):
    points = stats.qmc.Halton(3, scramble=False).random(count)
    return points, np.sin(7 * points).sum(axis=1)


@pytest.fixture(scope="module")
def holes():
    points, values, targets, _ = simulate(HOLES, 0)
    return points, values, targets, fs.krige(points, values, targets)


def test_boreholes_get_the_means_and_sds_of_the_exact_process(holes):
    assert_like_dense(HOLES, *holes)


def test_casts_across_the_date_line_get_them_too():
    points, values, targets, _ = simulate(CASTS, 0)
    named = pd.DataFrame(points, columns=["lon", "lat", "depth"])[["lat", "lon", "depth"]]
    where = pd.DataFrame(targets, columns=["lon", "lat", "depth"])
    assert_like_dense(CASTS, points, values, targets, fs.krige(named, values, where, lonlat=True))


def test_both_ranges_are_covered_and_their_ratio_is_that_of_dense_reml(holes):
    points, values, targets, found = holes
    dense = exact(HOLES, points, values, targets)[0]
    for name, true in zip(RANGES, HOLES.ranges, strict=True):
        estimate = found.attrs["params"][name]
        sd = np.log(found.attrs["intervals"][name][1] / estimate) / 1.96
        assert abs(np.log(estimate / true)) < 3.5 * sd
    # Both may slide together along a ridge of the likelihood, so it is their ratio that is sharp.
    aspect = np.divide(*map(found.attrs["params"].get, RANGES))
    assert aspect == pytest.approx(dense[0] / dense[1], rel=0.15)


def test_the_likelihood_of_few_rows_is_the_dense_one_and_has_its_gradient():
    rng = np.random.default_rng(0)
    points, values = rng.random((25, 3)), rng.normal(size=25)
    position = np.r_[np.log([0.8, 0.3, 1.2, 0.4]), 0, 0]
    likelihood = _Likelihood(points, np.c_[values, np.ones(25)], position, 25)
    contrasts = np.diff(np.eye(25), axis=0)
    matrix = 1.2**2 * (covariance(points, points, [0.8, 0.3], 1.5, False) + 0.16 * np.eye(25))
    dense = stats.multivariate_normal(cov=contrasts @ matrix @ contrasts.T).logpdf(np.diff(values))
    here = likelihood(position, 1.5)
    assert here.value - 12 * np.log(2 * np.pi) == pytest.approx(dense, abs=1e-5)
    rises = [
        likelihood(position + step, 1.5).value - likelihood(position - step, 1.5).value
        for step in 1e-3 * np.eye(6)
    ]
    np.testing.assert_allclose(here.gradient, np.array(rises) / 2e-3, atol=0.01)


def test_the_curvature_is_the_dense_one_along_the_ridge_of_long_ranges():
    steps = np.arange(30)
    points = np.c_[np.sin(steps // 5 * [[1], [2.3]]).T, steps % 5]
    values = points @ [1, 0.5, 0.3] + 0.7 * np.sin(steps**2)
    found = estimate_ranges(points, values, np.ones((30, 1)), (0.5,), False)
    contrasts = np.diff(np.eye(30), axis=0)

    def dense(shift):
        *ranges, sigma, noise = np.exp(np.log(list(found.params.values())) + shift)
        matrix = sigma**2 * covariance(points, points, ranges, 0.5, False) + noise**2 * np.eye(30)
        return stats.multivariate_normal(cov=contrasts @ matrix @ contrasts.T).logpdf(
            np.diff(values)
        )

    ridge = np.array([1, 1, 0.5, 0])
    bend = (2 * dense(0) - dense(0.01 * ridge) - dense(-0.01 * ridge)) / 0.01**2
    assert ridge @ found.curvature @ ridge == pytest.approx(abs(bend), abs=0.05)


def test_a_section_shows_depth_downwards_and_warns_of_holes_that_lean():
    mesh = fs.grid_mesh(np.linspace(0, 100, 11), np.linspace(0, 10, 11))
    table = pd.DataFrame({"x": 3.0 * np.arange(30), "depth": np.arange(30) % 10})
    field = fs.LayeredMatern(mesh, range=60, vertical_range=6, sigma=1)
    model = fs.Model(
        "v ~ 1", table.assign(v=np.sin(table.x)), coords=("x", "depth"), fields={"f": field}
    )
    posterior = model.condition({"noise.sigma": 0.3})
    with pytest.warns(fs.InputWarning, match="holes that lean"):
        posterior.loo(by="station")
    assert fs.plot.maps(posterior, spacing=4).axes[0].yaxis_inverted()


def test_a_longer_horizontal_direction_is_found():
    rng = np.random.default_rng(0)
    points = rng.random((120, 3))
    turned = np.c_[points[:, :2] @ [[1, 1], [1, -1]] * [0.25, 1], points[:, 2]]
    matrix = covariance(turned, turned, [0.8, 0.6], 1.5, False) + 1e-3 * np.eye(120)
    values = np.linalg.cholesky(matrix) @ rng.normal(size=120)
    search = estimate_ranges(points, values, np.ones((120, 1)), (1.5,), True)
    found = search.params
    assert search.convergence.iterations > abs(found["shear"])  # from 0, in steps of 1 at most
    del found["noise"]
    cube = even_cube(-2, 2, 9)
    field = fs.LayeredMatern(cube, nu=1.5, anisotropy=True).with_params(**found)
    along, across = field.covariance([[0, 0, 0]], [[0.5, 0.5, 0], [0.5, -0.5, 0]])[0]
    assert along > 2 * across


def test_a_geometrys_z_counts_only_on_request_and_exact_values_come_back():
    points, values = scattered(16)
    places = geopandas.GeoSeries(geopandas.points_from_xy(*points.T), crs=32632)
    with pytest.warns(fs.InputWarning) as caught:
        assert RANGES[1] not in fs.krige(places, points[:, 0], places[:2]).attrs["params"]
    assert "vertical=True" in str(caught[0].message)
    found = fs.krige(places, values, places, vertical=True, exact=True)
    assert RANGES[1] in found.attrs["params"]
    np.testing.assert_allclose(found[["mean", "sd"]], np.c_[values, 0 * values], atol=1e-8)


def test_the_route_that_a_flat_cloud_is_given_works_at_1000_to_1():
    """In the tilted plane, a metre down is a kilometre sideways."""
    design = Design(lambda rng: boreholes(rng, 8, 6, 2)[:, ::2], (1000, 1), nu=1.0)
    points, values, targets, _ = simulate(design, 0)
    cloud, new = (p @ [[0.6, 0.8, 0], [-800, 600, 1]] for p in (points, targets))
    with pytest.raises(fs.InputError, match="vertical=True") as error:
        fs.krige(cloud, values, new)
    east, north = map(float, re.search(r"(\S+) \* x (\S+) \* y", str(error.value)).groups())
    section, where = (p @ [[east, 0], [north, 0], [0, 1]] for p in (cloud, new))
    found = fs.krige(section, values, where, vertical=True)
    assert_like_dense(design, points, values, targets, found)


def test_the_estimator_has_the_exact_sds_at_lone_samples_and_warns_of_a_depths_sign():
    points, values = scattered(40)
    regressor = KrigingRegressor(vertical=True, kind="latent").fit(points, values)
    dense = dense_kriging(HOLES, points, values, points, regressor.posterior_.params)
    means, sds = regressor.predict(points, return_std=True)
    np.testing.assert_allclose(sds, dense[1], rtol=0.05)
    assert np.abs((means - dense[0]) / sds).max() < 0.25
    with pytest.warns(fs.InputWarning, match="other sign"):
        regressor.predict(points * [1, 1, -1])
    with pytest.raises(fs.InputError, match="far outside"):
        regressor.predict(points * [1, 1, 1000])


def test_what_cannot_be_fitted_is_refused(holes):
    points, values, *_ = holes
    with pytest.raises(fs.InputError, match="constant"):
        fs.krige(points, 0 * values, points)
    with pytest.raises(fs.InputError, match="at most 3"):
        fs.krige(points, values, points, nu=4)
    with pytest.raises(fs.InputError, match="a section has only one"):
        fs.krige(points[:, ::2], values, points[:, ::2], vertical=True, anisotropy=True)
