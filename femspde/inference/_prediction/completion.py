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

    def sds(self, on_mesh: Array) -> Array:
        missing = sum(part.variances(self._points) for part in self._posterior.unresolved.values())
        return np.sqrt(np.maximum(on_mesh**2 + missing, _LEAST_KEPT * on_mesh**2) + self._roughness)

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """To add to those on the mesh, as (size, n_rows)."""
        total = np.zeros((size, len(self._points)))
        for name, unresolved in self._posterior.unresolved.items():
            axis = self._posterior.model.blocks[name].axis
            days = None if axis is None else self._support.limits(axis, self._data)[0]
            total += unresolved.sample(self._points, days, size, rng)
        if self._roughness.any():
            site_of = self._points.groupby(list(self._points), sort=False).ngroup().to_numpy()
            total += (
                rng.standard_normal((size, site_of.max() + 1))[:, site_of] * self._roughness**0.5
            )
        return total

    def at_stations(self) -> tuple[Array, Array]:
        """The rows that lie at a station, and the mean residual of its readings."""
        from scipy.spatial import KDTree

        response = self._response
        geometry = geometry_of(response.meshes[0])
        stations = geometry.cartesian(response.data[list(self._points)])
        near = _SAME_PLACE * np.abs(stations).max()
        tree = KDTree(stations)
        places = geometry.cartesian(self._points)
        rows = np.flatnonzero(np.isfinite(tree.query(places, distance_upper_bound=near)[0]))
        on_scale = response.likelihood.start_predictor(response.y, response.columns)
        residuals = on_scale - self._posterior.central.eta
        readings = tree.query_ball_point(places[rows], near)
        return rows, np.array([residuals[own].mean() for own in readings])
