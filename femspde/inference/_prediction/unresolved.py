"""The variance of a Matérn field that its mesh cannot hold.

In a triangle that is large beside the range, the field on the mesh has less than its variance σ².
The automatic mesh has such triangles only far from all stations. The data say nothing of the field
there, so what is missing is independent of them, and adds to the posterior as it is.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from femspde._types import Array
from femspde.fields import DEMF, Field, Matern, block_of, isotropic, node_edges, variogram
from femspde.fields._field import resolved
from femspde.mesh import geometry_of

# The share that is added rises from 0 to 1 between these edges, in ranges. At shorter ones the
# mesh's variance errs over all scales at once, of which the data do remove most.
_BLEND = (0.12, 0.3)
_WAVES = 400
_HELD = 2**22  # numbers


class Unresolved:
    """σ² less the variance on the mesh, for a stationary Matérn or DEMF field with its values."""

    def __init__(self, field: Field) -> None:
        self._field = self._space = isotropic(field)
        self.mesh = self._field.mesh
        if isinstance(field, DEMF):
            nu = field.smoothness[1]
            self._space = Matern(field.mesh, range=field.range_space, sigma=field.sigma, nu=nu)
        self._params = {name: float(value or 0) for name, value in self._space.params.items()}
        self._block = block_of(self._space).resolve(self._params, ())
        self._factor = self._block.own_factor(self._params)  # which factorises only when asked

    def variances(self, points: pd.DataFrame) -> Array:
        """(n_points,). It is negative at the nodes of middling triangles, which have too much."""
        site_of = points.groupby(list(points), sort=False).ngroup().to_numpy()
        return self._at(self.mesh.projector(points.drop_duplicates()))[site_of]

    def _at(self, nodes: sparse.csr_array) -> Array:
        edges = nodes @ node_edges(self.mesh) / self._params["range"]
        shares = np.interp(edges, _BLEND, (0, 1))
        coarse = np.flatnonzero(shares)
        if len(coarse):
            held = self._factor.variance(self._block.weights_at(nodes[coarse]))
            shares[coarse] *= self._params["sigma"] ** 2 - held
        return shares

    def overruled(self, nodes: Array, precisions: Array) -> Array:
        """The part of `variances` at these nodes that readings there remove. Given its neighbours
        a node has about the variance c of the variogram across an edge, and c / (1 + c · precision)
        with the readings; its slope in c is what they leave."""
        params = self._params
        own = params["sigma"] ** 2 * variogram(
            node_edges(self.mesh)[nodes], params["range"], params["nu"]
        )
        at_nodes = self._at(sparse.eye_array(self.mesh.n_nodes, format="csr")[nodes])
        return at_nodes * (1 - (1 + own * precisions) ** -2)

    @property
    def is_rough(self) -> bool:
        """Whether even a fine mesh leaves much between its nodes."""
        return self._params["nu"] < 1 and self._field.mesh.dim > 1

    def between_nodes(self, points: pd.DataFrame) -> Array:
        """`off_nodes`, where `variances` leaves it out."""
        edges = self.mesh.projector(points) @ node_edges(self.mesh) / self._params["range"]
        return off_nodes(self._space, points) * np.interp(edges, _BLEND, (1, 0))

    def sample(
        self,
        points: pd.DataFrame,
        variances: Array,
        days: Array | None,
        size: int,
        rng: np.random.Generator,
    ) -> Array:
        """Draws (size, n_points) with these variances and about the field's own correlation.

        They are sums of waves, whose frequencies follow the Matérn spectrum, a Student t (Rahimi
        and Recht 2007, "Random features for large-scale kernel machines").
        """
        sds = np.sqrt(np.maximum(variances, 0))
        draws = np.zeros((size, len(sds)))
        rows = np.flatnonzero(sds)
        if not len(rows):
            return draws
        places = geometry_of(self._field.mesh).cartesian(points)[rows]
        frequencies = _spectral(rng, self._params["nu"], self._params["range"], places.shape[1])
        if days is not None:
            assert isinstance(self._field, DEMF)
            in_time = _spectral(rng, self._field.order[0] - 0.5, self._field.range_time or 0, 1)
            places = np.column_stack([places, days[rows]])
            frequencies = np.vstack([frequencies, in_time])
        amplitudes = rng.standard_normal((size, 2 * _WAVES)) / np.sqrt(_WAVES)
        for chunk in np.array_split(np.arange(len(rows)), 1 + len(rows) * _WAVES // _HELD):
            phases = (places[chunk] - places[0]) @ frequencies
            draws[:, rows[chunk]] = amplitudes @ np.hstack([np.cos(phases), np.sin(phases)]).T
        return draws * sds


def off_nodes(field: Field, points: Array | pd.DataFrame) -> Array:
    """The variance of a Matérn field about its linear interpolant, at each point:
    2 Σ wᵢ γ(x, xᵢ) − Σ wᵢwⱼ γ(xᵢ, xⱼ), for the weights w on a cell's corners."""
    even = isotropic(field)
    mesh, params = even.mesh, resolved(even)[1]
    cells, weights = geometry_of(mesh).locate(points)
    corners = mesh.vertices[mesh.cells[cells]]
    inside = np.einsum("ik,ika->ia", weights, corners)[:, None]
    to_corners, among = (
        variogram(np.linalg.norm(apart, axis=-1), params["range"], params["nu"])
        for apart in (inside - corners, corners[:, None] - corners[:, :, None])
    )
    shares = np.sum(weights * (2 * to_corners - np.einsum("ijk,ik->ij", among, weights)), axis=1)
    return params["sigma"] ** 2 * np.maximum(shares, 0)


def _spectral(rng: np.random.Generator, nu: float, range_: float, dim: int) -> Array:
    """Frequencies (dim, waves) of a Matérn field: κ z / √χ²(2ν)."""
    kappa = np.sqrt(8 * nu) / range_
    return kappa * rng.standard_normal((dim, _WAVES)) / np.sqrt(rng.chisquare(2 * nu, _WAVES))
