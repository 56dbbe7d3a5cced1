"""The whole fit of Lindgren et al.'s predictor (26) by `Iterative`, from the default start.

Give models as "A" or "B:10000" (an order, and the nodes) to run only those.
"""

import sys

import femspde as fs
from benchmarks.measure import isolated, peak_gb, report, timed
from benchmarks.space_time import NODES, TRUTH, paper_model, unit

MODELS = ["A", "B", "C", "D", "A:10000", "B:10000"]


def fit(order: str, nodes: int) -> dict:
    model = paper_model(order, nodes=nodes, seasonal=True, solver=fs.Iterative())
    seconds, posterior = timed(model.fit)
    table = posterior.parameter_table()
    assert posterior.convergence.converged
    print(table.to_string(), repr(posterior.log_likelihood), posterior.convergence, sep="\n")
    return {
        "Model": order,
        "Nodes": nodes,
        "Seconds": seconds,
        "In T": seconds / unit(),
        "Peak GB": peak_gb(),
        "Worst error, in sds": ((table.estimate - list(map(TRUTH.get, table.index))) / table.sd)
        .abs()
        .max(),
        "Worst Monte Carlo error, in sds": (table.mc_error / table.sd).max(),
    }


def main() -> None:
    print(f"T = {unit():.2f} s", flush=True)
    rows = []
    for model in sys.argv[1:] or MODELS:
        order, _, nodes = model.partition(":")
        rows.append(isolated(fit, order, int(nodes or NODES)))
        print(rows[-1], flush=True)
    report(rows, "paper_fit")


if __name__ == "__main__":
    main()
