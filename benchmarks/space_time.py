"""The size of Lindgren et al.'s global temperature model, on simulated data."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import lapack

import femspde as fs
from benchmarks.measure import even_sphere, isolated, peak_gb, report, timed

NODES, STATIONS, DAYS = 1251, 13_567, 365
FORMULA = "z ~ elevation + north + north2 + (north + north2):(cos + sin)"


# The paper's estimates for model A, but for a range in time that suits all four.
TRUTH = {
    "u.range_space": 1400.0,
    "u.range_time": 7.0,
    "u.sigma": 2.7,
    "v.range": 5400.0,
    "v.sigma": 8.0,
    "noise.sigma": 2.0,
}
MISSING = 0.03


def paper_model(
    order: str,
    days: int = DAYS,
    *,
    nodes: int = NODES,
    seasonal: bool = False,
    solver: str | fs.Iterative = "auto",
) -> fs.Model:
    """With `seasonal` it is the paper's predictor (26). Its fields have no values to start from."""
    rng, mesh = np.random.default_rng(0), even_sphere(nodes)
    north = rng.uniform(-1, 1, STATIONS)
    sites = {"lon": rng.uniform(-180, 180, STATIONS), "lat": np.degrees(np.arcsin(north))}
    sites |= {"elevation": rng.exponential(0.5, STATIONS), "north": north, "north2": north**2}
    at_sites = mesh.projector(np.c_[sites["lon"], sites["lat"]]).T
    of_u, of_v = ({k[2:]: x for k, x in TRUTH.items() if k[0] == name} for name in "uv")
    field = fs.DEMF(mesh, range(days), order=order)
    signal = field.with_params(**of_u).sample(rng=rng)[0] @ at_sites
    angles = 2 * np.pi * np.arange(days) / 365
    seasons = np.c_[np.ones(days), np.cos(angles), np.sin(angles)]
    fields = {"u": field}
    if seasonal:
        slow = fs.Matern(mesh)
        signal += seasons @ slow.with_params(**of_v).sample(3, rng=rng) @ at_sites
        fields |= {"v": slow, **{f"v_{b}": fs.Term(slow, by=b, share="v") for b in ("cos", "sin")}}
    table = pd.DataFrame({name: np.tile(values, days) for name, values in sites.items()})
    table["day"] = np.repeat(np.arange(days), STATIONS)
    table["cos"], table["sin"] = seasons[table.day, 1:].T
    trend = 27 - 4.7 * table.elevation - 30 * table.north2 - 12 * table.north * table.cos
    table["z"] = trend + signal.ravel() + rng.normal(0, TRUTH["noise.sigma"], len(table))
    table["z"] = table.z.mask(rng.random(len(table)) < MISSING)
    where = {"coords": ("lon", "lat"), "time": "day"}
    return fs.Model(FORMULA, table, fields=fields, solver=solver, **where)


def truth_of(model: fs.Model) -> dict[str, float]:
    return {name: value for name, value in TRUTH.items() if name in model.params}


def unit() -> float:
    """T: 365 dense Cholesky factorisations of one block, by LAPACK in place (the median)."""
    matrix = np.asfortranarray(np.eye(NODES) * NODES + 1)
    copies = [matrix.copy(order="F") for _ in range(25)]
    factorise = partial(lapack.dpotrf, lower=True, overwrite_a=True, clean=False)
    return DAYS * float(np.median([timed(partial(factorise, copy))[0] for copy in copies]))


def likelihood(order: str, days: int, seasonal: bool) -> dict:
    model = paper_model(order, days, seasonal=seasonal)
    truth = truth_of(model)
    first = timed(lambda: model.log_likelihood(truth))[0]
    seconds = first if seasonal else timed(lambda: model.log_likelihood(truth | {"u.sigma": 3}))[0]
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
    seconds, table = timed(lambda: model.condition(truth_of(model)).field("u"))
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
