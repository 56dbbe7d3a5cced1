"""Networks from untidy lines: what is joined, lengths, snapping, distances and files."""

import re

import geopandas as gpd
import meshio
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components
from shapely import LineString

import femspde as fs

pytestmark = pytest.mark.filterwarnings("error::femspde.MeshWarning", "error::femspde.InputWarning")

RADIUS = 6371.0088
UTM = np.array([5e5, 6e6])
MAIN = [[0, 0], [1000, 0]]
SIDE = [[400, 300], [400, 0]]
SQUARE = [[0, 0], [250, 0], [250, 250], [0, 250], [0, 0]]


def facts(mesh):
    """Its length, and how many parts, dead ends and loops it has."""
    parts = connected_components(mesh.stiffness())[0]
    dead_ends = np.sum(np.bincount(mesh.cells.ravel()) == 1)
    return mesh.mass().sum(), parts, dead_ends, len(mesh.cells) - mesh.n_nodes + parts


def meander(count=3000):
    x = np.linspace(0, 1000, count)
    return np.column_stack([x, 30 * np.sin(x / 12)])


# The lines, and their facts.
UNTIDY = {
    "gap": ([[[0, 0], [500, 0]], [[500.02, 0], [1000, 0]]], (1000, 1, 2, 0)),
    "step": ([[[0, 0], [500.02, 0]], [[500, 0.001], [1000, 0.001]]], (1000, 1, 2, 0)),
    "three gaps": (
        [[[0, 0], [399.99, 0]], [[400.01, 0.01], [1000, 0]], [[400, 300], [400, 0.03]]],
        (1300, 1, 3, 0),
    ),
    "tributary": ([MAIN, SIDE], (1300, 1, 3, 0)),
    "just short": ([MAIN, [[400, 300], [400, 0.05]]], (1300, 1, 3, 0)),
    "just beyond": ([MAIN, [[400, 300], [400, -0.05]]], (1300, 1, 3, 0)),
    "slip road": ([MAIN, [[100, 5], [400, 0.05]]], (1300.04, 1, 3, 0)),
    "from both sides": ([MAIN, SIDE, [[400, 0], [400, -100]]], (1400, 1, 4, 0)),
    "bridge": ([MAIN, [[400, 300], [400, -100]]], (1400, 2, 4, 0)),
    "bridge with a vertex": ([MAIN, [*SIDE, [400, -100]]], (1400, 2, 4, 0)),
    "crossroads": ([[[0, 0], [400, 0], [1000, 0]], [*SIDE, [400, -100]]], (1400, 1, 4, 0)),
    "repeats": ([np.repeat(MAIN, 3, axis=0), MAIN[::-1], SIDE, SIDE], (1300, 1, 3, 0)),
    "nearly repeats": ([MAIN, SIDE, [[400.002, 300], [400.003, 0.002]]], (1300, 1, 3, 0)),
    "overlap": ([MAIN, [[700, 0], [900, 0], [1200, 0]]], (1200, 1, 2, 0)),
    "shared stretch": ([MAIN, [*SIDE, [600, 0], [600, -100]]], (1400, 1, 4, 0)),
    "there and back": ([[[0, 0], [1000, 0], [300, 0]]], (1000, 1, 2, 0)),
    "ring": ([SQUARE], (1000, 1, 0, 1)),
    "open ring": ([[*SQUARE[:-1], [0, 0.01]]], (1000, 1, 0, 1)),
    "lasso": ([[[-100, 0], *SQUARE[1:]]], (1100, 1, 1, 1)),
    "island": ([MAIN, [[400, 0], [430, 40], [460, 0]]], (1100, 1, 2, 1)),
    "side by side": ([MAIN, [[0, 0.5], [1000, 0.5]]], (2000, 2, 4, 0)),
}


@pytest.mark.parametrize("case", UNTIDY)
def test_untidy_lines_give_the_network_that_was_meant(case):
    lines, expected = UNTIDY[case]
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    for scale, origin, max_edge in [(1, 0, 30), (1, UTM, 5000), (1e-6, 0, 1e-4)]:
        moved = [scale * np.array(line) @ turn + origin for line in lines]
        mesh = fs.network_mesh(moved, max_edge=max_edge)
        length, *counts = facts(mesh)
        assert (length / scale, *counts) == pytest.approx(expected, abs=0.02)
        assert mesh.quality()["max_edge"] <= max_edge
    degrees = [
        (np.array(line) @ turn / RADIUS / 1000 * 180 / np.pi + [179.997, 0]) for line in lines
    ]
    length, *counts = facts(fs.network_mesh(degrees, lonlat=True, max_edge=0.1))
    assert (1000 * length, *counts) == pytest.approx(expected, abs=0.06)


def test_every_form_of_lines_gives_the_same_mesh(tmp_path):
    shapes = [LineString(MAIN), LineString(SIDE)]
    rows = [None, shapely.force_3d(shapes[1], 70), LineString(), shapes[0].reverse()]
    table = gpd.GeoDataFrame({"name": list("abcd")}, geometry=rows, crs=32633)
    gpd.GeoSeries([shapely.Point(0, 0)], crs=32633).to_file(tmp_path / "a.gpkg", layer="gauges")
    table.to_file(tmp_path / "a.gpkg", layer="rivers")
    expected = fs.network_mesh(shapes)
    assert expected.n_nodes == pytest.approx(1300 / np.hypot(1000, 300) * 250, abs=4)
    for lines in [
        shapely.MultiLineString(shapes),
        shapely.GeometryCollection([*shapes, shapely.Point(5, 5)]),
        iter(rows),
        np.array([MAIN, SIDE]),
        [[], MAIN, np.nan, pd.DataFrame(SIDE), np.zeros((0, 2))],
        [[(*xy, 12.0) for xy in MAIN], shapes[1].coords],
        table,
        table.geometry,
        tmp_path / "a.gpkg",
    ]:
        mesh = fs.network_mesh(lines)
        assert_array_equal(mesh.vertices, expected.vertices)
        assert_array_equal(mesh.cells, expected.cells)
    for line in (MAIN, np.array(MAIN), shapes[0], pd.DataFrame(MAIN)):
        assert facts(fs.network_mesh(line)) == pytest.approx((1000, 1, 2, 0))


def test_a_gap_that_stays_open_is_named_and_tolerance_decides():
    for other in ([[400, 300], [400, 0.5]], [[0, 0.05], [1000, 0.05]]):
        with pytest.warns(fs.MeshWarning) as warned:
            assert facts(fs.network_mesh([MAIN, other]))[1] == 2
        assert re.search(r"dead end.* tolerance=0\.0?55", str(warned[0].message))
        assert facts(fs.network_mesh([MAIN, other], tolerance=0))[1] == 2
    assert facts(fs.network_mesh([MAIN, [[400, 300], [400, 8]]], tolerance=10))[1] == 1
    with pytest.warns(fs.MeshWarning, match="changed the lines' length"):
        fs.network_mesh([MAIN, [[400, 300], [400, 200]]], tolerance=250)


def test_a_meander_keeps_its_length_however_it_is_drawn(rng):
    line = meander() + UTM
    length = LineString(line).length
    in_pairs = rng.permutation(np.stack([line[:-1], line[1:]], axis=1))
    redrawn = line[::-1] + rng.uniform(-0.002, 0.002, line.shape)
    for lines in ([line], in_pairs, [line, redrawn]):
        mesh = fs.network_mesh(lines, max_edge=100, tolerance=2)
        assert facts(mesh) == pytest.approx((length, 1, 2, 0), rel=1e-4)
        assert_allclose(mesh.quality()["min_edge"], length / np.ceil(length / 100), rtol=1e-4)


@pytest.mark.parametrize("case", ["rounded", "shaken", "part", "simplified", "three times"])
def test_a_stretch_drawn_again_a_little_differently_counts_once(rng, case):
    line = meander(600) + UTM
    copies, tolerance = {
        "rounded": ([line.round(2)], None),
        "shaken": ([line + rng.uniform(-0.02, 0.02, line.shape)], None),
        "part": ([line[100:300].round(2)], None),
        "simplified": ([LineString(line).simplify(1)], 1.5),
        "three times": ([line[100:300].round(2), line[200:500] + 0.003], None),
    }[case]
    crossroads = line[250] + [[0, 50], [0, 0], [0, -50]]  # which knows only one copy
    mesh = fs.network_mesh([line, *copies, crossroads], tolerance=tolerance)
    assert facts(mesh) == pytest.approx((LineString(line).length + 100, 1, 4, 0), rel=1e-3)


def test_a_copy_beyond_the_tolerance_gets_a_warning_and_a_slanting_bridge_stays():
    line = LineString(meander(600))
    with pytest.warns(fs.MeshWarning, match="drawn twice.* tolerance=1 "):
        assert facts(fs.network_mesh([line, line.simplify(0.7)]))[0] > 1.9 * line.length
    lines = [LineString(line).segmentize(0.3) for line in (MAIN, [[0, -41], [1000, 40]])]
    assert facts(fs.network_mesh(lines, tolerance=1))[1:] == (2, 4, 0)


def test_points_snap_to_the_nearest_line_and_distances_follow_it(rng):
    lines = [LineString(meander() + UTM), LineString(np.array([[0, 40], [1000, 45]]) + UTM)]
    points = rng.uniform([-10, -40], [1010, 60], (150, 2)) + UTM
    mesh = fs.network_mesh(lines, points, max_edge=200, max_distance=np.inf)
    shapes = shapely.points(points)
    nearest = shapely.distance(np.array(lines)[:, None], shapes).argmin(axis=0)
    along = shapely.line_locate_point(np.array(lines)[nearest], shapes)
    feet = shapely.line_interpolate_point(np.array(lines)[nearest], along)
    assert_allclose(mesh.snap(points), shapely.get_coordinates(feet), rtol=0, atol=1e-6)
    expected = np.where(nearest[:, None] == nearest, np.abs(along[:, None] - along), np.inf)
    assert_allclose(mesh.distances(points), expected, atol=1e-5)
    assert_allclose(mesh.distances(points, points[:3]), expected[:, :3], atol=1e-5)


def test_distances_take_the_shorter_way_round():
    mesh = fs.network_mesh([SQUARE, [[0, 0], [-100, 0]]], max_edge=400)
    found = mesh.distances([[-50, 1], [240, 0]], [[10, 250], [250, 20], [230, 0]])
    assert_allclose(found, [[310, 320, 280], [500, 30, 10]])
    assert_allclose(
        fs.interval_mesh(range(13), cyclic=True).distances([0.5], [11, 5]), [[1.5, 4.5]]
    )
    with pytest.raises(fs.InputError, match="needs a mesh of segments"):
        fs.grid_mesh([0, 1], [0, 1]).distances([[0, 0]])


def test_degrees_give_km_across_the_date_line():
    parallel, meridian = [[179, 60], [-179, 60]], [[180.37, 61], [180.37, 60]]
    mesh = fs.network_mesh(gpd.GeoSeries(map(LineString, [parallel, meridian]), crs=4326))
    degree = np.radians(RADIUS)
    assert facts(mesh) == pytest.approx((2 * degree, 1, 3, 0))
    found = mesh.distances([[179.5, 60.001]], [[-179.5, 60], [-179.63, 60.5]])
    assert_allclose(found, [[0.5 * degree, 0.935 * degree]], rtol=1e-6)
    x, y = pyproj.Transformer.from_crs(4326, 32660, always_xy=True).transform(179.5, 60.001)
    assert_allclose(mesh.snap(gpd.GeoSeries.from_xy([x], [y], crs=32660)), [[179.5, 60]], atol=1e-6)
    with pytest.raises(fs.InputError, match=r"1\.112 km away, where max_distance is 0\.25 km"):
        mesh.projector([[179.5, 60.01]])


def test_a_far_point_is_named_with_its_distance():
    points = pd.DataFrame([[10, 4], [700, 60], [0, -5e7]], index=["near", "pond", "typo"])
    message = r"2 rows \(pond, typo\) of 3 too far from the network: 60, 5e\+07 away"
    with pytest.raises(fs.InputError, match=message):
        fs.network_mesh([MAIN, SIDE], points)
    assert fs.network_mesh(MAIN, max_distance=60).contains(points).tolist() == [True, True, False]


@pytest.mark.parametrize("suffix", [".vtu", ".msh"])
@pytest.mark.parametrize("lonlat", [False, True])
def test_a_file_gives_the_same_network_back(tmp_path, suffix, lonlat):
    lines = [meander(200) / 1e4, [[0.05, -0.01], [0.05, 0.01]]]
    mesh = fs.network_mesh(lines, lonlat=lonlat, max_edge=1 if lonlat else 0.01, max_distance=0.004)
    path = tmp_path / f"river{suffix}"
    mesh.write(path, point_data={"u": np.arange(mesh.n_nodes)})
    again = fs.Mesh.read(path)
    assert_array_equal(again.points, mesh.points)
    assert_array_equal(again.stiffness().toarray(), mesh.stiffness().toarray())
    with pytest.raises(fs.InputError, match=r"max_distance is 0\.004"):
        again.projector([[1, 1]])
    content = meshio.read(path, "gmsh" if suffix == ".msh" else None)
    corners = content.points[:, : 2 + lonlat]
    expected = mesh.projector(corners) @ np.arange(mesh.n_nodes)
    assert_allclose(content.point_data["u"], expected, atol=1e-6)
    with pytest.raises(fs.InputError, match=r"cannot write a network to a \.ply"):
        mesh.write(tmp_path / "river.ply")
    content.cells[0].data[:] = content.cells[0].data[::-1].copy()
    meshio.Mesh(content.points, content.cells, content.point_data).write(tmp_path / "edited.vtu")
    with pytest.raises(fs.InputError, match="from node to node"):
        fs.Mesh.read(tmp_path / "edited.vtu")


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ([], {}, "holds no line"),
        ([None, LineString(), shapely.Point(0, 0)], {}, "holds no line"),
        ([[[1, 1], [1, 1]]], {}, "no length"),
        ([[[1, 1]]], {}, "no length"),
        (shapely.box(0, 0, 1, 1), {}, "polygons"),
        ([MAIN, None, [[0, 0], [np.nan, 1]]], {}, r"infinite coordinates in 1 row \(2\)"),
        ([0, 1, 2], {}, "a row .* for each vertex"),
        ([MAIN, "LINESTRING (0 0, 1 1)"], {}, "from_wkt"),
        (gpd.GeoSeries(map(LineString, [MAIN, SIDE])).get_coordinates(), {}, "of one line"),
        (pd.DataFrame(MAIN + SIDE).assign(river=[1, 1, 2, 2]), {}, "of one line"),
        ([gpd.GeoSeries([LineString(SQUARE)], crs=32633)], {}, "CRS would be lost"),
        (MAIN, {"points": gpd.GeoSeries.from_xy([0], [0], crs=4326)}, "give lonlat=True"),
        ("rivers.shp", {}, "no file"),
        (__file__, {}, "not a readable vector file"),
        (MAIN, {"lonlat": True}, "impossible longitude"),
        (gpd.GeoSeries([LineString(MAIN)], crs=32633), {"lonlat": True}, "has the CRS"),
        (
            gpd.GeoSeries([LineString(MAIN)], crs=32633),
            {"points": gpd.GeoSeries.from_xy([0], [0], crs=4326)},
            r"to_crs\(lines.crs\)",
        ),
        (MAIN, {"max_edge": 0}, "max_edge must be positive"),
        (MAIN, {"max_edge": 1e-9}, "Is max_edge = 1e-09 meant"),
        (MAIN, {"tolerance": -1}, "tolerance must be"),
        (MAIN, {"max_distance": np.nan}, "max_distance must be"),
    ],
)
def test_bad_input_is_refused(lines, options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.network_mesh(lines, **options)


def test_heights_that_matter_get_a_warning():
    with pytest.warns(fs.InputWarning, match=r"1\.25 times as long"):
        assert_allclose(fs.network_mesh([[0, 0, 0], [4, 0, 3]]).mass().sum(), 4)


def test_a_geodatabase_an_array_of_geometries_and_a_dissolved_frame_keep_their_crs(tmp_path):
    lines = gpd.GeoDataFrame(geometry=[LineString([[0, 0], [0, 1]])], crs=4326)
    lines.to_file(tmp_path / "rivers.gdb", driver="OpenFileGDB")
    for source in (tmp_path / "rivers.gdb", lines.geometry.values, lines.dissolve()):
        assert_allclose(fs.network_mesh(source).mass().sum(), np.radians(RADIUS), rtol=1e-6)
    assert_allclose(fs.network_mesh(zip([0, 3], [0, 4], strict=True)).mass().sum(), 5)
