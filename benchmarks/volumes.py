"""Kriging in three dimensions, against a dense exact Gaussian process; and 5,000 borehole samples.

python -m benchmarks.volumes [--seeds 20] [--designs boreholes,casts] [--samples 5000]
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import femspde as fs
from benchmarks.measure import isolated, peak_gb, report, timed
from femspde._types import Array
from femspde.inference import fit_automatically

UTM = np.array([512_000.0, 5_430_000.0, 0.0])
TARGETS = 300  # of each kind
RANGES = ["field.range", "field.vertical_range"]


def boreholes(rng: np.random.Generator, holes: int, samples: int, depth: float = 40) -> Array:
    """In a square of 2 km."""
    tops = np.repeat(rng.uniform(0, 2000, (holes, 2)), samples, axis=0)
    return UTM + np.c_[tops, np.tile(np.linspace(0, depth, samples), holes)]


def slanted(rng: np.random.Generator) -> Array:
    """Holes that lean, from uneven ground, in elevations."""
    points = boreholes(rng, 30, 20)
    lean = np.repeat(np.c_[rng.normal(0, 0.5, (30, 2)), np.zeros(30)], 20, axis=0)
    ground = np.repeat(rng.normal(300, 3, 30), 20)
    return (points + lean * points[:, 2:]) * [1, 1, -1] + np.outer(ground, [0, 0, 1])


def casts(rng: np.random.Generator) -> Array:
    """(lon, lat, depth) across the date line, at standard depths."""
    depths = [0, 10, 20, 30, 50, 75, 100, 150, 200, 250, 300, 400, 500, 600, 800]
    places = np.c_[(rng.uniform(172, 186, 40) + 180) % 360 - 180, rng.uniform(45, 55, 40)]
    return np.c_[np.repeat(places, len(depths), axis=0), np.tile(depths, 40)]


class Design(NamedTuple):
    points: Callable[[np.random.Generator], Array]
    ranges: tuple[float, float]
    noise: float = 0.2
    nu: float = 0.5
    lonlat: bool = False


DESIGNS = {
    "boreholes": Design(lambda rng: boreholes(rng, 30, 20), (800, 10)),
    "dense holes": Design(lambda rng: boreholes(rng, 12, 100), (1500, 8), noise=0.05),
    "noisy holes": Design(lambda rng: boreholes(rng, 30, 20), (800, 10), noise=0.7),
    "slanted": Design(slanted, (800, 10)),
    "smooth holes": Design(lambda rng: boreholes(rng, 30, 15), (800, 15), noise=0.1, nu=1.5),
    "nu = 1": Design(lambda rng: boreholes(rng, 20, 15), (800, 15), noise=0.1, nu=1.0),
    "scattered": Design(lambda rng: rng.random((500, 3)) * [1000, 1000, 100], (500, 30)),
    "casts": Design(casts, (500, 300), noise=0.1, lonlat=True),
    "section": Design(lambda rng: boreholes(rng, 25, 24, 3)[:, ::2], (600, 0.6), 0.1, nu=1.0),
}


def covariance(a: Array, b: Array, ranges: Array, nu: float, lonlat: bool) -> Array:
    """Matérn's, with chords on the sphere."""

    def scaled(points: Array) -> Array:
        level = points[:, :-1]
        if lonlat:
            lon, lat = np.radians(level).T
            level = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return np.c_[level / ranges[0], points[:, -1] / ranges[1]]

    x = np.maximum(np.sqrt(8 * nu) * cdist(scaled(a), scaled(b)), 1e-12)
    if nu in (0.5, 1.5):
        return np.exp(-x) * (1 + x * (nu == 1.5))
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def simulate(design: Design, seed: int) -> tuple[Array, Array, Array, Array]:
    """Points, values, targets and the field there: anywhere among the points, then close to one."""
    rng = np.random.default_rng(seed)
    points = design.points(rng)
    whole = np.c_[points[:, 0] % 360, points[:, 1:]] if design.lonlat else points
    anywhere = rng.uniform(whole.min(axis=0), whole.max(axis=0), (TARGETS, points.shape[1]))
    steps = rng.normal(0, 0.01, anywhere.shape) * np.ptp(whole, axis=0)
    targets = np.vstack([anywhere, rng.choice(points, TARGETS) + steps])
    every = np.vstack([points, targets])
    matrix = covariance(every, every, np.array(design.ranges), design.nu, design.lonlat)
    field = 10 + np.linalg.cholesky(matrix + 1e-9 * np.eye(len(every))) @ rng.normal(
        size=len(every)
    )
    values = field[: len(points)] + rng.normal(0, design.noise, len(points))
    return points, values, targets, field[len(points) :]


def exact(design: Design, points: Array, values: Array, targets: Array) -> tuple[Array, ...]:
    """The ranges by dense REML, and ordinary kriging's means and sds with them."""
    ones = np.ones(len(values))

    def solve(logs: Array) -> tuple[float, tuple[Array, bool], float, float]:
        matrix = covariance(points, points, np.exp(logs), design.nu, design.lonlat)
        factor = linalg.cho_factor(matrix + np.exp(2 * logs[2]) * np.eye(len(values)))
        weights = linalg.cho_solve(factor, ones)
        mean = weights @ values / weights.sum()
        variance = (values - mean) @ linalg.cho_solve(factor, values - mean) / (len(values) - 1)
        loss = (len(values) - 1) * np.log(variance) + np.log(weights.sum())
        return loss + 2 * np.log(np.diag(factor[0])).sum(), factor, mean, variance

    start = np.log([*design.ranges, design.noise])
    bounds = [(x - 4, x + 4) for x in start]
    logs = optimize.minimize(lambda x: solve(x)[0], start, bounds=bounds, tol=1e-6).x
    _, factor, mean, variance = solve(logs)
    across = covariance(points, targets, np.exp(logs), design.nu, design.lonlat)
    weights = linalg.cho_solve(factor, across)
    of_mean = (1 - weights.sum(axis=0)) ** 2 / linalg.cho_solve(factor, ones).sum()
    sds = np.sqrt(variance * (1 - np.sum(weights * across, axis=0) + of_mean))
    return np.exp(logs[:2]), mean + (values - mean) @ weights, sds


def trial(design: Design, seed: int) -> dict[str, float]:
    points, values, targets, truth = simulate(design, seed)
    coords = tuple("xyz"[: points.shape[1]])
    data = pd.DataFrame(points, columns=list(coords)).assign(v=values)
    posterior = fit_automatically(
        "v ~ 1", data, coords, targets=targets, lonlat=design.lonlat, nu=design.nu, vertical=True
    )
    found = posterior.predict(targets)
    table = posterior.parameter_table().loc[RANGES]
    ranges, means, sds = exact(design, points, values, targets)
    row = {"nodes": posterior.fields["field"].mesh.n_nodes}
    for k, name in enumerate(("horizontal", "vertical")):
        estimate, _, lower, upper = table.iloc[k]
        row[f"{name} / true"] = estimate / design.ranges[k]
        row[f"{name} / exact"] = estimate / ranges[k]
        row[f"{name} covered"] = float(lower <= design.ranges[k] <= upper)
    errors = (found["mean"] - truth).to_numpy()
    for name, rows in (("anywhere", slice(TARGETS)), ("close", slice(TARGETS, None))):
        row[f"RMSE / exact, {name}"] = np.linalg.norm(errors[rows]) / np.linalg.norm(
            (means - truth)[rows]
        )
        row[f"sd / exact, {name}"] = np.mean((found["sd"].to_numpy() / sds)[rows])
        row[f"covered, {name}"] = np.mean((np.abs(errors) < 1.96 * found["sd"].to_numpy())[rows])
    row["sd / exact, 5%"], row["sd / exact, 95%"] = np.quantile(found["sd"] / sds, [0.05, 0.95])
    return row


def krige_large(points: Array, values: Array, targets: Array, truth: Array) -> dict[str, float]:
    seconds, found = timed(lambda: fs.krige(points, values, targets))
    return {
        "samples": len(points),
        "seconds": seconds,
        "peak GB": peak_gb(),
        "horizontal (500)": found.attrs["params"][RANGES[0]],
        "vertical (8)": found.attrs["params"][RANGES[1]],
        "covered": float(np.mean((found["lower"] < truth) & (truth < found["upper"]))),
    }


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=20, help="0 leaves the study out")
    parser.add_argument("--designs", default=",".join(DESIGNS))
    parser.add_argument("--samples", type=int, default=5000, help="0 leaves the large run out")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fs.InputWarning)
    rows = []
    for name in options.designs.split(",") if options.seeds else ():
        trials = pd.DataFrame([trial(DESIGNS[name], seed) for seed in range(options.seeds)])
        ratios = trials.filter(regex="(horizontal|vertical) /").median()
        rows.append({"design": name, **trials.mean(), **ratios})
    if rows:
        report(rows, "volumes")
    if options.samples:
        design = Design(lambda rng: boreholes(rng, options.samples // 50, 50), (500, 8))
        report([isolated(krige_large, *simulate(design, 0))], "volumes_large")


if __name__ == "__main__":
    main()
