"""Forecasts of global daily temperature: fit on 1–9 July 2011, and forecast the next three days."""

import numpy as np
import pandas as pd

import femspde as fs
from benchmarks.measure import data_folder, even_sphere, report, timed

FORMULA = "temp_c ~ elev_m + bs(lat, df=5, lower_bound=-90, upper_bound=90)"


def by_horizon(name: str, scores: pd.DataFrame, horizon: pd.Series, seconds: float) -> dict:
    means = scores.assign(MAE=(scores.observed - scores["mean"]).abs(), CRPS=scores.crps).groupby(
        horizon
    )
    columns = {
        f"{score} day {day}": v
        for score in ("MAE", "CRPS")
        for day, v in means[score].mean().items()
    }
    return {"Model": name, **columns, "Fit (s)": seconds}


def main() -> None:
    table = pd.read_csv(
        data_folder() / "gsod_global_daily_201107.csv.gz", parse_dates=["date"]
    ).dropna()
    days = np.sort(table.date.unique())[:9]
    train = table[table.date <= days[-1]]
    last = table[table.date == days[-1]].set_index("station").temp_c
    test = table[(table.date > days[-1]) & table.station.isin(last.index)]
    horizon = (test.date - days[-1]).dt.days

    series = train.pivot_table("temp_c", "date", "station")
    spread = {lag: np.sqrt(np.nanmean(series.diff(lag) ** 2)) for lag in (1, 2, 3)}
    persistence = fs.score(test.temp_c, test.station.map(last), horizon.map(spread))
    rows = [by_horizon("Persistence", persistence, horizon, 0.0)]

    # The climate is in every model, on a finer mesh than the weather.
    climate, mesh = fs.Matern(even_sphere(2500)), even_sphere(1251)
    models = {"Spatial only": {}} | {
        f"DEMF {k}": {"weather": fs.DEMF(mesh, days, order=k)} for k in "ABCD"
    }
    for name, weather in models.items():
        model = fs.Model(
            FORMULA,
            train,
            coords=("lon", "lat"),
            time="date",
            fields={"climate": climate, **weather},
        )
        seconds, posterior = timed(model.fit)
        print(name, model.solver, f"{seconds:.0f} s", posterior, posterior.convergence, flush=True)
        rows.append(by_horizon(name, posterior.score(test), horizon, seconds))
    report(rows, "forecast")


if __name__ == "__main__":
    main()
