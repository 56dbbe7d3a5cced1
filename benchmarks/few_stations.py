"""`femspde krige --time` as a whole command: a year of 70 monitors, Irish wind, and US weather."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import femspde as fs
from benchmarks.measure import data_folder, report
from benchmarks.space_time import unit
from femspde._lonlat import to_directions

MAX_EDGE = 13.5  # km, which gives the monitors about 5,000 nodes
FOLDS = 5
NEIGHBOURS = 12


def krige(known: pd.DataFrame, targets: pd.DataFrame, options: str) -> tuple[pd.DataFrame, dict]:
    """The command's table, and what it took from the start of its process."""
    with tempfile.TemporaryDirectory() as folder:
        known.to_csv(Path(folder, "in.csv"), index=False)
        targets.to_csv(Path(folder, "at.csv"), index=False)
        line = f"-m femspde krige in.csv --at at.csv --kind observation -o out.csv {options}"
        started = time.perf_counter()
        process = subprocess.Popen([sys.executable, *line.split()], cwd=folder)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        assert not status
        work = {"Seconds": seconds, "In T": seconds / unit(), "Peak GB": usage.ru_maxrss * 1024e-9}
        return pd.read_csv(Path(folder, "out.csv")), work


def accuracy(found: pd.DataFrame, value: str) -> dict:
    return {
        "RMSE": np.sqrt(np.mean((found["mean"] - found[value]) ** 2)),
        "Coverage": found[value].between(found.lower, found.upper).mean(),
    }


def weighted_by_distance(known: pd.DataFrame, targets: pd.DataFrame, places) -> np.ndarray:
    """For each date, the nearest known `value`s weighted by their inverse squared distances."""
    found = pd.Series(np.nan, targets.index)
    for date, rows in targets.groupby("date"):
        own = known[known.date == date]
        weights = np.maximum(cdist(places(rows), places(own)), 1e-9) ** -2.0
        weights[weights < np.sort(weights)[:, [-NEIGHBOURS]]] = 0
        found[rows.index] = weights @ own.value / weights.sum(axis=1)
    return found.to_numpy()


def monitors() -> dict:
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 600, (80, 2))
    mesh = fs.grid_mesh(*[np.linspace(0, 600, 61)] * 2, margin=300)
    weather = fs.DEMF(mesh, range(365), order="A", range_space=400, range_time=6, sigma=9)
    levels = fs.Matern(mesh, range=250, sigma=3).sample(rng=rng)
    values = (weather.sample(rng=rng)[0] + levels) @ mesh.projector(sites).T
    values += 18 + rng.normal(0, 3, 80) + rng.normal(0, 2, values.shape)
    table = pd.DataFrame(np.tile(sites, (365, 1)), columns=["x", "y"])
    table = table.assign(date=np.repeat(range(365), 80), value=values.ravel())
    held = np.tile(np.arange(80) >= 70, 365)
    known = table[~held & (rng.random(len(table)) > 0.05)]
    found, work = krige(known, table[held], f"--value value --time date --max-edge {MAX_EDGE}")
    plain = weighted_by_distance(known, table[held], lambda rows: rows[["x", "y"]])
    baseline = {"By distance": np.sqrt(np.mean((plain - found.value) ** 2))}
    return {"Data": "70 monitors, 365 days", **work, **accuracy(found, "value"), **baseline}


def wind(folder: Path, years: int) -> dict:
    table = pd.read_csv(folder / "irish_wind.csv.gz")
    table = table.merge(pd.read_csv(folder / "irish_wind_stations.csv"))
    table = table[table.date < str(1961 + years)]
    targets = table[table.station == "BIR"].assign(lon=-8.0, lat=53.0)[["lon", "lat", "date"]]
    _, work = krige(table, targets, "--value wind_knots --time date --station station")
    return {"Data": f"Irish wind, {years} years", **work}


def western_us(folder: Path) -> dict:
    """Each fifth of the stations is held out in turn."""
    table = pd.read_csv(folder / "gsod_western_us_daily_201107.csv").dropna()
    folds = np.random.default_rng(0).permutation(table.station.nunique()) % FOLDS
    folds = folds[pd.factorize(table.station)[0]]
    tables = []
    for fold in range(FOLDS):
        known, held = table[folds != fold], table[folds == fold]
        found, work = krige(known, held, "--value temp_c --time date --covariates elev_m")
        lines = {date: np.polyfit(r.elev_m, r.temp_c, 1) for date, r in known.groupby("date")}
        known_trend, held_trend = (
            np.array([np.polyval(lines[d], e) for d, e in zip(r.date, r.elev_m, strict=True)])
            for r in (known, held)
        )
        residuals = known.assign(value=known.temp_c - known_trend)
        places = lambda rows: to_directions(rows[["lon", "lat"]].to_numpy())  # noqa: E731
        tables.append(
            found.assign(plain=held_trend + weighted_by_distance(residuals, held, places))
        )
    found = pd.concat(tables)
    baseline = {"By distance": np.sqrt(np.mean((found.plain - found.temp_c) ** 2))}
    return {"Data": "Western US, 12 days", **work, **accuracy(found, "temp_c"), **baseline}


def main() -> None:
    folder = data_folder()
    rows = [monitors(), *(wind(folder, years) for years in (2, 6, 18)), western_us(folder)]
    report(rows, "few_stations")


if __name__ == "__main__":
    main()
