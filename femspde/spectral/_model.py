"""An equation together with what is known of its solutions."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import ConvergenceWarning, InputError, InputWarning, warn
from femspde._types import Array
from femspde.spectral._equation import Equation
from femspde.spectral._multiplier import Multiplier
from femspde.spectral._properties import Properties, Solvability, broken_symmetry, time_structure
from femspde.spectral._quadrature import quietly
from femspde.spectral._solvability import solvability


class Model(Equation):
    """What stands behind an `SPDE`, and what covariances and simulations work on.

    A named model fills in what theory says of it, straight after it is made.
    """

    def __init__(self, symbol: Multiplier, source: Equation | None, dim: int) -> None:
        super().__init__(symbol, source, dim)
        self.name = "SPDE"
        self.known: Solvability | None = None  # if not, it is found by probing
        self.closed_form: Callable[[Array], Array] | None = None  # of distance, for a gain of 1
        self.sigma: float | None = None  # if one was asked for, a sphere keeps it
        self.unit_variance: float | None = None  # for a gain of 1, once it has been integrated
        self.wave_speed = 0.0

    @cached_property
    @quietly
    def properties(self) -> Properties:
        if self.known is None and (fault := broken_symmetry(self)):
            warn(f"The symbol is unsound: {fault}. Results will be wrong.", InputWarning)
        exists, unique, finite_variance, undecided = self.known or solvability(self)
        separable = symmetric = None
        if self.temporal and exists:
            separable, symmetric = time_structure(self)
        numerical = self.known is None
        return Properties(
            exists, unique, finite_variance, separable, symmetric, numerical, undecided
        )

    def rescaled(self, sigma: float, variance: float) -> Self:
        """A copy with this standard deviation, given the present variance."""
        scaled = copy.copy(self)
        scaled.sigma = _checks.positive("sigma", sigma)
        scaled.gain = self.gain * sigma**2 / variance
        return scaled

    def require_solution(self) -> None:
        if self.properties.undecided:
            warn(f"{self.name}: {self.properties}", ConvergenceWarning)
        if not self.properties.exists:
            hint = " It can be simulated from start='zero'." if self.can_step else ""
            raise InputError(
                f"{self.name} in {self.dim} dimension(s) has no stationary solution.{hint}"
            )

    def check_lags(self, lags: Array) -> None:
        if not np.isfinite(lags).all() or (lags.any() and not self.temporal):
            raise InputError("lag must be finite, and is only for models in space and time.")

    def check_given_if_temporal(self, name: str, value: object) -> None:
        if (value is None) == self.temporal:
            raise InputError(f"{name} must be given for a model in space and time, and only then.")

    def checked_vectors(self, name: str, values: ArrayLike) -> Array:
        """As (..., dim). An isotropic model is given lengths, which go along the first axis."""
        array = _checks.floats(name, values)
        if not np.isfinite(array).all():
            raise InputError(f"{name} must be finite.")
        if self.isotropic or self.dim == 1:
            return array[..., None] * np.eye(self.dim)[0]
        if array.shape[-1:] != (self.dim,):
            raise InputError(
                f"{name} must hold vectors (..., {self.dim}), as the model is not isotropic."
            )
        return array
