"""Real data and published results. They skip where the data are absent."""

import numpy as np
import pandas as pd
import pytest
import shapely

import femspde as fs
from benchmarks import stations, survey

XY = ["X", "Y"]


def test_held_out_stations_beat_inverse_distance_weighting(reference_data):
    found = stations.meuse(reference_data)
    assert found["RMSE"] < min(found["IDW"], found["IDW with covariate"])
    assert 0.92 <= found["95% coverage"] <= 0.98


def test_spdetoy_agrees_with_r_inla(reference_data):
    nodes, cells, inla = (
        pd.read_csv(reference_data / "rinla_spdetoy" / f"{name}.csv", index_col=0)
        for name in ("nodes", "triangles", "rinla_field_summary")
    )
    priors = {
        "field.range": fs.PCRange(0.3, 0.5),
        "field.sigma": fs.PCSigma(1, 0.5),
        "noise.sigma": fs.PCSigma(1, 0.5),
        "Intercept": fs.Normal(0, 10),
    }
    fields = {"field": fs.Matern(fs.Mesh(nodes, cells - 1))}
    posterior = fs.Model(
        "y ~ 1",
        pd.read_csv(reference_data / "spdetoy.csv"),
        coords=("s1", "s2"),
        fields=fields,
        priors=priors,
    ).fit(integrate=True)
    found = posterior.field("field").set_axis(inla.index)
    assert ((found["mean"] - inla["mean"]).abs() / inla.sd).max() < 0.15
    assert (found.sd / inla.sd).between(0.92, 1.15).all()
    assert list(posterior.params.values()) == pytest.approx([0.4038, 1.9237, 0.5235], rel=0.07)
    # By brute force.
    assert list(posterior.params.values()) == pytest.approx([0.420, 2.005, 0.525], rel=0.005)


@pytest.fixture
def pcod(reference_data):
    """The hauls from 2011 on, and sdmTMB's own mesh for them."""
    return survey.hauls(reference_data), survey.sdmtmb_mesh(reference_data)


def test_sdmtmbs_three_likelihoods(pcod):
    table, mesh = pcod
    by_year = survey.index_model(table, mesh).fit(method="ml")
    assert by_year.log_likelihood == pytest.approx(-3007.552, abs=0.01)
    assert list(by_year.params.values())[:3] == pytest.approx([13.31, 3.16, 1.79], rel=0.005)

    table = table.assign(trend=(table.year - table.year.mean()) / table.year.std())
    fields = {
        "space": fs.Matern(mesh),
        "slope": fs.Term(fs.Matern(mesh), by="trend", share={"range": "space"}),
        "years": fs.Term(fs.Matern(mesh), replicate="year", share={"range": "space"}),
    }
    trend = fs.Model("density ~ trend", table, coords=XY, fields=fields, family=fs.Tweedie())
    assert trend.fit(method="ml").log_likelihood == pytest.approx(-3008.886, abs=0.01)

    delta = fs.Model("density ~ poly(log(depth), 2)", table, family=fs.Delta(fs.Gamma()))
    assert delta.fit(method="ml").log_likelihood == pytest.approx(-2936.579, abs=0.01)


def test_a_smooth_of_depth_leaves_pcod_a_sound_intercept(reference_data):
    """sdmTMB has 2.16 ± 0.34, on its own mesh and with a stiffer spline."""
    table = pd.read_csv(reference_data / "pcod.csv")
    fields = {
        "field": fs.Matern(fs.plane_mesh(table[XY], cutoff=10)),
        "depth": fs.RandomWalk("depth"),
    }
    posterior = fs.Model("density ~ 1", table, coords=XY, fields=fields, family=fs.Tweedie()).fit()
    mean, sd, *_ = posterior.coefficients.loc["Intercept"]
    assert abs(mean - 2.16) < 0.34
    assert sd < 0.4


def test_scotland_agrees_with_r_inla(reference_data):
    counts, edges, inla = (
        pd.read_csv(reference_data / "rinla_scotland" / f"{name}.csv")
        for name in ("counts", "edges", "rinla_summary")
    )
    priors = {"u.sigma": fs.PCSigma(1, 0.01), "Intercept": fs.Normal(0, 10), "x": fs.Normal(0, 10)}
    posterior = fs.Model(
        "Counts ~ x",
        counts.assign(x=counts.X / 10),
        fields={"u": fs.Besag("Region", edges)},
        family=fs.Poisson(exposure="E"),
        priors=priors,
    ).fit(integrate=True, correct_mean=True)
    found = pd.concat([posterior.coefficients, posterior.field("u").sort_index()]).set_axis(
        inla.index
    )
    assert ((found["mean"] - inla["mean"]).abs() / inla.sd).max() < 0.1
    assert (found.sd / inla.sd).between(0.97, 1.03).all()
    assert posterior.params["u.sigma"] == pytest.approx(0.473, rel=0.03)


def test_censoring_beats_dropping_rows_and_halving_the_limit_on_meuse(reference_data):
    scores = stations.meuse_censored(reference_data)
    assert (scores.loc["Censored"] < scores.drop(index="Censored").min()).all()


def test_gambia_fits_from_default_starts(reference_data):
    table = pd.read_csv(reference_data / "gambia.csv")
    fields = {"field": fs.Matern(fs.plane_mesh(table[["x", "y"]]))}
    posterior = fs.Model(
        "pos ~ age + netuse + treated + green + phc",
        table,
        coords=("x", "y"),
        fields=fields,
        family=fs.Binomial(),
    ).fit()
    assert posterior.convergence.converged
    assert posterior.coefficients.upper["netuse"] < 0 < posterior.coefficients.lower["age"]


def test_bei_fits_from_default_starts(reference_data):
    window = shapely.box(0, 0, 1000, 500)
    covariates = pd.read_csv(reference_data / "bei_covariates.csv")
    fields = {"field": fs.Matern(fs.plane_mesh(boundary=window, max_edge=20))}
    model = fs.cox_process(
        "~ elev + grad",
        pd.read_csv(reference_data / "bei_trees.csv"),
        window=window,
        coords=("x", "y"),
        fields=fields,
        covariates=covariates,
    )
    posterior = model.fit(correct_mean=True)
    assert posterior.convergence.converged
    assert np.mean(
        posterior.predict(covariates, kind="response")["mean"]
    ) * window.area == pytest.approx(3604, rel=0.04)
