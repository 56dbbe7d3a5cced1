"""Totals, single terms, marginals, residuals and simulated data."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import femspde as fs
from femspde.inference._prediction import sums
from tests import dense

XY = ("x", "y")


@pytest.fixture
def field(coarse):
    return fs.Matern(coarse, range=0.6, sigma=0.8)


@pytest.fixture
def counts(stations, field, rng):
    table = stations.assign(z=rng.poisson(np.exp(stations.z / 2 - 1)))
    return fs.Model("z ~ w", table, coords=XY, fields={"u": field}, family=fs.Poisson())


@pytest.fixture
def cells(rng):
    table = pd.DataFrame(rng.random((3000, 3)), columns=[*XY, "w"])
    return table.assign(area=rng.uniform(1, 3, 3000), zone=np.where(table.x < 0.1, "west", "east"))


def test_a_total_is_the_exact_posteriors_where_the_mode_is_not():
    """With a flat prior on its logarithm, a rate is Gamma(Σ y, n)."""
    posterior = fs.Model("n ~ 1", {"n": [3, 5, 2, 6]}, family=fs.Poisson()).fit()
    found = posterior.total({"a": [10, 30]}, weights="a", size=20_000).loc["total"]
    exact = stats.gamma(16, 0, 40 / 4)
    assert found["mean"] == pytest.approx(exact.mean(), rel=1e-6)
    assert found[["sd", "lower", "upper"]].tolist() == pytest.approx(
        [exact.std(), *exact.interval(0.95)], rel=0.05
    )


def test_a_total_agrees_with_importance_sampling(counts, field, cells, rng):
    def design(rows):
        return np.c_[field.mesh.projector(rows[list(XY)]).toarray(), np.ones(len(rows)), rows.w]

    posterior = counts.condition()
    data = posterior.loo(full=True).observed.to_numpy()
    known = design(fs.inference.latent_posterior_of(posterior).response(None).data)
    prior = np.pad(field.precision().toarray(), (0, 2))
    rates = np.exp(posterior.predict()["mean"].to_numpy())
    mode = np.r_[posterior.field()["mean"], posterior.coefficients["mean"]]
    proposal = stats.multivariate_normal(
        mode, 1.05 * np.linalg.inv(prior + known.T * rates @ known)
    )
    x = proposal.rvs(40_000, rng)
    eta = x @ known.T
    logs = (
        eta @ data
        - np.exp(eta).sum(axis=1)
        - np.sum(x @ prior * x, axis=1) / 2
        - proposal.logpdf(x)
    )
    exact = np.average(
        np.exp(x @ design(cells[:200]).T).sum(axis=1), weights=np.exp(logs - logs.max())
    )
    assert posterior.total(cells[:200])["mean"].item() == pytest.approx(exact, rel=0.01)
    assert posterior.predict(cells[:200], kind="response")["mean"].sum() > 1.05 * exact


@pytest.mark.parametrize(
    ("kind", "most_rows"), [("response", 0), ("response", 9999), ("observation", 0)]
)
@pytest.mark.parametrize("options", [{}, {"average": True}, {"centre": "y"}])
def test_a_sample_of_the_rows_gives_the_spread_of_all(
    counts, cells, monkeypatch, options, kind, most_rows
):
    monkeypatch.setattr(sums, "_FIRST_SAMPLE", 20)
    monkeypatch.setattr(sums, "_MOST_ROWS", most_rows)
    monkeypatch.setattr(sums, "_RUNS", 100)
    posterior, cells = counts.condition(correct_mean=True), cells[:1200]
    draws = pd.DataFrame(posterior.sample(cells, 3000, kind=kind, rng=1).T).mul(cells.area, axis=0)
    added = draws.groupby(cells.zone).sum()
    if "centre" in options:
        added = draws.mul(cells.y, axis=0).groupby(cells.zone).sum() / added
    elif options:
        added = added.div(cells.groupby("zone").area.sum(), axis=0)
    found = posterior.total(cells, weights="area", by="zone", kind=kind, size=3000, **options)
    assert found.index.tolist() == ["east", "west"]
    assert np.all(np.abs(found["mean"] - added.mean(axis=1)) < 0.15 * found.sd)
    np.testing.assert_allclose(found.sd, added.std(axis=1), rtol=0.15)


def test_gaussian_totals_over_rows_and_polygons_are_exact(stations, field):
    fields = {"u": field, "g": fs.IID("g", sigma=0.5)}
    posterior = fs.Model(
        "z ~ 1", stations, coords=XY, fields=fields, family=fs.Gaussian(0.4)
    ).condition()
    bays = pd.DataFrame(
        {
            "bay": [shapely.box(0, 0, 0.5, 0.4), shapely.Point(0.6, 0.6).buffer(0.03)],
            "g": ["a", "new"],
        }
    )
    for average in (False, True):
        expected = posterior.predict(bays, region="bay", total=not average)
        pd.testing.assert_frame_equal(
            posterior.total(bays, region="bay", average=average), expected
        )
    pair = stations[:2].assign(sign=[1, -1], g="new")
    difference = np.subtract(*posterior.sample(pair, 20_000, rng=0).T)
    found = posterior.total(pair, weights="sign").iloc[0]
    assert [found["mean"], found.sd] == pytest.approx(
        [difference.mean(), difference.std()], abs=0.02
    )


def test_a_polygons_total_is_that_of_a_fine_grid(counts):
    posterior = counts.condition()
    x, y = (np.mgrid[:60, :40].reshape(2, -1) + 0.5) / 100
    expected = posterior.total({"x": x, "y": y, "w": 1}, weights=1e-4).iloc[0]
    found = posterior.total({"bay": [shapely.box(0, 0, 0.6, 0.4)], "w": 1}, region="bay").iloc[0]
    assert found["mean"] == pytest.approx(expected["mean"], rel=2e-3)
    assert found.sd == pytest.approx(expected.sd, rel=0.12)


def test_any_function_of_joint_draws(counts, cells):
    posterior, cells = counts.condition(correct_mean=True), cells[100:140]
    found = posterior.derive(
        cells, lambda d: {"sum": (d * cells.area).sum(), "high": (d > 1.2).mean()}, size=1500
    )
    expected = [
        posterior.total(cells, weights="area")["mean"].item(),
        posterior.exceedance(cells, 1.2, kind="response").mean(),
    ]
    assert np.all(np.abs(found["mean"][["sum", "high"]] - expected) < 0.12 * found.sd)
    with pytest.raises(fs.InputError, match="labelled alike"):
        posterior.derive(cells, lambda draw: draw[draw > 1.2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "year"}, "no column 'year'"),
        ({"weights": "gap"}, r"1 row \(2\)"),
        ({"by": "gap"}, r"no label in 1 row \(2\)"),
        ({"weights": [1, 2]}, "name a column"),
        ({"weights": 0, "average": True}, "add up to zero"),
    ],
)
def test_a_total_that_cannot_be_is_refused(counts, cells, options, message):
    with pytest.raises(fs.InputError, match=message):
        counts.condition().total(cells[:3].assign(gap=[1, 1, np.nan]), **options)


def test_an_excursion_on_the_responses_scale_is_that_on_the_latent_one(counts, cells):
    posterior = counts.condition()
    found = posterior.excursion(cells[:30], 0.8, kind="response")
    pd.testing.assert_frame_equal(found, posterior.excursion(cells[:30], np.log(0.8)))


@pytest.fixture
def rich(stations, field):
    fields = {
        "u": field,
        "f": fs.RandomWalk("t", knots=6, sigma=0.5),
        "slopes": fs.IID("g", by="w", sigma=0.3),
    }
    table = stations.assign(d=stations.x * stations.t, o=stations.y)
    return fs.Model(
        "z ~ poly(d, 2) + g + w + w:d",
        table,
        coords=XY,
        fields=fields,
        offset="o",
        family=fs.Gaussian(0.4),
    ).condition(), table


def test_terms_add_up_and_need_only_their_own_columns(rich):
    posterior, table = rich
    needs = {
        "Intercept": [],
        "poly(d, 2)": ["d"],
        "g": ["g"],
        "w": ["w"],
        "w:d": ["w", "d"],
        "u": [*XY],
        "f": ["t"],
        "slopes": ["g", "w"],
    }
    parts = {name: posterior.predict(table[columns], terms=name) for name, columns in needs.items()}
    whole = posterior.predict()
    pd.testing.assert_frame_equal(whole, posterior.predict(table))
    np.testing.assert_allclose(
        sum(part["mean"] for part in parts.values()) + table.o, whole["mean"]
    )
    np.testing.assert_allclose(posterior.predict(terms=list(needs)).sd, whole.sd)
    np.testing.assert_allclose(parts["w"].sd, posterior.coefficients.sd["w"] * table.w.abs())
    pd.testing.assert_frame_equal(
        posterior.predict(table.assign(x=99, w=None), terms=["d"]), parts["poly(d, 2)"]
    )
    both = sum(parts[name]["mean"] for name in ("poly(d, 2)", "w", "w:d"))
    np.testing.assert_allclose(posterior.predict(terms=["d", "w"])["mean"], both)
    with pytest.raises(fs.InputError, match="Did you mean 'slopes'"):
        posterior.predict(terms=["slope"])
    with pytest.raises(fs.InputError, match="no column 't'"):
        posterior.predict(table[["d"]], terms="f")


def test_the_picture_has_each_effects_curve(rich):
    posterior, _ = rich
    plt.switch_backend("agg")
    axes = {ax.get_title(): ax for ax in fs.plot.effects(posterior).axes}
    assert set(axes) >= {"d", "g", "w", "u", "f", "slopes, per unit of w"}
    t, drawn = axes["f"].lines[0].get_data()
    np.testing.assert_allclose(drawn, posterior.predict({"t": t}, terms="f")["mean"])
    plt.close("all")


def test_a_coefficients_marginal_has_its_moments(stations):
    posterior = fs.Model("z ~ w", stations[:8]).fit(integrate=True)
    value, density = posterior.marginal("w").to_numpy().T
    mean = np.trapezoid(value * density, value)
    assert np.trapezoid(density, value) == pytest.approx(1, abs=1e-3)
    found = [mean, np.sqrt(np.trapezoid((value - mean) ** 2 * density, value))]
    assert found == pytest.approx(posterior.coefficients.loc["w"][:2].tolist(), rel=0.01)


def test_integration_carries_a_familys_parameter_into_the_response(rng):
    counts = {"n": rng.poisson(6, 40) * (rng.random(40) < 0.6)}
    posterior = fs.Model("n ~ 1", counts, family=fs.ZeroInflated(fs.Poisson())).fit(integrate=True)
    found = posterior.predict({"k": [0]}, kind="response").iloc[0]
    draws = posterior.sample({"k": [0]}, 40_000, kind="response", rng=0)
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])]
    assert found.tolist() == pytest.approx(expected, rel=0.02)
    assert found["mean"] == pytest.approx(np.mean(counts["n"]), rel=0.05)


def test_residuals_are_normal_only_under_the_right_family(rng):
    table = pd.DataFrame({"g": rng.integers(40, size=1500)}, np.arange(1500) * 2)
    table["n"] = rng.negative_binomial(1.5, 1.5 / (1.5 + np.exp(rng.normal(1, 0.5, 40))[table.g]))
    right, wrong = (
        fs.Model("n ~ 1", table, fields=fs.IID("g"), family=family).fit().residuals()
        for family in (fs.NegativeBinomial(), fs.Poisson())
    )
    assert right.index.equals(table.index)
    assert stats.kstest(right, "norm").pvalue > 0.001
    assert wrong.std() > 1.3


@pytest.mark.parametrize("solver", ["sparse", "stations"])
def test_simulated_data_have_the_fitted_or_new_fields(stations, field, solver):
    table = stations[:15].merge(pd.DataFrame({"day": range(3)}), how="cross")
    fields = {"u": fs.AR1("day", field=field, rho=0.6)}
    options = {"coords": XY, "fields": fields, "family": fs.Gaussian(0.3), "solver": solver}
    posterior = fs.Model("z ~ w", table, **options).condition()
    fitted, expected = posterior.simulate(5000, rng=0), posterior.predict(kind="observation")
    np.testing.assert_allclose(fitted.mean(axis=0), expected["mean"], atol=0.03)
    np.testing.assert_allclose(fitted.std(axis=0), expected.sd, rtol=0.06)
    new = posterior.simulate(5000, rng=0, new_fields=True)
    lags = np.abs(np.subtract.outer(*[table.day.to_numpy()] * 2))
    covariance = field.covariance(*[table[list(XY)]] * 2) * 0.6**lags + 0.09 * np.eye(45)
    dense.check_draws(
        new, covariance, posterior.predict(terms=["Intercept", "w"])["mean"].to_numpy()
    )
