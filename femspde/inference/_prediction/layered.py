"""Fits with a vertical coordinate: their geometry, their sds, and checks of their targets."""

from functools import cached_property

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array, Column
from femspde.fields import LayeredMatern, isotropic
from femspde.inference._latent import ObservationModel
from femspde.inference._prediction.completion import Completion
from femspde.inference._prediction.latent_posterior import LatentPosterior
from femspde.inference._prediction.placement import check_targets
from femspde.mesh._charted import chart_of, takes_degrees

# Distances are in units of the stations' vertical extent.
_AMONG = 0.1
_FAR = 3.0
_FARTHEST = 20.0
_MOST = 0.5  # of the targets
_FEW = 0.25


def is_layered(response: ObservationModel) -> bool:
    return any(isinstance(e.field, LayeredMatern) and e.spatial for e in response.effects.values())


def vertical_of(response: ObservationModel) -> Column | None:
    """The depth or height of a volume or a section."""
    fills_volume = any(mesh.dim == 3 for mesh in response.meshes)
    return response.support.coords[-1] if fills_volume or is_layered(response) else None


def horizontal_of(response: ObservationModel) -> tuple[Column, ...]:
    """The coordinates that a station has; all of a borehole's samples share them."""
    return response.support.coords[: -1 if is_layered(response) else None]


def evenly(posterior: LatentPosterior, response: ObservationModel, points: Array) -> Array:
    """The points on a flat map, with a vertical range stretched to the horizontal one."""
    if not is_layered(response):
        return chart_of(response.meshes[0]).forward(points)
    fields = posterior.model.fields(posterior.parameters.values)
    name = next(n for n, e in response.effects.items() if isinstance(e.field, LayeredMatern))
    return chart_of(isotropic(fields[name]).mesh).forward(points)


def in_degrees(response: ObservationModel) -> bool:
    """Whether its first two coordinates are (lon, lat)."""
    return any(map(takes_degrees, response.meshes))


class LayeredCompletion(Completion):
    """The stations are nodes, so the noise holds little of what falls between the nodes, and new
    observations get that too. Cells are large enough for it to matter at any smoothness."""

    @cached_property
    def _roughness(self) -> Array:
        field = self._posterior.unresolved["field"]
        own = field.between_nodes(self._points)
        if self._noisy and self._response.likelihood.on_response_scale:
            stations = self._response.data[list(self._points)]
            in_noise = (
                field.between_nodes(stations).mean() + self._missing("field", stations).mean()
            )
            return np.maximum(own - max(in_noise, 0), 0)
        return own

    def _missing(self, name: str, points: pd.DataFrame) -> Array:
        """Less the part of it at nodes where readings, and not the prior, set the variance."""
        field, fit = self._posterior.unresolved[name], self._posterior.central
        stations = field.mesh.projector(self._response.data[list(points)])
        precisions = stations.power(2).T @ np.abs(fit.density.derivatives(fit.eta)[1])
        weights = field.mesh.projector(points)
        nodes = np.intersect1d(weights.indices, np.flatnonzero(precisions))
        return field.variances(points) - weights[:, nodes] @ field.overruled(
            nodes, precisions[nodes]
        )


def check_layered_targets(
    stations: Array,
    targets: Array,
    lonlat: bool,
    labels: pd.Index | None = None,
    *,
    refuse: bool = True,
    quiet: bool = False,
) -> None:
    """As `check_targets`, for each direction by itself, since their units may differ."""
    check_targets(stations[:, :-1], targets[:, :-1], lonlat, labels, refuse=refuse, quiet=quiet)
    if not len(targets):
        return
    low, high = stations[:, -1].min(), stations[:, -1].max()
    levels = targets[:, -1]

    def distances(heights: Array) -> Array:
        return np.abs(heights - np.clip(heights, low, high)) / (high - low)

    facts = (
        f"the targets' vertical coordinate spans [{levels.min():.7g}, {levels.max():.7g}] and the "
        f"points' [{low:.7g}, {high:.7g}]."
    )
    among, mirrored = (np.mean(distances(heights) <= _AMONG) for heights in (levels, -levels))
    if turned := among < _FEW and mirrored > _MOST:
        facts += " They would lie among the points if it had the other sign."
    question = "Are both depths or both heights, in the same unit?"
    if refuse and (beyond := distances(levels) > _FARTHEST).any():
        rows = _checks.describe_rows(beyond, labels)
        raise InputError(f"targets lie far outside the points, in {rows}: {facts} {question}")
    if not quiet and (turned or np.median(distances(levels)) > _FAR):
        warn(f"The targets do not match the points: {facts} {question}", InputWarning)
