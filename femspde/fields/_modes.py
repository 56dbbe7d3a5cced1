"""The Karhunen–Loève expansion of a field."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Seed
from femspde.fields._field import Field, require_field, resolved
from femspde.mesh import geometry_of

_SPARE_MODES = 10  # Lanczos can miss a copy of a repeated eigenvalue at the cut
_REPEATED = 1e-8  # the relative gap within which eigenvalues are one
_TIE_BREAK = 1e-4  # among a mode's largest entries, which symmetry may make equal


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
        """Draw the truncated expansion.

        Args:
            size: The number of draws.
            rng: A seed or a Generator.

        Returns:
            (size, n_nodes), or (size, n_times, n_nodes).
        """
        shape = (_checks.count("size", size), len(self.variances))
        normals = _checks.generator(rng).standard_normal(shape)
        return np.tensordot(normals * np.sqrt(self.variances), self.vectors, 1)


def karhunen_loeve(field: Field, count: int) -> Modes:
    """Find the modes that explain most of a field's variance.

    They are the eigenvectors of C^½ Σ C^½, for the lumped mass C, found by Lanczos's method.

    Args:
        field: Any field, with a value for each parameter.
        count: The number of modes.

    Returns:
        The leading `Modes`.
    """
    from scipy.sparse.linalg import LinearOperator, eigsh

    block, params = resolved(require_field("field", field))
    measures = geometry_of(field.mesh).node_measures
    if block.axis is not None:
        measures = np.kron(geometry_of(block.axis.mesh).node_measures, measures)
    size = len(measures)
    if _checks.count("count", count) > size:
        raise InputError(f"count is {count}, but the field has only {size} modes.")
    factor = block.own_factor(params)
    rows = sparse.diags_array(np.sqrt(measures)) @ block.value_rows()

    def covariance(vectors: Array) -> Array:
        return rows @ factor.solve(rows.T @ vectors)

    wanted = count + _SPARE_MODES
    if 3 * wanted > size:
        values, vectors = np.linalg.eigh(covariance(np.eye(size)))
    else:
        operator = LinearOperator((size, size), covariance, dtype=float)
        values, vectors = eigsh(operator, wanted, v0=np.sin(np.arange(size) + 1.0), which="LA")
    order = np.argsort(-values)
    values = np.maximum(values[order], 0)
    modes = _settled(values, vectors[:, order])[:, :count].T / np.sqrt(measures)
    tilt = 1 + _TIE_BREAK * np.linspace(1, 0, size)
    largest = np.abs(modes * tilt).argmax(axis=1)
    modes *= np.sign(modes[np.arange(count), largest])[:, None]
    total = measures @ field.variance().ravel()
    return Modes(values[:count], modes.reshape(count, *block.shape), values[:count] / total)


def _settled(values: Array, vectors: Array) -> Array:
    """The eigenvectors, with those of a repeated eigenvalue turned to a basis that does not depend
    on rounding: that of some fixed vectors' projections."""
    starts = np.flatnonzero(-np.diff(values) > _REPEATED * values[1:]) + 1
    rng = np.random.Generator(np.random.PCG64(0))
    for group in np.split(vectors, starts, axis=1):
        if group.shape[1] > 1:
            probes = rng.standard_normal(group.shape[::-1]).T
            group[:] = group @ np.linalg.qr(group.T @ probes)[0]
    return vectors
