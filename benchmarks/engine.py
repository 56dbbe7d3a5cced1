"""The engine's costs, in units of one bare CHOLMOD factorisation of the same posterior matrix."""

from contextlib import nullcontext
from itertools import product

import numpy as np
from scipy import sparse
from sksparse import cholmod
from threadpoolctl import threadpool_limits

import femspde as fs
from benchmarks.measure import (
    best_time,
    peak_gb,
    report,
    square_data,
    square_mesh,
    square_model,
    timed,
)
from femspde.linalg._threads import serial_openmp


def bare_factorisation(mesh: fs.Mesh, table) -> float:
    """The numeric phase alone, in place, at the best of the thread settings."""
    design = sparse.hstack([mesh.projector(table[["x", "y"]]), np.ones((len(table), 1))])
    prior = sparse.block_diag([fs.Matern(mesh, range=0.2, sigma=1).precision(), [[0.0]]])
    matrix = sparse.csc_matrix(sparse.tril(prior + design.T @ design / 0.09))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    factor = cholmod.analyze(matrix, mode="supernodal", ordering_method="metis")
    times = []
    for openmp, threads in product((nullcontext, serial_openmp), (1, None)):
        with openmp(), threadpool_limits(threads, "blas"):
            times.append(best_time(lambda: factor.cholesky_inplace(matrix)))
    return min(times)


def main() -> None:
    mesh = square_mesh(100_000)
    table = square_data(mesh, 100_000)
    points = np.random.default_rng(1).random((10**6, 2))
    model = square_model(mesh, table)
    model.log_likelihood_and_gradient()  # the symbolic analysis, which is done once

    def variances() -> float:
        posterior = model.condition()
        return timed(lambda: posterior.field("field"))[0]

    def locate_afresh() -> float:
        fresh = fs.Mesh(mesh.vertices, mesh.cells)
        return timed(lambda: fresh.projector(points))[0]

    work = [
        ("A further log-likelihood", best_time(model.log_likelihood), 2),
        ("All posterior variances", min(variances() for _ in range(5)), 4),
        ("Log-likelihood with gradient", best_time(model.log_likelihood_and_gradient), 7),
        ("Locating 1,000,000 points, index included", min(locate_afresh() for _ in range(3)), 5),
    ]
    peak, unit = peak_gb(), bare_factorisation(mesh, table)
    print(f"{mesh}\nBare factorisation {unit:.3f} s; peak memory {peak:.2f} GB (target 2)\n")
    report(
        [{"Work": w, "Seconds": t, "Ratio": t / unit, "Target": f"≤ {r}"} for w, t, r in work],
        "engine",
    )


if __name__ == "__main__":
    main()
