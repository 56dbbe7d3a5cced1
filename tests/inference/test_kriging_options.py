"""`nu`, `anisotropy` and `exact`, beside exact kriging."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import femspde as fs
from femspde.cli import main
from femspde.estimator import KrigingRegressor
from femspde.inference._recipes.automatic.frame import Frame
from femspde.inference._recipes.automatic.pilot import likeliest_smoothness
from tests import dense

TARGETS = 200


def simulate(rng, count, nu, noise, stretch=1.0):
    """Stations, values, targets, and kriging at the true parameters."""
    points = rng.random((count + TARGETS, 2))
    covariance = dense.matern_correlation(cdist(*[points * [1, stretch]] * 2), 0.4, nu)
    root = np.linalg.cholesky(covariance[:count, :count] + noise**2 * np.eye(count))
    values = root @ rng.normal(size=count)
    truth = dense.Kriging(covariance, np.ones((len(points), 1)), values, noise**2)
    return points[:count], values, points[count:], truth


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_other_smoothness_gives_the_exact_process_of_the_fitted_parameters(rng, nu):
    points, values, targets, _ = simulate(rng, 400, nu, 0.3)
    regressor = KrigingRegressor(nu=nu, kind="latent").fit(points, values)
    mean, sd = regressor.predict(targets, return_std=True)
    params = regressor.posterior_.params
    covariance = dense.matern_correlation(
        cdist(*[np.vstack([points, targets])] * 2), params["field.range"], nu
    )
    covariance *= params["field.sigma"] ** 2
    # The fitted noise includes what falls between the nodes, so the exact one is found again.
    fits = (
        dense.Kriging(covariance, np.ones((600, 1)), values, s**2)
        for s in np.arange(0.01, 0.5, 0.03)
    )
    truth = max(fits, key=lambda fit: fit.reml)
    assert np.sqrt(np.mean(((mean - truth.mean) / truth.sd) ** 2)) < 0.25
    assert np.mean(np.abs(sd / truth.sd - 1) < 0.12) > 0.85
    draws = regressor.posterior_.sample(targets[:20], 1000, rng=0)
    np.testing.assert_allclose(draws.std(axis=0), sd[:20], rtol=0.12)


@pytest.mark.parametrize(("nu", "allowed"), [(0.5, [0.5]), (2.5, [2.0, 2.5])])
def test_the_smoothness_is_chosen_by_likelihood(rng, nu, allowed):
    points, values, _, _ = simulate(rng, 600, nu, 0.02)
    assert likeliest_smoothness(Frame(points, lonlat=False), values) in allowed


def test_anisotropy_is_estimated_and_helps(rng):
    points, values, targets, truth = simulate(rng, 300, 1, 0.2, stretch=3)
    regressor = KrigingRegressor(anisotropy=True).fit(points, values)
    found = regressor.posterior_.fields["field"].anisotropy
    assert found.ratio == pytest.approx(3, rel=0.45)
    assert abs(np.sin(np.radians(found.angle))) < 0.25
    errors = [
        np.std(mean - truth.mean)
        for mean in (regressor.predict(targets), fs.krige(points, values, targets)["mean"])
    ]
    assert errors[0] < 0.6 * errors[1]


def test_exact_kriging_passes_through_the_data(rng):
    points, values, targets, _ = simulate(rng, 80, 1, 0.3)
    points, values = np.vstack([points, points[:1]]), np.append(values, values[0] + 1)
    places = np.vstack([points[:5], targets[:5]])
    found = fs.krige(points, values, places, exact=True)
    expected = [values[0] + 0.5, *values[1:5]]
    np.testing.assert_allclose(found[["mean", "lower", "upper"]][:5].T, [expected] * 3, atol=1e-9)
    assert not found.sd[:5].any()
    pd.testing.assert_frame_equal(
        found[5:], fs.krige(points, values, places, kind="observation")[5:]
    )


def test_the_command_line_takes_the_options_and_a_saved_fit_keeps_them(
    rng, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    points, values, _, _ = simulate(rng, 80, 2, 0.1)
    pd.DataFrame(np.c_[1000 * points, values], columns=["x", "y", "z"]).to_csv(
        "in.csv", index=False
    )
    model = ["in.csv", "--value", "z", "--nu", "auto", "--anisotropy", "--exact"]
    assert main(["fit", *model, "-o", "fit.femspde"]) == 0
    said = capsys.readouterr()
    assert "the likeliest smoothness is --nu" in said.err
    assert "field.ratio" in said.out
    assert main(["simulate", "fit.femspde", "--at", "in.csv", "-o", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").sample_1, values, atol=1e-5)
    assert main(["fit", *model, "--family", "student"]) == 2
    assert "Exact interpolation is for Gaussian values" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [({"nu": "best"}, "'auto'"), ({"nu": -1}, "nu must"), ({"anisotropy": 2}, "anisotropy must")],
)
def test_bad_options_are_named(rng, options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.krige(rng.random((20, 2)), rng.random(20), [[0, 0]], **options)


def test_smooth_data_with_little_noise_get_their_smoothness(rng):
    points = rng.random((400, 2))
    covariance = dense.matern_correlation(cdist(points, points), 0.3, 2.5) + 0.03**2 * np.eye(400)
    draws = np.linalg.cholesky(covariance) @ rng.standard_normal((400, 5))
    assert np.median([likeliest_smoothness(Frame(points, False), y) for y in draws.T]) == 2.5


def test_every_answer_of_an_exact_fit_knows_the_stations(rng):
    points = rng.random((60, 3))
    points[:, 2] -= points[:, 2].mean()  # as the estimator does to covariates
    values = np.sin(5 * points[:, 0]) + points[:, 2] + rng.normal(0, 0.2, 60)
    posterior = KrigingRegressor(exact=True).fit(points, values).posterior_
    rows = pd.DataFrame(points[:3], columns=["x0", "x1", "x2"])
    assert posterior.exceedance(rows, values[:3] - 0.01).tolist() == [1, 1, 1]
    assert posterior.total(rows)["mean"].item() == pytest.approx(values[:3].sum())
    assert posterior.predict(rows.astype("float32")).sd.tolist() == [0, 0, 0]
    assert (posterior.predict(rows.assign(x2=10)).sd > 0.1).all()
