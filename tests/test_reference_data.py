"""Real data and published results. They skip where the data are absent."""

import numpy as np
import pandas as pd
import pytest
import shapely

import femspde as fs
from benchmarks import stations


@pytest.mark.parametrize("held_out", [stations.gsod, stations.meuse])
def test_held_out_stations_beat_inverse_distance_weighting(reference_data, held_out):
    found = held_out(reference_data)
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


def test_pcod_agrees_with_sdmtmb(reference_data):
    table = pd.read_csv(reference_data / "pcod.csv")
    fields = {
        "field": fs.Matern(fs.plane_mesh(table[["X", "Y"]], cutoff=10)),
        "depth": fs.RandomWalk("depth"),
    }
    params = (
        fs.Model("density ~ 1", table, coords=("X", "Y"), fields=fields, family=fs.Tweedie())
        .fit()
        .params
    )
    assert params["field.range"] == pytest.approx(16.39, abs=4.47)
    assert params["field.sigma"] == pytest.approx(1.86, abs=0.218)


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
