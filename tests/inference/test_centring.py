"""No result depends on where a covariate has its zero, or on the response's unit."""

import numpy as np
import pandas as pd
import pytest

import femspde as fs
from tests import dense

XY = ("x", "y")


@pytest.fixture
def table(coarse, rng):
    rows = pd.DataFrame(rng.random((200, 2)), columns=XY)
    field = fs.Matern(coarse, range=0.5, sigma=1).sample(rng=rng)[0]
    return rows.assign(z=coarse.projector(rows) @ field + rng.normal(0, 0.2, 200))


def model_of(mesh, table, shift, kinds=("range", "sigma"), **options):
    covariates = {f"{kind}_covariates": {"x": mesh.vertices[:, 0] + shift} for kind in kinds}
    field = fs.Matern(mesh, **covariates, **options)
    return fs.Model("z ~ 1", table, coords=XY, fields={"u": field})


@pytest.mark.filterwarnings("ignore:u.* grew")
@pytest.mark.parametrize(
    ("options", "slope"),
    [
        ({}, "u.range_x"),
        ({"start": {"u.range_x": 0.7}, "fixed": ["u.range_x"]}, "u.sigma_x"),
        ({"start": {"u.range_x": 0, "noise.sigma": 0.2}, "integrate": True}, "u.sigma_x"),
    ],
)
def test_covariates_of_a_field_may_be_far_from_zero(coarse, table, options, slope, tmp_path):
    if "integrate" in options:
        options = {**options, "fixed": list(options["start"])}
    near, far = (model_of(coarse, table, shift).fit(**options) for shift in (0, 60))
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(far.predict(table), near.predict(table), atol=2e-3)
    np.testing.assert_allclose(far.fields["u"].variance(), near.fields["u"].variance(), rtol=0.02)
    np.testing.assert_allclose(
        far.parameter_table().loc[slope], near.parameter_table().loc[slope], atol=0.02
    )
    far.save(tmp_path / "fit.femspde")
    np.testing.assert_allclose(fs.load(tmp_path / "fit.femspde").predict(table), far.predict(table))


def test_the_interval_of_sigma_is_for_the_covariates_zero(coarse, table):
    model = model_of(coarse, table, 1, ["sigma"], range=0.5)
    posterior = model.fit(fixed=["u.range"])
    names = ["u.sigma", "u.sigma_x", "noise.sigma"]

    def slopes(values):
        gradient = model.log_likelihood_and_gradient(dict(zip(names, values, strict=True)))[1]
        return np.array([gradient[name] for name in names])

    best = np.array([posterior.params[name] for name in names])
    hessian = [(slopes(best - h) - slopes(best + h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    expected = np.sqrt(np.diag(np.linalg.inv(hessian)))
    np.testing.assert_allclose(posterior.parameter_table().sd[names], expected, rtol=0.05)


def test_the_gradient_follows_the_local_range_on_the_sphere(table):
    globe = fs.sphere_mesh(max_edge=0.6, radius=1)
    spread = table.assign(x=360 * table.x, y=160 * table.y - 80)
    model = model_of(globe, spread, 2, ["range"], nu=0.6, range=1, sigma=1)
    dense.check_gradient(model, {"u.range_x": 0.4})


def test_criteria_with_a_fixed_effect_far_from_zero(stations):
    near, far = (
        fs.Model("z ~ w", stations.assign(w=stations.w + shift)).fit(method="ml")
        for shift in (0, 1e8)
    )
    residuals = stations.z - np.polyval(np.polyfit(stations.w, stations.z, 1), stations.w)
    aic = 6 + 60 * (np.log(2 * np.pi * np.mean(residuals**2)) + 1)
    assert far.criteria().aic == pytest.approx(aic, abs=1e-4)
    np.testing.assert_allclose(far.criteria(), near.criteria(), atol=1e-4)
    np.testing.assert_allclose(far.loo(), near.loo(), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_stiff_random_walk_has_the_criteria_of_a_line(stations, unit):
    data = stations.assign(z=unit * stations.z)
    walk = fs.Model("z ~ 1", data, fields={"s": fs.RandomWalk("w", knots=6, sigma=1e-3 * unit)})
    found = walk.fit(method="ml", fixed=["s.sigma"]).criteria()
    np.testing.assert_allclose(
        found, fs.Model("z ~ w", data).fit(method="ml").criteria(), atol=0.01
    )
    dense.check_gradient(walk, {"s.sigma": unit}, method="ml")
