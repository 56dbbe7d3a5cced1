"""Advection and diffusion against the continuous covariance."""

import numpy as np
import pytest
from scipy import integrate, special

import femspde as fs

XY, TIMES = ["x", "y"], [0, 1, 2.5, 4, 5]


def test_advection_converges_to_the_continuous_covariance():
    # Formula (38) of Carrizo et al. on a line, with g = 2(1 + ξ²/κ²)/range_time + ivξ.
    def exact(h, u):
        return (
            integrate.quad(
                lambda w: (
                    np.cos(np.sqrt(12) * w * (h - 1.5 * u))
                    * np.exp(-u * (1 + w**2) / 2)
                    / (1 + w**2) ** 2
                ),
                0,
                60,
                limit=300,
            )[0]
            * 4
            / np.pi
        )

    lags, errors = [(h, u) for h in (-0.5, 0, 0.5, 1, 1.5, 2) for u in (0, 0.5, 1)], []
    for count in (10, 20, 40):
        mesh = fs.interval_mesh(np.linspace(-6, 4, 10 * count + 1))
        field = fs.AdvectionDiffusion(
            mesh, np.linspace(0, 1, count + 1), velocity=[1.5], range_space=1, range_time=4, sigma=1
        )
        errors.append(
            np.abs(field.covariance([[0, 0]], lags)[0] - [exact(*lag) for lag in lags]).max()
        )
    assert errors[2] < min(errors[1] / 3, errors[0] / 9, 0.005)


def test_on_the_plane_the_peak_moves_with_the_flow_and_has_the_exact_height():
    mesh, velocity = fs.grid_mesh(*[np.linspace(-1, 1, 21)] * 2, margin=0.8), np.array([0.8, 0.4])
    field = fs.AdvectionDiffusion(
        mesh, np.linspace(0, 1, 9), velocity=velocity, range_space=1, range_time=4, sigma=1
    )
    covariance = field.covariance(
        [[-0.4, -0.2, 0]], np.column_stack([mesh.points, np.ones(mesh.n_nodes)])
    )[0]
    np.testing.assert_allclose(mesh.points[covariance.argmax()], [0.4, 0.2], atol=1e-9)
    assert covariance.max() == pytest.approx(special.expn(2, 0.5), abs=0.02)


def test_a_strong_flow_leaves_no_wiggles_upstream():
    mesh = fs.interval_mesh(np.linspace(0, 8, 81))
    field = fs.AdvectionDiffusion(
        mesh, np.linspace(0, 2, 41), velocity=[1.0], range_space=1, range_time=2000, sigma=1
    )
    covariance = field.covariance([[3, 0]], np.column_stack([mesh.points, np.full(81, 2.0)]))[0]
    assert mesh.points[covariance.argmax(), 0] == pytest.approx(5, abs=0.15)
    assert np.abs(covariance[:25]).max() < 0.01 * covariance.max()


def test_a_wind_on_the_sphere_carries_the_field_east():
    mesh = fs.sphere_mesh(max_edge=0.25, radius=1)

    def rotation(points):
        return np.column_stack([np.cos(np.radians(points[:, 1])), np.zeros(len(points))])

    field = fs.AdvectionDiffusion(
        mesh, np.linspace(0, 1, 6), velocity=rotation, range_space=1.5, range_time=10, sigma=1
    )
    longitudes = np.arange(0, 360, 3.0)
    covariance = field.covariance([[160, 20, 0]], [[lon, 20, 1] for lon in longitudes])[0]
    assert longitudes[covariance.argmax()] == pytest.approx(160 + np.degrees(1), abs=8)
