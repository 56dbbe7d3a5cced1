"""Transport by a wind: one measurement of a plume at t = 0, and where it is expected later."""

from pathlib import Path

import numpy as np

import femspde as fs


def vortex(points: np.ndarray) -> np.ndarray:
    """Anticlockwise about the origin, at 0.5 radians per unit of time, and calm far from it."""
    calm = np.exp(-((np.linalg.norm(points, axis=1, keepdims=True) / 1.2) ** 6))
    return 0.5 * calm * points[:, ::-1] * [-1, 1]


def main() -> None:
    mesh = fs.grid_mesh(*[np.linspace(-1, 1, 25)] * 2, margin=0.3)
    field = fs.AdvectionDiffusion(
        mesh, np.linspace(0, 6, 25), velocity=vortex, range_space=0.6, range_time=20, sigma=1
    )
    times = [0, 2, 4, 6]
    later = np.array([[*point, time] for time in times for point in mesh.points])
    expected = field.covariance([[0.5, 0, 0]], later).reshape(len(times), -1)
    figure = fs.plot.panels(
        mesh, expected, [f"t = {time}" for time in times], columns=4, bounds=(-1, -1, 1, 1)
    )
    arrows = np.stack(np.meshgrid(*[np.linspace(-0.9, 0.9, 9)] * 2), axis=-1).reshape(-1, 2)
    figure.axes[0].quiver(*arrows.T, *vortex(arrows).T, color="white", alpha=0.6)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/wind.png", dpi=70)


if __name__ == "__main__":
    main()
