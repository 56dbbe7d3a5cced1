"""A fit with no choices to make: the mesh is rebuilt until it suits the range that is found."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks, _lonlat
from femspde._errors import InputError
from femspde._types import Array, Column
from femspde.fields import DEMF, Matern, TimeAxis, as_days
from femspde.inference._fitting import FitOptions, free_names, infer
from femspde.inference._model import Model, assemblies_of
from femspde.inference._posterior import Posterior
from femspde.inference._prediction import LatentPosterior
from femspde.mesh import Mesh, _regions, _sizing, interval_mesh, plane_mesh, sphere_mesh
from femspde.mesh._sphere import WIDEST_REGION

_log = logging.getLogger("femspde")
_ROUNDS = 4
_NODE_BUDGET = 80_000
_SPACE_TIME_WORK = 1.5e10  # nodes³ × knots, which the banded solver's cost goes with
_MOST_KNOTS = 2000
_ENDLESS = 10  # a range of this many diameters acts as an infinite one
_FARTHEST_TARGET = 20  # in diameters of the stations


@dataclass(frozen=True)
class _Sizes:
    """What a mesh is built from, in its own unit."""

    max_edge: float
    margin: float


class _Domain:
    """The stations and targets, and meshes round them."""

    def __init__(self, stations: Array, targets: Array, lonlat: bool, budget: float) -> None:
        self.stations, self.targets, self.lonlat = stations, targets, lonlat
        self.budget, self.dim = budget, stations.shape[1]
        flat, others = stations, targets
        if lonlat:
            directions = _lonlat.to_directions(stations), _lonlat.to_directions(targets, "targets")
            chart = _lonlat.Azimuthal(directions[0])
            flat, others = (chart.forward(d) * _lonlat.EARTH_RADIUS for d in directions)
        self._flat = flat
        self.diameter = float(np.linalg.norm(np.ptp(flat, axis=0)))
        if self.diameter <= 1e-9 * lonlat:
            raise InputError(
                "points are all in one place: there is nothing to interpolate between."
            )
        self._radius = np.linalg.norm(flat, axis=1).max() / _lonlat.EARTH_RADIUS
        self.area, self.overhang = self._extent(flat, others)
        if not lonlat and self.overhang > _FARTHEST_TARGET * self.diameter:
            spans = [
                " × ".join(f"[{a:.7g}, {b:.7g}]" for a, b in zip(p.min(0), p.max(0), strict=True))
                for p in (targets, stations)
            ]
            raise InputError(
                f"targets lie far outside the points: the {len(targets):,} targets span "
                f"{spans[0]} and the points {spans[1]}. Are they in the same unit and column "
                "order?"
            )

    def _extent(self, flat: Array, others: Array) -> tuple[float, float]:
        """The stations' area, and how far the targets reach beyond it."""
        import shapely

        if self.dim == 1:
            return self.diameter, float(
                np.max([0, *(flat.min() - others[:, 0]), *(others[:, 0] - flat.max())])
            )
        hull = _regions.hull_of(flat, "convex")
        corners = shapely.points(shapely.get_coordinates(_regions.hull_of(others, "convex")))
        area = max(hull.area, 0.03 * self.diameter**2)
        return area, float(shapely.distance(hull, corners).max(initial=0))

    def is_global(self, margin: float) -> bool:
        return (
            self.lonlat
            and self._radius + (margin + self.overhang) / _lonlat.EARTH_RADIUS > 0.8 * WIDEST_REGION
        )

    def edge_for(self, nodes: float) -> float:
        if self.dim == 1:
            return self.diameter / min(nodes, 2000)
        area = min(self.area, 4 * np.pi * _lonlat.EARTH_RADIUS**2) if self.lonlat else self.area
        return float(np.sqrt(_sizing.uniform_nodes(area, 1.0) / nodes))

    def first_sizes(self) -> _Sizes:
        count = len(np.unique(self.stations, axis=0))
        nodes = 200 if self.dim == 1 else np.clip(2 * count, 1500, 12_000)
        # Clustered stations refine the mesh where they are; spread ones need it fine all over.
        if _sizing.occupied_cells(self._flat, np.sqrt(4 * self.area / count)) > 0.75 * count / 4:
            nodes = max(nodes, 1.4 * count)
        return _Sizes(self.edge_for(min(nodes, self.budget)), 0.5 * self.diameter)

    def mesh(self, sizes: _Sizes) -> Mesh:
        edge, margin = sizes.max_edge, sizes.margin + self.overhang
        if self.dim == 1:
            low = self.stations.min() - self.overhang
            high = self.stations.max() + self.overhang
            growing = np.cumsum(
                edge * 1.2 ** np.arange(np.ceil(np.log1p(0.2 * sizes.margin / edge) / np.log(1.2)))
            )
            core = np.linspace(low, high, int((high - low) / edge) + 2)
            return interval_mesh(np.concatenate([low - growing, core, high + growing]))
        # On a small budget, stations must not add nodes of their own.
        cutoff = 0.9 * edge if self.budget < _NODE_BUDGET else None
        if self.is_global(sizes.margin):
            far = edge if self._radius > 1 else max(edge, min(8 * edge, 1500.0))
            return sphere_mesh(self.stations, max_edge=(edge, far), cutoff=cutoff)
        # Targets beyond the stations need a mesh that is not too coarse either.
        outer = (
            max(edge, self.overhang / 10, margin / 8)
            if self.overhang > 2 * edge and not cutoff
            else None
        )
        options: dict[str, Any] = {
            "max_edge": (edge, outer) if outer else edge,
            "margin": margin,
            "cutoff": cutoff,
        }
        return (sphere_mesh if self.lonlat else plane_mesh)(self.stations, **options)

    def better(self, sizes: _Sizes, range_: float, noise_share: float) -> _Sizes:
        """Sizes that suit this range; the same ones if they are close enough."""
        # What falls between the nodes, about (κh)²/12 of the variance, should be small beside the
        # noise, but there is no use in edges much shorter than the gaps between stations.
        resolved = max(range_ * np.sqrt(0.15 * noise_share), self.edge_for(2 * len(self.stations)))
        edge = max(
            min(range_ / 8, resolved), self.edge_for(min(self.budget, 100 * len(self.stations)))
        )
        if edge < 0.7 * sizes.max_edge:
            sizes = replace(sizes, max_edge=edge)
        margin = 1.5 * min(range_, _ENDLESS * self.diameter)
        if sizes.margin < margin / 1.5 and not self.is_global(sizes.margin):
            sizes = replace(sizes, margin=margin)
        return sizes


def regional_margin(lonlat: Array) -> float | None:
    """A margin in km for a regional mesh of these points, or None if they need the globe."""
    domain = _Domain(lonlat, lonlat[:1], True, _NODE_BUDGET)
    margin = _sizing.MARGIN_SHARE * domain.diameter
    return None if domain.is_global(margin) else margin


def _time_knots(times: pd.Series) -> TimeAxis:
    days, dated = as_days("time", times)
    knots = np.unique(_checks.all_finite("time", days, times.index))
    if len(knots) < 2:
        raise InputError("time has one value only. Leave it out for a spatial model.")
    steps = np.diff(knots)
    count = np.ptp(knots) / np.median(steps) + 1
    # Regular times become the knots, with their gaps filled; scattered ones fall between knots.
    regular = steps.min() > 0.8 * np.median(steps) and count <= _MOST_KNOTS
    if regular and steps.max() < 1.25 * np.median(steps):
        return TimeAxis(knots, dated)
    return TimeAxis(
        np.linspace(knots[0], knots[-1], round(count) if regular else min(len(knots), 60)), dated
    )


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
    **options: Any,
) -> Posterior[Model]:
    """Fit one Matérn field, or with `time` one DEMF field. A size that is given is kept."""
    complete = data.dropna()  # the model itself reports or drops the other rows
    if len(complete) < 5:
        raise InputError(
            f"data has too few rows: {len(complete)} complete, and kriging needs at least 5."
        )
    stations = _checks.points("points", complete[list(coords)], (2,) if lonlat else (1, 2))
    axis = None if time is None else _time_knots(complete[time])
    budget = (
        _NODE_BUDGET
        if axis is None
        else np.clip(np.cbrt(_SPACE_TIME_WORK / len(axis.knots)) / 1.6, 100, 1000)
    )
    domain = _Domain(
        stations, stations[:1] if targets is None or not len(targets) else targets, lonlat, budget
    )
    given = {
        name: _checks.positive(name, v)
        for name, v in (("max_edge", max_edge), ("margin", margin))
        if v is not None
    }
    sizes, start = replace(domain.first_sizes(), **given), None
    for _ in range(_ROUNDS):
        mesh = domain.mesh(sizes)
        field = Matern(mesh, nu=nu) if axis is None else DEMF(mesh, axis, order=order)
        model = Model(formula, data, coords=coords, time=time, fields={"field": field}, **options)
        assemblies = assemblies_of(model)
        fitting = FitOptions(free_names(assemblies.model, (), ()))
        start_values = assemblies.model.complete(start)
        parameters, laplace = infer(assemblies, start_values, fitting, progress=True)
        params = {name: parameters.values[name] for name in fitting.names}
        range_name = "field.range" if axis is None else "field.range_space"
        range_ = params[range_name]
        _log.info("%r: %s", mesh, params)
        noise_share = (params.get("noise.sigma", np.inf) / params["field.sigma"]) ** 2
        better = replace(domain.better(sizes, range_, noise_share), **given)
        vanished = 1e4 < noise_share < np.inf
        if better == sizes or vanished:
            break
        # A variance that a coarse mesh drove to zero could not come back from there.
        sizes, start = better, params if 1e-2 < noise_share < 1e2 else None
    # Predictions do not depend on the range of a field that has vanished, nor on one so long
    # that the data see only a smooth trend.
    assert parameters.convergence is not None
    if (
        not (vanished or range_ > _ENDLESS * domain.diameter)
        or not parameters.convergence.converged
    ):
        parameters.warn_of_doubts(predictions_only=True)
        parameters.warn_of_mesh()
    return Posterior(model, LatentPosterior(parameters, laplace, correct_mean=False))
