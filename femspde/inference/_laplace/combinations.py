"""The posterior of any linear combinations of the fields and the coefficients."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.fields import Kriged, SiteFactor
from femspde.inference._laplace.laplace import Laplace
from femspde.linalg import batches

_COPIES = 2  # of a chunk's dense rows, that are held at once


def _pieces(laplace: Laplace, rows: Sparse) -> list[Sparse | Kriged]:
    """The rows' columns for each block, and then those for the coefficients."""
    parts = laplace.assembly.whole.parts
    pieces: list[Sparse | Kriged] = []
    for name, part in parts.items():
        factor = laplace.density.factors[name]
        own = rows[:, part]
        if not own.nnz:
            pieces.append(sparse.csr_array((rows.shape[0], factor.size)))
        else:
            pieces.append(Kriged(factor, own) if isinstance(factor, SiteFactor) else own)
    return [*pieces, rows[:, max(part.stop for part in parts.values()) :]]


def means(laplace: Laplace, rows: Sparse, mean: Array) -> Array:
    """Those of `rows` over the assembly's `whole` x, given the solver's mean."""
    if not laplace.assembly.at_sites:
        return rows @ mean
    chunks = _chunks(laplace, rows)
    return np.concatenate([_seen(_pieces(laplace, rows[chunk])) @ mean for chunk in chunks])


def _chunks(laplace: Laplace, rows: Sparse) -> list[slice]:
    return batches(rows.shape[0], _COPIES * sum(s.size for s in laplace.assembly.at_sites.values()))


def _seen(pieces: list[Sparse | Kriged]) -> Sparse:
    return sparse.hstack([p.over_sites() if isinstance(p, Kriged) else p for p in pieces], "csr")


def moments(laplace: Laplace, rows: Sparse, mean: Array) -> tuple[Array, Array]:
    """The `means`, and the variances."""
    if not laplace.assembly.at_sites:
        return rows @ mean, laplace.factor.variance(rows)
    centres = np.empty(rows.shape[0])
    variances = np.empty(rows.shape[0])
    for chunk in _chunks(laplace, rows):
        pieces = _pieces(laplace, rows[chunk])
        seen = _seen(pieces)
        rest = sum(piece.rest_variances() for piece in pieces if isinstance(piece, Kriged))
        centres[chunk] = seen @ mean
        variances[chunk] = laplace.factor.variance(seen) + rest
    return centres, variances


def sampler(
    laplace: Laplace, rows: Sparse, mean: Array
) -> tuple[Callable[[int, np.random.Generator], Array], int]:
    """A function for joint draws (size, n_rows) of such rows, and the numbers that one holds."""
    predictor = laplace.predictor
    pieces = _pieces(laplace, rows) if laplace.assembly.at_sites else [rows]
    starts = [0, *(part.stop for part in predictor.parts.values())][: len(pieces)]

    def draw(size: int, rng: np.random.Generator) -> Array:
        latent = np.split((mean + laplace.factor.sample(size, rng)).T, starts[1:])
        pairs = zip(pieces, latent, strict=True)
        first, *others = (p.sample(x, rng) if isinstance(p, Kriged) else p @ x for p, x in pairs)
        return sum(others, first).T

    held = [piece.draw_length for piece in pieces if isinstance(piece, Kriged)]
    return draw, max(rows.shape[0], predictor.size, *held)
