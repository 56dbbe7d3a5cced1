"""Large problems: a million nodes exactly, five million iteratively, and a complete panel."""

import logging
import sys

import numpy as np
import pandas as pd

import femspde as fs
from benchmarks.measure import isolated, peak_gb, report, square_mesh, timed
from benchmarks.space_time import paper_model
from femspde.inference._model import assemblies_of

RANGE = 0.05


def observations(count: int) -> pd.DataFrame:
    rng, side = np.random.default_rng(0), 4096
    field = fs.spectral.matern(range=RANGE).simulate((side, side), 1 / side, rng=rng)[0]
    cells = rng.choice(side**2, count, replace=False)
    table = pd.DataFrame(np.column_stack(np.divmod(cells, side)) / side, columns=["x", "y"])
    return table.assign(truth=field.flat[cells], z=field.flat[cells] + rng.normal(0, 0.3, count))


def model_of(mesh: fs.Mesh, table: pd.DataFrame, solver) -> fs.Model:
    fields = {"u": fs.Matern(mesh, range=RANGE, sigma=1)}
    return fs.Model(
        "z ~ 1", table, coords=("x", "y"), fields=fields, family=fs.Gaussian(0.3), solver=solver
    )


def exact(nodes: int) -> dict:
    table = observations(nodes)
    # Loads the compiled code.
    model_of(square_mesh(500), table[:500], "auto").condition().field("u")
    meshing, mesh = timed(lambda: square_mesh(nodes))
    mean, posterior = timed(lambda: model_of(mesh, table, "auto").condition())
    times = {
        "Mesh": meshing,
        "Likelihood and mean": mean + timed(lambda: posterior.log_likelihood)[0],
    }
    times["All sds"] = timed(lambda: posterior.field("u"))[0]
    return {"Nodes": mesh.n_nodes, **times, "Total (s)": sum(times.values()), "Peak GB": peak_gb()}


def iterative(nodes: int, draws: int = 8) -> dict:
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("femspde").setLevel("INFO")
    table = observations(nodes + 10_000)
    known, targets = table[:nodes], table[nodes:]
    meshing, mesh = timed(lambda: square_mesh(nodes))
    mean, posterior = timed(lambda: model_of(mesh, known, fs.Iterative(draws, 1e-4)).condition())
    sds, found = timed(lambda: posterior.predict(targets))
    errors = found["mean"] - targets.truth
    times = {"Mesh (s)": meshing, "Mean (s)": mean, f"{draws} draws and sds (s)": sds}
    accuracy = {
        "RMSE": np.sqrt(np.mean(errors**2)),
        "Mean sd": found.sd.mean(),
        "Its stated error": found.sd_error.mean(),
    }
    return {"Nodes": mesh.n_nodes, **times, **accuracy, "Peak GB": peak_gb()}


def panel(order: str) -> dict:
    times, values = {}, []
    for solver in ("banded", "panel"):
        model = paper_model(order, missing=0, solver=solver)
        assemblies_of(model).at(model.params).unit_grams  # noqa: B018  (set-up, common to both)
        times[solver], value = timed(model.log_likelihood)
        values.append(value)
    np.testing.assert_allclose(*values, rtol=1e-11)
    return {
        "Model": order,
        "General (s)": times["banded"],
        "Panel (s)": times["panel"],
        "Ratio": times["banded"] / times["panel"],
    }


def main(parts: list[str]) -> None:
    if "exact" in parts:
        small, large = (isolated(exact, nodes) for nodes in (100_000, 1_000_000))
        growth = np.log(large["Total (s)"] / small["Total (s)"]) / np.log(
            large["Nodes"] / small["Nodes"]
        )
        report([small, large | {"Exponent": growth}], "size_exact")
    if "panel" in parts:
        report([isolated(panel, order) for order in "ABCD"], "size_panel")
    if "iterative" in parts:
        report([isolated(iterative, 5_000_000)], "size_iterative")


if __name__ == "__main__":
    main(sys.argv[1:] or ["exact", "panel", "iterative"])
