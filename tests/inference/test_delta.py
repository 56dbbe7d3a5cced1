"""A Delta is a model of presence and one of the positive rows, predicted as one."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import femspde as fs
from tests import dense

XY = ("x", "y")
POSITIVE = [fs.Gamma(3.0), fs.LogGaussian(0.5)]


@pytest.fixture
def catches(stations, rng):
    return stations.assign(z=np.exp(stations.z / 2) * (rng.random(60) < special.expit(stations.w)))


@pytest.fixture
def field(coarse):
    return fs.Matern(coarse, range=0.6, sigma=0.7)


def model_of(table, field, family, formula="z ~ w", **options):
    return fs.Model(formula, table, coords=XY, fields={"u": field}, family=family, **options)


@pytest.mark.parametrize("positive", POSITIVE)
def test_its_parts_are_the_two_models_apart(catches, field, positive):
    groups = {"g": fs.IID("g", sigma=0.6)}
    family = fs.Delta(positive, formula="~ t", fields=groups, link="probit")
    model = model_of(catches, field, family, offset="x")
    amounts = model_of(catches[catches.z > 0], field, positive, offset="x")
    presence = fs.Model(
        "z ~ t", catches.assign(z=catches.z > 0), fields=groups, family=fs.Bernoulli(link="probit")
    )
    for method in ("reml", "ml"):
        parts = [part.log_likelihood(method=method) for part in (amounts, presence)]
        assert model.log_likelihood(method=method) == pytest.approx(sum(parts), abs=1e-8)
        dense.check_gradient(model, method=method, tolerance=1e-6)
    posterior = model.condition()
    means = []
    for name, part in (("positive", amounts), ("presence", presence)):
        expected = part.condition().predict(catches, kind="response")
        pd.testing.assert_frame_equal(
            posterior.predict(catches, kind="response", response=name), expected
        )
        means.append(expected["mean"])
    np.testing.assert_allclose(posterior.predict(kind="response")["mean"], means[0] * means[1])
    expected = (
        presence.condition().loo().log_score.add(amounts.condition().loo().log_score, fill_value=0)
    )
    np.testing.assert_allclose(posterior.loo().log_score, expected, 1e-6)
    assert "presence.t" in posterior.coefficients.index


@pytest.mark.parametrize("fields", [None, {}], ids=["copies", "none"])
@pytest.mark.parametrize("kind", ["latent", "response", "observation"])
def test_combined_predictions_agree_with_draws(catches, field, kind, fields):
    posterior = model_of(catches, field, fs.Delta(fs.Gamma(3.0), fields=fields)).condition()
    new = catches[:6]
    found = posterior.predict(new, kind=kind, level=0.8)
    draws = posterior.sample(new, 60_000, kind=kind, rng=1)
    assert np.all(np.abs(draws.mean(axis=0) - found["mean"]) < 0.02 * found.sd)
    np.testing.assert_allclose(draws.std(axis=0), found.sd, rtol=0.06)
    np.testing.assert_allclose(np.mean(draws > found.upper.to_numpy(), axis=0), 0.1, atol=0.02)
    np.testing.assert_allclose(
        posterior.exceedance(new, 1, kind=kind), np.mean(draws > 1, axis=0), atol=0.03
    )


def test_intervals_hold_where_only_presence_varies(catches, field):
    family = fs.Delta(fs.Gamma(300.0), fields={"u": field.with_params(sigma=2)})
    posterior = fs.Model("z ~ 1", catches, coords=XY, family=family).condition()
    found = posterior.predict(catches[:6], kind="response")
    draws = posterior.sample(catches[:6], 40_000, kind="response", rng=1)
    np.testing.assert_allclose(np.mean(draws < found.lower.to_numpy(), axis=0), 0.025, atol=0.004)
    np.testing.assert_allclose(np.mean(draws > found.upper.to_numpy(), axis=0), 0.025, atol=0.004)


@pytest.mark.parametrize("positive", POSITIVE)
def test_fits_recover_both_parts_and_are_calibrated(rng, positive):
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 17)] * 2)
    table = pd.DataFrame(rng.random((3400, 3)), columns=[*XY, "w"])
    first, second = (
        fs.Matern(mesh, range=0.22, sigma=1).sample(2, rng=rng) @ mesh.projector(table[list(XY)]).T
    )
    noise = {name: p.value for name, p in positive.parameters.items()}
    table["z"] = positive.sample(table.w.to_numpy() + 0.6 * first, noise, rng)
    table["z"] *= rng.random(len(table)) < special.expit(1 - table.w + 1.2 * second)
    posterior = model_of(table[:3000], fs.Matern(mesh), fs.Delta(type(positive)())).fit()
    truth = {"u.range": 0.22, "u.sigma": 0.6, "presence.u.range": 0.22, "presence.u.sigma": 1.2}
    dense.check_recovery(posterior, truth | {f"noise.{name}": v for name, v in noise.items()})
    assert stats.kstest(posterior.score(table[3000:]).pit, "uniform").pvalue > 0.001
    assert stats.kstest(posterior.residuals(), "norm").pvalue > 0.001
    zeros = np.mean(posterior.simulate(20, rng=0) == 0)
    assert zeros == pytest.approx(np.mean(table.z[:3000] == 0), abs=0.02)


def test_held_out_rows_leave_both_parts(catches, field):
    family = fs.Delta(fs.LogGaussian(0.5), formula="~ t")
    posterior = model_of(catches, field, family).condition()
    held = catches.g == "a"
    expected = model_of(catches[~held], field, family).condition().score(catches[held])
    folds = posterior.cross_validate(catches.g.to_numpy(), refit=False)
    assert folds.index.equals(catches.index)
    np.testing.assert_allclose(folds.log_score[held], expected.log_score, 1e-6)
    np.testing.assert_allclose(
        posterior.loo(by=catches.g).log_score[held], expected.log_score, atol=0.1
    )


def test_presence_copies_fields_with_their_shares_and_priors(catches, field):
    fields = {"u": field, "v": fs.Term(field, replicate="g", share={"range": "u"})}
    priors = {"u.sigma": fs.PCSigma(1, 0.1), "w": fs.Normal(0, 1e-3)}
    model = fs.Model(
        "z ~ w", catches, coords=XY, fields=fields, family=fs.Delta(fs.Gamma()), priors=priors
    )
    own = ["u.range", "u.sigma", "v.sigma"]
    assert list(model.condition().params) == [
        *own,
        *(f"presence.{name}" for name in own),
        "noise.shape",
    ]
    assert model.condition().coefficients.sd[["w", "presence.w"]].max() < 1e-3


def test_a_row_that_one_part_lacks_leaves_both(catches, field):
    table = catches.assign(
        t=catches.t.mask(catches.index < 3), w=catches.w.mask(catches.index == 7)
    )
    family = fs.Delta(fs.Gamma(3.0), formula="~ t")
    model = model_of(table, field, family, missing="drop")
    assert model.log_likelihood() == pytest.approx(
        model_of(table.dropna(), field, family).log_likelihood()
    )
    posterior = model.condition()
    assert "4 dropped" in posterior.summary()
    found = posterior.predict(table, kind="response", outside="nan")
    pd.testing.assert_frame_equal(found.dropna(), posterior.predict(kind="response"))


def test_what_a_delta_cannot_do_is_refused(catches, field):
    with pytest.raises(fs.InputError, match="zero in no row"):
        model_of(catches[catches.z > 0], field, fs.Delta(fs.Gamma()))
    with pytest.raises(fs.InputError, match="takes Gamma"):
        fs.Delta(fs.Poisson())
    model = model_of(catches, field, fs.Delta(fs.Gamma()))
    with pytest.raises(fs.InputError, match="itself two responses"):
        fs.JointModel({"a": model})
    with pytest.raises(fs.InputError, match="for one part"):
        model.condition().predict(terms="w")
