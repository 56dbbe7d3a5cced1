"""The automatic fit of a volume or a section: parameters with no mesh, then a mesh for them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from femspde import _checks
from femspde._errors import ConvergenceWarning, InputError, InputWarning, MeshWarning, warn
from femspde._types import Array
from femspde.fields import LayeredMatern, Matern, require_two_directions, variogram, whitening
from femspde.inference._fitting import (
    FitOptions,
    Objective,
    ParameterPosterior,
    free_names,
    infer,
)
from femspde.inference._laplace import Laplace
from femspde.inference._latent import ObservationModel
from femspde.inference._latent.starts import require_variation
from femspde.inference._model import Model, assemblies_of
from femspde.inference._posterior import Posterior
from femspde.inference._prediction import LatentPosterior, off_nodes
from femspde.inference._recipes.automatic.ranges import Found, estimate_ranges
from femspde.mesh import Mesh, _packing, _simplices, _sizing, _volume, interval_mesh
from femspde.mesh._charted import Chart, on_chart

_NUS = {2: (1.0, 0.5, 1.5, 2.0, 2.5), 3: (0.5, 1.5, 2.5)}  # by dimension, the default first
_SMOOTHEST = 3.0
# The most nodes, by the power of the operator. A factor then takes about 1 GB.
_BUDGETS = {2: {2: 150_000, 3: 100_000, 4: 60_000}, 3: {2: 45_000, 3: 20_000, 4: 11_000, 5: 7000}}
_RATIONAL_ORDER = 2
_FRACTIONAL_SHARE = 0.3  # of those nodes, for a sum of three parts
_REFITTED_SHARE = 0.25  # where the mesh is factorised dozens of times
_GRADINGS = {2: (0.3, 0.45), 3: (0.6, 0.8)}  # with nodes to spare, and without
# At a station, at the least: for the power 2, and for smoother fields, which data pin down more.
_GAPS_PER_RANGE = {2: (12, 20), 3: (6, 14)}
_GAP_PER_NEIGHBOUR = {2: 0.5, 3: 1.0}  # of the distance between a station and the nearest other
_MOST_GAPS_PER_RANGE = 1200  # for the power 2; with more, rounding would swamp the precision
_UNRESOLVED_SHARE = 0.2  # of the noise's variance, which the variogram may have across a gap
_CUTOFF_PER_GAP = 0.45
_COARSENING = 1.2
_RANGES_OF_MARGIN = 2.0
_DIAMETERS_OF_MARGIN = 0.5
_QUANTUM = 2 ** (1 / 8)  # ranges are rounded to its powers, so that their rounding changes no mesh
_GRAIN = 2.0**-30
_MOST_LOST = 0.3  # of the variance that is left between neighbouring stations
_UNSURE = 0.7  # sd of a log range
_TOLERANCE = 0.02  # in log-likelihood, of a fit on the mesh
_MANY_ROWS = 2000
_MISFIT = 3.0  # the factor by which a range that is fitted on the mesh may differ from the mesh's


class Layers(NamedTuple):
    """The `stations` and the `targets` are on the `chart`. `model` makes one with the field."""

    chart: Chart
    stations: Array
    targets: Array
    max_edge: float | None
    margin: float | None
    anisotropy: bool
    exact: bool
    model: Callable[[LayeredMatern], Model]
    announce: Callable[[str], None]


def fit_layers(
    task: Layers, response: ObservationModel, residuals: Array, nu: float | str | None
) -> Posterior[Model]:
    """`residuals` are what the `response`'s fixed effects leave of a rough η."""
    dim = task.stations.shape[1]
    if task.anisotropy:
        require_two_directions(dim)
    nus = _smoothnesses(nu, dim)
    require_variation(response)
    covariates = response.formula.covariates_at(response.data)
    if len(residuals) <= covariates.shape[1] + (count := 4 + 2 * task.anisotropy):
        raise InputError(
            f"data has too few rows: {len(residuals)} observed, for {covariates.shape[1]} "
            f"coefficient(s) and {count} parameters."
        )
    if not np.ptp(residuals):
        raise InputError(f"The response of {response.formula.text!r} is constant: nothing to fit.")
    if len(residuals) > _MANY_ROWS:
        task.announce("Two ranges and a mesh for so many rows may take a minute or two.")
    found = estimate_ranges(task.stations, residuals, covariates, nus, task.anisotropy)
    gaussian = response.likelihood.quadratic
    power = np.ceil(found.nu + dim / 2)
    fractional = power > found.nu + dim / 2
    budget = _BUDGETS[dim][max(int(power), 2)] * _FRACTIONAL_SHARE**fractional
    mesh = _mesh(task, found, budget if gaussian else budget * _REFITTED_SHARE)
    own = {name: value for name, value in found.params.items() if name != "noise"}
    order = _RATIONAL_ORDER if fractional else None
    field = LayeredMatern(mesh, nu=found.nu, anisotropy=task.anisotropy, rational_order=order)
    model = task.model(field)
    start = {f"field.{name}": value for name, value in own.items()}
    lost = off_nodes(field.with_params(**own), task.chart.inverse(task.stations)).mean()
    if gaussian:
        start["noise.sigma"] = float(np.sqrt(found.params["noise"] ** 2 + lost))
        parameters, laplace = _conditioned(model, start, found)
    else:
        parameters, laplace = _refitted(model, start)
    _advise(task, found, lost, gaussian=gaussian)
    posterior = LatentPosterior(
        parameters, laplace, correct_mean=False, automatic=True, exact=task.exact
    )
    return Posterior(model, posterior)


def _smoothnesses(nu: float | str | None, dim: int) -> tuple[float, ...]:
    if isinstance(nu, str):
        _checks.one_of("nu, if it is text and not a number,", nu, ["auto"])
        return _NUS[dim]
    nu = _NUS[dim][0] if nu is None else Matern(interval_mesh([0, 1]), nu=nu).nu
    if nu > _SMOOTHEST:
        raise InputError(f"nu must be at most {_SMOOTHEST:g} with a vertical range, not {nu:g}.")
    return (nu,)


def _conditioned(
    model: Model, params: dict[str, float], found: Found
) -> tuple[ParameterPosterior, Laplace]:
    """The posterior at these estimates, with the intervals of the likelihood with no mesh."""
    assemblies = assemblies_of(model)
    names = free_names(assemblies.model, (), ())
    params = assemblies.model.complete(params)
    objective = Objective(assemblies, params, names, "reml")
    parameters = ParameterPosterior(
        objective, FitOptions(names), list(names), found.convergence, mesh_free=True
    )
    keys = {name: "noise.sigma" if name == "noise" else f"field.{name}" for name in found.params}
    order = [list(keys.values()).index(name) for name in names]
    parameters.unsettled = tuple(keys[name] for name in found.at_limits)
    # What ended at a limit gets no interval, but is not known: the others' must allow for it.
    covariance = np.linalg.inv(found.curvature[np.ix_(order, order)])
    inside = ~np.isin(names, parameters.unsettled)
    parameters.curvature = np.linalg.inv(covariance * (inside[:, None] == inside))
    if not found.convergence.converged:
        warn("The search for the ranges did not converge.", ConvergenceWarning)
    return parameters, Laplace(assemblies.at(params, names), params, "reml")


def _refitted(model: Model, start: dict[str, float]) -> tuple[ParameterPosterior, Laplace]:
    """Only the mesh gives other families a likelihood."""
    assemblies = assemblies_of(model)
    options = FitOptions(free_names(assemblies.model, (), ()), tolerance=_TOLERANCE)
    parameters, laplace = infer(
        assemblies, assemblies.model.complete(start), options, progress=True
    )
    parameters.warn_of_doubts(predictions_only=True)
    names = ("field.range", "field.vertical_range")
    moved = max(abs(np.log(parameters.values[name] / start[name])) for name in names)
    warn(
        "With this family or with censored values, the ranges are fitted on the mesh, which biases "
        "them more than their intervals allow for."
        + " They are far from those that it was built for, so the sds are doubtful too."
        * bool(moved > np.log(_MISFIT)),
        MeshWarning,
    )
    return parameters, laplace


def _rounded(value: Array | float) -> Array:
    return _QUANTUM ** np.rint(np.log(value) / np.log(_QUANTUM))


def _mesh(task: Layers, found: Found, budget: float) -> Mesh:
    """With the stations as nodes, as far as the `budget` goes, and cells that suit the ranges."""
    dim = task.stations.shape[1]
    shape = {name: round(value, 1) for name, value in found.params.items()}
    for name, extent in zip(
        ("range", "vertical_range"), _volume.extents(task.stations), strict=True
    ):
        shape[name] = float(_rounded(found.params[name] / extent)) * extent
    to_ranges = whitening(shape, dim) / shape["range"]
    centre = (task.stations.min(axis=0) + task.stations.max(axis=0)) / 2
    sites, targets = ((points - centre) @ to_ranges for points in (task.stations, task.targets))
    diameter = float(np.linalg.norm(np.ptp(sites, axis=0)))
    sites = np.unique(np.rint(sites / diameter / _GRAIN) * _GRAIN + 0.0, axis=0) * diameter
    margin = max(
        _RANGES_OF_MARGIN, _DIAMETERS_OF_MARGIN * diameter, (task.margin or 0) / shape["range"]
    )
    # The margin grows with the targets' reach, so that few cells fill the box.
    reach = np.abs(np.vstack([sites, targets])).max(axis=0)
    margin = max(margin, reach.max() / 2)
    corner = _QUANTUM ** np.ceil(np.log(reach + margin) / np.log(_QUANTUM))
    packing = _packed(sites, np.array([-corner, corner]), margin, found, budget)
    if task.max_edge is None:
        vertices, cells = packing.mesh()
    else:
        # In its longest direction an anisotropic field's cells are the longest too.
        edge = task.max_edge * np.linalg.eigvalsh(to_ranges[:-1, :-1])[0]
        faces, volume = _volume.hull_of(sites)
        advice = "Is max_edge in the right unit?"
        _volume.require_room(_volume.nodes_within(volume, edge, dim), advice)
        packing = replace(packing, hull=faces, inner=edge / _packing.GAPS_PER_EDGE)
        vertices, cells = packing.bounded(edge, np.inf)
    vertices, cells = _simplices.renumbered(vertices, cells)
    return on_chart(vertices @ np.linalg.inv(to_ranges) + centre, cells, task.chart)


def _packed(
    sites: Array, box: Array, margin: float, found: Found, budget: float
) -> _packing.Packing:
    """Lengths are in ranges. Short of nodes, the grading steepens, and then the least gap grows."""
    dim = sites.shape[1]
    trials = np.geomspace(1 / _MOST_GAPS_PER_RANGE, 1, 60)
    noise = (found.params["noise"] / found.params["sigma"]) ** 2
    unseen = np.interp(_UNRESOLVED_SHARE * noise, variogram(trials, 1.0, found.nu), trials)
    widest = 1 / _GAPS_PER_RANGE[dim][found.nu + dim / 2 > 2]
    soundest = _MOST_GAPS_PER_RANGE ** (-2 / max(np.ceil(found.nu + dim / 2), 2))
    least = float(_rounded(max(min(unseen, widest / 2), soundest)))
    grading, steep = _GRADINGS[dim]
    while True:
        kept = _sizing.thin(sites, _CUTOFF_PER_GAP * least)
        gaps = np.minimum(_GAP_PER_NEIGHBOUR[dim] * _volume.nearest_gaps(kept), widest)
        packing = _packing.Packing(box, grading * margin, kept, np.maximum(gaps, least), grading)
        excess = (len(kept) if len(kept) > budget else packing.count) / budget
        if excess <= 1:
            return packing
        if grading == steep:
            least = max(least, np.quantile(gaps, 0.1)) * max(_COARSENING, excess ** (1 / dim))
        grading = steep


def _advise(task: Layers, found: Found, lost: float, *, gaussian: bool) -> None:
    params = found.params
    if not found.clear:
        warn(
            "The values show next to no correlation between the points. Any variation over shorter "
            "distances counts as noise, which the sd of an observation includes, and the latent sd "
            "may not.",
            InputWarning,
        )
        return
    even = task.stations @ whitening(params, task.stations.shape[1])
    spacing = float(np.median(_volume.nearest_gaps(np.unique(even, axis=0))))
    left = (
        params["sigma"] ** 2 * variogram(spacing, params["range"], found.nu) + params["noise"] ** 2
    )
    if lost > _MOST_LOST * left:
        effect = (
            f", which raises noise.sigma from {params['noise']:.3g} to "
            f"{np.sqrt(params['noise'] ** 2 + lost):.3g}. The ranges are not affected, and the sds "
            "allow for it"
        )
        warn(
            "The mesh cannot follow all the points, so what varies between close ones counts as "
            f"noise{effect * gaussian}. For finer detail, krige smaller regions one by one.",
            MeshWarning,
        )
    covariance = np.linalg.inv(found.curvature + 1e-3 * np.eye(len(found.curvature)))
    variances = np.diag(covariance)
    # Long ranges may grow together with sigma at no cost to predictions; their ratio may not.
    of_ratio = variances[0] + variances[1] - 2 * covariance[0, 1]
    ended = {"range", "vertical_range"} & set(found.at_limits)
    loose = of_ratio > _UNSURE**2 and not ended
    for k, (name, direction) in enumerate(
        (("range", "horizontal"), ("vertical_range", "vertical"))
    ):
        short = params[name] < _volume.extents(task.stations)[k] / 2
        if variances[k] > _UNSURE**2 and (short or (loose and variances[k] > variances[1 - k])):
            warn(
                f"The data hardly determine the {direction} range: too few points are about "
                f"{params[name]:.3g} apart in that direction. Predictions within such a "
                "distance of the points depend on it, and their sds do not allow for that.",
                InputWarning,
            )
