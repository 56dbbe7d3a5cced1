"""`krige` on evenly spread stations, beside the last release, which needs the git history."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import femspde as fs
from benchmarks.measure import report, timed
from scripts.check_api import RELEASES, unpack

# Stations on the unit square, the range, and the noise's sd. The field's is 1.
DESIGNS = [
    (100, 0.3, 0.3),
    (300, 0.1, 0.2),
    (300, 1, 0.1),
    (600, 0.3, 0.1),
    (1000, 0.05, 0.3),
    (1250, 0.2, 0.3),
    (5000, 0.2, 0.3),
    (20_000, 0.2, 0.3),
]
WAVES = 3000
ROUNDS = 3


def simulate(count: int, range_: float, noise: float) -> tuple[np.ndarray, ...]:
    """Stations, values, targets and the truth there: a sum of waves with the Matérn spectrum."""
    rng = np.random.default_rng(count)
    points = rng.random((count + min(10_000, 2 * count), 2))
    waves = 8**0.5 / range_ * rng.standard_normal((2, WAVES)) / rng.chisquare(2, WAVES) ** 0.5
    phases = rng.uniform(0, 2 * np.pi, WAVES)
    sums = [
        np.cos((part @ waves + phases).astype("f4")).sum(1) for part in np.array_split(points, 20)
    ]
    field = np.concatenate(sums) * (2 / WAVES) ** 0.5
    return points[:count], rng.normal(field[:count], noise), points[count:], field[count:]


def measure() -> list[tuple[float, float]]:
    """The seconds and the coverage on each design, by whichever femspde was imported."""
    warnings.simplefilter("ignore")
    fs.krige(*simulate(60, 0.3, 0.3)[:3])
    results = []
    for design in DESIGNS:
        *given, truth = simulate(*design)
        seconds, found = timed(lambda given=given: fs.krige(*given))
        results.append((seconds, np.mean((found.lower < truth) & (truth < found.upper))))
    return results


def measure_in(tree: Path) -> list[list[float]]:
    code = "import json, benchmarks.even as even; print(json.dumps(even.measure()))"
    paths = {"PYTHONPATH": os.pathsep.join([str(tree), str(Path.cwd())])}
    command = [sys.executable, "-c", code]
    return json.loads(subprocess.check_output(command, cwd=tree, env=os.environ | paths))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        unpack(RELEASES[-1], Path(folder))
        runs = [[measure_in(tree) for tree in (Path(folder), Path.cwd())] for _ in range(ROUNDS)]
    rows = [
        dict(zip(["Stations", "Range", "Noise"], design, strict=True))
        | {"Seconds": now[0], "Release": before[0], "Ratio": now[0] / before[0]}
        | {"Coverage": now[1], "The release's": before[1]}
        for design, before, now in zip(DESIGNS, *np.min(runs, axis=0), strict=True)
    ]
    report(rows, "even")


if __name__ == "__main__":
    main()
