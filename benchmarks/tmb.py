"""A Poisson fit beside TMB, the engine of sdmTMB, on one mesh of 20,000 nodes with 20,000 counts.

It needs R and TMB: on Debian, apt install r-cran-tmb r-cran-rcppeigen r-base-dev.
"""

import shutil
import subprocess
from pathlib import Path

import numpy as np
from scipy import io, sparse

import femspde as fs
from benchmarks.measure import OUTPUT, report, square_data, square_mesh, timed

SIZE = 20_000
ROUNDS = 2
NAMES = ["u.range", "u.sigma"]


def has_tmb() -> bool:
    command = ["Rscript", "-e", "library(TMB)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def with_tmb(mesh: fs.Mesh, points, counts, start: list[float]) -> np.ndarray:
    """Its seconds, which leave out compiling; its log-likelihood; and its estimates."""
    folder = OUTPUT / "tmb"
    shutil.copytree(Path(__file__).with_name("tmb_model"), folder, dirs_exist_ok=True)
    mass, stiffness = mesh.mass(), mesh.stiffness()
    matrices = {
        "projector": mesh.projector(points),
        "mass": mass,
        "stiffness": stiffness,
        "bending": stiffness @ sparse.diags_array(1 / mass.diagonal()) @ stiffness,
    }
    for name, matrix in matrices.items():
        io.mmwrite(folder / f"{name}.mtx", matrix, symmetry="general", precision=17)
    np.savetxt(folder / "counts.txt", counts)
    np.savetxt(folder / "start.txt", start)
    subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return np.loadtxt(folder / "result.txt")


def main() -> None:
    if not has_tmb():
        print(f"Skipped: {__doc__}")
        return
    mesh = square_mesh(SIZE)
    table = square_data(mesh, SIZE)
    table["n"] = np.random.default_rng(1).poisson(np.exp(1 + table.truth))

    def model(rows: int, on: fs.Mesh) -> fs.Model:
        fields = {"u": fs.Matern(on)}
        return fs.Model(
            "n ~ 1", table[:rows], coords=("x", "y"), fields=fields, family=fs.Poisson()
        )

    model(2000, square_mesh(2000)).fit()  # loads the compiled code
    start = [model(SIZE, mesh).params[name] for name in NAMES]
    ours, theirs = [], []
    for _ in range(ROUNDS):
        seconds, posterior = timed(lambda: model(SIZE, mesh).fit())
        ours.append([seconds, posterior.log_likelihood, *map(posterior.params.get, NAMES)])
        theirs.append(with_tmb(mesh, table[["x", "y"]], table.n, start))
    ours, theirs = np.min(ours, axis=0), np.min(theirs, axis=0)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-3, rtol=0)
    np.testing.assert_allclose(ours[2:], theirs[2:], rtol=1e-3)
    columns = ["Seconds", "Log-likelihood", "Range", "Sigma"]
    rows = [
        {
            "Program": name,
            **dict(zip(columns, found, strict=True)),
            "Times femspde's": found[0] / ours[0],
        }
        for name, found in (("femspde", ours), ("TMB", theirs))
    ]
    report(rows, "tmb")


if __name__ == "__main__":
    main()
