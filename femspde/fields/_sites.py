"""A separable field with its mesh eliminated: all that is left is the size of its sites.

With Q = T ⊗ S, the data see only w = (I ⊗ B)u, for the rows B of a `SiteBasis`. Its precision is

    T ⊗ G        G = (B S⁻¹ Bᵀ)⁻¹

Given w, the field is (I ⊗ Y)w with the kriging weights Y = S⁻¹BᵀG, plus a rest that is independent
of the data and has the covariance T⁻¹ ⊗ (S⁻¹ − Y G⁻¹ Yᵀ). Nothing is approximated.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_solve, cholesky

from femspde._types import Array, Params, Sparse
from femspde.fields._block import Block, PrecisionFactor, Separable
from femspde.fields._derivative import complex_step
from femspde.fields._field import row_products
from femspde.fields._site_basis import SiteBasis, SplitRows, split_rows
from femspde.linalg import (
    Cholesky,
    KroneckerSum,
    Layout,
    NotPositiveDefiniteError,
    Pattern,
    SparseFactor,
    batches,
    factorise,
    require_memory,
)

_DENSE_ROOT_UP_TO = 2000  # sites, or times
_WEIGHT_BYTES = 32.0  # for each entry of Y, with its working copies


class AtSites:
    """A `block` as the rows of a `design` (n_rows, its weights) see it: in `size` combinations at
    each time, of which there are at most `most`. It stands in for the block in a solver."""

    def __init__(self, block: Block, form: Separable, design: Sparse) -> None:
        self.block = block
        self.form = form
        self.width = form.space.layout.size
        self.time = Pattern.union(form.matrices)
        self._seen = split_rows(design, self.width)
        self.basis = SiteBasis(self._seen.sites)
        self.most = self.basis.most

    @property
    def size(self) -> int:
        return self.basis.rows.shape[0]

    @cached_property
    def layout(self) -> Layout:
        full = Pattern(sparse.csc_array(np.ones((self.size, self.size), bool)))
        return Layout(full, self.form.matrices, temporal=self.time.size > 1)

    @cached_property
    def in_time(self) -> tuple[Cholesky, Array]:
        """T's analysis, and where each entry of T stands in its lower triangle."""
        time = self.time
        lower = time.lower()
        return Cholesky(lower), lower.lower_positions(time.rows, time.columns)

    def design(self) -> Sparse:
        """The data's rows over w."""
        return row_products(self._seen.times, self.basis.loadings[self._seen.site_of])

    def seen(self, weights: Array) -> Array:
        """w, from the block's own weights."""
        return (self.basis.rows @ weights.reshape(-1, self.width).T).T.ravel()

    def factor(self, params: Params) -> "SiteFactor":
        return SiteFactor(self, params)


class SiteFactor(PrecisionFactor[Block]):
    """T ⊗ G at given parameters. `kriging` is Y, (width, sites), and `root` is that of G⁻¹."""

    def __init__(self, sites: AtSites, params: Params) -> None:
        super().__init__(sites.block, params)
        self.sites = sites
        layout = sites.layout
        self.size = layout.size
        self._times = layout.time.size
        self._weights = sites.form.weights(params)
        analysis, positions = sites.in_time
        lower = np.empty(analysis.lower.nnz)
        lower[positions] = layout.weights @ self._weights
        self.time = analysis.factorise(lower)
        self.space = sites.form.space.factor(params)

        require_memory(_WEIGHT_BYTES * sites.width * sites.size, "The station solver")
        rows = sites.basis.rows
        cross = np.empty((sites.width, sites.size))
        for batch in batches(sites.size, sites.width):
            cross[:, batch] = self.space.solve(rows[batch].toarray().T)
        covariance = rows @ cross
        self._covariance = (covariance + covariance.T) / 2
        try:
            self.root = cholesky(self._covariance, lower=True)
        except (LinAlgError, ValueError):
            raise NotPositiveDefiniteError from None
        inverse = cho_solve((self.root, True), np.eye(sites.size))
        self._inverse = (inverse + inverse.T) / 2
        self.kriging = cross @ self._inverse
        self.precision = KroneckerSum(layout, np.outer(self._weights, self._inverse))
        in_space = -2 * float(np.log(np.diag(self.root)).sum())
        self.logdet = sites.size * self.time.logdet + self._times * in_space
        self._changes: dict[str, tuple[Array, Array]] = {}

    def _change(self, name: str) -> tuple[Array, Array]:
        """The derivatives of T's weights, and ∂G = Yᵀ ∂S Y."""
        if name not in self._changes:
            form = self.sites.form
            change = np.zeros(self._inverse.shape)
            if name in form.space.parameters:
                change = self.kriging.T @ (self.space.derivative(name) @ self.kriging)
            self._changes[name] = complex_step(form.weights, self.params, name), change
        return self._changes[name]

    def derivative(self, name: str) -> KroneckerSum:
        in_time, in_space = self._change(name)
        values = np.outer(in_time, self._inverse) + np.outer(self._weights, in_space)
        return KroneckerSum(self.sites.layout, values)

    def logdet_derivative(self, name: str) -> float:
        in_time, in_space = self._change(name)
        inverse = self.time.inverse_values()[self.sites.in_time[1]]
        of_time = inverse @ (self.sites.layout.weights @ in_time)
        return float(self.sites.size * of_time + self._times * np.vdot(self._covariance, in_space))

    def solve(self, rhs: Array) -> Array:
        in_time = self.time.solve(rhs.reshape(self._times, -1))
        by_site = in_time.reshape(self._times, self.sites.size, -1)
        return (self._covariance @ by_site).reshape(rhs.shape)

    def colour(self, white: Array) -> Array:
        in_time = self.time.colour(white.reshape(self._times, -1))
        by_site = in_time.reshape(self._times, self.sites.size, -1)
        return (self.root @ by_site).reshape(white.shape)

    def rest_variances(self, sites: Sparse, weights: Array) -> Array:
        """The rest's variance in space, at some sites with these kriging `weights`."""
        pinned, left = self._pinned
        return np.maximum(pinned.variance(sites) - np.sum(weights @ left * weights, axis=1), 0)

    @cached_property
    def _pinned(self) -> tuple[SparseFactor, Array]:
        """The factor of S + λBᵀB, and (G + λI)⁻¹, which is what that leaves of w's covariance. With
        S alone, the rest would be a small difference of large numbers."""
        rows = self.sites.basis.rows
        stiffness = self._inverse.diagonal().max()
        pinned = factorise(self.space.precision.tocsc() + stiffness * (rows.T @ rows))
        return pinned, np.linalg.inv(self._inverse + stiffness * np.eye(self.sites.size))


class Kriged:
    """Any `rows` over a block's own weights, as rows over w plus the independent rest."""

    def __init__(self, factor: SiteFactor, rows: Sparse) -> None:
        self._factor = factor
        self._split: SplitRows = split_rows(rows, factor.sites.width)

    def _weights(self, sites: Sparse) -> Array:
        return sites @ self._factor.kriging

    def over_sites(self) -> Sparse:
        times, sites, site_of = self._split
        return row_products(times, sparse.csr_array(self._weights(sites))[site_of])

    def rest_variances(self) -> Array:
        times, sites, site_of = self._split
        in_space = self._factor.rest_variances(sites, self._weights(sites))
        return self._factor.time.variance(times) * in_space[site_of]

    @cached_property
    def _touched(self) -> Array:
        """The times at which a draw is needed; all, if those are many."""
        touched = np.unique(self._split.times.indices)
        return touched if len(touched) <= _DENSE_ROOT_UP_TO else np.arange(self._factor.time.size)

    @property
    def draw_length(self) -> int:
        """The numbers that one draw holds."""
        return len(self._touched) * self._split.sites.shape[0]

    def sample(self, seen: Array, rng: np.random.Generator) -> Array:
        """Draws (n_rows, size), given those of w as (its length, size)."""
        times, sites, site_of = self._split
        touched = self._touched
        size = seen.shape[1]
        if not len(touched):
            return np.zeros((len(site_of), size))
        rest = self._rest_in_space(len(touched) * size, rng).reshape(len(touched), -1)
        draws = self._in_time(rest).reshape(len(touched), size, -1)
        at_times = seen.reshape(self._factor.time.size, -1, size)[touched].swapaxes(1, 2)
        for batch in batches(sites.shape[0], self._factor.sites.size):
            draws[:, :, batch] += at_times @ self._weights(sites[batch]).T
        at_site = sparse.eye_array(sites.shape[0], format="csr")[site_of]
        return row_products(times[:, touched], at_site) @ draws.swapaxes(1, 2).reshape(-1, size)

    def _in_time(self, white: Array) -> Array:
        time = self._factor.time
        return time.colour(white) if len(white) == time.size else self._time_root @ white

    @cached_property
    def _time_root(self) -> Array:
        time = self._factor.time
        return _root(_covariance(time, sparse.eye_array(time.size, format="csr")[self._touched]))

    def _rest_in_space(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws (count, sites): from their dense covariance, or by kriging whole
        fields, whichever takes fewer solves."""
        factor = self._factor
        sites = self._split.sites
        if sites.shape[0] <= min(count, _DENSE_ROOT_UP_TO):
            return rng.standard_normal((count, sites.shape[0])) @ self._space_root
        draws = np.empty((count, sites.shape[0]))
        for batch in batches(count, factor.sites.width):
            fields = factor.space.sample(batch.stop - batch.start, rng).T
            draws[batch] = (
                sites @ (fields - factor.kriging @ (factor.sites.basis.rows @ fields))
            ).T
        return draws

    @cached_property
    def _space_root(self) -> Array:
        sites = self._split.sites
        explained = self._weights(sites) @ self._factor.root
        return _root(_covariance(self._factor.space, sites) - explained @ explained.T)


def _covariance(factor: PrecisionFactor | SparseFactor, rows: Sparse) -> Array:
    parts = batches(rows.shape[0], factor.size)
    return np.hstack([rows @ factor.solve(rows[part].toarray().T) for part in parts])


def _root(covariance: Array) -> Array:
    """The symmetric one, which does not depend on the signs that rounding gives eigenvectors."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
