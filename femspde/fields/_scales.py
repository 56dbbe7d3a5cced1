"""The two numbers that stand for a whole operator whose range varies in space.

Both follow the local κ, so a constant may move between the range and a covariate or a tensor and
leave the field as it was. Both are analytic in the parameters.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from femspde._types import Array, Scalar, Sparse
from femspde.linalg import spectral_bound
from femspde.mesh import Mesh, geometry_of

_SHARPNESS = 8  # of the power mean that stands in for a maximum


class Metric(Protocol):
    """What the scales ask of an `Operator`."""

    mesh: Mesh
    free: Array
    tensor: Array | None

    @property
    def cell_measures(self) -> Array: ...

    def laplacian(self) -> Sparse: ...


def _log_mean_exp(values: Array, weights: Array) -> Scalar:
    largest = values.real.max()
    return largest + np.log(weights @ np.exp(values - largest) / weights.sum())


class OverallScales:
    """`log_factors` are log(local range / range): (n_nodes,), or a plain zero.

    `local` is False in fits that were saved when both numbers came from the base κ alone.
    """

    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        self.local = True

    def mean_kappa(self, kappa: Scalar, log_factors: Array) -> Scalar:
        """The root mean square of κ, which gives a surface the area that it has in the metric."""
        metric = self._metric
        if not self.local or (metric.tensor is None and not log_factors.ndim):
            return kappa
        mesh = metric.mesh
        measures = metric.cell_measures
        at_corners = np.broadcast_to(-2 * log_factors, mesh.n_nodes)[mesh.cells].ravel()
        of_covariates = _log_mean_exp(at_corners, np.repeat(measures, mesh.dim + 1))
        of_tensor = measures.sum() / geometry_of(mesh).measures.sum()
        return kappa * np.exp(of_covariates / 2) * np.sqrt(of_tensor)

    @cached_property
    def _modes(self) -> tuple[float, Array]:
        """A bound on the eigenvalues of C⁻¹G, and how near each free node's diagonal is to it."""
        metric = self._metric
        if self.local and metric.tensor is not None:
            laplacian = metric.laplacian()
            diagonal = laplacian.diagonal()
        else:
            geometry = geometry_of(metric.mesh)
            scale = sparse.diags_array(geometry.node_measures**-0.5)
            laplacian = scale @ geometry.stiffness @ scale
            diagonal = laplacian.diagonal()[metric.free]
        return spectral_bound(laplacian), diagonal / diagonal.max()

    def highest_mode(self, kappa: Scalar, log_factors: Array) -> Scalar:
        """About the largest eigenvalue of D⁻¹K, which lies where a range spans the most edges."""
        bound, shares = self._modes
        if self.local and log_factors.ndim:
            powers = 2 * _SHARPNESS * log_factors[self._metric.free]
            kappa = kappa * np.exp(-_log_mean_exp(powers, shares**_SHARPNESS) / (2 * _SHARPNESS))
        return 1 + bound / kappa**2
