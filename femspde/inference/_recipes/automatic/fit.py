"""One Matérn or DEMF field, on a mesh that is rebuilt until it suits the estimates."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Column, Params
from femspde.fields import (
    DEMF,
    Field,
    Matern,
    TimeAxis,
    as_days,
    with_exact_steps,
)
from femspde.inference._families import Family
from femspde.inference._fitting import FitOptions, ParameterPosterior, free_names, infer
from femspde.inference._laplace import Laplace
from femspde.inference._model import Model, assemblies_of
from femspde.inference._posterior import Posterior
from femspde.inference._prediction import LatentPosterior, check_stations, check_targets
from femspde.inference._priors import Priors
from femspde.inference._recipes.automatic import advice
from femspde.inference._recipes.automatic.frame import Frame
from femspde.inference._recipes.automatic.knots import data_knots
from femspde.inference._recipes.automatic.meshing import Mesher, Sizes, even_mesh
from femspde.inference._recipes.automatic.pilot import Scales, pilot, variogram
from femspde.mesh import Mesh, geometry_of, interval_mesh
from femspde.spectral import demf_order

_log = logging.getLogger("femspde")
_FEWEST_ROWS = 5
_ROUNDS = 4
_TOLERANCE = 0.02  # in log-likelihood: a fifth of a standard error, which no map shows
_NODE_BUDGET = 100_000
_SPACE_TIME_WORK = 1e10  # nodes³ × knots, which the banded solver's cost goes with
_SPACE_TIME_NODES = (100, 1500)
_USUAL_RANGE = 0.3  # diameters, where the pilot finds none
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


@dataclass
class _Fields:
    """Makes the field on any mesh: Matérn with this `nu`, or on an `axis` DEMF of an `order`."""

    nu: float | None
    order: str | Sequence[float]
    axis: TimeAxis | None

    @property
    def range_name(self) -> str:
        return "field.range" if self.axis is None else "field.range_space"

    def on(self, mesh: Mesh) -> Field:
        if self.axis is None:
            return Matern(mesh, nu=self.nu)
        field = DEMF(mesh, self.axis, order=self.order)
        return with_exact_steps(field) if _has_exact_steps(self.order) else field

    def smoothness(self, dim: int) -> float:
        if self.axis is None:
            return 2 - dim / 2 if self.nu is None else Matern(interval_mesh([0, 1]), nu=self.nu).nu
        time, space, noise = demf_order(self.order)
        return max(noise + space * (time - 0.5) - dim / 2, 0.5)  # DEMF refuses what is too rough

    def budget(self) -> float:
        if self.axis is None:
            return _NODE_BUDGET
        return float(np.clip(np.cbrt(_SPACE_TIME_WORK / len(self.axis.knots)), *_SPACE_TIME_NODES))


def _has_exact_steps(order: str | Sequence[float]) -> bool:
    return tuple(demf_order(order)[:2]) == (1, 0)


def fit_automatically(
    formula: str,
    data: pd.DataFrame,
    coords: tuple[Column, ...],
    *,
    targets: Array | None = None,
    lonlat: bool = False,
    time: str | None = None,
    nu: float | None = None,
    order: str | Sequence[float] = "A",
    max_edge: float | None = None,
    margin: float | None = None,
    can_size: bool = True,
    **options: Unpack[ModelOptions],
) -> Posterior[Model]:
    """Fit one Matérn field, or with `time` one DEMF field, whose mesh also covers the `targets`.

    A `max_edge` holds all over the stations' region, and a `margin` is the least. `can_size` says
    whether the caller has those two options, which advice may then name.
    """
    complete = data.dropna()  # the model itself reports or drops the other rows
    if len(complete) < _FEWEST_ROWS:
        raise InputError(
            f"data has too few rows: {len(complete)} complete, and kriging needs at least "
            f"{_FEWEST_ROWS}."
        )
    stations = _checks.points("points", complete[list(coords)], (2,) if lonlat else (1, 2))
    targets = stations[:0] if targets is None else targets
    max_edge = None if max_edge is None else _checks.positive("max_edge", max_edge)
    margin = None if margin is None else _checks.positive("margin", margin)
    frame = Frame(stations, lonlat)
    check_stations(stations, lonlat, complete.index)
    check_targets(stations, targets, lonlat, quiet=True)  # the prediction will warn

    axis = days = None
    if time is not None:
        axis = data_knots(complete[time], frame.site_of, fill_gaps=not _has_exact_steps(order))
        days, _ = as_days("time", complete[time])
    fields = _Fields(nu, order, axis)
    smoothness = fields.smoothness(frame.dim)
    residuals, on_response_scale = _residuals(Model(formula, complete, **options))
    if on_response_scale:
        places = complete[[*coords, *([] if time is None else [time])]]
        advice.warn_of_copies(places, pd.Series(residuals, complete.index))
    found = pilot(frame, days, residuals, smoothness)
    scales = found or Scales(_USUAL_RANGE * frame.diameter, 1.0, 1.0)
    start = None
    if found is not None:
        start = _start(found, frame, fields, smoothness, on_response_scale)

    repeats = len(stations) / len(frame.sites) if time is None else 1.0
    least_margin = (margin or 0) / frame.unit
    placed = frame.place(targets, "targets")
    mesher = Mesher(frame, placed, least_margin, smoothness, repeats, fields.budget())
    wanted = mesher.sizes(scales)
    for _ in range(_ROUNDS):
        if max_edge is None:
            mesh, sizes = mesher.mesh(wanted)
        else:
            width = margin or mesher.margin(wanted) * frame.unit
            mesh = even_mesh(stations, targets, lonlat, max_edge, width, time is not None)
            sizes = Sizes(np.full(len(frame.sites), max_edge / frame.unit), wanted.radius)
        model = Model(formula, data, coords=coords, time=time, fields=fields.on(mesh), **options)
        parameters, laplace = _fitted(model, start)
        estimates = {name: parameters.values[name] for name in parameters.options.names}
        _log.info("%r: %s", mesh, estimates)

        fitted = _scales(laplace, fields, frame)
        held_by_budget = max_edge is None and sizes.edges is not wanted.edges
        unseen = found is None or fitted.range < np.quantile(frame.spacings, _CLOSEST) * _UNSEEN
        if collapsed := unseen and fitted.range < np.median(sizes.edges):
            # The field has become noise at the nodes, so the last sound range is held.
            held = {fields.range_name: float(scales.range * frame.unit)}
            parameters, laplace = _fitted(model, held, fixed=list(held))
            scales = _scales(laplace, fields, frame)
            break
        scales = fitted
        better = mesher.sizes(scales)
        can_refine = max_edge is None and not held_by_budget
        finer = can_refine and np.mean(better.edges < _FINER * sizes.edges) > _GOOD_SHARE
        wider = better.radius > _WIDER * sizes.radius and _has_margin(mesh, max_edge, margin)
        if scales.noise > _VANISHED * scales.sigma or not (finer or wider):
            break
        wanted = Sizes(np.minimum(better.edges, wanted.edges), max(better.radius, sizes.radius))
        start = estimates | _start(scales, frame, fields, smoothness, on_response_scale)

    coarse = advice.is_too_coarse(sizes, scales)
    faint = coarse or scales.noise > _MOST_START_NOISE * scales.sigma
    if collapsed or (found is None and faint):
        advice.warn_of_no_correlation(frame)
    elif coarse or (held_by_budget and advice.loses_variance(sizes, scales, frame, smoothness)):
        advice.warn_of_coarseness(sizes, scales, frame, can_size)
    if not (collapsed or coarse):  # there the parameters run off, and the cause has been named
        parameters.warn_of_doubts(predictions_only=True)
    posterior = LatentPosterior(parameters, laplace, correct_mean=False, automatic=True)
    return Posterior(model, posterior)


def _fitted(
    model: Model, start: dict[str, float] | None, fixed: Sequence[str] = ()
) -> tuple[ParameterPosterior, Laplace]:
    assemblies = assemblies_of(model)
    options = FitOptions(free_names(assemblies.model, fixed, ()), tolerance=_TOLERANCE)
    return infer(assemblies, assemblies.model.complete(start), options, progress=True)


def _has_margin(mesh: Mesh, max_edge: float | None, margin: float | None) -> bool:
    """Whether the mesh has a margin that is ours to widen."""
    return (max_edge is None or margin is None) and len(geometry_of(mesh).boundary) > 0


def _residuals(plain: Model) -> tuple[Array, bool]:
    """What the fixed effects leave of a rough η, and whether that is on the response's scale."""
    latent = assemblies_of(plain).model
    response = latent.responses[""]
    rough = response.likelihood.start_predictor(response.y, response.columns)
    return rough - latent.predictor.offset, response.likelihood.on_response_scale


def _start(
    scales: Scales, frame: Frame, fields: _Fields, nu: float, on_response_scale: bool
) -> dict[str, float]:
    """Start values near these scales, but away from where either variance has vanished."""
    start = {fields.range_name: float(scales.range * frame.unit)}
    if not on_response_scale:
        return start
    between_neighbours = np.sqrt(variogram(float(np.median(frame.spacings)), scales.range, nu))
    least_noise = _LEAST_START_NOISE * scales.sigma * float(between_neighbours)
    sigma = max(scales.sigma, scales.noise / _MOST_START_NOISE)
    return start | {"field.sigma": sigma, "noise.sigma": max(scales.noise, least_noise)}


def _scales(laplace: Laplace, fields: _Fields, frame: Frame) -> Scales:
    """The estimates. Any family's noise is that of the Gaussian with the same curvature."""
    params: Params = laplace.params
    _, second, _ = laplace.density.derivatives(laplace.eta)
    noise = float(np.mean(np.abs(second))) ** -0.5
    return Scales(params[fields.range_name] / frame.unit, params["field.sigma"], noise)
