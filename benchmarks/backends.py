"""Whole jobs by cvxopt's CHOLMOD, which a plain install has, beside scikit-sparse's."""

import os

import numpy as np

import femspde as fs
from benchmarks.measure import best_time, report, square_data, square_mesh, square_model, timed

_LIBRARIES = ("scikit-sparse", "cvxopt")
_STATIONS = 20_000
_NODES = 100_000


def main() -> None:
    mesh = square_mesh(_NODES)
    table = square_data(mesh, _STATIONS)
    points, values = table[["x", "y"]].to_numpy(), table["z"].to_numpy()
    targets = np.random.default_rng(1).random((10_000, 2))
    seconds: dict[str, dict[str, float]] = {}
    likelihoods = []
    for library in _LIBRARIES:
        os.environ["FEMSPDE_BACKEND"] = library
        fs.krige(points[:3000], values[:3000], targets)  # loads the compiled loops
        model = square_model(fs.Mesh(mesh.vertices, mesh.cells), table)  # shares no analysis
        gradient = model.log_likelihood_and_gradient
        first, (likelihood, _) = timed(gradient)
        likelihoods.append(likelihood)
        seconds[library] = {
            f"Analysis, likelihood and gradient, {mesh.n_nodes:,} nodes": first,
            "Likelihood and gradient again": best_time(gradient, 3),
            f"`krige`, {_STATIONS:,} stations": best_time(
                lambda: fs.krige(points, values, targets), 2
            ),
        }
    np.testing.assert_allclose(*likelihoods, rtol=1e-8)
    compiled, wheel = seconds.values()
    rows = [
        {"Job": job, "scikit-sparse, s": own, "cvxopt, s": wheel[job], "Ratio": wheel[job] / own}
        for job, own in compiled.items()
    ]
    report(rows, "backends")


if __name__ == "__main__":
    main()
