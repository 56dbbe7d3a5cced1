"""The route with no choices, against exact kriging."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import femspde as fs
from benchmarks import calibration
from benchmarks.calibration import Design
from femspde.estimator import KrigingRegressor
from femspde.inference import fit_automatically
from femspde.inference._prediction import check_targets
from femspde.inference._recipes.automatic import plans
from femspde.inference._recipes.automatic.pilot import Pilot, Scales
from tests import dense

SMALL = [
    Design("even", calibration.even, 150, 0.25, 0.2),
    Design("3 plots", calibration.clusters(3, 0.002), 150, 0.001, 0.2),
    Design("strip", calibration.strip, 200, 0.08, 0.3),
    Design("remote site", calibration.remote, 150, 0.03, 0.3),
    Design("sphere: date line", calibration.ring, 150, 0.3, 0.2, 20, (170, -10)),
]


@pytest.mark.parametrize("design", SMALL, ids=lambda design: design.name)
def test_krige_is_calibrated_beside_an_exact_fit(design):
    found = calibration.assess(design, *calibration.simulate(design, 0))
    assert found["CRPS"] < 1.03
    assert found["Sds close"] >= 0.9


def survey(rng, count=120, range_=0.15, width=1.0):
    points = rng.random((count, 2)) * [1, width]
    covariance = dense.matern_correlation(cdist(points, points), range_, 1) + 0.09 * np.eye(count)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=count)
    return pd.DataFrame(points, columns=["x", "y"]).assign(z=values)


@pytest.mark.filterwarnings("ignore::femspde.InputWarning")
@pytest.mark.parametrize("nu", [1.0, 0.5, 2.0])
def test_far_from_the_data_a_saved_fit_has_the_fields_own_variance(rng, nu, tmp_path):
    data = survey(rng, 60, 0.08, 0.05)
    fit_automatically("z ~ 1", data, ("x", "y"), nu=nu).save(tmp_path / "fit")
    posterior = fs.load(tmp_path / "fit")
    range_, sigma = (posterior.params[f"field.{name}"] for name in ("range", "sigma"))
    far = pd.DataFrame({"x": rng.random(40), "y": 5 * range_ + rng.random(40)})
    far.loc[1] = far.loc[0] + [range_ / 2, 0]
    level = posterior.coefficients.sd.item() ** 2
    np.testing.assert_allclose(posterior.predict(far).sd, np.sqrt(sigma**2 + level), rtol=0.02)
    draws = posterior.sample(far, 3000, rng=0)
    np.testing.assert_allclose(draws.var(axis=0), sigma**2 + level, rtol=0.15)
    expected = dense.matern_correlation(range_ / 2, range_, nu) + level / sigma**2
    assert np.cov(draws[:, :2].T)[0, 1] / sigma**2 == pytest.approx(expected, abs=0.25)


@settings(max_examples=4)
@given(st.integers(0, 100), st.booleans())
def test_krige_depends_on_no_order_convention_unit_or_other_target(seed, lonlat):
    rng = np.random.default_rng(seed)
    data = survey(rng, 50, 0.5)
    points = data[["x", "y"]].to_numpy() * 10 + [175, 40]
    targets = rng.uniform(-0.5, 1.5, (20, 2)) * 10 + [175, 40]
    order = rng.permutation(50)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.InputWarning)
        plain = fs.krige(points, data.z, targets, lonlat=lonlat)
        moved = [(p - [360, 0]) * (1 if lonlat else 1e3) for p in (points, targets)]
        other = fs.krige(moved[0][order], data.z.to_numpy()[order], moved[1][:3], lonlat=lonlat)
    np.testing.assert_allclose(other, plain[:3], atol=1e-4)


def test_a_lone_station_is_named_and_does_no_harm(rng):
    data = survey(rng, range_=0.4).set_axis([f"s{k}" for k in range(120)])
    points, targets = data[["x", "y"]] * 1e3 + [5e5, 52e5], rng.random((30, 2)) * 1e3 + [5e5, 52e5]
    clean = fs.krige(points.drop("s7"), data.z.drop("s7"), targets)
    points.loc["s7", "y"] /= 10
    with pytest.warns(fs.InputWarning, match=r"1 row \(s7\) at least 4.68e\+06"):
        found = fs.krige(points, data.z, targets)
    # The lone station still counts towards the level and sigma, which moves single targets.
    assert np.mean(np.abs(found["mean"] - clean["mean"]) / clean.sd) < 0.2


@pytest.mark.parametrize(
    ("origin", "size", "lonlat", "slip", "cause"),
    [
        ((25e4, 5e6), 5e5, False, lambda p: p / 1000, "in km, and the stations in m"),
        ((0, 0), 1e4, False, lambda p: p / 1000, "in km, and the stations in m"),
        ((2e5, 3e5), 1e5, False, lambda p: p / 0.3048, "in feet"),
        ((25e4, 5e6), 5e5, False, lambda p: p[:, ::-1], "swapped"),
        ((10, 47), 2, True, lambda p: p[:, ::-1], "swapped"),
        ((-105, 38), 5, True, np.abs, "first column had the other sign"),
    ],
)
def test_targets_that_look_like_a_slip_are_named(rng, origin, size, lonlat, slip, cause):
    data = survey(rng, 60, 0.6)
    points = data[["x", "y"]].to_numpy() * size + origin
    regressor = KrigingRegressor(lonlat=lonlat)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.InputWarning)
        regressor.fit(points, data.z)
        warnings.simplefilter("error")
        regressor.predict(points[:9])
        regressor.predict(points[:1] + size)
        with pytest.raises((fs.InputWarning, fs.InputError), match=cause):
            regressor.predict(slip(points[:9]))


def test_noise_alone_is_said_to_be_so(rng):
    points = np.mgrid[0:12, 0:12].reshape(2, -1).T
    values = (-1.0) ** points.sum(axis=1) + rng.normal(0, 0.1, 144)
    with pytest.warns(fs.InputWarning, match="no correlation between stations"):
        found = fs.krige(points, values, [[3.3, 4.4]], kind="observation")
    assert found.sd.item() == pytest.approx(1, rel=0.05)


def test_the_real_node_count_keeps_to_the_budget_and_advice_can_be_followed(rng, monkeypatch):
    monkeypatch.setattr(plans, "_NODE_BUDGET", 2000)
    layout = calibration.clusters(40, 0.004)
    points = layout(rng, 400)
    covariance = dense.matern_correlation(cdist(points, points), 0.004, 1) + 0.01 * np.eye(400)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=400)
    with pytest.warns(fs.MeshWarning, match="too coarse.*Give max_edge="):
        regressor = KrigingRegressor().fit(points, values)
    assert regressor.posterior_.fields["field"].mesh.n_nodes <= 2000
    with pytest.warns(fs.MeshWarning, match="too coarse") as caught:
        fs.krige(points, values, points)
    assert not any("max_edge" in str(warning.message) for warning in caught)


def test_a_default_grid_reports_its_far_cells(rng):
    data = survey(rng, 150, 0.5)
    posterior = fit_automatically("z ~ 1", data[data.x + data.y > 0.9], ("x", "y"))
    with pytest.warns(fs.InputWarning, match="extrapolates"):
        fs.predict_grid(posterior, spacing=0.05)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fs.predict_grid(posterior, spacing=0.05, bounds=(0, 0, 1, 1))
        fs.predict_grid(fit_automatically("z ~ 1", data, ("x", "y")), spacing=0.05)


def test_a_users_mesh_is_doubted_only_where_it_is_coarse_or_ends(rng):
    data = survey(rng)
    mesh = fs.plane_mesh(data[["x", "y"]], max_edge=(0.04, 0.5), margin=2)
    fine = fs.grid_mesh(*[np.linspace(-0.3, 1.3, 50)] * 2, margin=0)
    for own, place, message in [
        (mesh, 2.2, "too coarse"),
        (fine, 1.29, "near the mesh's boundary"),
    ]:
        field = fs.Matern(own, range=0.2, sigma=1)
        posterior = fs.Model("z ~ 1", data, coords=("x", "y"), fields=field).condition()
        for call in (posterior.predict, posterior.sample):
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                call(data)
                field.sample()
            with pytest.warns(fs.MeshWarning, match=message):
                call([[0.5, 0.5], [place, 0.5]])
    with pytest.warns(fs.MeshWarning, match="loses variance"):
        fs.Matern(mesh, range=0.03, sigma=1).sample()


@pytest.mark.parametrize("seed", range(4))
def test_white_noise_is_not_chased_down_to_ever_finer_meshes(seed):
    rng = np.random.default_rng(seed)
    points, values = rng.random((80, 2)), rng.normal(size=80)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.InputWarning)
        posterior = KrigingRegressor().fit(points, values).posterior_
    assert posterior.fields["field"].mesh.n_nodes < 20_000
    sds = posterior.predict(rng.random((50, 2)), kind="observation").sd
    assert sds.median() == pytest.approx(values.std(), rel=0.15)


def test_a_table_that_is_there_twice_is_named(rng):
    data = survey(rng, 40, 0.5)
    twice = pd.concat([data, data], ignore_index=True)
    with pytest.warns(fs.InputWarning, match=r"40 rows \(40, 41.*copies"):
        fit_automatically("z ~ 1", twice, ("x", "y"), max_edge=0.1)


@pytest.mark.parametrize(
    ("low", "high", "shift"),
    [([0], [100], [100]), ([0, 0], [9, 9], [9, 0]), ([1, 4], [5, 8], [-5, 0])],
)
def test_the_neighbouring_region_is_no_slip(rng, low, high, shift):
    stations = rng.uniform(low, high, (50, len(low)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_targets(stations, stations + shift, lonlat=False)
    targets = np.vstack([stations, 1e4 * stations[:1] + 1e4])
    with pytest.raises(fs.InputError, match=r"in 1 row \(50\)"):
        check_targets(stations, targets, lonlat=False)


def test_a_mesh_that_the_budget_thins_to_the_stations_own_spacing_is_named(rng, monkeypatch):
    monkeypatch.setattr(plans, "_NODE_BUDGET", 250)
    points = rng.random((120, 2))
    covariance = dense.matern_correlation(cdist(points, points), 1, 1) + 1e-4 * np.eye(120)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=120)
    with pytest.warns(fs.MeshWarning, match="sds between them come out too small"):
        KrigingRegressor().fit(points, values)


def test_a_field_that_collapses_after_the_pilot_found_one_is_named(monkeypatch):
    points = np.mgrid[0:12, 0:12].reshape(2, -1).T
    points = np.repeat(points, 2, axis=0)
    values = (-1.0) ** points.sum(axis=1) + np.sin(np.arange(288)) / 10
    monkeypatch.setattr(plans, "pilot", lambda *_: Pilot(Scales(0.2, 1.0, 0.1), True, 5.0))
    monkeypatch.setattr(plans, "_NODE_BUDGET", 3000)
    monkeypatch.setattr("femspde.inference._recipes.automatic.fit._UNSEEN", 1)
    with pytest.warns(fs.InputWarning, match="no correlation between stations"):
        fs.krige(points, values, [[3.3, 4.4]])
