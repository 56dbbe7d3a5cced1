"""The error of DEMF's covariance in time, with linear and with quadratic bases."""

import warnings

import numpy as np
from scipy import linalg

import femspde as fs
from benchmarks.measure import report

RANGES = 4  # in time, that the knots span
TIMES = np.linspace(0, RANGES, 769)
LINE = fs.interval_mesh(np.linspace(0, 4, 41))
MIDDLE = 20


def error(order: str, basis: str, steps: int) -> float:
    """The largest between any two times, as a share of the variance. Each mode of the mesh is
    compared with the Matérn process that it is in continuous time."""
    knots = np.linspace(0, RANGES, RANGES * steps + 1)
    field = fs.DEMF(LINE, knots, order=order, time_basis=basis)
    field = field.with_params(range_space=1, range_time=1, sigma=1)
    (in_time, in_space, _), nu = field.order, field.smoothness[1]
    values, vectors = linalg.eigh(LINE.stiffness().toarray(), LINE.mass().toarray())
    modes = 1 + values / (8 * nu)
    shares = vectors[MIDDLE] ** 2 * modes ** -(nu + 0.5)
    x = TIMES[:, None] * np.sqrt(8 * in_time - 4) * modes ** (in_space / 2)
    expected = (np.exp(-x) * (1 + (in_time == 2) * x)) @ shares / shares.sum()
    points = np.column_stack([np.full(len(TIMES), LINE.vertices[MIDDLE, 0]), TIMES])
    variance = fs.Matern(LINE, range=1, sigma=1, nu=nu).variance()[MIDDLE]
    found = field.covariance(points, points) / variance
    return float(np.abs(found - linalg.toeplitz(expected)).max())


if __name__ == "__main__":
    warnings.simplefilter("ignore", fs.MeshWarning)
    rows = [
        {"Steps in a range": steps}
        | {
            order: " / ".join(f"{error(order, b, steps):.2g}" for b in ("linear", "quadratic"))
            for order in "ABCD"
        }
        for steps in (2, 4, 8, 16, 32)
    ]
    report(rows, "time_basis")
