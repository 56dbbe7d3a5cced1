"""Planar boundaries and coastlines as they come: touching, thin, invalid or detailed."""

import faulthandler
import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely.affinity import rotate

import femspde as fs
from femspde.mesh import _regions, _sizing, geometry_of
from tests.mesh import shapes
from tests.mesh.shapes import SQUARE
from tests.mesh.test_builders import euler_number, longest_edges

pytestmark = pytest.mark.filterwarnings("error::femspde.MeshWarning")


@pytest.fixture(autouse=True)
def no_hang():
    """gmsh hangs in C, where no exception can reach it."""
    faulthandler.dump_traceback_later(300, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def covers(mesh, region):
    return mesh.contains(shapely.get_coordinates(region.segmentize(region.length / 500))).all()


def area_within(mesh, region):
    inside = shapely.contains_xy(region, *mesh.vertices[mesh.cells].mean(axis=1).T)
    return geometry_of(mesh).measures[inside].sum()


@settings(max_examples=60)
@given(
    st.sampled_from(shapes.KINDS),
    st.sampled_from([None, None, *shapes.KINDS[:3]]),
    st.integers(0, 10**6),
    st.sampled_from([1.5, 4]),
    st.sampled_from([0, 0, 0.01, 3]),
)
def test_awkward_polygons_give_sound_meshes(kind, coast, seed, max_edge, margin):
    boundary = shapes.awkward(kind, seed)
    region = _regions.as_polygons("boundary", boundary)
    stations = shapely.get_coordinates(region)[::5]
    coastline = coast and shapes.awkward(coast, seed + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.MeshWarning)
        mesh = fs.plane_mesh(
            stations, boundary=boundary, max_edge=max_edge, margin=margin, coastline=coastline
        )
    assert covers(mesh, region)
    assert mesh.quality()["min_angle"] > 10
    assert mesh.n_nodes < 4000
    assert margin or longest_edges(mesh).max() <= max_edge


TOUCHING = {
    "hole and shore": shapely.Polygon(SQUARE.exterior, [[(0, 5), (4, 3), (4, 7)]]),
    "two holes": shapely.Polygon(
        SQUARE.exterior, [[(1, 5), (4, 3), (4, 7)], [(4, 4), (8, 2), (8, 6)]]
    ),
    "two corners": shapely.MultiPolygon([SQUARE, shapely.box(10, 10, 14, 14)]),
    "corner and side": shapely.MultiPolygon([SQUARE, shapely.Polygon([(10, 5), (14, 3), (14, 7)])]),
    "ring and itself": shapely.Polygon(
        [(0, 0), (10, 0), (10, 10), (0, 10), (0, 5), (4, 7), (4, 3), (0, 5)]
    ),
}


@pytest.mark.parametrize("angle", [0, 17])
@pytest.mark.parametrize("margin", [0, 3])
@pytest.mark.parametrize("name", TOUCHING)
def test_rings_may_touch(name, margin, angle):
    boundary = rotate(TOUCHING[name], angle)
    region = shapely.make_valid(boundary)
    mesh = fs.plane_mesh(boundary=boundary, max_edge=1, margin=margin)
    assert covers(mesh, _regions.areas_of(region))
    assert margin or mesh.mass().sum() == pytest.approx(region.area, rel=1e-5)
    assert mesh.quality()["min_angle"] >= 15
    assert mesh.n_nodes < 800


@pytest.mark.parametrize("margin", [0, 5])
@pytest.mark.parametrize(
    "east",
    [
        shapely.Polygon([(5, 0), (10, 0), (10, 10), (5, 10), (5.0001, 5)]),
        shapely.Polygon([(5, 0), (10, 0), (10, 10), (5, 10), (5.05, 5)]),
        shapely.Polygon([(5, 0), (10, 0), (10, 10), (5.001, 10)]),
        shapely.box(5.001, 0, 10, 10),
        shapely.box(5 + 1e-12, 0, 10, 10),
    ],
    ids=["lens", "wide lens", "wedge", "crack", "rounding"],
)
def test_slivers_between_neighbours_are_closed(east, margin):
    mesh = fs.plane_mesh(boundary=[shapely.box(0, 0, 5, 10), east], max_edge=1, margin=margin)
    whole = fs.plane_mesh(boundary=SQUARE, max_edge=1, margin=margin)
    assert euler_number(mesh) == 1
    assert mesh.n_nodes < 1.4 * whole.n_nodes
    assert margin or mesh.mass().sum() == pytest.approx(100)
    across = [[4.9, 5], [5.1, 5]]
    found, expected = (
        fs.Matern(m, range=8, sigma=1).covariance(across, across) for m in (mesh, whole)
    )
    np.testing.assert_allclose(found, expected, rtol=0.05)


def test_a_thin_wall_stays_and_is_named_if_it_could_be_a_flaw():
    for width, doubtful in ((0.1, False), (0.02, True)):
        region = SQUARE.difference(shapely.box(5, -1, 5 + width, 8))
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            mesh = fs.plane_mesh(boundary=region, max_edge=1, margin=0)
        assert any("cannot cross" in str(warning.message) for warning in said) == doubtful
        assert mesh.mass().sum() == pytest.approx(region.area)


def test_a_wall_that_simplifying_removes_is_named(rng):
    region = shapes.wavy(3000, 0.02, rng).difference(shapely.box(5, -5, 5.03, 8))
    with pytest.warns(fs.MeshWarning, match="was closed"):
        fs.plane_mesh(boundary=region, max_edge=1, margin=0)


@pytest.mark.parametrize(
    "region",
    [
        SQUARE.union(shapely.Polygon([(5, 9), (5.001, 9), (5, 16)])),
        shapely.union_all([SQUARE, shapely.box(9, 5, 13, 5.0001), shapely.box(12, 0, 15, 10)]),
        shapely.Polygon([(0, 0), (30, 0), (30, 2)]),
        shapely.Polygon([(0, 0), (10, 0), (10, 10), (1e-7, 10), (0, 10 - 1e-7)]),
        SQUARE.difference(shapely.Point(5, 2).buffer(2)),
    ],
    ids=["spike", "neck", "sharp corner", "tiny edge", "tangent hole"],
)
def test_thin_parts_are_widened_a_little(region):
    mesh = fs.plane_mesh(boundary=region, max_edge=1, margin=0)
    assert covers(mesh, region)
    assert mesh.mass().sum() == pytest.approx(region.area, rel=5e-3)
    assert mesh.quality()["min_angle"] > 11
    assert mesh.n_nodes < 1000


@pytest.mark.parametrize(
    "region",
    [
        shapely.Polygon([(0, 0), (10, 0), (10, 2.3)]),
        shapely.Point(0, 0).buffer(5).difference(shapely.Point(1, 0).buffer(0.5)),
        shapely.box(0, 0, 20, 0.2),
        rotate(SQUARE.segmentize(0.01), 30),
    ],
    ids=["13 degrees", "discs", "strip", "dense square"],
)
@pytest.mark.parametrize("max_edge", [1, 50])
def test_simple_shapes_keep_their_area(region, max_edge):
    mesh = fs.plane_mesh(boundary=region, max_edge=max_edge, margin=0)
    assert mesh.mass().sum() == pytest.approx(region.area, rel=1e-9)
    assert mesh.quality()["min_angle"] > 11


def test_lines_and_points_beside_polygons_are_left_out():
    spiked = shapely.Polygon([(0, 0), (10, 0), (10, 10), (5, 10), (5, 12), (5, 10), (0, 10)])
    mended = shapely.make_valid(spiked)
    nested = shapely.GeometryCollection([mended, shapely.Point(20, 20), shapely.Polygon()])
    for boundary in (spiked, mended, nested, shapely.get_parts(mended), [None, mended]):
        mesh = fs.plane_mesh(boundary=boundary, max_edge=2, margin=0)
        assert mesh.mass().sum() == pytest.approx(100)
    with pytest.raises(fs.InputError, match="not a LineString"):
        fs.plane_mesh(boundary=shapely.make_valid(shapely.Polygon([(0, 0), (1, 1), (2, 2)])))


@pytest.mark.parametrize(("margin", "most_nodes"), [(0, 900), (6, 500)])
def test_a_detailed_border_is_simplified_outwards(margin, most_nodes, rng):
    border = shapes.wavy(6000, 0.005, rng)
    island = shapely.affinity.scale(shapes.wavy(2000, 0.005, rng), 0.3, 0.3)
    region = border.difference(island)
    stations = shapely.get_coordinates(region)[::400]
    mesh = fs.plane_mesh(stations, boundary=region, max_edge=1.5, margin=margin)
    assert mesh.contains(shapely.get_coordinates(region)).all()
    assert mesh.n_nodes < most_nodes
    assert mesh.quality()["min_angle"] >= 15
    assert euler_number(mesh) == 0
    assert margin or mesh.mass().sum() < 1.04 * region.area


def test_subdivided_meshes_follow_awkward_outlines_too(monkeypatch, rng):
    monkeypatch.setattr(_sizing, "_DIRECT_NODES", 200)
    region = shapes.wavy(3000, 0.005, rng)
    land = shapely.box(4, 2, 6, 8)
    mesh = fs.plane_mesh(boundary=region, max_edge=0.4, margin=0, coastline=land)
    assert covers(mesh, region)
    assert longest_edges(mesh).max() <= 0.4
    assert area_within(mesh, land) == pytest.approx(land.area)


@pytest.mark.parametrize("margin", [0, 3])
@pytest.mark.parametrize(
    "land",
    [shapely.box(5, -9, 5.05, 8), shapely.box(1e-6, 2, 4, 6), rotate(shapely.box(-9, 4, 20, 6), 3)],
    ids=["thin wall", "along the rim", "across"],
)
def test_edges_follow_a_simple_coastline(land, margin):
    mesh = fs.plane_mesh(boundary=SQUARE, max_edge=1, margin=margin, coastline=land)
    domain = shapely.union_all(shapely.polygons(mesh.vertices[mesh.cells]))
    assert area_within(mesh, land) == pytest.approx(land.intersection(domain).area, rel=2e-3)
    assert mesh.quality()["min_angle"] >= 15


def test_a_detailed_coastline_is_simplified(rng):
    land = shapes.wavy(6000, 0.005, rng)
    stations = rng.uniform(0, 10, (40, 2))
    mesh = fs.plane_mesh(stations, max_edge=1, margin=4, coastline=land)
    assert area_within(mesh, land) == pytest.approx(land.area, rel=0.02)
    assert mesh.n_nodes < 1.5 * fs.plane_mesh(stations, max_edge=1, margin=4).n_nodes
    assert mesh.quality()["min_angle"] >= 15


def test_real_borders_and_coasts(reference_data):
    meuse = shapely.Polygon(pd.read_csv(reference_data / "meuse_boundary.csv").iloc[:, :2])
    mesh = fs.plane_mesh(boundary=meuse, max_edge=400, margin=1000)
    assert covers(mesh, meuse)
    assert mesh.n_nodes < 400
    land = shapely.from_geojson((reference_data / "ne_110m_land.geojson").read_text())
    europe = shapely.box(-12, 35, 40, 72)
    mesh = fs.plane_mesh(boundary=europe, max_edge=2, margin=0, coastline=land)
    dry = _regions.as_polygons("land", land).intersection(europe)
    assert area_within(mesh, dry) == pytest.approx(dry.area, rel=0.02)
    assert mesh.quality()["min_angle"] >= 15
    assert mesh.n_nodes < 2000


def test_a_barrier_that_misses_the_mesh_gets_a_warning(coarse):
    with pytest.warns(fs.InputWarning, match="covers no cell"):
        fs.Matern(coarse, barrier=shapely.box(500, 500, 600, 600))


@pytest.mark.parametrize("margin", [0, 1e-3])
def test_a_sharp_hull_of_stations_takes_a_coastline(margin):
    stations = [[0, 0], [10, 0], [10, 0.5]]
    mesh = fs.plane_mesh(stations, max_edge=1, margin=margin, coastline=shapely.box(4, -5, 5, 8))
    assert mesh.contains(stations).all()
    assert mesh.quality()["min_angle"] > 11
    assert mesh.n_nodes < 1000


def test_a_thread_of_a_region_gets_a_bounded_mesh_by_default():
    thread = shapely.box(0, 0, 10, 1e-7)
    mesh = fs.plane_mesh(boundary=thread, margin=0)
    assert covers(mesh, thread)
    assert mesh.n_nodes < 20_000


def test_a_concave_hull_leaves_no_needle():
    stations = np.random.Generator(np.random.PCG64([406, 1])).random((83, 2)) ** 2
    mesh = fs.plane_mesh(stations, max_edge=0.2, margin=0.4, hull="concave")
    assert mesh.quality()["min_angle"] > 15
    assert mesh.contains(stations).all()
