"""One draw at n and at 10n scattered points: does the time grow faster than n log n?"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks.measure import isolated, peak_gb, report, side_by_side
from femspde import spectral

# Each gives a model for the unit square or cube, from the typical distance between points.
CASES = {
    "Matérn, ν = 1, denser points": lambda gap: spectral.matern(range=0.2),
    "Matérn, ν = 1, wider region": lambda gap: spectral.matern(range=10 * gap),
    "Matérn, ν = ½": lambda gap: spectral.matern(range=0.2, nu=0.5),
    "Matérn, ν = 1, in a volume": lambda gap: spectral.matern(range=0.2, dim=3),
    "DEMF B at 5 times": lambda gap: spectral.demf("B", range_space=0.2),
}


def draw(case: str, count: int) -> Callable[[], np.ndarray]:
    model = CASES[case](count**-0.5)
    points = np.random.default_rng(0).random((count, model.dim))
    times = np.arange(5) / 4 if model.temporal else None
    return partial(model.simulate_at, points, times=times, rng=0)


def measure(case: str, count: int, library: bool) -> list[float]:
    with patch.dict(sys.modules, {} if library else {"ducc0": None}):
        return [*side_by_side(draw(case, count), draw(case, 10 * count), 3), peak_gb()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=30_000, help="n")
    count = parser.parse_args().points
    rows = []
    for case, library in [*((case, True) for case in CASES), (next(iter(CASES)), False)]:
        few, many, gb = isolated(measure, case, count, library)
        rows.append(
            {
                "Model": case if library else f"{case}, without ducc0",
                f"Seconds at {count:,}": few,
                f"At {10 * count:,}": many,
                "Ratio": many / few,
                "That of n log n": 10 * np.log(10 * count) / np.log(count),
                "GB": gb,
            }
        )
    report(rows, "scattered")


if __name__ == "__main__":
    main()
