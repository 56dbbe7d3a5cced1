"""The size of Lindgren et al.'s global temperature model, on simulated data."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import lapack

import femspde as fs
from benchmarks.measure import even_sphere, isolated, peak_gb, report, timed

NODES, STATIONS, DAYS = 1251, 13_567, 365
FORMULA = "z ~ elevation + north + north2 + (north + north2):(cos + sin)"


def paper_model(
    order: str,
    days: int = DAYS,
    *,
    missing: float = 0.03,
    seasonal: bool = False,
    solver: str = "auto",
) -> fs.Model:
    rng, mesh = np.random.default_rng(0), even_sphere(NODES)
    north = rng.uniform(-1, 1, STATIONS)
    sites = {"lon": rng.uniform(-180, 180, STATIONS), "lat": np.degrees(np.arcsin(north))}
    sites |= {"elevation": rng.exponential(0.5, STATIONS), "north": north, "north2": north**2}
    field = fs.DEMF(mesh, range(days), order=order, range_space=1400, range_time=7, sigma=2.7)
    weather = field.sample(rng=rng)[0] @ mesh.projector(np.c_[sites["lon"], sites["lat"]]).T
    table = pd.DataFrame({name: np.tile(values, days) for name, values in sites.items()})
    table["day"] = np.repeat(np.arange(days), STATIONS)
    table["cos"], table["sin"] = (f(2 * np.pi * table.day / 365) for f in (np.cos, np.sin))
    trend = 27 - 4.7 * table.elevation - 30 * table.north2 - 12 * table.north * table.cos
    table["z"] = (trend + weather.ravel() + rng.normal(0, 2, len(table))).mask(
        rng.random(len(table)) < missing
    )
    fields = {"u": field}
    if seasonal:
        slow = fs.Matern(mesh, range=5400, sigma=8)
        fields |= {"v": slow, **{f"v_{b}": fs.Term(slow, by=b, share="v") for b in ("cos", "sin")}}
    return fs.Model(
        FORMULA,
        table,
        coords=("lon", "lat"),
        time="day",
        fields=fields,
        family=fs.Gaussian(2.0),
        solver=solver,
    )


def unit() -> float:
    """T: 365 dense Cholesky factorisations of one block, by LAPACK in place (the median)."""
    matrix = np.asfortranarray(np.eye(NODES) * NODES + 1)
    copies = [matrix.copy(order="F") for _ in range(25)]
    factorise = partial(lapack.dpotrf, lower=True, overwrite_a=True, clean=False)
    return DAYS * float(np.median([timed(partial(factorise, copy))[0] for copy in copies]))


def likelihood(order: str, days: int, seasonal: bool) -> dict:
    model = paper_model(order, days, seasonal=seasonal)
    first = timed(model.log_likelihood)[0]
    seconds = first if seasonal else timed(lambda: model.log_likelihood({"u.sigma": 3}))[0]
    work = f"Log-likelihood, {days} days" + ", three spatial fields, set-up included" * seasonal
    return {
        "Model": order,
        "Work": work,
        "Seconds": seconds,
        "In T": seconds / unit(),
        "Peak GB": peak_gb(),
    }


def all_sds(order: str) -> dict:
    model = paper_model(order)
    seconds, table = timed(lambda: model.condition().field("u"))
    assert len(table) == NODES * DAYS
    return {
        "Model": order,
        "Work": "All means and sds",
        "Seconds": seconds,
        "In T": seconds / unit(),
        "Peak GB": peak_gb(),
    }


def main() -> None:
    print(f"T = {unit():.2f} s", flush=True)
    jobs = [(likelihood, order, DAYS, False) for order in "ABCD"]
    jobs += [(likelihood, "B", days, False) for days in (91, 182)]
    jobs += [(all_sds, order) for order in "BD"]
    jobs += [(likelihood, "B", DAYS, True)]
    rows = []
    for job in jobs:
        rows.append(isolated(*job))
        print(rows[-1], flush=True)
    report(rows, "space_time")


if __name__ == "__main__":
    main()
