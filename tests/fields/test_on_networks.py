"""Fields on networks against closed forms, and through a model."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.special import gamma, kv

import femspde as fs

pytestmark = pytest.mark.filterwarnings("error::femspde.MeshWarning")

KM = np.degrees(1 / 6371.0088)
X = np.linspace(0, 6, 1200)
WINDING = shapely.LineString(np.column_stack([X, 0.1 * np.sin(25 * X)]))


def matern(distance, nu, range_=1.0):
    scaled = np.maximum(np.sqrt(8 * nu) * np.abs(distance) / range_, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * scaled**nu * kv(nu, scaled)


def on(line, along):
    return shapely.get_coordinates(shapely.line_interpolate_point(line, along))


def star(arms):
    angles = 2 * np.pi * np.arange(arms) / arms
    return np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize(("nu", "error"), [(0.5, 0.011), (1, 0.002), (1.5, 0.001), (2.5, 0.001)])
@pytest.mark.parametrize("lonlat", [False, True])
def test_along_a_winding_line_the_field_is_the_matern_of_one_dimension(nu, error, lonlat):
    unit = KM if lonlat else 1
    mesh = fs.network_mesh(shapely.get_coordinates(WINDING) * unit, max_edge=0.01, lonlat=lonlat)
    along = 5 + np.array([0, 0.033, 0.1, 0.25, 0.5, 1, 2])
    points = on(WINDING, along) * unit
    found = fs.Matern(mesh, range=1, sigma=2, nu=nu).covariance(points, points) / 4
    assert_allclose(found, matern(along[:, None] - along, nu), atol=error)


@pytest.mark.parametrize("nu", [1, 1.5])
@pytest.mark.parametrize("arms", [1, 3, 5])
def test_a_junction_passes_on_two_parts_in_its_degree_and_reflects_the_rest(nu, arms):
    mesh = fs.network_mesh([[[0, 0], 5 * tip] for tip in star(arms)], max_edge=0.01)
    field = fs.Matern(mesh, range=1, sigma=1, nu=nu)
    s = np.array([0, 0.1, 0.4, 1])
    across = 2 / arms * matern(s[:, None] + s, nu)
    within = matern(s[:, None] - s, nu) + across - matern(s[:, None] + s, nu)
    for arm, expected in zip(star(arms), [within, across], strict=False):
        found = field.covariance(np.outer(s, [1, 0]), np.outer(s, arm))
        assert_allclose(found, expected, atol=0.002)


@pytest.mark.parametrize("nu", [1, 1.5])
def test_on_a_loop_every_way_round_adds_its_share(nu):
    ring = shapely.Point(0, 0).buffer(0.25).exterior
    field = fs.Matern(fs.network_mesh(ring, max_edge=0.01), range=1, sigma=1, nu=nu)
    along = np.linspace(0, ring.length, 8)
    expected = sum(matern(along + turns * ring.length, nu) for turns in range(-9, 9))
    assert_allclose(field.covariance(on(ring, [0]), on(ring, along))[0], expected, atol=0.002)


@pytest.mark.parametrize("nu", [1, 1.5])
def test_nearby_points_on_unconnected_lines_are_independent(nu):
    lines = [[[0, 0], [10, 0]], [[0, 0.005], [10, 0.005]], [[5, -5], [5, 5]]]
    field = fs.Matern(fs.network_mesh(lines, max_edge=0.02), range=1, sigma=1, nu=nu)
    points = [[5.01, 0.001], [5.01, 0.004], [5, 0.002]]
    found = field.covariance(points, points)
    assert_allclose(found.diagonal(), 1, atol=0.005)
    assert np.count_nonzero(found) == 3


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_tiny_stretches_spoil_neither_the_length_nor_the_variance(nu):
    tiny = 1e-5
    crossing = [[[0, 0], [0, 5]], [[tiny, 0], [tiny, -5]]]
    spurs = [[[x, 0], [x, tiny]] for x in np.arange(2, 4, 0.05)]
    lines = [[[-5, 0], [8, 0]], *crossing, *spurs, [[1, 1], [1, 1 + tiny]]]
    mesh = fs.network_mesh(lines, max_edge=0.03, tolerance=0)
    assert_allclose([mesh.mass().sum(), mesh.mass(lumped=False).sum()], 23 + 41 * tiny, rtol=1e-12)
    field = fs.Matern(mesh, range=1, sigma=1, nu=nu)
    points = [[0, 0], [2.5, 0], [3, 0]]
    expected = [[0.5, 0], [0, 1], [0, matern(0.5, nu)]]
    assert_allclose(field.covariance(points, points[:2]), expected, atol=0.004)
    at_nodes = field.covariance(mesh.points[:90], mesh.points[:90]).diagonal()
    assert_allclose(field.variance()[:90], at_nodes, rtol=1e-3)  # which factorises the precision


def test_other_fields_have_their_variance_on_a_network_in_degrees():
    mesh = fs.network_mesh([[0, 0], [10 * KM, 0]], max_edge=0.05, lonlat=True)
    middle = [[5 * KM, 0]]
    waves = fs.Oscillating(mesh, range=1, sigma=1, oscillation=0.3)
    assert_allclose(waves.covariance(middle, middle), 1, atol=0.01)
    field = fs.DEMF(mesh, np.arange(5), order=(1, 0, 2), range_space=1, range_time=20, sigma=1)
    found = field.covariance([[5 * KM, 0, 1]], [[5 * KM, 0, 1], [5.5 * KM, 0, 3]])
    assert_allclose(found, [[1, matern(0.5, 1.5) * np.exp(-0.2)]], atol=0.01)
    assert fs.check_mesh(field).error < 0.02
    assert fs.Matern(mesh, range=1, sigma=1, dirichlet=True).variance()[:2].tolist() == [0, 0]


def test_check_mesh_measures_the_resolution_and_does_not_blame_dead_ends():
    lines = [[[0, 0], 5 * tip] for tip in star(3)]
    fine, coarse = (
        fs.Matern(fs.network_mesh(lines, max_edge=edge), range=1, sigma=1) for edge in (0.05, 0.4)
    )
    assert fs.check_mesh(fine).error < 0.01
    found = fs.check_mesh(coarse)
    between = [[2.5, 0]]  # the middle of a cell, where most is lost
    assert_allclose(found.error, 1 - coarse.covariance(between, between)[0, 0], rtol=0.2)
    assert (found.faults, found.margin) == (("resolution",), 0)


@pytest.fixture(scope="module")
def survey():
    """Exact draws along six winding lines, which lie closer together than the range."""
    rng = np.random.default_rng(0)
    lines = [shapely.affinity.translate(WINDING, 0, 0.3 * k) for k in range(6)]
    tables = []
    for line in lines:
        along = np.r_[0, rng.uniform(0, line.length, 99)]
        mirrored = (along[:, None] + along, 2 * line.length - along[:, None] - along)
        covariance = sum(matern(d, 1.5) for d in (along[:, None] - along, *mirrored))
        z = np.linalg.cholesky(covariance + 0.01 * np.eye(100)) @ rng.standard_normal(100)
        x, y = (on(line, along) + rng.normal(0, 0.001, (100, 2))).T
        tables.append(pd.DataFrame({"x": x, "y": y, "z": 3 + z}))
    data = pd.concat(tables, ignore_index=True)
    mesh = fs.network_mesh(lines, data[["x", "y"]], max_distance=0.02)
    return mesh, data, fs.Model("z ~ 1", data, coords=("x", "y"), fields=fs.Matern(mesh)).fit()


def test_a_fit_recovers_the_range_along_the_lines(survey):
    _, data, posterior = survey
    assert_allclose(list(posterior.params.values()), [1, 1, 0.1], rtol=0.25)
    assert_allclose(posterior.loo().pit.std(), 12**-0.5, atol=0.025)
    found = posterior.predict(data[:5])
    assert_allclose(posterior.sample(data[:5], 400, rng=0).std(axis=0), found.sd, rtol=0.2)


def test_a_saved_fit_keeps_its_lines_and_its_greatest_distance(survey, tmp_path):
    _, data, posterior = survey
    posterior.save(tmp_path / "river.femspde")
    again = fs.load(tmp_path / "river.femspde")
    assert_allclose(again.predict(data), posterior.predict(data), rtol=1e-9)
    astray = pd.DataFrame({"x": [0, -0.05], "y": [0, 0]}, index=["source", "field"])
    with pytest.raises(fs.InputError, match=r"\(field\).* 0\.05 away, where max_distance is 0\.02"):
        again.predict(astray)
    assert again.predict(astray, outside="nan").sd.isna().tolist() == [False, True]


def test_what_needs_an_area_or_a_direction_is_refused(survey):
    mesh, _, posterior = survey
    areas = pd.DataFrame({"shape": [shapely.box(0, 0, 1, 1)]})
    for attempt, message in [
        (lambda: fs.Matern(mesh, anisotropy=True), "only the direction of its lines"),
        (lambda: fs.Matern(mesh, tensor=np.eye(2)), "only the direction of its lines"),
        (lambda: fs.Matern(mesh, barrier=shapely.box(0, 0, 1, 1)), "give a mask of cells"),
        (lambda: fs.AdvectionDiffusion(mesh, [0, 1, 2]), "mesh is a network"),
        (lambda: fs.DEMF(mesh, mesh), "must be one from interval_mesh"),
        (lambda: posterior.total(areas, region="shape"), "need a mesh of the plane"),
    ]:
        with pytest.raises(fs.InputError, match=message):
            attempt()


def test_a_grid_has_values_where_the_lines_pass_and_the_report_maps_them(survey, tmp_path):
    _, _, posterior = survey
    cells = fs.predict_grid(posterior, spacing=0.08).to_dataframe().reset_index()
    lines = shapely.multilinestrings(
        [shapely.affinity.translate(WINDING, 0, 0.3 * k) for k in range(6)]
    )
    cells = cells[::7]
    ways = shapely.shortest_line(lines, shapely.points(cells[["x", "y"]]))
    near = shapely.length(ways) <= 0.08 / np.sqrt(2)
    assert 0.1 < near.mean() < 0.95
    assert (cells["mean"].notna() == near).all()
    feet = pd.DataFrame(shapely.get_coordinates(ways)[::2][near], columns=["x", "y"])
    assert_allclose(cells[["mean", "sd"]][near], posterior.predict(feet)[["mean", "sd"]], atol=1e-6)
    posterior.report(tmp_path / "river.html", spacing=0.08)
    page = (tmp_path / "river.html").read_text()
    assert "<h2>Maps" in page
    assert "covariance is off by at most" in page
    assert "not available" not in page


def test_a_scrap_of_line_has_too_much_variance_and_gets_a_warning():
    mesh = fs.network_mesh([[[0, 0], [10, 0]], [[0, 1], [0.1, 1]]], max_edge=0.1)
    field = fs.Matern(mesh, range=1, sigma=1, nu=0.5)
    data = pd.DataFrame({"x": [1, 2, 3, 0], "y": [0, 0, 0, 1], "z": [1, 2, 0, 1]})
    options = {"coords": ("x", "y"), "fields": field, "family": fs.Gaussian(sigma=0.1)}
    with pytest.warns(fs.MeshWarning, match="data lie on a part .* 0.1 long.* about 10 times"):
        fs.Model("z ~ 0", data, **options).fit(fixed=["field.range", "field.sigma"])
    posterior = fs.Model("z ~ 0", data[:3], **options).condition()
    with pytest.warns(fs.MeshWarning, match="asked for on a part .* about 10 times"):
        assert_allclose(posterior.predict(data[3:]).sd ** 2, 10, rtol=0.02)


def test_the_variogram_is_by_distance_along_the_lines(survey):
    mesh, data, posterior = survey
    plt.switch_backend("agg")
    (dots,) = fs.plot.variogram(posterior, bins=1, max_distance=0.4).axes[0].lines[1].get_xydata()
    plt.close("all")
    apart = mesh.distances(data[["x", "y"]])
    i, j = np.nonzero(np.triu(apart < 0.4, 1))
    z = data.z.to_numpy()
    assert_allclose(dots, [apart[i, j].mean(), np.mean((z[i] - z[j]) ** 2) / 2])


def town(blocks):
    corners = np.stack(np.meshgrid(*[np.arange(blocks + 1.0)] * 2), axis=-1)
    return [*corners, *corners.swapaxes(0, 1)]


def test_a_grid_of_streets_has_the_variance_of_a_surface():
    mesh = fs.network_mesh(town(50), max_edge=2)
    variance = fs.Matern(mesh, range=20, sigma=1).covariance([[25, 25]], [[25, 25]])
    assert_allclose(variance, np.sqrt(12) / (20 * np.pi), rtol=0.05)


@pytest.mark.parametrize(
    "make",
    [
        lambda mesh, r: fs.Matern(mesh, range=r, sigma=1),
        lambda mesh, r: fs.Matern(mesh, range=r, sigma=1, nu=1),
        lambda mesh, r: fs.Oscillating(mesh, range=r, sigma=1),
        lambda mesh, r: fs.DEMF(
            mesh, [0, 1], order=(1, 0, 2), range_space=r, range_time=4, sigma=1
        ),
    ],
)
def test_in_a_knot_of_short_streets_variances_are_right_or_come_with_a_warning(make):
    mesh = fs.network_mesh([*town(19), [[0, 0], [-6e4, 0]]], max_edge=400, tolerance=0)
    data = pd.DataFrame({"x": [-2e4, -1e4], "y": 0.0, "t": [0, 1], "z": [1, 2]})

    def conditioned(field):
        options = {"time": None if field.times is None else "t", "family": fs.Gaussian(sigma=1)}
        return fs.Model("z ~ 0", data, coords=("x", "y"), fields=field, **options).condition()

    field = make(mesh, 3000)
    place = [*mesh.points[200], 0][: 2 if field.times is None else 3]
    assert_allclose(field.variance().flat[200], field.covariance([place], [place]), rtol=0.002)
    conditioned(field).predict(data)
    field = make(mesh, 22_000)
    for attempt in (field.variance, lambda: conditioned(field).predict(data)):
        with pytest.warns(fs.MeshWarning, match=r"Rounding may spoil .* those at \(\d"):
            attempt()
    assert "Rounding may spoil" in str(conditioned(field).summary())
