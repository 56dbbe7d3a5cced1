"""New rows are read in the data's CRS, longitudes, time zone and calendar."""

import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import femspde as fs
from femspde.cli import main
from femspde.mesh import _placing

pytestmark = pytest.mark.filterwarnings("error::femspde.InputWarning")
BERLIN = "Europe/Berlin"
XY = ("x", "y")


def conditioned(formula, data, **options):
    return fs.Model(formula, data, family=fs.Gaussian(0.1), **options).condition()


def means(posterior, new, **options):
    return posterior.predict(new, **options)["mean"].to_numpy()


def dates(start, freq, zone=None):
    return pd.date_range(start, periods=16, freq=freq, tz=zone)


CALENDARS = {
    "month starts": dates("2020-01-01", "MS"),
    "month ends": dates("2020-01-31", "ME"),
    "mid-months": dates("2020-01-01", "MS") + (dates("2020-02-01", "MS") - dates("2020", "MS")) / 2,
    "working days": dates("2020-01-01", "BMS"),
    "quarters": dates("2020-03-31", "QE"),
    "years": dates("2000-07-01", "YS-JUL"),
    "monthly periods": pd.period_range("2020-01", periods=16, freq="M"),
    "yearly periods": pd.period_range("2000", periods=16, freq="Y"),
    "30 days": dates("2020-01-15", "30D"),
    "text": dates("2020-01-01", "MS").strftime("%Y-%m"),
    "local months": dates("2020-01-01", "MS", BERLIN),
    "London's months in UTC": dates("2020-01-01", "MS", "Europe/London").tz_convert("UTC"),
    "local days": dates("2020-03-22", "D", BERLIN),
    "local days, then summer": dates("2020-03-16", "D", BERLIN),
    "local days in UTC": dates("2020-10-18", "D", BERLIN).tz_convert("UTC"),
    "local days as text": dates("2020-10-18", "D", BERLIN).astype(str),
    "local weeks": dates("2020-03-01", "W", BERLIN),
    "UTC's days in Berlin": dates("2020-03-22", "D", "UTC").tz_convert(BERLIN),
    "hours": dates("2020-10-24 20:00", "h", BERLIN),
    "local six hours": dates("2020-03-27", "6h").tz_localize(BERLIN),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_an_ar1_counts_calendar_steps(name, rng, tmp_path):
    data = pd.DataFrame({"t": CALENDARS[name], "k": np.arange(16), "z": rng.normal(size=16)})
    seen = data.iloc[[2, 3, 4, 5, 6, 7, 8, 9, 11, 12]]
    posterior = conditioned("z ~ 0", seen, fields=fs.AR1("t", rho=0.7, sigma=1))
    covariance = 0.7 ** np.abs(data.k.to_numpy()[:, None] - seen.k.to_numpy())
    expected = covariance @ np.linalg.solve(covariance[seen.k] + 0.01 * np.eye(10), seen.z)
    posterior.save(tmp_path / "fit")
    for fit in (posterior, fs.load(tmp_path / "fit")):
        assert_allclose(means(fit, data), expected, atol=1e-9)
    assert_allclose(means(posterior, {"t": posterior.field().index}), expected[2:13], atol=1e-9)


def test_an_ar1_refuses_times_between_steps_and_of_another_kind():
    data = pd.DataFrame({"t": dates("2020-01-01", "QS"), "z": np.arange(16.0)})
    posterior = conditioned("z ~ 0", data, fields=fs.AR1("t"))
    with pytest.raises(fs.InputError, match="steps of 3 months"):
        posterior.predict({"t": ["2020-02-01"]})
    with pytest.raises(fs.InputError, match="holds numbers"):
        posterior.predict({"t": [18262]})


@pytest.fixture
def zoned(stations, coarse):
    knots = pd.date_range("2020-06-01", periods=6, freq="h", tz=BERLIN)
    data = stations.assign(t=knots[0] + pd.to_timedelta(stations.t.round(2), unit="h"))
    field = fs.DEMF(coarse, knots, range_space=0.5, range_time=0.1, sigma=1)
    return data, {"coords": XY, "time": "t", "fields": field}


def test_a_time_with_no_zone_is_local_and_warned_of(zoned, tmp_path):
    data, options = zoned
    posterior = conditioned("z ~ 1", data, **options)
    posterior.save(tmp_path / "fit")
    naive = data.t.dt.tz_localize(None)
    for fit in (posterior, fs.load(tmp_path / "fit")):
        for times in (naive, naive.astype(str)):
            with pytest.warns(fs.InputWarning, match="local time in the data's, Europe/Berlin"):
                assert_allclose(means(fit, data.assign(t=times)), means(posterior, data))
    with pytest.raises(fs.InputError, match="skip or repeat"):
        posterior.predict(data.assign(t="2020-10-25 02:30"))
    with pytest.warns(fs.InputWarning, match="had none"):
        conditioned("z ~ 1", data.assign(t=data.t.dt.tz_convert(None)), **options).predict(data)


def test_grids_and_folds_keep_the_zone(zoned):
    data, options = zoned
    posterior = conditioned("z ~ 1", data, **options)
    grid = fs.predict_grid(posterior, spacing=0.5)
    cell = {"x": grid.x[:1], "y": grid.y[:1], "t": [pd.Timestamp("2020-06-01 02:00", tz=BERLIN)]}
    assert_allclose(grid["mean"][2, 0, 0], means(posterior, cell))
    with pytest.warns(fs.InputWarning, match="local time"):
        asked = fs.predict_grid(posterior, spacing=0.5, times=["2020-06-01 02:00"])
    assert_allclose(asked["mean"][0], grid["mean"][2])
    assert len(posterior.cross_validate(folds=2, refit=False)) == len(data)


def test_the_command_line_keeps_the_zone(zoned, tmp_path, monkeypatch, capsys):
    data, options = zoned
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("always", fs.InputWarning)
    posterior = conditioned("z ~ 1", data, **options)
    posterior.save("fit.femspde")
    for times in (data.t, data.t.dt.tz_convert("UTC"), data.t.dt.tz_localize(None)):
        data.assign(t=times).to_csv("at.csv", index=False)
        assert main(["predict", "fit.femspde", "--at", "at.csv", "-o", "out.csv"]) == 0
        assert_allclose(pd.read_csv("out.csv")["mean"], means(posterior, data), rtol=1e-5)
        assert ("local time" in capsys.readouterr().err) == (times.dt.tz is None)


def test_a_joint_model_has_one_clock(zoned):
    data, options = zoned
    first = fs.Model("z ~ 1", data, **options)
    naive = fs.Model(
        "z ~ 1", data.assign(t=data.t.dt.tz_localize(None))[data.t.dt.hour < 3], **options
    )
    expected = fs.JointModel(
        {"a": first, "b": fs.Model("z ~ 1", data[data.t.dt.hour < 3], **options)}
    )
    with pytest.warns(fs.InputWarning, match="local time"):
        joint = fs.JointModel({"a": first, "b": naive})
    assert joint.log_likelihood() == pytest.approx(expected.log_likelihood())


def test_events_may_have_a_zone(zoned):
    data, options = zoned
    window = shapely.box(0, 0, 1, 1)
    found = [
        fs.cox_process("~ 1", events, window=window, **options).log_likelihood()
        for events in (data, data.assign(t=data.t.dt.tz_convert(None)))
    ]
    assert found[0] == pytest.approx(found[1])


@pytest.fixture
def survey(stations, coarse):
    """A GeoDataFrame in UTM, and a field over it."""
    corner = np.array([5e5, 53e5])
    points = shapely.points(corner + 2000 * stations[list(XY)].to_numpy())
    data = geopandas.GeoDataFrame(stations[["z", "w"]], geometry=points, crs=32631)
    return data, fs.Matern(
        fs.Mesh(corner + 2000 * coarse.vertices, coarse.cells), range=900, sigma=1
    )


def test_every_geometry_column_is_moved(survey):
    data, field = survey
    data = data.assign(block=data.buffer(100))
    shifted = data.assign(block=data.block.to_crs(23031))
    expected = conditioned("z ~ 1", data, fields=field, region="block").predict(data)
    posterior = conditioned("z ~ 1", shifted, fields=field, region="block")
    for new in (data, shifted, shifted.to_crs(4326), pd.DataFrame(shifted[["block"]])):
        assert_allclose(posterior.predict(new), expected, atol=1e-4)
    bare = data.to_crs(23031).assign(block=pd.Series(list(data.block), dtype=object))
    with pytest.warns(fs.InputWarning, match="'block' have no CRS"):
        posterior.predict(bare)


def test_a_joint_model_has_one_crs(survey, tmp_path):
    data, field = survey
    first = fs.Model("z ~ 1", data, fields=field)
    expected, found = (
        fs.JointModel({"a": first, "b": fs.Model("w ~ 1", rows, fields=field)}).condition()
        for rows in (data, data.to_crs(23031))
    )
    found.save(tmp_path / "fit")
    for fit in (found, fs.load(tmp_path / "fit")):
        assert_allclose(
            means(fit, data, response="b"), means(expected, data, response="b"), atol=1e-4
        )


def test_the_geometry_does_not_replace_a_column_called_y(survey):
    data, field = survey
    renamed = data.rename(columns={"z": "y", "w": "x"})
    assert_allclose(
        conditioned("y ~ x", renamed, fields=field).score(renamed),
        conditioned("z ~ w", data, fields=field).score(data),
    )


def test_z_is_the_third_coordinate_of_a_solid_mesh(rng):
    mesh = fs.Mesh(np.vstack([np.zeros(3), 4 * np.eye(3)]), [[0, 1, 2, 3]])
    xyz = rng.random((12, 3))
    data = geopandas.GeoDataFrame(
        {"z": rng.normal(size=12)}, geometry=shapely.points(xyz), crs=32631
    )
    field = fs.Matern(mesh, range=3, sigma=1, nu=0.5)
    plain = pd.DataFrame(xyz, columns=list("abc")).assign(z=data.z)
    expected = conditioned("z ~ 1", plain, coords=list("abc"), fields=field).predict(plain)
    posterior = conditioned("z ~ 1", data, fields=field)
    assert_allclose(posterior.predict(data), expected)
    assert_allclose(posterior.predict(data.geometry), expected)
    assert_allclose(mesh.projector(data) @ mesh.vertices, xyz)
    with pytest.raises(fs.InputError, match="no Z"):
        posterior.predict(data.force_2d())


def test_z_is_not_dropped_in_silence(survey):
    data, field = survey
    posterior = conditioned("z ~ 1", data.set_geometry(data.force_3d(0)), fields=field)
    deep = data.set_geometry(data.force_3d(data.w.to_numpy()))
    for act in (
        lambda: fs.Model("z ~ 1", deep, fields=field),
        lambda: posterior.predict(deep),
        lambda: fs.krige(deep, deep.z, data),
        lambda: fs.krige(data, deep.z, deep),
        lambda: fs.plane_mesh(deep),
        lambda: fs.sphere_mesh(deep),
        lambda: field.mesh.projector(deep),
    ):
        with pytest.raises(fs.InputWarning, match="Z coordinate"):
            act()


def test_a_trend_has_no_jump_at_the_date_line(rng):
    data = pd.DataFrame({"lon": rng.uniform(170, 190, 30), "lat": rng.uniform(0, 9, 30)})
    data["z"] = data.lon / 2
    signed = data.assign(lon=(data.lon + 180) % 360 - 180)
    options = {
        "coords": ("lon", "lat"),
        "fields": fs.Matern(fs.sphere_mesh(max_edge=5000), range=5e3, sigma=1),
    }
    with pytest.warns(fs.InputWarning, match="jumps by 360"):
        posterior = conditioned("z ~ lon", signed, **options)
    assert_allclose(means(posterior, signed), data.z)
    sides = conditioned("z ~ I(lon < 0)", signed.assign(z=1.0 * (signed.lon < 0)), **options)
    assert_allclose(means(sides, data), signed.lon < 0, atol=1e-9)


def test_a_total_integrates_the_offset(coarse, stations):
    sides = 0.1 + 0.3 * stations.x
    blocks = stations.assign(r=shapely.box(0, 0, sides, sides), level=10.0, z=10 * sides**2)
    field = fs.Matern(coarse, range=0.4, sigma=1)
    posterior = conditioned("z ~ 1", blocks, fields=field, region="r", total=True, offset="level")
    assert_allclose(posterior.coefficients["mean"], 0, atol=1e-9)
    assert_allclose(means(posterior, {"r": [shapely.box(0, 0, 0.5, 0.3)], "level": [4]}), 0.6)


def test_a_regions_edges_are_straight_in_its_own_crs():
    """A wide box of degrees is a curved band on the map, and not the hull of its four corners."""
    band = geopandas.GeoSeries(
        [shapely.box(0, 50, 20, 52), shapely.box(9, 50, 9.01, 50.01)], crs=4326
    )
    moved = _placing.placed(pd.DataFrame({"r": band}), (), "r", "EPSG:3035")["r"]
    exact = band.segmentize(0.001).to_crs(3035)
    for found, expected in zip(moved, exact, strict=True):
        assert found.symmetric_difference(expected).area < 1e-3 * expected.area
    assert len(moved[1].exterior.coords) == 5


@pytest.mark.parametrize("kind", ["rounded", "truncated", "a point missing", "polygons"])
def test_columns_that_nearly_repeat_the_geometry_have_its_crs(kind, survey):
    data, field = survey
    xy = data.get_coordinates()
    table = data.join({"rounded": xy.round(-2), "truncated": xy // 100 * 100}.get(kind, xy))
    if kind == "a point missing":
        table.loc[table.index[0], "geometry"] = None
    if kind == "polygons":
        table = table.set_geometry(table.buffer(30))
    plain = conditioned("z ~ 1", table[["x", "y", "z"]], coords=XY, fields=field)
    posterior = conditioned("z ~ 1", table, coords=XY, fields=field)
    for crs in (32631, 23031, 4326):
        assert_allclose(means(posterior, data.to_crs(crs)), means(plain, xy), atol=1e-4)
    assert_allclose(means(posterior, table), means(plain, xy), atol=1e-4)


def test_columns_in_a_nearby_crs_are_not_given_the_geometrys(survey):
    data, field = survey
    table = data.join(data.get_coordinates()).to_crs(23031)
    with pytest.warns(fs.InputWarning, match="their CRS is unknown"):
        posterior = conditioned("z ~ 1", table, coords=XY, fields=field)
    assert_allclose(means(posterior, table), means(conditioned("z ~ 1", data, fields=field), data))
