import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import femspde as fs
from femspde.mesh import _graded, _simplices, geometry_of


def spots_of(seed, ambient, grading):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(6, ambient)) * 10.0 ** rng.uniform(-3, -0.5, (6, 1))
    if ambient == 3:
        points += [1, 0, 0]
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return _graded.Spots(points, 10.0 ** rng.uniform(-4, -1.5, 6), grading)


@given(st.integers(0, 1000), st.sampled_from([1, 2, 3]))
def test_a_graded_mesh_is_whole_sound_and_as_fine_as_asked(seed, ambient):
    spots = spots_of(seed, ambient, 0.45)
    mesh = fs.Mesh(*_graded.graded(spots, 5.0))
    geometry = geometry_of(mesh)
    assert len(geometry.boundary) == {1: 2, 2: 24, 3: 0}[ambient]  # so it has no seam
    assert ambient == 3 or mesh.contains(5 * np.eye(ambient)).all()
    assert ambient == 1 or mesh.quality()["min_angle"] > 24
    edges = _simplices.edge_lengths(geometry.spans).max(axis=1)
    assert np.all(edges[geometry.locate(spots.points)[0]] < 2.1 * spots.edges)
    distances, nearest = KDTree(spots.points).query(mesh.vertices[mesh.cells].mean(axis=1))
    assert np.all(edges < np.maximum(2.1 * spots.edges[nearest], 0.7 * distances))
    assert mesh.n_nodes < 6000


@pytest.mark.parametrize("ambient", [1, 2, 3])
def test_a_sparing_mesh_has_the_spots_as_nodes_and_far_fewer_others(ambient):
    spots = spots_of(0, ambient, 1.0)._replace(edges=np.full(6, 1e-4))
    mesh = fs.Mesh(*_graded.sparing(spots, 5.0))
    assert KDTree(mesh.vertices).query(spots.points)[0].max() < 1e-4
    assert ambient < 3 or mesh.radius == 1
    assert mesh.n_nodes < len(_graded.graded(spots, 5.0)[0]) / 1.5
    assert ambient == 3 or mesh.contains(5 * np.eye(ambient)).all()
    assert ambient == 1 or mesh.quality()["min_angle"] > 12
