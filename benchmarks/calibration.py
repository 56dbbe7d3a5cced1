"""`krige` beside an exact Gaussian process with its own REML fit, on awkward designs."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats
from scipy.spatial.distance import cdist

import femspde as fs
from benchmarks.measure import report

RADIUS = 6371.0088
TARGETS = 300  # among the stations, and as many again up to an extent beyond them
Layout = Callable[[np.random.Generator, int], np.ndarray]


def even(rng, count):
    return rng.random((count, 2))


def lattice(rng, count):
    """Stations on a lattice; the last rows, which become targets, lie between them."""
    side = int(np.sqrt(count - TARGETS))
    nodes = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1).T
    return np.vstack([nodes, rng.random((count - len(nodes), 2))])


def clusters(number, width):
    def layout(rng, count):
        centres = np.vstack([[0, 0], [1, 0.3], rng.random((number - 2, 2))])
        return centres[rng.integers(number, size=count)] + width * rng.random((count, 2))

    return layout


def nested(rng, count):
    """Clusters of clusters of clusters."""
    points = np.zeros((count, 2))
    for width in (1, 0.1, 0.01):
        points += width * rng.random((5, 2))[rng.integers(5, size=count)]
    return points + 0.002 * rng.random((count, 2))


def town(rng, count):
    """A dense town in a sparse country."""
    widths = np.where(rng.random((count, 1)) < 0.6, 0.04, 1)
    return 0.5 + widths * (rng.random((count, 2)) - 0.5)


def strip(rng, count):
    along, across = rng.random(count), rng.uniform(-0.02, 0.02, count)
    return np.c_[along + across, along - across]


def ring(rng, count):
    angles, radii = rng.uniform(0, 2 * np.pi, count), rng.uniform(0.46, 0.5, count)
    return 0.5 + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def tracks(rng, count):
    along, line = rng.random(count), rng.integers(4, size=count)
    return np.c_[along, line / 3 + 0.05 * np.sin(9 * along + line)]


def remote(rng, count):
    return np.vstack([[1, 1], 0.05 * rng.random((count - 1, 2))])


class Design(NamedTuple):
    """The range is a share of the extent, and the field's sd is 1. With `degrees`, the unit square
    is a box of that size on the sphere, whose corner is at `corner`; 360 is the whole globe."""

    name: str
    layout: Layout
    stations: int
    range: float
    noise: float
    degrees: float = 0
    corner: tuple[float, float] = (0, 0)


DESIGNS = [
    Design("even", even, 100, 0.3, 0.3),
    Design("even", even, 300, 0.1, 0.2),
    Design("even", even, 300, 1, 0.1),
    Design("even", even, 500, 4, 0.05),
    Design("even", even, 1000, 0.05, 0.3),
    Design("even", even, 1000, 0.3, 1),
    Design("even", even, 600, 0.3, 0.1),
    Design("lattice", lattice, 400, 0.25, 0.3),
    Design("3 plots", clusters(3, 0.002), 200, 0.001, 0.1),
    Design("3 plots", clusters(3, 0.002), 300, 0.5, 0.01),
    Design("6 clusters", clusters(6, 0.02), 400, 0.005, 0.3),
    Design("12 clusters", clusters(12, 0.05), 300, 0.05, 0.2),
    Design("30 clusters", clusters(30, 0.03), 600, 0.3, 0.1),
    Design("nested", nested, 500, 0.003, 0.3),
    Design("nested", nested, 500, 0.1, 0.1),
    Design("town", town, 500, 0.02, 0.2),
    Design("town", town, 400, 0.4, 0.2),
    Design("strip", strip, 800, 0.03, 0.2),
    Design("strip", strip, 200, 0.3, 0.3),
    Design("strip", strip, 300, 3, 0.05),
    Design("ring", ring, 400, 0.08, 0.2),
    Design("ring", ring, 150, 1, 0.1),
    Design("tracks", tracks, 600, 0.04, 0.2),
    Design("tracks", tracks, 300, 0.4, 0.1),
    Design("remote site", remote, 200, 0.015, 0.2),
    Design("remote site", remote, 300, 0.2, 0.05),
    Design("sphere: date line", even, 300, 0.2, 0.2, 20, (170, -10)),
    Design("sphere: Arctic ring", ring, 300, 0.1, 0.3, 14, (0, 75)),
    Design("sphere: 3 plots", clusters(3, 0.003), 240, 0.001, 0.2, 1, (8, 47)),
    Design("sphere: strip", strip, 500, 0.04, 0.2, 10, (-70, -40)),
    Design("sphere: globe", even, 600, 0.15, 0.2, 360),
    Design("sphere: global clusters", clusters(20, 0.03), 500, 0.03, 0.3, 360),
]


def lonlat(design, unit):
    if design.degrees == 360:
        heights = 2 * (unit[:, 1] % 1) - 1
        return np.c_[360 * unit[:, 0] - 180, np.degrees(np.arcsin(heights))]
    points = design.corner + design.degrees * unit
    return np.c_[points[:, 0], np.where(points[:, 1] > 90, 180 - points[:, 1], points[:, 1])]


def cartesian(points):
    lon, lat = np.radians(points).T
    return RADIUS * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def correlation(distances, range_):
    scaled = np.maximum(np.sqrt(8) * distances / range_, 1e-12)
    return scaled * special.k1(scaled)


def exact_kriging(between, to_targets, values):
    """Ordinary kriging at the REML estimates, with the best of many ranges as their start."""
    count = len(values)
    both = np.c_[np.ones(count), values]

    def profile(logs):
        matrix = correlation(between, np.exp(logs[0])) + np.exp(2 * logs[1]) * np.eye(count)
        factor = linalg.cho_factor(matrix, lower=True)
        (ones, cross), (_, squares) = both.T @ linalg.cho_solve(factor, both)
        variance = (squares - cross**2 / ones) / (count - 1)
        logdet = 2 * np.log(np.diag(factor[0])).sum() + np.log(ones)
        return (count - 1) * np.log(variance) + logdet, factor, variance, cross / ones, ones

    shortest, longest = np.median(np.sort(between)[:, 1]), between.max()
    ranges = np.log(np.geomspace(shortest, 5 * longest, 8))
    start = min(([r, n] for r in ranges for n in (-3.5, -1)), key=lambda logs: profile(logs)[0])
    bounds = [(np.log(shortest / 10), np.log(100 * longest)), (-8, 4)]
    best = optimize.minimize(
        lambda logs: profile(logs)[0], start, bounds=bounds, options={"eps": 1e-5}
    )
    _, factor, variance, mean, ones = profile(best.x)
    cross = correlation(to_targets, np.exp(best.x[0]))
    weights = linalg.cho_solve(factor, cross)
    left = 1 - np.sum(cross * weights, axis=0) + (1 - weights.sum(axis=0)) ** 2 / ones
    return mean + weights.T @ (values - mean), np.sqrt(variance * left)


def crps(truth, mean, sd):
    z = (truth - mean) / sd
    return np.mean(sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5))


def simulate(design, seed):
    """The stations, their values, the targets, the truth there, and the exact means and sds."""
    rng = np.random.default_rng(seed)
    count = design.stations
    unit = np.vstack([design.layout(rng, count + TARGETS), rng.uniform(-1, 2, (TARGETS, 2))])
    points = lonlat(design, unit) if design.degrees else 1000 * unit
    places = cartesian(points) if design.degrees else points
    distances = cdist(places, places)
    extent = np.ptp(places[:count], axis=0).max()
    covariance = correlation(distances, design.range * extent) + 1e-10 * np.eye(len(unit))
    truth = np.linalg.cholesky(covariance) @ rng.standard_normal(len(unit))
    values = truth[:count] + design.noise * rng.standard_normal(count)
    exact = exact_kriging(distances[:count, :count], distances[:count, count:], values)
    return points[:count], values, points[count:], truth[count:], *exact


def assess(design, stations, values, targets, truth, mean, sd):
    """The ratios of the CRPS, and the shares of sds within a tenth: over all targets, and among
    the stations."""
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.InputWarning)  # of the remote site
        found = fs.krige(stations, values, targets, lonlat=bool(design.degrees))
    seconds = time.perf_counter() - started
    ours, close = found[["mean", "sd"]].to_numpy().T, np.abs(found["sd"].to_numpy() / sd - 1) < 0.1
    among = slice(TARGETS)
    return {
        "Design": design.name,
        "Stations": design.stations,
        "Range": design.range,
        "Noise": design.noise,
        "CRPS": crps(truth, *ours) / crps(truth, mean, sd),
        "CRPS among": crps(truth[among], *ours[:, among])
        / crps(truth[among], mean[among], sd[among]),
        "Sds close": close.mean(),
        "Sds close among": close[among].mean(),
        "Seconds": seconds,
    }


def main() -> None:
    first_seed = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    rows = [assess(d, *simulate(d, seed)) for seed, d in enumerate(DESIGNS, first_seed)]
    report(rows, "calibration")
    print(f"Worst CRPS ratio {max(row['CRPS'] for row in rows):.3f} (target ≤ 1.03)")
    print(f"Least share of sds within 10%: {min(row['Sds close'] for row in rows):.3f} (≥ 0.9)")


if __name__ == "__main__":
    main()
