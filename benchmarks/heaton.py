"""The satellite temperatures of Heaton et al. The model is chosen from the training rows alone."""

import numpy as np
import pandas as pd

import femspde as fs
from benchmarks.measure import data_folder, report, timed

CANDIDATES = {
    "One field": {"anisotropy": False, "long": False},
    "One anisotropic field": {"anisotropy": True, "long": False},
    "Two anisotropic fields": {"anisotropy": True, "long": True},
}


def fit(cells: pd.DataFrame, rows: pd.DataFrame, anisotropy: bool, long: bool) -> fs.Posterior:
    fields = {
        "short": fs.Matern(fs.grid_mesh(cells.lon, cells.lat, margin=0.2), anisotropy=anisotropy)
    }
    if long:
        axes = (np.arange(axis.min(), axis.max() + 0.1, 0.1) for axis in (cells.lon, cells.lat))
        fields["long"] = fs.Matern(fs.grid_mesh(*axes, margin=4), anisotropy=anisotropy)
    formula = "temp ~ 1" if long else "temp ~ lon + lat"  # the long field takes over the trend
    posterior = fs.Model(formula, rows, coords=("lon", "lat"), fields=fields).fit()
    print(posterior, posterior.convergence, flush=True)
    return posterior


def assess(cells: pd.DataFrame, rows: pd.DataFrame, held_out: pd.DataFrame, name: str) -> dict:
    seconds, scores = timed(
        lambda: fs.average_scores(fit(cells, rows, **CANDIDATES[name]).score(held_out))
    )
    row = {
        "Model": name,
        **{
            key: f"{scores[key]:.3f}"
            for key in ("mae", "rmse", "crps", "interval_score", "coverage")
        },
        "Seconds": seconds,
    }
    print(row, flush=True)
    return row


def main() -> None:
    cells = pd.read_csv(data_folder() / "heaton_satellite.csv.gz").sort_values(["lat", "lon"])
    train = (cells.split == "train").to_numpy()
    # Gaps the size of the real clouds: their outlines, turned half round.
    gap = ~train[::-1]
    trials = [assess(cells, cells[train & ~gap], cells[train & gap], name) for name in CANDIDATES]
    chosen = min(trials, key=lambda row: float(row["crps"]))["Model"]
    final = assess(cells, cells[train], cells[cells.split == "test"], chosen)
    report(
        [{"Rows": "validation", **row} for row in trials] + [{"Rows": "test", **final}], "heaton"
    )


if __name__ == "__main__":
    main()
