import geopandas
import numpy as np
import pandas as pd
import pytest
from pyproj import Geod
from scipy.spatial import Delaunay, KDTree

import femspde as fs
from benchmarks.volumes import boreholes, casts
from femspde.mesh import _refine
from tests.mesh.shapes import even_cube

PAIRS = np.transpose(np.triu_indices(4, 1))


def test_flat_cells_fill_the_box_and_keep_to_max_edge():
    points = boreholes(np.random.default_rng(0), 6, 5, depth=-4)
    mesh = fs.volume_mesh(points, max_edge=700, margin=600, aspect=500, cutoff=0)
    margins = np.array([600, 600, 1.2])
    np.testing.assert_allclose(mesh.vertices.min(axis=0), points.min(axis=0) - margins, atol=1e-4)
    assert mesh.quality()["measure"] == pytest.approx((np.ptp(points, axis=0) + 2 * margins).prod())
    vertices, stations = ((p - points[0]) * [1, 1, 500] for p in (mesh.vertices, points))
    assert KDTree(vertices).query(stations)[0].max() < 1e-3
    ends = vertices[mesh.cells[:, PAIRS].reshape(-1, 2)]
    inside = Delaunay(stations).find_simplex(ends.mean(axis=1)) >= 0
    assert 350 < np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)[inside].max() <= 700


@pytest.mark.parametrize(
    "refine",
    [
        _refine.subdivide_tetrahedra,
        lambda *mesh: _refine.halve_long_edges(*mesh, lambda middles: 0.2 + middles[:, 0]),
    ],
)
def test_refined_tetrahedra_still_meet_face_to_face(refine):
    cube = even_cube(0, 1, 3)
    vertices, cells = refine(cube.vertices, cube.cells.astype(int))
    assert len(cells) > 3 * len(cube.cells)
    assert fs.Mesh(vertices, cells).quality()["measure"] == pytest.approx(1)
    faces = np.sort(np.concatenate([np.delete(cells, k, axis=1) for k in range(4)]), axis=1)
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    corners = vertices[faces[counts == 1]]
    assert ((corners == 0).all(axis=1) | (corners == 1).all(axis=1)).any(axis=1).all()


def test_a_volume_in_degrees_has_distances_in_km_across_the_date_line(tmp_path):
    points = casts(np.random.default_rng(0))[:150:7]
    table = pd.DataFrame(points, columns=["lon", "lat", "depth"])[["lat", "lon", "depth"]]
    mesh = fs.volume_mesh(table, lonlat=True, max_edge=900)
    placed = mesh.projector(points) @ mesh.vertices
    metres = Geod(a=6_371_000, f=0).inv(*points[:-3, :2].T, *points[3:, :2].T)[2]
    apart = np.linalg.norm(placed[:-3, :2] - placed[3:, :2], axis=1)
    np.testing.assert_allclose(apart, metres / 1000, rtol=0.005)
    np.testing.assert_allclose(placed[:, 2], points[:, 2], atol=0.01)
    np.testing.assert_allclose(mesh.projector(mesh.points[:20]).diagonal(), 1, atol=1e-6)
    field = fs.LayeredMatern(mesh, range=500, vertical_range=300, sigma=1)
    table["v"] = np.sin(table.depth)
    located = geopandas.GeoDataFrame(
        table.v, geometry=geopandas.points_from_xy(*points.T), crs=4326
    )
    models = [
        fs.Model("v ~ 1", table, coords=("lat", "lon", "depth"), fields={"field": field}),
        fs.Model("v ~ 1", located.to_crs(3832), fields={"field": field}),
    ]
    named, projected = (model.log_likelihood({"noise.sigma": 0.3}) for model in models)
    assert projected == pytest.approx(named)
    with pytest.warns(fs.InputWarning, match="km east and north"):
        mesh.write(tmp_path / "mesh.vtu")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p * [1, 1, 0], {}, "all have the vertical coordinate 0"),
        (lambda p: p[:5], {}, "single borehole"),
        (lambda p: p[:10], {}, "one vertical plane"),
        (lambda p: np.c_[p[:, :2], p[:, 0] / 1000], {}, "one tilted plane"),
        (lambda p: p[:, [0, 0, 0]], {}, "one straight line"),
        (lambda p: p * 0, {}, "all in one place"),
        (lambda p: p[:, :2], {}, "3 column"),
        (lambda p: pd.DataFrame(p, columns=["depth", "x", "y"]), {}, "vertical coordinate last"),
        (lambda p: p, {"max_edge": 0.01}, "Is max_edge meant for"),
        (lambda p: p, {"aspect": 0}, "aspect"),
        (lambda p: 80 * np.r_[np.eye(3), -np.eye(3)], {"lonlat": True}, "one region at a time"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.volume_mesh(change(boreholes(np.random.default_rng(0), 6, 5)), **options)
