"""Integration over parameters, leave-one-out, cross-validation, scores and excursions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import femspde as fs
from femspde.inference._fitting.integration import IntegrationPoints, composite_points

PRIORS = {
    "u.range": fs.PCRange(0.3, 0.5),
    "u.sigma": fs.PCSigma(1, 0.1),
    "noise.sigma": fs.LogNormal(-1, 1),
}


@pytest.fixture
def build(coarse, stations):
    def make(table=stations, **options):
        fields = {"u": fs.Matern(coarse, range=0.6, sigma=0.8)}
        return fs.Model(
            "z ~ w",
            table,
            **{"coords": ("x", "y"), "fields": fields, "family": fs.Gaussian(0.4), **options},
        )

    return make


@pytest.mark.parametrize(
    ("prior", "dim", "below"),
    [(fs.PCRange(0.3, 0.2), d, 0.2) for d in (1, 2, 3)]
    + [(fs.PCSigma(0.3, 0.1), 1, 0.9), (fs.LogNormal(np.log(0.3), 2), 1, 0.5)],
)
def test_priors_put_the_stated_mass_below_their_limit(prior, dim, below):
    masses = [
        integrate.quad(lambda x: np.exp(prior.log_density(x, dim)), *ends)[0]
        for ends in ((0, 0.3), (0.3, np.inf))
    ]
    assert masses == pytest.approx([below, 1 - below], abs=1e-6)


def test_with_priors_the_fit_is_the_mode_on_the_log_scale(build):
    model = build(priors=PRIORS)
    params = model.fit().params
    gradient = model.log_likelihood_and_gradient(params)[1]
    prior_slopes = [
        -np.log(0.5) * 0.3 / params["u.range"] - 1,
        1 + np.log(0.1) * params["u.sigma"],
        -1 - np.log(params["noise.sigma"]),
    ]
    np.testing.assert_allclose(
        [gradient[k] * v for k, v in params.items()], np.negative(prior_slopes), atol=2e-3
    )


def test_integration_matches_a_brute_force_grid(build, stations):
    model = build(priors=PRIORS)
    posterior = model.fit(integrate=True, fixed=["noise.sigma"])
    grid = [(r, s) for r in np.geomspace(0.02, 60, 32) for s in np.geomspace(0.15, 6, 24)]
    parts = [model.condition({"u.range": r, "u.sigma": s}) for r, s in grid]
    ranges, sigmas = np.transpose(grid)
    log_prior = np.log(0.5) * 0.3 / ranges - np.log(ranges) + np.log(0.1) * sigmas + np.log(sigmas)
    weights = special.softmax([part.log_likelihood for part in parts] + log_prior)
    assert [posterior.params["u.range"], posterior.params["u.sigma"]] == pytest.approx(
        weights @ np.array(grid), rel=0.015
    )

    target = stations[:1].assign(x=1.1, y=1.1)
    means, sds = np.array([part.predict(target).iloc[0, :2] for part in parts]).T
    found, mean = posterior.predict(target).iloc[0], weights @ means
    assert [found["mean"], found.sd] == pytest.approx(
        [mean, np.sqrt(weights @ (sds**2 + (means - mean) ** 2))], rel=5e-3
    )
    assert weights @ stats.norm.cdf(found.upper, means, sds) == pytest.approx(0.975, abs=1e-3)
    assert posterior.sample(target, 20_000, rng=0).std() == pytest.approx(found.sd, rel=0.02)
    marginal = posterior.marginal("u.sigma")
    moments = [np.trapezoid(marginal.density * marginal.value**k, marginal.value) for k in (0, 1)]
    assert moments == pytest.approx([1, weights @ sigmas], rel=0.01)


@pytest.mark.parametrize("dim", [4, 5, 6, 8, 11])
def test_the_composite_design_integrates_a_normal_exactly(dim):
    points = composite_points(dim)
    design = IntegrationPoints(np.zeros(dim), np.eye(dim), points, -np.sum(points**2, axis=1) / 2)
    positions, weights = design.mixture()
    np.testing.assert_allclose(positions.T * weights @ positions, np.eye(dim), atol=1e-12)
    assert len(points) == {4: 16, 5: 16, 6: 32, 8: 64, 11: 128}[dim] + 2 * dim + 1


def test_many_parameters_use_the_composite_design_and_vague_priors(fine, rng):
    table = pd.DataFrame(rng.random((900, 2)), columns=["x", "y"]).assign(g=np.arange(900) % 40)
    field = (
        fine.projector(table[["x", "y"]]) @ fs.Matern(fine, range=0.2, sigma=1).sample(rng=rng)[0]
    )
    table["z"] = field + rng.normal(size=40)[table.g] + rng.normal(0, 0.4, 900)
    model = fs.Model(
        "z ~ 1", table, coords=("x", "y"), fields={"u": fs.Matern(fine), "g": fs.IID("g")}
    )
    with ThreadPoolExecutor(2) as pool:
        integrated = model.fit(integrate=True, executor=pool)
    assert "25 points" in integrated.summary()
    assert "Vague priors" in integrated.summary()
    np.testing.assert_allclose(
        integrated.parameter_table(), model.fit().parameter_table(), rtol=0.15
    )


def test_leave_one_out_equals_refitting(backend, build, stations):
    loo = build().condition().loo()
    assert list(loo.columns) == ["mean", "sd", "log_score", "crps", "pit"]
    refits = pd.concat(
        build(stations.drop(k)).condition().predict(stations.loc[[k]], kind="observation")
        for k in stations.index
    )
    np.testing.assert_allclose(loo[["mean", "sd"]], refits[["mean", "sd"]], atol=1e-8, rtol=0)
    np.testing.assert_allclose(
        loo.log_score, -stats.norm.logpdf(stations.z, refits["mean"], refits.sd), atol=1e-8
    )
    np.testing.assert_allclose(
        loo.pit, stats.norm.cdf(stations.z, refits["mean"], refits.sd), atol=1e-8
    )


def test_leave_one_out_of_counts_and_of_mixtures_is_close_to_refitting(build, stations, rng):
    posterior = build(
        stations.assign(z=rng.poisson(np.exp(stations.z))), family=fs.Poisson()
    ).condition()
    refits = posterior.cross_validate(np.arange(60), refit=False)
    assert np.abs(posterior.loo().log_score - refits.log_score).mean() < 0.03
    mixed = build(priors=PRIORS).fit(integrate=True, fixed=["u.range", "u.sigma"])
    # A log score can lie at zero, where no relative tolerance holds.
    np.testing.assert_allclose(
        mixed.loo().log_score, mixed.cross_validate(np.arange(60)).log_score, rtol=0.02, atol=1e-3
    )


def test_scores_follow_their_definitions():
    y, normal = 4.7, stats.norm(1, 1.5)
    row = fs.score([y], 1, 1.5, level=0.9).iloc[0]
    crps = (
        integrate.quad(lambda x: normal.cdf(x) ** 2, -20, y)[0]
        + integrate.quad(lambda x: normal.sf(x) ** 2, y, 20)[0]
    )
    spread, (lower, upper) = 2 * 1.5 / np.sqrt(np.pi), normal.interval(0.9)
    expected = {
        "crps": crps,
        "scaled_crps": (crps + spread / 2) / spread + np.log(spread) / 2,
        "log_score": -normal.logpdf(y),
        "dawid_sebastiani": -2 * normal.logpdf(y) - np.log(2 * np.pi),
        "interval_score": upper - lower + 20 * (y - upper),
        "pit": normal.cdf(y),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    averages = fs.average_scores(fs.score([0, 3, -4], 0, 2))
    assert averages[["mae", "rmse", "coverage"]].tolist() == pytest.approx(
        [7 / 3, np.sqrt(25 / 3), 2 / 3]
    )


def test_criteria_match_simulation_and_compare_ranks_models(build, stations):
    posterior = build().fit(method="ml")
    draws, sigma = posterior.sample(stations, 40_000, rng=0), posterior.params["noise.sigma"]
    densities = stats.norm.logpdf(stations.z, draws, sigma)
    at_mean = stats.norm.logpdf(stations.z, draws.mean(axis=0), sigma).sum()
    expected = {
        "aic": 10 - 2 * posterior.log_likelihood,
        "dic": 2 * at_mean - 4 * densities.mean(axis=0).sum(),
        "waic": 2 * (densities.var(axis=0) - np.log(np.exp(densities).mean(axis=0))).sum(),
    }
    assert posterior.criteria()[list(expected)].to_dict() == pytest.approx(expected, abs=0.4)
    table = fs.compare({"plain": fs.Model("z ~ w", stations).fit(), "spatial": posterior})
    assert list(table.index) == ["spatial", "plain"]
    assert table.aic.is_monotonic_increasing
    with pytest.raises(fs.InputError, match="different observations"):
        fs.compare({"all": posterior, "some": build(stations[1:]).condition()})


def test_folds_are_refitted_without_their_own_rows(build, stations):
    stations = stations.set_axis(stations.index[::-1] + 7).assign(
        z=lambda t: t.z.mask(t.index == 9)
    )
    table = build(stations).fit().cross_validate(folds=3)
    assert table.index.equals(stations.dropna().index)
    assert sorted(table.fold.value_counts()) == [19, 20, 20]
    held = table.index[table.fold == 1]
    expected = build(stations.drop(held)).fit().score(stations.loc[held])
    pd.testing.assert_frame_equal(table.loc[held].drop(columns="fold"), expected, atol=5e-3)


def test_blocks_keep_neighbours_together(build, stations):
    table = build().condition().cross_validate("blocks", folds=3, block_size=0.34)
    squares = ((stations[["x", "y"]] - stations[["x", "y"]].min()) // 0.34) @ [1, 10]
    assert table.fold.groupby(squares).nunique().max() == 1
    assert table.fold.nunique() == 3


def test_the_future_is_left_out(build, coarse, stations):
    stations = stations.assign(t=stations.t.round())
    options = {
        "time": "t",
        "fields": {"u": fs.DEMF(coarse, range(6), range_space=1, range_time=9, sigma=1)},
    }
    table = build(stations, **options).condition().cross_validate("future", folds=2, horizon=2)
    assert (stations.t[table.index] == table.fold + 2).all()
    expected = (
        build(stations[stations.t <= 3], **options).condition().score(stations[stations.t == 5])
    )
    np.testing.assert_allclose(table["mean"][expected.index], expected["mean"])


def test_exceedance_and_excursion_sets(build, stations, rng):
    posterior = build().condition()
    # Along a line the doubtful points can move as one, and then the joint set is the marginal one.
    places = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"]).assign(w=0.0)
    latent = posterior.predict(places)
    np.testing.assert_allclose(
        posterior.exceedance(places, 2), stats.norm.sf(2, latent["mean"], latent.sd)
    )
    draws = posterior.sample(places, 20_000, rng=5)
    threshold = latent["mean"].median()
    for below in (False, True):
        table = posterior.excursion(places, threshold, probability=0.8, below=below, size=8000)
        assert 0 < table.inside.sum() < (table.marginal >= 0.8).sum()
        assert 0.785 < ((draws[:, table.inside] < threshold) == below).all(axis=1).mean() < 0.87
    counts = build(stations.assign(z=rng.poisson(3, 60)), family=fs.Poisson()).condition()
    np.testing.assert_allclose(
        counts.exceedance(places, 3, kind="response"),
        counts.exceedance(places, np.log(3)),
        atol=1e-9,
    )
    assert counts.exceedance(places, -1, kind="response").min() == 1
