"""Forecasts of global daily temperature: fit on 1–9 July 2011, and forecast the next three days.

The model is chosen by its forecasts within the training days, and only that one meets the others.
"""

import numpy as np
import pandas as pd

import femspde as fs
from benchmarks.measure import data_folder, report, timed

FORMULA = "temp_c ~ elev_m + bs(lat, df=5, lower_bound=-90, upper_bound=90)"
HORIZON = 3
MODELS = [("A", 250), ("B", 250), ("A", 150)]  # the order, and the edge in km at the stations


def row(days: str, name: str, scores: pd.DataFrame, **more: float) -> dict:
    errors = scores.assign(MAE=(scores.observed - scores["mean"]).abs(), CRPS=scores.crps)
    means = errors.groupby("horizon")[["MAE", "CRPS"]].mean()
    columns = {f"{score} day {day}": v for score in means for day, v in means[score].items()}
    return {"Days": days, "Model": name, **columns, **more}


def ahead_of(table: pd.DataFrame, origin: np.datetime64) -> pd.DataFrame:
    """The next days' rows of the stations that reported then, with that value as `last`."""
    last = table[table.date == origin].set_index("station").temp_c
    rows = table.assign(horizon=(table.date - origin).dt.days, last=table.station.map(last))
    return rows[rows.horizon.between(1, HORIZON)].dropna()


def persistence(train: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    series = train.pivot_table("temp_c", "date", "station")
    spread = rows.horizon.map({k: np.sqrt(np.nanmean(series.diff(k) ** 2)) for k in range(1, 4)})
    return fs.score(rows.temp_c, rows["last"], spread).assign(horizon=rows.horizon.to_numpy())


def fit(train: pd.DataFrame, order: str, edge: float) -> fs.Posterior:
    sites = train[["lon", "lat"]].drop_duplicates()
    mesh = fs.sphere_mesh(sites, max_edge=(edge, 800), cutoff=0.7 * edge)
    fields = {
        "weather": fs.DEMF(mesh, train.date.unique(), order=order),
        "climate": fs.Matern(mesh),
        "station": fs.IID("station"),
    }
    where = {"coords": ("lon", "lat"), "time": "date"}
    solver = fs.Iterative(draws=24, probes=8)
    return fs.Model(FORMULA, train, fields=fields, solver=solver, **where).fit()


def main() -> None:
    path = data_folder() / "gsod_global_daily_201107.csv.gz"
    table = pd.read_csv(path, parse_dates=["date"]).dropna()
    days = np.sort(table.date.unique())[:9]
    train = table[table.date <= days[-1]]
    origin = days[-1 - HORIZON]
    rows = [row("Training", "Persistence", persistence(train, ahead_of(train, origin)))]
    best = (np.inf, "", None)
    for order, edge in MODELS:
        seconds, posterior = timed(lambda order=order, edge=edge: fit(train, order, edge))
        name = f"{order}, {posterior.fields['weather'].mesh.n_nodes:,} nodes"
        scores = posterior.forecast_scores(HORIZON, origins=[origin], full=True)
        scores = scores.loc[ahead_of(train, origin).index]
        rows.append(row("Training", name, scores, **{"Fit (s)": seconds}))
        print(posterior, rows[-1], flush=True)
        best = min(best, ((scores.observed - scores["mean"]).abs().mean(), name, posterior))
    _, name, posterior = best
    test = ahead_of(table, days[-1])
    rows.append(row("Test", "Persistence", persistence(train, test)))
    rows.append(row("Test", name, posterior.score(test).assign(horizon=test.horizon)))
    report(rows, "forecast")


if __name__ == "__main__":
    main()
