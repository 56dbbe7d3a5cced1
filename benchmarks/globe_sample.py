"""One sample of a ν = ½ field of range 1,000 km on the sphere, by both methods."""

import numpy as np

import femspde as fs
from benchmarks.measure import isolated, peak_gb, report, timed


def run(nodes: int, method: str) -> dict:
    def draw(mesh: fs.Mesh) -> np.ndarray:
        if method == "Matern.sample":
            return fs.Matern(mesh, range=1000, sigma=1, nu=0.5).sample(rng=0)
        return fs.sample_spectrum(mesh, fs.spectral.matern(range=1000, sigma=1, nu=0.5), rng=0)

    draw(fs.sphere_mesh(max_edge=2000))  # loads the compiled code
    meshing, mesh = timed(lambda: fs.sphere_mesh(max_edge=30_700 / nodes**0.5))
    seconds, sample = timed(lambda: draw(mesh))
    return {
        "Method": method,
        "Nodes": mesh.n_nodes,
        "Mesh (s)": meshing,
        "Sample (s)": seconds,
        "Peak GB": peak_gb(),
        "sd": sample.std(),
    }


def main() -> None:
    rows = []
    for method in ("sample_spectrum", "Matern.sample"):
        small, large = (isolated(run, nodes, method) for nodes in (100_000, 1_000_000))
        growth = np.log(large["Sample (s)"] / small["Sample (s)"]) / np.log(
            large["Nodes"] / small["Nodes"]
        )
        rows += [small, large | {"Exponent": growth}]
    report(rows, "globe_sample")


if __name__ == "__main__":
    main()
