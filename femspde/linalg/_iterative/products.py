"""Products with P = blockdiag(Q₁, Q₂, …) + AᵀWA, which is never formed."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.linalg._iterative.panel import WeightedRows
from femspde.linalg._kronecker import KroneckerSum
from femspde.linalg._pattern import Pattern
from femspde.linalg._threads import blas_threads, in_threads

_SHARED_FROM = 100_000  # numbers in the vectors, below which a second thread is not worth starting
_MOST_WORKERS = 4  # each has a copy of the result
_PROPORTIONAL = 1e-14

Compressed = tuple[Array, Array, Array]


def compressed(matrix: Sparse) -> Compressed:
    """By rows and without zeros, in the types for which the kernels are compiled."""
    rows = sparse.csr_array(matrix, dtype=float, copy=True)
    rows.eliminate_zeros()
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data


def _terms(precision: KroneckerSum) -> list[tuple[Compressed, Compressed]]:
    """Its pairs of matrices in time and space, of which a separable one needs only one."""
    layout = precision.layout
    values = precision.values
    first = values[0]
    if first.any():
        factors = values[:, np.abs(first).argmax()] / first[np.abs(first).argmax()]
        if np.all(np.abs(values - np.outer(factors, first)) <= _PROPORTIONAL * np.abs(values)):
            time = layout.time.matrix(layout.weights @ factors)
            return [(compressed(time), compressed(layout.space.matrix(first)))]
    pairs = zip(layout.time_matrices, values, strict=True)
    return [(compressed(time), compressed(layout.space.matrix(row))) for time, row in pairs]


def _share(count: int, worker: int, workers: int) -> tuple[int, int]:
    return count * worker // workers, count * (worker + 1) // workers


class Product:
    """x ↦ Px, for x of (size, lanes). Each precision has one of the `parts` of x."""

    def __init__(
        self,
        precisions: Sequence[KroneckerSum],
        parts: Sequence[slice],
        pieces: Sequence[WeightedRows],
    ) -> None:
        pairs = zip(precisions, parts, strict=True)
        self._blocks = [(part, q.layout.time.size, _terms(q)) for q, part in pairs]
        self._pieces = pieces

    def __call__(self, x: Array) -> Array:
        from femspde.linalg._iterative.kernels import add_gram_product, add_kronecker_product

        lanes = (0,) * x.shape[1]
        workers = min(blas_threads(), _MOST_WORKERS) if x.size >= _SHARED_FROM else 1

        def of_data(worker: int) -> Array:
            out = np.zeros(x.shape)
            for design, weights in self._pieces:
                rows = _share(len(weights), worker, workers)
                arrays = (design.indptr, design.indices, design.data)
                add_gram_product(arrays, weights, rows, x, out, lanes)
            return out

        def add_the_rest(worker: int) -> None:
            for part, times, terms in self._blocks:
                own = _share(times, worker, workers)
                source, target, *rest = (
                    vectors[part].reshape(times, -1, len(lanes)) for vectors in (x, total, *others)
                )
                for other in rest:
                    target[slice(*own)] += other[slice(*own)]
                for time, space in terms:
                    add_kronecker_product(time, space, own, source, target, lanes)

        total, *others = in_threads(of_data, range(workers if self._pieces else 1))
        in_threads(add_the_rest, range(workers))
        return total


def outer(times: Sequence[Sparse], space: Pattern, a: Array, b: Array) -> Array:
    """Z, (lanes, terms, entries), such that aᵀ(Σₖ Tₖ ⊗ Sₖ)b = Σ Z ⊙ S for any Sₖ on the pattern."""
    from femspde.linalg._iterative.kernels import outer_products

    lanes = (0,) * a.shape[-1]
    shape = (times[0].shape[0], space.size, len(lanes))
    left, right = (np.ascontiguousarray(vectors).reshape(shape) for vectors in (a, b))
    entries = (space.rows, space.columns)

    def of_term(time: Sparse) -> Array:
        return outer_products(compressed(time), *entries, left, right, lanes).T

    found = in_threads(of_term, times) if a.size >= _SHARED_FROM else list(map(of_term, times))
    return np.stack(found, axis=1)
