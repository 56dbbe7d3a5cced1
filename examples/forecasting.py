"""Separable forecasts fade, and non-separable ones diffuse (Lindgren et al., section 5.1).

Each model sees one dense, nearly exact field at t = 0, and forecasts t = 1 and t = 2.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import femspde as fs

RANGES_IN_TIME = {"A": 2.5, "B": 4.5, "C": 2.5, "D": 4.5}


def forecasts(mesh: fs.Mesh) -> dict[str, np.ndarray]:
    """For each model, the means at the nodes at t = 0, 1 and 2."""
    rng = np.random.default_rng(3)
    start = fs.Matern(mesh, range=4, sigma=1).sample(rng=rng)[0] + rng.normal(0, 0.01, mesh.n_nodes)
    data = pd.DataFrame(mesh.points, columns=["x", "y"]).assign(t=0.0, z=start)
    means = {}
    for order, range_time in RANGES_IN_TIME.items():
        field = fs.DEMF(
            mesh, np.linspace(0, 2, 9), order=order, range_space=4, range_time=range_time, sigma=1
        )
        model = fs.Model(
            "z ~ 0",
            data,
            coords=("x", "y"),
            time="t",
            fields={"u": field},
            family=fs.Gaussian(0.01),
        )
        means[order] = model.condition().field("u")["mean"].unstack().loc[[0, 1, 2]].to_numpy()
    return means


def main() -> None:
    mesh = fs.grid_mesh(*[np.linspace(0, 10, 26)] * 2, margin=2.5)
    by_time = np.stack(list(forecasts(mesh).values()), axis=1).reshape(-1, mesh.n_nodes)
    titles = [f"{order}, t = {time}" for time in range(3) for order in RANGES_IN_TIME]
    Path("output").mkdir(exist_ok=True)
    figure = fs.plot.panels(
        mesh, by_time, titles, columns=4, bounds=(0, 0, 10, 10), cmap="RdBu_r", vmin=-2, vmax=2
    )
    figure.savefig("output/forecasting.png", dpi=70)


if __name__ == "__main__":
    main()
