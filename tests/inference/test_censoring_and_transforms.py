"""Censored values, lifetimes, transformed responses and weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import femspde as fs
from femspde.cli import main
from tests import dense

XY = ("x", "y")


@pytest.fixture
def field(coarse):
    return fs.Matern(coarse, range=0.6, sigma=0.8)


def model_of(table, field, family=None, **options):
    return fs.Model("z ~ w", table, coords=XY, fields={"u": field}, family=family, **options)


def simulated(rng, count):
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 17)] * 2)
    table = pd.DataFrame(rng.random((count, 3)), columns=[*XY, "w"])
    (values,) = fs.Matern(mesh, range=0.25, sigma=0.7).sample(rng=rng)
    return table.assign(eta=1 + table.w + mesh.projector(table[list(XY)]) @ values), mesh


@pytest.mark.parametrize("logs", [False, True])
def test_a_censored_likelihood_matches_a_dense_one(stations, field, logs):
    z, low, high = stations.z, np.where(stations.x < 0.7, 1.8, np.nan), 3.5
    scale = np.exp if logs else np.asarray
    table = stations.assign(z=scale(z), low=scale(low))
    table.loc[z < low, "z"] = 0.0  # as laboratories write it

    def density(eta):
        noise = stats.norm(eta, 0.5)
        seen = noise.logpdf(z) - logs * z
        return np.select([z <= low, z >= high], [noise.logcdf(low), noise.logsf(high)], seen)

    inner = fs.LogGaussian(0.5) if logs else fs.Gaussian(0.5)
    family = fs.Censored(inner, lower="low", upper=float(scale(high)))
    dense.check_laplace(model_of(table, field, family), table, field, density)


def test_a_weibull_likelihood_matches_a_dense_one(stations, field):
    table = stations.assign(z=np.exp(stations.z / 2), seen=stations.t < 3.5)

    def density(eta):
        times = stats.weibull_min(1.4, 0, np.exp(eta))
        return np.where(table.seen, times.logpdf(table.z), times.logsf(table.z))

    dense.check_laplace(
        model_of(table, field, fs.Weibull(1.4, event="seen")), table, field, density
    )


@pytest.mark.parametrize("kind", ["gaussian", "log", "weibull"])
def test_censored_fits_recover_parameters_and_are_calibrated(rng, kind):
    table, mesh = simulated(rng, 2000)
    true = table.eta + rng.normal(0, 0.4, len(table))
    truth = {"noise.sigma": 0.4}
    if kind == "weibull":
        true, truth = np.exp(table.eta) * rng.weibull(2, len(table)), {"noise.shape": 2}
        end = rng.exponential(10, len(table))
        table, family = (
            table.assign(z=np.minimum(true, end), seen=true < end),
            fs.Weibull(event="seen"),
        )
    else:
        true = np.exp(true) if kind == "log" else true
        table = table.assign(z=true, limit=true.quantile(0.4))
        family = fs.Censored(fs.LogGaussian() if kind == "log" else fs.Gaussian(), lower="limit")
    posterior = model_of(table[:1600], fs.Matern(mesh), family).fit()
    dense.check_recovery(posterior, truth | {"u.range": 0.25, "u.sigma": 0.7})
    assert stats.kstest(posterior.score(table[1600:]).pit, "uniform").pvalue > 0.001
    assert stats.kstest(posterior.residuals(), "norm").pvalue > 0.001
    # Predictions are of the true values, and need no word of the censoring.
    found = posterior.predict(table[1600:][[*XY, "w"]], kind="observation")
    assert 0.91 < true[1600:].between(found.lower, found.upper).mean() < 0.985
    censored = (table.z <= table.limit if "limit" in table else ~table.seen)[:1600]
    assert f"{censored.sum()} censored" in posterior.summary()


def test_scores_of_a_censored_row_are_those_of_its_limit(stations, field):
    posterior = model_of(stations, field, fs.Censored(fs.Gaussian(0.5), lower=2.0)).condition()
    row = stations[:1].assign(z=-5.0)
    true = stats.norm(*posterior.predict(row, kind="observation").iloc[0, :2])
    (scores,) = posterior.score(row).itertuples()
    assert scores.observed == 2
    assert scores.log_score == pytest.approx(-true.logcdf(2), abs=1e-5)
    assert scores.crps == pytest.approx(
        integrate.quad(lambda t: true.sf(t) ** 2, 2, 20)[0], abs=0.04
    )
    assert posterior.simulate(20, rng=0).min() == 2


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        (fs.Beta(), {"z": 0.0}, "strictly between"),
        (fs.Weibull(), {"z": -1.0}, "time is not positive"),
        (fs.Weibull(event="e"), {"e": 2}, "neither 1"),
        (fs.LogGaussian(), {"z": 0.0}, "no logarithm"),
        (fs.Censored(fs.Gaussian(), lower="low", upper="e"), {"low": 3}, "lower at or above upper"),
        (fs.Delta(fs.Gamma()), {"z": -1.0}, "negative"),
        (fs.Tweedie(exposure="e"), {"e": 0}, "exposure is not positive"),
    ],
)
def test_bad_rows_are_named(family, change, message):
    table = pd.DataFrame({"z": [0.2, 0.5, 0.7], "e": 1, "low": 0}, index=["a", "b", "c"])
    table.loc["b", list(change)] = list(change.values())
    with pytest.raises(fs.InputError, match=rf"{message}.* 1 row \(b\)"):
        fs.Model("z ~ 1", table, family=family)


SCALES = {
    "log": (np.log, np.exp, lambda y: 1 / y),
    "sqrt": (np.sqrt, lambda z: np.maximum(z, 0) ** 2, lambda y: 0.5 / np.sqrt(y)),
    0.3: (
        lambda y: (y**0.3 - 1) / 0.3,
        lambda z: np.maximum(1 + 0.3 * z, 0) ** (1 / 0.3),
        lambda y: y**-0.7,
    ),
}


@pytest.mark.parametrize("transform", SCALES)
def test_a_transformed_response_comes_back_on_its_own_scale(stations, field, transform):
    forward, back, slope = SCALES[transform]
    table = stations.assign(z=back(2 + stations.z / 3))
    own = model_of(table[5:], field, fs.Gaussian(0.3), transform=transform).condition()
    plain = model_of(table.assign(z=forward(table.z))[5:], field, fs.Gaussian(0.3)).condition()
    assert own.log_likelihood == pytest.approx(
        plain.log_likelihood + np.log(slope(table.z[5:])).sum()
    )
    new = table[:5]
    pd.testing.assert_frame_equal(own.predict(new), plain.predict(new))

    found = own.predict(new, kind="observation")
    scores = own.score(new)
    for k, row in plain.predict(new, kind="observation").iterrows():
        z, y = stats.norm(row["mean"], row.sd), new.z[k]
        limits = {"lb": z.ppf(1e-14), "ub": z.isf(1e-14)}
        mean, square = z.expect(back, **limits), z.expect(lambda z: back(z) ** 2, **limits)
        expected = [mean, np.sqrt(square - mean**2), *back(z.ppf([0.025, 0.975, 0.5]))]
        np.testing.assert_allclose(
            found.loc[k, ["mean", "sd", "lower", "upper", "median"]], expected, 1e-6
        )
        assert own.predict(new, kind="response")["mean"][k] == pytest.approx(mean)
        assert own.exceedance(new, y, kind="observation")[k] == pytest.approx(z.sf(forward(y)))
        assert scores.log_score[k] == pytest.approx(-np.log(z.pdf(forward(y)) * slope(y)))
        assert scores.pit[k] == pytest.approx(z.cdf(forward(y)))
        t = np.linspace(1e-9, back(limits["ub"]), 400_000)
        assert scores.crps[k] == pytest.approx(
            np.trapezoid((z.cdf(forward(t)) - (t >= y)) ** 2, t), rel=3e-3
        )
    response = own.predict(new, kind="response")
    np.testing.assert_allclose(own.exceedance(new, response.upper, kind="response"), 0.025, 1e-6)
    alone = model_of(table[6:], field, fs.Gaussian(0.3), transform=transform).condition()
    np.testing.assert_allclose(own.loo(full=True).iloc[0], alone.score(table[5:6]).iloc[0], 1e-6)


def test_a_zero_under_a_root_is_scored_by_its_probability(stations, field):
    table = stations.assign(z=np.maximum(stations.z - 2, 0) ** 2)
    posterior = model_of(table, field, fs.Gaussian(0.5), transform="sqrt").condition()
    zeros = table[table.z == 0]
    chances = 1 - posterior.exceedance(zeros, 0, kind="observation")
    np.testing.assert_allclose(posterior.score(zeros).log_score, -np.log(chances))


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_likeliest_power_is_found_in_any_unit_and_order(rng, power):
    table, mesh = simulated(rng, 4000)
    z = 2.5 + table.eta + rng.normal(0, 0.15, len(table))
    table["z"] = z ** (1 / power) if power else np.exp(z)

    def found(rows):
        summary = model_of(rows, fs.Matern(mesh), transform="boxcox").condition().summary()
        return float(summary.split("Box–Cox ")[1].split(";")[0])

    assert found(table) == pytest.approx(power, abs=0.2)
    assert found(table[::-1].assign(z=table.z * 1000)) == found(table)


def test_krige_and_the_command_line_transform(rng, tmp_path):
    table, _ = simulated(rng, 120)
    table["z"] = np.exp(table.eta - table.w + rng.normal(0, 0.3, 120))
    points, new = table[list(XY)], table[list(XY)][:4] + 0.01
    logs = fs.krige(points, np.log(table.z), new)
    found = fs.krige(points, table.z, new, transform="log")
    np.testing.assert_allclose(found["mean"], np.exp(logs["mean"] + logs.sd**2 / 2), 1e-6)
    np.testing.assert_allclose(found[["median", "upper"]], np.exp(logs[["mean", "upper"]]), 1e-6)
    at_stations = fs.krige(points, table.z, points[:3], transform="log", exact=True)
    np.testing.assert_allclose(at_stations["mean"], table.z[:3])

    table.to_csv(tmp_path / "in.csv")
    new.to_csv(tmp_path / "at.csv")
    options = (
        f"--value z --transform log --kind observation --at {tmp_path}/at.csv -o {tmp_path}/out.csv"
    )
    assert main(["krige", str(tmp_path / "in.csv"), *options.split()]) == 0
    expected = fs.krige(points, table.z, new, transform="log", kind="observation")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")[expected.columns], expected, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": -1}, "infinite"),
        ({"transform": "ln"}, "one of"),
        ({"transform": "log", "family": fs.Gamma()}, "for Gaussian"),
    ],
)
def test_a_transform_that_cannot_be_is_refused(options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.Model("z ~ 1", {"z": [1.0, 2, 4]}, **options)


@pytest.mark.parametrize("family", [fs.Gaussian(0.5), fs.Gamma(4.0), fs.Delta(fs.LogGaussian(0.5))])
def test_a_weight_counts_a_row_so_many_times(stations, field, rng, family):
    table = stations.assign(z=np.exp(stations.z / 3), times=rng.integers(0, 4, 60))
    table["z"] *= (table.t > 2) | (not isinstance(family, fs.Delta))
    weighted = model_of(table, field, family, weights="times")
    repeated = model_of(table.loc[table.index.repeat(table.times)], field, family)
    found, expected = (model.log_likelihood_and_gradient() for model in (weighted, repeated))
    assert found[0] == pytest.approx(expected[0])
    assert found[1] == pytest.approx(expected[1])
    posterior = weighted.condition()
    pd.testing.assert_series_equal(posterior.criteria(), repeated.condition().criteria(), rtol=1e-6)
    idle = table.times == 0
    np.testing.assert_allclose(
        posterior.loo().log_score[idle], posterior.score(table[idle]).log_score
    )
    with pytest.raises(fs.InputError, match=r"'w' is negative in \d+ rows"):
        model_of(table, field, family, weights="w")
