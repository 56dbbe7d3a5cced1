"""The automatic space-time model: stations' lasting levels, and the choice of a solver."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import femspde as fs
from femspde.cli import main
from femspde.inference import _model, fit_automatically
from femspde.inference._recipes.automatic import fit as automatic
from femspde.inference._recipes.automatic import plans
from femspde.linalg import _costs
from tests import dense

DAYS = 30


def monitors(rng, count=30, regional=0.0, own=2.0, days=DAYS):
    """Weather of sd 3 and noise of sd 0.5 about each station's level."""
    sites = rng.uniform(0, 100, (count, 2))
    root = np.linalg.cholesky(
        dense.matern_correlation(cdist(sites, sites), 80, 1) + 1e-9 * np.eye(count)
    )
    weather = rng.normal(size=(days, count)) @ root.T
    for day in range(1, days):
        weather[day] = 0.6 * weather[day - 1] + 0.8 * weather[day]
    levels = regional * root @ rng.normal(size=count) + rng.normal(0, own, count)
    table = pd.DataFrame(np.tile(sites, (days, 1)), columns=["x", "y"])
    return table.assign(
        t=np.repeat(np.arange(days), count),
        name=np.tile([f"S{k}" for k in range(count)], days),
        z=(10 + levels + 3 * weather + rng.normal(0, 0.5, weather.shape)).ravel(),
    )


def fitted(table, **options):
    columns = ["x", "y", "t", "z", *(["name"] if "station" in options else [])]
    return fit_automatically("z ~ 1", table[columns], ("x", "y"), time="t", **options)


def exact(posterior, table, new):
    """The continuous process with the same parameters. Stations are known by their names."""
    both = pd.concat([table, new])
    p = posterior.params
    distances = cdist(*[both[["x", "y"]]] * 2)
    lags = np.abs(np.subtract.outer(*[both.t.to_numpy()] * 2))
    covariance = p["field.sigma"] ** 2 * np.exp(-2 * lags / p["field.range_time"])
    covariance *= dense.matern_correlation(distances, p["field.range_space"], 1)
    covariance += p["station.sigma"] ** 2 * np.equal.outer(*[both.name.to_numpy()] * 2)
    if "level.sigma" in p:
        covariance += p["level.sigma"] ** 2 * dense.matern_correlation(
            distances, p["level.range"], 1
        )
    return dense.Kriging(
        covariance, np.ones((len(both), 1)), table.z.to_numpy(), p["noise.sigma"] ** 2
    )


@pytest.mark.parametrize("regional", [0, 12])
def test_levels_are_kept_at_known_sites_and_drawn_at_new_ones(rng, regional, tmp_path):
    table = monitors(rng, 40, regional)
    fitted(table).save(tmp_path / "fit")
    posterior = fs.load(tmp_path / "fit")
    assert posterior.model.solver == "stations"
    assert "level" in posterior.fields or not regional
    assert posterior.params["noise.sigma"] == pytest.approx(0.5, abs=0.2)
    known = table[:4].assign(t=[3, 29, 31, 500])
    beside = table[:4].assign(x=table.x[:4] + 0.01, name=list("abcd"))
    far = pd.DataFrame({"x": 50.0, "y": [50, 50, 250], "t": [2, 20, 2], "name": list("eef")})
    new = pd.concat([known, beside, far], ignore_index=True)
    truth = exact(posterior, table, new)
    found = posterior.predict(new.astype({"x": "float32", "y": "float32"}).drop(columns="name"))
    assert (np.abs(found["mean"] - truth.mean) < 0.3 * truth.sd).all()
    np.testing.assert_allclose(found.sd, truth.sd, rtol=0.15)
    draws = posterior.sample(new.drop(columns="name"), 2000, rng=0)
    correlation = truth.covariance[8, 9] / (truth.sd[8] * truth.sd[9])  # one new site, twice
    assert np.corrcoef(draws[:, 8], draws[:, 9])[0, 1] == pytest.approx(correlation, abs=0.12)
    np.testing.assert_allclose(draws.std(axis=0), found.sd, rtol=0.1)


def test_named_stations_may_share_a_place_or_move(rng):
    table = monitors(rng)
    twin = table[table.name == "S0"].assign(name="twin")
    twin["z"] += 5 + rng.normal(0, 0.5, DAYS)
    table.loc[(table.name == "S1") & (table.t > 14), "x"] += 0.3
    posterior = fitted(pd.concat([table, twin], ignore_index=True), station="name")
    assert len(posterior.field("station")) == 31
    new = table.iloc[[0, 0, 0, 0, 1, 1]].assign(name=["S0", "twin", "other", None, "S1", None])
    found = posterior.predict(new).reset_index(drop=True)
    assert found["mean"][1] - found["mean"][0] == pytest.approx(5, abs=0.5)
    assert found.sd[[0, 1, 4]].max() < 0.6 < 1 < found.sd[2]
    np.testing.assert_allclose(found.iloc[3], found.iloc[2])  # the place alone is ambiguous
    np.testing.assert_allclose(found.iloc[5], found.iloc[4])
    assert np.isfinite(fs.predict_grid(posterior, spacing=50, times=[3]).sd).all()


def test_sites_that_never_come_back_have_no_levels(rng):
    table = monitors(rng, 200, days=4).groupby("name").sample(1, random_state=rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not any(name.startswith(("level", "station")) for name in fitted(table).params)


@pytest.fixture
def small_budgets(monkeypatch):
    monkeypatch.setattr(plans, "_COARSE_NODES", (120, 120))
    monkeypatch.setattr(plans, "_ITERATIVE_NODES", 300)
    monkeypatch.setattr(plans, "_ITERATIVE_DRAWS", 32)
    monkeypatch.setattr(automatic, "_QUICK", 0)


@pytest.mark.filterwarnings("ignore::femspde.MeshWarning")  # few nodes, to be quick
def test_the_iterative_solver_is_announced_and_given_up_if_it_fails(
    rng, small_budgets, monkeypatch
):
    table = monitors(rng, days=12)
    said = []
    posterior = fitted(table, order="B", announce=said.append)
    assert posterior.model.solver == "iterative"
    assert "should take about" in said[0]
    assert "Monte Carlo error of 12%" in said[0]
    found = posterior.predict(pd.concat([table[:1], table[:1].assign(x=table.x[0] + 3)]))
    assert found.sd_error.iloc[0] == pytest.approx(found.sd.iloc[0] / 8, rel=0.1)
    assert found.sd_error.iloc[1] < found.sd.iloc[1] / 12  # a new station's own variance is exact
    with pytest.raises(fs.InputError, match="need exact variances"):
        posterior.criteria()
    assert fitted(table, order="B", may_iterate=False).model.solver != "iterative"
    monkeypatch.setattr(plans, "Iterative", lambda *_, **__: fs.Iterative(max_iterations=4))
    assert fitted(table, order="B", announce=said.append).model.solver != "iterative"
    assert "so the fit is exact" in said[-1]


def test_an_exact_fit_of_hours_suggests_the_iterative_solver(coarse, rng, monkeypatch):
    table = monitors(rng, 10, days=6).eval("x = x / 100").eval("y = y / 100")
    field = fs.DEMF(coarse, range(6), order="B", range_space=1, range_time=50, sigma=3)
    monkeypatch.setattr(_costs, "_FIT_SECONDS", _model._SLOW / 1e7)
    model = fs.Model("z ~ 1", table, coords=("x", "y"), time="t", fields=field)
    with pytest.warns(fs.BackendWarning, match=r"about [\d,]+ hours and .* GB.*fs.Iterative\(\)"):
        model.fit(fixed=["field.range_space", "field.range_time", "field.sigma"])


def test_the_command_line_takes_stations_by_name_or_by_place(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(automatic, "_LONG", 0)
    table = monitors(rng, 15, days=16).rename(columns={"name": "Site name"})
    table.to_csv("in.csv", index=False)
    table[:3].assign(**{"Site name": ["S0", "S1", "new"]}).to_csv("named.csv", index=False)
    table[:3].drop(columns="Site name").to_csv("placed.csv", index=False)
    model = ["in.csv", "--value", "z", "--time", "t", "--station", "Site name"]
    assert main(["fit", *model, "-o", "fit.femspde"]) == 0
    assert "nodes should take about" in capsys.readouterr().err
    assert main(["krige", *model, "--at", "named.csv", "-o", "a.csv"]) == 0
    assert main(["predict", "fit.femspde", "--at", "placed.csv", "-o", "b.csv"]) == 0
    named, placed = pd.read_csv("a.csv"), pd.read_csv("b.csv")
    np.testing.assert_allclose(named["mean"][:2], placed["mean"][:2], atol=0.05)
    assert named.sd[2] > 2 * placed.sd[2]
    capsys.readouterr()
    assert main(["cv", *model, "--scheme", "forecast", "--horizon", "2", "-o", "f.csv"]) == 0
    assert "horizon" in capsys.readouterr().out
    assert main(["cv", *model, "--scheme", "stations", "-o", "s.csv"]) == 0
    assert pd.read_csv("s.csv").sd.min() > 1
    assert main(["krige", "in.csv", "--value", "z", "--station", "Site name", "--grid"]) == 2
    assert "needs --time" in capsys.readouterr().err
    assert main(["cv", *model, "--horizon", "2"]) == 2
    assert "--horizon is for" in capsys.readouterr().err
    table.assign(**{"Site name": [*range(14), 9999] * 16}).to_csv("in.csv", index=False)
    assert main(["fit", *model]) == 0
    assert "station: Stations on 15 nodes" in capsys.readouterr().out


def test_a_small_mesh_keeps_an_exact_solver(rng):
    posterior = fitted(monitors(rng, 50, days=5), order="B", max_edge=40, margin=60)
    assert posterior.model.solver != "iterative"


def test_places_that_are_nearly_the_same_are_named(rng):
    table = monitors(rng, 12, days=8)
    posterior = fitted(table)
    with pytest.warns(fs.InputWarning, match="very near a station but not at it"):
        posterior.predict(table[:12].round(2))
    wandering = table.assign(x=table.x + rng.normal(0, 0.005, len(table)))
    with pytest.warns(fs.InputWarning, match="come back only to within"):
        posterior = fitted(wandering)
    with pytest.warns(fs.InputWarning, match="each is left out alone"):
        posterior.loo(by="station")
    with pytest.raises(fs.InputError, match="do not change over time"):
        fitted(table.assign(z=table.x * table.y))
