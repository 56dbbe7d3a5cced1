"""What the end of a search leaves in doubt."""

import numpy as np

from femspde._types import Array
from femspde.inference._fitting.objective import Evaluation, Objective
from femspde.inference._fitting.optimise import Bounds, Convergence, definite

# All on the unbounded scale.
AT_BOUND = 1e-9
_GROWN = np.log(5.0)  # beyond what the data's scales suggest
_VANISHED = np.log(5.0)  # below what they suggest for a sigma
_FLAT_SD = 10.0  # a standard error from which the likelihood counts as flat
_PRESSING = 1.0  # a gradient against a bound that shows an optimum well beyond it


def find_doubts(
    objective: Objective, point: Evaluation, report: Convergence, typical: Array, bounds: Bounds
) -> tuple[str, ...]:
    """A vanishing variance, or a family at its limit, is an answer; a runaway field is not."""
    doubts = []
    if not report.converged:
        doubts.append(
            f"The fit did not converge: {report.message}. Try other start values, priors, or a "
            "simpler model."
        )
    doubts += _runaways(objective, point, typical, bounds)
    doubts += _held_back(objective, point, bounds)
    return tuple(doubts)


def _runaways(objective: Objective, point: Evaluation, typical: Array, bounds: Bounds) -> list[str]:
    """Ranges and sigmas that grew to where the likelihood is flat, or to the limit of the search.

    On a flat ridge, rounding decides where the search stops, but not that the ridge is flat.
    """
    units = np.array([parameter.unit or "" for parameter in objective.parameters.values()])
    owners = np.array([name.rpartition(".")[0] for name in objective.names])
    growth = point.position - typical
    vanished = owners[(units == "response") & (growth < -_VANISHED)]
    watched = (units != "") & ~np.isin(owners, vanished)
    runaway = watched & (point.position >= bounds.upper - AT_BOUND)
    if (grown := watched & (growth > _GROWN)).any():
        values, vectors = definite(point.curvature())
        variances = vectors**2 @ (1 / values)
        runaway |= grown & (variances > _FLAT_SD**2)
    by_field: dict[str, list[str]] = {}
    for k in np.flatnonzero(runaway):
        by_field.setdefault(owners[k], []).append(objective.names[k])

    params = point.laplace.params
    cause = (
        ""
        if point.laplace.assembly.quadratic
        else ", as when a field separates zeros from the rest"
    )
    doubts = []
    for first, *others in by_field.values():
        along = "".join(f", and {name} to {params[name]:.3g}" for name in others)
        doubts.append(
            f"{first} grew to {params[first]:.3g}{along}, and the likelihood does not fall beyond: "
            f"the data do not determine it{cause}. Give it a prior, or hold it fixed."
        )
    return doubts


def _held_back(objective: Objective, point: Evaluation, bounds: Bounds) -> list[str]:
    """Parameters that press on a limit of the search, about a start that may be far off."""
    responses = objective.model.responses.items()
    exact_data = [f"{p}noise.sigma" for p, response in responses if response.likelihood.normal]
    falling = (point.position <= bounds.lower + AT_BOUND) & (point.gradient < -_PRESSING)
    rising = (point.position >= bounds.upper - AT_BOUND) & (point.gradient > _PRESSING)
    rising &= [not parameter.unit for parameter in objective.parameters.values()]  # no runaway
    return [
        f"{name} stopped at {point.laplace.params[name]:.3g}, the limit of the search, though the "
        "likelihood still rises. Start it nearer to its estimate, or give it a prior."
        for name, pressing in zip(objective.names, falling | rising, strict=True)
        if pressing and name not in exact_data
    ]
