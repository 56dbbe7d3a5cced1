"""Krige the elevations of airfields: the western United States on a plane, the world on a sphere.

The data come with the package airportsdata (M. Borsetti, MIT licence).
"""

import time
from pathlib import Path

import airportsdata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import femspde as fs

OUTPUT = Path("output")


def krige_and_draw(
    name: str, sites: pd.DataFrame, mesh: fs.Mesh, coords: list[str], bounds: tuple
) -> fs.Posterior:
    start = time.perf_counter()
    held_out = sites.sample(frac=0.1, random_state=0)
    model = fs.Model(
        "metres ~ 1", sites.drop(held_out.index), coords=coords, fields={"field": fs.Matern(mesh)}
    )
    posterior = model.fit()
    scores = fs.average_scores(posterior.score(held_out))
    print(f"\n{name}: {mesh}\n{posterior}")
    print(
        f"{len(held_out):,} held-out sites, whose sd is {held_out.metres.std():.0f} m: "
        f"RMSE {scores.rmse:.0f} m, MAE {scores.mae:.0f} m, CRPS {scores.crps:.0f} m, "
        f"95% intervals cover {scores.coverage:.1%}"
    )

    nodes = pd.DataFrame(mesh.points, columns=coords)
    found = posterior.predict(nodes)
    draw = posterior.sample(nodes, 1, rng=0)[0]
    heights = {"cmap": "terrain", "vmin": -750, "vmax": 3000}
    layers = [
        ("mean", found["mean"], heights),
        ("sd", found["sd"], {"cmap": "magma"}),
        ("one conditional simulation", draw, heights),
    ]
    figure, axes = plt.subplots(
        *((3, 1) if mesh.radius else (1, 3)),
        figsize=(9, 12) if mesh.radius else (15, 4.6),
        layout="constrained",
    )
    for ax, (title, values, style) in zip(axes, layers, strict=True):
        fs.plot.field(mesh, values, bounds=bounds, ax=ax, **style)
        ax.set_title(f"Elevation in m: {title}")
    figure.savefig(OUTPUT / f"{name}.png", dpi=110)
    print(f"Wrote {OUTPUT / name}.png after {time.perf_counter() - start:.0f} s")
    return posterior


def main() -> None:
    OUTPUT.mkdir(exist_ok=True)
    print(f"Backend: {fs.backend()}")
    world = pd.DataFrame(airportsdata.load().values()).assign(metres=lambda t: 0.3048 * t.elevation)

    west = world.query("country == 'US' and -125 < lon < -102 and 31 < lat < 49")
    # A sinusoidal projection about the region's middle, in km.
    west = west.assign(
        x=111.2 * (west.lon + 113.5) * np.cos(np.radians(west.lat)), y=111.2 * (west.lat - 40)
    )
    mesh = fs.plane_mesh(west[["x", "y"]], max_edge=25, margin=1000)
    krige_and_draw("west", west, mesh, ["x", "y"], (-1000, -1000, 1100, 1000))

    mesh = fs.sphere_mesh(world[["lon", "lat"]], max_edge=(100, 400), cutoff=45)
    posterior = krige_and_draw("world", world, mesh, ["lon", "lat"], (-180, -90, 180, 90))
    report = OUTPUT / "world.html"
    posterior.report(report, title="The elevation of the world's airfields", unit="m", mask="land")
    print(f"Wrote {report}")


if __name__ == "__main__":
    main()
