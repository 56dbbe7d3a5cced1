"""A quick trial that goes through every dependency and extra. It writes in the current folder."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from distributed import Client

import femspde as fs
from femspde import spectral
from femspde.estimator import KrigingRegressor


def command(line: str) -> None:
    subprocess.run([sys.executable, "-m", "femspde", *line.split()], check=True)


def main() -> None:
    warnings.simplefilter("ignore", fs.MeshWarning)
    assert fs.backend() == "cholmod"
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"])
    truth = np.sin(6 * table.x)
    table = table.assign(z=truth + rng.normal(0, 0.1, 200), g=rng.choice(list("abc"), 200))
    points = table[["x", "y"]]
    assert KrigingRegressor().fit(points, table.z).score(points, truth) > 0.95

    mesh = fs.grid_mesh(*[np.linspace(0, 1, 130)] * 2, margin=0)  # large enough for METIS
    field = fs.Matern(mesh, range=0.3, sigma=1)
    means = []
    for solver in ("sparse", fs.Iterative(draws=2)):
        model = fs.Model(
            "z ~ g", table, coords=("x", "y"), fields=field, family=fs.Gaussian(0.1), solver=solver
        )
        means.append(model.condition().predict(table)["mean"])
    np.testing.assert_allclose(*means, atol=1e-3)

    assert spectral.matern(range=3000).on_sphere().simulate((18, 36), rng=0).std() > 0.5
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        small = fs.Matern(fs.grid_mesh(range(5), range(5)), range=3, sigma=1)
        draws = fs.ensemble(small.sample, 4, rng=0, executor=client, store="draws.zarr")
        assert np.asarray(draws).std() > 0.3

    table.assign(lon=7 + table.x, lat=46 + table.y)[["lon", "lat", "z"]].to_parquet("in.parquet")
    command("fit in.parquet --value z -o fit.femspde")
    command("predict fit.femspde --grid 20x20 -o grid.tif --plot map.png")
    command("predict fit.femspde --grid 20x20 -o grid.nc")
    command("predict fit.femspde --at in.parquet -o points.gpkg")
    command("predict fit.femspde --at points.gpkg -o points.xlsx")
    command("mesh points.xlsx -o mesh.vtu")


if __name__ == "__main__":
    main()
