"""Finite-element matrices for piecewise linear functions, through scikit-fem."""

import math
from collections.abc import Callable

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad
from skfem.mapping import Mapping

from femspde._types import Array, Sparse
from femspde.mesh import _simplices

_CHUNK = 250_000  # cells assembled at once, which bounds the memory
_KINDS = {
    1: (skfem.MeshLine1, skfem.ElementLineP1),
    2: (skfem.MeshTri1, skfem.ElementTriP1),
    3: (skfem.MeshTet1, skfem.ElementTetP1),
}


class _EmbeddedAffine(Mapping):
    """The affine map x = origin + spansᵀ X onto cells of any dimension, with gradients tangent to
    each cell. `origins` is (n_cells, ambient), and `spans` is (n_cells, dim, ambient)."""

    def __init__(self, origins: Array, spans: Array) -> None:
        self._origins = origins
        self._spans = spans
        self._inverse = np.ascontiguousarray(_simplices.gradients(spans).transpose(1, 2, 0))
        self._determinant = _simplices.measures(spans) * math.factorial(spans.shape[1])

    def F(self, X: Array, tind: Array | None = None) -> Array:
        return self._origins.T[:, :, None] + np.einsum("cda,dq->acq", self._spans, X)

    def invDF(self, X: Array, tind: Array | None = None) -> Array:
        return np.broadcast_to(self._inverse[..., None], (*self._inverse.shape, X.shape[-1]))

    def detDF(self, X: Array, tind: Array | None = None) -> Array:
        return np.broadcast_to(self._determinant[:, None], (len(self._determinant), X.shape[-1]))


def _assemble(
    form: Callable[..., Array], vertices: Array, cells: Array, spans: Array, order: int
) -> Sparse:
    if len(cells) > _CHUNK:
        halves = (slice(len(cells) // 2), slice(len(cells) // 2, None))
        first, second = (_assemble(form, vertices, cells[h], spans[h], order) for h in halves)
        return first + second
    dim = spans.shape[1]
    topology, element = _KINDS[dim]
    # scikit-fem needs the connectivity only; all geometry comes from the mapping.
    no_coordinates = np.zeros((dim, len(vertices)))
    mesh = topology(no_coordinates, np.ascontiguousarray(cells.T), sort_t=False, validate=False)
    centroid = np.full((dim, 1), 1 / (dim + 1))
    volume = np.array([1 / math.factorial(dim)])  # of the reference cell
    basis = skfem.CellBasis(
        mesh,
        element(),
        mapping=_EmbeddedAffine(vertices[cells[:, 0]], spans),
        intorder=order,
        quadrature=(centroid, volume) if order <= 1 else None,
        disable_doflocs=True,
    )
    matrix = sparse.csr_array(skfem.BilinearForm(form).assemble(basis))
    matrix.resize((len(vertices),) * 2)
    return matrix


def mass(vertices: Array, cells: Array, spans: Array) -> Sparse:
    """∫ u v."""
    return _assemble(lambda u, v, _: u * v, vertices, cells, spans, order=2)


def stiffness(vertices: Array, cells: Array, spans: Array) -> Sparse:
    """∫ ∇u · ∇v."""
    return _assemble(lambda u, v, _: dot(grad(u), grad(v)), vertices, cells, spans, order=0)
