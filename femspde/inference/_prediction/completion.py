"""What the predictions of an automatic fit get beside the posterior on its mesh."""

from functools import cached_property

import numpy as np
import pandas as pd

from femspde._types import Array
from femspde.inference._latent import Support
from femspde.inference._prediction.latent_posterior import LatentPosterior
from femspde.mesh import geometry_of

_LEAST_KEPT = 0.5  # of a variance, where the mesh has too much
_SAME_PLACE = 1e-9  # of the stations' largest coordinate
_SAME_COVARIATE = 1e-6  # of its largest value
_ROUNDED = (1.2e-7, 1e-4)  # a target this near, for that and for their extent, is at a station


class Completion:
    """For new rows at points. If they are `noisy`, they get the noise of an observation too."""

    def __init__(
        self, posterior: LatentPosterior, data: pd.DataFrame, support: Support, *, noisy: bool
    ) -> None:
        self._posterior = posterior
        self._response = posterior.response(None)
        self._data = data
        self._support = support
        self._points = data[list(support.coords)]
        self._noisy = noisy

    @cached_property
    def _roughness(self) -> Array:
        """A rough field's variance between the nodes. The fit took it for noise, so it is no more
        than that at the stations, and an observation already has it."""
        field = self._posterior.unresolved["field"]
        likelihood = self._response.likelihood
        if not field.is_rough or (self._noisy and likelihood.on_response_scale):
            return np.zeros(len(self._points))
        own = field.between_nodes(self._points)
        if not likelihood.on_response_scale:
            return own
        at_stations = field.between_nodes(self._response.data[list(self._points)]).mean()
        noise = self._posterior.parameters.values["noise.sigma"] ** 2
        return own * noise / max(at_stations, noise)

    def _missing(self, name: str, points: pd.DataFrame) -> Array:
        return self._posterior.unresolved[name].variances(points)

    def sds(self, on_mesh: Array) -> Array:
        missing = sum(self._missing(name, self._points) for name in self._posterior.unresolved)
        return np.sqrt(np.maximum(on_mesh**2 + missing, _LEAST_KEPT * on_mesh**2) + self._roughness)

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """To add to those on the mesh, as (size, n_rows)."""
        total = np.zeros((size, len(self._points)))
        for name, unresolved in self._posterior.unresolved.items():
            axis = self._posterior.model.blocks[name].axis
            days = None if axis is None else self._support.limits(axis, self._data)[0]
            variances = self._missing(name, self._points)
            total += unresolved.sample(self._points, variances, days, size, rng)
        if self._roughness.any():
            site_of = self._points.groupby(list(self._points), sort=False).ngroup().to_numpy()
            total += (
                rng.standard_normal((size, site_of.max() + 1))[:, site_of] * self._roughness**0.5
            )
        return total

    def at_stations(self) -> tuple[Array, Array]:
        """The rows that have a station's place and covariates, and its readings' mean residual."""
        from scipy.spatial import KDTree

        response = self._response
        geometry = geometry_of(self._posterior.unresolved["field"].mesh)
        stations = geometry.cartesian(response.data[list(self._points)])
        size = np.abs(stations).max()
        near = max(
            min(np.multiply(_ROUNDED, [size, np.ptp(stations, axis=0).max()])), _SAME_PLACE * size
        )
        tree = KDTree(stations)
        distances, nearest = tree.query(geometry.cartesian(self._points), distance_upper_bound=near)
        rows = np.flatnonzero(np.isfinite(distances))
        on_scale = response.likelihood.start_predictor(response.y, response.columns)
        residuals = on_scale - self._posterior.central.eta
        own = response.formula.covariates_at(response.data)
        asked = response.formula.covariates_at(self._data.iloc[rows])
        slack = _SAME_COVARIATE * np.abs(own).max(axis=0, initial=0)
        at_place = tree.query_ball_point(stations[nearest[rows]], _SAME_PLACE * size)
        readings = [
            residuals[found][np.all(np.abs(own[found] - values) <= slack, axis=1)]
            for found, values in zip(at_place, asked, strict=True)
        ]
        alike = [k for k, some in enumerate(readings) if len(some)]
        return rows[alike], np.array([readings[k].mean() for k in alike])
