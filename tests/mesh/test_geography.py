"""Polygons across the date line and round the poles, from any CRS."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely

import femspde as fs
from femspde.cli import main
from femspde.inference import data_bounds
from femspde.mesh import _projection, _regions, geometry_of

geopandas = pytest.importorskip("geopandas")
pyproj = pytest.importorskip("pyproj")
pytestmark = pytest.mark.filterwarnings("error::femspde.InputWarning")

ALEUTIANS = shapely.box(173, 51, 189, 55)
SPELLINGS = {
    "beyond 180": ALEUTIANS,
    "beyond -180": shapely.box(-187, 51, -171, 55),
    "jump": [(173, 51), (-171, 51), (-171, 55), (173, 55)],
    "cut": shapely.MultiPolygon([shapely.box(173, 51, 180, 55), shapely.box(-180, 51, -171, 55)]),
    "both signs": [
        *[(173, 51), (180, 51), (-180, 51), (-171, 51)],
        *[(-171, 55), (-180, 55), (180, 55), (173, 55)],
    ],
    "Albers": geopandas.GeoSeries([ALEUTIANS.segmentize(0.1)], crs=4326).to_crs(3338),
    "NAD83": geopandas.GeoSeries([shapely.box(173, 51, -171, 55)], crs=4269),
}


def on_globe(region):
    return _projection.polygons_in("region", region, "EPSG:4326", lonlat=True)


def box_area(width, south, north):
    return 6371.0088**2 * np.radians(width) * np.diff(np.sin(np.radians([south, north])))[0]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    east = rng.uniform(173.5, 188.5, 40)
    table = pd.DataFrame({"lon": (east + 180) % 360 - 180, "lat": rng.uniform(51.5, 54.5, 40)})
    return table.assign(v=np.sin(east / 2) + rng.normal(0, 0.1, 40))


@pytest.fixture(scope="module")
def field(data):
    mesh = fs.sphere_mesh(data[["lon", "lat"]], max_edge=90, margin=600)
    return fs.Matern(mesh, range=500, sigma=1)


@pytest.mark.filterwarnings("ignore::femspde.MeshWarning")
@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_of_a_box_across_the_date_line_means_the_same(name, data, field):
    region = SPELLINGS[name]
    model = fs.Model("v ~ 1", data, coords=("lon", "lat"), fields=field, family=fs.Gaussian(0.1))
    posterior = model.condition()
    grid = fs.io.predict_grid(posterior, mask=region, spacing=1)["mean"]
    assert max(grid.shape) <= 17
    assert int(grid.notnull().sum()) == 64

    pattern = fs.cox_process(
        "~ 1", data, window=region, coords=("lon", "lat"), mesh=field.mesh, fields={}
    )
    intercept = pattern.condition().coefficients.loc["Intercept", "mean"]
    assert np.exp(intercept) == pytest.approx(40 / box_area(16, 51, 55), rel=0.02)

    mesh = fs.sphere_mesh(data[["lon", "lat"]], max_edge=90, margin=600, coastline=region)
    land = fs.Matern(mesh, barrier=region)._block.operator.land
    assert geometry_of(mesh).measures[land].sum() == pytest.approx(box_area(16, 51, 55), rel=0.01)

    if isinstance(region, list | shapely.Geometry):
        blocks = pd.DataFrame({"block": [ALEUTIANS, region]})
        means = posterior.predict(blocks, region="block")["mean"]
        assert means[1] == pytest.approx(means[0], abs=1e-3)


@pytest.mark.parametrize(
    "region",
    [
        shapely.box(-180, -90, 180, 90),
        shapely.box(-180, 60, 180, 90),
        shapely.box(-180, -20, 180, 20, ccw=False),
        shapely.box(0, -20, 360, 20),
        shapely.box(-170, -60, 170, 60),
        shapely.box(-100, 0, 100, 10),
        shapely.box(20, -10, 290, 10),
        shapely.Polygon([(-100, 0), (100, 0), (0, 60)]),
        shapely.box(-999, -99, 999, 99),
    ],
)
def test_wide_polygons_are_taken_as_drawn(region):
    assert on_globe(region).equals(region)
    assert on_globe(on_globe(region)).equals(region)


def test_a_box_that_reads_both_ways_gets_a_warning():
    with pytest.warns(fs.InputWarning, match="20° is taken"):
        assert on_globe(shapely.box(-170, 50, 170, 55)).area == pytest.approx(100)
    with pytest.warns(fs.InputWarning, match="340° is taken"):
        assert on_globe(shapely.box(-170, -60, 170, 60, ccw=False)).area == 340 * 120


def test_jumps_in_holes_and_across_greenwich():
    def signed(points):
        return np.column_stack([(points[:, 0] + 180) % 360 - 180, points[:, 1]])

    ring = shapely.Point(179, 0).buffer(9).difference(shapely.Point(181, 0).buffer(3))
    ring = ring.difference(shapely.Point(-174 + 360, 0).buffer(1))
    assert on_globe(shapely.transform(ring, signed)).symmetric_difference(ring).area < 1e-9
    europe = on_globe([(350, 40), (10, 40), (10, 50), (350, 50)])
    assert europe.bounds == (-10, 40, 10, 50)


@pytest.mark.parametrize("hemisphere", [1, -1])
@pytest.mark.parametrize(
    "lon", [np.arange(-177.3, 180, 10), np.linspace(-180, 180, 37), np.arange(360, 0, -90)]
)
def test_a_ring_round_a_pole_holds_it(lon, hemisphere):
    cap = on_globe(np.column_stack([lon, hemisphere * (70 + 5 * np.cos(np.radians(lon)))]))
    assert cap.geom_type == "Polygon"
    assert cap.area == pytest.approx(360 * 20, rel=1e-3)
    assert cap.covers(shapely.Point(12, hemisphere * 89))


@pytest.mark.parametrize(
    ("source", "shape"),
    [
        (3413, shapely.box(-2e6, -1e6, 1e6, 2e6)),
        (3031, shapely.Point(0, 0).buffer(2e6).difference(shapely.Point(1e5, 0).buffer(5e5))),
        (3031, shapely.box(0, -2e6, 2e6, 0)),
        (3413, shapely.box(-2e6, 0, 1e6, 2e6)),
        (3413, shapely.box(-2e6, 10, 1e6, 2e6)),
        (3832, shapely.box(-2e6, -4e6, 12e6, 4e6)),
        (3857, shapely.box(-20037508.34, -8e6, 20037508.34, 8e6)),
        (32660, shapely.box(3e5, 5e6, 9e5, 7e6)),
    ],
    ids=["cap", "ring", "corner", "edge", "near", "Pacific", "world", "UTM"],
)
def test_projected_polygons_hold_the_same_points_in_degrees(source, shape, rng):
    points = rng.uniform([-180, -90], [180, 90], (20_000, 2))
    x, y = pyproj.Transformer.from_crs(4326, source, always_xy=True).transform(*points.T)
    degrees = on_globe(geopandas.GeoSeries([shape], crs=source))
    expected = shapely.intersects_xy(shape, x, y)
    assert np.sum(_regions.covers_lonlat(degrees, *points.T) != expected) <= 2
    again = geopandas.GeoSeries([degrees], crs=4326)
    back = _projection.polygons_in("region", again, f"EPSG:{source}", lonlat=False)
    assert back.symmetric_difference(shape).area < 1e-3 * shape.area


def test_a_cap_in_degrees_is_meshed_as_a_disc():
    stations = geopandas.GeoSeries(geopandas.points_from_xy([0, 1e5], [0, 2e5]), crs=3413)
    cap = geopandas.GeoSeries([shapely.box(-180, 80, 180, 90)], crs=4326)
    mesh = fs.plane_mesh(stations, boundary=cap, max_edge=2e5, margin=0)
    radius = np.hypot(*pyproj.Transformer.from_crs(4326, 3413, always_xy=True).transform(0, 80))
    rim = mesh.vertices[geometry_of(mesh).boundary]
    np.testing.assert_allclose(np.linalg.norm(rim, axis=2), radius, rtol=0.01)
    assert mesh.n_nodes < 700


@pytest.mark.parametrize("crs", [32631, 3338, 3031, 3413, 3832, 3857, 3035, 2193])
def test_the_worlds_land_goes_into_any_projection(crs, reference_data, rng):
    land = geopandas.read_file(reference_data / "ne_110m_land.geojson")
    west, south, east, north = pyproj.CRS(crs).area_of_use.bounds
    lon, lat = rng.uniform([west, south], [east + 360 * (east < west), north], (2000, 2)).T
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    projected = _projection.polygons_in("land", land, f"EPSG:{crs}", lonlat=False)
    expected = _regions.covers_lonlat(on_globe(land), lon, lat)
    assert np.sum(shapely.intersects_xy(projected, x, y) != expected) <= 2


def test_projected_coordinates_are_not_taken_for_degrees():
    with pytest.raises(fs.InputError, match="projected"):
        on_globe(shapely.box(5e5, 4e6, 6e5, 5e6))


def test_stations_round_a_pole_get_a_grid_of_its_cap():
    points = np.column_stack([np.arange(0, 360, 30), np.full(12, 70)])
    np.testing.assert_allclose(data_bounds(points, True), [-180, 69.2, 180, 90])
    np.testing.assert_allclose(data_bounds(-points, True), [-180, -90, 180, -69.2])


@pytest.mark.parametrize("name", ["area.gpkg", "area.geojson", "area.csv"])
def test_the_command_line_fills_a_boundary_across_the_date_line(name, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.to_csv("in.csv", index=False)
    SPELLINGS["Albers"].to_file("area.gpkg")
    pd.DataFrame(SPELLINGS["jump"], columns=["lon", "lat"]).to_csv("area.csv", index=False)
    geometries = [shapely.geometry.mapping(SPELLINGS["cut"]), None]
    features = [{"type": "Feature", "properties": {}, "geometry": g} for g in geometries]
    collection = {"type": "FeatureCollection", "features": features}
    (tmp_path / "area.geojson").write_text(json.dumps(collection))
    line = f"krige in.csv --value v --grid 1 --max-edge 100 --boundary {name} -o out.csv"
    assert not main(line.split())
    cells = pd.read_csv("out.csv").dropna(subset="mean")
    assert len(cells) == 64
    assert (cells.lon % 360).between(173, 189).all()


@pytest.fixture(scope="module")
def globe():
    return fs.Matern(fs.sphere_mesh(max_edge=1500), range=9000, sigma=1)


def true_area(shape, crs):
    corners = shapely.get_coordinates(shape.segmentize(shape.length / 4000))
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*corners.T)
    return abs(pyproj.Geod(a=6371.0088, f=0).polygon_area_perimeter(lon, lat)[0])


@pytest.mark.filterwarnings("ignore::femspde.MeshWarning")
@pytest.mark.parametrize(
    ("crs", "shape"),
    [
        (3413, shapely.box(-3850e3, -5350e3, 3750e3, 5850e3)),
        (3338, shapely.box(-2.5e6, 2e5, 1.5e6, 2.5e6)),
        (3857, shapely.box(-15e6, -3e5, 15e6, 3e5)),
    ],
    ids=["NSIDC", "Alaska", "equator"],
)
def test_the_active_geometry_is_traced_as_a_region(crs, shape, globe):
    area = true_area(shape, crs)
    regions = geopandas.GeoDataFrame({"v": [area]}, geometry=[shape], crs=crs)
    options = {"fields": globe, "family": fs.Gaussian(0.01)}
    ones = {"lon": [0, 90], "lat": [0, 50], "v": [1.0, 1.0]}
    constant = fs.Model("v ~ 1", ones, coords=("lon", "lat"), **options).condition()
    for new in (regions, regions.geometry):
        total = constant.predict(new, region="geometry", total=True)["mean"].item()
        assert total == pytest.approx(area, rel=0.02)
    twice = pd.concat([regions, regions], ignore_index=True)
    options["family"] = fs.Gaussian(area / 100)
    fitted = fs.Model("v ~ 1", twice, region="geometry", total=True, **options).condition()
    assert fitted.coefficients.loc["Intercept", "mean"] == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("datum", ["+datum=WGS84", "+ellps=intl +towgs84=-87,-98,-121"])
@pytest.mark.parametrize(
    ("pole", "shape"),
    [
        (6.55, shapely.box(-28, -24, 22, 26)),
        (39.25, shapely.box(-28, -23, 18, 21)),
        (6.55, shapely.box(150, -30, 210, 15)),
        (6.55, shapely.box(0, -24, 22, 26)),
        (6.55, shapely.box(-28, -24, 22, 26).difference(shapely.box(-9, -2, 9, 15))),
        (6.55, shapely.box(-180, -20, 180, 20)),
        (39.25, shapely.box(-180, -90, 180, 90)),
        (90, shapely.box(-28, 40, 22, 90)),
    ],
    ids=["Arctic", "Europe", "Antarctic", "edge", "hole", "both poles", "world", "upright"],
)
def test_polygons_about_a_rotated_pole_hold_the_same_points(pole, shape, datum, rng):
    crs = f"+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p={pole} +lon_0=180 {datum}"
    points = rng.uniform([-180, -89.9], [180, 89.9], (20_000, 2))
    rotated = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*points.T)
    expected = _regions.covers_lonlat(shape, *rotated)
    degrees = on_globe(geopandas.GeoSeries([shape], crs=crs))
    assert np.sum(_regions.covers_lonlat(degrees, *points.T) != expected) <= 2


@pytest.mark.parametrize(
    "corners",
    [
        [(-120, 10), (120, 10), (0, 70)],
        [(-130, 20), (140, 20), (140, 60), (0, 75), (-130, 60)],
        [(-160, -20), (160, -20), (160, -60), (0, -75), (-160, -60)],
        [(-135, 20), (135, 20), (135, 60), (45, 60), (-45, 60), (-135, 60)],
    ],
)
def test_a_polygon_that_may_be_a_cap_gets_a_warning(corners):
    drawn = shapely.Polygon(corners)
    with pytest.warns(fs.InputWarning, match=f"{corners[1][0] - corners[0][0]}° is taken"):
        found = on_globe(drawn)
    assert on_globe(found).symmetric_difference(drawn).area < 1e-6


def test_a_cap_gets_a_warning_only_if_its_steps_are_long():
    with pytest.warns(fs.InputWarning, match="120° is taken"):
        assert on_globe([(-120, 70), (120, 70), (0, 76)]).area == pytest.approx(360 * 18)
    lon = np.arange(-150, 180, 60)
    ring = np.column_stack([lon, 50 + 20 * np.cos(np.radians(lon))])
    assert on_globe(ring).area == pytest.approx(360 * 40)


@pytest.mark.parametrize(
    "names",
    [("lat", "lon"), ("Latitude (°N)", "LONG"), ("startLat", "startLng"), ("latdd", "londd")],
)
def test_columns_named_latitude_and_longitude_are_taken_by_name(names, data, field):
    turned = data[["lat", "lon"]].set_axis(names, axis=1)
    mesh = fs.sphere_mesh(turned, max_edge=90, margin=600)
    np.testing.assert_array_equal(mesh.vertices, field.mesh.vertices)
    assert (mesh.projector(turned) != mesh.projector(data[["lon", "lat"]].to_numpy())).nnz == 0
    ring = pd.DataFrame(np.fliplr(SPELLINGS["jump"]), columns=names)
    assert on_globe(ring).area == pytest.approx(64)


def test_a_model_takes_latitude_and_longitude_by_name(data, field):
    options = {"fields": field, "family": fs.Gaussian(0.1)}
    expected = fs.Model("v ~ 1", data, coords=("lon", "lat"), **options).condition().predict(data)
    with pytest.warns(fs.InputWarning, match="latitude first"):
        posterior = fs.Model("v ~ 1", data, coords=("lat", "lon"), **options).condition()
    points = geopandas.GeoSeries.from_xy(data.lon, data.lat, crs=4326)
    for new in (data, points, data[["lon", "lat"]].to_numpy()):
        np.testing.assert_allclose(posterior.predict(new), expected)


def test_kriging_takes_latitude_and_longitude_by_name(data):
    right, turned = data[["lon", "lat"]], data[["lat", "lon"]]
    expected = fs.krige(right, data.v, right, lonlat=True)
    points = geopandas.GeoSeries.from_xy(data.lon, data.lat, crs=4326)
    for targets in (turned, data, points):
        np.testing.assert_allclose(fs.krige(turned, data.v, targets, lonlat=True), expected)
    with pytest.warns(fs.InputWarning, match="read as .lat, lon. too"):
        found = fs.krige(turned, data.v, turned.to_numpy(), lonlat=True)
    np.testing.assert_allclose(found, expected)


def test_the_estimator_takes_latitude_and_longitude_by_name(data):
    pytest.importorskip("sklearn")
    from femspde.estimator import KrigingRegressor

    expected, found = (
        KrigingRegressor(lonlat=True).fit(data[names], data.v).predict(data[names])
        for names in (["lon", "lat"], ["lat", "lon"])
    )
    np.testing.assert_allclose(found, expected)
