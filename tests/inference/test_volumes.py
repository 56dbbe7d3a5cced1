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

pytestmark = pytest.mark.filterwarnings("ignore:The data hardly determine")

HOLES = Design(lambda rng: boreholes(rng, 14, 7, depth=2), (2000, 2), noise=0.1)
CASTS = Design(lambda rng: casts(rng)[:300:5], (700, 500), lonlat=True)


def assert_like_dense(design, points, values, targets, found):
    """At the same parameters, so that a flat likelihood does not decide."""
    *ranges, sigma, noise = found.attrs["params"].values()
    among, across = (
        sigma**2 * covariance(points, other, ranges, design.nu, design.lonlat)
        for other in (points, targets)
    )
    vague = 1e4
    weights = np.linalg.solve(among + noise**2 * np.eye(len(points)) + vague, across + vague)
    sds = np.sqrt(sigma**2 + vague - np.sum(weights * (across + vague), axis=0))
    low, middle, high = np.quantile(found["sd"] / sds, [0.05, 0.5, 0.95])
    assert 0.8 < low < high < 1.3
    assert 0.95 < middle < 1.1
    assert np.sqrt(np.mean(((found["mean"] - values @ weights) / sds) ** 2)) < 0.25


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


def test_a_longer_horizontal_direction_is_found():
    rng = np.random.default_rng(0)
    points = rng.random((120, 3))
    turned = np.c_[points[:, :2] @ [[1, 1], [1, -1]] * [0.25, 1], points[:, 2]]
    matrix = covariance(turned, turned, [0.8, 0.6], 1.5, False) + 1e-3 * np.eye(120)
    values = np.linalg.cholesky(matrix) @ rng.normal(size=120)
    found = estimate_ranges(points, values, np.ones((120, 1)), (1.5,), True).params
    del found["noise"]
    cube = even_cube(-2, 2, 9)
    field = fs.LayeredMatern(cube, nu=1.5, anisotropy=True).with_params(**found)
    along, across = field.covariance([[0, 0, 0]], [[0.5, 0.5, 0], [0.5, -0.5, 0]])[0]
    assert along > 2 * across


def test_a_geometrys_z_counts_only_on_request_and_exact_values_come_back(holes):
    points, values, _, found = holes
    places = geopandas.GeoSeries(geopandas.points_from_xy(*(points * [1, 1, -1]).T), crs=32632)
    with pytest.warns(fs.InputWarning) as caught:
        assert RANGES[1] not in fs.krige(places, values, places[:2]).attrs["params"]
    assert "Z coordinate" in str(caught[0].message)
    upside_down = fs.krige(places, values, places, vertical=True, exact=True)
    aspects = [np.divide(*map(own.attrs["params"].get, RANGES)) for own in (found, upside_down)]
    assert aspects[0] == pytest.approx(aspects[1], rel=0.1)
    np.testing.assert_allclose(upside_down[["mean", "sd"]], np.c_[values, 0 * values], atol=1e-8)


@pytest.mark.parametrize("lean", [0, 1000])
def test_the_route_that_a_flat_cloud_is_given_works_at_1000_to_1(lean):
    """In the tilted plane, a metre down is a kilometre sideways."""
    design = Design(lambda rng: boreholes(rng, 8, 6, 2)[:, ::2], (1000, 1), nu=1.0)
    points, values, targets, _ = simulate(design, 0)
    cloud, new = (p @ [[0.6, 0.8, 0], [-0.8 * lean, 0.6 * lean, 1]] for p in (points, targets))
    with pytest.raises(fs.InputError, match="vertical=True") as error:
        fs.krige(cloud, values, new)
    east, north = map(float, re.search(r"(\S+) \* x (\S+) \* y", str(error.value)).groups())
    section, where = (p @ [[east, 0], [north, 0], [0, 1]] for p in (cloud, new))
    found = fs.krige(section, values, where, vertical=True)
    assert_like_dense(design, points, values, targets, found)


def test_the_estimator_takes_a_depth_and_warns_of_its_sign(holes):
    points, values, targets, found = holes
    regressor = KrigingRegressor(vertical=True, margin=8000).fit(points, values)
    assert np.mean(np.abs(regressor.predict(targets) - found["mean"]) / found["sd"]) < 0.2
    with pytest.warns(fs.InputWarning, match="other sign"):
        regressor.predict(targets[:300] * [1, 1, -1])
    with pytest.raises(fs.InputError, match="far outside"):
        regressor.predict(targets * [1, 1, 1000])


def test_what_cannot_be_fitted_is_refused(holes):
    points, values, *_ = holes
    with pytest.raises(fs.InputError, match="constant"):
        fs.krige(points, 0 * values, points)
    with pytest.raises(fs.InputError, match="at most 3"):
        fs.krige(points, values, points, nu=4)
    with pytest.raises(fs.InputError, match="a section has only one"):
        fs.krige(points[:, ::2], values, points[:, ::2], vertical=True, anisotropy=True)
