"""The Karhunen–Loève expansion of a field."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Seed
from femspde.fields._field import Field
from femspde.mesh import geometry_of


@dataclass(frozen=True)
class Modes:
    """The leading modes of a field: u ≈ Σₖ √variances[k] zₖ vectors[k], with standard normal zₖ.

    Attributes:
        variances: The eigenvalues of the covariance operator, in falling order.
        vectors: (count, n_nodes) or (count, n_times, n_nodes), each with ∫ v² = 1.
        explained: Each mode's share of the field's variance, integrated over the mesh.
    """

    variances: Array
    vectors: Array
    explained: Array

    def sample(self, size: int = 1, *, rng: Seed = None) -> Array:
        """Draws of the truncated expansion, shaped as the field's own."""
        normals = _checks.generator(rng).standard_normal(
            (_checks.count("size", size), len(self.variances))
        )
        return np.tensordot(normals * np.sqrt(self.variances), self.vectors, 1)


def karhunen_loeve(field: Field, count: int) -> Modes:
    """The `count` modes that explain most of a field's variance."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if not isinstance(field, Field):
        raise InputError(f"field must be a field such as Matern, not a {type(field).__name__}.")
    resolved, params = field._ready()
    weights = geometry_of(field.mesh).node_measures
    if field._axis is not None:
        weights = np.kron(geometry_of(field._axis.mesh).node_measures, weights)
    if _checks.count("count", count) > len(weights):
        raise InputError(f"count is {count}, but the field has only {len(weights)} modes.")
    prior = resolved._prior(params)
    rows = resolved._weights_at(sparse.diags_array(np.sqrt(weights)))

    def covariance(vectors: Array) -> Array:
        return rows @ prior.solve(rows.T @ vectors)

    # A few spare modes, since Lanczos can miss a copy of a repeated eigenvalue at the cut.
    wanted = count + 10
    if 3 * wanted > len(weights):
        values, vectors = np.linalg.eigh(covariance(np.eye(len(weights))))
    else:
        operator = LinearOperator((len(weights),) * 2, covariance, dtype=float)
        values, vectors = eigsh(
            operator, wanted, v0=np.sin(np.arange(len(weights)) + 1.0), which="LA"
        )
    order = np.argsort(-values)[:count]
    values = np.maximum(values[order], 0)
    vectors = vectors[:, order].T / np.sqrt(weights)
    vectors *= np.sign(vectors[np.arange(count), np.abs(vectors).argmax(axis=1)])[:, None]
    total = weights @ field.variance().ravel()
    return Modes(values, vectors.reshape(count, *field._shape), values / total)
