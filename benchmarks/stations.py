"""Held-out accuracy on real stations, beside inverse-distance weighting."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import femspde as fs
from benchmarks.measure import data_folder, report


def inverse_distance(known: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    distances, nearest = KDTree(known).query(targets, k=12)
    weights = np.maximum(distances, 1e-6) ** -2
    return np.average(values[nearest], weights=weights, axis=1)


def held_out(table: pd.DataFrame, mesh: fs.Mesh, coords: list[str], covariate: str) -> dict:
    """Five random folds. The baseline gets the covariate too, by interpolating residuals."""
    model = fs.Model(f"z ~ {covariate}", table, coords=coords, fields={"field": fs.Matern(mesh)})
    scores = model.fit().cross_validate(folds=5)
    places = mesh.projector(table[coords]) @ mesh.vertices
    z = table.z.to_numpy()
    x = table[covariate].to_numpy()
    errors = np.zeros((2, len(table)))
    for fold in range(5):
        test = (scores.fold == fold).to_numpy()
        for row, trend in enumerate([0 * z, np.polyval(np.polyfit(x[~test], z[~test], 1), x)]):
            rest = z - trend
            errors[row, test] = (
                inverse_distance(places[~test], rest[~test], places[test]) - rest[test]
            )
    averages, (plain, detrended) = fs.average_scores(scores), np.sqrt(np.mean(errors**2, axis=1))
    return {
        "RMSE": averages.rmse,
        "IDW": plain,
        "IDW with covariate": detrended,
        "95% coverage": averages.coverage,
    }


def gsod(folder: Path) -> dict:
    table = (
        pd.read_csv(folder / "gsod_global_20110705.csv").dropna().rename(columns={"temp_c": "z"})
    )
    return held_out(table, fs.sphere_mesh(table[["lon", "lat"]]), ["lon", "lat"], "elev_m")


def meuse(folder: Path) -> dict:
    table = pd.read_csv(folder / "meuse.csv").assign(
        z=lambda t: np.log(t.zinc), root=lambda t: t.dist**0.5
    )
    return held_out(table, fs.plane_mesh(table[["x", "y"]]), ["x", "y"], "root")


def meuse_censored(folder: Path) -> pd.DataFrame:
    """The lowest 30% of zinc are below a detection limit. In five folds, each way of treating them
    is scored against the true log zinc of the held-out sites."""
    table = pd.read_csv(folder / "meuse.csv")
    limit = table.zinc.quantile(0.3)
    field = fs.Matern(fs.plane_mesh(table[["x", "y"]], max_edge=(150, 600), margin=2000, cutoff=50))
    folds = np.random.default_rng(0).permutation(len(table)) % 5
    ways = {
        "Censored": (table.zinc.clip(limit), fs.Censored(fs.LogGaussian(), lower=limit)),
        "Dropped": (table.zinc.where(table.zinc > limit), fs.LogGaussian()),
        "Half the limit": (table.zinc.where(table.zinc > limit, limit / 2), fs.LogGaussian()),
    }
    found = {}
    for name, (zinc, family) in ways.items():
        scores = []
        for fold in range(5):
            known, held = table.assign(zinc=zinc)[folds != fold], table[folds == fold]
            model = fs.Model(
                "zinc ~ np.sqrt(dist)", known, coords=("x", "y"), fields=field, family=family
            )
            posterior = model.fit()
            logs = posterior.predict(held)
            sds = np.hypot(logs.sd, posterior.params["noise.sigma"])
            scores.append(fs.score(np.log(held.zinc), logs["mean"], sds))
        found[name] = fs.average_scores(pd.concat(scores))[["rmse", "crps"]]
    return pd.DataFrame(found).T


if __name__ == "__main__":
    report([{"Data": run.__name__, **run(data_folder())} for run in (gsod, meuse)], "stations")
    report(meuse_censored(data_folder()).reset_index(names="Low values"), "stations_censored")
