import numpy as np
import pandas as pd
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from scipy.spatial.transform import Rotation
from skfem.models.poisson import laplace, mass

import femspde as fs
from femspde.mesh import _assembly

FLAT = {
    1: skfem.MeshLine(np.linspace(0, 1, 9) ** 2),
    2: skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 6) ** 2] * 2),
    3: skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 4) ** 2] * 3),
}


@pytest.mark.parametrize(("dim", "ambient"), [(1, 1), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3)])
def test_assembly_equals_the_flat_one_in_any_embedding(dim, ambient, rng, monkeypatch):
    monkeypatch.setattr(_assembly, "_CHUNK", 30)
    flat = FLAT[dim]
    frame = np.linalg.qr(rng.normal(size=(ambient, dim)))[0]
    mesh, basis = fs.Mesh(flat.p.T @ frame.T + 3, flat.t.T), skfem.Basis(flat, flat.elem())
    np.testing.assert_allclose(
        mesh.stiffness().toarray(), laplace.assemble(basis).toarray(), atol=1e-10
    )
    np.testing.assert_allclose(
        mesh.mass(lumped=False).toarray(), mass.assemble(basis).toarray(), atol=1e-13
    )
    np.testing.assert_allclose(mesh.mass().diagonal(), mesh.mass(lumped=False).sum(axis=1))


def test_the_laplacian_of_the_sphere_converges_at_second_order():
    errors = []
    for edge in (0.4, 0.2):
        mesh = fs.sphere_mesh(max_edge=edge, radius=1)
        values = linalg.eigvalsh(mesh.stiffness().toarray(), mesh.mass().toarray())
        errors.append(np.abs(values[:16] - np.repeat([0, 2, 6, 12], [1, 3, 5, 7])).mean())
    assert errors[1] < min(errors[0] / 3, 0.1)


def test_a_cyclic_interval_has_the_spectrum_of_a_circle():
    mesh = fs.interval_mesh(np.linspace(3, 3 + 2 * np.pi, 201), cyclic=True)
    values = linalg.eigvalsh(mesh.stiffness().toarray(), mesh.mass().toarray())
    np.testing.assert_allclose(values[:5], [0, 1, 1, 4, 4], atol=2e-3)
    rows = mesh.projector([2.99, 2.99 + 4 * np.pi]).toarray()
    np.testing.assert_allclose(rows[0], rows[1], atol=1e-9)
    assert set(np.flatnonzero(rows[0])) == {0, 199}


@given(
    st.sampled_from([1, 2, 3]),
    st.sampled_from([1e-6, 1.0, 1e5]),
    st.sampled_from([0.0, 5e6]),
    st.integers(0, 99),
)
def test_projector_reproduces_coordinates_inside_on_edges_and_on_vertices(dim, scale, shift, seed):
    rng, flat = np.random.default_rng(seed), FLAT[dim]
    unit = np.vstack([rng.random((50, dim)), flat.p.T, flat.p.T[flat.t[:2].T].mean(axis=1)])
    mesh = fs.Mesh((flat.p.T + shift) * scale, flat.t.T)
    rows = mesh.projector((unit + shift) * scale)
    assert rows.min() >= 0
    np.testing.assert_allclose(rows @ flat.p.T, unit, atol=2e-8)
    assert not mesh.contains((np.full((1, dim), 1 + 1e-5) + shift) * scale).any()


def test_many_points_are_located_as_few_are(fine, rng):
    points = rng.uniform(-1, 2, (30_000, 2))
    inside = fine.contains(points)
    np.testing.assert_array_equal(
        inside, np.all((points > fine.vertices.min()) & (points < fine.vertices.max()), axis=1)
    )
    np.testing.assert_allclose(
        fine.projector(points[inside]) @ fine.vertices, points[inside], atol=1e-8
    )


def test_points_in_another_unit_get_the_count_and_both_boxes(coarse):
    points = pd.DataFrame([[0.5, 0.5], [400, 700], [900, 100]], index=["a", "b", "c"])
    with pytest.raises(
        fs.InputError, match=r"2 rows \(b, c\) of 3 outside.*\[0.5, 900\].*mesh spans \[-0.2"
    ):
        coarse.projector(points)


def test_sphere_points_project_along_the_ray_across_the_date_line_and_poles(rng):
    mesh = fs.sphere_mesh(max_edge=1500)
    lonlat = np.vstack(
        [
            rng.uniform([-180, -90], [180, 90], (500, 2)),
            [[180, 0], [-180, 0], [17, 90], [0, -90]],
            mesh.points,
        ]
    )
    lon, lat = np.radians(lonlat).T
    found = mesh.projector(lonlat) @ mesh.vertices
    expected = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    np.testing.assert_allclose(
        found / np.linalg.norm(found, axis=1, keepdims=True), expected, atol=1e-8
    )
    np.testing.assert_allclose(
        mesh.projector(lonlat + np.array([360, 0])) @ mesh.vertices, found, atol=1e-5
    )
    with pytest.raises(fs.InputError, match="swapped, or the coordinates projected"):
        mesh.projector([[45, 120]])


def test_a_rotated_sphere_is_a_sphere_but_an_ellipsoid_is_not():
    mesh = fs.sphere_mesh(max_edge=0.5, radius=2)
    assert fs.Mesh(
        Rotation.random(rng=0).apply(mesh.vertices.copy()), mesh.cells
    ).radius == pytest.approx(2)
    assert fs.Mesh(mesh.vertices * [1, 1, 0.9], mesh.cells).radius is None
    assert fs.Mesh(mesh.vertices, mesh.cells, sphere=False).radius is None


@pytest.mark.parametrize("dim", [1, 2])
def test_points_off_a_surface_go_to_the_nearest_cell(dim, rng):
    flat, turn = FLAT[dim], Rotation.random(rng=1).as_matrix()
    mesh = fs.Mesh(flat.p.T @ turn[:dim], flat.t.T)
    local = rng.uniform(-0.2, 1.2, (200, 3)) * [1, 1 if dim == 2 else 0.2, 0.2]
    np.testing.assert_allclose(
        mesh.projector(local @ turn) @ flat.p.T, local[:, :dim].clip(0, 1), atol=1e-9
    )
    assert not mesh.contains([[500.0, 0, 0]])[0]


@pytest.mark.parametrize(
    ("vertices", "cells", "message"),
    [
        ([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]], "subtract 1"),
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], "no extent"),
        ([[0, 0], [1, 0], [0, 1], [5, 5]], [[0, 1, 2]], r"1 row \(3\) that no cell uses"),
        ([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]], r"vertices has missing .* \(1\)"),
        ([[0], [1], [2]], [[0, 1, 2]], "triangles"),
    ],
)
def test_broken_arrays_are_refused(vertices, cells, message):
    with pytest.raises(fs.InputError, match=message):
        fs.Mesh(vertices, cells)


def test_quality_and_repr():
    mesh = fs.grid_mesh([0, 1, 2], [0, 1], margin=0)
    expected = {
        "nodes": 6,
        "cells": 4,
        "measure": 2,
        "min_edge": 1,
        "max_edge": 2**0.5,
        "min_angle": 45,
    }
    assert {name: mesh.quality()[name] for name in expected} == pytest.approx(expected)
    assert repr(mesh).startswith("<Mesh: 6 nodes, 4 triangles in [0, 2] × [0, 1]")
    with pytest.raises(ValueError, match="read-only"):
        mesh.vertices[0] = 1
