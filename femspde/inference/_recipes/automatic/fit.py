"""A field in space or in space-time, on a mesh that is rebuilt until it suits the estimates."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Column, Params
from femspde.fields import Field, variogram
from femspde.inference._families import Family
from femspde.inference._fitting import FitOptions, ParameterPosterior, free_names, infer
from femspde.inference._laplace import Laplace
from femspde.inference._latent import Term
from femspde.inference._model import Model, assemblies_of
from femspde.inference._posterior import Posterior
from femspde.inference._prediction import (
    LatentPosterior,
    check_layered_targets,
    check_stations,
    check_targets,
)
from femspde.inference._priors import Priors
from femspde.inference._recipes.automatic import advice
from femspde.inference._recipes.automatic.frame import Frame
from femspde.inference._recipes.automatic.layers import Layers, fit_layers
from femspde.inference._recipes.automatic.meshing import Mesher, Sizes, between_nodes, even_mesh
from femspde.inference._recipes.automatic.pilot import Pilot, Scales
from femspde.inference._recipes.automatic.plans import Plan, SpaceTimePlan, SpatialPlan
from femspde.linalg import SolverOption, StalledError, mesh_seconds
from femspde.mesh import Mesh, geometry_of
from femspde.mesh._charted import chart_round
from femspde.mesh._volume import require_depth

_log = logging.getLogger("femspde")
_FEWEST_ROWS = 5
_ROUNDS = 4
_TOLERANCE = 0.02  # in log-likelihood: a fifth of a standard error, which no map shows
_QUICK = 120.0  # seconds, that an exact fit may take where an iterative one was planned
_PLAIN = 300.0  # the pilot's evidence
_LONG = 30.0  # seconds, from which a fit is announced
_LEAST_START_NOISE = 0.3  # of the field's change between neighbours; from less it could not grow
_MOST_START_NOISE = 3.0  # sigmas
_FINER = 0.6  # a mesh is rebuilt for edges this much shorter at a good share of the stations,
_GOOD_SHARE = 0.2
_WIDER = 1.6  # or for a radius this much longer
_CLOSEST = 0.02  # the share of stations whose spacing counts as the shortest
_UNSEEN = 0.2  # of that spacing: no data show a shorter range
_VANISHED = 30  # the noise's sd over the field's


class ModelOptions(TypedDict, total=False):
    """What is passed on to `Model`."""

    family: Family
    priors: Priors
    missing: str
    transform: str | float | None


class _Task(NamedTuple):
    """What stays the same through all meshes. `model` makes one with the plan's terms."""

    frame: Frame
    stations: Array
    targets: Array
    max_edge: float | None
    margin: float | None
    on_response_scale: bool
    can_size: bool
    exact: bool
    model: Callable[[dict[str, Field | Term], SolverOption], Model]
    announce: Callable[[str], None]


def fit_automatically(
    formula: str,
    data: pd.DataFrame,
    coords: tuple[Column, ...],
    *,
    targets: Array | None = None,
    lonlat: bool = False,
    time: str | None = None,
    station: str | None = None,
    nu: float | str | None = None,
    anisotropy: bool = False,
    exact: bool = False,
    vertical: bool = False,
    order: str | Sequence[float] = "A",
    max_edge: float | None = None,
    margin: float | None = None,
    can_size: bool = True,
    may_iterate: bool = True,
    announce: Callable[[str], None] = _log.info,
    **options: Unpack[ModelOptions],
) -> Posterior[Model]:
    """Fit one Matérn field or, with `time`, a DEMF field and the stations' lasting levels, on a
    mesh that also covers the `targets`. The last of three `coords`, or of two if `vertical`, has a
    range of its own.

    A `max_edge` holds all over the stations' region, and a `margin` is the least. `can_size` says
    whether the caller has those two options, which advice may then name. `announce` is told of a
    long fit, and of one that is not exact, which `may_iterate` allows.
    """
    complete = data.dropna()  # the model itself reports or drops the other rows
    if len(complete) < _FEWEST_ROWS:
        raise InputError(
            f"data has too few rows: {len(complete)} complete, and kriging needs at least "
            f"{_FEWEST_ROWS}."
        )
    for name, flag in (("anisotropy", anisotropy), ("exact", exact), ("vertical", vertical)):
        _checks.one_of(name, flag, (False, True))
    stations = _checks.points("points", complete[list(coords)], widths(lonlat, vertical))
    vertical = vertical or len(coords) == 3
    targets = stations[:0] if targets is None else targets
    max_edge = None if max_edge is None else _checks.positive("max_edge", max_edge)
    margin = None if margin is None else _checks.positive("margin", margin)
    if vertical:
        if time is not None:
            raise InputError(
                "A time cannot be combined with a vertical coordinate. Fit each time, or each "
                "depth, by itself."
            )
        chart = chart_round(stations, lonlat)
        require_depth(stations, chart)
        check_stations(stations[:, :-1], lonlat, complete.index)
        check_stations(stations[:, -1:], False, complete.index)
        check_layered_targets(stations, targets, lonlat, quiet=True)
    else:
        frame = Frame(stations, lonlat)
        check_stations(stations, lonlat, complete.index)
        check_targets(stations, targets, lonlat, quiet=True)  # the prediction will warn

    latent = assemblies_of(Model(formula, complete, coords=coords, **options)).model
    response = latent.responses[""]
    likelihood = response.likelihood
    if likelihood.transformed is not None:  # a power is chosen once
        options["transform"] = likelihood.transformed.transform
    if exact and (time is not None or not likelihood.quadratic):
        raise InputError(
            "Exact interpolation is for Gaussian values in space, with no time, and with "
            "none censored as zeros are by a transform."
        )
    # What the fixed effects leave of a rough η.
    residuals = likelihood.start_predictor(response.y, response.columns) - latent.predictor.offset
    if likelihood.on_response_scale:
        places = complete[[*coords, *(column for column in (time, station) if column)]]
        advice.warn_of_copies(places, pd.Series(residuals, complete.index))
    if vertical:
        layers = Layers(
            chart,
            chart.forward(stations),
            chart.forward(targets, "targets"),
            max_edge,
            margin,
            anisotropy,
            exact,
            lambda field: Model(formula, data, coords=coords, fields={"field": field}, **options),
            announce,
        )
        return fit_layers(layers, response, residuals, nu)
    plan: Plan
    if time is None:
        plan = SpatialPlan(frame, residuals, nu, anisotropy)
    else:
        columns = (coords, time, station)
        plan = SpaceTimePlan(
            frame,
            residuals,
            complete,
            columns,
            order,
            may_iterate and likelihood.quadratic,
            anisotropy,
        )

    def model(terms: dict[str, Field | Term], solver: SolverOption) -> Model:
        own = options | ModelOptions(priors={**plan.priors, **options.get("priors", {})})
        return Model(formula, data, coords=coords, time=time, fields=terms, solver=solver, **own)

    scaled = likelihood.on_response_scale
    task = _Task(
        frame, stations, targets, max_edge, margin, scaled, can_size, exact, model, announce
    )
    try:
        return _fit_on_meshes(task, plan)
    except StalledError:
        if not plan.fall_back():
            raise
    announce("The iterative solver fails on these gaps in the readings, so the fit is exact.")
    return _fit_on_meshes(task, plan)


def widths(lonlat: bool, vertical: bool) -> tuple[int, ...]:
    """How many coordinates the stations may have."""
    return tuple(range(1 + bool(lonlat) + bool(vertical), 4))


def _mesh(task: _Task, mesher: Mesher, wanted: Sizes) -> tuple[Mesh, Sizes]:
    frame = task.frame
    if task.max_edge is None:
        return mesher.mesh(wanted)
    width = task.margin or mesher.margin(wanted) * frame.unit
    mesh = even_mesh(
        task.stations, task.targets, frame.lonlat, task.max_edge, width, mesher.sparing
    )
    return mesh, Sizes(np.full(len(frame.sites), task.max_edge / frame.unit), wanted.radius)


def _fit_on_meshes(task: _Task, plan: Plan) -> Posterior[Model]:
    frame = task.frame
    scales = plan.found.scales
    start = plan.start | (_start(scales, task, plan) if plan.found.usable else {})
    while plan.notes:
        task.announce(plan.notes.pop(0))
    least_margin = (task.margin or 0) / frame.unit
    placed = frame.place(task.targets, "targets")
    mesher = Mesher(frame, placed, least_margin, plan.smoothness, plan.repeats, plan.budget)
    wanted = mesher.sizes(scales)
    if plan.lasting is not None and not mesher.sparing:
        wanted = _both(wanted, mesher.sizes(plan.lasting))
    for attempt in range(_ROUNDS):
        mesh, sizes = _mesh(task, mesher, wanted)
        model = _model(task, plan, mesh)
        _announce(task, model, mesh, again=attempt > 0)
        if not attempt and "noise.sigma" in start and plan.smoothness < 1:
            lost = between_nodes(
                np.median(sizes.edges, keepdims=True), scales.range, plan.smoothness
            )
            start["noise.sigma"] = np.hypot(start["noise.sigma"], scales.sigma * lost[0] ** 0.5)
        parameters, laplace = _fitted(model, start, plan.found)
        estimates = {name: parameters.values[name] for name in parameters.options.names}
        _log.info("%r: %s", mesh, estimates)

        fitted = _scales(laplace, plan, frame)
        held = task.max_edge is not None or sizes.edges is not wanted.edges
        shortest = np.quantile(frame.spacings, _CLOSEST) * _UNSEEN
        unseen = not plan.found.usable or fitted.range < shortest
        if collapsed := unseen and fitted.range < np.median(sizes.edges):
            # The field has become noise at the nodes, so the last sound range is held.
            sound = {plan.range_name: float(scales.range * frame.unit)}
            parameters, laplace = _fitted(model, plan.start | sound, plan.found, fixed=list(sound))
            scales = _scales(laplace, plan, frame)
            break
        scales = fitted
        # An anisotropic field needs edges for its short range, and a margin for its long one.
        stretch = np.sqrt(_ratio(laplace))
        better = _both(
            *(mesher.sizes(scales._replace(range=scales.range * stretch**k)) for k in (-1, 1))
        )
        finer = not held and np.mean(better.edges < _FINER * sizes.edges) > _GOOD_SHARE
        wider = better.radius > _WIDER * sizes.radius and _has_margin(mesh, task)
        if scales.noise > _VANISHED * scales.sigma or not (finer or wider):
            break
        wanted = _both(better, Sizes(wanted.edges, sizes.radius))
        start = estimates | _start(scales, task, plan)

    coarse = advice.is_too_coarse(sizes, scales)
    if collapsed or (not plan.found.clear and (coarse or scales.noise > scales.sigma)):
        advice.warn_of_no_correlation(frame)
    elif coarse or (held and advice.loses_variance(sizes, scales, frame, plan.smoothness)):
        advice.warn_of_coarseness(sizes, scales, frame, task.can_size)
    if not (collapsed or coarse):  # there the parameters run off, and the cause has been named
        parameters.warn_of_doubts(predictions_only=True)
    posterior = LatentPosterior(
        parameters, laplace, correct_mean=False, automatic=True, exact=task.exact
    )
    return Posterior(model, posterior)


def _model(task: _Task, plan: Plan, mesh: Mesh) -> Model:
    """The plan's, but with an exact solver if this mesh allows one after all."""
    terms = plan.terms(mesh)
    model = task.model(terms, plan.solver)
    if plan.solver == "auto":
        return model
    layouts = [block.layout for block in assemblies_of(model).model.blocks.values()]
    return task.model(terms, "auto") if mesh_seconds(layouts) <= _QUICK else model


def _both(first: Sizes, second: Sizes) -> Sizes:
    return Sizes(np.minimum(first.edges, second.edges), max(first.radius, second.radius))


def _announce(task: _Task, model: Model, mesh: Mesh, *, again: bool) -> None:
    assemblies = assemblies_of(model)
    system = assemblies.at(assemblies.model.given).system
    if system.fit_work.seconds > _LONG or system.probes:
        message = (
            f"Fitting{' again' * again} on {mesh.n_nodes:,} nodes should take {system.fit_work}."
        )
        if system.probes:
            message += (
                " An exact fit would take too long, so the solver is the iterative one: each sd "
                f"has a Monte Carlo error of {system.sd_error:.0%}."
            )
        task.announce(message)


def _fitted(
    model: Model, start: dict[str, float], found: Pilot, fixed: Sequence[str] = ()
) -> tuple[ParameterPosterior, Laplace]:
    assemblies = assemblies_of(model)
    options = FitOptions(free_names(assemblies.model, fixed, ()), tolerance=_TOLERANCE)
    if found.evidence > _PLAIN:  # otherwise a ridge may lead from the noise to the field
        options = replace(options, ridge_tolerance=_TOLERANCE)
    return infer(assemblies, assemblies.model.complete(start), options, progress=True)


def _has_margin(mesh: Mesh, task: _Task) -> bool:
    """Whether the mesh has a margin that is ours to widen."""
    return (task.max_edge is None or task.margin is None) and len(geometry_of(mesh).boundary) > 0


def _start(scales: Scales, task: _Task, plan: Plan) -> dict[str, float]:
    """Start values near these scales, but away from where either variance has vanished."""
    start = {plan.range_name: float(scales.range * task.frame.unit)}
    if not task.on_response_scale:
        return start
    spacing = float(np.median(task.frame.spacings))
    between_neighbours = np.sqrt(variogram(spacing, scales.range, plan.smoothness))
    least_noise = _LEAST_START_NOISE * scales.sigma * float(between_neighbours)
    sigma = max(scales.sigma, scales.noise / _MOST_START_NOISE)
    return start | {"field.sigma": sigma, "noise.sigma": max(scales.noise, least_noise)}


def _ratio(laplace: Laplace) -> float:
    """Of the field's longest range to its shortest."""
    model = laplace.assembly.model
    return model.blocks["field"].derived(model.local("field", laplace.params)).get("ratio", 1.0)


def _scales(laplace: Laplace, plan: Plan, frame: Frame) -> Scales:
    """The estimates. Any family's noise is that of the Gaussian with the same curvature."""
    params: Params = laplace.params
    _, second, _ = laplace.density.derivatives(laplace.eta)
    noise = float(np.mean(np.abs(second))) ** -0.5
    return Scales(params[plan.range_name] / frame.unit, params["field.sigma"], noise)
