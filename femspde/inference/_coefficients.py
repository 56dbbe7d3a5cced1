"""Fixed effects, in a well-conditioned basis: β = centre + basis · b, where b has mean zero."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import null_space, solve_triangular

from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._priors import Normal
from femspde.linalg import KroneckerSum, Layout, Pattern

_CHUNK = 200_000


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


class Coefficients:
    def __init__(
        self, names: Sequence[str], design: Array, linked: Array, priors: Mapping[str, Normal]
    ) -> None:
        self.names, rows = list(names), len(design)
        self.flat = np.array([name not in priors for name in names], bool)
        if rows < self.flat.sum():
            raise InputError(
                f"data has too few rows: {rows} observed, for {self.flat.sum()} coefficients."
            )
        root = np.array([1 / priors[name].sd if name in priors else 0.0 for name in names])
        self.centre = np.array(
            [float(priors[name].mean) if name in priors else 0.0 for name in names]
        )

        whole = _triangle(design, (linked - design @ self.centre)[:, None])
        self._require_independent(_upper(whole[:, :-1][:, self.flat]))
        regression = _upper(whole[:, np.append(self.flat, True)])
        self.centre[self.flat] = solve_triangular(regression[:-1, :-1], regression[:-1, -1])
        # What no covariate explains sets the scale of the start values.
        spare = rows > len(names)
        self.spread = abs(whole[-1, -1] if spare else regression[-1, -1]) / np.sqrt(rows)
        self.explained_exactly = self.spread <= 1e-13 * np.abs(linked).max()

        stacked = np.vstack([whole[:-1, :-1], np.diag(root) * (self.spread or 1.0)])
        triangle = _upper(stacked) if names else np.zeros((0, 0))
        self.basis = solve_triangular(triangle, np.eye(len(names))) * np.sqrt(rows)
        pattern = Pattern(sparse.csc_array(np.ones((len(names), len(names)))))
        self.root = self.basis.T * root  # of the prior precision
        precision = self.root @ self.root.T
        self.precision = KroneckerSum(
            Layout(pattern, dim=0), precision.reshape(1, -1), self._forcing
        )
        # The flat prior has density 1 in β itself, so the change of basis leaves a Jacobian.
        self.logdet = float(
            2 * np.log(root[~self.flat]).sum()
            + 2 * np.log(np.abs(np.diag(self.basis))).sum()
            + self.flat.sum() * np.log(2 * np.pi)
        )

    def _forcing(self, size: int, rng: np.random.Generator) -> Array:
        return self.root @ rng.standard_normal((len(self.root), size))

    def _require_independent(self, triangle: Array) -> None:
        names = np.array(self.names)[self.flat]
        lengths = np.linalg.norm(triangle, axis=0)
        for k in np.flatnonzero(np.abs(np.diag(triangle)) <= 1e-11 * lengths)[:1]:
            shares = np.abs(solve_triangular(triangle[:k, :k], triangle[:k, k])) * lengths[:k]
            others = ", ".join(repr(str(name)) for name in names[:k][shares > 1e-6 * lengths[k]])
            cause = f"is a combination of {others}" if others else "is zero in every observed row"
            raise InputError(
                f"The covariates are collinear: {str(names[k])!r} {cause}. Drop it from the "
                "formula, or give it a Normal prior."
            )

    def require_overlap(self, design: Array, unbounded: Array) -> None:
        """Refuse data whose likelihood rises for ever along some flat coefficients."""
        if not unbounded.any() or not self.flat.any():
            return
        flat = design[:, self.flat]
        change = solve_triangular(_triangle(flat), np.eye(flat.shape[1])) * np.sqrt(len(flat))
        free = change @ null_space(_triangle(flat[unbounded == 0] @ change), rcond=1e-9)
        signed = flat[unbounded != 0] * unbounded[unbounded != 0, None] @ free
        if not signed.shape[1]:
            return
        some = signed[:: max(1, len(signed) // 2000)]
        if np.linalg.matrix_rank(some) == signed.shape[1] and _separating(some) is None:
            return
        if (direction := _separating(signed)) is not None:
            effect = np.abs(free @ direction) * np.linalg.norm(flat, axis=0)
            names = np.array(self.names)[self.flat][effect > 1e-6 * effect.max()]
            raise InputError(
                f"Complete separation: {', '.join(repr(str(name)) for name in names)} can predict "
                "some zeros or successes perfectly, so the estimate is infinite. Give Normal "
                "priors to these coefficients, or drop the covariate."
            )


def _separating(signed: Array) -> Array | None:
    from scipy.optimize import linprog

    best = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return best.x if best.success and best.fun < -1e-4 else None
