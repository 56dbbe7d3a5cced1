"""What the end of a search leaves in doubt."""

from collections.abc import Iterable

import numpy as np

from femspde._types import Array
from femspde.inference._fitting.objective import FLAT_CURVATURE, Evaluation, Objective
from femspde.inference._fitting.optimise import Bounds, Convergence, definite

# All on the unbounded scale.
AT_BOUND = 1e-9
_GROWN = np.log(5.0)  # beyond what the data's scales suggest
_VANISHED = np.log(5.0)  # below what they suggest for a sigma
_ALIKE = 1e-3  # one less the correlation, of estimates that are not told apart
_INVOLVED = 0.1  # a parameter's least part in a flat direction
_PRESSING = 1.0  # a gradient against a bound that shows an optimum well beyond it


class Doubt(str):
    """A message, with what follows from it.

    Attributes:
        unsettled: The parameters that get no interval.
        warned: Whether `fit` warns of it. A vanishing variance, or a family at its limit, is an
            answer, and is only noted.
        affects_predictions: Whether more than the parameters' own values is in doubt.
    """

    unsettled: tuple[str, ...] = ()
    warned = False
    affects_predictions = False


def doubt(
    message: str,
    unsettled: Iterable[str] = (),
    *,
    warned: bool = False,
    affects_predictions: bool = False,
) -> Doubt:
    made = Doubt(message)
    made.unsettled = tuple(unsettled)
    made.warned = warned
    made.affects_predictions = affects_predictions
    return made


def _owner(name: str) -> str:
    return name.rpartition(".")[0]


def find_doubts(
    objective: Objective, point: Evaluation, report: Convergence, typical: Array, bounds: Bounds
) -> tuple[Doubt, ...]:
    doubts = []
    if not report.converged:
        message = (
            f"The fit did not converge: {report.message}. Try other start values, priors, or a "
            "simpler model."
        )
        doubts.append(doubt(message, warned=True, affects_predictions=True))
    doubts += _runaways(objective, point, typical, bounds)
    doubts += _held_back(objective, point, bounds)
    limits = _at_limits(objective, point, typical, bounds)
    doubts += _collapsed(objective, point, limits)
    told = {name for found in doubts for name in found.unsettled}
    doubts += [_at_limit(point, name, rose) for name, rose in limits.items() if name not in told]
    return (*doubts, *_confounded(objective, told | set(limits)))


def _confounded(objective: Objective, told: set[str]) -> list[Doubt]:
    """Sigmas that the likelihood sees one by one, but not apart from each other."""
    curvature = objective.latest_curvature
    sigmas = [p.unit == "response" and n not in told for n, p in objective.parameters.items()]
    seen = np.flatnonzero(np.array(sigmas, bool) & (np.diag(curvature) > FLAT_CURVATURE))
    scales = np.sqrt(np.diag(curvature)[seen])
    values, vectors = np.linalg.eigh(curvature[np.ix_(seen, seen)] / np.outer(scales, scales))
    flat = np.any(np.abs(vectors[:, np.abs(values) < _ALIKE]) > _INVOLVED, axis=1)
    if flat.sum() < 2:
        return []
    names = [objective.names[k] for k in seen[flat]]
    message = (
        f"The data cannot tell {' from '.join(names)}: only the sum of their variances shows, as "
        "when each group has one row. Drop a term, fix one of them, or give them priors."
    )
    return [doubt(message, names, warned=True, affects_predictions=True)]


def _runaways(
    objective: Objective, point: Evaluation, typical: Array, bounds: Bounds
) -> list[Doubt]:
    """Ranges and sigmas that grew to where the likelihood is flat, or to the limit of the search.

    On a flat ridge, rounding decides where the search stops, but not that the ridge is flat.
    """
    units = np.array([parameter.unit or "" for parameter in objective.parameters.values()])
    owners = np.array([_owner(name) for name in objective.names])
    growth = point.position - typical
    vanished = owners[(units == "response") & (growth < -_VANISHED)]
    watched = (units != "") & ~np.isin(owners, vanished)
    runaway = watched & (point.position >= bounds.upper - AT_BOUND)
    if (grown := watched & (growth > _GROWN)).any():
        values, vectors = definite(point.curvature())
        variances = vectors**2 @ (1 / values)
        runaway |= grown & (variances > 1 / FLAT_CURVATURE)
    by_field: dict[str, list[str]] = {}
    for k in np.flatnonzero(runaway):
        by_field.setdefault(str(owners[k]), []).append(objective.names[k])

    params = point.laplace.params
    quadratic = point.laplace.assembly.quadratic
    cause = "" if quadratic else ", as when a field separates zeros from the rest"
    doubts = []
    shrunk = (units == "length") & (growth < -_GROWN)
    for owner, (first, *others) in by_field.items():
        if quadratic and objective.parameters[first].unit == "response":
            ranges = np.array(objective.names)[shrunk & (owners == owner)].tolist()
            if ranges:
                doubts.append(_white(owner, ranges[0], params[ranges[0]], [first, *others]))
                continue
        along = "".join(f", and {name} to {params[name]:.3g}" for name in others)
        message = (
            f"{first} grew to {params[first]:.3g}{along}, and the likelihood does not fall beyond: "
            f"the data do not determine it{cause}. Give it a prior, or hold it fixed."
        )
        # Along the ridge of an endless range the data see one smooth trend, and sigma follows.
        in_space = objective.parameters[first].unit == "length"
        sigmas = np.array(objective.names)[(owners == owner) & (units == "response") & in_space]
        unsettled = dict.fromkeys([first, *others, *sigmas.tolist()])
        harmless = quadratic and in_space
        doubts.append(doubt(message, unsettled, warned=True, affects_predictions=not harmless))
    return doubts


def _white(field: str, name: str, range_: float, sigmas: list[str]) -> Doubt:
    """Far below the mesh's edges only the product of range and sigma shows. Mesh advice warns."""
    message = (
        f"The field {field!r} collapsed to noise at the mesh's nodes: {name} fell to {range_:.3g}, "
        "and the data determine neither it nor sigma. Refine the mesh, or give it priors."
    )
    return doubt(message, [name, *sigmas])


def _held_back(objective: Objective, point: Evaluation, bounds: Bounds) -> list[Doubt]:
    """Parameters that press on a limit of the search, about a start that may be far off."""
    responses = objective.model.responses.items()
    exact_data = [f"{p}noise.sigma" for p, response in responses if response.likelihood.quadratic]
    falling = point.position <= bounds.lower + AT_BOUND
    rising = point.position >= bounds.upper - AT_BOUND
    if np.any(falling | rising):  # the last point may have no gradient yet
        falling &= point.gradient < -_PRESSING
        rising &= point.gradient > _PRESSING
    rising &= [not parameter.unit for parameter in objective.parameters.values()]  # no runaway
    return [
        doubt(
            f"{name} stopped at {point.laplace.params[name]:.3g}, the limit of the search, though "
            "the likelihood still rises. Start it nearer to its estimate, or give it a prior.",
            [name],
            warned=True,
            affects_predictions=name not in exact_data,
        )
        for name, pressing in zip(objective.names, falling | rising, strict=True)
        if pressing
    ]


def _at_limits(
    objective: Objective, point: Evaluation, typical: Array, bounds: Bounds
) -> dict[str, bool]:
    """{a parameter at a bound, or so near its limit that the likelihood is flat: whether that is
    the upper one}."""
    position = point.position
    curvature = objective.latest_curvature
    values, vectors = definite(curvature)
    flat_alone = np.abs(np.diag(curvature)) < FLAT_CURVATURE
    flat_with_others = vectors**2 @ (1 / values) > 1 / FLAT_CURVATURE
    limits = {}
    for k, (name, parameter) in enumerate(objective.parameters.items()):
        growth = position[k] - (typical[k] if parameter.unit else 0.0)
        flat = flat_with_others[k] if parameter.unit in ("length", "time") else flat_alone[k]
        has_limit = np.isfinite([parameter.lower, parameter.upper]).any()
        if position[k] <= bounds.lower[k] + AT_BOUND:
            limits[name] = False
        elif position[k] >= bounds.upper[k] - AT_BOUND:
            limits[name] = True
        elif has_limit and flat and abs(growth) > _VANISHED:
            limits[name] = bool(growth > 0)
    return limits


def _collapsed(objective: Objective, point: Evaluation, limits: dict[str, bool]) -> list[Doubt]:
    """Fields whose sigma went to zero, which leaves nothing to tell their other parameters by."""
    model = objective.model
    vanished = {
        name
        for name, rose in limits.items()
        if not rose and objective.parameters[name].unit == "response"
    }
    gone = [field for field, names in model.names.items() if vanished & set(names.values())]
    in_use = {name for field in model.names.keys() - gone for name in model.names[field].values()}
    doubts = []
    for field in gone:
        scales = [name for (_, block), name in model.loadings.items() if block == field]
        own = [*model.names[field].values(), *scales]
        sigma = next(name for name in own if name in vanished)
        message = (
            f"The field {field!r} collapsed: {sigma} fell to {point.laplace.params[sigma]:.3g}. "
            "The data show no sign of it, and do not determine its parameters. Drop it, or give it "
            "priors."
        )
        doubts.append(doubt(message, [n for n in own if n in objective.names and n not in in_use]))
    return doubts


def _at_limit(point: Evaluation, name: str, rose: bool) -> Doubt:
    message = (
        f"{name} {'rose' if rose else 'fell'} to {point.laplace.params[name]:.3g}, which stands "
        f"for its {'upper' if rose else 'lower'} limit: the likelihood does not fall beyond. It "
        "has no interval unless it is given a prior."
    )
    return doubt(message, [name])
