"""Fixed effects, in a well-conditioned basis: β = centre + basis · b, where b has mean zero."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._priors import Normal
from femspde.linalg import KroneckerSum, Layout, Pattern

_CHUNK = 200_000
_EXACT = 1e-13  # a residual this small beside the response is rounding
_ALL_ZERO = "is zero in every observed row (that has weight, or in a Delta a positive value)"
_COLLINEAR = 1e-11  # of a column's length, left when the earlier columns are taken out
_INVOLVED = 1e-6  # a column with a smaller share of a combination is not named
_NULL = 1e-7  # a singular value of some rows, relative to that of all
_FIRST_ROWS = 2000  # about as many are searched for separation before all of them
_SEPARATED = 1e-4  # the linear programme's least gain


def _upper(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _triangle(*blocks: Array) -> Array:
    """R of the QR decomposition of these blocks side by side, a few rows at a time."""
    width = sum(block.shape[1] for block in blocks)
    triangle = np.zeros((width, width))
    for start in range(0, len(blocks[0]), _CHUNK):
        rows = np.hstack([block[start : start + _CHUNK] for block in blocks])
        triangle = _upper(np.vstack([triangle, rows]))
    return triangle


def _orthogonal(rows: Array) -> Array:
    """The rows of an intercept and of a covariate far from zero are parallel but for rounding."""
    if not len(rows):
        return rows
    directions, triangle = np.linalg.qr(rows.T)
    return directions.T * np.exp(np.log(np.abs(np.diag(triangle))).mean())


class Coefficients:
    """The p fixed effects of `covariates` X (n_rows, p), given a `rough` η (n_rows,).

    Attributes:
        flat: Which have no prior, (p,).
        centre: Their priors' means, and least squares for the flat ones, (p,).
        basis: (p, p), such that X · basis has about orthogonal columns of unit mean square.
        flat_basis: Orthogonal rows over b, with the span and the volume of the flat ones' rows.
        precision: That of b under the priors, and `logdet` its part in the likelihood.
        spread: The root mean square of what no covariate explains of the rough η.
    """

    def __init__(
        self, names: Sequence[str], covariates: Array, rough: Array, priors: Mapping[str, Normal]
    ) -> None:
        rows, count = covariates.shape
        self.names = list(names)
        self.flat = np.array([name not in priors for name in names], bool)
        if rows < self.flat.sum():
            raise InputError(
                f"data has too few rows: {rows} observed, for {self.flat.sum()} coefficients."
            )
        inverse_sds = np.array([1 / priors[name].sd if name in priors else 0.0 for name in names])
        self.centre = np.array(
            [priors[name].mean if name in priors else 0 for name in names], float
        )

        whole = _triangle(covariates, (rough - covariates @ self.centre)[:, None])
        self._require_independent(_upper(whole[:, :-1][:, self.flat]))
        regression = _upper(whole[:, np.append(self.flat, True)])
        self.centre[self.flat] = solve_triangular(regression[:-1, :-1], regression[:-1, -1])
        residual = whole[-1, -1] if rows > count else regression[-1, -1]
        self.spread = abs(residual) / np.sqrt(rows)
        self.explained_exactly = self.spread <= _EXACT * np.abs(rough).max()

        with_priors = np.vstack([whole[:-1, :-1], np.diag(inverse_sds) * (self.spread or 1.0)])
        triangle = _upper(with_priors) if names else np.zeros((0, 0))
        self.basis = solve_triangular(triangle, np.eye(count)) * np.sqrt(rows)
        self.flat_basis = _orthogonal(self.basis[self.flat])
        root = self.basis.T * inverse_sds
        layout = Layout(Pattern(sparse.csc_array(np.ones((count, count)))), dim=0)
        values = (root @ root.T).reshape(1, -1)
        self.precision = KroneckerSum(layout, values, partial(_forcing, root))

        # The flat prior has density 1 in β itself, so the change of basis leaves a Jacobian.
        of_priors = 2 * np.log(inverse_sds[~self.flat]).sum()
        of_basis = 2 * np.log(np.abs(np.diag(self.basis))).sum()
        self.logdet = float(of_priors + of_basis + self.flat.sum() * np.log(2 * np.pi))

    def _require_independent(self, triangle: Array) -> None:
        lengths = np.linalg.norm(triangle, axis=0)
        dependent = np.flatnonzero(np.abs(np.diag(triangle)) <= _COLLINEAR * lengths)
        if not len(dependent):
            return
        k = dependent[0]
        names = np.array(self.names)[self.flat]
        shares = np.abs(solve_triangular(triangle[:k, :k], triangle[:k, k])) * lengths[:k]
        others = ", ".join(repr(str(name)) for name in names[:k][shares > _INVOLVED * lengths[k]])
        cause = f"is a combination of {others}" if others else _ALL_ZERO
        raise InputError(
            f"The covariates are collinear: {str(names[k])!r} {cause}. Drop it from the formula, "
            "or give it a Normal prior."
        )

    def require_overlap(self, covariates: Array, unbounded: Array) -> None:
        """Refuse data whose likelihood rises for ever along some flat coefficients.

        Such a direction leaves the bounded rows as they are, and moves no other row against its
        sign (Albert and Anderson 1984, "On the existence of maximum likelihood estimates in
        logistic regression models").
        """
        flat = covariates[:, self.flat]
        if (direction := _unbounded_direction(flat, unbounded)) is not None:
            effect = np.abs(direction) * np.linalg.norm(flat, axis=0)
            names = np.array(self.names)[self.flat][effect > _INVOLVED * effect.max()]
            raise InputError(
                f"Complete separation: {', '.join(repr(str(name)) for name in names)} can predict "
                "some zeros, successes or censored rows perfectly, so the estimate is infinite. "
                "Give Normal priors to these coefficients, or drop the covariate."
            )


def _unbounded_direction(flat: Array, unbounded: Array) -> Array | None:
    """Coefficients of these independent covariates along which the likelihood rises for ever."""
    if not unbounded.any() or not flat.shape[1]:
        return None
    whiten = solve_triangular(_triangle(flat), np.eye(flat.shape[1])) * np.sqrt(len(flat))
    _, values, directions = np.linalg.svd(_triangle(flat[unbounded == 0] @ whiten))
    free = whiten @ directions[values <= _NULL * np.sqrt(len(flat))].T
    signed = flat[unbounded != 0] * unbounded[unbounded != 0, None] @ free
    if not signed.shape[1]:
        return None
    some = signed[:: max(1, len(signed) // _FIRST_ROWS)]
    if np.linalg.matrix_rank(some) == signed.shape[1] and _separating(some) is None:
        return None
    direction = _separating(signed)
    return None if direction is None else free @ direction


def separated_rows(flat: Array, unbounded: Array) -> Array:
    """The rows that one such direction predicts perfectly."""
    if (direction := _unbounded_direction(flat, unbounded)) is None:
        return np.zeros(len(flat), bool)
    moves = unbounded * (flat @ direction)
    return moves > _INVOLVED * moves.max()


def _forcing(root: Array, size: int, rng: np.random.Generator) -> Array:
    return root @ rng.standard_normal((len(root), size))


def _separating(signed: Array) -> Array | None:
    """A direction d with signed · d ≥ 0 in every row, and not zero in all."""
    from scipy.optimize import linprog

    best = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return best.x if best.success and best.fun < -_SEPARATED else None
