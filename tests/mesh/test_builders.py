import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import femspde as fs
from femspde.mesh import _sizing, geometry_of

SQUARE = shapely.box(0, 0, 1, 1)


def longest_edges(mesh):
    corners = mesh.vertices[mesh.cells]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)


def euler_number(mesh):
    edges = np.unique(np.sort(mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1), axis=0)
    return mesh.n_nodes - len(edges) + len(mesh.cells)


@given(
    st.integers(0, 999),
    st.integers(3, 150),
    st.sampled_from(["convex", "concave"]),
    st.sampled_from([0.07, 0.2]),
)
def test_station_meshes_are_sound(seed, count, hull, max_edge):
    points = np.random.default_rng(seed).random((count, 2)) ** 2
    mesh = fs.plane_mesh(points, max_edge=max_edge, margin=0.4, hull=hull)
    assert longest_edges(mesh)[geometry_of(mesh).locate(points)[0]].max() <= max_edge
    assert mesh.quality()["min_angle"] > 12
    assert euler_number(mesh) == 1
    for angle in np.arange(0, 6.3, 0.7):
        assert mesh.contains(points + 0.399 * np.array([np.cos(angle), np.sin(angle)])).all()


@pytest.mark.parametrize("clockwise", [False, True])
@pytest.mark.parametrize("direct", [25_000, 200], ids=["direct", "subdivided"])
def test_max_edge_is_a_bound_and_the_margin_is_coarser_and_joined(clockwise, direct, monkeypatch):
    monkeypatch.setattr(_sizing, "_DIRECT_NODES", direct)
    ring = np.array(SQUARE.exterior.coords)[:: -1 if clockwise else 1]
    mesh = fs.plane_mesh(boundary=ring, max_edge=(0.03, 0.15), margin=0.5)
    inside = shapely.contains_xy(SQUARE, *mesh.vertices[mesh.cells].mean(axis=1).T)
    assert longest_edges(mesh)[inside].max() <= 0.03
    assert 0.08 < longest_edges(mesh)[~inside].max() <= 0.15
    assert euler_number(mesh) == 1


def test_holes_and_parts_are_followed_exactly():
    lake = SQUARE.difference(shapely.box(0.3, 0.3, 0.7, 0.7))
    region = shapely.MultiPolygon(
        [lake, shapely.box(0.4, 0.4, 0.6, 0.6), shapely.box(2, 0, 2.5, 0.5)]
    )
    mesh = fs.plane_mesh(boundary=region, max_edge=0.1, margin=0)
    assert mesh.mass().sum() == pytest.approx(region.area)
    assert euler_number(mesh) == 2
    widened = fs.plane_mesh([[0.1, 0.1], [1.1, 0.5]], boundary=region, max_edge=0.1, margin=0.6)
    assert widened.contains([[1.5, 0.2], [0.35, 0.5], [0.5, 0.5]]).tolist() == [True, False, True]


def test_a_concave_hull_leaves_the_bay_out(rng):
    angles = rng.uniform(0, 4.5, 400)
    points = rng.uniform(0.8, 1, (400, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    assert fs.plane_mesh(points, margin=0).contains([0, 0])[0]
    assert not fs.plane_mesh(points, margin=0, hull="concave").contains([0, 0])[0]


def test_stations_are_nodes_and_near_repeats_share_one(rng):
    points = np.array([[i, j] for i in range(4) for j in range(4)]) + rng.uniform(0, 0.3, (16, 2))
    mesh = fs.plane_mesh(np.vstack([points, points, points + 1e-7]), max_edge=1, cutoff=0.1)
    distances = KDTree(mesh.vertices).query(points, k=2)[0]
    assert distances[:, 0].max() < 1e-6
    assert distances[:, 1].min() > 0.1


def test_triangles_shrink_where_stations_are_dense(rng):
    points = np.vstack([rng.random((30, 2)), rng.normal(0.5, 0.02, (100, 2))])
    mesh = fs.plane_mesh(points, max_edge=0.2, cutoff=0.005)
    edges = longest_edges(mesh)[geometry_of(mesh).locate(points)[0]]
    assert np.median(edges[30:]) < np.median(edges[:30]) / 4


@pytest.mark.parametrize(("shift", "scale"), [(5e6, 1), (0, 1e-6), (5e6, 1e4)])
def test_origin_and_unit_do_not_matter(shift, scale):
    ring = np.array(SQUARE.exterior.coords)
    plain = fs.plane_mesh(boundary=ring, max_edge=0.04, margin=0)
    moved = fs.plane_mesh(boundary=ring * scale + shift, max_edge=0.04 * scale, margin=0)
    assert moved.n_nodes == pytest.approx(plain.n_nodes, rel=0.03)
    assert moved.quality()["min_angle"] > 25


@pytest.mark.parametrize("margin", [None, 0])
@pytest.mark.parametrize("points", [[[0, 0], [1, 1]], [[k, 0] for k in range(9)]])
def test_collinear_stations_get_a_sound_mesh(points, margin):
    mesh = fs.plane_mesh(points, margin=margin)
    assert mesh.contains(points).all()
    assert mesh.quality()["min_angle"] > 12


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fs.plane_mesh(boundary=SQUARE, max_edge=1e-6), r"about [\d,]+ nodes"),
        (lambda: fs.sphere_mesh(max_edge=0.1), r"about [\d,]+ nodes"),
        (lambda: fs.grid_mesh(range(10**4), range(10**4)), r"about [\d,]+ nodes"),
        (lambda: fs.plane_mesh(boundary=[[0, 0], [1, 1], [1, 0], [0, 1]]), "crosses itself"),
        (lambda: fs.plane_mesh(), "points, a boundary or both"),
        (lambda: fs.plane_mesh([[1, 1], [1, 1]]), "all in one place"),
        (lambda: fs.plane_mesh([[0, 0], [1, np.nan]]), r"missing .* \(1\)"),
        (lambda: fs.plane_mesh([[500, 0]], boundary=SQUARE), "outside the boundary"),
        (lambda: fs.plane_mesh(boundary=SQUARE, max_edge=-1), "max_edge must be positive"),
        (lambda: fs.sphere_mesh([[5e5, 4e6]]), "projected"),
        (lambda: fs.interval_mesh([1, 1]), "2 distinct"),
    ],
)
def test_impossible_meshes_fail_at_once(build, message):
    with pytest.raises(fs.InputError, match=message):
        build()


def test_meshing_works_in_several_worker_threads():
    with ThreadPoolExecutor(3) as pool:
        sizes = list(
            pool.map(lambda _: fs.plane_mesh(boundary=SQUARE, max_edge=0.1).n_nodes, range(4))
        )
    assert sizes == [fs.plane_mesh(boundary=SQUARE, max_edge=0.1).n_nodes] * 4


def test_a_callers_gmsh_model_is_left_alone():
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 7)
        fs.plane_mesh(boundary=SQUARE, max_edge=0.2)
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.MeshSizeMax")) == ("mine", 7)
    finally:
        gmsh.finalize()


def test_missing_gmsh_names_the_packages():
    script = "import sys; sys.modules['gmsh'] = None; import femspde; femspde.sphere_mesh()"
    assert (
        "libglu1-mesa"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )


@pytest.mark.parametrize("direct", [25_000, 300], ids=["direct", "subdivided"])
def test_sphere_is_closed_and_bounded(direct, monkeypatch):
    monkeypatch.setattr(_sizing, "_DIRECT_NODES", direct)
    mesh = fs.sphere_mesh(max_edge=600)
    assert euler_number(mesh) == 2
    assert longest_edges(mesh).max() <= 600
    assert mesh.mass().sum() == pytest.approx(4 * np.pi * 6371.0088**2, rel=3e-3)
    assert mesh.quality()["min_angle"] > 20


@pytest.mark.parametrize("centre", [(180, 0), (0, 85)])
@pytest.mark.parametrize("margin", [None, 900])
def test_sphere_is_refined_near_stations(centre, margin, rng):
    points = centre + rng.uniform(-4, 4, (60, 2))
    mesh = fs.sphere_mesh(points, max_edge=(100, 1500), margin=margin)
    assert mesh.radius == pytest.approx(6371.0088)
    assert longest_edges(mesh)[geometry_of(mesh).locate(points)[0]].max() <= 100
    assert mesh.n_nodes < 4000
    assert mesh.contains([[20, -40]])[0] == (margin is None)


def test_grid_has_a_node_at_every_cell_and_the_margin_asked_for():
    x, y = np.linspace(0, 3, 7), np.linspace(9, 5, 9)
    mesh = fs.grid_mesh(x, y, margin=2)
    assert mesh.projector([[a, b] for a in x for b in y]).nnz == 63
    assert mesh.contains([[-2, 3], [5, 11]]).all()
