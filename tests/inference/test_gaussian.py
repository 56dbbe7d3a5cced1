"""The Gaussian model at given parameters, against dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest

import femspde as fs
from tests import dense

PARAMS = {"a.range": 0.5, "a.sigma": 1.2, "b.range": 1.1, "b.sigma": 0.7, "noise.sigma": 0.4}


@pytest.fixture
def two_fields(coarse, stations, rng):
    """A model of two fields on different meshes, targets, and the dense answer as a function."""
    other = fs.grid_mesh(*[np.linspace(0, 1, 12)] * 2, margin=0)
    targets = pd.DataFrame(
        rng.random((300, 3)), columns=["x", "y", "w"], index=np.arange(300)[::-1]
    )
    both = pd.concat([stations, targets])
    fields = {"a": fs.Matern(coarse), "b": fs.Matern(other, nu=2)}

    def expected(params):
        covariance = 0
        for name, field in fields.items():
            rows = field.mesh.projector(both[["x", "y"]]).toarray()
            nodes = dense.matern_nodes(
                field.mesh, params[f"{name}.range"], params[f"{name}.sigma"], field.nu
            )
            covariance = covariance + rows @ nodes @ rows.T
        design = np.column_stack([np.ones(len(both)), both.w])
        return dense.Kriging(covariance, design, stations.z.to_numpy(), params["noise.sigma"] ** 2)

    return fs.Model("z ~ w", stations, coords=("x", "y"), fields=fields), targets, expected


def test_likelihood_mean_and_sd(backend, two_fields):
    model, targets, expected = two_fields
    dense.check_kriging(model, PARAMS, targets, expected(PARAMS))
    coefficients = model.condition(PARAMS).coefficients
    assert list(coefficients.index) == ["Intercept", "w"]
    np.testing.assert_allclose(coefficients["mean"], expected(PARAMS).beta, atol=1e-8)
    np.testing.assert_allclose(
        coefficients["sd"] ** 2, np.diag(expected(PARAMS).beta_covariance), atol=1e-8
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_gradient(backend, two_fields, method):
    model, _, expected = two_fields
    gradient = model.log_likelihood_and_gradient(PARAMS, method=method)[1]
    slopes = dense.differences(lambda params: getattr(expected(params), method), PARAMS, 5e-3)
    assert gradient == pytest.approx(slopes, abs=1e-8)


def test_joint_draws(backend, two_fields):
    model, targets, expected = two_fields
    posterior, truth = model.condition(PARAMS), expected(PARAMS)
    dense.check_draws(
        posterior.sample(targets[:25], 8000, rng=0), truth.covariance[:25, :25], truth.mean[:25]
    )
    noisy = posterior.sample(targets[:5], 8000, rng=0, kind="observation")
    dense.check_draws(noisy, truth.covariance[:5, :5] + 0.16 * np.eye(5), truth.mean[:5])


def test_kinds_levels_and_index(two_fields):
    model, targets, _ = two_fields
    posterior = model.condition(PARAMS)
    latent = posterior.predict(targets)
    noisy = posterior.predict(targets, kind="observation", level=0.5)
    assert list(latent.columns) == ["mean", "sd", "lower", "upper"]
    assert latent.index.equals(targets.index)
    pd.testing.assert_frame_equal(latent, posterior.predict(targets, kind="response"))
    np.testing.assert_allclose(noisy.sd**2, latent.sd**2 + 0.16)
    np.testing.assert_allclose(latent.upper - latent["mean"], 1.959963985 * latent.sd)
    np.testing.assert_allclose(noisy["mean"] - noisy.lower, 0.67448975 * noisy.sd)
    assert posterior.predict(targets[:0]).shape == (0, 4)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(posterior)).predict(targets), latent)


@pytest.mark.parametrize("sigma", [None, 0.3])
def test_known_sds_normal_priors_offsets_and_the_field(backend, coarse, stations, rng, sigma):
    stations = stations.assign(se=rng.uniform(0.1, 1, 60), known=rng.normal(size=60))
    field = fs.Matern(coarse, range=0.6, sigma=1.1)
    model = fs.Model(
        "z ~ w",
        stations,
        coords=("x", "y"),
        fields={"field": field},
        offset="known",
        family=fs.Gaussian(sigma, sd="se"),
        priors={"w": fs.Normal(0.5, 0.2)},
    )
    rows = np.vstack([coarse.projector(stations[["x", "y"]]).toarray(), np.eye(72)])
    w, ones = (np.r_[values, np.zeros(72)] for values in (stations.w, np.ones(60)))
    expected = dense.Kriging(
        rows @ dense.matern_nodes(coarse, 0.6, 1.1) @ rows.T + 0.04 * np.outer(w, w),
        ones[:, None],
        (stations.z - stations.known - 0.5 * stations.w).to_numpy(),
        stations.se.to_numpy() ** 2 + (sigma or 0) ** 2,
    )
    assert model.log_likelihood() == pytest.approx(expected.reml, abs=1e-8)
    assert model.log_likelihood(method="ml") == pytest.approx(expected.ml, abs=1e-8)
    at_nodes = model.condition().field("field")
    np.testing.assert_allclose(
        at_nodes[["mean", "sd"]], np.c_[expected.mean, expected.sd], atol=1e-8
    )
    assert ("noise.sigma" in model.params) == (sigma is not None)
    dense.check_gradient(model)


def test_no_fixed_effect_and_no_field(coarse, stations):
    field, y = fs.Matern(coarse, range=0.5, sigma=1), stations.z.to_numpy()
    model = fs.Model(
        "z ~ 0", stations, coords=("x", "y"), fields={"u": field}, family=fs.Gaussian(0.5)
    )
    expected = dense.Kriging(
        dense.by_precision(field, stations[["x", "y"]]), np.zeros((60, 0)), y, 0.25
    )
    assert model.log_likelihood() == pytest.approx(expected.ml, abs=1e-8)
    assert model.condition().coefficients.empty
    slope, residual = np.polyfit(stations.w, y, 1, full=True)[:2]
    regression = fs.Model("z ~ w", stations).fit()
    np.testing.assert_allclose(regression.coefficients["mean"], slope[::-1])
    assert regression.params["noise.sigma"] == pytest.approx(np.sqrt(residual[0] / 58), rel=1e-4)


def test_repeated_stations_all_count(coarse, stations):
    def predict(table, sigma):
        field = fs.Matern(coarse, range=0.5, sigma=1)
        model = fs.Model(
            "z ~ 1", table, coords=("x", "y"), fields={"u": field}, family=fs.Gaussian(sigma)
        )
        return model.condition().predict(stations)

    repeated = pd.concat([stations.assign(z=stations.z + shift) for shift in (-1, 1, -2, 2)])
    pd.testing.assert_frame_equal(predict(repeated, 0.8), predict(stations, 0.4))


def test_transforms_and_factors_are_encoded_as_when_fitted(coarse, stations):
    field = fs.Matern(coarse, range=0.5, sigma=1)
    stations = stations.rename(columns={"t": "day of year"})
    formula = "np.exp(z / 9) ~ g + bs(w, df=4) + scale(`day of year`)"
    posterior = fs.Model(formula, stations, coords=("x", "y"), fields={"u": field}).condition()
    pd.testing.assert_frame_equal(
        posterior.predict(stations[7:8]), posterior.predict(stations)[7:8]
    )
    with pytest.raises(fs.InputError, match="levels that the data did not.*'q'"):
        posterior.predict(stations.assign(g="q"))
