"""Preconditioned conjugate gradients, for a few right-hand sides at once.

With the preconditioner M and the energy e = rᵀM⁻¹r of the residual,

    α = e / dᵀPd,    x += α d,    r −= α Pd,    d = M⁻¹r + (e / previous e) d

(Hestenes and Stiefel 1952, "Methods of conjugate gradients for solving linear systems"). The same
numbers make Lanczos's tridiagonal matrix of M⁻¹P, which gives functions of that matrix.
"""

import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from femspde._errors import NumericalError
from femspde._types import Array

_log = logging.getLogger("femspde")
_WIDEST = 8  # right-hand sides that share each pass over the matrix
_TINY = 1e-300  # a divisor in place of zero, for a column that has already converged
_EXHAUSTED = 1e-24  # of the first energy; further steps are rounding
_FORESEE_EVERY = 40  # steps

Linear = Callable[[Array], Array]


class StalledError(NumericalError):
    """Conjugate gradients need more steps than they were allowed."""


def lanes_of(count: int, widest: int = _WIDEST) -> Iterator[slice]:
    """Runs of columns whose lengths are powers of two, so that few kernels are compiled."""
    start = 0
    while start < count:
        width = 1 << (min(count - start, widest, _WIDEST).bit_length() - 1)
        yield slice(start, start + width)
        start += width


class Problem(NamedTuple):
    """P, M⁻¹, and the most steps. If `foresee`, it gives up once that many are clearly too few."""

    multiply: Linear
    precondition: Linear
    steps: int
    foresee: bool = False


class Run:
    """`x` ≈ P⁻¹rhs, (size, k), with its `residual`.

    `wanted` gives each column's energy at which to stop, from the first one and from rhsᵀx so far.
    `guess` is M⁻¹rhs, if that is known. With `keep`, `root` can be asked for.
    """

    def __init__(
        self,
        problem: Problem,
        rhs: Array,
        wanted: Callable[[Array, Array], Array],
        guess: Array | None = None,
        *,
        keep: bool = False,
    ) -> None:
        from femspde.linalg._iterative.kernels import combine, dots

        lanes = (0,) * rhs.shape[1]
        ones = np.ones(len(lanes))
        self.x = np.zeros(rhs.shape)
        self.residual = np.array(rhs, order="C")
        guess = problem.precondition(self.residual) if guess is None else guess
        direction = np.array(guess, order="C")
        self._energies = energies = [dots(self.residual, direction, lanes)]
        self._lengths: list[Array] = []
        self._guesses: list[Array] = []
        gained = np.zeros(len(lanes))
        while not np.all(energies[-1] <= (target := wanted(energies[0], gained))):
            self._require_progress(problem, target)
            if keep:
                self._guesses.append((guess / np.sqrt(energies[-1] + _TINY)).astype(np.float32))
            image = problem.multiply(direction)
            length = energies[-1] / np.maximum(dots(direction, image, lanes), _TINY)
            self._lengths.append(length)
            gained = gained + length * energies[-1]
            combine(self.x, ones, direction, length, lanes)
            combine(self.residual, ones, image, -length, lanes)
            del image
            guess = np.ascontiguousarray(problem.precondition(self.residual))
            energies.append(dots(self.residual, guess, lanes))
            combine(direction, energies[-1] / np.maximum(energies[-2], _TINY), guess, ones, lanes)
        _log.debug("Conjugate gradients took %d iterations", len(self._lengths))

    def _require_progress(self, problem: Problem, target: Array) -> None:
        done = len(self._lengths)
        stalled = done >= problem.steps or not np.isfinite(self._energies[-1]).all()
        if not stalled and problem.foresee and done and done % _FORESEE_EVERY == 0:
            # A few outlying eigenvalues stall it for some steps only, so the best rate counts.
            logs = np.log(np.minimum.accumulate(self._energies) + _TINY)
            rates = np.maximum((logs[done // 2] - logs[-1]) * 2, (logs[0] - logs[-1]) / 2) / done
            to_go = logs[-1] - np.log(target + _TINY)
            stalled = bool(np.any(to_go > rates * (problem.steps - done)))
        if stalled:
            raise StalledError(
                f"Conjugate gradients did not converge in {problem.steps} iterations. A smooth "
                "field or a very small noise slows them; raise max_iterations or the tolerance."
            )

    def _spectra(self) -> Iterator[tuple[float, Array, Array]]:
        """For each column its first energy, and the eigenpairs of its tridiagonal matrix."""
        columns = zip(np.transpose(self._energies), np.transpose(self._lengths), strict=True)
        for energies, lengths in columns:
            alive = np.minimum.accumulate(energies[:-1]) > _EXHAUSTED * energies[0]
            lengths = lengths[alive]
            ratios = energies[1 : len(lengths)] / energies[: len(lengths) - 1]
            diagonal = 1 / lengths + np.r_[0, ratios / lengths[:-1]]
            yield energies[0], *eigh_tridiagonal(diagonal, -np.sqrt(ratios) / lengths[:-1])

    def log_excess(self) -> Array:
        """wᵀ(log E − E + I)w, (k,), where M = LLᵀ, E = L⁻¹PL⁻ᵀ and rhs = Lw."""
        spectra = self._spectra()
        return np.array([e * v[0] ** 2 @ (np.log(values) - values + 1) for e, values, v in spectra])

    def root(self) -> Array:
        """L⁻ᵀE^(−½)w, (size, k): a draw from N(0, P⁻¹) if w is white (Chow and Saad 2014,
        "Preconditioned Krylov subspace methods for sampling multivariate Gaussian
        distributions")."""
        weights = np.zeros((len(self._guesses), len(self._energies[0])))
        for column, (energy, values, vectors) in enumerate(self._spectra()):
            weights[: len(values), column] = vectors @ (vectors[0] * np.sqrt(energy / values))
        total = np.zeros(self.x.shape)
        for guess, weight in zip(self._guesses, weights, strict=True):
            total += guess * weight
        return total
