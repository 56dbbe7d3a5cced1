"""An ocean field with the continents as barriers: python examples/ocean.py land.geojson"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import shapely

import femspde as fs

CARIBBEAN = (-78.0, 13.0)


def main(path: str) -> None:
    shapes = shapely.get_parts(shapely.from_geojson(Path(path).read_text()))
    land = shapely.union_all(shapely.make_valid(shapes, method="structure", keep_collapsed=False))
    mesh = fs.sphere_mesh(max_edge=130, coastline=land)  # fine enough to keep Panama whole
    field = fs.Matern(mesh, range=5000, sigma=1, barrier=land, barrier_range=0.02)
    covariance = field.covariance([CARIBBEAN], mesh.points)[0]
    correlation = covariance / np.sqrt(
        field.variance() * field.covariance([CARIBBEAN], [CARIBBEAN]).item()
    )

    figure, (top, bottom) = plt.subplots(2, figsize=(9, 8.6), layout="constrained")
    fs.plot.field(mesh, field.sample(rng=1)[0], ax=top, cmap="RdBu_r", vmin=-4, vmax=4)
    fs.plot.field(mesh, correlation, ax=bottom, bounds=(-130, -15, -30, 35), vmin=0, vmax=1)
    for ax, title in ((top, "One draw"), (bottom, "Correlation with a point in the Caribbean")):
        ax.set(title=title, autoscale_on=False)
        for part in shapely.get_parts(land):
            ax.fill(*part.exterior.xy, color="0.75", linewidth=0)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/ocean.png", dpi=90)


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
