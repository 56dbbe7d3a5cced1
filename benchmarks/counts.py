"""A Poisson fit beside a Gaussian one, at 20,000 nodes and 20,000 observations."""

import numpy as np

import femspde as fs
from benchmarks.measure import best_time, report, square_data, square_mesh


def main() -> None:
    mesh = square_mesh(20_000)
    table = square_data(mesh, 20_000)
    table["n"] = np.random.default_rng(1).poisson(np.exp(1 + table.truth))

    def fit(formula: str, family: fs.Family) -> None:
        fs.Model(
            formula, table, coords=("x", "y"), fields={"u": fs.Matern(mesh)}, family=family
        ).fit()

    gaussian = best_time(lambda: fit("z ~ 1", fs.Gaussian()), 3)
    poisson = best_time(lambda: fit("n ~ 1", fs.Poisson()), 3)
    row = {"Nodes": mesh.n_nodes, "Gaussian (s)": gaussian, "Poisson (s)": poisson}
    report([row | {"Ratio": poisson / gaussian, "Target": "≤ 5"}], "counts")


if __name__ == "__main__":
    main()
